"""Overlapping patches of space, each of which uses only the sources nearest to it.

This is the local analysis of ensemble filters. Each patch makes its own estimate, and a location
takes a weighted mean of those of the nearest patches. The weights are a partition of unity that is
continuous in space, so patches leave no seams. They depend on the position alone, and so not on how
a grid is laid out or chunked.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.gaussian_process.locations import Locations

# Up to so many sources are one patch on any grid, and more than so many never are.
_ALWAYS_WHOLE, MOST_IN_ONE_PATCH = 256, 1024
# A field may cost about this many covariances between a cell and a source.
_AFFORDABLE_PAIRS = 2**25
# Smaller patches lose accuracy, and larger ones gain none.
_PATCH_SIZES = (64, 192)
# Every source lies within this share of some patch's radius, well inside its neighbourhood.
_INNER_RADIUS = 0.6
# A location blends at most so many patches, whose centres lie within this factor of the nearest's.
_MOST_BLENDED, _BLENDED_DISTANCE = 4, 1.5
# Where other layers have sources too, they get this share of a patch.
_OTHER_LAYERS = 0.25


@dataclass(frozen=True)
class Neighbourhoods:
    """Patches with ``centres`` (patch, axis) and ``layers``.

    ``members`` (patch, member) are rows of the sources: those of the patch's layer and then any
    others, each nearest first. The centres may lack the last axes of a position.
    """

    centres: np.ndarray
    layers: np.ndarray
    members: np.ndarray

    @classmethod
    def whole(cls, n_sources: int) -> "Neighbourhoods":
        """One patch that holds everything."""
        return cls(np.zeros((1, 1)), np.zeros(1, int), np.arange(n_sources)[None])

    @classmethod
    def for_grid(cls, cells: Locations, n_sources: int, n_cells: int) -> "Neighbourhoods":
        """As large as a grid of ``n_cells`` can afford. The first ``cells`` are the sources."""
        size = _AFFORDABLE_PAIRS // n_cells
        # Patches overlap, so they save nothing until they hold less than half of the sources.
        if n_sources <= np.clip(2 * size, _ALWAYS_WHOLE, MOST_IN_ONE_PATCH):
            return cls.whole(n_sources)
        return cls.covering(cells, n_sources, int(np.clip(size, *_PATCH_SIZES)))

    @classmethod
    def covering(
        cls, cells: Locations, n_sources: int, size: int, inner: float = _INNER_RADIUS
    ) -> "Neighbourhoods":
        """Patches of ``size`` sources. Each cell that none covers yet becomes a new centre.

        The first ``cells`` are the sources. The others stand for the rest of the grid, so that gaps
        in the network get patches of their own.
        """
        from scipy.spatial import KDTree

        sources, is_covered = np.arange(n_sources), np.zeros(len(cells), bool)
        centres, members = [], []
        for layer in np.unique(cells.layers):
            candidates = np.flatnonzero(cells.layers == layer)
            own, others = candidates[candidates < n_sources], np.setdiff1d(sources, candidates)
            n_others = max(size - len(own), min(len(others), int(_OTHER_LAYERS * size)))
            groups = [(own, size - n_others), (others, n_others)]
            trees = [(rows, KDTree(cells.points[rows]), count) for rows, count in groups if count]
            nearby = KDTree(cells.points[candidates])
            for centre in np.random.default_rng(0).permutation(candidates).tolist():
                if is_covered[centre]:
                    continue
                point = cells.points[centre]
                found = [(rows, *tree.query(point, range(1, n + 1))) for rows, tree, n in trees]
                nearest = np.concatenate([rows[which] for rows, _, which in found])
                if centre < n_sources and centre not in nearest:
                    # More sources than fit in a patch share this position.
                    nearest[0] = centre
                # The radius is that of the group that fills most of the patch.
                radius = max((apart for _, apart, _ in found), key=len)[-1]
                inside = candidates[nearby.query_ball_point(point, inner * radius)]
                is_covered[inside[(inside >= n_sources) | np.isin(inside, nearest)]] = True
                centres.append(centre)
                members.append(nearest)
        return cls(cells.points[centres], cells.layers[centres], np.array(members))

    @classmethod
    def evenly(cls, points: np.ndarray, size: int) -> "Neighbourhoods":
        """For sources of one layer and of even density, far faster than `covering`."""
        from scipy.spatial import KDTree

        centres = leaf_centres(points, int(_INNER_RADIUS**2 * size))
        tree = KDTree(points, balanced_tree=False)
        members = tree.query(centres, size)[1]
        # A source that no patch holds, as on a far island, gets its own.
        lost = np.flatnonzero(np.bincount(members.ravel(), minlength=len(points)) == 0)
        around = tree.query(points[lost], size)[1]
        around[:, 0] = np.where((around == lost[:, None]).any(axis=1), around[:, 0], lost)
        centres, members = np.vstack([centres, points[lost]]), np.vstack([members, around])
        return cls(centres, np.zeros(len(centres), int), members)

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def owners(self) -> np.ndarray:
        """For each source, the patch in which it is most central."""
        firsts = np.unique(self.members.T, return_index=True)[1]
        return firsts % len(self)

    def weights(self, locations: Locations) -> tuple[np.ndarray, np.ndarray]:
        """The nearest patches of each location's layer, and their weights: (location, patch)."""
        patches = np.zeros((len(locations), _MOST_BLENDED), int)
        weights = np.zeros(patches.shape)
        for layer in np.unique(locations.layers).tolist():
            rows, (own, tree) = np.flatnonzero(locations.layers == layer), self._tree(layer)
            nearest, weights[rows] = blend_nearest(tree, locations.points[rows, : tree.m])
            patches[rows] = own[nearest]
        return patches, weights

    def _tree(self, layer: int) -> tuple[np.ndarray, Any]:
        """The patches of a layer, or of the nearest layer that has any, and their search tree."""
        from scipy.spatial import KDTree

        if layer not in self._trees:
            own = np.flatnonzero(self.layers == self.layers[np.abs(self.layers - layer).argmin()])
            self._trees[layer] = own, KDTree(self.centres[own])
        return self._trees[layer]

    @cached_property
    def _trees(self) -> dict[int, tuple[np.ndarray, Any]]:
        return {}


