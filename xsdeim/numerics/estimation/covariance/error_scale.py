"""How far the errors seen in cross-validation exceed the predicted ones, by place and season."""

from collections.abc import Sequence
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
# The weights of so many pairs of a probe and a cell stay in cache.
_STRIP_VALUES = 2**17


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
        return in_seasons(ratios_at(cells, [self])[0], seasons)

    def mean_at(self, cells: Locations) -> np.ndarray:
        """The factor (cell), averaged over the seasons."""
        return ratios_at(cells, [self])[0][0]


def ratios_at(cells: Locations, scales: Sequence[ErrorScale]) -> list[np.ndarray]:
    """Each factor's mean and harmonics (harmonic, cell). The scales must share their probes."""
    first, centre = scales[0], scales[0].points.mean(axis=0)
    cell_points, probe_points = (
        ((each - centre) / first.reach).astype(np.float32).T
        for each in (cells.points, first.points)
    )
    at_probes = [np.column_stack([scale.predicted, scale.seen]).T for scale in scales]
    stacked, width = np.vstack(at_probes), 1 + _STRIP_VALUES // len(first.points)
    sums = np.empty((len(stacked), len(cells)))
    for strip in (slice(start, start + width) for start in range(0, len(cells), width)):
        weights = np.ones((len(first.points), len(cells.layers[strip])), np.float32)
        for of_probes, of_cells in zip(probe_points, cell_points[:, strip].copy(), strict=True):
            offsets = of_probes[:, None] - of_cells
            weights += np.square(offsets, out=offsets)
        weights = np.reciprocal(weights * weights * weights, dtype=float)
        if first.layers.any() or cells.layers.any():
            weights[first.layers[:, None] != cells.layers[strip]] *= _OTHER_LAYER
        sums[:, strip] = stacked @ weights
    return [own[1:] / own[0] for own in np.split(sums, np.cumsum([*map(len, at_probes)])[:-1])]


def in_seasons(ratios: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """A factor (step, cell) from its harmonics."""
    waves = _fundamentals(seasons)
    return np.maximum(waves @ ratios[: waves.shape[1]], _QUIETEST * ratios[0])


def _fundamentals(seasons: np.ndarray) -> np.ndarray:
    return harmonics(seasons, [1] * seasons.shape[1])
