"""What a model has learnt of its predictors, and how their values become features."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.first_guess.regridding import Regridding, pyramid_of
from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.first_guess.predictors import Regressions
from xsdeim.numerics.first_guess.pyramid import Pyramid
from xsdeim.numerics.marginals.transform import Transform

# A source gives a local feature at each of so many levels of its pyramid.
N_SCALES = 4
# Its patterns are taken from the finest level that has no more nodes than this.
_MOST_NODES = 256
# To try how well gaps are filled, they are moved by these shares of the cells.
_SHIFTS = (0.19, 0.38, 0.62, 0.81)


@dataclass(frozen=True)
class Predictor:
    """One variable, on its own ``grid``. ``order`` fixes the nodes of its `Pyramid`.

    Its anomaly is its value less a ``reference`` (cell), with gaps filled, less the ``cycle``
    (harmonic, cell). ``components`` (node, pattern) turn that into patterns. A step counts as
    missing with fewer values than the ``least_count``. All this is after its ``transform``.

    The ``node_scales`` are as `principal_components` gives them, and two further numbers are the
    `cost_of_novelty`. ``usual`` is the range of the archive, before the transform.
    """

    name: str
    grid: Grid
    order: np.ndarray
    reference: np.ndarray
    cycle: np.ndarray
    components: np.ndarray
    least_count: float
    transform: Transform
    node_scales: np.ndarray | float = 0.0
    usual_novelty: float = 0.0
    novelty_cost: float = 0.0
    usual: Sequence[float] = (-np.inf, np.inf)

    @cached_property
    def pyramid(self) -> Pyramid:
        return pyramid_of(self.grid, self.order)

    def anomalies(self, values: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """(cell, step), from the values (step, cell) and the harmonics (step, harmonic)."""
        return self.pyramid.filled((values - self.reference).T) - self.cycle.T @ waves.T

    def error_of_novelty(self, nodes: np.ndarray) -> np.ndarray:
        """The relative error (step) that comes of anomalies unlike any in the archive."""
        whole, seen = (
            (a**2).sum(axis=1) for a in (nodes * self.node_scales, nodes @ self.components)
        )
        return self.novelty_cost * np.maximum(whole - seen - self.usual_novelty, 0)

    def lost_to_gaps(self, values: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """For each step, the share of the anomalies' variance that its unusual gaps hide.

        How well they are filled shows when gaps of the same shape are cut elsewhere in the step.
        """
        departures, lost = values - self.reference, np.zeros(len(values))
        is_seen = ~np.isnan(departures)
        missing = 1 - is_seen.sum(axis=1) / max(2 * self.least_count, 1)
        if not len(steps := np.flatnonzero((missing > 0) & is_seen.any(axis=1))):
            return lost
        is_seen, values, waves = is_seen[steps], values[steps], waves[steps]
        is_gap, anomalies = ~is_seen & ~np.isnan(self.reference), self.anomalies(values, waves).T
        squares, counts = np.zeros((2, len(steps)))
        for shift in _SHIFTS:
            is_hidden = np.roll(is_gap, round(shift * is_gap.shape[1]), axis=1) & is_seen
            filled = self.anomalies(np.where(is_hidden, np.nan, values), waves).T
            squares += ((filled - anomalies) ** 2).sum(axis=1, where=is_hidden)
            counts += is_hidden.sum(axis=1)
        if_unfilled = counts * np.mean(anomalies**2, axis=1, where=is_seen)
        share = np.divide(squares, if_unfilled, out=np.ones(len(steps)), where=if_unfilled > 0)
        lost[steps] = missing[steps] * np.minimum(share, 1)
        return lost

    def as_drift(self, values: np.ndarray, matrix: Any) -> np.ndarray:
        """The values (step, cell) with their gaps filled, carried on by a matrix from `towards`.

        They count from each step's mean, so that they too can fade out.
        """
        filled = self.pyramid.filled
        whole = filled((values - self.reference).T) + filled(self.reference[:, None])
        return (matrix @ (whole - whole.mean(axis=0))).T

    def nodes(self, anomalies: np.ndarray) -> np.ndarray:
        """The coarse means (step, node) that the patterns are made of."""
        return self.pyramid.coarsened(anomalies, self.pyramid.level_of(_MOST_NODES)).T

    def towards(self, grid: Grid) -> list[Any]:
        """For each field, the sparse matrix (cell, own cell) of the local features.

        It is None if the two have no positions or levels in common. Beyond the source's edge, its
        say fades out.
        """
        matrices: list[Any] = [None] * len(grid.fields)
        for number, field in enumerate(grid.fields):
            with contextlib.suppress(ValueError):
                found = Regridding.of(self.grid, grid, field, self.name, for_all_levels=True)
                matrices[number] = (
                    found.matrix * np.clip(2 - found.distance, 0, 1)[:, None]
                ).tocsr()
        return matrices


@dataclass(frozen=True)
class Predictors:
    """The features of the ``regressions`` go by source, then by field, and then by scale.

    ``drifts`` (source, field) are their weights as external drifts between the model's cells.
    """

    sources: tuple[Predictor, ...]
    regressions: Regressions
    drifts: np.ndarray

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]

    def gains(self) -> dict[str, dict[str, float]]:
        """The share of the cross-validated RMSE that each source removes, without readings."""
        error_with = self.regressions.error_with
        gains = {}
        for name, alone in zip(self.names, np.eye(len(self.sources), dtype=bool), strict=True):
            beside = 1 - error_with(alone | ~alone) / error_with(~alone)
            gains[name] = {"alone": 1 - error_with(alone), "beside the others": beside}
        return gains

    def towards(self, grid: Grid) -> list[list[Any]]:
        """`Predictor.towards` for each source. For streams, the last two grids' are kept."""
        kept = next((each for each in self._kept if each[0] is grid), None)
        kept = kept or (grid, [source.towards(grid) for source in self.sources])
        self._kept[:] = [*[each for each in self._kept if each is not kept][-1:], kept]
        return kept[1]

    @cached_property
    def _kept(self) -> list[tuple[Grid, list[list[Any]]]]:
        return []
