"""Lay points out as columns, and tell which of these hold the values and the times."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import find_role, has_role, locates, reference, tells_dates
from xsdeim.labels.files.columns import split_units
from xsdeim.labels.grid.fields import decode
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import without_invalid
from xsdeim.labels.names import STATION_NAMES, find_column, find_columns, find_coordinate
from xsdeim.labels.units.quantities import dequantified

Columns = dict[Any, xr.Variable]
_NOT_OF_VALUES = ("flag_values", "flag_masks", "cf_role", "sample_dimension", "instance_dimension")


def table_columns(grid: Grid, table: pd.DataFrame | pd.Series | Mapping[Any, Any]) -> Columns:
    """Units are in the attributes, and so is the ``zone`` that a heading gives for its times."""
    if isinstance(table, pd.Series):
        table = table.to_frame("value" if table.name is None else table.name)
    elif isinstance(table, Mapping):
        table = _as_frame(table)
    frame = table.reset_index(drop=not any(table.index.names) and table.index.dtype.kind != "M")
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise ValueError(f"The points have several columns named {repeated[0]!r}. Keep one.")
    units = table.attrs.get("units")
    stated = units if isinstance(units, Mapping) else {}
    known = {*(field.name for field in grid.fields), *grid.static.variables}
    columns: Columns = {}
    for heading, column in frame.items():
        name, own = heading, None
        if isinstance(heading, str) and heading not in known:
            name, own = split_units(heading)
        own = stated.get(heading, own)
        is_zone = str(own).upper().startswith(("UTC", "GMT"))
        attrs = {"zone" if is_zone else "units": own} if own else {}
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column, attrs = column.dt.tz_convert(None), {}
        is_taken = name in columns or name in frame
        columns[heading if is_taken else name] = xr.Variable("point", _plain(column), attrs)
    if not isinstance(units, Mapping | None) and len(frame):
        for source in value_sources(grid, columns).values():
            columns[source].attrs.setdefault("units", units)
    return columns


def dataset_columns(grid: Grid, data: xr.Dataset, source: Hashable, name: Hashable) -> Columns:
    """The variable ``source`` under this ``name``, and all that lies along its dimensions."""
    values, fields = data.variables[source], {source, *(field.name for field in grid.fields)}
    named = reference(values, "coordinates").split()
    # Where two could be the latitude, the first is taken, and a store lists them in any order.
    order = sorted(data.variables, key=lambda n: (n not in named, n not in data.coords, str(n)))
    variables = {
        key: decode(key, own) if own.dtype.kind in "fiu" else own
        for key in order
        if key not in fields and {*(own := data.variables[key]).dims} <= {*values.dims}
    }
    variables[name] = without_invalid(decode(source, values))
    return {
        key: xr.Variable(
            "point", own.to_base_variable().set_dims(values.sizes).values.ravel(), own.attrs
        )
        for key, own in variables.items()
    }


def value_sources(grid: Grid, variables: Columns) -> dict[int, Hashable]:
    """For each field that is observed, the variable with its values."""
    named = {
        number: source
        for number, field in enumerate(grid.fields)
        if field.name is not None and (source := find_column(variables, field.name)) is not None
    }
    if named:
        return named
    source = find_column(variables, "value") or _only_numbers(grid, variables)
    if len(grid.fields) > 1 and find_column(variables, "variable") is None:
        raise ValueError(
            f"The points do not say which of {[field.name for field in grid.fields]} they measure. "
            "Name their values like it, or add a 'variable' column."
        )
    return dict.fromkeys(range(len(grid.fields)), source)


def time_column(grid: Grid, columns: Columns) -> Hashable:
    found = _time_columns(grid, columns)
    if not found:
        raise ValueError(
            f"The points have no times: their columns are {list(columns)}. Add one named "
            f"{grid.time_dim!r}."
        )
    if len(found) > 1:
        raise ValueError(
            f"Cannot tell which of {found} holds the points' times. Name it {grid.time_dim!r}."
        )
    return found[0]


def _time_columns(grid: Grid, columns: Columns) -> list[Hashable]:
    if (named := find_column(columns, grid.time_dim, "time", "datetime", "date")) is not None:
        return [named]
    if dated := [name for name, own in columns.items() if tells_dates(own)]:
        return [name for name in dated if has_role(name, columns[name], "time")] or dated
    return [] if (found := find_role(columns, "time")) is None else [found]


def _only_numbers(grid: Grid, variables: Columns) -> Hashable:
    """The one variable that is neither a position, a time, a label nor a note on another."""
    spatial = {name: v for field in grid.fields for name, v in grid.spatial_coords(field).items()}
    known = {
        *(find_coordinate(variables, name, own) for name, own in spatial.items()),
        *find_columns(variables, ["noise", "trajectory", *STATION_NAMES]),
        *_time_columns(grid, variables),
        *(n for own in variables.values() for n in reference(own, "ancillary_variables").split()),
    }
    left = [
        name
        for name, own in variables.items()
        if name not in known
        and own.dtype.kind in "fiu"
        and not (locates(name, own) or tells_dates(own))
        and own.attrs.keys().isdisjoint(_NOT_OF_VALUES)
    ]
    # What is held once for each platform is no observation.
    most = max((variables[name].size for name in left), default=0)
    left = [name for name in left if variables[name].size == most]
    wanted = grid.fields[0].attrs.get("standard_name", "")
    left = [name for name in left if variables[name].attrs.get("standard_name") == wanted] or left
    if len(left) != 1:
        raise ValueError(
            f"Cannot tell which of {left or list(variables)} holds the points' values. Name it "
            "'value', or like the model's variable."
        )
    return left[0]


def _as_frame(table: Mapping[Any, Any]) -> pd.DataFrame:
    """A single entry holds for all points."""
    table = {name: dequantified(each) for name, each in table.items()}
    flat = {name: np.ravel(each) for name, each in table.items()}
    lengths = {name: len(each) for name, each in flat.items() if len(each) != 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The points' lists must all have the same length, not {lengths}.")
    count = max(lengths.values(), default=1)
    frame = pd.DataFrame({n: v if n in lengths else v.repeat(count) for n, v in flat.items()})
    frame.attrs["units"] = {
        name: each.attrs["units"]
        for name, each in table.items()
        if isinstance(each, xr.DataArray) and "units" in each.attrs
    }
    return frame


def _plain(column: pd.Series) -> np.ndarray:
    is_nullable = column.dtype.kind in "fiu" and not isinstance(column.dtype, np.dtype)
    return column.to_numpy(float, na_value=np.nan) if is_nullable else column.to_numpy()
