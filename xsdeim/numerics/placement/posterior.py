"""What a reading at each of some cells would explain, kept current as sensors come and go."""

import numpy as np

# Updates gather rounding error, so the scores are recomputed after so many.
_REFRESH = 128


class CoefficientPosterior:
    """The coefficients' covariance P, and for each row φ the numbers |TPφ|² and φᵀPφ.

    The error that counts is tr(TPTᵀ). The ``factor`` T (any, mode) is by default the identity.
    """

    def __init__(
        self,
        rows: np.ndarray,
        nugget: np.ndarray,
        prior: np.ndarray,
        factor: np.ndarray | None = None,
    ) -> None:
        self._rows, self._covariance, self._count, self._factor = rows, prior.copy(), 0, factor
        self._nugget = np.maximum(nugget, 1e-7 * np.einsum("cm,cm->c", rows @ prior, rows)) + 1e-300
        self._refresh()

    def gains(self) -> np.ndarray:
        return np.maximum(self._squares, 0) / (np.maximum(self._variances, 0) + self._nugget)

    def errors(self) -> tuple[float, np.ndarray]:
        """tr(TPTᵀ) as it is, and with each cell added."""
        before = float(np.trace(self._weighted(self._covariance)))
        return before, before - self.gains()

    def update(self, row: int, sign: int) -> None:
        """Add a sensor, or with a sign of -1 take one away: P changes by -sign·ggᵀ."""
        spread, nugget = self._covariance @ self._rows[row], self._nugget[row]
        gain = spread / np.sqrt(max(nugget + sign * spread @ self._rows[row], 1e-9 * nugget))
        weighted = self._weighted(gain)
        mixed = 2 * self._covariance @ weighted - sign * (gain @ weighted) * gain
        along, across = self._rows @ gain, self._rows @ mixed
        self._squares -= sign * along * across
        self._variances -= sign * along**2
        self._covariance -= np.outer(sign * gain, gain)
        self._count += 1
        if self._count % _REFRESH == 0 or self._squares.max() < 1e-6 * self._largest:
            self._refresh()

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        """The values (..., mode) times TᵀT."""
        return values if self._factor is None else values @ self._factor.T @ self._factor

    def _refresh(self) -> None:
        spread = self._rows @ self._covariance
        self._squares = np.einsum("cm,cm->c", self._weighted(spread), spread)
        self._variances = np.einsum("cm,cm->c", spread, self._rows)
        self._largest = self._squares.max()
