"""Turn readings in any form into xarray, with a model to settle what is unclear."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.files.cf.netcdf import is_utc
from xsdeim.labels.files.frames import frame_table, is_frame, type_name
from xsdeim.labels.files.options import Options, TimeOptions, Vocabulary
from xsdeim.labels.files.series import Series
from xsdeim.labels.files.text.sources import find_files, names_files
from xsdeim.labels.files.times.parsing import with_times
from xsdeim.labels.grid.decoding.gate import through_gate
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.names import SensorIndex, as_text, station_variables
from xsdeim.labels.readings.assembly import assemble
from xsdeim.labels.readings.opening import find_series, in_units, load
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times, edge_names
from xsdeim.labels.units import conversion


def from_files(source: Any, grid: Grid, clock: Clock | Times) -> Any:
    """Open a path, or a list or a dict of them, for a model. Others pass through."""
    return from_tables(source, grid, clock) if names_files(source) else source


def as_xarray(
    source: Any, grid: Grid, clock: Clock | Times, sensors: SensorIndex | None = None
) -> xr.DataArray | xr.Dataset:
    """Readings in any form."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        return through_gate(source, grid.time_dim, [grid.member_dim])
    if sensors is not None and _is_plain_array(source, grid, sensors):
        coords = {grid.time_dim: source.index.to_numpy(), "sensor": list(map(as_text, source))}
        return xr.DataArray(source.to_numpy(), coords, list(coords), attrs=dict(source.attrs))
    if not names_files(source) and not is_frame(source):
        raise TypeError(
            "Readings must be a path, or a DataArray, a Dataset or a pandas DataFrame with labels, "
            f"not {type_name(source)}. Model.observe shows the form."
        )
    return from_tables(source, grid, clock, sensors)


def _is_plain_array(source: Any, grid: Grid, sensors: SensorIndex) -> bool:
    """A frame of floats by dates and sensors leaves nothing to find, so a live step is quick."""
    return (
        isinstance(source, pd.DataFrame)
        and isinstance(source.index, pd.DatetimeIndex)
        and source.index.tz is None
        and source.index.name in (None, grid.time_dim)
        and not source.index.hasnans
        and source.index.is_unique
        and not isinstance(source.attrs.get("units"), Mapping)
        and source.to_numpy().dtype.kind == "f"
        and sensors.count(source.columns) == source.shape[1]
    )


def from_tables(
    source: Any, grid: Grid, clock: Clock | Times, sensors: SensorIndex | None = None
) -> Any:
    """Files, a DataFrame, a Series or a dict as xarray, with a variable for each of the model's.

    The model's variables, coordinates, calendar and ``sensors`` stand in for the arguments of
    `open_readings`.
    """
    model = Vocabulary.of(grid, sensors)
    options = Options(times=TimeOptions.of(clock, grid.time_dim), model=model)
    if names_files(source):
        files = find_files(source)
        loaded = list(load(files, options, needs_times=len(files) > 1 or clock.kind != "steps"))
    else:
        table = frame_table(source, "The table", options)
        files, loaded = [], [(None, with_times(table, options) or table)]
    (file, first), has_times = loaded[0], True
    if isinstance(first, xr.Dataset):
        is_alone = len(files) == 1 and files[0].station is None
        if is_alone and station_variables(first.variables) and is_utc(first):
            return as_xarray(first, grid, clock)
    elif not (has_times := "time" in first.frame):
        counted = first.frame.assign(time=np.arange(len(first.frame)))[["time", *first.frame]]
        loaded = [(file, replace(first, frame=counted))]

    held = []
    for field in grid.fields if len(model.variables) > 1 else ():
        parts = find_series(loaded, files, replace(options, value=field.name), may_lack=True)
        # A wide table names any variable in its headings.
        if parts and not parts[0].is_wide:
            parts = [_without_suffix(part, f":{field.name}") for part in parts]
            held.append(_in_one_unit(_along_sensors(parts, grid, model, has_times), field))
    if held:
        return xr.merge(held, "no_conflicts", "outer")
    parts = find_series(loaded, files, options)
    return _along_sensors(parts, grid, model, has_times)


def _without_suffix(part: Series, suffix: str) -> Series:
    """The sensors of several variables are labelled "station:variable"."""
    return replace(part, labels=[label.removesuffix(suffix) for label in part.labels])


def _along_sensors(
    parts: list[Series], grid: Grid, model: Vocabulary, has_times: bool
) -> xr.DataArray:
    if not has_times and any(part.labels and not part.is_wide for part in parts):
        raise ValueError(f"A long table needs a column of times. Name it {grid.time_dim!r}.")
    readings = assemble([in_units(part, None) for part in parts], model)
    names = {"station": "sensor", "time": grid.time_dim}
    names.update(zip(edge_names("time"), edge_names(grid.time_dim), strict=True))
    readings = readings.rename({a: b for a, b in names.items() if a in readings.coords and a != b})
    readings.name = readings.name if readings.name in model.variables else None
    return readings if has_times else readings.drop_vars([grid.time_dim])


def _in_one_unit(readings: xr.DataArray, field: Field) -> xr.DataArray:
    """The variables of a Dataset cannot each have units that vary between the stations."""
    readings = readings.rename(field.name)
    if "units" not in readings.coords:
        return readings
    stated = readings["units"].values
    maps = [conversion(own or None, field.units, "the readings", {}, field.attrs) for own in stated]
    factors, offsets = np.transpose(maps)
    return readings.copy(data=readings.values * factors + offsets).drop_vars("units")
