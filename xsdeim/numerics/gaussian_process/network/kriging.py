"""Simple kriging, or optimal interpolation, from a fixed network at one step to any locations.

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

from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.gaussian_process.leave_one_out import leave_one_out
from xsdeim.numerics.gaussian_process.loadings import Loadings
from xsdeim.numerics.gaussian_process.locations import Locations, strips_of_tile
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods, by_patch
from xsdeim.numerics.gaussian_process.solver import Solver
from xsdeim.numerics.sizes import STRIP_VALUES, WIDE_STRIP_CELLS


@dataclass(frozen=True)
class Patch:
    """The ``solver`` has C + R among the ``members``. ``owned`` marks those it speaks for."""

    number: int
    members: np.ndarray
    owned: np.ndarray
    solver: Solver


class SourceError(Protocol):
    """An error in the values at the sources."""

    def root(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        """The patch's members that have an error, by position, and U with UUᵀ its covariance."""


@dataclass(frozen=True)
class Kriging:
    """``noise`` is the diagonal of R, if there is any."""

    covariance: Covariance
    sources: Locations
    neighbourhoods: Neighbourhoods
    noise: np.ndarray | None = None

    @property
    def is_whole(self) -> bool:
        return len(self.neighbourhoods) == 1

    @cached_property
    def loadings(self) -> Loadings:
        return self.covariance.loadings(self.sources)

    @cached_property
    def single_loadings(self) -> Loadings:
        return self.covariance.loadings(self.sources, np.float32)

    def patch(self, number: int) -> Patch:
        if number not in self._patches:
            members = self.neighbourhoods.members[number]
            loadings = self.loadings.take(members)
            matrix = self.covariance.between(loadings, loadings)
            if self.noise is not None:
                matrix[np.diag_indices(len(members))] += self.noise[members]
            owned = self.neighbourhoods.owners[members] == number
            self._patches[number] = Patch(number, members, owned, Solver(matrix))
        return self._patches[number]

    def owning_patches(self) -> Iterator[Patch]:
        return map(self.patch, np.unique(self.neighbourhoods.owners).tolist())

    def withheld(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each source's error (step, source) when kriged from the others, and its variance."""
        parts = (
            (each.members, each.owned, each.solver.precision) for each in self.owning_patches()
        )
        matrix, variances = leave_one_out(parts, len(self.sources))
        return values @ matrix, variances

    def over_tile(
        self, modes: np.ndarray, table: np.ndarray
    ) -> Iterator[tuple[np.ndarray, "Gain"]]:
        """The strips of a tile (mode, cell): their positions in it, and their gain."""
        width = max(512, STRIP_VALUES // max(len(self.sources), 128))
        width = width if self.is_whole else WIDE_STRIP_CELLS
        for strip, cells in strips_of_tile(modes, table, width, compact=not self.is_whole):
            yield strip, Gain(self, cells, modes.dtype)

    @cached_property
    def _patches(self) -> dict[int, Patch]:
        return {}


@dataclass(frozen=True)
class Block:
    """The ``rows`` of some locations that a patch serves, its ``share`` in each, and C with it."""

    patch: Patch
    rows: np.ndarray | slice
    share: np.ndarray
    cross_covariance: np.ndarray

    @cached_property
    def gain(self) -> np.ndarray:
        """K (location, member)."""
        return self.cross_covariance @ self.patch.solver.precision


class Gain:
    """K at some ``cells``, as the weighted mean of their patches' gains.

    Variances are weighted means too, which can only overstate that of the mean.
    ``at_sources`` pairs the rows of the cells that are themselves sources with the sources' rows.
    ``variance`` is the cells' own, without the shortfall that only an observed cell has.
    For a field whose ``dtype`` is single precision, patches work in that too where they can.
    """

    def __init__(self, kriging: Kriging, cells: Locations, dtype: DTypeLike = float) -> None:
        self.cells, self._kriging = cells, kriging
        self.at_sources = cells.matches(kriging.sources)
        shares = [(kriging.patch(number), rows, share) for number, rows, share in self._shares()]
        is_single = dtype == np.float32 and not kriging.is_whole
        is_single = is_single and all(patch.solver.suits_single_precision for patch, *_ in shares)
        loadings = kriging.covariance.loadings(cells, np.float32 if is_single else float)
        of_sources = kriging.single_loadings if is_single else kriging.loadings
        self.blocks = []
        for patch, rows, share in shares:
            sources = of_sources.take(slice(None) if kriging.is_whole else patch.members)
            cross_covariance = kriging.covariance.between(loadings.take(rows), sources)
            self.blocks.append(Block(patch, rows, share, cross_covariance))
        self.cells, covariance = loadings.locations, kriging.covariance
        self.variance = covariance.variance(loadings) - covariance.shortfall(loadings)

    @property
    def n_bytes(self) -> int:
        return sum(block.cross_covariance.nbytes for block in self.blocks) + 100 * len(self.cells)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """K times the values (step, source), as (step, cell)."""
        result = np.zeros((len(values), len(self.cells)))
        for block in self.blocks:
            patch, cross = block.patch, block.cross_covariance
            weights = values[:, patch.members] @ patch.solver.precision
            result[:, block.rows] += block.share * (weights.astype(cross.dtype) @ cross.T)
        # Rounding must not move what a source without noise holds.
        if self._kriging.noise is None:
            result[:, self.at_sources[0]] = values[:, self.at_sources[1]]
        return result

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """`apply`, but for a single patch from its weights (C + R)⁻¹ values, which it shares."""
        if not self._kriging.is_whole:
            return self.apply(weights)
        return weights @ self.blocks[0].cross_covariance.T

    @cached_property
    def explained(self) -> np.ndarray:
        """The variance (cell) that the sources remove: the diagonal of K C(sources, cells)."""
        result = np.zeros(len(self.cells))
        for block in self.blocks:
            own = np.einsum("cs,cs->c", block.gain, block.cross_covariance)
            result[block.rows] += block.share * own
        return result

    def passed_on(self, error: SourceError) -> np.ndarray:
        """The diagonal (cell) of K E Kᵀ, for an error with the covariance E."""
        result = np.zeros(len(self.cells))
        for block in self.blocks:
            members, root = error.root(block.patch)
            if root.size:
                is_all = len(members) == len(block.patch.members)
                gain = block.gain if is_all else block.gain.take(members, axis=1)
                passed_on = gain @ root
                result[block.rows] += block.share * np.einsum("cs,cs->c", passed_on, passed_on)
        return result

    def matrix(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the sources that count here, and K (cell, those sources)."""
        columns = np.unique([block.patch.members for block in self.blocks]).astype(int)
        transposed = np.zeros((len(columns), len(self.cells)))
        every = np.arange(len(self.cells))
        for block in self.blocks:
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
        for number, served in by_patch(patches, weights).items():
            yield number, *served
