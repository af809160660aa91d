"""The covariance of the anomalies between any two cells, from what a POD keeps.

It is a sum of localised terms. Term k has a share sₖ, loadings Lₖ (cell, factor), and a taper ρ of
the distance d with the length ℓₖ:

    C(i, j) = Σₖ sₖ ρ(dᵢⱼ / ℓₖ) (LₖLₖᵀ)ᵢⱼ

The loadings are, in this order:

- bands of the anomalies' modes, strongest first, and the shapes of the climatology's cycle;
- the cells' standard deviations, so that the correlation depends on distance alone;
- the standard deviations of what the strong modes leave out.

A nugget comes last, which is a variance that each cell has to itself. The last three terms join
only cells of one layer. Levels and variables inform each other through the modes alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from xsdeim.numerics.estimation.covariance.climatology import Climatology
from xsdeim.numerics.estimation.locations import Locations

BAND_STARTS = (0, 2, 8, 30)
N_MODAL_TERMS = len(BAND_STARTS) + 1
N_TAPERS = N_MODAL_TERMS + 2
# The weakest modes fit their own snapshots, but say little more than how large the rest is.
_WEAK_SHARE = 0.3
# Keeps a cell that never varied, such as water under ice, from making a matrix singular.
_LEAST_VARIANCE = 1e-10
# Temporaries of this size stay in cache.
_STRIP_BYTES = 2**18
# At this x, a taper has fallen below the rounding of single precision.
_FARTHEST = -25
# Up to this size, the general inverse is quick enough.
_SMALL_MATRIX = 32


@dataclass(frozen=True)
class Loadings:
    """The tapered terms' loadings Lₖ side by side, and each cell's ``variance``.

    Term k has the columns of the ``factors`` (cell, factor) from ``edges[k]`` to ``edges[k + 1]``.
    """

    cells: Locations
    factors: np.ndarray
    edges: np.ndarray
    variance: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Loadings":
        return Loadings(self.cells.take(rows), self.factors[rows], self.edges, self.variance[rows])

    def product(self, other: "Loadings", first: int, last: int) -> np.ndarray:
        """Σ LₖLₖᵀ (cell, other cell) over the terms from the ``first`` to the ``last``."""
        columns = slice(self.edges[first], self.edges[last + 1])
        # For a single factor, `np.dot` is several times faster than the operator.
        multiply: Callable[..., np.ndarray] = np.matmul if first < N_MODAL_TERMS else np.dot
        product = multiply(self.factors[:, columns], other.factors[:, columns].T)
        if first >= N_MODAL_TERMS and (self.cells.layers.any() or other.cells.layers.any()):
            product *= self.cells.layers[:, None] == other.cells.layers
        return product

    def shortfall(self, least_variances: np.ndarray) -> np.ndarray:
        """How far each cell's variance is below the least of its layer, if that has one."""
        least = np.append(least_variances, 0)[np.minimum(self.cells.layers, len(least_variances))]
        return np.maximum(least - self.variance, 0)

    def squares(self) -> np.ndarray:
        """The diagonal (term, cell) of each term's `product`, and then the nugget's."""
        terms = np.hsplit(self.factors, self.edges[1:-1])
        return np.array([*(np.einsum("cf,cf->c", t, t) for t in terms), self.variance])


@dataclass(frozen=True)
class Patterns:
    """Square roots (mode, factor) of two covariances of the modes' coefficients.

    That of the ``anomalies`` has their principal components, strongest first. That of the
    ``cycle`` has the climatology's harmonics, each of which has a mean square of one half.
    """

    anomalies: np.ndarray
    cycle: np.ndarray

    @classmethod
    def of(
        cls, coefficients: np.ndarray, seasons: np.ndarray, climatology: Climatology
    ) -> "Patterns":
        anomalies = coefficients - climatology.at(seasons)
        variances, vectors = np.linalg.eigh(anomalies.T @ anomalies / len(anomalies))
        kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1]
        cycle = climatology.weights[1:].T / np.sqrt(2)
        return cls(np.ascontiguousarray(vectors[:, kept] * np.sqrt(variances[kept])), cycle)

    def loadings(self, cells: Locations, dtype: DTypeLike = float) -> Loadings:
        """Covariances that are computed from them have the same ``dtype``."""
        n_modal, of_modes = self.anomalies.shape[1], np.hstack([self.anomalies, self.cycle])
        factors = np.empty((len(cells), of_modes.shape[1] + 2), dtype)
        np.matmul(cells.modes.astype(dtype, copy=False), of_modes.astype(dtype), factors[:, :-2])
        modal, weak = factors[:, :n_modal], factors[:, int((1 - _WEAK_SHARE) * n_modal) : n_modal]
        variance = np.einsum("cf,cf->c", modal, modal) + cells.truncation + _LEAST_VARIANCE
        residual_variance = np.einsum("cf,cf->c", weak, weak) + cells.truncation
        factors[:, -2:] = np.sqrt([variance, residual_variance]).T
        edges = [*np.minimum(BAND_STARTS, n_modal), n_modal, *of_modes.shape[1] + np.arange(3)]
        # The loadings stand in for the modes, which would only be copied along.
        return Loadings(
            replace(cells, modes=cells.modes[:, :0].copy()), factors, np.array(edges), variance
        )


