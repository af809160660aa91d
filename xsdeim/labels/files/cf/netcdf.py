"""Read the stations of a netCDF file in any of CF's layouts for time series."""

import contextlib
import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xsdeim.labels.cells import CellError
from xsdeim.labels.conventions import bounds_of, find_role, holds_dates
from xsdeim.labels.files.cf.samples import columns_of, is_link, unfolded, vertices_of
from xsdeim.labels.files.cf.variables import (
    find_values,
    likeliest_station,
    likely_times,
)
from xsdeim.labels.files.columns import COORDINATES, as_label, find, role
from xsdeim.labels.files.numbers import counts_backwards, split_missing, without_codes
from xsdeim.labels.files.options import Options
from xsdeim.labels.files.roles import AbsentVariable
from xsdeim.labels.files.series import Series
from xsdeim.labels.files.table import is_among
from xsdeim.labels.files.text.sources import File
from xsdeim.labels.grid.decoding import validity
from xsdeim.labels.grid.decoding.fields import FILLS
from xsdeim.labels.grid.decoding.gate import through_gate
from xsdeim.labels.names import UNITS_NAMES, abridged, as_text, find_column
from xsdeim.labels.time import zones
from xsdeim.messages import require

_KEPT_ATTRS = ("standard_name", "long_name", "units", "units_metadata", "cell_methods", "positive")
_GLOBAL_NAMES = ("station_id", "station", "station_name", "platform_code", "site_code", "wmo_id")
_STATION, _UNWRITTEN = "_station", 9.969209968386869e36


def load_dataset(file: File, data: bytes) -> xr.Dataset:
    netcdf4 = require("netCDF4", extra="netcdf")
    try:
        # The netCDF library crashes if two threads call it. xarray holds its lock only to read
        # values, so the lock is held here throughout, and xarray must not take it again.
        with NETCDF4_PYTHON_LOCK, netcdf4.Dataset("stations", memory=data) as root:
            groups, store = list(root.groups), xr.backends.NetCDF4DataStore(root, lock=False)
            dataset = decoded(xr.open_dataset(store, decode_cf=False))
            is_grid = _is_grid(dataset)
            dataset = dataset if is_grid else dataset.load()
            dataset.set_close(None)
    except (OSError, RuntimeError, ValueError) as error:
        raise ValueError(f"{file.name} cannot be read as netCDF: {error}") from error
    if groups and not any(each.ndim for each in dataset.data_vars.values()):
        raise ValueError(
            f"{file.name} keeps its data in the groups {abridged(groups)}. Open it with "
            "xr.open_datatree, and pass the group's Dataset to the model."
        )
    if is_grid:
        raise ValueError(
            f"{file.name} holds a grid, not stations. Open it with xarray; Model.observe takes "
            "readings from a field."
        )
    return dataset


def decoded(dataset: xr.Dataset, kind: str = "dates") -> xr.Dataset:
    """Decode a raw Dataset, whose times are of this ``kind``."""
    for variable in dataset.variables.values():
        if kind != "numbers":
            _respell(variable.attrs, variable.dtype)
        if variable.dtype.kind == "f" and variable.attrs.keys().isdisjoint(FILLS):
            # What was never written holds the default of netCDF.
            variable.attrs["_FillValue"] = variable.dtype.type(_UNWRITTEN)
    return xr.decode_cf(
        dataset, decode_times=kind != "numbers", decode_timedelta=kind == "durations"
    )


def is_utc(dataset: xr.Dataset) -> bool:
    return all(each.attrs.get("time_zone", "UTC") == "UTC" for each in dataset.variables.values())


