"""How far to follow the regression and the RNN, away from the climatology.

The estimate is b + K(y - Hb), for a background b, the readings y = Hu and the gain K of optimal
interpolation. That is S-DEIM, with K in place of Θ⁺ and I - KH in place of ZZᵀ. Where the
rnn knows the coefficients better than the readings do, K would only spread their noise and
remainder. So that estimate is mixed with a second: the RNN's, corrected at the sites alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.prior import fold_covariances
from xsdeim.numerics.estimation.covariance.terms import inverse
from xsdeim.numerics.estimation.instruments.updates import SteadyState
from xsdeim.numerics.estimation.instruments.withheld import Precision

# Of the squared error. The second estimate has spikes at the sites, so it must clearly pay.
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Background:
    """``shares`` weigh linear less climatology, direct less linear, and the second estimate.

    ``gain`` is the share of the squared error that is left with the first two, and ``unexplained``
    the share of the field's variance that is left with all three.
    """

    shares: np.ndarray
    gain: ErrorScale
    unexplained: ErrorScale

    @classmethod
    def fit(
        cls,
        steady: SteadyState,
        series: TrainingSeries,
        folds: Sequence[Fold],
        noise: np.ndarray,
        linear: np.ndarray,
        direct: np.ndarray,
    ) -> tuple["Background", float]:
        """From held-out estimates, NaN where there are none, and the ``noise`` that they saw.

        Also returns the mean relative error that results.
        """
        from scipy.optimize import lsq_linear

        prior, instruments = steady.prior, steady.instruments
        n, at = series.n_sites, instruments.sites
        probes = series.cells.take(slice(n, None))
        settled, by_fold, expected = steady.error, [], []
        factor = prior.error_scale.at(probes, np.empty((1, 0)))[0]
        for fold in folds:
            among, towards = fold_covariances(prior.covariance, fold, n)
            gain = inverse(among) @ towards.T
            misses = fold.anomalies[:, n:] - fold.anomalies[:, :n] @ gain
            own = gain[settled.sites]
            passed_on = np.einsum("sp,sp->p", settled.covariance @ own, own)
            expected.append(np.mean(misses**2, axis=0) + factor * passed_on)
            if instruments.variance.mean.any():
                noisy = Precision(among[np.ix_(at, at)], instruments.variance.mean).among(at >= 0)
                readings = fold.anomalies[:, at] + noise[fold.steps]
                misses = fold.anomalies[:, n:] - readings @ noisy @ towards.T[at]
            del among, towards
            unseen = fold.cells.modes[n:].T - fold.cells.modes[:n].T @ gain
            parts = [linear[fold.steps] - fold.expected, (direct - linear)[fold.steps]]
            truth = series.values[fold.steps, n:]
            own = (direct[fold.steps] - fold.expected) @ fold.cells.modes[n:].T
            second = fold.anomalies[:, n:] - own
            by_fold.append(np.array([truth, misses, second, *(part @ unseen for part in parts)]))
        columns = np.concatenate(by_fold, axis=1)
        truth, misses, second, *parts = columns[:, ~np.isnan(columns[-1, :, 0])]
        root = np.sqrt(series.weights)
        stacked = np.array([(each * root).ravel() for each in (*parts, misses)]).T
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
        triangle /= np.abs(triangle).max() or 1.0
        shares = lsq_linear(triangle[:, :2], triangle[:, 2], (0, 1), "bvls").x
        first = misses - np.tensordot(shares, parts, 1)
        apart = (first - second) * series.weights
        share = np.clip(np.vdot(apart, first) / (np.vdot(apart, first - second) or 1.0), 0, 1)
        if share * np.vdot(apart, first) < _LEAST_GAIN * np.vdot(first * series.weights, first):
            share = 0.0
        shares, squares = np.append(shares, share), (first + share * (second - first)) ** 2
        timeless = squares[:, :0]
        scale = ErrorScale.fit(probes, first**2, np.mean(expected, axis=0), timeless)
        variance = prior.covariance.variance(prior.covariance.patterns.loadings(probes))
        unexplained = ErrorScale.fit(probes, squares, variance, timeless)
        energy = truth**2 @ series.weights
        relative = np.sqrt((squares @ series.weights)[energy > 0] / energy[energy > 0])
        return cls(shares, scale, unexplained), float(relative.mean()) if len(relative) else 1.0

    def at(self, expected: np.ndarray, linear: np.ndarray, direct: np.ndarray) -> np.ndarray:
        return expected + self.shares[0] * (linear - expected) + self.shares[1] * (direct - linear)
