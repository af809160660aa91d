"""Lay points out as columns, and tell which of these hold the values and the times."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import bounds_of, holds_dates, locates
from xsdeim.labels.files.cf.samples import Columns, columns_of, vertices_of
from xsdeim.labels.files.cf.variables import find_values, likely_times
from xsdeim.labels.files.columns import role
from xsdeim.labels.files.options import all_coords
from xsdeim.labels.files.table import Table
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import STATION_NAMES, find_column, find_columns
from xsdeim.labels.readings.resampling import middles
from xsdeim.labels.sites.positions import position_sources

# The vertices (point, vertex) of some columns.
Bounds = dict[Any, np.ndarray]
# As OpenSense writes microwave links.
PATH_ENDS = ("site_0_lat", "site_0_lon", "site_1_lat", "site_1_lon")


def table_columns(grid: Grid, table: Table) -> Columns:
    """The table as variables along "point". Its values and noise must be numbers."""
    columns = table.columns("point")
    if len(table.frame):
        for source in {*value_sources(grid, columns).values(), *find_columns(columns, ["noise"])}:
            table.numbers(str(source))
            if source != "noise" and (units := table.units_of(str(source))):
                columns[source].attrs["units"] = units
            columns[source].attrs |= {k: v for k, v in table.attrs.items() if k == "cell_methods"}
    return columns


def dataset_columns(grid: Grid, data: xr.Dataset, source: Hashable, name: Hashable) -> Columns:
    """The variable ``source`` under this ``name``, and all that lies along its dimensions."""
    fields, found = {field.name for field in grid.fields}, columns_of(data, source)
    columns = {key: own for key, own in found.items() if key not in (source, *fields)}
    for key, own in columns.items():
        if (
            holds_dates(own)
            and (edges := bounds_of(data.variables, key)) is not None
            and holds_dates(edges)
        ):
            # A mean belongs to the step that holds its interval, wherever it is stamped.
            columns[key] = own.copy(data=middles(own.values, vertices_of(data, source, edges)))
    return columns | {name: found[source]}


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
    found = likely_times(columns, grid.time_dim, [field.name for field in grid.fields])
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


def _only_numbers(grid: Grid, variables: Columns) -> Hashable:
    """The one variable that is neither a position, a time, a label nor a note on another."""
    known = {
        *position_sources(all_coords(grid), variables).values(),
        *find_columns(variables, ["noise", "radius", "trajectory", *PATH_ENDS, *STATION_NAMES]),
        *likely_times(variables, grid.time_dim),
        *find_columns(variables, [each.name for each in grid.covariates]),
        *find_columns(variables, ["time_start", "time_end"]),
    }
    among = [
        name for name, own in variables.items() if name not in known and not locates(name, own)
    ]
    wanted = grid.fields[0].attrs.get("standard_name")
    remedy = "Name it 'value', or like the model's variable."
    return find_values(variables, among, "the points' values", remedy, wanted)
