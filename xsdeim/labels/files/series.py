"""Tell which columns of a table are the stations, their positions and their readings."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.cells import CellError
from xsdeim.labels.files.columns import DATE_PARTS, UNNAMED, as_label, find, key, role, split_units
from xsdeim.labels.files.numbers import counts_backwards, parse_angles
from xsdeim.labels.files.providers import provider_of
from xsdeim.labels.files.table import Table
from xsdeim.labels.files.vocabulary import Vocabulary
from xsdeim.labels.names import STATION_NAMES, abridged, is_elevation
from xsdeim.labels.time.dates import MONTHS
from xsdeim.labels.units import conversion
from xsdeim.messages import warn

COORDINATES = {"latitude": "lat", "longitude": "lon"}
_NO_READINGS = ("time", "zone", "station", "latitude", "longitude", "units", "variable", "note")
# Moorings swing, and stations are moved across town, by less than this.
_DRIFT_DEGREES = 1.0


class AbsentVariable(ValueError):
    """The file holds nothing of the name that was asked for."""


@dataclass(frozen=True)
class Series:
    """The readings of one file.

    ``times`` and ``owners``, which are positions in ``labels``, broadcast against ``values``.
    ``units`` and ``coords`` have an entry for each label. ``lines`` numbers the rows, and
    any ``bounds`` (time, 2) go with the ``times``.
    """

    file: str
    labels: list[str]
    owners: np.ndarray
    times: np.ndarray
    values: np.ndarray
    units: list[str | None]
    name: str | None = None
    lines: pd.Index | None = None
    coords: dict[str, tuple[np.ndarray, dict[str, Any]]] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    is_wide: bool = False
    bounds: np.ndarray | None = None


@dataclass(frozen=True)
class Choice:
    """The user's ``value=`` and ``station=``, and the names that a model has for its own parts."""

    value: Any = None
    station: Any = None
    model: Vocabulary = field(default_factory=Vocabulary)


def table_series(table: Table, choice: Choice, given: str | None, is_alone: bool) -> Series:
    """``given`` is the name of the file's only station."""
    frame = table.frame
    if not len(frame):
        # Nothing has arrived yet, or where= has kept nothing.
        return Series(table.name, [], np.empty(0, int), frame["time"].to_numpy(), np.empty(0), [])
    station = _station_column(table, choice)
    if station is None and given is None and (headings := _sensor_headings(table, choice)):
        return _wide(table, headings)
    if station is not None and role(station) == "variable":
        choice = replace(choice, station=station)
    if choice.station is not None and find(frame, choice.station) is None:
        if not is_alone:
            raise ValueError(
                f"{table.name} has no column {choice.station!r}, only {abridged(list(frame))}. To "
                "name the station of each file, pass a dict of station to path."
            )
        given = given or str(choice.station)
    if station is None:
        owners, labels = np.zeros(len(frame), np.int8), [table.stem]
    elif frame[station].hasnans:
        place = table.place(frame[station].isna().argmax(), station)
        raise ValueError(f"{place}: the row names no station. Name one, or delete the row.")
    else:
        owners, found = pd.factorize(frame[station])
        labels = [as_label(each) for each in found]
    if given is not None and len(labels) > 1:
        raise ValueError(
            f"{table.name} has no column {given!r}, and is not that one station's file: its column "
            f"{station!r} names {abridged(labels)}. Open it without station= or a dict."
        )
    positions = _position_columns(table, choice, owners, station is not None)
    rows: Any
    rows, wanted = _rows_of_variable(table, choice, station)
    columns = _value_columns(table, choice, wanted, [station, *positions])
    is_one = station is not None or given is not None or wanted is not None or bool(positions)
    is_one = is_one or rows is not None or _are_variables(table, columns, choice, is_alone)
    # A table in memory has no name to give to a lone station.
    if not is_one or (station is None and table.layout.in_memory):
        return _wide(table, {name: name for name in columns})
    if len(columns) > 1:
        raise ValueError(
            f"{table.header}: any of the columns {abridged(columns, 30)} could hold the readings. "
            "Name it 'value', or choose one with value=, as in "
            f"xsdeim.open_readings(path, value={columns[0]!r})."
        )
    if given is not None or station is None:
        labels = [given or table.layout.preamble.get("station") or table.stem]
    (column,) = columns
    is_known = np.array([choice.model.knows(label) for label in labels])
    used = is_known[owners] if column in table.faults and is_known.any() else None
    if rows is not None and column in table.faults:
        used = rows if used is None else rows & used
    values = table.numbers(column, used)
    others = [n for n in frame if role(n) == "station" and n != station and key(n) != "sensor"]
    coords = _coords(
        table, [*positions, *(n for n in others if _is_fixed(frame[n], owners))], owners, choice
    )
    times, lines, units = frame["time"].to_numpy(), frame.index, _units(table, column)
    name = column if rows is None or choice.value is None else str(choice.value)
    rows = slice(None) if rows is None else rows
    if (stated := _column_with_role(table, "units")) is None:
        kept = np.arange(len(labels))
        if not isinstance(rows, slice):
            owners, kept = pd.factorize(owners[rows])
        own_units = [units] * len(kept)
    else:
        # A label for each station and unit, so that a change of units is converted.
        known = [units, *frame[stated].cat.categories]
        pairs = owners.astype(int) * len(known) + frame[stated].cat.codes.to_numpy() + 1
        owners, distinct = pd.factorize(pairs[rows])
        kept, own_units = distinct // len(known), [known[n] for n in distinct % len(known)]
    coords = {n: (own[kept], attrs) for n, (own, attrs) in coords.items()}
    labels = [labels[n] for n in kept]
    by_row = owners, times[rows], values[rows]
    return Series(table.name, labels, *by_row, own_units, name, lines[rows], coords, table.attrs)


