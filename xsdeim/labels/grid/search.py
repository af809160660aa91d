"""Find the cells near positions, and how far apart the cells are there."""

from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.grid.axes import Axes
from xsdeim.labels.grid.geometry import Geometry
from xsdeim.labels.grid.layout import Field

# Most cells of a mesh are settled by their first neighbours, so few are searched further.
_WIDER_SEARCHES = (16, 64)


class CellSearch:
    """Searches the part of a field that some ``axes`` span. Cells are flat indices into it.

    Along a single dimension, neighbours in the array need not be neighbours in space. There the
    spacing reaches the nearest ``mesh_neighbours`` cells, unless that is zero.
    """

    def __init__(self, field: Field, axes: Axes, mesh_neighbours: int) -> None:
        from scipy.spatial import KDTree

        self.geometry = Geometry.of(axes)
        self.centres = self.geometry.cells(field, axes)
        self.shape = self.centres.shape[:-1]
        self.flat = self.centres.reshape(-1, self.centres.shape[-1])
        self._placed = np.flatnonzero(np.isfinite(self.flat).all(axis=1))
        self._tree = KDTree(self.flat[self._placed])
        self._mesh_neighbours = mesh_neighbours if sum(n > 1 for n in self.shape) <= 1 else 0

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For finite points (point, k): the cell, the distance to it, and the spacing there."""
        if not (len(self._placed) and len(points)):
            return np.full(len(points), -1), np.full(len(points), np.inf), np.zeros(len(points))
        apart, found = self._tree.query(points)
        # A distance that overflows finds no cell.
        cells = self._placed.take(found, mode="clip")
        distinct, where = np.unique(cells, return_inverse=True)
        spacing = self._mesh_spacing if self._mesh_neighbours else self._array_spacing
        return cells, apart, spacing(distinct)[where]

    def within(self, point: np.ndarray, radius: float) -> np.ndarray:
        """Marks the cells (*space) that are no further away, but for rounding."""
        is_near = np.zeros(self.shape, bool)
        is_near.flat[self._placed[self._tree.query_ball_point(point, radius * (1 + 1e-12))]] = True
        return is_near

    def count_around(self, points: np.ndarray, radii: np.ndarray) -> int:
        """The number of pairs that `around` would give."""
        return int(self._tree.query_ball_point(points, radii, return_length=True).sum())

    def around(self, points: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a point's row and a cell within its radius."""
        found = self._tree.query_ball_point(points, radii * (1 + 1e-12))
        rows = np.repeat(np.arange(len(points)), [len(each) for each in found])
        return rows, self._placed[np.fromiter(chain.from_iterable(found), int, len(rows))]

    def _array_spacing(self, cells: np.ndarray) -> np.ndarray:
        """The longest step from each of the cells to a neighbour in the array."""
        index, spacing = np.array(np.unravel_index(cells, self.shape)), np.zeros(len(cells))
        for move in (*np.eye(len(self.shape), dtype=int), *-np.eye(len(self.shape), dtype=int)):
            beside = np.clip(index.T + move, 0, np.subtract(self.shape, 1)).T
            steps = np.linalg.norm(self.centres[*beside] - self.flat[cells], axis=-1)
            spacing = np.fmax(spacing, steps)
        return spacing

    def _mesh_spacing(self, cells: np.ndarray) -> np.ndarray:
        """Also reaches a neighbour in another direction, since cells may be long and thin."""
        tree, spacing, rows = self._distinct_tree, np.zeros(len(cells)), np.arange(len(cells))
        for count in (self._mesh_neighbours, *_WIDER_SEARCHES) if tree.n > 1 else ():
            own = self.flat[cells[rows]]
            around, found = tree.query(own, range(2, min(count + 1, tree.n) + 1))
            directions = (tree.data[found] - own[:, None]) / around[..., None]
            cosines = np.einsum("cnk,ck->cn", directions, directions[:, 0])
            is_across = cosines < 0 if len(self.geometry.names) == 1 else np.abs(cosines) < 0.5
            across = around[np.arange(len(rows)), is_across.argmax(axis=1)]
            spacing[rows] = np.maximum(around[:, : self._mesh_neighbours].max(axis=1), across)
            if not len(rows := rows[~is_across.any(axis=1)]):
                break
        return spacing

    @cached_property
    def _distinct_tree(self) -> Any:
        is_repeat = pd.DataFrame(self._tree.data).duplicated().to_numpy()
        return type(self._tree)(self._tree.data[~is_repeat]) if is_repeat.any() else self._tree
