"""From labelled data to the contents of a model."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.labels.grid.fields import Data
from xsdeim.labels.grid.records import read_cells
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.sites.stations import (
    Sites,
    describe_sites,
    is_noise_by_sensor,
    locate_sites,
    measured_fields,
    noise_by_sensor,
    sites_of_readings,
)
from xsdeim.labels.states import stored_ends, write_state
from xsdeim.labels.time.clock import Clock
from xsdeim.messages import require, warn
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.estimation.covariance.folds import TrainingSeries, make_folds
from xsdeim.numerics.estimation.estimator import Estimator, Memory
from xsdeim.numerics.estimation.instruments.tolerances import stated_instruments
from xsdeim.numerics.estimation.run import Run
from xsdeim.numerics.estimation.training import SensorCells, train_estimator
from xsdeim.numerics.memory import check_estimator_memory
from xsdeim.numerics.pod.projection import project
from xsdeim.numerics.rnn.settings import LSTM, Reservoir, check_count
from xsdeim.numerics.steps import HORIZON
from xsdeim.pipeline.calibrate import calibrate_instruments, field_at_readings, read_history
from xsdeim.pipeline.contents import BasisContents, ModelContents, Recipe
from xsdeim.pipeline.cross_validate import Sample, fit_prior
from xsdeim.pipeline.decompose import TrainingRecord
from xsdeim.pipeline.place import check_placement, choose_sites, noise_by_field, sensor_table
from xsdeim.pipeline.skill import cross_validated_errors, warn_if_weak

# Each of the five folds needs a step, and what is left of the record must still vary.
MIN_SNAPSHOTS = 6
INTERPOLATIONS = ("auto", "modes", "local")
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
    readings: Any
    interpolation: str

    def __post_init__(self) -> None:
        grid = self.training.grid
        if self.interpolation not in INTERPOLATIONS:
            raise ValueError(
                f"Unknown interpolation {self.interpolation!r}. Choose from {INTERPOLATIONS}."
            )
        if self.sensors is None and self.readings is not None:
            object.__setattr__(self, "sensors", sites_of_readings(grid.loaded(), self.readings))
        if self.sensors is None and self.n_sensors is None:
            raise ValueError(
                "Give n_sensors to have the sites chosen, or sensors or readings for your own."
            )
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
        if not is_noise_by_sensor(grid, self.noise):
            noise_by_field(grid, self.noise)
        elif self.sensors is None:
            raise ValueError(
                f"noise must name the variables {[field.name for field in grid.fields]}. For a "
                "value for each sensor, also give their sites with sensors=."
            )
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
        # The mask is not known yet, but malformed sites or readings need not wait for the POD.
        grid, times = self.training.grid.loaded(), self.training.times
        everywhere, measured = np.ones(grid.starts[-1], bool), measured_fields(grid, self.measured)
        sites = locate_sites(grid, self.sensors, everywhere, measured)
        table = describe_sites(grid, sites)
        noise_by_sensor(grid, table, sites.cells, self.noise)
        if self.readings is not None:
            clock = self._clock(np.ones((1, len(times.values)), bool))
            limits = np.repeat([[-1e30], [1e30]], len(sites.cells), axis=1)
            with warnings.catch_warnings(action="ignore"):
                network = SensorNetwork(grid, clock, table, sites.cells, everywhere, limits)
                network.read_history(self.readings)
        return len(sites.cells)

    @property
    def is_local(self) -> bool:
        published = getattr(self.settings, "published", False)
        return self.interpolation == "local" or (self.interpolation == "auto" and not published)

    def run(self, basis: BasisContents, begin: Callable[[str], None]) -> ModelContents:
        training, pod = self.training, basis.decomposition
        grid = replace(training.grid, static=basis.grid.static)
        begin("placing sensors")
        sites = self._sites(basis)
        cells, owners = sites.cells, grid.owners(sites.cells)
        noise = noise_by_sensor(grid, describe_sites(grid, sites), cells, self.noise)
        noise = noise_by_field(grid, self.noise)[owners] if noise is None else noise
        table = sensor_table(basis, sites, noise)

        begin("reading the sensor series")
        sample = Sample(basis, cells, training.n_steps)
        snapshots = training.snapshots(len(basis.modes), lazy=basis.modes.is_lazy)
        modes = snapshots.tiling.split(basis.modes.stacks, snapshots.engine)
        everything = project(snapshots, modes, pod, sample.cells)
        present = ~np.isnan(everything.coefficients[:, 0])
        _check_length(int(present.sum()))
        at_sensors = everything.readings[:, sample.sites]
        if (empty := np.isnan(at_sensors).all(axis=0)).any():
            raise ValueError(
                f"The field has no data at sensor {table['sensor'].values[empty].tolist()[0]!r}. "
                "Choose sites on this field's own mask."
            )

        begin("training the estimator")
        by_member, spread = training.by_member(present), basis.field_spread[owners]
        clock = self._clock(by_member)
        clock.warn_if_irregular()
        schedule = clock.training_schedule(training.times, by_member)
        series = sample.series(everything.take(present), schedule, by_member.sum(axis=1))
        del everything
        known = SensorCells(pod.mean[cells], basis.truncation[cells], 1 / spread, noise)
        limits = _plausible_range(
            series.values[:, sample.sites] * spread + known.mean, spread + noise
        )
        network = SensorNetwork(grid, clock, table, cells, pod.valid, limits)
        with limit_blas():
            prior, folds = fit_prior(series)
            stated = instruments = stated_instruments(prior, series, sample.sites, noise / spread)
            if self.readings is not None:
                history = read_history(network, self.readings)
                field = field_at_readings(network, history, training.label(at_sensors))
                instruments, network = calibrate_instruments(
                    network, prior, stated, known, history, field
                )
            trained = train_estimator(
                series,
                prior,
                folds if self.is_local else None,
                instruments if self.is_local else stated,
                known,
                self.settings,
                self.seed,
            )
        estimator = replace(trained.estimator, instruments=instruments)
        errors = cross_validated_errors(basis, series, trained)
        warn_if_weak(basis, estimator, errors)
        summary = {
            "n_modes": len(basis.modes),
            "n_sensors": len(cells),
            "n_snapshots": len(series.energy),
            "cadence": clock.cadence,
            "cycles": list(clock.cycles),
            "placement": self.placement if self.sensors is None else "given",
            "estimator": type(self.settings).__name__
            + ".paper" * getattr(self.settings, "published", False),
            **_describe(estimator, clock),
            **trained.choices,
            "cross_validated_error": errors,
        }
        identity = _identity(estimator, repr((self.settings, self.seed)), series.coefficients)
        ends = zip(_warm_memories(estimator, series), self._last_times(by_member), strict=True)
        members = dict(zip(training.record.leading[:-1], training.record.shape, strict=False))
        return ModelContents(
            basis=basis,
            network=network,
            estimator=estimator,
            noise=noise,
            chunks=training.output_chunks(len(basis.modes)),
            identity=identity,
            warm_state=write_state(
                identity, list(ends), members, training.record.coords, training.times.axis
            ),
            summary=summary,
            recipe=Recipe(series, self.settings, self.seed) if self.is_local else None,
        )

    def _clock(self, present: np.ndarray) -> Clock:
        training, cycles = self.training, self.settings.calendar
        return Clock.fit(training.times, present, cycles=cycles, bounds=training.record.time_bounds)

    def _sites(self, basis: BasisContents) -> Sites:
        if self.sensors is None:
            noise = noise_by_field(basis.grid, self.noise)
            return choose_sites(basis, self.n_sites, self.placement, noise, measured=self.measured)
        measured = measured_fields(basis.grid, self.measured)
        return locate_sites(basis.grid, self.sensors, basis.decomposition.valid, measured)

    def _last_times(self, present: np.ndarray) -> list[float]:
        times = self.training.times
        return [
            times.values[run][-1] if run.any() and times.kind != "steps" else np.nan
            for run in present
        ]


def calibrate(model: ModelContents, readings: Any, field: Data | None) -> ModelContents:
    network, estimator, recipe = model.network, model.estimator, model.recipe
    history = read_history(network, readings)
    known = np.full(history.values.shape, np.nan)
    if field is not None:
        known = field_at_readings(network, history, read_cells(model.grid, field, network.cells))
        if np.isnan(known - history.values).all():
            warn(
                "The field has no step in common with the readings, so they are calibrated alone. "
                "Check the times of both, and select one member of an ensemble."
            )
    prior, cells, summary = estimator.prior, model.sensor_cells, dict(model.summary)
    with limit_blas():
        instruments, network = calibrate_instruments(
            network, prior, estimator.instruments, cells, history, known
        )
        estimator = replace(estimator, instruments=instruments)
        if recipe is not None:
            series, folds = recipe.series, make_folds(recipe.series, prior.climatology)
            trained = train_estimator(
                series, prior, folds, instruments, cells, recipe.settings, recipe.seed
            )
            estimator, errors = (
                trained.estimator,
                cross_validated_errors(model.basis, series, trained),
            )
            summary |= {**trained.choices, "cross_validated_error": errors}
    identity = _identity(estimator, model.identity)
    ends = stored_ends(model)
    if recipe is not None:
        memories = _warm_memories(estimator, recipe.series)
        ends = [(memory, time) for memory, (_, time) in zip(memories, ends, strict=True)]
    old = model.warm_state
    warm_state = write_state(identity, ends, dict(old["age"].sizes), old.coords, old.time_axis)
    summary |= _describe(estimator, network.clock)
    return replace(
        model,
        network=network,
        estimator=estimator,
        identity=identity,
        warm_state=warm_state,
        summary=summary,
    )


def _warm_memories(estimator: Estimator, series: TrainingSeries) -> list[Memory]:
    """The memory at the end of each member's record."""
    instruments, blank, memories = estimator.instruments, estimator.blank_memory(), []
    for stop, length in zip(np.cumsum(series.lengths), series.lengths, strict=True):
        if not length:
            memories.append(blank)
            continue
        rows = slice(stop - min(length, _WARM_UP_STEPS), stop)
        values = series.values[rows, instruments.sites] + instruments.bias.at(series.seasons[rows])
        readings = values / estimator.scale + estimator.centre
        with limit_blas():
            run = Run(
                estimator, readings, np.isnan(readings), series.schedule.part(rows), blank, False
            )
            memories.append(replace(run.memory, repeats=blank.repeats))
    return memories


def _describe(estimator: Estimator, clock: Clock) -> dict[str, Any]:
    orders = estimator.prior.climatology.orders.tolist()
    described = {
        "interpolation": "modes" if estimator.background is None else "local",
        "calibrated": estimator.instruments.is_calibrated,
        "climatology": {
            name: order for name, order in zip(clock.seasons, orders, strict=True) if order
        },
    }
    if estimator.background is not None:
        described["background"] = dict(
            zip(("linear", "history", "direct"), estimator.background.shares.tolist(), strict=True)
        )
    return described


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


def _identity(estimator: Estimator, origin: str, *others: np.ndarray) -> str:
    digest, instruments = hashlib.sha256(origin.encode()), estimator.instruments
    shares = np.empty(0) if estimator.background is None else estimator.background.shares
    arrays = (estimator.centre, estimator.sensor_modes, estimator.errors.joint, shares, *others)
    for array in (*arrays, instruments.bias.weights, instruments.variance.weights):
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]
