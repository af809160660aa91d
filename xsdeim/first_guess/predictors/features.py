"""What a model has learnt of its predictors, and how their values become features."""

import contextlib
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


@dataclass(frozen=True)
class Predictor:
    """One variable, on its own ``grid``. ``order`` fixes the nodes of its `Pyramid`.

    Its anomaly is its value less a ``reference`` (cell), with gaps filled, less the ``cycle``
    (harmonic, cell). ``components`` (node, pattern) turn that into patterns. A step counts as
    missing with fewer values than the ``least_count``. All this is after its ``transform``.
    """

    name: str
    grid: Grid
    order: np.ndarray
    reference: np.ndarray
    cycle: np.ndarray
    components: np.ndarray
    least_count: float
    transform: Transform

    @cached_property
    def pyramid(self) -> Pyramid:
        return pyramid_of(self.grid, self.order)

    def anomalies(self, values: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """(cell, step), from the values (step, cell) and the harmonics (step, harmonic)."""
        return self.pyramid.filled((values - self.reference).T) - self.cycle.T @ waves.T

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
                found = Regridding.of(self.grid, grid, field, self.name)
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