def _sensor_headings(table: Table, choice: Choice) -> dict[str, str]:
    """The label of each column, if the table has a column for some of the model's stations."""
    model, labels = choice.model, {name: name for name in table.frame.columns[1:]}
    for name, units in table.units.items():
        # What looked like units may be a part of the station's name.
        whole = filter(model.knows, (f"{name} [{units}]", f"{name} ({units})"))
        labels[name] = next(whole, name)
    if not model.count(labels.values(), with_variables=table.layout.in_memory):
        return {}
    return {
        name: label
        for name, label in labels.items()
        if model.knows(label)
        or (table.is_numeric(name) and name not in table.faults and role(name) not in _NO_READINGS)
    }


def _column_with_role(table: Table, wanted: str) -> str | None:
    return next((n for n in table.frame if role(n) == wanted and not table.is_numeric(n)), None)


def _is_fixed(column: pd.Series, owners: np.ndarray) -> bool:
    """Whether a column has one value for each station."""
    return bool(column.groupby(owners).nunique().max() == 1)


def _is_counter(column: pd.Series) -> bool:
    if len(column) < 2 or not column.iloc[:100].is_unique:
        return False
    steps = np.diff(pd.to_numeric(column.to_numpy(), errors="coerce"))
    return bool((steps == 1).all())


def _station_column(table: Table, choice: Choice) -> str | None:
    frame = table.frame
    if (chosen := find(frame, choice.station)) is not None:
        return chosen
    if choice.model.sensors is not None:
        # DataFrame.melt calls the stations "variable".
        named = [
            n for n in frame if role(n) in ("station", "variable") and not choice.model.knows(n)
        ]
        counts = {
            n: choice.model.count(frame[n].dropna().unique(), role(n) == "station") for n in named
        }
        best = max(counts, key=counts.__getitem__, default=None)
        if choice.model.count(frame.columns[1:]) > counts.get(best, 0):
            return None
        if counts.get(best):
            return best
    named = [n for n in frame if role(n) == "station" and frame[n].notna().any()]
    if len(named) > 1 or (named and key(named[0]) == "id" and frame["time"].nunique() > 1):
        # An "id" may number the rows, and a "sensor" may be the type of instrument.
        named = [n for n in named if key(n) != "id" or not _is_counter(frame[n])] or (
            named if len(named) > 1 else []
        )
    if named:
        rank = {name: n for n, name in enumerate(("station", "station_id", *STATION_NAMES[::-1]))}
        return max(
            named, key=lambda n: (frame[n].nunique(), "name" not in key(n), -rank.get(key(n), 99))
        )
    texts = [n for n in frame.columns[1:] if role(n) is None and not table.is_numeric(n)]
    if not texts or frame["time"].is_unique:
        return None
    # A column of another name is the stations if it tells apart the rows of one time.
    repeats = frame.duplicated(["time"]).sum()
    found = [n for n in texts if 2 * frame.duplicated(["time", n]).sum() < repeats]
    found = [n for n in found if not frame[n].hasnans]
    if len(found) > 1:
        raise ValueError(
            f"{table.header}: any of the columns {found} could name "
            "the stations. Choose one with station=, as in "
            f"xsdeim.open_readings(path, station={found[0]!r})."
        )
    return next(iter(found), None)


