"""Weighted sums of cells, such as a mean over an area, which count as locations of their own.

A location's number is that of a cell, or that of a footprint. A footprint's number is a hash of its
cells and weights, so it is the same in every call of a stream.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

# The numbers of footprints begin here, beyond those of all cells.
FIRST_FOOTPRINT = 2**60

# The row, the cell and the weight of each entry of some sums.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Footprints:
    """Footprints in the order of their ``numbers``, as the rows of a sparse matrix.

    The kth has the ``cells`` and the ``weights`` from ``starts[k]`` up to ``starts[k + 1]``.
    """

    numbers: np.ndarray
    starts: np.ndarray
    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, entries: Entries, count: int) -> tuple["Footprints", np.ndarray]:
        """The footprints among so many sums, and each sum's location.

        One cell with the weight one is that cell, and a sum without any weight is -1.
        """
        from scipy.sparse import csr_array

        rows, cells, weights = entries
        matrix = csr_array(
            (weights.astype(float), (rows, cells)), (count, cells.max(initial=0) + 1)
        )
        matrix.eliminate_zeros()
        bits = matrix.data.astype(np.float32).view(np.uint32)
        hashes = np.append(np.uint64(0), np.cumsum(scrambled(scrambled(matrix.indices) ^ bits)))
        locations = FIRST_FOOTPRINT + (np.diff(hashes[matrix.indptr]) >> np.uint64(4)).astype(int)
        sizes = np.diff(matrix.indptr)
        is_cell = (sizes == 1) & (np.abs(matrix.sum(axis=1) - 1) < 1e-12)
        locations[is_cell], locations[sizes == 0] = matrix.indices[matrix.indptr[:-1][is_cell]], -1
        numbers, firsts = np.unique(locations, return_index=True)
        matrix = matrix[firsts[numbers >= FIRST_FOOTPRINT]]
        arrays = matrix.indptr.astype(int), matrix.indices.astype(int), matrix.data
        return cls(numbers[numbers >= FIRST_FOOTPRINT], *arrays), locations

    @classmethod
    def joined(cls, parts: Sequence["Footprints"]) -> "Footprints":
        if len(parts := [part for part in parts if len(part)]) < 2:
            return parts[0] if parts else NO_FOOTPRINTS
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        cells = np.concatenate([part.cells for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        return cls.of((np.repeat(np.arange(len(sizes)), sizes), cells, weights), len(sizes))[0]

    def __len__(self) -> int:
        return len(self.numbers)

    def entries(self, locations: np.ndarray) -> Entries:
        """The sums that some locations stand for. A cell has one entry, with the weight one."""
        is_sum = locations >= FIRST_FOOTPRINT
        which, sizes = self._rows(locations[is_sum]), np.ones(len(locations), int)
        sizes[is_sum] = np.diff(self.starts)[which]
        rows = np.repeat(np.arange(len(locations)), sizes)
        cells, weights = locations[rows], np.ones(len(rows))
        own = ranges(self.starts[which], sizes[is_sum])
        cells[is_sum[rows]], weights[is_sum[rows]] = self.cells[own], self.weights[own]
        return rows, cells, weights

    def cells_of(self, locations: np.ndarray) -> np.ndarray:
        """The distinct cells that some locations weigh, in order."""
        cells = np.sort(self.entries(np.unique(locations))[1] if len(self) else locations)
        # For a million cells this is many times faster than `np.unique`, which hashes them.
        return cells[np.diff(cells, prepend=cells[:1] - 1) > 0]

    def sizes(self, locations: np.ndarray) -> np.ndarray:
        """The number of cells of each location."""
        return self._put(np.ones(len(locations), int), locations, np.diff(self.starts))

    def homes(self, locations: np.ndarray) -> np.ndarray:
        """The cell with the largest weight in each location, which tells its variable and level."""
        if not len(self):
            return locations
        size, firsts = np.abs(self.weights), self.starts[:-1]
        largest = np.repeat(np.maximum.reduceat(size, firsts), np.diff(self.starts))
        heaviest = np.minimum.reduceat(np.where(size == largest, self.cells, 2**62), firsts)
        return self._put(locations.copy(), locations, heaviest)

    def sums(
        self,
        locations: np.ndarray,
        at_cells: Callable[[np.ndarray], np.ndarray],
        *,
        absolute: bool = False,
    ) -> np.ndarray:
        """Σ w f(cell) for each location, or Σ |w| f(cell) if ``absolute``."""
        values = at_cells(self.homes(locations)).astype(float)
        if not len(self):
            return values
        terms = (np.abs(self.weights) if absolute else self.weights) * at_cells(self.cells)
        return self._put(values, locations, np.add.reduceat(terms, self.starts[:-1]))

    def changed(
        self, locations: np.ndarray, change: Callable[[Entries], Entries]
    ) -> tuple["Footprints", np.ndarray]:
        """As `of` gives them, once the entries of these locations have been changed."""
        distinct, where = np.unique(locations, return_inverse=True)
        footprints, numbers = Footprints.of(change(self.entries(distinct)), len(distinct))
        return footprints, numbers[where]

    def stored(self, locations: np.ndarray) -> dict[str, np.ndarray]:
        """Small numbers, which every file can hold. The kth footprint is the location -1 - k."""
        used = np.unique(locations[locations >= FIRST_FOOTPRINT])
        codes = np.where(locations < FIRST_FOOTPRINT, locations, -1 - used.searchsorted(locations))
        entries = dict(zip(STORED_ENTRIES, self.entries(used), strict=True))
        return {"cells": codes} | (entries if len(used) else {})

    @classmethod
    def from_stored(cls, stored: Mapping[str, np.ndarray]) -> tuple["Footprints", np.ndarray]:
        """The footprints and the locations that were `stored`."""
        codes = stored["cells"].astype(int)
        if (codes >= 0).all():
            return NO_FOOTPRINTS, codes
        rows, cells, weights = (stored[name] for name in STORED_ENTRIES)
        footprints, numbers = cls.of((rows.astype(int), cells.astype(int), weights), -codes.min())
        return footprints, np.where(codes < 0, numbers.take(-1 - codes, mode="clip"), codes)

    def _rows(self, numbers: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.numbers, numbers)

    def _put(self, values: np.ndarray, locations: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The ``values`` of some locations, with each footprint's ``own`` value put in."""
        is_sum = locations >= FIRST_FOOTPRINT
        values[is_sum] = own[self._rows(locations[is_sum])]
        return values


NO_FOOTPRINTS = Footprints(np.empty(0, int), np.zeros(1, int), np.empty(0, int), np.empty(0))
STORED_ENTRIES = ("entry_footprints", "entry_cells", "entry_weights")


def ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The whole numbers from each of the ``firsts`` on, so many of each, one run after another."""
    return np.arange(sizes.sum()) + np.repeat(firsts - np.cumsum(sizes) + sizes, sizes)


def scrambled(numbers: np.ndarray) -> np.ndarray:
    """64 bits for each number, which look random and never change."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