@dataclass(frozen=True)
class Covariance:
    """The covariance C, with the tapers' ``lengths`` and the terms' ``shares``.

    A cell that hardly varied, such as water under ice, may vary later, and its readings must not
    then be magnified. So a site's nugget makes up any shortfall from its layer's entry in
    ``least_variances``.
    """

    patterns: Patterns
    lengths: np.ndarray
    shares: np.ndarray
    least_variances: np.ndarray

    def with_nugget(self, share: float) -> "Covariance":
        """The covariance with a further ``share`` of each cell's variance in the nugget."""
        return replace(self, shares=np.append(self.shares[:-1], self.shares[-1] + share))

    def between(self, one: Loadings, other: Loadings) -> np.ndarray:
        """The matrix (one, other). A cell that is in both counts as observed."""
        total = np.zeros((len(one.cells), len(other.cells)), one.factors.dtype)
        shares = np.repeat(self.shares[:-1], np.diff(other.edges)).astype(total.dtype)
        weighted = replace(other, factors=other.factors * shares)
        height = max(32, _STRIP_BYTES // total.itemsize // max(len(other.cells), 1))
        for start in range(0, len(total), height):
            rows = slice(start, start + height)
            self._add_terms(total[rows], one.take(rows), weighted)
        ours, theirs = one.cells.matches(other.cells)
        if len(ours):
            total[ours, theirs] += self.shares[-1] * other.variance[theirs]
            total[ours, theirs] += other.shortfall(self.least_variances)[theirs]
        return total

    def of(self, one: Locations, other: Locations) -> np.ndarray:
        """The matrix (one, other), for locations whose loadings are needed only once."""
        return self.between(self.patterns.loadings(one), self.patterns.loadings(other))

    def _add_terms(self, total: np.ndarray, one: Loadings, other: Loadings) -> None:
        apart = distances(one.cells.points, other.cells.points).astype(total.dtype, copy=False)
        for first, last in self._runs:
            if one.edges[last + 1] > one.edges[first]:
                product = one.product(other, first, last)
                product *= taper(apart, self.lengths[first])
                total += product

    @cached_property
    def _runs(self) -> list[tuple[int, int]]:
        """The first and last of the terms that share a taper, which is most of their cost."""
        if np.ptp(self.lengths[:N_MODAL_TERMS]):
            return [(term, term) for term in range(N_TAPERS)]
        return [(0, N_MODAL_TERMS - 1), *((term, term) for term in range(N_MODAL_TERMS, N_TAPERS))]

    def variance(self, loadings: Loadings) -> np.ndarray:
        return self.shares @ loadings.squares()

    def variance_if_observed(self, loadings: Loadings) -> np.ndarray:
        return self.variance(loadings) + loadings.shortfall(self.least_variances)


def inverse(covariance: np.ndarray) -> np.ndarray:
    """Invert by Cholesky's factor, at a third of the cost, unless rounding spoilt the matrix."""
    from scipy.linalg import lapack

    if len(covariance) > _SMALL_MATRIX:
        root, failure = lapack.dpotrf(covariance)
        if not failure:
            upper = lapack.dpotri(root, overwrite_c=True)[0]
            whole = np.add(upper, upper.T, order="C")
            np.fill_diagonal(whole, np.diag(upper))
            return whole
    return np.linalg.inv(covariance)


def upper_root(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor R, with RᵀR = covariance up to the least jitter that rounding needs."""
    variances = np.diag(covariance)
    sizes = np.diag(np.maximum(variances, 1e-12 * variances.max()))
    for jitter in (0, *10.0 ** np.arange(-12, 0, 2)):
        try:
            return np.linalg.cholesky(covariance + jitter * sizes).T
        except np.linalg.LinAlgError:
            continue
    return np.sqrt(sizes)


def distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(one, other)


def taper(distance: np.ndarray, length: float) -> np.ndarray:
    """The Matérn function of smoothness 3/2: (1 + x) exp(-x), at x = √3 distance / length.

    It is positive definite in any dimension.
    """
    scaled = distance * float(-np.sqrt(3) / length)
    if scaled.dtype == np.float32:
        # Arithmetic on values that underflow is many times slower.
        np.clip(scaled, _FARTHEST, 0, out=scaled)
    decay = np.exp(scaled)
    np.subtract(1, scaled, out=scaled)
    decay *= scaled
    return decay
