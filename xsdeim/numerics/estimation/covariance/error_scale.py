"""How far the errors seen in cross-validation exceed the predicted ones, by place and season."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import harmonics
from xsdeim.numerics.estimation.covariance.terms import distances
from xsdeim.numerics.estimation.locations import Locations

_NEIGHBOURS = 8
_POOLING = 1.2
_OTHER_LAYER = 0.02
# No season is trusted to be quieter than this share of the yearly mean.
_QUIETEST = 0.3


@dataclass(frozen=True)
class ErrorScale:
    """A factor on the variance: the ratio of two sums over the probes nearby.

    ``seen`` (probe, harmonic) is the squared error and its cycle, and ``predicted`` its prediction.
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
        penalty = np.diag([0, *[1 + 0.05 * len(waves)] * (waves.shape[1] - 1)])
        seen = np.linalg.solve(waves.T @ waves + penalty, waves.T @ squares).T
        places = np.unique(probes.points, axis=0)
        nearest = np.sort(distances(places, places), axis=1)[:, : _NEIGHBOURS + 1]
        reach = float(np.median(nearest[:, -1])) or 1.0
        floor = 1e-9 * predicted.mean() + 1e-30
        seen[:, 0] = np.maximum(seen[:, 0], 0) + floor
        sums = np.column_stack(
            [np.maximum(predicted, 0) + floor, seen, np.ones(len(seen)), probes.points]
        )
        # Probes that are close beside the reach are pooled, since every cell visits them all.
        boxes = np.column_stack([probes.layers, np.floor(probes.points / (_POOLING * reach))])
        firsts, box = np.unique(boxes, axis=0, return_index=True, return_inverse=True)[1:]
        pooled = np.equal.outer(np.arange(len(firsts)), box.ravel()) @ sums
        total, seen, count, points = np.hsplit(pooled, np.cumsum([1, seen.shape[1], 1]))
        return cls(points / count, probes.layers[firsts], reach, seen, total[:, 0])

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
        ours, theirs = (
            ((each - centre) / self.reach).astype(np.float32)
            for each in (cells.points, self.points)
        )
        closeness = np.ones((len(theirs), len(ours)), np.float32)
        for one, other in zip(theirs.T, ours.T.copy(), strict=True):
            closeness += np.square(one[:, None] - other)
        closeness = 1 / (closeness * closeness * closeness).astype(float)
        if self.layers.any() or cells.layers.any():
            closeness[self.layers[:, None] != cells.layers] *= _OTHER_LAYER
        return self.seen.T @ closeness / (self.predicted @ closeness)


def _fundamentals(seasons: np.ndarray) -> np.ndarray:
    return harmonics(seasons, [1] * seasons.shape[1])
