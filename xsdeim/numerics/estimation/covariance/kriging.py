"""Simple kriging, or optimal interpolation, from some sources to any locations.

With the covariance C and the sources' noise R, the gain of one patch is

    K = C(locations, members) (C(members, members) + R)⁻¹.

A small network is one patch. A large one has many, so that the cost of a field grows as its cells
plus the sources, and no matrix is sources by sources.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from xsdeim.numerics.estimation.covariance.neighbourhoods import Neighbourhoods
from xsdeim.numerics.estimation.covariance.terms import Covariance, Loadings, inverse, upper_root
from xsdeim.numerics.estimation.locations import Locations, strips_of_tile

# The covariances between a strip of cells and the sources hold about this many values.
_STRIP_VALUES = 2**19
# Each strip visits every patch that it touches, so with patches wider strips are faster.
_STRIP_CELLS_WITH_PATCHES = 2**14
# Rounding in a covariance grows by the members' variance inflation factor Cᵢᵢ (C⁻¹)ᵢᵢ. Up to this
# one, that of single precision stays below a hundredth of the kriging error.
_MOST_INFLATION = 5e3


@dataclass(frozen=True)
class Patch:
    """``covariance`` is C + R among the ``members``. ``owned`` marks those it speaks for."""

    number: int
    members: np.ndarray
    owned: np.ndarray
    covariance: np.ndarray
    is_nearly_singular: bool

    @cached_property
    def precision(self) -> np.ndarray:
        """(C + R)⁻¹."""
        return inverse(self.covariance)

    @cached_property
    def suits_single_precision(self) -> bool:
        return bool((np.diag(self.covariance) * np.diag(self.precision)).max() < _MOST_INFLATION)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The values (any, member) times the `precision`."""
        if self.is_nearly_singular:
            return values @ self._whitening @ self._whitening.T
        return values @ self.precision

    @cached_property
    def _whitening(self) -> np.ndarray:
        """W, with WWᵀ = (C + R)⁻¹. It costs a second product, and loses half as many digits."""
        from scipy.linalg import lapack

        return lapack.dtrtri(upper_root(self.covariance))[0]


