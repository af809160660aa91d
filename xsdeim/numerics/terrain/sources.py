"""Ordinary kriging from the cells or stations of one layer to any places, as a sparse matrix.

Every source is the centre of a patch, which holds the sources nearest to it, and so are some points
in the gaps of a network. A place blends the estimates of the nearest patches with weights that
never jump, so maps have no seams. The cost grows as the places plus the sources.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.covariance.neighbourhoods import blend_nearest
from xsdeim.numerics.terrain.kernel import Kernel, Pairs

# The members of a patch: among stations, and on a grid with and without heights.
_OF_STATIONS, _WITH_HEIGHTS, _WITHOUT_HEIGHTS = 48, 24, 12
# The patches on which the kernel is tuned have about this many members in all.
_TUNED_MEMBERS = 3000
# The spacing is the distance to this neighbour, and is measured at so many sources.
_NEIGHBOUR, _SAMPLE = 4, 4096
# The network's lapse rate comes from so many sources, each against so many neighbours.
_STEEPEST, _LAPSE_NEIGHBOURS = 256, 8
# In km². Where the sources hardly differ in height, this draws the lapse rate towards zero.
_LAPSE_RIDGE = 0.01
# A place is a source if it is within this share of the spacing, and within this height in km.
_SAME_POSITION, _SAME_HEIGHT = 1e-3, 1e-3
_BATCH_VALUES = 2**17
# Gaps are sought halfway between the pairs of so many stations, and get at most so many patches.
_PAIRED, _MOST_IN_GAPS = 128, 256
# Those patches are a spacing apart, or this share of their distance from the stations if more.
_APART_IN_GAPS = 0.25

# The values (step, source) at some of the sources, for one fixed sample of steps.
Record = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Sources:
    """``places`` (source, axis) are as for a `Kernel`. Without heights, the last axis is zero."""

    places: np.ndarray
    are_stations: bool

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.places[:, :-1], balanced_tree=False)

    @cached_property
    def _centres(self) -> Any:
        """A search tree of the patches' centres, of which the sources come first.

        Without patches of its own, a gap would be extrapolated into from either side, and the two
        estimates would meet in a seam along its middle.
        """
        if not self.are_stations or len(self) <= self.patch_size:
            return self.tree
        between = _midpoints(self.places[self.sample(_PAIRED), :-1])
        apart, centres = self.tree.query(between)[0], [self.places[:, :-1]]
        least = np.maximum(self.spacing, _APART_IN_GAPS * apart)
        while len(centres) <= _MOST_IN_GAPS and (apart > least).any():
            centres.append(between[(apart / least).argmax()])
            apart = np.minimum(apart, np.linalg.norm(between - centres[-1], axis=1))
        return type(self.tree)(np.vstack(centres))

    @cached_property
    def patch_size(self) -> int:
        on_grid = _WITH_HEIGHTS if self.places[:, -1].any() else _WITHOUT_HEIGHTS
        return min(len(self), _OF_STATIONS if self.are_stations else on_grid)

    @cached_property
    def spacing(self) -> float:
        return float(np.median(self.spacing_at(self.sample(_SAMPLE)))) or 1.0

    def spacing_at(self, rows: np.ndarray) -> np.ndarray:
        farthest = min(len(self), 1 + _NEIGHBOUR)
        return self.tree.query(self.places[rows, :-1], [farthest])[0][:, 0]

    def sample(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).choice(len(self), min(count, len(self)), replace=False)

    def members(self, centres: np.ndarray) -> np.ndarray:
        """The rows (patch, member), nearest first."""
        return self.tree.query(self._centres.data[centres], range(1, self.patch_size + 1))[1]

    def patches_at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres that count at horizontal positions, and their shares: (position, centre)."""
        return blend_nearest(self._centres, positions)

    @cached_property
    def lapse(self) -> tuple[np.ndarray, np.ndarray]:
        """Some rows, and the weights that turn their values into the network's lapse rate.

        It is the slope of a source's value less its neighbours' mean, against the same for height.
        Such differences do not mistake a gradient across the map for one with height.
        """
        heights, centres = (
            self.places[:, -1],
            self.sample(_SAMPLE if self.places[:, -1].any() else 0),
        )
        groups = self.members(centres)[:, : 1 + _LAPSE_NEIGHBOURS]
        contrast = np.eye(groups.shape[1])[0] - 1 / groups.shape[1]
        rises = heights[groups] @ contrast
        steepest = np.argsort(-np.abs(rises), kind="stable")[:_STEEPEST]
        slopes = rises[steepest] / (rises[steepest] @ rises[steepest] + _LAPSE_RIDGE)
        rows, where = np.unique(groups[steepest].ravel(), return_inverse=True)
        return rows, np.bincount(where, np.outer(slopes, contrast).ravel(), len(rows))

    def without_lapse(self, record: Record, rows: np.ndarray) -> np.ndarray:
        """The values (step, *rows.shape), less each step's lapse rate times the height."""
        distinct, where = np.unique(rows.ravel(), return_inverse=True)
        rates = record(self.lapse[0]) @ self.lapse[1]
        values = record(distinct) - np.outer(rates, self.places[distinct, -1])
        return values[:, where.reshape(rows.shape)]

    def tune(self, record: Record) -> Kernel:
        members = self.members(self.sample(_TUNED_MEMBERS // self.patch_size))
        values = self.without_lapse(record, members)
        values = np.moveaxis(values - values.mean(axis=-1, keepdims=True), 0, -1)
        moments = values @ values.swapaxes(1, 2)
        places = self._relative(members)[0]
        return Kernel.tune(places, moments, self.spacing, has_nugget=self.are_stations)

    def withheld(
        self, kernel: Kernel, record: Record, centres: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors (step, centre) of kriging some sources from the others, and their variance."""
        members = self.members(centres)
        places = self._relative(members)[0]
        rows = kernel.inverse(Pairs(places, places))[:, 0, :-1]
        errors = np.einsum("spm,pm->sp", self.without_lapse(record, members), rows / rows[:, :1])
        return errors, 1 / rows[:, 0]

    def weights(self, kernel: Kernel, places: np.ndarray) -> tuple[Any, np.ndarray]:
        """The sparse matrix (place, source) for finite places, and the kriging variance (place)."""
        from scipy.sparse import csr_array

        centres, shares = self.patches_at(places[:, :-1])
        served, ranks = np.nonzero(shares)
        patches, shares = centres[served, ranks], shares[served, ranks]
        members = np.empty((len(served), self.patch_size), np.int32)
        weights, variance = np.empty(members.shape, np.float32), np.empty(len(served))
        for pairs in _batches(patches, self.patch_size):
            own, at = patches[pairs[:, 0]], places[served[pairs]]
            members[pairs], weights[pairs], variance[pairs] = self._krige(kernel, own, at)
        weights *= shares[:, None]
        # A place has the members of each of its patches, so columns may repeat, and then add up.
        starts = self.patch_size * np.searchsorted(served, np.arange(len(places) + 1))
        matrix = csr_array((weights.ravel(), members.ravel(), starts), (len(places), len(self)))
        return matrix, np.bincount(served, shares * variance, len(places))

    def _krige(
        self, kernel: Kernel, centres: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For places (group, place, axis) and each group's patch: members, weights and variance."""
        distinct, where = np.unique(centres, return_inverse=True)
        members = self.members(distinct)
        sources, origins = self._relative(members)
        inverse, places = kernel.inverse(Pairs(sources, sources))[where], places - origins[where]
        pairs = Pairs(places, sources[where])
        towards = np.pad(kernel.between(pairs), [(0, 0), (0, 0), (0, 1)], constant_values=1)
        weights = towards @ inverse
        variance = kernel.variance(places[..., -1]) - np.einsum("gpm,gpm->gp", weights, towards)

        # The nugget is the place's own, so a source is reproduced only if that is made so.
        is_same = np.less_equal(pairs.squared_distance, (_SAME_POSITION * self.spacing) ** 2)
        is_same &= pairs.squared_rise <= _SAME_HEIGHT**2
        is_source, weights = is_same.any(axis=-1), weights[..., :-1]
        weights[is_source] = np.eye(self.patch_size)[is_same[is_source].argmax(axis=-1)]
        return members[where, None], weights, np.where(is_source, 0, np.abs(variance))

    def _relative(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of patches about their means, and these means."""
        origins = self.places[members].mean(axis=1, keepdims=True)
        return self.places[members] - origins, origins


def _midpoints(points: np.ndarray) -> np.ndarray:
    """Of all pairs. If the points lie on a globe, so do these."""
    first, second = np.triu_indices(len(points), 1)
    middles, radii = (points[first] + points[second]) / 2, np.linalg.norm(points, axis=1)
    if points.shape[1] < 3 or not np.allclose(radii, radii[0]):
        return middles
    return radii[0] * middles / np.linalg.norm(middles, axis=1, keepdims=True).clip(1e-9)


def _batches(patches: np.ndarray, patch_size: int) -> list[np.ndarray]:
    """Indices (group, entry) into the ``patches``, such that each group has a single patch.

    Groups of one width make a few large matrix products. A short group repeats its last entry.
    """
    order = np.argsort(patches, kind="stable")
    _, starts, counts = np.unique(patches[order], return_index=True, return_counts=True)
    width = int(np.clip(len(patches) / max(len(starts), 1) / 2, 1, 128))
    firsts = np.flatnonzero((np.arange(len(order)) - np.repeat(starts, counts)) % width == 0)
    lasts = np.append(firsts[1:], len(order))[: len(firsts)] - 1
    groups = order[np.minimum(firsts[:, None] + np.arange(width), lasts[:, None])]
    size = max(1, _BATCH_VALUES // (patch_size * max(width, patch_size)))
    return [groups[start : start + size] for start in range(0, len(groups), size)]
