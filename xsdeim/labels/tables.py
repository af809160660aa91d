"""Readings from pandas, wide or long, as a Dataset along time and sensor."""

import re
from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.clock import Clock
from xsdeim.labels.conventions import is_named
from xsdeim.labels.stations import STATION_NAMES, find_column

_ISO_DATE = re.compile(
    r"(\d{1,4})-(\d\d)-(\d\d)(?:[T ](\d\d?):(\d\d)(?::(\d\d))?(?:\.0*)?)?(?:Z|\+00:?00)?"
)
_VALUE_NAMES = ("value", "values", "reading", "readings", "observation", "measurement")


def plain_label(label: Any) -> str:
    """A label as text, the same whether or not it went through a CSV file."""
    if isinstance(label, tuple):
        return ":".join(map(plain_label, label))
    text = label.decode() if isinstance(label, bytes) else str(label)
    text = text.strip().lstrip("\ufeff")
    whole = re.fullmatch(r"(\d+)(\.0*)?", text)
    return str(int(whole[1])) if whole else text


def read_table(
    table: pd.DataFrame | pd.Series, time_dim: Hashable, clock: Clock, names: list[Hashable]
) -> tuple[xr.DataArray, bool]:
    """The readings (time, sensor), and whether the table was long. ``names`` are the fields'."""
    units = table.attrs.get("units")
    if isinstance(table, pd.Series):
        table = (
            table.to_frame(table.name or "value") if table.index.nlevels > 1 else table.to_frame().T
        )
    table = (
        table.dropna(how="all")
        if isinstance(table.index, pd.RangeIndex) and _time_column(table, time_dim)
        else table
    )
    table, stamps = _split_off_time(table, time_dim)
    station = find_column(table.columns, STATION_NAMES)
    if station is None:
        # A trailing separator in a CSV file leaves an empty column behind.
        table = table.loc[:, [not str(column).startswith("Unnamed:") for column in table.columns]]
        labels = [plain_label(column) for column in table.columns]
        coords: dict[Hashable, Any] = {"sensor": labels}
        if stamps is not None:
            coords[time_dim] = _parse_times(stamps, clock)
        values = (
            table.to_numpy() if all(t.kind == "f" for t in table.dtypes) else table.to_numpy(object)
        )
        readings = xr.DataArray(values, coords, (time_dim, "sensor"))
    elif stamps is None:
        raise ValueError(f"A long table needs a column of times; it has {list(table.columns)}.")
    else:
        readings = _pivot(table, station, _parse_times(stamps, clock), names).rename(step=time_dim)
    return readings.assign_attrs({} if units is None else {"units": units}), station is not None


