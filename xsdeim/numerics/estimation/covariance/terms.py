"""The covariance of the anomalies between any two cells, from what a POD keeps.

It is a sum of terms, each the product of the two cells' loadings and a taper of their distance:

- bands of the anomalies' modes, strongest first, and the shapes of the climatology's cycle;
- the cells' standard deviations, which knows nothing but distance;
- the standard deviations of what the strong modes leave out;
- a variance that each cell has to itself.

The last three join only cells of one layer. Levels and variables inform each other through the
modes alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import Climatology
from xsdeim.numerics.estimation.locations import Locations, strips_of_tile

BAND_STARTS = (0, 2, 8, 30)
N_MODAL_TERMS = len(BAND_STARTS) + 1
N_TAPERS = N_MODAL_TERMS + 2
# The weakest modes fit their own snapshots, but say little more than how large the rest is.
_WEAK_SHARE = 0.3
# Keeps a cell that never varied, such as water under ice, from making a matrix singular.
_LEAST_VARIANCE = 1e-10
_STRIP_VALUES = 2**16


@dataclass(frozen=True)
class Loadings:
    """For each tapered term an array (cell, factor), and the variance of the anomalies."""

    cells: Locations
    terms: list[np.ndarray]
    variance: np.ndarray

    def take(self, rows: slice) -> "Loadings":
        return Loadings(self.cells.take(rows), [t[rows] for t in self.terms], self.variance[rows])

    def products(self, other: "Loadings") -> Iterator[np.ndarray]:
        """Each term before its taper and its share, and last the one that has no taper."""
        same_layer = self.cells.layers[:, None] == other.cells.layers
        for number, (ours, theirs) in enumerate(zip(self.terms, other.terms, strict=True)):
            yield ours @ theirs.T if number < N_MODAL_TERMS else ours * theirs.T * same_layer
        yield (self.cells.numbers[:, None] == other.cells.numbers) * other.variance

    def shortfall(self, least_variances: np.ndarray) -> np.ndarray:
        least = np.append(least_variances, 0)[np.minimum(self.cells.layers, len(least_variances))]
        return np.maximum(least - self.variance, 0)

    def squares(self) -> np.ndarray:
        """The diagonals (term, cell) of `products`."""
        return np.array([*(np.einsum("cf,cf->c", t, t) for t in self.terms), self.variance])


@dataclass(frozen=True)
class Patterns:
    """Combinations (mode, factor) of the modes: of the anomalies, by strength, and of the cycle."""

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
        return cls(vectors[:, kept] * np.sqrt(variances[kept]), cycle)

    def loadings(self, cells: Locations) -> Loadings:
        modal = cells.modes @ self.anomalies
        weak = modal[:, int((1 - _WEAK_SHARE) * modal.shape[1]) :]
        variance = np.einsum("cf,cf->c", modal, modal) + cells.truncation + _LEAST_VARIANCE
        left = np.einsum("cf,cf->c", weak, weak) + cells.truncation
        bands = [modal[:, start:stop] for start, stop in pairwise([*BAND_STARTS, None])]
        spreads = [np.sqrt(variance)[:, None], np.sqrt(left)[:, None]]
        return Loadings(cells, [*bands, cells.modes @ self.cycle, *spreads], variance)


@dataclass(frozen=True)
class Covariance:
    """``lengths`` has each taper's reach, and ``shares`` each term's weight.

    A cell that hardly varied, such as water under ice, may vary later, and its readings must not
    then be magnified. So a site has at least its layer's ``least_variances``, all of them its own.
    """

    patterns: Patterns
    lengths: np.ndarray
    shares: np.ndarray
    least_variances: np.ndarray

    def with_nugget(self, share: float) -> "Covariance":
        """With a further ``share`` of each cell's variance that it has to itself."""
        return replace(self, shares=np.append(self.shares[:-1], self.shares[-1] + share))

    def between(self, one: Loadings, other: Loadings) -> np.ndarray:
        total = np.zeros((len(one.cells), len(other.cells)))
        # In strips, whose temporaries stay in cache.
        height = max(32, _STRIP_VALUES // max(len(other.cells), 1))
        for start in range(0, len(total), height):
            rows = slice(start, start + height)
            self._add_terms(total[rows], one.take(rows), other)
        return total

    def of(self, one: Locations, other: Locations) -> np.ndarray:
        """The matrix (one, other), for locations whose loadings are needed only once."""
        return self.between(self.patterns.loadings(one), self.patterns.loadings(other))

    def _add_terms(self, total: np.ndarray, one: Loadings, other: Loadings) -> None:
        apart = distances(one.cells.points, other.cells.points)
        for number, product in enumerate(one.products(other)):
            if number < N_TAPERS:
                if not one.terms[number].size:
                    continue
                product *= taper(apart, self.lengths[number])
            product *= self.shares[number]
            total += product
        rows, columns = np.nonzero(one.cells.numbers[:, None] == other.cells.numbers)
        total[rows, columns] += other.shortfall(self.least_variances)[columns]

    def variance(self, loadings: Loadings) -> np.ndarray:
        return self.shares @ loadings.squares()

    def variance_if_observed(self, loadings: Loadings) -> np.ndarray:
        return self.variance(loadings) + loadings.shortfall(self.least_variances)

    def with_tile(
        self, sites: Locations, modes: np.ndarray, table: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Loadings, np.ndarray]]:
        """Go through a tile (mode, cell) in strips, so that no array is cells times sites.

        Yields the positions of a strip's valid cells, their loadings, and their covariance
        (cell, site).
        """
        at_sites = self.patterns.loadings(sites)
        width = max(512, 8 * _STRIP_VALUES // max(len(sites), 128))
        for strip, cells in strips_of_tile(modes, table, width):
            own = self.patterns.loadings(cells)
            yield strip, own, self.between(own, at_sites)


def inverse(covariance: np.ndarray) -> np.ndarray:
    """By Cholesky's factor, at a third of the cost, unless rounding has spoilt the matrix."""
    from scipy.linalg import lapack

    if len(covariance) > 32:
        root, failure = lapack.dpotrf(covariance)
        if not failure:
            upper = lapack.dpotri(root, overwrite_c=True)[0]
            whole = np.add(upper, upper.T, order="C")
            np.fill_diagonal(whole, np.diag(upper))
            return whole
    return np.linalg.inv(covariance)


def distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(one, other)


def taper(distance: np.ndarray, length: float) -> np.ndarray:
    """The Matérn function of smoothness 3/2, which is positive definite in any dimension."""
    scaled = distance * (-np.sqrt(3) / length)
    decay = np.exp(scaled)
    np.subtract(1, scaled, out=scaled)
    decay *= scaled
    return decay
