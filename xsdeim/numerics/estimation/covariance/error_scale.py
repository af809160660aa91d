"""How far the errors seen in cross-validation exceed the predicted ones, by place and season."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import harmonics
from xsdeim.numerics.estimation.covariance.terms import Cells, distances

_NEIGHBOURS = 8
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
        cls, probes: Cells, squares: np.ndarray, predicted: np.ndarray, seasons: np.ndarray
    ) -> "ErrorScale":
        """``squares`` (step, probe) are the squared errors."""
        waves = _fundamentals(seasons)
        penalty = np.diag([0, *[1 + 0.05 * len(waves)] * (waves.shape[1] - 1)])
        seen = np.linalg.solve(waves.T @ waves + penalty, waves.T @ squares).T
        places = np.unique(probes.points, axis=0)
        nearest = np.sort(distances(places, places), axis=1)[:, : _NEIGHBOURS + 1]
        reach = float(np.median(nearest[:, -1])) or 1.0
        floor = 1e-9 * predicted.mean() + 1e-30
        seen[:, 0] = np.maximum(seen[:, 0], 0) + floor
        return cls(probes.points, probes.layers, reach, seen, np.maximum(predicted, 0) + floor)

    def at(self, cells: Cells, seasons: np.ndarray) -> np.ndarray:
        """The factor (step, cell). Without a column in ``seasons`` it is the mean over them."""
        closeness = 1 / (1 + (distances(cells.points, self.points) / self.reach) ** 2)
        closeness *= closeness * closeness
        closeness[cells.layers[:, None] != self.layers] *= _OTHER_LAYER
        ratios = (closeness @ self.seen).T / (closeness @ self.predicted)
        waves = _fundamentals(seasons)
        return np.maximum(waves @ ratios[: waves.shape[1]], _QUIETEST * ratios[0])


def _fundamentals(seasons: np.ndarray) -> np.ndarray:
    return harmonics(seasons, [1] * seasons.shape[1])
