"""The first pass: mean, variance, missing values and a random sketch, gathered together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.blocks.snapshots import strips
from xsdeim.numerics.blocks.tiling import Tiling


@dataclass(frozen=True)
class CellStatistics:
    """Per cell: values seen, their mean and variance. Per step: cells seen."""

    count: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    cells_seen: np.ndarray

    @property
    def present(self) -> np.ndarray:
        """The steps that are not wholly missing."""
        return self.cells_seen > 0

    @property
    def has_gaps(self) -> bool:
        return bool(((self.count > 0) & (self.count < self.present.sum())).any())

    @classmethod
    def of(cls, matrix: np.ndarray) -> "CellStatistics":
        return Moments.of(matrix, np.empty((len(matrix), 0))).statistics()

    @classmethod
    def join(cls, tiles: Sequence["CellStatistics"], tiling: Tiling) -> "CellStatistics":
        return cls(
            tiling.join_vector([tile.count for tile in tiles]),
            tiling.join_vector([tile.mean for tile in tiles]),
            tiling.join_vector([tile.variance for tile in tiles]),
            np.sum([tile.cells_seen for tile in tiles], axis=0),
        )


@dataclass(frozen=True)
class Moments:
    """Sums over some steps of one tile, taken about an offset.

    In float32, 288 K ± 0.5 would lose its digits without one. The offset is a value of the
    cell itself, so it needs no earlier pass.
    """

    offset: np.ndarray
    count: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    sketch: np.ndarray
    probe_total: np.ndarray
    cells_seen: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray, probes: np.ndarray) -> "Moments":
        """Summarise a block (step, cell), sketching it with random probes (step, probe)."""
        n_steps, n_cells = block.shape
        mixing = np.vstack([probes.T, np.ones(n_steps)]).astype(block.dtype)
        products = np.empty((len(mixing), n_cells), block.dtype)
        offset, squares = np.empty(n_cells), np.empty(n_cells)
        count, cells_seen = np.empty(n_cells, np.int32), np.zeros(n_steps, np.int64)
        for strip in strips(block):
            values = block[:, strip]
            offset[strip] = highest = np.fmax.reduce(values, axis=0)
            shifted = values - highest
            missing = np.isnan(shifted)
            empty = np.isnan(highest)
            if np.count_nonzero(missing) == n_steps * np.count_nonzero(empty):
                count[strip] = n_steps * ~empty
                cells_seen += np.count_nonzero(~empty)
            else:
                count[strip] = n_steps - missing.sum(axis=0)
                cells_seen += len(empty) - missing.sum(axis=1)
            np.fmin(shifted, 0, out=shifted)  # Nothing is positive, so this only clears NaN.
            np.matmul(mixing, shifted, out=products[:, strip])
            squares[strip] = np.einsum("tc,tc->c", shifted, shifted)
        total, probe_total = products[-1].astype(float), probes[cells_seen > 0].sum(axis=0)
        return cls(offset, count, total, squares, products[:-1], probe_total, cells_seen)

    def merge(self, later: "Moments") -> "Moments":
        offset = np.where(self.count > 0, self.offset, later.offset)
        shift = np.where(later.count > 0, later.offset - offset, 0)
        return Moments(
            offset,
            self.count + later.count,
            self.total + later.total + later.count * shift,
            self.squares + later.squares + shift * (2 * later.total + later.count * shift),
            _add_outer([self.sketch, later.sketch], later.probe_total, shift),
            self.probe_total + later.probe_total,
            np.concatenate([self.cells_seen, later.cells_seen]),
        )

    def statistics(self) -> CellStatistics:
        count = np.maximum(self.count, 1)
        centre = self.total / count
        variance = np.maximum(self.squares / count - centre**2, 0)
        return CellStatistics(self.count, self.offset + centre, variance, self.cells_seen)

    def centred_sketch(self) -> np.ndarray:
        """The probes times the anomalies; exact unless the tile has scattered gaps."""
        centre = self.total / np.maximum(self.count, 1)
        return _add_outer([self.sketch], self.probe_total, -centre)


def _add_outer(matrices: list[np.ndarray], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum of the matrices and an outer product, by rows, which stay in cache."""
    total = np.empty((len(left), len(right)), np.result_type(*matrices))
    right = right.astype(total.dtype)
    for index, (row, factor) in enumerate(zip(total, left.astype(total.dtype), strict=True)):
        np.multiply(factor, right, out=row)
        for matrix in matrices:
            row += matrix[index]
    return total
