"""Read the positions that sites, readings and points give, as the grid would write them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import direction, find_role, has_role, in_degrees
from xsdeim.labels.files.numbers import counts_backwards
from xsdeim.labels.grid.decoding.mappings import Coords
from xsdeim.labels.names import column_key, find_coordinate, is_pressure
from xsdeim.labels.units import conversion, is_convertible

_RADIAN_LIMITS = {"latitude": np.pi / 2, "longitude": 2 * np.pi}


def position_sources(coords: Coords, columns: Mapping[Any, xr.Variable]) -> dict[Hashable, Any]:
    """For each of the grid's coordinates that is given, the column that gives it."""
    found = {name: find_coordinate(columns, name, own) for name, own in coords.items()}
    return {name: column for name, column in found.items() if column is not None}


def given_positions(coords: Coords, columns: Mapping[Any, xr.Variable]) -> dict[Any, xr.Variable]:
    """Under the grid's names and in its units, with levels that count up or down as its do."""
    positions = {}
    for name, column in position_sources(coords, columns).items():
        if _is_other_measure(column, columns[column], name, coords[name]):
            values = _in_other_measure(columns, column, name, coords[name])
        else:
            values = _in_own_units(columns, column, name, coords[name])
            if _is_upside_down(column, columns[column], name, coords[name]):
                values = -values.astype(float)
        positions[name] = xr.Variable(columns[column].dims, values)
    return positions


def _is_other_measure(column: Any, given: xr.Variable, name: Hashable, own: xr.Variable) -> bool:
    """Whether a pressure stands for a depth, or the reverse."""
    if column_key(column) == column_key(name) or not has_role(name, own, "vertical"):
        return False
    return is_pressure(column, given) != is_pressure(name, own)


def _in_other_measure(
    columns: Mapping[Any, xr.Variable], column: Any, name: Hashable, own: xr.Variable
) -> np.ndarray:
    """By Saunders (1981), the depth in m is (1 - c₁) p - c₂ p² at the pressure p in decibars."""
    given, latitude, what = columns[column], find_role(columns, "latitude"), f"{column!r}"
    sine = 0.5**0.5
    if latitude is not None and {*columns[latitude].dims} <= {*given.dims}:
        degrees = columns[latitude].to_base_variable().set_dims(given.sizes).values
        sine = np.sin(np.radians(np.nan_to_num(in_degrees(degrees, columns[latitude]))))
    linear, square = 1 - (5.92 + 5.25 * sine**2) * 1e-3, 2.21e-6
    values, ours = given.values.astype(float), own.attrs.get("units")
    if is_pressure(column, given):
        pressure = values * conversion(given.attrs.get("units"), "dbar", what)[0]
        depth = (linear - square * pressure) * pressure * conversion("m", ours, what)[0]
        return depth if direction(name, own) == "down" else -depth
    depth = values * conversion(given.attrs.get("units"), "m", what)[0]
    pressure = 2 * depth / (linear + np.sqrt(linear**2 - 4 * square * depth))
    return pressure * conversion("dbar", ours, what)[0]


def _is_upside_down(column: Any, given: xr.Variable, name: Hashable, own: xr.Variable) -> bool:
    # Pressure grows downwards, whatever its attributes say.
    ours = None if is_convertible(own.attrs.get("units"), "Pa") else direction(name, own)
    # Under the grid's own name, only an attribute can say that it counts otherwise.
    theirs = direction(column if column != name else "", given)
    return ours is not None and theirs not in (ours, None)


def _in_own_units(
    columns: Mapping[Any, xr.Variable], column: Any, name: Hashable, own: xr.Variable
) -> np.ndarray:
    """A column in the units of the grid's coordinate, which for some meshes are radians.

    Angles without units are degrees, unless they have the grid's name and could be radians.
    """
    given = columns[column]
    source, target = given.attrs.get("units"), own.attrs.get("units")
    is_angle = any(has_role(name, own, role) for role in _RADIAN_LIMITS)
    if not is_angle and not str(target).lower().startswith(("deg", "rad")):
        if source == target or own.dtype.kind not in "fiu":
            return given.values
        factor, offset = conversion(source, target, f"the sites' {column!r}")
        is_same = (factor, offset) == (1, 0)
        return given.values if is_same else given.values.astype(float) * factor + offset
    theirs, ours = (float(in_degrees(np.ones(()), each)) for each in (given, own))
    if source is not None and counts_backwards(str(source)) != counts_backwards(str(target)):
        theirs = -theirs
    if theirs == ours or (column == name and source is None and _could_be_radians(columns, column)):
        return given.values
    return given.values.astype(float) * theirs / ours


def _could_be_radians(columns: Mapping[Any, xr.Variable], column: Any) -> bool:
    """Latitudes and longitudes are judged together, since one list has one unit for both."""
    limits = {column: 2 * np.pi} | {find_role(columns, r): n for r, n in _RADIAN_LIMITS.items()}
    return not any(
        (np.abs(pd.to_numeric(columns[name].values.ravel(), errors="coerce")) > limit + 1e-6).any()
        for name, limit in limits.items()
        if name is not None
    )
