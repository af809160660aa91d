"""Score every method against a known field."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.fields import Data
from xsdeim.labels.grid.records import Record, read_record
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.time.bounds import coords_with_bounds
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn
from xsdeim.numerics.blocks.snapshots import tile_snapshots
from xsdeim.numerics.deim import interpolate
from xsdeim.numerics.estimation.background.estimator import METHODS
from xsdeim.numerics.estimation.fields import Estimate
from xsdeim.numerics.estimation.residuals import squared_errors
from xsdeim.numerics.pod.projection import project
from xsdeim.pipeline.analyse import Analysis, Request
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.label import derived_attrs
from xsdeim.pipeline.targets import AtCells

_ESTIMATES = (*METHODS, "best_fit")
_LONG_NAMES = {
    "relative_error": "error relative to the anomaly",
    "sensor_error": "misfit at the sensors relative to the readings' anomaly",
    "climatology_error": "error of the climatology relative to the anomaly",
    "truncation_term": "squared relative error of sdeim off the modes",
    "interpolation_term": "squared relative error of sdeim from interpolating truncation and noise",
    "kernel_term": "squared relative error of sdeim from the estimated kernel vector",
}


def evaluate(
    model: ModelContents, field: Data, readings: Any, screen: bool | None = None
) -> xr.Dataset:
    """Errors by step and by cell. Without ``readings``, the sensors read the field exactly."""
    basis, grid, estimator = model.basis, model.grid, model.estimator
    if not len(model.network.cells):
        raise ValueError(
            "evaluate scores fixed sensors, and the model has none. Compare the field with "
            "model.reconstruct(points=...) instead."
        )
    given = None if readings is None else model.network.read(readings)
    record = read_record(grid, field)
    record = replace(record, coords=record.coords.to_dataset().compute().coords)
    times = Times.of(record.coords, grid.time_dim, record.sizes.get(grid.time_dim, 1))
    clock = model.network.clock
    rows = None if given is None else _matching_rows(clock, grid.time_dim, record, times, given)
    if given is not None and rows is not None:
        _warn_of_missed_times(clock, given, rows)
    snapshots = tile_snapshots(
        record.arrays, len(record.leading), len(basis.modes), lazy=basis.modes.is_lazy
    )
    modes = snapshots.tiling.split(basis.modes.stacks, snapshots.engine)
    truth = project(snapshots, modes, basis.pod, model.network.cells)
    if given is None or rows is None:
        given = _exact_readings(model, record, truth.readings)
        rows = _matching_rows(clock, grid.time_dim, record, times, given)

    analysis = Analysis(model, given, None, None, Request(screen=screen))
    analysis.warn()
    passes, sdeim = analysis.passes, analysis.estimate.step(rows)
    estimates = [sdeim, *(passes.estimate(method).step(rows) for method in METHODS[1:])]
    n_rows = math.prod(given.shape)
    seasons = passes.gather(lambda run: run.seasons).reshape(n_rows, -1)[rows]
    climatology = estimator.prior.climatology.at(seasons)
    # These are (step, estimate, mode), for the methods, the best fit and the climatology.
    coefficients = np.stack(
        [*(each.coefficients for each in estimates), truth.coefficients, climatology], axis=1
    )
    further = None
    if sdeim.term is not None and sdeim.weights is not None:
        further = sdeim.term, sdeim.weights, basis.cell_table
    is_bounded = np.isfinite(model.bounds).any()
    limits = np.array([basis.by_cell(each) for each in model.bounds.T]) if is_bounded else None
    by_step, by_cell, projected = squared_errors(
        snapshots, modes, basis.pod, coefficients, further, limits
    )
    energy = np.where(truth.energy > 0, truth.energy, np.nan)

    observed = passes.gather(lambda run: run.readings).reshape(n_rows, -1)[rows]
    # S-DEIM's error splits into what lies off the modes, in Θ's row space, and in its kernel.
    # Θ has only the sensors that reported, and Θ⁺Θ projects on to its row space.
    error = coefficients[:, 0] + projected - truth.coefficients
    error_at_sensors = np.where(np.isnan(observed), np.nan, error @ estimator.sensor_modes.T)
    in_row_space = interpolate(estimator.sensor_modes, error_at_sensors, np.zeros_like(error))
    off_modes = by_step[:, _ESTIMATES.index("best_fit")]
    if further is not None or is_bounded:
        off_modes = np.maximum(by_step[:, 0] - (error**2).sum(axis=1), 0)
    scores = {
        "relative_error": np.sqrt(by_step[:, :-1] / energy[:, None]).T,
        "sensor_error": _sensor_errors(model, sdeim, coefficients[:, :-1], observed, limits).T,
        "climatology_error": np.sqrt(by_step[:, -1] / energy),
        "truncation_term": off_modes / energy,
        "interpolation_term": (in_row_space**2).sum(axis=1) / energy,
        "kernel_term": ((error - in_row_space) ** 2).sum(axis=1) / energy,
    }
    result = _rmse_maps(model, np.sqrt(by_cell[:-1])).assign_coords(record.coords)
    for name, values in scores.items():
        dims = ("method", *record.leading) if values.ndim == 2 else record.leading
        attrs = {"long_name": _LONG_NAMES[name], "units": "1"}
        result[name] = (dims, values.reshape(values.shape[:-1] + record.shape), attrs)
    return result.isel({grid.time_dim: np.argsort(times.values)}, missing_dims="ignore")


def _exact_readings(model: ModelContents, record: Record, at_sensors: np.ndarray) -> Readings:
    """The field (step, sensor) as readings, plus the bias that the estimator will remove."""
    network, estimator = model.network, model.estimator
    coords = coords_with_bounds(network.clock, record, model.grid.time_dim)
    exact = xr.DataArray(at_sensors.reshape(*record.shape, -1), coords, (*record.leading, "sensor"))
    readings = network.read(exact.assign_coords(sensor=network.labels))
    bias = estimator.instruments.bias.at(network.clock.seasons_at(readings.times))
    return replace(readings, values=readings.values + bias / estimator.scale)


def _sensor_errors(
    model: ModelContents,
    sdeim: Estimate,
    coefficients: np.ndarray,
    observed: np.ndarray,
    limits: np.ndarray | None,
) -> np.ndarray:
    """The misfit (step, estimate) to the ``observed`` anomalies (step, sensor), over their norm."""
    estimator, cells = model.estimator, model.network.cells
    at_sensors = coefficients @ estimator.sensor_modes.T
    # S-DEIM comes first, and may have a part beyond the modes.
    (at_cells,) = AtCells(model.basis, cells).expand(sdeim)
    at_sensors[:, 0] = (at_cells - estimator.centre) * estimator.scale
    if limits is not None:
        at_sensors = at_sensors.clip(*(limits[:, cells] - estimator.centre) * estimator.scale)
    misfit = np.nansum((at_sensors - observed[:, None]) ** 2, axis=2)
    energy = np.nansum(observed**2, axis=1, keepdims=True)
    return np.sqrt(misfit / np.where(energy > 0, energy, np.nan))


def _rmse_maps(model: ModelContents, rmse: np.ndarray) -> xr.Dataset:
    grid = model.grid
    attrs = [
        derived_attrs(field.name, field.attrs, "root mean square error of {}")
        for field in grid.fields
    ]
    maps = grid.label(
        grid.split(rmse), ["method"], xr.Coordinates({"method": list(_ESTIMATES)}), attrs
    )
    if not grid.is_dataset:
        return maps.to_dataset(name="rmse")
    names = {field.name: f"rmse_{field.name}" for field in grid.fields}
    return maps.rename_vars(names).drop_attrs(deep=False)


def _warn_of_missed_times(clock: Clock, readings: Readings, rows: np.ndarray) -> None:
    """Warn of the field's times that have no readings, or fall between their steps.

    Reindexing readings to the field's times would otherwise hide that they were taken at others.
    """
    reported = ~np.isnan(readings.values).all(axis=-1)
    remedy = "Check that both cover the same period, or align them with Model.resample."
    if not reported.ravel()[rows].any():
        warn(f"There are no readings at any of the field's times, only NaN. {remedy}")
        return
    is_step = np.zeros(reported.shape, bool)
    for index in np.ndindex(*reported.shape[:-1]):
        is_step[index][clock.place(readings.times, reported[index], np.nan)[0]] = True
    if len(missed := rows[~is_step.ravel()[rows]]):
        first = readings.times.labels[missed[0] % reported.shape[-1]]
        warn(
            f"{len(missed)} of the field's times, such as {first}, fall between the readings' "
            f"steps, and have no score. {remedy}"
        )


def _matching_rows(
    clock: Clock, time_dim: Hashable, record: Record, times: Times, readings: Readings
) -> np.ndarray:
    """For each step of the field, in C order, the flat position of its readings."""
    if set(record.leading) != set(readings.leading):
        raise ValueError(
            f"The field varies along {record.leading} and the readings along {readings.leading}. "
            "Give both the same dimensions."
        )
    positions = np.arange(math.prod(readings.shape)).reshape(readings.shape)
    rows = xr.Variable(readings.leading, positions)
    for dim, size in ({time_dim: 1} | record.sizes).items():
        if dim == time_dim and "steps" not in (times.kind, readings.times.kind):
            # As numbers, stamps match whatever their resolution or time zone.
            labels, found = times.labels, pd.Index(readings.times.values).get_indexer(times.values)
            if times.axis != readings.times.axis:
                raise ValueError(
                    f"The field's times are {times.axis}, and the readings' are "
                    f"{readings.times.axis}. Use one calendar."
                )
            bounded = times.with_bounds(record.time_bounds)
            has_bounds = bounded.bounds is not None and readings.times.bounds is not None
            if has_bounds and clock.monthly is not None:
                # The same stamp may end one side's month and start the other's.
                found = clock.match(bounded, readings.times)
        elif dim in record.coords.xindexes and dim in readings.coords.xindexes:
            labels, offered = record.coords[dim].to_index(), readings.coords[dim].to_index()
            found = np.arange(size) if offered.equals(labels) else offered.get_indexer(labels)
        elif rows.sizes.get(dim, 1) == size:
            continue
        else:
            raise ValueError(
                f"The field has {size} entries along {dim!r} and the readings {rows.sizes[dim]}. "
                "Label both along it, or select as many in each."
            )
        if (found < 0).any():
            raise ValueError(
                f"The readings lack {dim}={labels[found.argmin()]}, which the field has. "
                "Select the same labels in both, or add NaN readings there."
            )
        rows = rows.isel({dim: found}, missing_dims="ignore")
    return rows.transpose(*record.leading).values.ravel()