def leaf_centres(points: np.ndarray, most: int) -> np.ndarray:
    """The means of compact groups of equally many points, which are at most so many."""
    from scipy.spatial import KDTree

    n_groups = 2 ** max(0, math.ceil(math.log2(len(points) / most)))
    # The tree halves the points again and again, and lists them leaf by leaf.
    in_order = points[KDTree(points, most // 2, compact_nodes=False).indices]
    starts = np.arange(n_groups) * len(points) // n_groups
    return np.add.reduceat(in_order, starts) / np.diff(starts, append=len(points))[:, None]


def blend_nearest(
    tree: Any, points: np.ndarray, reach: float = _BLENDED_DISTANCE
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest centres in a search tree, and their weights: (point, centre).

    A weight falls linearly to zero at a cut-off distance, as in the modified Shepard method. The
    cut-off is no farther than the first centre that is left out, so no weight ever jumps.
    """
    apart, nearest = tree.query(points, _MOST_BLENDED + 1)
    cut_off = np.minimum(reach * apart[:, :1], apart[:, -1:])
    weights = np.maximum(cut_off - apart[:, :-1], 0)
    weights[~weights.any(axis=1), 0] = 1
    return nearest[:, :-1].clip(max=tree.n - 1), weights / weights.sum(axis=1, keepdims=True)


def by_patch(nearest: np.ndarray, shares: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each patch, the rows that it has a share in, and those shares."""
    entries = np.flatnonzero(shares)
    entries = entries[np.argsort(nearest.ravel()[entries], kind="stable")]
    numbers, starts = np.unique(nearest.ravel()[entries], return_index=True)
    parts = zip(numbers.tolist(), np.split(entries, starts[1:]), strict=False)
    return {number: (own // shares.shape[1], shares.ravel()[own]) for number, own in parts}
