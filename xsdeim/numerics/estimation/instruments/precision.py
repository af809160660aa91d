"""The precision matrix of whichever sensors reported."""

import numpy as np

from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.estimation.covariance.terms import inverse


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