class SourceError(Protocol):
    """An error in the values at the sources."""

    def among(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the patch's members that have any, and its covariance there."""


@dataclass(frozen=True)
class Kriging:
    """``noise`` is the diagonal of R, if there is any."""

    covariance: Covariance
    sources: Locations
    neighbourhoods: Neighbourhoods
    noise: np.ndarray | None = None
    is_nearly_singular: bool = False

    @property
    def is_whole(self) -> bool:
        return len(self.neighbourhoods) == 1

    @cached_property
    def loadings(self) -> Loadings:
        return self.covariance.patterns.loadings(self.sources)

    @cached_property
    def single_loadings(self) -> Loadings:
        return self.covariance.patterns.loadings(self.sources, np.float32)

    def patch(self, number: int) -> Patch:
        if number not in self._patches:
            members = self.neighbourhoods.members[number]
            matrix = self.covariance.between(*[self.loadings.take(members)] * 2)
            if self.noise is not None:
                matrix[np.diag_indices(len(members))] += self.noise[members]
            owned = self.neighbourhoods.owners[members] == number
            self._patches[number] = Patch(number, members, owned, matrix, self.is_nearly_singular)
        return self._patches[number]

    def owning_patches(self) -> Iterator[Patch]:
        return map(self.patch, np.unique(self.neighbourhoods.owners).tolist())

    def withheld(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each source's error (step, source) when it is kriged from the others, and its variance.

        With the precision Λ, these are (Λs)ᵢ / Λᵢᵢ and 1 / Λᵢᵢ (Dubrule, 1983).
        """
        errors, variances = np.empty(values.shape), np.empty(len(self.sources))
        for patch in self.owning_patches():
            own, rows = patch.members[patch.owned], patch.precision[patch.owned]
            variances[own] = 1 / np.diag(patch.precision)[patch.owned]
            errors[:, own] = values[:, patch.members] @ rows.T * variances[own]
        return errors, variances

    def over_tile(
        self, modes: np.ndarray, table: np.ndarray
    ) -> Iterator[tuple[np.ndarray, "Gain"]]:
        """The strips of a tile (mode, cell): their positions in it, and their gain."""
        width = max(512, _STRIP_VALUES // max(len(self.sources), 128))
        width = width if self.is_whole else _STRIP_CELLS_WITH_PATCHES
        for strip, cells in strips_of_tile(modes, table, width, compact=not self.is_whole):
            yield strip, Gain(self, cells, modes.dtype)

    @cached_property
    def _patches(self) -> dict[int, Patch]:
        return {}


@dataclass(frozen=True)
class _Block:
    """The ``rows`` of some locations that a patch serves, its ``share`` in each, and C with it."""

    patch: Patch
    rows: np.ndarray | slice
    share: np.ndarray
    cross_covariance: np.ndarray

    @cached_property
    def gain(self) -> np.ndarray:
        """K (location, member)."""
        return self.patch.solve(self.cross_covariance)


class Gain:
    """K at some ``cells``, as the weighted mean of their patches' gains.

    Variances are weighted means too, which can only overstate that of the mean.
    ``at_sources`` pairs the rows of the cells that are themselves sources with the sources' rows.
    ``variance`` and ``shortfall`` are the cells' own, as `Covariance` defines them.
    For a field whose ``dtype`` is single precision, patches work in that too where they can.
    """

    def __init__(self, kriging: Kriging, cells: Locations, dtype: DTypeLike = float) -> None:
        self.cells, self._kriging = cells, kriging
        self.at_sources = cells.matches(kriging.sources)
        shares = [(kriging.patch(number), rows, share) for number, rows, share in self._shares()]
        is_single = dtype == np.float32 and not kriging.is_whole
        is_single = is_single and all(patch.suits_single_precision for patch, *_ in shares)
        loadings = kriging.covariance.patterns.loadings(cells, np.float32 if is_single else float)
        of_sources = kriging.single_loadings if is_single else kriging.loadings
        self._blocks = []
        for patch, rows, share in shares:
            sources = of_sources.take(slice(None) if kriging.is_whole else patch.members)
            cross_covariance = kriging.covariance.between(loadings.take(rows), sources)
            self._blocks.append(_Block(patch, rows, share, cross_covariance))
        self.cells, self.variance = loadings.cells, kriging.covariance.variance(loadings)
        self.shortfall = loadings.shortfall(kriging.covariance.least_variances)

    @property
    def n_bytes(self) -> int:
        return sum(block.cross_covariance.nbytes for block in self._blocks) + 100 * len(self.cells)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """K times the values (step, source), as (step, cell)."""
        result = np.zeros((len(values), len(self.cells)))
        for block in self._blocks:
            patch, cross = block.patch, block.cross_covariance
            weights = patch.solve(values[:, patch.members])
            result[:, block.rows] += block.share * (weights.astype(cross.dtype) @ cross.T)
        # Rounding must not move what a source without noise holds.
        if self._kriging.noise is None:
            result[:, self.at_sources[0]] = values[:, self.at_sources[1]]
        return result

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """`apply`, but for a single patch from its weights (C + R)⁻¹ values, which it shares."""
        if not self._kriging.is_whole:
            return self.apply(weights)
        return weights @ self._blocks[0].cross_covariance.T

    @cached_property
    def explained(self) -> np.ndarray:
        """The variance (cell) that the sources remove: the diagonal of K C(sources, cells)."""
        result = np.zeros(len(self.cells))
        for block in self._blocks:
            own = np.einsum("cs,cs->c", block.gain, block.cross_covariance)
            result[block.rows] += block.share * own
        return result

    def passed_on(self, error: SourceError) -> np.ndarray:
        """The diagonal (cell) of K E Kᵀ, for an error with the covariance E."""
        result = np.zeros(len(self.cells))
        for block in self._blocks:
            members, covariance = error.among(block.patch)
            if len(members):
                is_all = len(members) == len(block.patch.members)
                gain = block.gain if is_all else block.gain.take(members, axis=1)
                result[block.rows] += block.share * np.einsum("cs,cs->c", gain @ covariance, gain)
        return result

    def matrix(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the sources that count here, and K (cell, those sources)."""
        columns = np.unique([block.patch.members for block in self._blocks]).astype(int)
        transposed = np.zeros((len(columns), len(self.cells)))
        every = np.arange(len(self.cells))
        for block in self._blocks:
            own = np.searchsorted(columns, block.patch.members)
            where = slice(None) if self._kriging.is_whole else np.ix_(own, every[block.rows])
            transposed[where] += block.share * block.gain.T
        return columns, transposed.T

    def _shares(self) -> Iterator[tuple[int, np.ndarray | slice, np.ndarray]]:
        """Each patch that serves any cell: its number, those cells' rows, and its shares."""
        if self._kriging.is_whole:
            yield 0, slice(None), np.ones(len(self.cells))
            return
        neighbourhoods, (rows, sources) = self._kriging.neighbourhoods, self.at_sources
        patches, weights = neighbourhoods.weights(self.cells)
        # Only a patch that holds a source reproduces it, and its owner is sure to.
        patches[rows, 0], weights[rows] = (
            neighbourhoods.owners[sources],
            np.eye(weights.shape[1])[0],
        )
        served = np.flatnonzero(weights)
        served = served[np.argsort(patches.ravel()[served], kind="stable")]
        numbers, starts = np.unique(patches.ravel()[served], return_index=True)
        for number, own in zip(numbers.tolist(), np.split(served, starts[1:]), strict=False):
            yield number, own // weights.shape[1], weights.ravel()[own]
