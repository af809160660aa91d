"""A transform that makes a skewed quantity more nearly Gaussian."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

KINDS = ("sqrt", "log")
# The search for a distribution may try an absurd one, whose moments must not overflow.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Transform:
    """z = f(u), where f is the identity if the ``kind`` is None.

    Both kinds are for quantities that cannot be negative. The logarithm is that of
    u + ``offset``, which keeps zero finite.
    """

    kind: str | None = None
    offset: float = 0.0

    def __bool__(self) -> bool:
        return self.kind is not None

    def forward(self, values: Any) -> Any:
        if self.kind == "sqrt":
            return np.sqrt(np.maximum(values, 0))
        return np.log(np.maximum(values, 0) + self.offset) if self else values

    def inverse(self, values: Any) -> Any:
        if self.kind == "sqrt":
            return np.maximum(values, 0) ** 2
        return (
            self.offset * np.expm1(np.maximum(values - math.log(self.offset), 0))
            if self
            else values
        )

    def mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """E[u], from the mean and the variance of z."""
        if self.kind == "sqrt":
            return mean**2 + variance
        return self.inverse(mean + variance / 2) if self else mean

    def partial_moment(
        self, order: int, centre: np.ndarray, spread: np.ndarray, low: float, high: float
    ) -> np.ndarray:
        """E[uᵏ; low < X < high] for the ``order`` k, where u = f⁻¹(X) and X is normal."""
        from scipy.special import log_ndtr, ndtr

        a, b = (low - centre) / spread, np.minimum((high - centre) / spread, 40)
        if self.kind == "log":
            # Weighting a normal density by exp(jX) only shifts it, by jσ².
            def of_power(j: int) -> np.ndarray:
                upper, lower = log_ndtr(j * spread - a), log_ndtr(j * spread - b)
                size = np.minimum(j * centre + (j * spread) ** 2 / 2 + upper, _LARGEST_EXPONENT)
                return np.exp(size) * -np.expm1(np.minimum(lower - upper, 0))

            terms = (
                math.comb(order, j) * (-self.offset) ** (order - j) * of_power(j)
                for j in range(order + 1)
            )
            return sum(terms, np.zeros(()))
        # Mⱼ = μ Mⱼ₋₁ + (j - 1) σ² Mⱼ₋₂ - σ [xʲ⁻¹ φ], between the two limits, by parts.
        at_low, at_high = (spread * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) for x in (a, b))
        before, moment = np.zeros(()), ndtr(-a) - ndtr(-b)
        for j in range(1, 2 * order + 1):
            edges = low ** (j - 1) * at_low - (high ** (j - 1) * at_high if high < np.inf else 0)
            before, moment = moment, centre * moment + (j - 1) * spread**2 * before + edges
        return moment
