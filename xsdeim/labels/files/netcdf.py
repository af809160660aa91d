"""Read the stations of a netCDF file in any of CF's layouts for time series."""

import threading
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import find_role, holds_dates, reference
from xsdeim.labels.files import dates
from xsdeim.labels.files.columns import find, role
from xsdeim.labels.files.numbers import CellError, split_missing, without_codes
from xsdeim.labels.files.series import COORDINATES, AbsentVariable, Choice, Series
from xsdeim.labels.files.sources import File
from xsdeim.labels.files.table import Options
from xsdeim.labels.names import abridged, as_text, station_variables
from xsdeim.messages import require

_KEPT_ATTRS = ("standard_name", "long_name", "units", "units_metadata", "cell_methods", "positive")
_GLOBAL_NAMES = ("station_id", "station", "station_name", "platform_code", "site_code", "wmo_id")
# The netCDF library is not safe for threads.
_LOCK = threading.Lock()


def load_dataset(file: File, data: bytes) -> xr.Dataset:
    netcdf4 = require("netCDF4", extra="netcdf")
    try:
        with _LOCK:
            store = xr.backends.NetCDF4DataStore(netcdf4.Dataset("stations", memory=data))
            with xr.open_dataset(store, decode_timedelta=False) as dataset:
                is_grid = _is_grid(dataset)
                dataset = dataset if is_grid else dataset.load()
    except (OSError, RuntimeError, ValueError) as error:
        raise ValueError(f"{file.name} cannot be read as netCDF: {error}") from error
    if is_grid:
        raise ValueError(
            f"{file.name} holds a grid, not stations. Open it with xarray; Model.observe takes "
            "readings from a field."
        )
    return dataset


def dataset_series(
    dataset: xr.Dataset, file: File, choice: Choice, options: Options, given: str | None
) -> Series:
    if str(dataset.attrs.get("featureType")).lower().startswith(("trajectory", "point")):
        raise ValueError(f"{file.name} holds observations that move, not stations. Use xarray.")
    variables = dict(dataset.variables)
    dated = [name for name, each in variables.items() if holds_dates(each) and each.ndim]
    time = find_role({name: variables[name] for name in dated} or variables, "time")
    if (time := time or next(iter(dated), None)) is None:
        raise ValueError(f"{file.name} has no times among {abridged(list(variables))}.")
    name = _value_variable(variables, time, choice, file)
    readings = variables[name]
    label = find(variables, choice.station) or _station_variable(variables, time)
    if choice.station is not None and find(variables, choice.station) is None:
        given = given or str(choice.station)
    owners = _owners(variables, readings, time, label)
    if owners is None:
        raise ValueError(
            f"{file.name}: {name!r} varies along {readings.dims}, which is more than stations and "
            "time. Open it with xarray, and select one value for each."
        )
    dim = owners.attrs.get("instance_dimension", next(iter(owners.dims), None))
    n_stations = dataset.sizes.get(dim, 1)
    if given is not None and n_stations > 1:
        raise ValueError(
            f"{file.name} has no variable {given!r}, and is not that one station's file: it has "
            f"{n_stations} stations. Open it without station= or a dict."
        )
    if given is None and label is not None:
        labels = [as_text(each) for each in variables[label].values.ravel()[:n_stations].tolist()]
    elif n_stations > 1:
        labels = [str(number) for number in range(n_stations)]
    else:
        stated = (as_text(dataset.attrs[key]) for key in _GLOBAL_NAMES if key in dataset.attrs)
        labels = [given or next(stated, file.stem)]
    times, numbers = (
        each.to_base_variable().set_dims(readings.sizes).values.ravel()
        for each in (variables[time], owners)
    )
    values = without_codes(_valid(readings).ravel(), split_missing(options.missing)[1])
    # Room that was set aside and never written.
    written = pd.notna(times) & (numbers >= 0) & (numbers < n_stations)
    if (~written & ~np.isnan(values)).any():
        raise ValueError(f"{file.name} has readings of {name!r} without a time or a station.")
    times, numbers, values = times[written], numbers[written].astype(int), values[written]
    zone = options.times.zone
    if zone is not None and times.dtype.kind == "M" and not _states_zone(variables[time]):
        try:
            times = dates.to_utc(times, zone, numbers)
        except CellError as error:
            raise ValueError(f"{file.name}: the time {times[error.position]} {error}") from None
    attrs = _kept(readings)
    units = [attrs.pop("units", None)] * n_stations
    coords = _coords(variables, dim, skip=(name, time, label))
    return Series(file.name, labels, numbers, times, values, units, str(name), None, coords, attrs)


def _is_grid(dataset: xr.Dataset) -> bool:
    found = [find_role(dataset.variables, each) for each in COORDINATES]
    dims = {dim for name in found if name is not None for dim in dataset[name].dims}
    is_series = "timeseries" in str(dataset.attrs.get("featureType")).lower()
    return sum(dataset.sizes[dim] > 1 for dim in dims) > 1 and not is_series