def dataset_series(dataset: xr.Dataset, file: File, options: Options, given: str | None) -> Series:
    if str(dataset.attrs.get("featureType")).lower().startswith(("trajectory", "point")):
        raise ValueError(f"{file.name} holds observations that move, not stations. Use xarray.")
    dataset = through_gate(dataset)
    variables = dict(dataset.variables)
    along = {name: each for name, each in variables.items() if each.ndim}
    if (time := next(iter(likely_times(along) or likely_times(variables)), None)) is None:
        raise ValueError(f"{file.name} has no times among {abridged(list(variables))}.")
    name = _value_variable(variables, time, options, file)
    label = find(variables, options.station) or likeliest_station(variables, [time])
    if options.station is not None and find(variables, options.station) is None:
        given = given or str(options.station)
    dim = _station_dim(variables, name, time, label, file)
    n_stations = dataset.sizes.get(dim, 1)
    if given is not None and n_stations > 1:
        raise ValueError(
            f"{file.name} has no variable {given!r}, and is not that one station's file: it has "
            f"{n_stations} stations. Open it without station= or a dict."
        )
    labels = [given] if given else station_labels(dataset, label, n_stations, file)
    flags = {wanted: find(variables, wanted) for wanted in options.where}
    numbered = {_STATION: (dim, np.arange(n_stations)) if dim in dataset.dims else 0}
    samples = unfolded(dataset.assign(numbered), is_whole=True)
    found = columns_of(samples, name, [time, _STATION, name, *filter(None, flags.values())])
    times, numbers, values = (found[each].values for each in (time, _STATION, name))
    values = _without_marks(values, variables[name], split_missing(options.missing)[1])
    # Room may have been set aside and never written.
    written = pd.notna(times)
    if samples[name].count() < dataset[name].count() or (~written & ~np.isnan(values)).any():
        raise ValueError(f"{file.name} has readings of {name!r} without a time or a station.")
    for wanted, kept in options.where.items():
        if flags[wanted] not in found:
            raise ValueError(f"{file.name} has no variable {wanted!r} beside {name!r} for where=.")
        values = np.where(is_among(found[flags[wanted]].values, kept), values, np.nan)
    times, numbers, values = times[written], numbers[written], values[written]
    bounds, edges = None, bounds_of(samples.variables, time)
    if holds_dates(variables[time]):
        local = times
        stated = variables[time].attrs.get("time_zone")
        try:
            zone = zones.choose_zone([stated and zones.named_zone(stated)], options.times.zone)
            times = zones.to_utc(times, zone, numbers)
        except CellError as error:
            raise ValueError(
                f"{file.name}: the time {pd.Index(times)[error.position]} {error}"
            ) from None
        if edges is not None and holds_dates(edges):
            bounds = vertices_of(samples, name, edges)[written] + (times - local)[:, None]
    attrs = _kept(variables[name])
    units = [attrs.pop("units", None)] * n_stations
    column = find_column(variables, *UNITS_NAMES)
    if column is not None and variables[column].dims in ((), (dim,)):
        cells = np.broadcast_to(variables[column].values, n_stations)
        units = [as_text(cell) or shared for cell, shared in zip(cells, units, strict=True)]
    coords = station_coords(variables, dim, skip=(name, time, label, column, "sensor"))
    roles = {find_role(variables, which): usual for which, usual in COORDINATES.items()}
    moving = [n for n in roles if n is not None and variables[n].size > n_stations]
    tracks = {roles[n]: own.values[written] for n, own in columns_of(samples, name, moving).items()}
    described = units, str(name), None, coords, attrs
    return Series(
        file.name, labels, numbers, times, values, *described, bounds=bounds, tracks=tracks
    )


def station_labels(dataset: xr.Dataset, label: Any, count: int, file: File) -> list[str]:
    """Without a ``label`` variable, stations are numbered, and a lone one is named by its file."""
    if label is not None:
        return [as_label(each) for each in dataset[label].values.ravel()[:count].tolist()]
    if count > 1:
        return [str(number) for number in range(count)]
    stated = (as_text(dataset.attrs[key]) for key in _GLOBAL_NAMES if key in dataset.attrs)
    return [next(stated, file.stem)]


def _is_grid(dataset: xr.Dataset) -> bool:
    found = [find_role(dataset.variables, each) for each in COORDINATES]
    dims = {dim for name in found if name is not None for dim in dataset[name].dims}
    is_series = "timeseries" in str(dataset.attrs.get("featureType")).lower()
    return sum(dataset.sizes[dim] > 1 for dim in dims) > 1 and not is_series


def _kept(variable: xr.Variable) -> dict[str, Any]:
    return {key: variable.attrs[key] for key in _KEPT_ATTRS if key in variable.attrs}


def _respell(attrs: dict[Any, Any], dtype: np.dtype) -> None:
    """Put attributes as xarray reads them. A zone that it cannot apply is left in ``time_zone``."""
    if isinstance(units := attrs.get(find_column(attrs, *UNITS_NAMES)), str):
        attrs["units"] = units
    if dtype.kind in "fiu" and isinstance(attrs.get("missing_value"), str):
        with contextlib.suppress(ValueError):
            attrs["missing_value"] = float(attrs["missing_value"])
    if not isinstance(units, str) or " since " not in units:
        return
    attrs["units"], stated = zones.split_epoch(units)
    if stated := stated or str(attrs.get("time_zone", attrs.get("timezone", ""))):
        attrs["time_zone"] = stated
        if isinstance(zone := zones.named_zone(stated), datetime.timezone):
            attrs["time_zone"] = "UTC"
            if zone != datetime.UTC:
                clock = "" if ":" in attrs["units"] else " 00:00:00"
                attrs["units"] += clock + zone.tzname(None).removeprefix("UTC")


