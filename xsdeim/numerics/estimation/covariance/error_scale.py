"""How far the errors seen in cross-validation exceed the predicted ones, by place and season."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import harmonics
from xsdeim.numerics.estimation.covariance.terms import distances
from xsdeim.numerics.estimation.locations import Locations

# The reach is the median distance from a probe to the farthest of this many neighbours.
_NEIGHBOURS = 8
# Probes are pooled in boxes this many reaches wide, since every cell has to visit them all.
_BOX_WIDTH = 1.2
# A probe in another layer counts this much, so that a layer without probes still has a factor.
_OTHER_LAYER = 0.02
# The ridge on the cycle grows with the record, whose steps are not independent.
_RIDGE_PER_STEP = 0.05
# No season is trusted to be quieter than this share of the yearly mean.
_QUIETEST = 0.3


@dataclass(frozen=True)
class ErrorScale:
    """A factor on the variance: Σ w seen / Σ w predicted, over the probes.

    ``seen`` (probe, harmonic) is the squared error and its cycle, and ``predicted`` (probe) is its
    prediction. A probe at the distance d has the weight w = (1 + d² / reach²)⁻³.
    """

    points: np.ndarray
    layers: np.ndarray
    reach: float
    seen: np.ndarray
    predicted: np.ndarray

    @classmethod
    def fit(
        cls,
        probes: Locations,
        squares: np.ndarray,
        predicted: np.ndarray,
        seasons: np.ndarray | None = None,
    ) -> "ErrorScale":
        """``squares`` (step, probe) are the squared errors. Without ``seasons`` it has no cycle."""
        waves = np.ones((len(squares), 1)) if seasons is None else _fundamentals(seasons)
        penalty = np.diag([0, *[1 + _RIDGE_PER_STEP * len(waves)] * (waves.shape[1] - 1)])
        seen = np.linalg.solve(waves.T @ waves + penalty, waves.T @ squares).T
        places = np.unique(probes.points, axis=0)
        nearest = np.sort(distances(places, places), axis=1)[:, : _NEIGHBOURS + 1]
        reach = float(np.median(nearest[:, -1])) or 1.0
        floor = 1e-9 * predicted.mean() + 1e-30
        seen[:, 0] = np.maximum(seen[:, 0], 0) + floor
        sums = np.column_stack(
            [np.maximum(predicted, 0) + floor, seen, np.ones(len(seen)), probes.points]
        )
        boxes = np.column_stack([probes.layers, np.floor(probes.points / (_BOX_WIDTH * reach))])
        firsts, box = np.unique(boxes, axis=0, return_index=True, return_inverse=True)[1:]
        pooled = np.equal.outer(np.arange(len(firsts)), box.ravel()) @ sums
        total, seen, count, points = np.hsplit(pooled, np.cumsum([1, seen.shape[1], 1]))
        # Copies are laid out as they will be after storage, and so round the same way.
        return cls(points / count, probes.layers[firsts], reach, seen.copy(), total[:, 0].copy())

    def at(self, cells: Locations, seasons: np.ndarray) -> np.ndarray:
        """The factor (step, cell), in the ``seasons`` (step, season)."""
        ratios, waves = self._ratios(cells), _fundamentals(seasons)
        return np.maximum(waves @ ratios[: waves.shape[1]], _QUIETEST * ratios[0])

    def mean_at(self, cells: Locations) -> np.ndarray:
        """The factor (cell), averaged over the seasons."""
        return self._ratios(cells)[0]

    def _ratios(self, cells: Locations) -> np.ndarray:
        """The factor's harmonics (harmonic, cell), by inverse-distance weighting of both sums."""
        centre = self.points.mean(axis=0)
        cell_points, probe_points = (
            ((each - centre) / self.reach).astype(np.float32)
            for each in (cells.points, self.points)
        )
        weights = np.ones((len(probe_points), len(cell_points)), np.float32)
        for of_probes, of_cells in zip(probe_points.T, cell_points.T.copy(), strict=True):
            weights += np.square(of_probes[:, None] - of_cells)
        weights = 1 / (weights * weights * weights).astype(float)
        if self.layers.any() or cells.layers.any():
            weights[self.layers[:, None] != cells.layers] *= _OTHER_LAYER
        return self.seen.T @ weights / (self.predicted @ weights)


def _fundamentals(seasons: np.ndarray) -> np.ndarray:
    return harmonics(seasons, [1] * seasons.shape[1])
