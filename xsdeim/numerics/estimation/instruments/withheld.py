"""Predict each reading from the other sensors of its step, without history."""

import numpy as np

from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.covariance.terms import inverse
from xsdeim.numerics.estimation.instruments.errors import Instruments


class Precision:
    """The inverse covariance of the readings that exist, from one inverse for all the sensors."""

    def __init__(self, covariance: np.ndarray, noise: np.ndarray | float = 0.0) -> None:
        self._covariance = covariance.copy()
        self._covariance[np.diag_indices(len(covariance))] += noise + 1e-9 * np.diag(covariance)
        self._inverse = inverse(self._covariance)

    def apply(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each step's precision times its anomalies, and its diagonal; NaN where they are."""
        weights, diagonals = np.full((2, *anomalies.shape), np.nan)
        for seen, steps in outage_patterns(anomalies):
            block = np.ix_(steps, seen)
            precision = self.among(seen)
            weights[block], diagonals[block] = anomalies[block] @ precision, np.diag(precision)
        return weights, diagonals

    def among(self, seen: np.ndarray) -> np.ndarray:
        if seen.all():
            return self._inverse
        if seen.sum() < 0.7 * len(seen):
            return inverse(self._covariance[seen][:, seen])
        lost = self._inverse[~seen]
        across = lost[:, seen]
        return self._inverse[seen][:, seen] - across.T @ np.linalg.solve(lost[:, ~seen], across)


def predict_withheld(
    prior: Prior, instruments: Instruments, readings: np.ndarray, seasons: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unbiased reading less its prediction, and the variance expected of that."""
    at = instruments.sites
    scale = prior.error_scale.at(prior.sites, seasons)[:, at]
    precision = Precision(prior.among[np.ix_(at, at)], instruments.variance.mean)
    weights, diagonals = precision.apply(readings - prior.expected(seasons)[:, at])
    of_the_field = np.maximum(1 / diagonals - instruments.variance.mean, 0)
    return weights / diagonals, scale * of_the_field + instruments.noise_variance(seasons)


def withheld_misfits(prior: Prior, instruments: Instruments) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from complete readings to each one's misfit with the others, and the square of
    that misfit which the training record leads one to expect.
    """
    at, noise = instruments.sites, instruments.variance.mean
    mixing = Precision(prior.among[np.ix_(at, at)], noise).among(at >= 0)
    mixing /= np.diag(mixing).copy()
    return mixing, prior.withheld_error[at] + np.einsum("s,sr,sr->r", noise, mixing, mixing)
