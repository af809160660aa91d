"""The precision matrix of whichever sensors reported."""

import numpy as np

from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.estimation.covariance.terms import inverse

# Two perfect sensors in one cell would make the covariance singular.
_JITTER = 1e-9
# If a smaller share of the sensors reported, a new inverse is cheaper than a Schur complement.
_LEAST_SHARE_TO_DOWNDATE = 0.7


class Precision:
    """Λ = (HCHᵀ + R)⁻¹ for the readings that exist, from one inverse for all the sensors."""

    def __init__(self, covariance: np.ndarray, noise: np.ndarray | float = 0.0) -> None:
        self._covariance = covariance.copy()
        self._covariance[np.diag_indices(len(covariance))] += noise + _JITTER * np.diag(covariance)
        self._inverse = inverse(self._covariance)

    def apply(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Λy and the diagonal of Λ, for the ``anomalies`` y. All are (step, sensor), NaN in gaps.

        Their ratio is each reading's leave-one-out error.
        """
        weights, diagonals = np.full((2, *anomalies.shape), np.nan)
        for seen, steps in outage_patterns(anomalies):
            block = np.ix_(steps, seen)
            precision = self.among(seen)
            weights[block], diagonals[block] = anomalies[block] @ precision, np.diag(precision)
        return weights, diagonals

    def among(self, seen: np.ndarray) -> np.ndarray:
        """Λ (seen, seen), for a mask of the sensors."""
        if seen.all():
            return self._inverse
        if seen.sum() < _LEAST_SHARE_TO_DOWNDATE * len(seen):
            return inverse(self._covariance[seen][:, seen])
        # The Schur complement Λₛₛ - ΛₛₘΛₘₘ⁻¹Λₘₛ, for the seen sensors s and the missing ones m.
        missing = self._inverse[~seen]
        cross = missing[:, seen]
        return self._inverse[seen][:, seen] - cross.T @ np.linalg.solve(missing[:, ~seen], cross)