def _value_variable(
    variables: dict[Any, xr.Variable], time: Hashable, options: Options, file: File
) -> Hashable:
    # In a ragged series of profiles, the times lie along the profiles and the values do not.
    sampled = {each.attrs.get("sample_dimension") for each in variables.values()}
    series = [
        name
        for name, each in variables.items()
        if each.dtype.kind in "fiu"
        and ({*variables[time].dims} <= {*each.dims} or sampled & {*each.dims})
        and name not in (time, *each.dims)
        and not is_link(each)
    ]
    if options.value is not None:
        standard = [n for n in series if variables[n].attrs.get("standard_name") == options.value]
        if (found := find(series, options.value)) is None and len(standard) != 1:
            raise AbsentVariable(
                f"{file.name} has no variable {options.value!r}. Choose value= from {series}."
            )
        return found or standard[0]
    own = [found for each in options.model.variables if (found := find(series, each)) is not None]
    what, remedy = f"the readings in {file.name}", "Choose one with value= of xsdeim.open_readings."
    return own[0] if len(own) == 1 else find_values(variables, own or series, what, remedy)


def _station_dim(
    variables: dict[Any, xr.Variable], name: Hashable, time: Hashable, label: Any, file: File
) -> Hashable | None:
    """None for a lone station. A series of profiles counts if each profile has one level."""
    links = sorted(filter(is_link, variables.values()), key=lambda v: "sample_dimension" in v.attrs)
    if len(links) > 1 and (links[-1] > 1).any():
        raise ValueError(f"{file.name} holds profiles. Open it with xarray, and select a level.")
    if links:
        return links[0].attrs.get("instance_dimension", links[0].dims[0])
    readings, named = variables[name], () if label is None else variables[label].dims
    of_time = variables[time].dims if named else variables[time].dims[-1:]
    others = [d for d, n in readings.sizes.items() if d in named or (n > 1 and d not in of_time)]
    positions = list(filter(None, (find_role(variables, which) for which in COORDINATES)))
    placed = {dim for each in positions for dim in variables[each].dims}
    if len(others) > 1 or ((label or positions) and not {*others} <= {*named, *placed}):
        raise ValueError(
            f"{file.name}: {name!r} varies along {readings.dims}, which is more than stations and "
            "time. Open it with xarray, and select one value for each."
        )
    return next(iter(others), None)


def _without_marks(values: np.ndarray, variable: xr.Variable, marks: list[float]) -> np.ndarray:
    """The user's ``marks`` for gaps may be as the file stores them, before unpacking."""
    values = values.astype(np.result_type(values.dtype, np.float32))
    if marks and (packed := validity.packing(variable)) != (1, 0):
        values = np.where(np.isin(validity.as_stored(values, *packed), marks), np.nan, values)
    return without_codes(values, marks)


def station_coords(
    variables: dict[Any, xr.Variable], dim: Any, skip: tuple[Any, ...]
) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """What describes each station along ``dim``, with positions as ``lat`` and ``lon``."""
    names = {find_role(variables, which): name for which, name in COORDINATES.items()}
    size = next((each.sizes[dim] for each in variables.values() if dim in each.dims), 1)
    coords = {}
    for name, each in variables.items():
        if name in (*skip, "station") or is_link(each):
            continue
        if name in names and each.size > size and (dim in each.dims or size == 1):
            # A mooring that reports its position is where it first says that it is.
            rows = each.transpose(*[dim] * (dim in each.dims), ...).values.reshape(size, -1)
            values = rows[np.arange(size), np.isfinite(rows).argmax(axis=1)]
        elif each.dims == (dim,) or (each.size == 1 and (name in names or role(name))):
            values = np.broadcast_to(each.values.ravel(), size)
        else:
            continue
        if values.dtype.kind in "SO":
            values = np.array([as_text(value) for value in values])
        attrs = _kept(each)
        if name in names and counts_backwards(str(attrs.get("units"))):
            values, attrs = -values, {}
        coords[names.get(name, str(name))] = values, attrs
    return coords
