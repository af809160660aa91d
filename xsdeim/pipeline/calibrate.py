"""Calibrate a model's instruments on their past readings."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.fields import Data
from xsdeim.labels.names import abridged
from xsdeim.labels.readings.network import Readings, SensorNetwork
from xsdeim.labels.states import read_series_states, write_state
from xsdeim.labels.time.bounds import read_series
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import limit_blas_for
from xsdeim.numerics.estimation.background.run import warm_memories
from xsdeim.numerics.estimation.background.training import SensorCells, train_estimator
from xsdeim.numerics.estimation.covariance.folds import make_folds
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.calibration import History
from xsdeim.numerics.estimation.instruments.errors import Instruments
from xsdeim.numerics.estimation.instruments.jumps import steps_after_jumps
from xsdeim.numerics.estimation.instruments.tolerances import calibrated_instruments
from xsdeim.numerics.steps import HORIZON, Schedule
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.cross_validate import cross_validated_errors

_LEAST_OVERLAP = 50


def calibrate(model: ModelContents, readings: Any, field: Data | None) -> ModelContents:
    network, estimator, recipe = model.network, model.estimator, model.recipe
    history = read_history(network, readings)
    known = np.full(history.values.shape, np.nan)
    if field is not None:
        at_sensors = read_series(model.grid, network.clock, field, network.cells)
        known = field_at_readings(network, history, at_sensors)
        if np.isnan(known - history.values).all():
            warn(
                "The field has no step in common with the readings, so they are calibrated alone. "
                "Check the times of both, and select one member of an ensemble."
            )
    prior, cells, summary = estimator.prior, model.sensor_cells, dict(model.summary)
    with limit_blas_for(len(network.cells)):
        instruments, network = calibrate_instruments(
            network, prior, estimator.instruments, cells, history, known
        )
        estimator = replace(estimator, instruments=instruments)
        if recipe is not None:
            series, folds = model.series, make_folds(model.series, prior.climatology)
            trained = train_estimator(
                series, prior, folds, instruments, cells, recipe.settings, recipe.seed
            )
            estimator = replace(trained.estimator, forecasts_outages=estimator.forecasts_outages)
            errors = cross_validated_errors(model.basis, series, trained)
            summary |= {**trained.choices, "cross_validated_error": errors}
    identity = estimator.identity(model.identity)
    old = model.warm_state
    ends = read_series_states(old, estimator.blank_memory(), dict(old["age"].sizes))
    if recipe is not None:
        memories = warm_memories(estimator, model.series)
        ends = [replace(end, memory=memory) for memory, end in zip(memories, ends, strict=True)]
    warm_state = write_state(identity, ends, dict(old["age"].sizes), old.coords, old.time_axis)
    summary |= estimator.describe(network.clock.seasons)
    return replace(
        model,
        network=network,
        estimator=estimator,
        identity=identity,
        warm_state=warm_state,
        summary=summary,
    )


def read_history(network: SensorNetwork, readings: Any) -> Readings:
    history = network.read_history(readings)
    values = np.where(history.impossible, np.nan, history.values)
    if np.isnan(values).all():
        raise ValueError(
            "The readings hold no usable value to calibrate on: all are missing or impossible. "
            "Check their units and their period."
        )
    return replace(history, values=values)


def field_at_readings(network: SensorNetwork, history: Readings, field: xr.DataArray) -> np.ndarray:
    """The field (*leading, sensor) at the history's steps, NaN where it has none.

    An ensemble that the readings do not share has no step in common with them.
    """
    dim, nothing = network.grid.time_dim, np.full(history.values.shape, np.nan)
    if not set(field.dims) <= {*history.extra, dim, "sensor"}:
        return nothing
    times = Times.of(field.coords, dim, field.sizes.get(dim, 1))
    rows = network.clock.match(history.times, times)
    if (rows < 0).all():
        return nothing
    shared = {
        d: history.coords[d] for d in history.extra if d in field.indexes and d in history.coords
    }
    matched = field.isel({dim: rows[rows >= 0]}, missing_dims="ignore").reindex(shared)
    nothing[..., rows >= 0, :] = matched.variable.set_dims((*history.extra, dim, "sensor")).values
    return nothing


def calibrate_instruments(
    network: SensorNetwork,
    prior: Prior,
    stated: Instruments,
    cells: SensorCells,
    history: Readings,
    field: np.ndarray,
) -> tuple[Instruments, SensorNetwork]:
    """The instruments, and the network with what was learnt in its table."""
    readings, truth, schedules, stamps = [], [], [], []
    for index in np.ndindex(*history.values.shape[:-2]):
        reported = ~np.isnan(history.values[index]).all(axis=-1)
        if reported.any():
            rows, schedule = network.clock.place(history.times, reported, np.nan)
            readings.append(history.values[index][rows])
            truth.append(field[index][rows])
            schedules.append(schedule)
            stamps.extend(history.times.labels[rows])
    scaled, known = ((np.vstack(each) - cells.mean) * cells.scale for each in (readings, truth))
    schedule = _joined(schedules)
    if _is_unrelated(prior, stated, scaled, known, schedule):
        warn(
            "The readings follow the field no better than its climatology at the same times, as "
            "with a free-running model or another time zone. Calibrating from the readings alone."
        )
        known[:] = np.nan
    starts = steps_after_jumps(prior, stated.sites, scaled, known, schedule.seasons)
    if starts.any():
        moved = np.flatnonzero(starts)
        warn(
            f"The bias of the sensors {abridged([network.labels[n] for n in moved])} jumps during "
            f"their history: that of {network.labels[moved[0]]!r} at {stamps[starts[moved[0]]]}. They "
            "are calibrated on their readings since then. If those are the faulty ones, set them to "
            "NaN and calibrate again."
        )
        scaled[np.arange(len(scaled))[:, None] < starts] = np.nan
    past = History(scaled, known, schedule, network.grid.owners(network.cells))
    instruments, counts = calibrated_instruments(prior, stated, cells.noise * cells.scale, past)
    units = {} if network.grid.is_dataset else {"units": network.grid.fields[0].units}
    columns = {
        "bias": (instruments.bias.mean / cells.scale, "mean of reading less field"),
        "noise": (
            np.sqrt(instruments.variance.mean) / cells.scale,
            "standard deviation of the error",
        ),
    }
    table = network.table.assign(
        {
            name: ("sensor", values, {"long_name": text} | {k: v for k, v in units.items() if v})
            for name, (values, text) in columns.items()
        }
        | {"n_readings": ("sensor", counts, {"long_name": "good readings in the calibration"})}
    )
    return instruments, replace(network, table=table)


def _joined(schedules: list[Schedule]) -> Schedule:
    """One after another, with a break between them."""
    return replace(
        schedules[0],
        intervals=np.concatenate([np.append(HORIZON + 1, s.intervals[1:]) for s in schedules]),
        phases=np.vstack([each.phases for each in schedules]),
        seasons=np.vstack([each.seasons for each in schedules]),
    )


def _is_unrelated(
    prior: Prior, stated: Instruments, readings: np.ndarray, field: np.ndarray, schedule: Schedule
) -> bool:
    both = ~np.isnan(readings - field)
    sensors = both.sum(axis=0) >= _LEAST_OVERLAP
    if not sensors.any():
        return False
    normal = prior.expected(schedule.seasons)[:, stated.sites]
    ours, theirs = (np.where(both, each - normal, np.nan)[:, sensors] for each in (readings, field))
    ours, theirs = (np.sign(each - np.nanmedian(each, axis=0)) for each in (ours, theirs))
    return bool(np.nanmean(ours * theirs) < 0.1 * np.nanmean(theirs**2))
