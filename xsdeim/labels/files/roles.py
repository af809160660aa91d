"""Tell which columns of a table are the stations, their positions and their readings."""

from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.files.columns import COORDINATES, DATE_PARTS, UNNAMED, find, key, role
from xsdeim.labels.files.options import Options
from xsdeim.labels.files.providers import provider_of
from xsdeim.labels.files.table import Table
from xsdeim.labels.names import STATION_NAMES, abridged, is_elevation
from xsdeim.labels.units import is_convertible
from xsdeim.messages import warn

_NO_READINGS = ("time", "zone", "station", "latitude", "longitude", "units", "variable", "note")


class AbsentVariable(ValueError):
    """The file holds nothing of the name that was asked for."""


def sensor_headings(table: Table, options: Options) -> dict[str, str]:
    """The label of each column, if the table has a column for some of the model's stations."""
    model, labels = options.model, {name: name for name in table.frame.columns[1:]}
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


def column_with_role(table: Table, wanted: str) -> str | None:
    return next((n for n in table.frame if role(n) == wanted and not table.is_numeric(n)), None)


def is_fixed(column: pd.Series, owners: np.ndarray) -> bool:
    """Whether a column has one value for each station."""
    return bool(column.groupby(owners).nunique().max() == 1)


def _is_counter(column: pd.Series) -> bool:
    if len(column) < 2 or not column.iloc[:100].is_unique:
        return False
    steps = np.diff(pd.to_numeric(column.to_numpy(), errors="coerce"))
    return bool((steps == 1).all())


def station_column(table: Table, options: Options) -> str | None:
    frame = table.frame
    if (chosen := find(frame, options.station)) is not None:
        return chosen
    if options.model.sensors is not None:
        # DataFrame.melt calls the stations "variable".
        named = [
            n for n in frame if role(n) in ("station", "variable") and not options.model.knows(n)
        ]
        counts = {
            n: options.model.count(frame[n].dropna().unique(), role(n) == "station") for n in named
        }
        best = max(counts, key=counts.__getitem__, default=None)
        if options.model.count(frame.columns[1:]) > counts.get(best, 0):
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


def position_columns(
    table: Table, options: Options, owners: np.ndarray, is_long: bool
) -> list[str]:
    frame = table.frame
    sure = [n for n in frame if role(n) in COORDINATES]
    if not (sure or is_long or options.value is not None):
        return []
    # A "level" that changes is a reading.
    return sure + [
        name
        for name in frame
        if name not in (*sure, "time", find(frame, options.value), *options.model.variables)
        and role(name) != "station"
        and (
            find(options.model.positions, name) is not None
            or is_elevation(name)
            or (role(name) == "position" and is_fixed(frame[name], owners))
        )
    ]


def rows_of_variable(
    table: Table, options: Options, station: str | None
) -> tuple[np.ndarray | None, Any]:
    """The rows to use, if a column names each row's variable, and the column asked for."""
    frame, column = table.frame, column_with_role(table, "variable")
    if column is None or _is_melted(table, options):
        return None, options.value
    held = frame[column].dropna().unique().tolist()
    asked = options.model.variables if options.value is None else [options.value]
    if (found := next(filter(None, (find(held, each) for each in asked)), None)) is not None:
        return (frame[column] == found).to_numpy(), None
    if (
        table.layout.in_memory
        and key(column) != "variable"
        and not frame.duplicated(["time", station or "time"]).any()
    ):
        # Such a column only describes each station.
        return None, options.value
    if len(held) == 1 and options.value is None:
        if table.layout.in_memory and asked:
            warn(
                f"Taking the readings of {held[0]!r} for the model's {asked[0]!r}. If "
                "they are, rename them."
            )
        return None, None
    if len(held) == 1 and find(frame, options.value) is not None:
        return None, options.value
    raise (ValueError if options.value is None else AbsentVariable)(
        f"{table.name}, column {column!r}: the rows hold the variables {abridged(held)}. Choose "
        f"one with value=, as in xsdeim.open_readings(path, value={held[0]!r})."
    )


def _is_melted(table: Table, options: Options) -> bool:
    return find(table.frame, options.station) == column_with_role(table, "variable")


def value_columns(table: Table, options: Options, wanted: Any, taken: list[Any]) -> list[str]:
    frame = table.frame
    names = [name for name in frame.columns[1:] if name not in taken]
    if wanted is not None:
        if (found := find(names, wanted)) is None:
            raise AbsentVariable(
                f"{table.name} has no column {wanted!r}. Choose value= from {abridged(names, 30)}."
            )
        return [found]
    numeric = [n for n in names if table.is_numeric(n) and role(n) not in _NO_READINGS]
    numeric = [n for n in numeric if not is_elevation(n) or n in options.model.variables]
    # "MO" is Missouri, unless a year is beside it.
    shortest = 0 if "year" in map(role, names) else 3
    numeric = [n for n in numeric if role(n) not in DATE_PARTS[:5] or len(n) < shortest]
    own = [found for each in options.model.variables if (found := find(numeric, each)) is not None]
    numeric = own or [n for n in numeric if role(n) == "value"] or numeric
    if taken[0] is not None:
        if options.model.units:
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


def are_variables(table: Table, columns: list[str], options: Options, is_alone: bool) -> bool:
    """Whether the columns are what one station measures, rather than a station each."""
    if any(find(options.model.variables, name) is not None for name in columns):
        return True
    if len(columns) == 1:
        is_own = role(columns[0]) is not None or "station" in table.layout.preamble
        return is_own or not (is_alone or key(columns[0]) in key(table.stem))
    # "temp_West" and "temp_East" are stations, "temp" and "wind" are not.
    quantities = [key(name) for name in columns if role(name) in ("quantity", "value")]
    shared = set.intersection(*(set(key(name).split("_")) for name in columns))
    # "Wind River" is a station too.
    is_named = any("_" not in name for name in quantities) or 2 * len(quantities) > len(columns)
    units = list(dict.fromkeys(filter(None, map(table.units.get, columns))))
    are_alike = all(is_convertible(each, units[0]) for each in units[1:])
    is_per_variable = provider_of(table.layout.names).has_column_per_variable
    return is_per_variable or (is_named and not shared) or not are_alike
