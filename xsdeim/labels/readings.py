"""Match readings, in whatever form they come, to a model's sensors."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.clock import Clock
from xsdeim.labels.grid import Grid
from xsdeim.labels.names import Roster, abridged, as_text, find_coordinate
from xsdeim.labels.records import leading_coords
from xsdeim.labels.site_lists import coordinate_values
from xsdeim.labels.stations import locate_sites
from xsdeim.labels.tables import TableReader, as_numbers
from xsdeim.labels.time_series import SeriesReader
from xsdeim.labels.times import Times
from xsdeim.labels.units import conversion
from xsdeim.numerics.snapshots import mask_sentinels

# Labels that every model hands out, so that equal ones do not prove equal sites.
_GENERATED_LABEL = re.compile(r"(new-)?\d{1,3}(:.*)?")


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
    def _owners(self) -> list[int]:
        return self.grid.owners(self.cells).tolist()

    @cached_property
    def _roster(self) -> Roster:
        return Roster(self.labels, [self.grid.fields[number].name for number in self._owners])

    @cached_property
    def _confirmed_sites(self) -> dict[int, dict[Hashable, Any]]:
        """Each sensor's last position that snapped to its cell, so that a stream snaps once."""
        return {}

    def read(self, readings: Any) -> Readings:
        readings, may_omit = self._as_array(readings)
        time_dim = self.grid.time_dim
        extra = tuple(dim for dim in readings.dims if dim not in (time_dim, "sensor"))
        leading = (*extra, time_dim) if time_dim in readings.dims else extra
        if spatial := [dim for dim in extra if dim in self.grid.sizes]:
            raise ValueError(
                f"The readings vary along the grid's own {spatial[0]!r}. Select one value for "
                "each sensor."
            )
        if not readings.size:
            raise ValueError(
                f"The readings are empty: their sizes are {dict(readings.sizes)}. Check the "
                "selection that made them, or for a CSV file its separator."
            )
        columns = self._match(readings, may_omit)
        times = Times.of(readings.coords, time_dim, readings.sizes.get(time_dim, 1))
        if (np.diff(times.values) < 0).any():
            order = np.argsort(times.values)
            readings, times = readings.isel({time_dim: order}), times.take(order)
        self.clock.check(times)
        self._check_positions(readings, columns)
        values = self._in_model_units(readings, (*extra, time_dim, "sensor"), columns)
        self._check_values(values, times)

        coords = leading_coords(readings, leading)
        stamps = coords.variables.get(time_dim)
        if stamps is not None and not stamps.attrs and times.kind == self.clock.kind:
            stamps.attrs = dict(self.grid.time_attrs)
        return Readings(values, times, extra, leading, coords, readings.chunks is not None)

    def _as_array(self, readings: Any) -> tuple[xr.DataArray, bool]:
        if isinstance(readings, pd.DataFrame | pd.Series):
            return TableReader(self.grid, self.clock, self._roster).read(readings)
        if isinstance(readings, xr.DataArray | xr.Dataset):
            return SeriesReader(self.grid, self.clock, self._roster).read(readings)
        raise TypeError(
            "Readings must be a DataArray, a Dataset or a DataFrame that labels its sensors, "
            f"not {type(readings).__name__}. Model.observe shows the form."
        )

    def _match(self, readings: xr.DataArray, may_omit: bool) -> np.ndarray:
        """The column of each sensor, or -1 for one that a long table does not mention."""
        offered = readings.coords.variables["sensor"].values.tolist()
        if offered == self.labels:
            return np.arange(len(offered))
        columns = np.full(len(self.labels), -1)
        for column, label in enumerate(offered):
            if (number := self._roster.number(label)) < 0:
                continue
            if columns[number] >= 0:
                raise ValueError(
                    f"The readings have duplicates of the sensor {self.labels[number]!r}: "
                    f"{offered[columns[number]]!r} and {label!r}. Keep one."
                )
            columns[number] = column
        absent = [self.labels[number] for number in np.flatnonzero(columns < 0)]
        if len(absent) == len(columns) or (absent and not may_omit):
            raise ValueError(
                f"The readings lack the model's sensors {abridged(absent)}; they have "
                f"{abridged(offered)}. Correct the labels. If a sensor is out, keep it with NaN "
                "readings, for example with .reindex(sensor=model.sensors.sensor)."
            )
        if unknown := [as_text(label) for label in offered if not self._roster.knows(label)]:
            warnings.warn(
                f"Ignoring stations that the model does not know: {abridged(unknown)}.",
                stacklevel=2,
            )
        return columns

    def _in_model_units(
        self, readings: xr.DataArray, dims: tuple[Hashable, ...], columns: np.ndarray
    ) -> np.ndarray:
        sensors = np.flatnonzero(columns >= 0)
        raw = readings.variable.set_dims(dims).values[..., columns[sensors]]
        values = np.full((*raw.shape[:-1], len(columns)), np.nan)
        values[..., sensors] = mask_sentinels(as_numbers(raw, [self.labels[n] for n in sensors]))
        units = _stated_units(readings)
        groups: dict[tuple[Any, int], list[int]] = {}
        for sensor in sensors.tolist():
            groups.setdefault((units[columns[sensor]], self._owners[sensor]), []).append(sensor)
        for (source, number), group in groups.items():
            what = f"the readings of sensor {self.labels[group[0]]!r}"
            factor, offset = conversion(source, self.grid.fields[number].units, what)
            values[..., group] = values[..., group] * factor + offset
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
            f"Readings of the sensors {abridged(suspects)} are far outside the training range: "
            f"{example}. Check their units, and mark missing values as NaN.",
            stacklevel=2,
        )

    def _check_positions(self, readings: xr.DataArray, columns: np.ndarray) -> None:
        """Readings that say where they were taken must come from the sensors' cells."""
        along = {n: v for n, v in readings.coords.variables.items() if v.dims == ("sensor",)}
        del along["sensor"]
        if not along:
            return
        ours = {n: v for n, v in self.table.coords.variables.items() if n != "sensor"}
        sources = {name: find_coordinate(along, name, own) for name, own in ours.items()}
        given = {
            name: coordinate_values(along, source, name, ours[name])[columns]
            for name, source in sources.items()
            if source is not None
        }
        differs = np.zeros(len(columns), bool)
        for name, values in given.items():
            stated = pd.notna(values)
            differs[stated] |= values[stated] != ours[name].values[stated]
        moved = [
            self.labels[sensor]
            for sensor in np.flatnonzero(differs & (columns >= 0)).tolist()
            if not self._snaps_home(sensor, {n: v[sensor] for n, v in given.items()})
        ]
        if not moved:
            return
        problem = (
            f"The readings labelled {abridged(moved)} were taken at other sites than "
            "Model.sensors lists."
        )
        remedy = f"If the offset is intended, drop {[sources[name] for name in given]} from them."
        if all(_GENERATED_LABEL.fullmatch(str(label)) for label in moved):
            raise ValueError(f"{problem} Do they belong to another model? {remedy}")
        warnings.warn(f"{problem} If a station has moved, fit again. {remedy}", stacklevel=2)

    def _snaps_home(self, sensor: int, given: dict[Hashable, Any]) -> bool:
        if self._confirmed_sites.get(sensor) == given:
            return True
        number = self._owners[sensor]
        coords = self.grid.spatial_coords(self.grid.fields[number])
        site = {name: value for name, value in given.items() if not pd.isna(value)}
        # What the readings leave open, such as the level, is taken to be right.
        settled = {dim for name in site.keys() & coords.keys() for dim in coords[name].dims}
        for name, coordinate in coords.items():
            if settled.isdisjoint(coordinate.dims):
                site[name] = self.table[name].values[sensor]
        try:
            (cell,) = locate_sites(self.grid, site, self.valid, [number]).cells
        except ValueError:
            return False
        if cell == self.cells[sensor]:
            self._confirmed_sites[sensor] = given
        return bool(cell == self.cells[sensor])


def _stated_units(readings: xr.DataArray) -> list[str | None]:
    """For each column: from a ``units`` coordinate, else from the attribute."""
    shared = None if (units := readings.attrs.get("units")) is None else as_text(units)
    stated, size = readings.coords.variables.get("units"), readings.sizes["sensor"]
    if stated is None:
        return [shared] * size
    if stated.dims not in ((), ("sensor",)):
        raise ValueError(f"The readings' units vary along {stated.dims}. Convert them to one.")
    each = np.broadcast_to(stated.values, size)
    return [shared if pd.isna(own) else as_text(own) or shared for own in each]
