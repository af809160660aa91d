"""From labelled data to the contents of a model."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents import BasisContents, ModelContents
from xsdeim.decomposing import TrainingRecord
from xsdeim.extras import require
from xsdeim.labels.clock import Clock
from xsdeim.labels.readings import SensorNetwork
from xsdeim.labels.stations import Sites, locate_sites, measured_fields
from xsdeim.limits import check_estimator_memory
from xsdeim.numerics.engine import limit_blas
from xsdeim.numerics.estimator import Estimator
from xsdeim.numerics.projection import Projection, project
from xsdeim.numerics.settings import LSTM, Reservoir, check_count
from xsdeim.numerics.timeline import HORIZON, Schedule
from xsdeim.numerics.training import SensorCells, Training, train_estimator
from xsdeim.sensors import check_placement, choose_sites, noise_by_field, sensor_table
from xsdeim.skill import cross_validated_errors, warn_if_weak
from xsdeim.streams import write_state

# Each of the five folds needs a step, and what is left of the record must still vary.
MIN_SNAPSHOTS = 6
# Enough of the record's end for the slowest moving average to forget its start.
_WARM_UP_STEPS = 16 * HORIZON


@dataclass(frozen=True)
class FitPlan:
    """A fit whose arguments have been checked, and which has read nothing yet."""

    training: TrainingRecord
    n_sensors: int | None
    sensors: Any
    placement: str
    measured: Any
    settings: Reservoir | LSTM
    noise: Any
    seed: int

    def __post_init__(self) -> None:
        grid = self.training.grid
        if self.sensors is None and self.n_sensors is None:
            raise ValueError("Give n_sensors to have the sites chosen, or sensors to use your own.")
        check_placement(grid, 1 if self.sensors is not None else self.n_sensors, self.placement)
        if not isinstance(self.settings, Reservoir | LSTM):
            raise TypeError(
                "estimator must be xsdeim.Reservoir(...) or xsdeim.LSTM(...), not "
                f"{self.settings!r}."
            )
        check_estimator_memory(self.settings)
        if isinstance(self.settings, LSTM):
            require("torch", extra="lstm")
        check_count("seed", self.seed, minimum=0)
        noise_by_field(grid, self.noise)
        measured_fields(grid, self.measured)
        _check_length(self.training.n_steps)
        if self.n_sensors not in (None, self.n_sites):
            raise ValueError(
                f"n_sensors={self.n_sensors}, but sensors lists {self.n_sites}. Leave n_sensors "
                "out; to add sites to your own, use Basis.place_sensors(n, fixed=sites)."
            )

    @cached_property
    def n_sites(self) -> int:
        if self.sensors is None:
            return self.n_sensors or 0
        # The mask is not known yet, but a malformed list need not wait for the POD.
        grid = self.training.grid.loaded()
        everywhere, measured = np.ones(grid.starts[-1], bool), measured_fields(grid, self.measured)
        return len(locate_sites(grid, self.sensors, everywhere, measured).cells)

    def run(self, basis: BasisContents, begin: Callable[[str], None]) -> ModelContents:
        training, pod = self.training, basis.decomposition
        grid = replace(training.grid, static=basis.grid.static)
        noise = noise_by_field(grid, self.noise)
        begin("placing sensors")
        sites = self._sites(basis, noise)
        table, cells = sensor_table(basis, sites, noise), sites.cells

        begin("reading the sensor series")
        snapshots = training.snapshots(len(basis.modes), lazy=basis.modes.is_lazy)
        series = project(
            snapshots, snapshots.tiling.split(basis.modes.stacks, snapshots.engine), pod, cells
        )
        present = ~np.isnan(series.coefficients[:, 0])
        _check_length(int(present.sum()))
        series = Projection(
            series.coefficients[present], series.energy[present], series.readings[present]
        )
        if np.isnan(series.readings).all(axis=0).any():
            label = table["sensor"].values[np.isnan(series.readings).all(axis=0)].tolist()[0]
            raise ValueError(
                f"The field has no data at sensor {label!r}. Choose sites on this field's own mask."
            )

        begin("training the estimator")
        by_member, owners = training.by_member(present), grid.owners(cells)
        clock = Clock.fit(training.times, by_member, cycles=self.settings.calendar)
        clock.warn_if_irregular()
        schedule = clock.training_schedule(training.times, by_member)
        spread = basis.field_spread[owners]
        at_sensors = SensorCells(
            basis.modes.at(cells),
            pod.mean[cells],
            basis.truncation[cells],
            1 / spread,
            noise[owners],
        )
        # A gap in the training field is no outage: the modes fill it.
        fill = at_sensors.mean + series.coefficients @ at_sensors.modes.T
        readings = np.where(np.isnan(series.readings), fill, series.readings)
        with limit_blas():
            trained = train_estimator(
                readings, series.coefficients, schedule, at_sensors, self.settings, self.seed
            )

        network = SensorNetwork(
            grid, clock, table, cells, pod.valid, _plausible_range(readings, spread + noise[owners])
        )
        identity = _identity(trained.estimator, series.coefficients, self.settings, self.seed)
        return ModelContents(
            basis=basis,
            network=network,
            estimator=trained.estimator,
            noise=noise,
            chunks=training.output_chunks(len(basis.modes)),
            identity=identity,
            warm_state=self._warm_state(identity, trained.estimator, readings, schedule, by_member),
            summary=self._summary(basis, clock, series, trained),
        )

    def _sites(self, basis: BasisContents, noise: np.ndarray) -> Sites:
        if self.sensors is None:
            return choose_sites(basis, self.n_sites, self.placement, noise, measured=self.measured)
        measured = measured_fields(basis.grid, self.measured)
        return locate_sites(basis.grid, self.sensors, basis.decomposition.valid, measured)

    def _warm_state(
        self,
        identity: str,
        estimator: Estimator,
        readings: np.ndarray,
        schedule: Schedule,
        present: np.ndarray,
    ) -> xr.Dataset:
        times, record = self.training.times, self.training.record
        ends = []
        for stop, run in zip(np.cumsum(present.sum(axis=1)), present, strict=True):
            memory, last = estimator.blank_memory(), np.nan
            if run.any():
                rows = slice(stop - min(run.sum(), _WARM_UP_STEPS), stop)
                memory = estimator.estimate("direct", readings[rows], schedule.part(rows), memory)[
                    1
                ]
                last = np.nan if times.kind == "steps" else times.values[run][-1]
            ends.append((memory, last))
        members = dict(zip(record.leading[:-1], record.shape, strict=False))
        return write_state(identity, ends, members, record.coords, times.axis)

    def _summary(
        self, basis: BasisContents, clock: Clock, series: Projection, trained: Training
    ) -> dict[str, Any]:
        errors = cross_validated_errors(basis, series, trained)
        warn_if_weak(basis, trained.estimator, errors)
        return {
            "n_modes": len(basis.modes),
            "n_sensors": series.readings.shape[1],
            "n_snapshots": len(series.energy),
            "cadence": clock.cadence,
            "cycles": list(clock.cycles),
            "placement": self.placement if self.sensors is None else "given",
            "estimator": type(self.settings).__name__
            + ".paper" * getattr(self.settings, "published", False),
            **trained.choices,
            "cross_validated_error": errors,
        }


def _check_length(n_steps: int) -> None:
    if n_steps < MIN_SNAPSHOTS:
        raise ValueError(
            f"The field has too few snapshots with data: {n_steps}, where fit needs at least "
            f"{MIN_SNAPSHOTS} to cross-validate. Use a longer record."
        )


def _plausible_range(readings: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Wide enough for a season or a climate that training never saw."""
    margin = 2 * np.maximum(np.ptp(readings, axis=0), 3 * spread)
    return np.array([readings.min(axis=0) - margin, readings.max(axis=0) + margin])


def _identity(estimator: Estimator, coefficients: np.ndarray, settings: Any, seed: int) -> str:
    digest = hashlib.sha256(repr((settings, seed)).encode())
    for array in (estimator.centre, estimator.sensor_modes, estimator.errors.joint, coefficients):
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]
