"""A censored normal distribution for a transformed field, given its analysis.

The analysis is linear, and gives the transformed value z a mean m and a standard error s. But z has
a floor, at which much of it may lie, and its error grows with its distance from that floor. So

    z = clip(X, low, high),   with X distributed as N(μ, σ²),

where μ and σ are such that z has the mean M and the variance V. With distances counted from the
floor, and m̄ for the climatology, and r = m / m̄:

    M = softplus(m + s [a (r - 1) / (r + 1) + b (m - m̄) / s̄])
    V = g s² (1 + k) M / (M + k m̄)

M bends the linear estimate, which is too wet on dry days. V is proportional to M for a large k, and
nearly constant for a small one. Where the analysis is exact, M is m and V is zero. Where it knows
nothing, m and s are the climate's m̄ and s̄, and then M and V are too. Matching these two moments
keeps totals right, since with a square root the field's mean is M² + V.
"""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from xsdeim.numerics.marginals.transform import Transform

# Beyond this distance from a bound, in standard deviations, nothing is censored.
_FREE = 8.0
# Of the climate's spread. A cell that has always been dry must not divide by zero.
_LEAST_NORMAL = 0.05
# The softplus is this wide, in standard errors, where its parameter is zero.
_SOFTNESS = 0.135
# The score is the quantile loss at so many levels, on at most so many examples.
_LEVELS, _MOST_EXAMPLES = 16, 12_000
# The weight of parameters away from zero, beside the score's logarithm, for a single step.
_PENALTY = 1.0
# Its square does not underflow.
_TINY = 1e-150


@dataclass(frozen=True)
class Analysed:
    """m, s, m̄ and s̄, as arrays that broadcast against each other."""

    mean: np.ndarray
    error: np.ndarray
    normal: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True)
