"""The error process: all that the posterior knows before it sees an observation.

There are two Markov processes on the anchors, and at each step the one that fits is in force:

- Without readings, the anomalies follow the `Climate`.
- With readings, the background is the estimate, and `BackgroundErrors` describes what it misses.
"""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.estimation.background.estimator import Estimator
from xsdeim.numerics.estimation.background.interface import Background
from xsdeim.numerics.estimation.background.run import replay
from xsdeim.numerics.estimation.covariance.folds import TrainingSeries, make_folds
from xsdeim.numerics.estimation.posterior.anchors import PERFECT
from xsdeim.numerics.estimation.posterior.background_errors import FEWEST_ERRORS, BackgroundErrors
from xsdeim.numerics.estimation.posterior.climate import Climate
from xsdeim.numerics.estimation.posterior.coherence import (
    SlowPart,
    held_out_errors,
    shifted_share,
    untapered_covariance,
)
from xsdeim.numerics.estimation.posterior.lagged import LaggedRegression

# The record is replayed for between so many steps, as far as steps times sites² allows.
_REPLAYED_STEPS, _REPLAYED_ENTRIES = (150, 2000), 2e7
# A step counts as settled once no more than this share of the history is lost.
_SETTLED = 0.01


@dataclass(frozen=True)
class ErrorProcess:
    """``lagged`` steers forecasts. The last three serve samples; see the module `coherence`."""

    climate: Climate
    background: BackgroundErrors
    lagged: LaggedRegression
    untapered: np.ndarray
    slow: SlowPart
    shifted_share: float

    @classmethod
    def fit(
        cls, estimator: Estimator, series: TrainingSeries, truncation: np.ndarray, n_cells: int
    ) -> "ErrorProcess":
        """For a grid with ``n_cells`` that are not masked.

        ``truncation`` is the variance off the modes to expect of new data, in the series' cells.
        """
        folds = make_folds(series, estimator.prior.climatology)
        climate = Climate.fit(estimator.prior, series, folds, n_cells)
        background = BackgroundErrors.of_interpolation(climate, estimator)
        if series.lacks_probes and n_cells > series.n_sites:
            # The anchors are all read, so their errors say nothing of the cells that are not.
            background = replace(background, least_remainder_share=1.0)
        held_out = held_out_errors(climate, folds)
        steps = np.concatenate([fold.steps for fold in folds])
        error_series = [(np.vstack(held_out), np.cumsum(series.schedule.intervals)[steps])]
        transition, site_error = climate.transition, estimator.steady_state.error_of_a_step
        if series.n_sites and not series.lacks_probes:
            background, errors, clock = _fitted_background(
                climate, background, estimator, series, truncation[climate.rows]
            )
            settled = background.at(site_error, 0)
            transition = background.transition(settled, settled)
            error_series.append((errors, clock))
        return cls(
            climate,
            background,
            LaggedRegression(climate, estimator, series, background.site_gain),
            untapered_covariance(climate, folds, held_out),
            max(SlowPart.fit(*each, transition) for each in error_series),
            shifted_share(series.anomalies(estimator.prior.climatology, climate.rows)),
        )


def _replayed_errors(
    climate: Climate, estimator: Estimator, series: TrainingSeries
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At settled steps of the record: anomalies (step, cell), errors (step, anchor), and clock."""
    rows = slice(-int(np.clip(_REPLAYED_ENTRIES / series.n_sites**2, *_REPLAYED_STEPS)), None)
    spread = np.sqrt(estimator.instruments.noise_variance(series.seasons[rows]))
    noise = np.random.default_rng(0).normal(0, spread)
    background = Background([replay(estimator, series, rows, noise)])
    is_settled = background.history_lost[background.rows] <= _SETTLED
    steps = background.rows[is_settled]
    truth = series.anomalies(estimator.prior.climatology, slice(None))[rows][is_settled]
    errors = truth[:, climate.rows] - background.anomalies_at(climate.anchors.locations)[steps]
    return truth, errors, background.clock[steps]


def _fitted_background(
    climate: Climate,
    plain: BackgroundErrors,
    estimator: Estimator,
    series: TrainingSeries,
    truncation: np.ndarray,
) -> tuple[BackgroundErrors, np.ndarray, np.ndarray]:
    """The background's errors in place of ``plain`` interpolation's, and those of the replay.

    Their patterns and persistence are the replay's. Their size is what cross-validation gave the
    error bars. But rare failures of an RNN can dwarf its usual errors, and a filter that expects
    too much error follows noise, so their ratio to interpolation's is at most that in the replay.
    """
    locations, site_error = climate.anchors.locations, estimator.steady_state.error_of_a_step
    truth, errors, clock = _replayed_errors(climate, estimator, series)
    of_plain = np.diag(plain.at(site_error, 0).covariance) @ climate.scale.mean_at(locations)
    ratio = stated = estimator.settled_variance(locations, truncation).sum() / of_plain
    if len(errors) >= FEWEST_ERRORS:
        missed = truth[:, climate.rows] - truth[:, : series.n_sites] @ plain.site_gain
        unseen = np.maximum(truncation - locations.truncation, 0).sum() / of_plain
        ratio = min(ratio, np.sum(errors**2) / (np.sum(missed**2) + 1e-300) + unseen)
    ratio = max(float(ratio), PERFECT)
    fitted = plain.fitted(site_error, errors, clock, ratio)
    return replace(fitted, understatement=max(1.0, stated / ratio)), errors, clock
