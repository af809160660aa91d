"""Lay points out as columns, and tell which of these hold the values and the times."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import (
    find_role,
    has_role,
    holds_dates,
    locates,
    reference,
    tells_dates,
)
from xsdeim.labels.files.columns import role
from xsdeim.labels.files.ragged import flat
from xsdeim.labels.files.series import is_elevation
from xsdeim.labels.files.table import Table
from xsdeim.labels.grid.fields import decode
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import without_invalid
from xsdeim.labels.names import STATION_NAMES, find_column, find_columns, find_coordinate

Columns = dict[Any, xr.Variable]
_NOT_OF_VALUES = ("flag_values", "flag_masks", "cf_role", "sample_dimension", "instance_dimension")


def table_columns(grid: Grid, table: Table) -> Columns:
    """Units are in the attributes."""
    columns = table.columns("point")
    if len(table.frame):
        for source in {*value_sources(grid, columns).values(), *find_columns(columns, ["noise"])}:
            table.numbers(str(source))
            if source != "noise" and "units" in table.layout.preamble:
                columns[source].attrs.setdefault("units", table.layout.preamble["units"])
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
    for key, own in variables.items():
        bounds = data.variables.get(reference(own, "bounds"))
        if bounds is not None and holds_dates(own) and holds_dates(bounds):
            # A mean belongs to the step that holds its interval, wherever it is stamped.
            edges = bounds.transpose(*own.dims, ...).values
            middle = edges[..., 0] + (edges[..., 1] - edges[..., 0]) / 2
            variables[key] = own.to_base_variable().copy(
                data=np.where(pd.isna(middle), own.values, middle)
            )
    return {
        key: xr.Variable("point", flat(own, values.sizes), own.attrs)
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
    if len(grid.fields) > 1 and variable_column(variables) is None:
        raise ValueError(
            f"The points do not say which of {[field.name for field in grid.fields]} they measure. "
            "Name their values like it, or add a 'variable' column."
        )
    return dict.fromkeys(range(len(grid.fields)), source)


def variable_column(columns: Columns) -> Any:
    """The column that names what each row measures, or None."""
    named = (name for name, own in columns.items() if own.dtype.kind not in "fiu")
    return next((name for name in named if role(str(name)) == "variable"), None)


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
        and not (locates(name, own) or tells_dates(own) or is_elevation(name))
        and own.attrs.keys().isdisjoint(_NOT_OF_VALUES)
    ]
    left = [name for name in left if role(str(name)) not in ("note", "station")] or left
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