class Censored:
    """``low`` and ``high`` bound the field in its own units. No value lies between ``low`` and the
    ``least``, which is a gauge's resolution. The ``shape`` is a, b, log k, log g and the softness.
    """

    transform: Transform
    low: float
    high: float
    least: float = -np.inf
    shape: np.ndarray = field(default_factory=lambda: np.zeros(5))

    def fitted(self, analysed: Analysed, truth: np.ndarray) -> "Censored":
        """To held-out analyses (step, cell) of transformed values, by CRPS and total."""
        from scipy.optimize import minimize
        from scipy.special import ndtri

        rows, penalty = (
            np.random.default_rng(0).permutation(truth.size)[:_MOST_EXAMPLES],
            _PENALTY / len(truth),
        )
        parts = np.broadcast_arrays(*vars(analysed).values())
        analysed = Analysed(*(each.flat[rows] for each in parts))
        low, high = self._limits
        truth, levels = (
            truth.flat[rows].clip(low, high),
            (np.arange(_LEVELS)[:, None] + 0.5) / _LEVELS,
        )
        total = self.transform.inverse(truth).mean() + _TINY
        # The optimiser stops by a share of the loss, which therefore must not depend on the unit.
        unit = truth.std() + _TINY

        def loss(shape: np.ndarray) -> float:
            centre, spread = replace(self, shape=shape).latent(analysed)
            misses = truth - (centre + spread * ndtri(levels)).clip(low, high)
            score = np.mean(misses * (levels - (misses < 0))) / unit + _TINY
            excess = np.log(self.mean(centre, spread).mean() / total + _TINY)
            return float(np.log(score) + excess**2 + penalty * shape @ shape)

        bounds, options = [(-2, 2), (-1, 1), (-4, 4), (-2, 2), (-3, 2)], {"ftol": 1e-5}
        found = minimize(loss, self.shape, method="L-BFGS-B", bounds=bounds, options=options)
        return replace(self, shape=found.x)

    def latent(self, analysed: Analysed) -> tuple[np.ndarray, np.ndarray]:
        """μ and σ."""
        (low, high), (a, b, log_k, log_g, softness) = self._limits, self.shape
        error, spread = (np.maximum(each, _TINY) for each in (analysed.error, analysed.spread))
        spread = np.maximum(spread, error)
        normal = np.maximum(analysed.normal - low, _LEAST_NORMAL * spread)
        amount, width = analysed.mean - low, _SOFTNESS * np.exp(softness) * error
        wet = np.maximum(amount, 0)
        bent = amount + error * (wet - normal) * (a / (wet + normal) + b / spread)

        def share(distance: np.ndarray, usual: np.ndarray) -> np.ndarray:
            return (1 + np.exp(log_k)) * distance / (distance + np.exp(log_k) * usual)

        mean = _softplus(bent, width)
        # g makes up for the curvature of V in M, and so counts only as far as M varies.
        variance = error**2 * np.exp(log_g * (1 - (error / spread) ** 2)) * share(mean, normal)
        if self.transform.kind == "log":
            # Where M is tiny, V would need a huge σ, whose tail the exponential blows up.
            variance = np.minimum(variance, mean * (mean + spread))
        if high == np.inf:
            centre, scale = _matching(mean, np.sqrt(variance))
            return low + centre, scale
        # The same from above, on what the floor has left.
        room = _softplus(high - low - mean, width)
        variance *= share(room, np.maximum(high - low - normal, _LEAST_NORMAL * spread))
        centre, scale = _matching(np.maximum(high - low - room, _TINY), np.sqrt(variance))
        centre, scale = _matching(np.maximum(high - low - centre, _TINY), scale)
        return high - centre, scale

    def matching(self, mean: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """μ and σ that give z this mean and standard deviation, if it has no upper bound."""
        low = self._limits[0]
        centre, scale = _matching(np.maximum(mean - low, _TINY), deviation)
        return low + centre, scale

    def value(self, latent: np.ndarray) -> np.ndarray:
        """The field at some values of X."""
        values = self.transform.inverse(np.minimum(latent, self._limits[1]))
        return np.where(values < self.least, self.low, values.clip(self.low, self.high))

    def mean(self, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self._moment(1, centre, spread).clip(self.low, self.high)

    def deviation(self, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The field's standard deviation."""
        variance = self._moment(2, centre, spread) - self._moment(1, centre, spread) ** 2
        return np.sqrt(np.maximum(variance, 0))

    def quantile(self, centre: np.ndarray, spread: np.ndarray, level: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return self.value(centre + np.maximum(spread, _TINY) * ndtri(level))

    def probability(
        self, centre: np.ndarray, spread: np.ndarray, above: np.ndarray, below: np.ndarray
    ) -> np.ndarray:
        """That the field lies strictly between two values, which may be infinite."""
        from scipy.special import ndtr

        start, stop = (self.transform.forward(np.maximum(x, self.least)) for x in (above, below))
        start = np.select([above < self.low, above >= self.high], [-np.inf, np.inf], start)
        stop = np.select([below <= self.low, below > self.high], [-np.inf, np.inf], stop)
        spread = np.maximum(spread, _TINY, dtype=float)
        return np.maximum(ndtr((centre - start) / spread) - ndtr((centre - stop) / spread), 0)

    @property
    def _limits(self) -> tuple[float, float]:
        low, high = self.transform.forward(np.array([self.low, self.high])).tolist()
        return low, high

    def _moment(self, order: int, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        low, high = self.transform.forward(np.array([max(self.low, self.least), self.high]))
        spread = np.maximum(spread, _TINY)
        moment = self.transform.partial_moment(order, centre, spread, low, high)
        if self.low:
            moment = moment + self.low**order * ndtr((low - centre) / spread)
        return moment + (self.high**order * ndtr((centre - high) / spread) if high < np.inf else 0)


def _softplus(values: np.ndarray, width: np.ndarray) -> np.ndarray:
    """max(x, 0), with its corner rounded over a ``width``. It stays clear of zero."""
    with np.errstate(invalid="ignore"):
        return width * (
            np.logaddexp(0, values / width) + 1e-3 * np.exp(-np.maximum(values / width, 0))
        )


def _matching(mean: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """μ and σ such that max(X, 0) has this mean and standard deviation."""
    ratios, centres, scales = _censored_table()
    ratio = np.log(mean / np.maximum(deviation, _TINY))
    scale = np.maximum(deviation, _TINY) * np.exp(np.interp(ratio, ratios, scales))
    return np.where(ratio < ratios[-1], scale * np.interp(ratio, ratios, centres), mean), scale


@functools.cache
def _censored_table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For max(X, 0) at each t = μ / σ: log(mean / deviation), t, and log(σ / deviation)."""
    from scipy.special import ndtr

    t = np.linspace(-4, _FREE, 1201)
    density = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    mean = t * ndtr(t) + density
    deviation = np.sqrt((1 + t**2) * ndtr(t) + t * density - mean**2)
    return np.log(mean / deviation), t, -np.log(deviation)