def _position_columns(table: Table, choice: Choice, owners: np.ndarray, is_long: bool) -> list[str]:
    frame = table.frame
    sure = [n for n in frame if role(n) in COORDINATES]
    if not (sure or is_long or choice.value is not None):
        return []
    # A "level" that changes is a reading.
    return sure + [
        name
        for name in frame
        if name not in (*sure, "time", find(frame, choice.value), *choice.model.variables)
        and role(name) != "station"
        and (
            find(choice.model.positions, name) is not None
            or is_elevation(name)
            or (role(name) == "position" and _is_fixed(frame[name], owners))
        )
    ]


def _rows_of_variable(
    table: Table, choice: Choice, station: str | None
) -> tuple[np.ndarray | None, Any]:
    """The rows to use, if a column names each row's variable, and the column asked for."""
    frame, column = table.frame, _column_with_role(table, "variable")
    if column is None or _is_melted(table, choice):
        return None, choice.value
    held = frame[column].dropna().unique().tolist()
    asked = choice.model.variables if choice.value is None else [choice.value]
    if (found := next(filter(None, (find(held, each) for each in asked)), None)) is not None:
        return (frame[column] == found).to_numpy(), None
    if (
        table.layout.in_memory
        and key(column) != "variable"
        and not frame.duplicated(["time", station or "time"]).any()
    ):
        # Such a column only describes each station.
        return None, choice.value
    if len(held) == 1 and choice.value is None:
        if table.layout.in_memory and asked:
            warn(
                f"Taking the readings of {held[0]!r} for the model's {asked[0]!r}. If "
                "they are, rename them."
            )
        return None, None
    if len(held) == 1 and find(frame, choice.value) is not None:
        return None, choice.value
    raise (ValueError if choice.value is None else AbsentVariable)(
        f"{table.name}, column {column!r}: the rows hold the variables {abridged(held)}. Choose "
        f"one with value=, as in xsdeim.open_readings(path, value={held[0]!r})."
    )


def _is_melted(table: Table, choice: Choice) -> bool:
    return find(table.frame, choice.station) == _column_with_role(table, "variable")


def _value_columns(table: Table, choice: Choice, wanted: Any, taken: list[Any]) -> list[str]:
    frame = table.frame
    names = [name for name in frame.columns[1:] if name not in taken]
    if wanted is not None:
        if (found := find(names, wanted)) is None:
            raise AbsentVariable(
                f"{table.name} has no column {wanted!r}. Choose value= from {abridged(names, 30)}."
            )
        return [found]
    numeric = [n for n in names if table.is_numeric(n) and role(n) not in _NO_READINGS]
    numeric = [n for n in numeric if not is_elevation(n) or n in choice.model.variables]
    # "MO" is Missouri, unless a year is beside it.
    shortest = 0 if "year" in map(role, names) else 3
    numeric = [n for n in numeric if role(n) not in DATE_PARTS[:5] or len(n) < shortest]
    own = [found for each in choice.model.variables if (found := find(numeric, each)) is not None]
    numeric = own or [n for n in numeric if role(n) == "value"] or numeric
    if taken[0] is not None:
        if choice.model.units:
            numeric = [n for n in numeric if role(n) != "position"] or numeric
        numeric = [n for n in numeric if frame[n].notna().any()] or numeric
    # The only reading may have been taken for a position, or have no name.
    spare = [n for n in taken if n and role(n) == "position" and not is_elevation(n)] or [
        n for n in names if n.startswith(UNNAMED) and table.is_numeric(n) and frame[n].notna().any()
    ]
    if table.layout.in_memory:
        spare = spare or [n for n in names if role(n) == "note" and table.is_numeric(n)]
    if not (numeric := numeric or spare):
        for name in names:
            if role(name) in (None, "quantity"):
                table.numbers(name)
        raise ValueError(
            f"{table.name} has no column of readings among {list(frame)}. Add one, or choose one "
            "with value=."
        )
    return numeric


