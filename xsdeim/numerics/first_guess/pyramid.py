"""A Gaussian pyramid on any set of points (Burt and Adelson, 1983).

Level 0 has every cell, and each further level has a quarter of the nodes of the one below. A node
holds a weighted mean of its neighbours on that level. So smoothing at any scale, and the filling of
gaps, cost a few sparse products whatever the grid. Values are (node, step).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

# Each level keeps one in so many nodes, which on a map doubles their spacing.
_THINNING = 4
# So many neighbours count on the way to a coarser level, and on the way back.
_COARSENING_NEIGHBOURS, _REFINING_NEIGHBOURS = 16, 6


@dataclass(frozen=True)
class Pyramid:
    """``order`` lists the ``points`` (cell, axis) such that close ones follow each other."""

    points: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, layers: np.ndarray, order: np.ndarray | None) -> "Pyramid":
        """The layers are put far apart. A stored ``order`` gives the nodes that a model knows."""
        from scipy.spatial import KDTree

        points = np.column_stack([points, layers * 100 * (np.ptp(points, axis=0).max() or 1)])
        return cls(points, KDTree(points, _THINNING).indices if order is None else order)

    def level_of(self, most_nodes: int) -> int:
        """The finest level that has no more than so many nodes."""
        return next(n for n in range(len(self.order)) if len(self._nodes(n)) <= most_nodes)

    def coarsened(self, values: np.ndarray, level: int) -> np.ndarray:
        for finer in range(level):
            values = self._link(finer)[0] @ values
        return values

    def smoothed(self, values: np.ndarray, level: int) -> np.ndarray:
        """On the cells. On a map, the radius is about 1.5 cells at level 1, and then doubles."""
        values = self.coarsened(values, level)
        for finer in reversed(range(level)):
            values = self._link(finer)[1] @ values
        return values

    def filled(self, values: np.ndarray, level: int = 0) -> np.ndarray:
        """Each gap takes the mean of its surroundings, from the finest level that has one."""
        if not (gaps := np.isnan(values)).any():
            return values
        known = np.where(gaps, 0, values)
        if len(values) <= _COARSENING_NEIGHBOURS:
            return np.where(gaps, known.sum(axis=0) / np.maximum((~gaps).sum(axis=0), 1), values)
        down, up = self._link(level)
        weight = down @ ~gaps
        coarse = down @ known / np.where(weight > 0, weight, np.nan)
        return np.where(gaps, up @ self.filled(coarse, level + 1), values)

    def _nodes(self, level: int) -> np.ndarray:
        return self.order[:: _THINNING**level] if level else np.arange(len(self.order))

    def _link(self, level: int) -> tuple[Any, Any]:
        """The sparse matrices from a level to the next coarser one, and back."""
        if level not in self._links:
            fine, coarse = (self.points[self._nodes(n)] for n in (level, level + 1))
            self._links[level] = (
                _averaging(coarse, fine, _COARSENING_NEIGHBOURS),
                _averaging(fine, coarse, _REFINING_NEIGHBOURS),
            )
        return self._links[level]

    @cached_property
    def _links(self) -> dict[int, tuple[Any, Any]]:
        return {}


def _averaging(targets: np.ndarray, sources: np.ndarray, count: int) -> Any:
    """Bisquare weights (target, source) on the nearest sources.

    They reach zero at the first source that is left out, so ties in distance change nothing.
    """
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    count = min(count, len(sources))
    apart, nearest = KDTree(sources, balanced_tree=False).query(targets, count + 1)
    reach = np.minimum(apart[:, -1:], 2 * apart[:, -2:-1])
    weights = (1 - (apart[:, :-1] / np.where(reach > 0, reach, 1)) ** 2) ** 2 + 1e-12
    weights /= weights.sum(axis=1, keepdims=True)
    starts = count * np.arange(len(targets) + 1)
    shape = len(targets), len(sources)
    return csr_array((weights.ravel(), nearest[:, :-1].ravel(), starts), shape)
