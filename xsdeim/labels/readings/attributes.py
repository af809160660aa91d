"""What readings state about their values: units and valid ranges, wherever they state them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.names import UNITS_NAMES, as_text, column_key
from xsdeim.labels.units import Attrs, is_convertible, stated_units
from xsdeim.messages import warn

# A coordinate along "sensor", for sensors that came in variables of their own.
_ATTRS = "_sensor_attrs"


def side_by_side(parts: list[xr.DataArray]) -> xr.DataArray:
    """One array, in which each sensor keeps the units and attributes of its part."""
    labelled = [
        part.drop_vars([n for n in part.coords if column_key(n) in UNITS_NAMES]).assign_coords(
            {
                "units": ("sensor", [own or "" for own in stated_units(part, "sensor")]),
                _ATTRS: ("sensor", np.array([part.attrs] * part.sizes["sensor"], object)),
            }
        )
        for part in parts
    ]
    return xr.concat(
        labelled, "sensor", coords="minimal", compat="override", join="outer", combine_attrs="drop"
    )


def stated_attrs(readings: xr.DataArray) -> list[Attrs]:
    """For each sensor."""
    own = readings.coords.variables.get(_ATTRS)
    return [readings.attrs] * readings.sizes["sensor"] if own is None else list(own.values)


def outside_valid_range(
    values: np.ndarray,
    attrs: Attrs,
    field: Field,
    conversion: tuple[float, float],
    usual: np.ndarray,
) -> np.ndarray:
    """Marks values (..., sensor), in their own units, that their attributes rule out.

    Attributes outlive arithmetic, so a range may belong to other units. It does if it rules out
    the sensors' ``usual`` values, which are in the model's units. The readings have no say, so
    that a stream is judged like a single call.
    """
    low, high = limits = _valid_range(attrs)
    is_inherited = limits == _valid_range(field.attrs)
    if limits == (-np.inf, np.inf) or (is_inherited and conversion != (1, 0)):
        return np.zeros(values.shape, bool)
    # Limits and values may have been rounded to different precisions.
    low, high = low - 1e-6 * abs(low), high + 1e-6 * abs(high)
    usual = (usual - conversion[1]) / conversion[0]
    if ((usual < low) | (usual > high)).all():
        if not is_inherited:
            warn(
                f"Ignoring the readings' valid range, {limits[0]:g} to {limits[1]:g}, which rules "
                f"out usual values such as {usual[0]:g}. Give it in the readings' own units, or "
                "drop it."
            )
        return np.zeros(values.shape, bool)
    return (values < low) | (values > high)


def _valid_range(attrs: Attrs) -> tuple[float, float]:
    """Limits that are not numbers count as absent."""
    both = _numbers(attrs.get("valid_range"))
    low, high = both if len(both) == 2 else (-np.inf, np.inf)
    lows, highs = _numbers(attrs.get("valid_min")), _numbers(attrs.get("valid_max"))
    return max([low, *lows[:1]]), min([high, *highs[:1]])


def _numbers(value: Any) -> list[float]:
    if value is None:
        return []
    parts = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    return pd.to_numeric(pd.Series(parts), errors="coerce").dropna().astype(float).tolist()


def split_units_level(columns: pd.Index, grid: Grid, keep: int) -> tuple[pd.Index, list[Any]]:
    """Columns without the level of their header that holds units, and those units or []."""
    names = {field.name for field in grid.fields}
    for number in set(range(columns.nlevels)) - {keep}:
        level = columns.get_level_values(number)
        if column_key(level.name) in UNITS_NAMES or (
            names.isdisjoint(level) and _holds_units(level.unique(), grid)
        ):
            return columns.droplevel(number), [_units_in(cell) for cell in level]
    return columns, []


def split_units_row(
    table: pd.DataFrame, time: Hashable | None, grid: Grid
) -> tuple[pd.DataFrame, dict[Hashable, Any]]:
    """A table without its row of units, first or last, and the units by column.

    ``time`` is the column of times, or None for the index.
    """
    for row, others in ((0, slice(1, None)), (-1, slice(-1))) if len(table) > 1 else ():
        label = table.index[row] if time is None else table[time].iloc[row]
        is_counted = time is None and isinstance(table.index, pd.RangeIndex)
        if not is_counted and any(character.isdigit() for character in str(label)):
            continue
        cells = table.iloc[row]
        texts = [own for own in cells if isinstance(own, str) and not _numbers(own)]
        is_named = column_key(label) in UNITS_NAMES
        if is_named or (_holds_units(texts, grid) and not any(map(_numbers, cells.dropna()))):
            units = {name: _units_in(cell) for name, cell in cells.items()}
            return table.iloc[others].infer_objects(), units
    return table, {}


def _holds_units(cells: Any, grid: Grid) -> bool:
    return any(
        isinstance(cell, str) and is_convertible(_units_in(cell), field.units)
        for cell in cells
        for field in grid.fields
    )


def _units_in(cell: Any) -> str | None:
    if pd.isna(cell) or str(cell).startswith("Unnamed:"):
        return None
    text = as_text(cell)
    return text[1:-1] if text[:1] + text[-1:] in ("()", "[]") else text
