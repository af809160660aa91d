"""How far errors hang together over long distances and long times.

The tapered covariance and the one-step transition cut these ties short. That hardly matters to an
estimate, but it decides the error of a regional or a monthly mean, so samples restore them from
the errors of held-out blocks of the record.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.dynamics import independent_count, lag_correlation
from xsdeim.numerics.estimation.covariance.folds import Fold
from xsdeim.numerics.estimation.covariance.terms import inverse
from xsdeim.numerics.estimation.posterior.climate import Climate
from xsdeim.numerics.ridge import contiguous_folds

# The tapered covariance keeps this share, so that few held-out steps leave no direction empty.
_TAPERED_SHARE = 0.05
# By chance, five block means scatter more than this many times as expected once in twenty records.
_CHANCE = 2.4
# With this share, intervals for regional means come closest to their level on drifting records.
_MOST_SHIFTED = 0.35
_LAGS = 2 ** np.arange(1, 8)
# In steps, the times in which a slow process may fall to 1/e.
_TIME_SCALES = 2.0 ** np.arange(3, 11)
# A lag is measured only from this many pairs of steps.
_FEWEST_PAIRS = 16


def held_out_errors(climate: Climate, folds: Sequence[Fold]) -> list[np.ndarray]:
    """For each fold, the errors (step, anchor) of optimal interpolation from the anchors' sites."""
    covariance, sites, errors = climate.anchors.covariance, slice(climate.anchors.n_sites), []
    for fold in folds:
        anomalies, loadings = fold.anomalies[:, climate.rows], fold.loadings(climate.rows)
        with_sites = covariance.between(loadings.take(sites), loadings)
        errors.append(anomalies - anomalies[:, sites] @ inverse(with_sites[:, sites]) @ with_sites)
    return errors


def untapered_covariance(
    climate: Climate, folds: Sequence[Fold], errors: Sequence[np.ndarray]
) -> np.ndarray:
    """The state's covariance on new data: of what the sites explain, plus that of the ``errors``.

    Like new data, the first and the last fold have the record on one side only, so their errors
    count as much as all others together.
    """
    tapered, sites = climate.anchors.climate, slice(climate.anchors.n_sites)
    gain = np.linalg.solve(tapered[sites, sites], tapered[sites])
    at_sites = np.vstack([fold.anomalies[:, climate.rows[sites]] for fold in folds])
    explained = gain.T @ (at_sites.T @ at_sites / len(at_sites)) @ gain
    moments = [each.T @ each / len(each) for each in errors]
    missed = np.mean(moments[1:-1], axis=0) + (moments[0] + moments[-1]) / 2
    # The error bars set the size of the errors, so only their patterns are wanted here.
    missed *= np.trace(tapered - tapered[:, sites] @ gain).clip(0) / (np.trace(missed) + 1e-300)
    return (1 - _TAPERED_SHARE) * (explained + missed) + _TAPERED_SHARE * tapered


def shifted_share(anomalies: np.ndarray) -> float:
    """The share of the errors' variance to give to a lasting shift of the whole field.

    A field whose mean has drifted will drift on, in patterns that no fold has shown. The share
    grows as that mean's variance between blocks of time goes beyond what chance explains.
    """
    mean = anomalies.mean(axis=1)
    blocks = [mean[block] for block in contiguous_folds(len(mean))]
    within = np.concatenate([block - block.mean() for block in blocks])
    count = independent_count(len(blocks[0]), lag_correlation(within, np.arange(len(within))))
    between = np.var([block.mean() for block in blocks], ddof=1) + 1e-300
    by_chance = _CHANCE * within.var() / count / between
    return float(_MOST_SHIFTED * max(0, 1 - by_chance**2))


@dataclass(frozen=True, order=True)
class SlowPart:
    """The ``share`` s of the variance that goes to a second process, with the ``persistence`` φ.

    Errors then correlate at the lag k by (1 - s) ρₖ + s φᵏ, where ρₖ is what the transition gives.
    """

    share: float = 0.0
    persistence: float = 0.0

    @classmethod
    def fit(cls, errors: np.ndarray, clock: np.ndarray, transition: np.ndarray) -> "SlowPart":
        """By least squares on the lagged correlations of ``errors`` (step, anchor)."""
        lags, seen, modelled = [], [], []
        for lag in _LAGS.tolist():
            transition = transition @ transition  # Its k-th power, since the lags double.
            _, earlier, later = np.intersect1d(clock + lag, clock, return_indices=True)
            if len(later) >= _FEWEST_PAIRS:
                before, after = errors[earlier], errors[later]
                size = (np.sum(before**2) + np.sum(after**2)) / 2 + 1e-300
                lags.append(lag)
                seen.append(np.vdot(before, after) / size)
                modelled.append(np.vdot(before, before @ transition) / size)
        excess, best, most = np.subtract(seen, modelled), cls(), 0.0
        for persistence in np.exp(-1 / _TIME_SCALES):
            tail = persistence ** np.array(lags) - modelled
            share = np.clip(tail @ excess / (tail @ tail + 1e-300), 0, 1)
            if (gain := share * (2 * tail @ excess - share * tail @ tail)) > most:
                best, most = cls(float(share), float(persistence)), gain
        return best