def _kept(variable: xr.Variable) -> dict[str, Any]:
    return {key: variable.attrs[key] for key in _KEPT_ATTRS if key in variable.attrs}


def _states_zone(time: xr.Variable) -> bool:
    _, _, clock = reference(time, "units").partition(":")
    return any(mark in clock for mark in ("Z", "UTC", "+", "-"))


def _value_variable(
    variables: dict[Any, xr.Variable], time: Hashable, choice: Choice, file: File
) -> Hashable:
    helpers = {
        word
        for each in variables.values()
        for attribute in ("ancillary_variables", "bounds", "coordinates")
        for word in reference(each, attribute).split()
    }
    series = [
        name
        for name, each in variables.items()
        if each.dtype.kind in "fiu"
        and {*variables[time].dims} <= {*each.dims}
        and name not in (time, *each.dims)
        and "instance_dimension" not in each.attrs
    ]
    if choice.value is not None:
        standard = [n for n in series if variables[n].attrs.get("standard_name") == choice.value]
        if (found := find(series, choice.value)) is None and len(standard) != 1:
            raise AbsentVariable(
                f"{file.name} has no variable {choice.value!r}. Choose value= from {series}."
            )
        return found or standard[0]
    own = [found for each in choice.variables if (found := find(series, each)) is not None]
    likely = own or [
        name
        for name in series
        if name not in helpers
        and "flag_meanings" not in variables[name].attrs
        and role(name) not in ("note", "station", *COORDINATES)
    ]
    if len(likely) != 1:
        raise ValueError(
            f"{file.name}: any of the variables {abridged(likely or list(variables), 30)} could "
            "hold the readings. Choose one with value= of xsdeim.open_readings."
        )
    return likely[0]


def _station_variable(variables: dict[Any, xr.Variable], time: Hashable) -> Any:
    found = station_variables(variables, skip=[time])
    # Names are better than a count, and must tell the stations apart.
    return max(
        found,
        key=lambda name: (
            (values := variables[name].values.ravel().tolist()) != list(range(len(values))),
            len(set(values)),
        ),
        default=None,
    )


def _owners(
    variables: dict[Any, xr.Variable], readings: xr.Variable, time: Hashable, label: Any
) -> xr.Variable | None:
    """Each reading's station, by position. A ragged layout's own dimension is in the attributes."""
    for each in variables.values():
        if (dim := each.attrs.get("sample_dimension")) in readings.dims:
            counts = np.nan_to_num(each.values).astype(int)
            numbers = np.repeat(np.arange(each.size), counts)[: readings.sizes[dim]]
            numbers = np.pad(numbers, (0, readings.sizes[dim] - len(numbers)), constant_values=-1)
            return xr.Variable(dim, numbers, {"instance_dimension": each.dims[0]})
        if "instance_dimension" in each.attrs and {*each.dims} <= {*readings.dims}:
            return each
    named = () if label is None else variables[label].dims
    dims = [dim for dim in readings.dims if readings.sizes[dim] > 1 or dim in named]
    others = [dim for dim in dims if dim not in variables[time].dims[-1:] or dim in named]
    if named and variables[time].ndim > 1:
        others = [dim for dim in dims if dim in named or dim not in variables[time].dims]
    positions = list(filter(None, (find_role(variables, which) for which in COORDINATES)))
    placed = {dim for name in positions for dim in variables[name].dims}
    if len(others) > 1 or ((label or positions) and not {*others} <= {*named, *placed}):
        return None
    shape = [readings.sizes[dim] for dim in others]
    return xr.Variable(others, np.arange(np.prod(shape, dtype=int)).reshape(shape))


def _valid(readings: xr.Variable) -> np.ndarray:
    """NaN outside the valid range, which xarray does not apply."""
    values = readings.values.astype(np.result_type(readings.dtype, np.float32))
    attrs, encoding = readings.attrs, readings.encoding
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for limit, beyond in ((low, np.less), (high, np.greater)):
        if isinstance(limit, np.integer) and encoding.keys() & {"scale_factor", "add_offset"}:
            packed = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
            values[beyond(packed.round(), limit)] = np.nan
        elif isinstance(limit, np.number):
            values[beyond(values, values.dtype.type(limit))] = np.nan
    return values


def _coords(
    variables: dict[Any, xr.Variable], dim: Any, skip: tuple[Any, ...]
) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    names = {find_role(variables, which): name for which, name in COORDINATES.items()}
    size = next((each.sizes[dim] for each in variables.values() if dim in each.dims), 1)
    coords = {}
    for name, each in variables.items():
        if name in (*skip, "station", "sensor") or "sample_dimension" in each.attrs:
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
        coords[names.get(name, str(name))] = values, _kept(each)
    return coords
