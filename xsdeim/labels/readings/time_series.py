"""Readings from xarray, CF timeSeries included, as a DataArray along time and sensor."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import bounds_of, find_role, has_role, holds_dates, tells_dates
from xsdeim.labels.files.cf.samples import columns_of, unfolded
from xsdeim.labels.files.cf.variables import (
    find_values,
    likeliest_station,
    likely_times,
)
from xsdeim.labels.files.options import all_coords
from xsdeim.labels.files.times.stamps import parse_stamps
from xsdeim.labels.grid.decoding.fields import decode, find_time_dim
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import (
    UNITS_NAMES,
    SensorIndex,
    as_text,
    find_column,
    find_columns,
    station_variables,
)
from xsdeim.labels.readings.attributes import decoded_attrs, side_by_side
from xsdeim.labels.readings.forms import from_tables
from xsdeim.labels.sites.positions import given_positions
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times


@dataclass(frozen=True)
class SeriesReader:
    """If ``is_own_record``, the sensors are the record's stations, and a record is readings."""

    grid: Grid
    clock: Clock
    sensor_index: SensorIndex
    is_own_record: bool = False

    def read(self, readings: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """The sensors of a list, which may leave some out, are marked ``ONLY_REPORTING``."""
        along = next(iter(self.grid.sizes))
        variables = getattr(readings, "variables", readings.coords.variables)
        if self.is_own_record and along in readings.dims and not station_variables(variables):
            readings = readings.assign_coords(sensor=(along, readings[along].values))
        if isinstance(readings, xr.Dataset):
            readings = readings.set_coords(find_columns(readings.data_vars, UNITS_NAMES))
        readings = split_variables(readings, self.grid)
        if isinstance(readings, xr.DataArray):
            return self._from_array(readings)
        if stations := self._variables_that_are_stations(readings):
            parts = [readings[name].expand_dims(sensor=[as_text(name)]) for name in stations]
            return side_by_side([self._from_array(part) for part in parts])
        readings = with_stations_as_coords(readings, self._names)
        names = self._variables_with_readings(readings)
        arrays = [self._from_array(readings[name]) for name in names]
        if len(self._names) == 1 or names[0] not in self._names:
            return arrays[0]
        parts = [
            part.assign_coords(sensor=[f"{as_text(s)}:{name}" for s in part["sensor"].values])
            for name, part in zip(names, arrays, strict=True)
        ]
        joined = side_by_side(parts)
        joined["sensor"].attrs = {k: v for part in arrays for k, v in part["sensor"].attrs.items()}
        return joined

    @property
    def _names(self) -> list[Hashable]:
        return [field.name for field in self.grid.fields]

    def _variables_that_are_stations(self, dataset: xr.Dataset) -> list[Hashable]:
        """As in a wide table's ``to_xarray``."""
        variables = dataset.variables
        # The variables "a" and "b" are not the stations "A" and "B", if those are listed.
        labels = [variables[name] for name in station_variables(variables)]
        if "sensor" in variables or any(self.sensor_index.count(v.values.ravel()) for v in labels):
            return []
        if not self.sensor_index.count(dataset.data_vars):
            return []
        # Bounds, and whatever else has an axis of its own, are no station.
        dims = {
            dim
            for name in variables
            if self.sensor_index.knows(name)
            for dim in variables[name].dims
        }
        return [name for name, own in dataset.data_vars.items() if {*own.dims} <= dims]

    def _variables_with_readings(self, dataset: xr.Dataset) -> list[Hashable]:
        if named := [name for name in self._names if name in dataset.data_vars]:
            return named
        label = self._station_variable(dataset.variables)
        series = [
            n for n, each in dataset.data_vars.items() if {*dataset[label].dims} <= {*each.dims}
        ]
        wanted = self.grid.fields[0].attrs.get("standard_name") if len(self._names) == 1 else None
        remedy = f"Select one, or name them like the model's variables, {self._names}."
        return [find_values(dataset.variables, series, "the readings", remedy, wanted)]

    def _station_variable(self, variables: Mapping[Any, xr.Variable]) -> Hashable:
        """Of a station's number, code and name, the one that the model goes by."""
        # The grid's own stations are positions, and a field on them is no set of readings.
        skip = set() if self.is_own_record else {*self.grid.sizes, *self.grid.static.variables}
        if (found := likeliest_station(variables, skip, self.sensor_index.count)) is None:
            raise ValueError(
                f"The readings have the coordinates {list(variables)}, and no 'sensor' or "
                "'station' labels. Label them like Model.sensors; to take readings from a whole "
                "field, use Model.observe."
            )
        return found

    def _from_array(self, readings: xr.DataArray) -> xr.DataArray:
        label = self._station_variable(readings.coords.variables)
        if readings.dtype.kind in "fiub":
            variable = decode(readings.name, readings.variable)
            if variable is not readings.variable or variable.encoding:
                readings = xr.DataArray(variable, readings.coords, attrs=decoded_attrs(variable))
        stations = readings.coords.variables[label]
        time = self._time_variable(readings, stations.dims)
        times = readings.coords.variables.get(time)
        if times is not None and set(times.dims) & set(stations.dims):
            return self._from_list(readings, label, time)

        if stations.dims != ("sensor",) or label != "sensor":
            dropped = {label, "sensor", *stations.dims}
            readings = readings.drop_vars(dropped, errors="ignore")
            if not stations.dims:
                readings = readings.expand_dims("sensor")
            elif stations.dims != ("sensor",):
                readings = readings.rename({stations.dims[0]: "sensor"})
            labels = xr.Variable("sensor", np.atleast_1d(stations.values), stations.attrs)
            readings = readings.assign_coords(sensor=labels)
        time_dim = self.grid.time_dim
        if times is not None and times.dims not in ((), (time,)):
            readings = readings.swap_dims({times.dims[0]: time})
        if time not in (None, time_dim):
            readings = readings.drop_vars([time_dim], errors="ignore").rename({time: time_dim})
        is_text = times is not None and times.dtype.kind in "OU" and not holds_dates(times)
        if is_text and times is not None and not isinstance(times.values.flat[0], tuple):
            parsed = parse_stamps(pd.Index(times.values.ravel()), self.clock)
            readings = readings.assign_coords({time_dim: parsed.reshape(times.shape)})
        return readings

    def _time_variable(self, readings: xr.DataArray, station_dims: tuple[Hashable, ...]) -> Any:
        """The coordinate or dimension that is time, or None for a snapshot without one."""
        variables, time_dim = readings.coords.variables, self.grid.time_dim
        if time_dim in readings.dims or time_dim in variables:
            return time_dim
        found = likely_times(variables, time_dim)
        dims = [dim for dim in readings.dims if dim not in (*station_dims, self.grid.member_dim)]
        if len(found) == 1 and (not dims or set(variables[found[0]].dims) & set(dims)):
            return found[0]
        if not dims:
            return None
        try:
            return find_time_dim(readings, None, dims)
        except ValueError:
            raise ValueError(
                f"Cannot tell which of the readings' dimensions {dims} is time. Rename it to "
                f"{time_dim!r}."
            ) from None

    def _from_list(self, readings: xr.DataArray, label: Hashable, time: Hashable) -> xr.DataArray:
        """Each station has its own times: CF's ragged and incomplete layouts."""
        # The values are judged later, against the model, so no attribute masks them here.
        bare = readings.coords.to_dataset().assign(_values=(readings.dims, readings.data))
        found, time_dim = columns_of(bare, "_values"), self.grid.time_dim
        varying = {n: v for n, v in found.items() if bare[n].ndim and n not in (label, "sensor")}
        columns = {"sensor": found[label], time_dim: found[time], "value": found["_values"]}
        columns |= given_positions(all_coords(self.grid), varying)
        if (units := find_column(found, *UNITS_NAMES)) is not None:
            columns["units"] = found[units]
        table = pd.DataFrame({name: own.values for name, own in columns.items()})
        written = table.dropna(how="all", subset=[time_dim, "value"], ignore_index=True)
        result = from_tables(written, self.grid, self.clock, self.sensor_index)
        return result.assign_attrs(readings.attrs)


def split_variables(readings: xr.DataArray | xr.Dataset, grid: Grid) -> xr.DataArray | xr.Dataset:
    """An array as a Dataset, if it names variables of the grid's."""
    if isinstance(readings, xr.Dataset) or not grid.is_dataset:
        return readings
    if "variable" in readings.dims:
        return readings.to_dataset("variable")
    return readings.to_dataset() if readings.name in [f.name for f in grid.fields] else readings


def with_stations_as_coords(dataset: xr.Dataset, fields: Collection[Hashable] = ()) -> xr.Dataset:
    """In a ragged layout, also give each observation its station's labels.

    ``fields`` name variables that hold readings.
    """
    variables = dataset.variables
    roles = [find_role(variables, role) for role in ("latitude", "longitude")]
    found = (*station_variables(variables), *roles, *likely_times(variables, skip=fields)[:1])
    dataset = dataset.set_coords([name for name in found if name is not None])
    return unfolded(dataset)


def with_stated_bounds(times: Times, readings: Any) -> Times:
    """The times of readings, with the bounds that a Dataset holds for them."""
    if not isinstance(readings, xr.Dataset) or times.kind == "steps":
        return times
    for name, stamps in readings.variables.items():
        bounds = bounds_of(readings.variables, name)
        if bounds is None or stamps.ndim > 1:
            continue
        if not (tells_dates(stamps) or has_role(name, stamps, "time")) or stamps.isnull().any():
            continue
        coords = xr.Coordinates({name: stamps}, indexes={})
        own = Times.of(coords, name, stamps.size, distinct=False)
        own = own.with_bounds(bounds)
        distinct, rows = np.unique(own.values, return_index=True)
        if own.bounds is not None and np.array_equal(distinct, np.sort(times.values)):
            return replace(times, bounds=own.bounds[rows[np.searchsorted(distinct, times.values)]])
    return times
