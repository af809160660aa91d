"""What a model consists of. `Model` is the public view of this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents, SpatialChunks
from xsdeim.contents.terrain import Terrain
from xsdeim.contents.transforms import Transforms
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.network import Readings, SensorNetwork
from xsdeim.labels.readings.plausibility import beyond_bounds, of_the_record, widest
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.correction.sdeim_errors import SdeimErrors
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.first_guess.sdeim.training import SensorCells
from xsdeim.numerics.instruments.errors import Instruments
from xsdeim.numerics.marginals.censored import Censored
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.rnn.kinds import Settings

# The tolerance for the points of a quantity that piles up at zero, where no sensor tells it.
_HEAVY_TOLERANCE = 4.0


@dataclass(frozen=True)
class Recipe:
    """How the RNN was trained."""

    settings: Settings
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
    fields that pile up at zero, and the ``distributions`` are each field's, given its analysis.
    ``learnt`` has what the stages of the first guess have learnt, by their names. If they tell
    anything, the ``residual_model`` is that of the record less their guess.
    The ``network`` feeds the estimator, and any ``added`` sensors count as points.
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
    learnt: Mapping[str, Any] = field(default_factory=dict)
    residual_model: "ModelContents | None" = None
    added: AddedSensors | None = None
    sdeim_errors: SdeimErrors | None = None

    @cached_property
    def all_sensors(self) -> SensorNetwork:
        return self.network if self.added is None else self.network.followed_by(self.added.network)

    def read(self, readings: Any) -> Readings:
        network = self.all_sensors
        return network.read(readings, possible_range(self.basis, network)).split(
            len(self.network.cells)
        )

    @property
    def is_of_stations(self) -> bool:
        """Whether the record is of stations alone, each of which is a sensor."""
        return self.all_sensors.is_own_record and self.terrain.is_scattered(0)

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


def possible_range(basis: BasisContents, network: SensorNetwork) -> np.ndarray:
    """Limits (2, sensor) beyond which one sensor's reading is a fault, and no extreme.

    Under a transform, a peak may exceed the record's by the whole range of its transformed values.
    """
    limits, transforms = widest(network.plausible_range), basis.transforms
    if transforms:
        low, high = transforms.forward(of_the_record(network.plausible_range), network.cells)
        limits[1] = np.maximum(limits[1], transforms.inverse(2 * high - low, network.cells))
    return limits


def row_seasons(model: ModelContents, readings: Readings) -> np.ndarray:
    """The phases (row, season), with the rows in C order."""
    n_series = int(np.prod(readings.values.shape[:-2]))
    return np.tile(model.network.clock.seasons_at(readings.times), (n_series, 1))
