"""Score every method against a known field."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.contents.labelling import bounded, derived_attrs
from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.contents.targets import AtCells, OnGrid, plan_chunks
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.estimating.marginals import Marginals, training_mean
from xsdeim.first_guess.predictors.stage import check_predictors
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.records import Record, masked_floats, read_record
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.time.bounds import coords_with_bounds
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array, as_dask
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.blocks.snapshots import tile_snapshots
from xsdeim.numerics.blocks.synthesis import expand
from xsdeim.numerics.deim import interpolate
from xsdeim.numerics.first_guess.sdeim.estimator import METHODS
from xsdeim.numerics.first_guess.sdeim.run import Run
from xsdeim.numerics.instruments.screening import Flag
from xsdeim.numerics.pod.projection import Projection, project
from xsdeim.numerics.sizes import BLOCK_VALUES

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
    model: ModelContents,
    field: Data,
    readings: Any,
    screen: bool | None = None,
    predictors: Any = None,
) -> xr.Dataset:
    """Errors by step and by cell. Without ``readings``, the sensors read the field exactly."""
    check_predictors(model, predictors)
    basis, grid = model.basis, model.grid
    if not len(model.network.cells):
        raise ValueError(
            "evaluate scores the fixed sensors of a fit, and this one has none. Compare "
            "the field with model.reconstruct(points=...) instead."
        )
    given = None if readings is None else model.read(readings)
    record = read_record(grid, field)
    record = replace(record, coords=record.coords.to_dataset().compute().coords)
    times = Times.of(record.coords, grid.time_dim, record.sizes.get(grid.time_dim, 1))
    clock = model.network.clock
    rows = None if given is None else _matching_rows(clock, grid.time_dim, record, times, given)
    if given is not None and rows is not None:
        _warn_of_missed_times(clock, given, rows)
    transforms = model.transforms
    truth = _projected(model, transforms.of_record(record).arrays, len(record.leading))
    if given is None or rows is None:
        given = _exact_readings(model, record, truth.readings)
        rows = _matching_rows(clock, grid.time_dim, record, times, given)

    estimation = Estimation(
        model, Inputs.of(model, given, None, predictors), None, Options(screen=screen)
    )
    estimation.warn()
    n_values = math.prod(given.shape) * int(grid.starts[-1])
    is_lazy = record.is_lazy or basis.modes.is_lazy or n_values > BLOCK_VALUES

    def on_grid(sizes: Mapping[Hashable, int]) -> OnGrid:
        return OnGrid(basis, grid, plan_chunks(basis, sizes, model.chunks, is_lazy))

    # Each estimate has an array (step, *space) for each field. Those of no method come last.
    target, estimates = on_grid(dict(zip(given.leading, given.shape, strict=True))), []
    seasons = row_seasons(model, given)
    for method in METHODS:
        parts = (partial(each, target, method) for each in (estimation.fields, estimation.errors))
        means = Marginals.at(
            model, seasons.reshape(*given.shape, seasons.shape[1]), target, *parts
        ).means()
        fields = zip(means, grid.fields, strict=True)
        estimates.append([each.reshape(-1, *field.shape)[rows] for each, field in fields])
    by_row = on_grid({grid.time_dim: len(rows)})
    best_fit = transforms.restored(by_row.expand(Estimate(truth.coefficients)))
    estimates += [bounded(model, best_fit), Marginals.at(model, seasons[rows], by_row).means()]
    if transforms:
        nothing = np.zeros_like(truth.coefficients)
        estimates.append(by_row.apply(expand, [nothing], [training_mean(basis)], []))
    by_step, by_cell = _squared_errors(model, record, estimates)
    energy = by_step[:, -1] if transforms else truth.energy
    energy, n_estimates = np.where(energy > 0, energy, np.nan), len(_ESTIMATES)

    bias = np.split(estimation.gather(Run.sensor_errors), 2, axis=-1)[0]
    is_good = estimation.gather(lambda run: run.flags, int(Flag.MISSING)) == Flag.GOOD
    observed = transforms.forward(given.values, model.network.cells).reshape(bias.shape) - bias
    observed = np.where(is_good, observed, np.nan).reshape(-1, len(model.network.cells))[rows]
    scores = {
        "relative_error": np.sqrt(by_step[:, :n_estimates] / energy[:, None]).T,
        "sensor_error": _sensor_errors(estimation, rows, truth.coefficients, observed).T,
        "climatology_error": np.sqrt(by_step[:, n_estimates] / energy),
    }
    if not transforms:
        error = _projected(model, estimates[0], 1).coefficients - truth.coefficients
        terms = _error_identity(estimation, error, np.isnan(observed), by_step)
        scores |= {name: term / energy for name, term in terms.items()}
    result = _rmse_maps(model, np.sqrt(by_cell[:n_estimates])).assign_coords(record.coords)
    for name, values in scores.items():
        dims = ("method", *record.leading) if values.ndim == 2 else record.leading
        attrs = {"long_name": _LONG_NAMES[name], "units": "1"}
        result[name] = (dims, values.reshape(values.shape[:-1] + record.shape), attrs)
    return result.isel({grid.time_dim: np.argsort(times.values)}, missing_dims="ignore")


def _error_identity(
    estimation: Estimation, error: np.ndarray, is_out: np.ndarray, by_step: np.ndarray
) -> dict[str, np.ndarray]:
    """S-DEIM's squared error off the modes, in Θ's row space, and in its kernel.

    ``error`` (step, mode) is that of its coefficients. Θ has only the sensors that reported, and
    Θ⁺Θ projects on to its row space.
    """
    model, estimator = estimation.model, estimation.model.estimator
    error_at_sensors = np.where(is_out, np.nan, error @ estimator.sensor_modes.T)
    in_row_space = interpolate(estimator.sensor_modes, error_at_sensors, np.zeros_like(error))
    off_modes = by_step[:, _ESTIMATES.index("best_fit")]
    if estimator.term is not None or estimation.guess or np.isfinite(model.bounds).any():
        off_modes = np.maximum(by_step[:, 0] - (error**2).sum(axis=1), 0)
    return {
        "truncation_term": off_modes,
        "interpolation_term": (in_row_space**2).sum(axis=1),
        "kernel_term": ((error - in_row_space) ** 2).sum(axis=1),
    }


def _exact_readings(model: ModelContents, record: Record, at_sensors: np.ndarray) -> Readings:
    """The transformed field (step, sensor) as readings, plus the bias that is to be removed."""
    network, instruments = model.all_sensors, model.estimator.instruments
    if model.added is not None:
        instruments = instruments.followed_by(model.added.instruments)
    coords = coords_with_bounds(network.clock, record, model.grid.time_dim)
    at_sensors = model.transforms.inverse(at_sensors, network.cells)
    exact = xr.DataArray(at_sensors.reshape(*record.shape, -1), coords, (*record.leading, "sensor"))
    readings = network.read(exact.assign_coords(sensor=network.labels))
    bias = instruments.bias.at(network.clock.seasons_at(readings.times))
    bias = bias * model.basis.field_spread[model.grid.owners(network.cells)]
    biased = model.transforms.forward(readings.values, network.cells) + bias
    values = model.transforms.inverse(biased, network.cells)
    return replace(readings, values=values).split(len(model.network.cells))


def _projected(model: ModelContents, arrays: Sequence[Array], n_leading: int) -> Projection:
    basis = model.basis
    snapshots = tile_snapshots(arrays, n_leading, basis.n_modes, lazy=basis.modes.is_lazy)
    modes = snapshots.tiling.split(basis.modes.stacks, snapshots.engine)
    return project(snapshots, modes, basis.pod, model.all_sensors.cells)


def _squared_errors(
    model: ModelContents, record: Record, estimates: Sequence[Sequence[Array]]
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums (step, estimate) and means (estimate, cell), over the values that exist."""
    grid, sums = model.grid, []
    weights = grid.split(model.basis.pod.norm_weights)
    for field, truth, weight, *own in zip(
        grid.fields, record.arrays, weights, *estimates, strict=True
    ):
        truth = truth.reshape(-1, *field.shape)
        if isinstance(own[0], da.Array):
            truth = truth if isinstance(truth, da.Array) else as_dask(truth, own[0].chunks)
            own = [as_dask(each, truth.chunks) for each in own]
            weight = as_dask(weight, truth.chunks[1:])
        truth, space = masked_floats(truth, field), tuple(range(1, truth.ndim))
        squares = [(each - truth).astype(float) ** 2 for each in own]
        by_step = [np.nansum(each * weight, axis=space) for each in squares]
        sums.append(
            (by_step, [np.nansum(each, 0) for each in squares], (~np.isnan(squares[0])).sum(0))
        )
    by_field, totals, counts = zip(*dask.compute(*sums), strict=True)
    means = [
        (t / np.where(n > 0, n, np.nan)).reshape(len(t), -1)
        for t, n in zip(totals, counts, strict=True)
    ]
    return np.sum(by_field, axis=0).T, np.hstack(means)


def _sensor_errors(
    estimation: Estimation, rows: np.ndarray, best_fit: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """The misfit (step, estimate) to the ``observed`` (step, sensor), over their anomaly."""
    model, estimator = estimation.model, estimation.model.estimator
    target = AtCells(model.basis, model.network.cells)
    at_sensors = [estimation.fields(target, method)[0] for method in METHODS]
    at_sensors = [each.reshape(-1, observed.shape[1])[rows] for each in at_sensors]
    stacked = np.stack([*at_sensors, *target.expand(Estimate(best_fit))], axis=1)
    bounds = model.bounds[model.grid.owners(target.cells)].T
    stacked = stacked.clip(*model.transforms.forward(bounds, target.cells))
    misfit = np.nansum(((stacked - observed[:, None]) * estimator.scale) ** 2, axis=2)
    energy = np.nansum(((observed - estimator.centre) * estimator.scale) ** 2, axis=1)[:, None]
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