def as_numbers(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Floats from an array (..., sensor) that may hold text."""
    if values.dtype.kind in "fiub":
        return values.astype(float)
    cells = pd.Series(values.ravel(), dtype=object).map(
        lambda v: v.strip() if isinstance(v, str) else v
    )
    numbers = pd.to_numeric(cells, errors="coerce").astype(float).to_numpy()
    wrong = (
        np.isnan(numbers) & ~cells.isna() & ~cells.astype(str).str.lower().isin(["", "nan", "na"])
    )
    if wrong.any():
        position = int(wrong.argmax())
        raise ValueError(
            f"Sensor {str(labels[position % len(labels)])!r} has the reading {cells[position]!r}, "
            "which is not a number. For a CSV file, tell read_csv its decimal=, thousands= or "
            "na_values=."
        )
    return numbers.reshape(values.shape)


def _time_column(table: pd.DataFrame, time_dim: Hashable) -> list[Any]:
    exact = find_column(table.columns, [str(time_dim).lower()])
    if exact is not None:
        return [exact]
    dated = [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
    return dated or [name for name in table.columns if is_named(plain_label(name), "time")]


def _split_off_time(
    table: pd.DataFrame, time_dim: Hashable
) -> tuple[pd.DataFrame, pd.Index | None]:
    if table.index.nlevels > 1 or find_column(table.index.names, STATION_NAMES) is not None:
        table = table.reset_index(allow_duplicates=True)
        table = table.loc[:, ~table.columns.duplicated()]
    found = _time_column(table, time_dim)
    if len(found) > 1 or (found and find_column(table.columns, ["date"]) not in (None, found[0])):
        raise ValueError(
            f"The table has several time columns. Combine them in one named {time_dim!r}."
        )
    if found:
        return table.drop(columns=found), pd.Index(table[found[0]])
    unlabelled = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    return table, None if unlabelled else table.index


def _parse_times(stamps: pd.Index, clock: Clock) -> np.ndarray:
    """Stamps with a time zone become UTC, which those without are taken to be."""
    if stamps.hasnans:
        raise ValueError(
            f"Row {stamps.isna().argmax()} of the readings has no time. Drop it, or give it one."
        )
    if stamps.dtype.kind in "fium" or not len(stamps) or isinstance(stamps[0], cftime.datetime):
        return stamps.to_numpy()
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    if isinstance(stamps[0], str):
        stamps = stamps.str.strip()
        if clock.kind == "durations":
            return pd.to_timedelta(stamps).to_numpy()
        if (
            clock.kind != "dates"
            and not (numbers := pd.to_numeric(stamps, errors="coerce")).hasnans
        ):
            return numbers.to_numpy()
        parts = [_ISO_DATE.fullmatch(stamp) for stamp in stamps] if clock.calendar else [None]
        if all(parts):
            kind: Any = type(cftime.num2date(0, "days since 2000-01-01", str(clock.calendar)))
            dates = [[int(number) for number in part.groups("0")] for part in parts if part]
            return np.array([kind(*each) for each in dates])
    parsed = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
    if parsed.hasnans:
        raise ValueError(
            f"The time {stamps[parsed.isna().argmax()]!r} is not in ISO 8601 form (2024-01-31 "
            "12:00). Parse the column first, with pd.to_datetime(column, format=...)."
        )
    return parsed.tz_localize(None).to_numpy()


def _pivot(
    table: pd.DataFrame, station: Any, times: np.ndarray, names: list[Hashable]
) -> xr.DataArray:
    """Sensors are labelled by station, or "station:variable" if the table names variables."""
    if table[station].hasnans:
        raise ValueError(
            f"The reading at {times[table[station].isna().argmax()]} names no station."
        )
    stations = table[station].map(plain_label).to_numpy(object)
    variable, units = (find_column(table.columns, c) for c in (["variable"], ["units", "unit"]))
    own = {name: find_column(table.columns, [str(name).lower()]) for name in names}
    value = find_column(table.columns, _VALUE_NAMES)
    if value is None and any(column is not None for column in own.values()):
        parts = [(stations + f":{name}", table[c]) for name, c in own.items() if c is not None]
    else:
        described = (station, variable, units)
        others = [c for c in table.columns if c not in described and not _is_position(c)]
        if value is None and len(others) != 1:
            raise ValueError(f"Cannot tell which of {others} holds the readings. Name it 'value'.")
        suffix = "" if variable is None else ":" + table[variable].map(plain_label).to_numpy(object)
        parts = [(stations + suffix, table[others[0] if value is None else value])]

    labels = np.concatenate([part[0] for part in parts])
    columns, sensors = pd.factorize(labels)
    steps, rows = np.unique(np.tile(times, len(parts)), return_inverse=True)
    if (repeated := pd.Index(rows * len(sensors) + columns).duplicated()).any():
        at = repeated.argmax()
        raise ValueError(
            f"The table has duplicate readings for {labels[at]!r} at {steps[rows[at]]}. Keep one."
        )
    values = np.full((len(steps), len(sensors)), np.nan, object)
    values[rows, columns] = np.concatenate([part[1].to_numpy(object) for part in parts])
    readings = xr.DataArray(
        values, {"step": steps, "sensor": sensors.astype(str)}, ("step", "sensor")
    )
    if units is None:
        return readings
    stated = pd.Series(np.tile(table[units].to_numpy(object), len(parts))).groupby(columns)
    if (stated.nunique() > 1).any():
        raise ValueError(
            f"{sensors[stated.nunique().idxmax()]!r} reports in several units. Convert them to one."
        )
    return readings.assign_coords(units=("sensor", stated.first().fillna("").to_numpy(str)))


def _is_position(column: Any) -> bool:
    roles = ("latitude", "longitude", "vertical")
    return str(column).startswith("Unnamed:") or any(is_named(column, role) for role in roles)
