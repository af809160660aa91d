"""Readings from pandas, wide or long, as a DataArray along time and sensor."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import holds_dates, is_named
from xsdeim.labels.files.columns import split_units
from xsdeim.labels.files.numbers import CellError
from xsdeim.labels.files.zones import mentioned_zone, to_utc
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import (
    STATION_NAMES,
    UNITS_NAMES,
    SensorIndex,
    abridged,
    as_text,
    column_key,
    find_column,
    find_columns,
)
from xsdeim.labels.readings.attributes import split_units_level, split_units_row
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.parsing import parse_stamps
from xsdeim.labels.time.zones import split_zone
from xsdeim.messages import warn

_VALUE_NAMES = ("value", "values", "reading", "readings", "observation", "measurement")
_ZONED = re.compile(r":\d\d[\d.]*\s*([AP]M\s*)?(Z|UT|GMT|[-+]\d)", re.IGNORECASE)
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—")


@dataclass(frozen=True)
class TableReader:
    grid: Grid
    clock: Clock
    sensor_index: SensorIndex

    def read(self, table: pd.DataFrame | pd.Series) -> tuple[xr.DataArray, bool]:
        """The readings, and whether the table was long, so that it may leave sensors out."""
        attrs = dict(table.attrs)
        table, units = self._tidy(table)
        time = self._time_column(table)
        if not units:
            table, units = split_units_row(table, time, self.grid)
        table, times = self._split_off_time(table, time)
        station = self._station_column(table)
        if station is None:
            readings = self._wide(table, times, units)
        elif times is None:
            raise ValueError(
                f"A long table needs a column of times, and this has {list(table.columns)}. "
                f"Name it {self.grid.time_dim!r}."
            )
        else:
            readings = self._long(table, times, station, units)
        readings.attrs = attrs
        return readings, station is not None

    def _tidy(self, table: pd.DataFrame | pd.Series) -> tuple[pd.DataFrame, dict[Hashable, Any]]:
        """A frame with plain columns and nothing but time in its index, and its header's units."""
        units: dict[Hashable, Any] = {}
        if isinstance(table, pd.Series):
            if table.index.nlevels > 1:
                table = table.to_frame("value" if table.name is None else table.name)
            elif self.sensor_index.knows(table.name) and not self.sensor_index.count(table.index):
                table = table.to_frame()
            elif table.name is None:
                table = table.to_frame().T.reset_index(drop=True)
            else:
                table = table.to_frame().T
        if table.columns.nlevels > 1:
            keep = self._station_level(table.columns)
            columns, stated = split_units_level(table.columns, self.grid, keep)
            table = table.set_axis(self._joined(columns), axis=1)
            units = dict(zip(table.columns, stated, strict=False))
        if table.index.nlevels > 1 or find_column(table.index.names, *STATION_NAMES) is not None:
            in_both = [name for name in table.index.names if name in table.columns]
            table = table.drop(columns=in_both).reset_index()
        if table.columns.has_duplicates:
            repeated = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"The table has duplicates of the column {repeated!r}. Keep one.")
        return table, units

    def _n_stations(self, labels: Any) -> int:
        """The variable "a" is not the station "A"."""
        return self.sensor_index.count(set(labels) - {field.name for field in self.grid.fields})

    def _station_level(self, columns: pd.Index) -> int:
        levels = [columns.get_level_values(level) for level in range(columns.nlevels)]
        counts = [(self._n_stations(own), self.sensor_index.count(own)) for own in levels]
        return counts.index(max(counts))

    def _joined(self, columns: pd.Index) -> list[str]:
        """ "station:variable" from the levels that pivot leaves, in either order."""
        levels = [columns.get_level_values(level) for level in range(columns.nlevels)]
        stations = levels[self._station_level(columns)]
        names = {field.name for field in self.grid.fields}
        others = [
            level
            for level in levels
            if level is not stations and (level.nunique() > 1 or level[0] in names)
        ]
        return [":".join(map(as_text, parts)) for parts in zip(stations, *others, strict=True)]

    def _split_off_time(
        self, table: pd.DataFrame, column: Any
    ) -> tuple[pd.DataFrame, np.ndarray | None]:
        if column is not None:
            # Spreadsheets leave empty rows behind.
            if table[column].hasnans:
                table = table.dropna(how="all")
            return table.drop(columns=column), self._in_utc(pd.Index(table[column]), table)
        if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
            return table, None
        return table, self._in_utc(table.index, table)

    def _in_utc(self, stamps: pd.Index, table: pd.DataFrame) -> np.ndarray:
        """`parse_stamps` applies only an offset that ends the name, which may have any zone."""
        times, name = parse_stamps(stamps, self.clock), stamps.name
        if not isinstance(name, str) or name == self.grid.time_dim or split_zone(name)[1]:
            return times
        zone = mentioned_zone(name)
        if zone is None or not len(times) or not holds_dates(xr.Variable("time", times)):
            return times
        are_days = all(t.hour == t.minute == 0 for t in pd.Index(times).unique())
        if are_days or _ZONED.search(str(stamps[0])):
            return times
        remedy = "Give the times their zone with tz_localize, or if they are UTC, name them 'time'."
        if not isinstance(zone, str):
            station = self._station_column(table)
            stations = 0 if station is None else pd.factorize(table[station])[0]
            try:
                return to_utc(times, zone, stations)
            except CellError as error:
                problem = f"change their offset at {times[error.position]}"
        elif zone.lower().startswith("local"):
            # The training data may be in local time too.
            warn(f"Taking the times in {name!r} for UTC, like the training data's. {remedy}")
            return times
        else:
            problem = f"are in a zone that {zone!r} does not settle"
        raise ValueError(f"The times in {name!r} {problem}. {remedy}")

    def _time_column(self, table: pd.DataFrame) -> Any:
        unknown = [column for column in table.columns if not self.sensor_index.knows(column)]
        others = [column for column in unknown if self._may_be_time(table, column)]
        named = [c for c in others if is_named(column_key(_without_zone(as_text(c))), "time")]
        named = [c for c in named if column_key(c) != "t"] or named
        exact = find_columns(others, [self.grid.time_dim])
        if exact and len(both := find_columns(others, ["date", "time"])) == 2:
            exact = both
        if not exact and (table.index.name == self.grid.time_dim or table.index.dtype.kind == "M"):
            return None
        found = exact or [c for c in others if table[c].dtype.kind == "M"] or named
        if len(found) > 1:
            raise ValueError(
                f"The table has several time columns, {found}. Combine them in one named "
                f"{self.grid.time_dim!r}."
            )
        if found:
            return found[0]
        # Taking rows for consecutive steps would hide gaps, so look for stamps under any name.
        if isinstance(table.index, pd.RangeIndex) and self.clock.kind != "steps":
            first = others[0] if others and others[0] == table.columns[0] else None
            is_free = first is not None and find_column([first], *STATION_NAMES) is None
            if is_free and (_is_unnamed(first) or table[first].dtype.kind == "O"):
                return first
            names = {field.name for field in self.grid.fields}
            return find_column([c for c in unknown if c not in names], "t")
        return None

    def _may_be_time(self, table: pd.DataFrame, column: Any) -> bool:
        """A column "T" is as often a temperature."""
        if column_key(column) != "t" or table[column].dtype.kind in "mM":
            return column_key(column) not in UNITS_NAMES
        if any(field.name == column for field in self.grid.fields):
            return False
        if self.clock.kind in ("dates", "durations"):
            cells = table[column].head(100)
            return bool(pd.to_numeric(cells, errors="coerce").count() < cells.count() / 2)
        return column == self.grid.time_dim or not is_named(table.index.name, "time")

    def _station_column(self, table: pd.DataFrame) -> Any:
        """None for a wide table. DataFrame.melt calls the stations "variable"."""
        others = [column for column in table.columns if not self.sensor_index.knows(column)]
        counts = {
            column: self.sensor_index.count(table[column].dropna().unique())
            for column in find_columns(others, [*STATION_NAMES, "variable"])
        }
        best = max(counts, key=counts.__getitem__, default=None)
        return None if self._n_stations(table.columns) > counts.get(best, 0) else best

    def _wide(
        self, table: pd.DataFrame, times: np.ndarray | None, units: dict[Hashable, Any]
    ) -> xr.DataArray:
        if unnamed := [column for column in table.columns if _is_unnamed(column)]:
            table = table.drop(columns=unnamed)
        coords: dict[Hashable, Any] = {}
        others = [column for column in table.columns if not self.sensor_index.knows(column)]
        if (stated := find_column(others, *UNITS_NAMES)) is not None:
            coords["units"] = (self.grid.time_dim, table[stated].to_numpy(object))
            table = table.drop(columns=stated)
        elif units:
            coords["units"] = ("sensor", np.array([units.get(c) for c in table.columns], object))
        coords["sensor"] = [as_text(column) for column in table.columns]
        if times is not None:
            coords[self.grid.time_dim] = times
        return xr.DataArray(table.to_numpy(), coords, (self.grid.time_dim, "sensor"))

    def _long(
        self, table: pd.DataFrame, times: np.ndarray, station: Any, units: dict[Hashable, Any]
    ) -> xr.DataArray:
        if table[station].hasnans:
            when = times[table[station].isna().argmax()]
            raise ValueError(f"The reading at {when} names no station. Drop it, or name one.")
        parts = self._values_by_label(table, station)
        columns, labels = pd.factorize(np.concatenate([labels for labels, _ in parts]))
        steps, rows = np.unique(np.tile(times, len(parts)), return_inverse=True)
        used = np.array([self.sensor_index.number(label) >= 0 for label in labels], bool)[columns]
        if (repeated := used & pd.Index(rows * len(labels) + columns).duplicated()).any():
            at = repeated.argmax()
            raise ValueError(
                f"The table has duplicate readings for {labels[columns[at]]!r} at "
                f"{steps[rows[at]]}. Keep one. For several runs, pass a DataArray with a "
                "dimension for them."
            )
        given = np.concatenate([values.to_numpy() for _, values in parts])
        values = np.full((len(steps), len(labels)), np.nan, np.result_type(given, float))
        values[rows, columns] = given

        coords: dict[Hashable, Any] = {self.grid.time_dim: steps, "sensor": labels.astype(str)}
        if units:
            stated = np.array([units.get(own.name) for _, own in parts], object)
            firsts = np.unique(columns, return_index=True)[1]
            coords["units"] = ("sensor", stated[firsts // len(table)])
        for name in table.columns:
            is_units = column_key(name) in UNITS_NAMES
            if name == station or not (is_units or self._is_position(name)):
                continue
            column = table[name].map(as_text, na_action="ignore") if is_units else table[name]
            own = pd.Series(np.tile(column.to_numpy(), len(parts))).groupby(columns)
            if is_units and (mixed := np.flatnonzero(own.nunique() > 1)).size:
                raise ValueError(
                    f"{labels[mixed[0]]!r} reports in several units, "
                    f"{own.get_group(mixed[0]).dropna().unique().tolist()}. Convert them to one."
                )
            coords["units" if is_units else name] = ("sensor", own.first().to_numpy())
        return xr.DataArray(values, coords, (self.grid.time_dim, "sensor"))

    def _values_by_label(
        self, table: pd.DataFrame, station: Any
    ) -> list[tuple[np.ndarray, pd.Series]]:
        """Each column of readings with its rows' labels, "station" or "station:variable"."""
        stations = _texts(table[station])
        others = [column for column in table.columns if column != station]
        own = {field.name: find_column(others, field.name) for field in self.grid.fields}
        if any(column is not None for column in own.values()):
            suffixes = {c: f":{name}" * (len(own) > 1) for name, c in own.items() if c is not None}
            return [(stations + suffix, table[column]) for column, suffix in suffixes.items()]
        if (variable := find_column(others, "variable")) is not None:
            stations = stations + ":" + _texts(table[variable])
        described = find_columns(others, ["variable", *UNITS_NAMES, *STATION_NAMES])
        found = find_columns(others, _VALUE_NAMES) or [
            c for c in others if not (c in described or self._is_position(c) or _is_unnamed(c))
        ]
        if len(found) != 1:
            raise ValueError(
                f"Cannot tell which of the columns {abridged(others)} holds the readings. Name "
                "it 'value'."
            )
        return [(stations, table[found[0]])]

    def _is_position(self, column: Any) -> bool:
        roles = ("latitude", "longitude", "vertical")
        on_grid = column in self.grid.sizes or column in self.grid.static.coords
        return on_grid or any(is_named(column, role) for role in roles)


def as_numbers(values: np.ndarray, labels: list[Any]) -> np.ndarray:
    """A float copy of an array (..., sensor) that may hold text."""
    if values.dtype.kind in "fiub":
        return values.astype(float)
    cells = pd.Series(values.ravel(), dtype=object)
    text = cells.map(as_text, na_action="ignore").fillna("").astype(str)
    text = text.str.normalize("NFKC").str.replace("−", "-")
    blank = text.str.lower().isin(_BLANKS).to_numpy()
    wrong = pd.to_numeric(text, errors="coerce").isna().to_numpy() & ~blank
    if wrong.any():
        position = int(wrong.argmax())
        raise ValueError(
            f"Sensor {labels[position % len(labels)]!r} has the reading {cells[position]!r}, "
            "which is not a number. For a CSV file, tell read_csv its decimal=, thousands= or "
            "na_values=."
        )
    return np.where(blank, "nan", text.to_numpy(str)).astype(float).reshape(values.shape)


def _without_zone(name: str) -> str:
    return name if mentioned_zone(name) is None else split_zone(split_units(name)[0])[0]


def _texts(column: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return np.array([as_text(value) for value in distinct], object)[codes]


def _is_unnamed(column: Any) -> bool:
    """What read_csv calls an index without a name, or the column after a trailing separator."""
    return str(column).startswith("Unnamed:")
