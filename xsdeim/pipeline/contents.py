"""What a basis and a model consist of. `Basis` and `Model` are the public views of these."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.geometry import cell_positions
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.estimation.background.estimator import Estimator
from xsdeim.numerics.estimation.background.training import SensorCells
from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.locations import Locations, cell_table
from xsdeim.numerics.estimation.posterior.process import ErrorProcess
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.rnn.settings import LSTM, Reservoir
from xsdeim.numerics.steps import Schedule
from xsdeim.pipeline.predictors import Predictors
from xsdeim.pipeline.terrain import Terrain

# For each field, the length of a chunk along each spatial dimension.
SpatialChunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class BasisContents:
    """``chunks`` is None when results are to be in memory."""

    grid: Grid
    pod: Pod
    modes: Modes
    schedule: Schedule
    chunks: SpatialChunks | None

    @property
    def n_modes(self) -> int:
        return len(self.modes)

    @cached_property
    def truncation(self) -> np.ndarray:
        """The variance off the modes to expect in each cell of new data."""
        pod, truncation = self.pod, self.pod.truncation
        # Modes beyond half the snapshots fit the record by counting alone, so earn no credit.
        n_earned = min(self.n_modes, len(pod.coefficients) // 2)
        if n_earned < self.n_modes < np.count_nonzero(pod.variance):
            unearned = np.arange(self.n_modes) >= n_earned
            truncation = truncation + self.modes.squared_norms(
                unearned * np.sqrt(pod.mode_variance)
            )
        inflated = np.minimum(truncation * pod.truncation_inflation(n_earned), pod.variance)
        return np.maximum(inflated, 1e-6 * pod.variance)

    @cached_property
    def field_spread(self) -> np.ndarray:
        """The typical standard deviation of each field, or one for a constant field."""
        variances, masks = (
            self.grid.split(self.pod.variance),
            self.grid.split(self.pod.valid),
        )
        return np.array(
            [np.sqrt(v[valid].mean()) or 1.0 for v, valid in zip(variances, masks, strict=True)]
        )

    @cached_property
    def cell_table(self) -> np.ndarray:
        """What the covariance needs to know of each cell, beside the modes."""
        pod = self.pod
        scale = np.where(pod.valid, self.by_cell(1 / self.field_spread), 0)
        return cell_table(pod.truncation, scale, *cell_positions(self.grid))

    def cells(self, numbers: np.ndarray) -> Locations:
        return Locations.of(self.modes.at(numbers), self.cell_table[numbers])

    def by_cell(self, by_field: np.ndarray) -> np.ndarray:
        return np.repeat(by_field, np.diff(self.grid.starts))


@dataclass(frozen=True)
class Recipe:
    """How the RNN was trained."""

    settings: Reservoir | LSTM
    seed: int


@dataclass(frozen=True)
class ModelContents:
    """``noise`` is each sensor's, as stated. ``identity`` ties stream states to the model.

    A model with a local part keeps its ``recipe``, since calibration trains the RNN anew.
    ``field_noise`` and ``bounds`` (field, 2) are as stated for each field. If any ``predictors``
    tell something, the ``informed`` model is that of the record less their regression.
    """

    basis: BasisContents
    network: SensorNetwork
    estimator: Estimator
    noise: np.ndarray
    chunks: SpatialChunks | None
    identity: str
    warm_state: xr.Dataset
    summary: dict[str, Any]
    series: TrainingSeries
    recipe: Recipe | None
    field_noise: np.ndarray
    bounds: np.ndarray
    terrain: Terrain
    predictors: Predictors | None = None
    informed: "ModelContents | None" = None

    @cached_property
    def kept(self) -> dict[Any, Any]:
        """What one call computes of a background's grid, and the next may use again."""
        return {}

    @cached_property
    def error_process(self) -> ErrorProcess:
        """Fitted on first use, since a model that only sees its sensors never needs it."""
        basis, cells = self.basis, self.series.cells.numbers
        truncation = basis.truncation[cells] * basis.cell_table["scale"][cells] ** 2
        with limit_blas():
            return ErrorProcess.fit(self.estimator, self.series, truncation, basis.pod.valid.sum())

    def require_sensors(self, purpose: str) -> None:
        if not len(self.network.cells):
            raise ValueError(
                f"The model has no fixed sensors to {purpose}. Give observations as points=, or "
                "fit a model with sensors."
            )

    @property
    def point_noise(self) -> np.ndarray:
        """For each field: that of its typical sensor, or else as stated."""
        noise = np.sqrt(self.estimator.instruments.variance.mean) / self.estimator.scale
        owners = self.grid.owners(self.network.cells)
        return np.array(
            [
                np.median(noise[owners == number]) if number in owners else stated
                for number, stated in enumerate(self.field_noise)
            ]
        )

    @property
    def grid(self) -> Grid:
        return self.network.grid

    @property
    def follows_seasons(self) -> bool:
        estimator = self.estimator
        return bool(estimator.term is not None and estimator.prior.climatology.orders.any())

    @property
    def sensor_cells(self) -> SensorCells:
        cells, estimator = self.network.cells, self.estimator
        return SensorCells(
            estimator.centre, self.basis.truncation[cells], estimator.scale, self.noise
        )
