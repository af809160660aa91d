"""Gather the readings of a table, with their stations, units and positions."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.cells import CellError
from xsdeim.labels.files.columns import COORDINATES, as_label, find, key, role, split_units
from xsdeim.labels.files.numbers import counts_backwards, parse_angles
from xsdeim.labels.files.options import Options
from xsdeim.labels.files.roles import (
    are_variables,
    column_with_role,
    is_fixed,
    position_columns,
    rows_of_variable,
    sensor_headings,
    station_column,
    value_columns,
)
from xsdeim.labels.files.table import Table
from xsdeim.labels.names import abridged
from xsdeim.labels.time.dates import MONTHS


@dataclass(frozen=True)
class Series:
    """The readings of one file.

    ``times`` and ``owners``, which are positions in ``labels``, broadcast against ``values``.
    ``units`` and ``coords`` have an entry for each label. ``lines`` numbers the rows, and
    any ``bounds`` (time, 2) go with the ``times``, as do the ``tracks`` of "lat" and "lon".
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
    tracks: dict[str, np.ndarray] = field(default_factory=dict)


def table_series(table: Table, options: Options, given: str | None, is_alone: bool) -> Series:
    """``given`` is the name of the file's only station."""
    frame = table.frame
    if not len(frame):
        # Nothing has arrived yet, or where= has kept nothing.
        return Series(table.name, [], np.empty(0, int), frame["time"].to_numpy(), np.empty(0), [])
    station = station_column(table, options)
    if station is None and given is None and (headings := sensor_headings(table, options)):
        return _wide(table, headings)
    if station is not None and role(station) == "variable":
        options = replace(options, station=station)
    if options.station is not None and find(frame, options.station) is None:
        if not is_alone:
            raise ValueError(
                f"{table.name} has no column {options.station!r}, only {abridged(list(frame))}. To "
                "name the station of each file, pass a dict of station to path."
            )
        given = given or str(options.station)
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
    positions = position_columns(table, options, owners, station is not None)
    rows, wanted = rows_of_variable(table, options, station)
    columns = value_columns(table, options, wanted, [station, *positions])
    is_one = station is not None or given is not None or wanted is not None or bool(positions)
    is_one = is_one or rows is not None or are_variables(table, columns, options, is_alone)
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
    others = [n for n in frame if role(n) == "station" and n != station and key(n) != "sensor"]
    described = [*positions, *(n for n in others if is_fixed(frame[n], owners))]
    coords = _coords(table, described, owners, options)
    is_known = np.array([options.model.knows(label) for label in labels])
    used = is_known[owners] if is_known.any() else None
    if rows is not None:
        used = rows if used is None else rows & used
    values, times = table.numbers(columns[0], used), frame["time"].to_numpy()
    name = columns[0] if rows is None or options.value is None else str(options.value)
    kept = slice(None) if rows is None else rows
    owners, stations, units = _by_station_and_units(table, columns[0], owners, kept)
    labels = [labels[n] for n in stations]
    coords = {n: (own[stations], attrs) for n, (own, attrs) in coords.items()}
    tracks = {
        COORDINATES[own]: table.numbers(n)[kept]
        for n in positions
        if (own := role(n)) in COORDINATES
    }
    by_row = owners, times[kept], values[kept]
    return Series(
        table.name,
        labels,
        *by_row,
        units,
        name,
        frame.index[kept],
        coords,
        table.attrs,
        tracks=tracks,
    )


def _by_station_and_units(
    table: Table, column: str, owners: np.ndarray, rows: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray, list[str | None]]:
    """The rows' new owners, and the station and units of each. A station may change its units."""
    known = [table.units_of(column)]
    if (stated := column_with_role(table, "units")) is not None:
        known += list(table.frame[stated].cat.categories)
        owners = owners.astype(int) * len(known) + table.frame[stated].cat.codes.to_numpy() + 1
    owners, pairs = pd.factorize(owners[rows])
    return owners, pairs // len(known), [known[n] for n in pairs % len(known)]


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
    own_units = [table.units_of(label) for label in labels]
    if (stated := column_with_role(table, "units")) is not None:
        known = frame[stated].dropna().unique().tolist()
        if len(known) > 1:
            raise ValueError(f"{table.name}, column {stated!r}: the units vary, {known}. Use one.")
        own_units = [own or next(iter(known), None) for own in own_units]
    times = frame["time"].to_numpy()[:, None]
    by_row = owners, times, values
    return Series(
        table.name, labels, *by_row, own_units, None, frame.index, coords, table.attrs, True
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


def _coords(
    table: Table, columns: list[str], owners: np.ndarray, options: Options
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
        attrs = {"units": table.units[name]} if name in table.units else {}
        label = "station_code" if key(name) == "station" else key(name)
        # Under the grid's own name, an angle may be in the grid's radians.
        usual = COORDINATES.get(role(name) or "", label)
        coords[name if name in options.model.positions else usual] = own, attrs
    return coords
