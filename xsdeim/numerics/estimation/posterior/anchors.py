"""The field as a state of bounded size: its anomalies a at a few hundred anchors.

The anomaly at any location x is its regression on the anchors, plus a remainder:

    u(x) = f(x)·a + r(x),   with the weights f(x) = C(x, anchors) C(anchors, anchors)⁻¹
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.covariance.kriging import Gain, Kriging
from xsdeim.numerics.estimation.covariance.neighbourhoods import Neighbourhoods
from xsdeim.numerics.estimation.covariance.terms import Covariance, distances, upper_root
from xsdeim.numerics.estimation.locations import Locations, spread_out

# States of format 2 do not name their anchors. These counts and `choose_anchors` decode them.
_MOST_SITES, _MOST_PROBES = 300, 256
# The share of the variance that a perfect observation leaves, so that covariances have inverses.
PERFECT = 1e-10


def count_anchors(series: TrainingSeries) -> int:
    """At most this many."""
    return min(series.n_sites, _MOST_SITES) + min(len(series.weights), _MOST_PROBES)


def choose_anchors(series: TrainingSeries) -> np.ndarray:
    """Rows of the series' cells: sites first and then probes, by farthest-point sampling."""
    sites, probes = np.split(np.arange(len(series.cells)), [series.n_sites])
    rows = spread_out(series.cells, sites[:0], sites, _MOST_SITES)
    return spread_out(series.cells, rows, probes, _MOST_PROBES)


@dataclass(frozen=True)
class Anchors:
    """The first ``n_sites`` of the ``locations`` are sites of sensors.

    On a grid with many ``n_cells``, a location is regressed on the nearer anchors alone.
    """

    covariance: Covariance
    locations: Locations
    n_sites: int
    n_cells: int = 1

    def __len__(self) -> int:
        return len(self.locations)

    @cached_property
    def climate(self) -> np.ndarray:
        """C(anchors, anchors), the state's covariance before any observation."""
        matrix = self.covariance.of(self.locations, self.locations)
        return matrix + PERFECT * np.diag(np.diag(matrix))

    @cached_property
    def root(self) -> np.ndarray:
        return upper_root(self.climate)

    @cached_property
    def spacing(self) -> float:
        """The typical distance to the second nearest anchor."""
        places = np.unique(self.locations.points, axis=0)
        return (
            float(np.median(np.sort(distances(places, places), axis=1)[:, :3].max(axis=1))) or 1.0
        )

    @cached_property
    def _kriging(self) -> Kriging:
        neighbourhoods = Neighbourhoods.for_grid(self.locations, len(self), self.n_cells)
        jitter = PERFECT * np.diag(self.climate) / (1 + PERFECT)
        return Kriging(
            self.covariance, self.locations, neighbourhoods, jitter, is_nearly_singular=True
        )

    @property
    def has_patches(self) -> bool:
        return not self._kriging.is_whole

    def regress(
        self, locations: Locations
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The anchors that count, their weights f, the variance that they leave, and the whole."""
        gain = Gain(self._kriging, locations)
        (columns, weights), (rows, anchors) = gain.matrix(), gain.at_sources
        total = gain.variance + gain.shortfall
        left = np.maximum(total - gain.explained, 0)
        # Rounding must not let an anchor depend on the others.
        weights[rows], left[rows] = anchors[:, None] == columns, 0
        return columns, weights, left, total
