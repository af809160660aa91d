"""What a basis and a model consist of. `Basis` and `Model` are the public views of these."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.terrain import Terrain
from xsdeim.contents.transforms import Transforms
from xsdeim.first_guess.predictors.features import Predictors
from xsdeim.labels.grid.geometry import cell_positions
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.network import Readings, SensorNetwork
from xsdeim.labels.readings.plausibility import beyond_bounds
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.correction.sdeim_errors import SdeimErrors
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.first_guess.sdeim.training import SensorCells
from xsdeim.numerics.gaussian_process.locations import Locations, cell_table
from xsdeim.numerics.instruments.errors import Instruments
from xsdeim.numerics.marginals.censored import Censored
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.rnn.settings import LSTM, Reservoir
from xsdeim.numerics.steps import Schedule

# For each field, the length of a chunk along each spatial dimension.
SpatialChunks = tuple[tuple[int, ...], ...]
# Of an ample amount: so far below zero, a reading is still taken for zero.
_ROUNDING = 0.1
# The tolerance for the points of a quantity that piles up at zero, where no sensor tells it.
_HEAVY_TOLERANCE = 4.0


@dataclass(frozen=True)
class BasisContents:
    """The basis of the transformed record. ``chunks`` is None when results are to be in memory."""

    grid: Grid
    pod: Pod
    modes: Modes
    schedule: Schedule
    chunks: SpatialChunks | None
    transforms: Transforms

    @property
    def n_modes(self) -> int:
        return len(self.modes)

    @property
    def n_earned_modes(self) -> int:
        """Modes beyond half the snapshots fit the record by counting alone, so earn no credit."""
        return min(self.n_modes, len(self.pod.coefficients) // 2)

    @cached_property
    def truncation(self) -> np.ndarray:
        """The variance off the modes to expect in each cell of new data."""
        pod, truncation, n_earned = self.pod, self.pod.truncation, self.n_earned_modes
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

    def is_negative(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Marks the values (..., cell) that a transform would pass off as zero, such as -99."""
        if not self.transforms:
            return np.zeros((), bool)
        owners = self.grid.owners(np.maximum(cells, 0))
        typical = np.array([np.nanmean(mean) for mean in self.grid.split(self.pod.mean)])
        ample = self.transforms.inverse(typical + self.field_spread, self.grid.starts[:-1])
        return (values < -_ROUNDING * ample[owners]) & self.transforms.applies[owners]

    def by_cell(self, by_field: np.ndarray) -> np.ndarray:
        return np.repeat(by_field, np.diff(self.grid.starts))


@dataclass(frozen=True)
class Recipe:
    """How the RNN was trained."""

    settings: Reservoir | LSTM
    seed: int


@dataclass(frozen=True)
class AddedSensors:
    """Sensors that joined a model after its fit. Only their bias and noise are known."""

    network: SensorNetwork
    instruments: Instruments

    def followed_by(self, other: "AddedSensors") -> "AddedSensors":
        network = self.network.followed_by(other.network)
        return AddedSensors(network, self.instruments.followed_by(other.instruments))


@dataclass(frozen=True)
class ModelContents:
    """``noise`` is each sensor's, as stated. ``identity`` ties stream states to the model.

    A model with a local part keeps its ``recipe``, since calibration trains the RNN anew.
    ``field_noise`` and ``bounds`` (field, 2) are as stated for each field. ``piles`` marks the
    fields that pile up at zero, and the ``distributions`` are each field's, given its analysis. If
    any ``predictors`` tell something, the ``informed`` model is that of the record less their
    regression. The ``network`` feeds the estimator, and any ``added`` sensors count as points.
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
    piles: np.ndarray
    distributions: tuple[Censored, ...]
    predictors: Predictors | None = None
    informed: "ModelContents | None" = None
    added: AddedSensors | None = None
    sdeim_errors: SdeimErrors | None = None

    @cached_property
    def all_sensors(self) -> SensorNetwork:
        return self.network if self.added is None else self.network.followed_by(self.added.network)

    def read(self, readings: Any) -> Readings:
        return self.all_sensors.read(readings).split(len(self.network.cells))

    @cached_property
    def kept(self) -> dict[Any, Any]:
        """What one call computes, as of a background's grid, and the next may use again."""
        return {}

    def with_sdeim_errors(self) -> "ModelContents":
        """With the covariance of the estimator's errors, if that gains enough to need its own."""
        basis, cells = self.basis, self.series.cells.numbers
        truncation = basis.truncation[cells] * basis.cell_table["scale"][cells] ** 2
        with limit_blas():
            return replace(
                self, sdeim_errors=SdeimErrors.fit(self.estimator, self.series, truncation)
            )

    @property
    def added_positions(self) -> np.ndarray:
        """The positions (cell, axis) of the stations that were added to a record of stations."""
        points = self.basis.cell_table["point"]
        return points[len(points) - self.terrain.n_new :]

    def require_sensors(self, purpose: str) -> None:
        if not len(self.all_sensors.cells):
            raise ValueError(
                f"The model has no fixed sensors to {purpose}. Give observations as points=, or "
                "fit a model with sensors."
            )

    @property
    def point_noise(self) -> np.ndarray:
        """For each field: that of its typical sensor, or else as stated."""
        noise = np.sqrt(self.estimator.instruments.variance.mean) / self.estimator.scale
        return self._typical(noise, self.field_noise)

    def beyond_bounds(
        self, values: np.ndarray, cells: np.ndarray, spread: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Marks impossible values (..., cell), whose ``spread`` and ``noise`` are transformed."""
        transforms, owners = self.transforms, self.grid.owners(np.maximum(cells, 0))
        low, high = self.bounds[owners].T
        low = np.where(self.piles[owners], np.maximum(low, 0), low)
        bounds = transforms.forward(np.array([low, high]), cells).T
        beyond = beyond_bounds(transforms.forward(values, cells), bounds, spread, noise)
        return beyond | self.basis.is_negative(values, cells)

    @cached_property
    def point_tolerance(self) -> np.ndarray:
        """For each field, the factor on the threshold at which points are screened out."""
        unknown = np.full(len(self.piles), _HEAVY_TOLERANCE)
        return np.where(self.piles, self._typical(self.estimator.instruments.tolerance, unknown), 1)

    def _typical(self, by_sensor: np.ndarray, by_field: np.ndarray) -> np.ndarray:
        """For each field the median of its sensors, if it has any."""
        owners = self.grid.owners(self.network.cells)
        return np.array(
            [
                np.median(by_sensor[owners == number]) if number in owners else otherwise
                for number, otherwise in enumerate(by_field)
            ]
        )

    @property
    def transforms(self) -> Transforms:
        return self.basis.transforms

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
