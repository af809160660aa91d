"""The cells or stations of one layer, from which any other place is kriged.

Places are arrays (place, axis): the horizontal position, and last the height in km, or zero. A
place has no record, so the covariance has only the terms that need none: a rough field, two smooth
ones, a nugget, and a lapse rate that is partly shared and partly local.
Height also counts as distance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance, Patterns, Term
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Kriging
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.gaussian_process.network.ordinary import ordinary_weights, ordinary_withholding
from xsdeim.numerics.gaussian_process.solver import ROUNDING
from xsdeim.numerics.gaussian_process.tuning import Case, tune

# Where the tuning starts. Lengths count the sources' spacing, and the stretch spacings for each km.
_FIELDS = (
    Term("spread", 0.3, 10, 0, is_rough=True),
    Term("spread", 0.1, 2, 0),
    Term("spread", 1, 10, 0),
)
_LAPSE_RATES, _STRETCH = (Term("height", 1, np.inf, 0), Term("height", 0.3, 10, 0)), 2.0
_NUGGET = Term("spread", 0.03, 0, 0)
# With a level this uncertain, the likelihood is that of the differences between the places.
UNKNOWN_LEVEL = Term("spread", 100, np.inf, 0)
# The covariance is tuned on so many clusters of so many sources.
_TUNED_CLUSTERS = 8, 48
# A place is kriged from so many sources.
_PATCH_SIZE = 128
# The spacing is the distance to this neighbour, and is measured at so many sources.
_NEIGHBOUR, _SAMPLE = 4, 4096
# The network's lapse rate comes from so many sources, each against so many neighbours.
_STEEPEST, _LAPSE_NEIGHBOURS = 256, 8
# In km². Where the sources hardly differ in height, this draws the lapse rate towards zero.
_LAPSE_RIDGE = 0.01
# A place is a source if it is within this share of the spacing, and within this height in km.
_SAME_POSITION, _SAME_HEIGHT = 1e-3, 1e-3
# Gaps in a network are sought halfway between the pairs of so many stations.
_PAIRED = 48
# Sources are withheld from the middle of so many clusters, and so many from each.
_CLUSTERS, _PROBES_OF_A_CLUSTER = 32, 16

# The values (step, source) at some of the sources, for one fixed sample of steps.
Record = Callable[[np.ndarray], np.ndarray]


def plain_covariance(*terms: Term, stretch: float = 1.0) -> Covariance:
    return Covariance(terms, Patterns.none(), np.empty(0), stretch)


@dataclass(frozen=True)
class Sources:
    places: np.ndarray
    are_stations: bool

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.places[:, :-1], balanced_tree=False)

    @cached_property
    def spacing(self) -> float:
        return float(np.median(self.spacing_at(self.sample(_SAMPLE)))) or 1.0

    def spacing_at(self, rows: np.ndarray) -> np.ndarray:
        farthest = min(len(self), 1 + _NEIGHBOUR)
        return self.tree.query(self.places[rows, :-1], [farthest])[0][:, 0]

    def sample(self, count: int) -> np.ndarray:
        """Random rows, which depend on the places and not on their order."""
        return self._in_order[
            np.random.default_rng(0).choice(len(self), min(count, len(self)), False)
        ]

    def nearest(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The rows (row, neighbour) around some, nearest first."""
        return self.tree.query(self.places[rows, :-1], range(1, min(count, len(self)) + 1))[1]

    @cached_property
    def locations(self) -> Locations:
        return self._as_locations(self.places, np.arange(len(self)))

    def locate(self, places: np.ndarray, first: int | None = None) -> Locations:
        """Finite places. A source has its own number, and the others count from ``first``."""
        apart, nearest = self.tree.query(places[:, :-1])
        is_same = apart <= _SAME_POSITION * self.spacing
        is_same &= np.abs(places[:, -1] - self.places[nearest, -1]) <= _SAME_HEIGHT
        numbers = (len(self) if first is None else first) + np.arange(len(places))
        return self._as_locations(places, np.where(is_same, nearest, numbers))

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """Patches, by horizontal distance.

        Without patches of its own, a gap between stations would be extrapolated into from either
        side, and the two estimates would meet in a seam along its middle.
        """
        flat = self.locations.points[:, :-1]
        if len(self) <= _PATCH_SIZE:
            return Neighbourhoods.whole(len(self))
        if not self.are_stations:
            return Neighbourhoods.evenly(flat, _PATCH_SIZE)
        flat = np.vstack([flat, _midpoints(self.places[self.sample(_PAIRED), :-1]) / self.spacing])
        candidates = replace(self._as_locations(flat, np.arange(len(flat))), points=flat)
        return Neighbourhoods.covering(candidates, len(self), _PATCH_SIZE)

    def weights(self, covariance: Covariance, places: np.ndarray) -> tuple[Any, np.ndarray]:
        """The sparse matrix (place, source) for finite places, and the kriging variance (place)."""
        kriging = _kriging(covariance, self.locations, self.neighbourhoods)
        return ordinary_weights(kriging, self.locate(places))

    @cached_property
    def lapse(self) -> tuple[np.ndarray, np.ndarray]:
        """Some rows, and the weights that turn their values into the network's lapse rate.

        It is the slope of a source's value less its neighbours' mean, against the same for height.
        Such differences do not mistake a gradient across the map for one with height.
        """
        heights = self.places[:, -1]
        groups = self.nearest(self.sample(_SAMPLE if heights.any() else 0), 1 + _LAPSE_NEIGHBOURS)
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

    def tune(self, record: Record) -> Covariance:
        """Only its ratios matter to the weights, so each cluster is scaled to unit variance."""
        has_heights = bool(self.places[:, -1].any())
        terms = (*_FIELDS, *_LAPSE_RATES * has_heights, *[_NUGGET] * self.are_stations)
        start = plain_covariance(*terms, UNKNOWN_LEVEL, stretch=_STRETCH if has_heights else 1.0)
        count, size = _TUNED_CLUSTERS
        clusters, cases = (
            self.nearest(self.sample(min(count, 1 + 3 * (len(self) // size))), size),
            [],
        )
        for rows, values in zip(
            clusters, self.without_lapse(record, clusters).swapaxes(0, 1), strict=True
        ):
            values = values - values.mean(axis=1, keepdims=True)
            where, steps = self.locations.take(rows), np.zeros(len(rows), int)
            cases += (
                [Case(start.patterns, where, steps, values / values.std())] if values.any() else []
            )
        free = ["share", "length", *["stretch"] * has_heights]
        tuned = tune(start, cases, free=free, fixed=[UNKNOWN_LEVEL]) if cases else start
        return replace(tuned, terms=tuned.terms[:-1])

    @property
    def probes(self) -> np.ndarray:
        """The rows that are `withheld`."""
        return self._clusters[0]

    def withheld(self, covariance: Covariance, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """The errors (step, probe) of kriging the `probes` from the others, and their variance."""
        probes, rows, clusters = self._clusters
        kriging = _kriging(covariance, self.locations.take(rows), clusters)
        matrix, variances = ordinary_withholding(kriging)
        wanted = np.searchsorted(rows, probes)
        return self.without_lapse(record, rows) @ matrix[:, wanted], variances[wanted]

    @cached_property
    def _clusters(self) -> tuple[np.ndarray, np.ndarray, Neighbourhoods]:
        """The probes, the sorted rows around them, and a patch of those for each cluster."""
        if len(self) <= _PATCH_SIZE:
            return self._in_order, np.arange(len(self)), Neighbourhoods.whole(len(self))
        centres = self.sample(_CLUSTERS)
        around = self.nearest(centres, _PATCH_SIZE)
        rows, members = np.unique(around, return_inverse=True)
        layers = np.zeros(len(centres), int)
        patches = Neighbourhoods(self.places[centres], layers, members.reshape(around.shape))
        probes = self._in_order[np.isin(self._in_order, around[:, :_PROBES_OF_A_CLUSTER])]
        return probes, rows, patches

    @cached_property
    def _in_order(self) -> np.ndarray:
        return np.lexsort(self.places.T) if self.are_stations else np.arange(len(self))

    def _as_locations(self, places: np.ndarray, numbers: np.ndarray) -> Locations:
        """Positions count the spacing, and heights are from the sources' mean."""
        points = np.column_stack([places[:, :-1] / self.spacing, places[:, -1] - self._mean_height])
        ones = np.ones(len(places))
        return Locations(
            np.empty((len(places), 0)), ones, points, np.zeros(len(places), int), numbers
        )

    @cached_property
    def _mean_height(self) -> float:
        return float(self.places[:, -1].mean())


def _kriging(covariance: Covariance, sources: Locations, patches: Neighbourhoods) -> Kriging:
    # Places may coincide, as a grid's row at the pole does, and would make the matrix singular.
    noise = ROUNDING * covariance.variance(covariance.loadings(sources))
    return Kriging(covariance, sources, patches, noise)


def _midpoints(points: np.ndarray) -> np.ndarray:
    """Of all pairs. If the points lie on a globe, so do these."""
    first, second = np.triu_indices(len(points), 1)
    middles, radii = (points[first] + points[second]) / 2, np.linalg.norm(points, axis=1)
    if points.shape[1] < 3 or not np.allclose(radii, radii[0]):
        return middles
    return radii[0] * middles / np.linalg.norm(middles, axis=1, keepdims=True).clip(1e-9)