def _are_variables(table: Table, columns: list[str], choice: Choice, is_alone: bool) -> bool:
    """Whether the columns are what one station measures, rather than a station each."""
    if any(find(choice.model.variables, name) is not None for name in columns):
        return True
    if len(columns) == 1:
        is_own = role(columns[0]) is not None or "station" in table.layout.preamble
        return is_own or not (is_alone or key(columns[0]) in key(table.stem))
    # "temp_West" and "temp_East" are stations, "temp" and "wind" are not.
    quantities = [key(name) for name in columns if role(name) in ("quantity", "value")]
    shared = set.intersection(*(set(key(name).split("_")) for name in columns))
    # "Wind River" is a station too.
    is_named = any("_" not in name for name in quantities) or 2 * len(quantities) > len(columns)
    return (
        provider_of(table.layout.names).has_column_per_variable or (is_named and not shared)
    ) or _are_unlike(list(dict.fromkeys(filter(None, map(table.units.get, columns)))))


def _are_unlike(units: list[str]) -> bool:
    try:
        for each in units[1:]:
            conversion(each, units[0], "a column")
    except ValueError:
        return True
    return False


def _units(table: Table, column: str) -> str | None:
    return table.units.get(column, table.layout.preamble.get("units"))


def _wide(table: Table, headings: dict[str, str]) -> Series:
    """``headings`` gives the station of each column."""
    columns = list(headings)
    if len(columns) > 5 and all(key(name) in MONTHS for name in columns[:6]):
        raise ValueError(
            f"{table.name} has a column for each month. Give each time a row, with DataFrame.melt."
        )
    frame = table.frame
    for name in columns:
        if name in table.faults or not table.is_numeric(name):
            table.numbers(name)
    values = frame[columns].to_numpy()
    coords = {}
    for heading, cells in table.layout.described.items():
        name, units = split_units(heading)
        texts = [cells.get(column, "") for column in columns]
        coords[COORDINATES.get(role(name) or "", key(name))] = _described(table, name, texts, units)
    labels, owners = list(headings.values()), np.arange(len(columns))[None]
    own_units = [_units(table, label) for label in labels]
    if (stated := _column_with_role(table, "units")) is not None:
        known = frame[stated].dropna().unique().tolist()
        if len(known) > 1:
            raise ValueError(f"{table.name}, column {stated!r}: the units vary, {known}. Use one.")
        own_units = [own or next(iter(known), None) for own in own_units]
    times = frame["time"].to_numpy()[:, None]
    return Series(
        table.name,
        labels,
        owners,
        times,
        values,
        own_units,
        None,
        frame.index,
        coords,
        table.attrs,
        True,
    )


def _described(
    table: Table, name: str, texts: list[str], units: str | None
) -> tuple[np.ndarray, dict[str, Any]]:
    try:
        values = parse_angles(texts, "NS" if role(name) == "latitude" else "EW")
    except CellError as error:
        raise ValueError(f"{table.name}: the {name} {texts[error.position]!r} {error}") from None
    if role(name) in COORDINATES and counts_backwards(f"{name} {units}"):
        return (-values if (values > 0).any() else values), {}
    return values, {"units": units} if units else {}


def has_moved(one: Any, other: Any) -> bool:
    """Whether two latitudes or longitudes differ by more than a station may drift."""
    return bool(np.any(np.abs((one - other + 180) % 360 - 180) > _DRIFT_DEGREES))


def _coords(
    table: Table, columns: list[str], owners: np.ndarray, choice: Choice
) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """A station is where it first says that it is."""
    coords, n_stations = {}, int(owners.max()) + 1
    for which, name in COORDINATES.items():
        if n_stations == 1 and (text := table.layout.preamble.get(which)) is not None:
            text = re.sub(r"\s*deg\w*\s*", " ", text).strip()
            coords[name] = _described(table, name, [text], None)
    for name in columns:
        is_angle = role(name) in COORDINATES
        grouped = pd.Series(table.numbers(name) if is_angle else table.frame[name].array)
        own = grouped.groupby(owners).first().to_numpy()
        if is_angle and has_moved(grouped, own[owners]):
            warn(
                f"In {table.name}, a station's {name!r} changes by more than a degree. Using the "
                "first position of each."
            )
        attrs = {"units": table.units[name]} if name in table.units else {}
        label = "station_code" if key(name) == "station" else key(name)
        # Under the grid's own name, an angle may be in the grid's radians.
        usual = COORDINATES.get(role(name) or "", label)
        coords[name if name in choice.model.positions else usual] = own, attrs
    return coords
