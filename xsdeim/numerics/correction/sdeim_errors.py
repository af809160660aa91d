"""The covariance of S-DEIM's errors, for a model whose RNN knows much that kriging does not.

On a chaotic system those errors are far smaller than the anomalies, and have other patterns. Points
beside the sensors must then be kriged with a covariance that was fitted to them.
"""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.first_guess.sdeim.run import replay
from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.gaussian_process.network.kriging import Gain
from xsdeim.numerics.prior.folds import TrainingSeries, make_folds
from xsdeim.numerics.prior.terms import fit_covariance
from xsdeim.numerics.ridge import ENOUGH_STEPS

# If S-DEIM leaves more than this share of kriging's squared error, the anomalies' covariance does.
_MOST_LEFT = 0.5
# The end of the record is replayed for so many steps. Those count in which the RNN has lost less
# than this share of its history.
_REPLAYED_STEPS, _SETTLED = 2000, 0.01
# A forecast starts from the last estimate at so many cells.
_STARTING_CELLS = 48


@dataclass(frozen=True)
class SdeimErrors:
    """The ``covariance`` of the field less S-DEIM's modal part.

    At the cells with these ``numbers``, S-DEIM errs with the variance ``settled``, and kriging from
    the sites with the variance ``of_kriging``. Both are on the scale of the anomalies' covariance.
    """

    covariance: Covariance
    numbers: np.ndarray
    settled: np.ndarray
    of_kriging: np.ndarray

    @classmethod
    def fit(
        cls, estimator: Estimator, series: TrainingSeries, truncation: np.ndarray
    ) -> "SdeimErrors | None":
        """``truncation`` is the variance of new data off the modes, in the series' cells."""
        prior, n_sites = estimator.prior, series.n_sites
        if not n_sites:
            return None
        rows = n_sites + np.flatnonzero(series.weights)
        rows = rows[:: -(-len(rows) // _STARTING_CELLS)]
        cells, noise = series.cells.take(rows), estimator.instruments.site_noise()
        gain = Gain(replace(prior.kriging, noise=noise), cells)
        settled = estimator.settled_variance(cells, truncation[rows])
        of_kriging = np.maximum(gain.variance - gain.explained, 0)
        of_kriging *= prior.error_scale.mean_at(cells.layers)
        if settled.sum() >= _MOST_LEFT * of_kriging.sum() or series.lacks_probes:
            return None
        if (errors := _replayed_errors(estimator, series)) is None:
            return None
        no_cycle = Climatology.fit(errors.coefficients, errors.seasons, [], 0.0)
        covariance = fit_covariance(
            errors, no_cycle, make_folds(errors, no_cycle), ties_modes=False
        )
        if share := estimator.shares.get("direct"):
            # This share of what the modes leave at a site goes to its cell alone. So the error
            # vanishes there and not beside it, which is a nugget.
            (residual,) = (term for term in covariance.terms if term.loading == "residual")
            nugget = replace(residual, share=share, length=0.0)
            covariance = replace(covariance, terms=(*covariance.terms, nugget))
        scale = prior.anomaly_scale.mean_at(cells.layers)
        return cls(covariance, cells.numbers, settled / scale, of_kriging / scale)

    def holds(self, rnn_degradation: np.ndarray) -> np.ndarray:
        """Marks the steps at which what the RNN has lost weighs less than its usual errors."""
        return rnn_degradation**2 * self.of_kriging.sum() < self.settled.sum()


def _replayed_errors(estimator: Estimator, series: TrainingSeries) -> TrainingSeries | None:
    """The end of the series less S-DEIM's modal part, at the steps that had all their history."""
    end = slice(-_REPLAYED_STEPS, None)
    spread = np.sqrt(estimator.instruments.noise_variance(series.seasons[end]))
    run = replay(estimator, series, end, np.random.default_rng(0).normal(0, spread))
    is_settled = run.rnn_degradation[run.rows] <= _SETTLED
    if is_settled.sum() < ENOUGH_STEPS:
        return None
    rows = np.arange(len(series.values))[end][is_settled]
    estimate = run.estimate("sdeim", run.rows[is_settled])[0]
    intervals = np.diff(np.cumsum(series.schedule.intervals)[rows], prepend=0)
    return replace(
        series,
        schedule=replace(series.schedule.part(rows), intervals=intervals),
        lengths=np.array([len(rows)]),
        coefficients=series.coefficients[rows] - estimate,
        energy=series.energy[rows],
        values=series.values[rows] - estimate @ series.cells.modes.T,
    )
