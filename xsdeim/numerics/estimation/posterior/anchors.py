"""The field as a state of bounded size: its anomalies a at a few hundred anchors.

The anomaly at any location x is its regression on the anchors, plus a remainder:

    u(x) = f(x)·a + r(x),   with the weights f(x) = C(x, anchors) C(anchors, anchors)⁻¹
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.covariance.terms import Covariance, distances
from xsdeim.numerics.estimation.locations import Locations, spread_out

# States of format 2 do not name their anchors. These counts and `choose_anchors` decode them.
_MOST_SITES, _MOST_PROBES = 300, 256
# The share of the variance that a perfect observation leaves, so that covariances have inverses.
PERFECT = 1e-10
_STRIP_CELLS = 512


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
    """The first ``n_sites`` of the ``locations`` are sites of sensors."""

    covariance: Covariance
    locations: Locations
    n_sites: int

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
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    def regress(self, locations: Locations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights f (location, anchor), the variance that they leave out, and the whole."""
        covariance, weights = self.covariance, np.empty((len(locations), len(self)))
        left, total = np.empty((2, len(locations)))
        at_anchors = covariance.patterns.loadings(self.locations)
        for start in range(0, len(locations), _STRIP_CELLS):
            strip = slice(start, start + _STRIP_CELLS)
            own = covariance.patterns.loadings(locations.take(strip))
            white = covariance.between(own, at_anchors) @ self._whitening
            weights[strip] = white @ self._whitening.T
            total[strip] = covariance.variance_if_observed(own)
            left[strip] = total[strip] - np.einsum("la,la->l", white, white)
        # Rounding must not let an anchor depend on the others.
        rows, anchors = np.nonzero(locations.numbers[:, None] == self.locations.numbers)
        weights[rows], left[rows] = np.eye(len(self))[anchors], 0
        return weights, np.maximum(left, 0), total


def upper_root(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor R, with RᵀR = covariance up to the least jitter that rounding needs."""
    variances = np.diag(covariance)
    sizes = np.diag(np.maximum(variances, 1e-12 * variances.max()))
    for jitter in (0, *10.0 ** np.arange(-12, 0, 2)):
        try:
            return np.linalg.cholesky(covariance + jitter * sizes).T
        except np.linalg.LinAlgError:
            continue
    return np.sqrt(sizes)
