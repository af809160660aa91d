"""Match readings, in whatever form they come, to a model's sensors."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.clock import Clock
from xsdeim.labels.fields import decode, find_time_dim
from xsdeim.labels.grid import Grid
from xsdeim.labels.records import leading_coords
from xsdeim.labels.stations import locate_sites, station_variable
from xsdeim.labels.tables import as_numbers, plain_label, read_table
from xsdeim.labels.times import Times
from xsdeim.labels.units import convert
from xsdeim.numerics.snapshots import mask_sentinels


@dataclass(frozen=True)
class Readings:
    """``values`` is (*extra, time, sensor), sorted by time, in the model's order and units.

    ``leading`` and ``coords`` label the result; a lone snapshot has no time among them.
    """

    values: np.ndarray
    times: Times
    extra: tuple[Hashable, ...]
    leading: tuple[Hashable, ...]
    coords: xr.Coordinates
    is_lazy: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[: len(self.leading)]


@dataclass(frozen=True)
class SensorNetwork:
    """A model's sensors. ``limits`` (2, sensor) bound the readings that are plausible."""

    grid: Grid
    clock: Clock
    table: xr.Dataset
    cells: np.ndarray
    valid: np.ndarray
    limits: np.ndarray

    @cached_property
    def labels(self) -> list[Any]:
        return self.table["sensor"].values.tolist()

    @cached_property
    def _aliases(self) -> list[tuple[str, ...]]:
        """What each sensor may be called: its label, with or without its variable."""
        names = [self.grid.fields[number].name for number in self.grid.owners(self.cells)]
        labels = [":".join(map(plain_label, str(label).split(":"))) for label in self.labels]
        return [(f"{label}:{name}", label) for label, name in zip(labels, names, strict=True)]

    def read(self, readings: Any) -> Readings:
        time_dim, is_long = self.grid.time_dim, False
        if isinstance(readings, pd.DataFrame | pd.Series):
            names = [field.name for field in self.grid.fields]
            readings, is_long = read_table(readings, time_dim, self.clock, names)
        elif isinstance(readings, xr.Dataset):
            readings = self._from_dataset(readings)
        elif isinstance(readings, xr.DataArray):
            readings = self._from_array(readings)
        else:
            raise TypeError(
                "Readings must be a DataArray, a Dataset or a DataFrame that labels its sensors, "
                f"not {type(readings).__name__}. Model.observe shows the form."
            )
        extra = tuple(dim for dim in readings.dims if dim not in (time_dim, "sensor"))
        leading = (*extra, time_dim) if time_dim in readings.dims else extra
        columns = self._match(readings, is_long)
        if not readings.size:
            raise ValueError("The readings are empty. Check the selection that made them.")
        times = Times.of(readings.coords, time_dim, readings.sizes.get(time_dim, 1))
        if (np.diff(times.values) < 0).any():
            order = np.argsort(times.values)
            readings, times = readings.isel({time_dim: order}), times.take(order)
        self.clock.check(times)

        raw = readings.variable.set_dims((*extra, time_dim, "sensor")).values
        values = self._in_model_units(readings, raw, columns)
        self._check_values(values, times)
        self._check_positions(readings, columns)
        coords = leading_coords(readings, leading)
        if time_dim in coords.variables and not coords.variables[time_dim].attrs:
            same_kind = times.kind == self.clock.kind
            coords.variables[time_dim].attrs = dict(self.grid.time_attrs) if same_kind else {}
        return Readings(values, times, extra, leading, coords, readings.chunks is not None)

    def _from_array(self, readings: xr.DataArray) -> xr.DataArray:
        """Name the dimensions as the model does, with the stations' labels along ``sensor``."""
        time_dim, variables = self.grid.time_dim, readings.coords.variables
        label = station_variable(
            variables, skip=() if "sensor" in readings.dims else self.grid.sizes
        )
        if label is None:
            raise ValueError(
                f"The readings have the dimensions {readings.dims} and no 'sensor' or 'station' "
                f"labels. Label them with the model's sensors, {_some(self.labels)}; to take "
                "readings from a whole field, use Model.observe."
            )
        if "sensor" not in readings.xindexes or label != "sensor":
            if not variables[label].ndim:
                readings = readings.expand_dims("stations")
            (dim,) = variables[label].dims or ("stations",)
            names = np.atleast_1d(variables[label].values)
            readings = readings.drop_vars([label, dim], errors="ignore").rename({dim: "sensor"})
            readings = readings.assign_coords(sensor=names)
        others = [dim for dim in readings.dims if dim != "sensor"]
        if others and time_dim not in others and time_dim not in variables:
            readings = readings.rename({find_time_dim(readings, None, others): time_dim})
        if readings.dtype.kind in "fiub":
            variable = decode(readings.name, readings.variable)
            if variable is not readings.variable:
                readings = xr.DataArray(variable, readings.coords)
        return readings

    def _from_dataset(self, dataset: xr.Dataset) -> xr.DataArray:
        """A CF timeSeries: one variable for each measured quantity, along stations and time."""
        label = station_variable(dataset.variables)
        dataset = dataset.set_coords([] if label is None else [label])
        wanted = [field.name for field in self.grid.fields if field.name in dataset.data_vars]
        if not wanted:
            along = set() if label is None else set(dataset[label].dims)
            series = [
                n
                for n, v in dataset.data_vars.items()
                if {*v.dims} > along and v.dtype.kind in "fiu"
            ]
            if len(series) != 1:
                raise ValueError(
                    f"Cannot tell which of {series} holds the readings. Select one, or name them "
                    f"like the model's variables, {[field.name for field in self.grid.fields]}."
                )
            wanted = series
        if len(wanted) == 1 and not (self.grid.is_dataset and wanted[0] in self._field_names):
            return self._from_array(dataset[wanted[0]])
        parts = []
        for name in wanted:
            part = self._from_array(dataset[name]).reset_coords(drop=True)
            labels = [f"{plain_label(label)}:{name}" for label in part["sensor"].values]
            units = [str(part.attrs.get("units", ""))] * len(labels)
            parts.append(part.assign_coords(sensor=labels, units=("sensor", units)))
        return xr.concat(parts, "sensor", combine_attrs="drop")

    @cached_property
    def _field_names(self) -> set[Hashable]:
        return {field.name for field in self.grid.fields}

    def _match(self, readings: xr.DataArray, is_long: bool) -> np.ndarray:
        """The column of each sensor, or -1 for one that a long table does not mention."""
        offered = [plain_label(label) for label in readings.coords.variables["sensor"].values]
        position = {label: column for column, label in enumerate(offered)}
        if len(position) < len(offered):
            repeated = next(label for label in offered if offered.count(label) > 1)
            raise ValueError(f"The readings have duplicates of the sensor {repeated!r}. Keep one.")
        columns = np.array(
            [next((position[a] for a in own if a in position), -1) for own in self._aliases]
        )
        absent = [label for label, column in zip(self.labels, columns, strict=True) if column < 0]
        if len(absent) == len(columns) or (absent and not is_long):
            raise ValueError(
                f"The readings lack the model's sensors {_some(absent)}; they have "
                f"{_some(offered)}. Correct the labels. If a sensor is out, keep it with NaN "
                "readings, for example with .reindex(sensor=model.sensors.sensor)."
            )
        if len(offered) > len(columns) - len(absent):
            stations = {offered[column].rpartition(":")[0] for column in columns if column >= 0} - {
                ""
            }
            unused = [label for column, label in enumerate(offered) if column not in columns]
            # A known station may report variables that the model does not take from it.
            if unknown := [label for label in unused if label.rpartition(":")[0] not in stations]:
                warnings.warn(
                    f"Ignoring stations that the model does not know: {_some(unknown)}.",
                    stacklevel=2,
                )
        return columns

    def _in_model_units(
        self, readings: xr.DataArray, raw: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        values = as_numbers(
            raw[..., columns]
            if columns.min() >= 0
            else np.where(columns >= 0, raw[..., columns], np.nan),
            np.array(self.labels),
        )
        values = mask_sentinels(values)
        stated = readings.coords.variables.get("units")
        each = None if stated is None else np.broadcast_to(stated.values, raw.shape[-1])
        for sensor, number in enumerate(self.grid.owners(self.cells)):
            source = (each is not None and str(each[columns[sensor]])) or readings.attrs.get(
                "units"
            )
            if columns[sensor] >= 0:
                target = self.grid.fields[number].units
                what = f"the readings of sensor {self.labels[sensor]!r}"
                values[..., sensor] = convert(values[..., sensor], source, target, what)
        return values

    def _check_values(self, values: np.ndarray, times: Times) -> None:
        wild = (values < self.limits[0]) | (values > self.limits[1])
        if not wild.any():
            return
        first = tuple(np.argwhere(np.isinf(values) if np.isinf(values).any() else wild)[0])
        when = times.labels[first[-2]]
        example = f"sensor {self.labels[first[-1]]!r} reads {values[first]:g} at {when}"
        if np.isinf(values[first]):
            raise ValueError(f"Readings must be finite, but {example}. Mark missing ones as NaN.")
        suspects = [self.labels[sensor] for sensor in np.unique(np.nonzero(wild)[-1])]
        warnings.warn(
            f"Readings of the sensors {_some(suspects)} are far outside the training range: "
            f"{example}. Check their units, and mark missing values as NaN.",
            stacklevel=2,
        )

    def _check_positions(self, readings: xr.DataArray, columns: np.ndarray) -> None:
        """Every model numbers its sensors from zero, so equal labels do not prove equal sites."""
        theirs, ours = readings.coords.variables, self.table.coords.variables
        shared = [
            n for n in ours if n != "sensor" and n in theirs and theirs[n].dims == ("sensor",)
        ]
        given = {name: theirs[name].values[columns] for name in shared}
        if self.labels != list(range(len(columns))) or columns.min() < 0:
            return
        if all((pd.isna(v) | (v == ours[name].values)).all() for name, v in given.items()):
            return
        try:
            cells = locate_sites(
                self.grid, given, self.valid, list(range(len(self.grid.fields)))
            ).cells
        except ValueError:
            cells = np.full(len(columns), -1)
        if len(cells) == len(columns) and (moved := np.flatnonzero(cells != self.cells)).size:
            raise ValueError(
                f"The readings lack the model's sensors: those labelled {_some(moved.tolist())} "
                "were taken at other sites than Model.sensors lists. Use this model's readings, "
                f"or drop {shared} from them if the offset is intended."
            )


def _some(labels: list[Any], limit: int = 12) -> str:
    return (
        str(labels) if len(labels) <= limit else f"{labels[:limit]} and {len(labels) - limit} more"
    )
