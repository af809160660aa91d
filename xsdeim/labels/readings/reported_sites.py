"""Gather the names and positions that readings give for their stations."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import (
    STATION_NAMES,
    as_text,
    find_column,
    find_columns,
    find_coordinate,
    station_variables,
)
from xsdeim.labels.readings.time_series import only_counts, with_stations_as_coords
from xsdeim.labels.sites.lists import coordinate_values

# Rows of "sensor", perhaps "variable", and the grid's coordinates; and for each of the grid's
# variables that the readings hold, the rows that have a value of it.
_Rows = tuple[pd.DataFrame, dict[Hashable, Any]]


def reported_sites(grid: Grid, readings: Any) -> pd.DataFrame | None:
    """A row for each sensor, in order of appearance, or None if names or positions are lacking."""
    if isinstance(readings, pd.DataFrame | pd.Series):
        found = _table_rows(grid, readings)
    elif isinstance(readings, xr.DataArray | xr.Dataset):
        found = _series_rows(grid, readings)
    else:
        raise TypeError(
            "Readings must be a DataArray, a Dataset or a DataFrame that labels its stations, "
            f"not {type(readings).__name__}."
        )
    if found is None:
        return None
    rows, held = found
    keys = [key for key in ("sensor", "variable") if key in rows]
    sites = rows.groupby(keys, sort=False).first().reset_index()
    if sites.drop(columns=keys).isna().all(axis=None):
        return None
    if "variable" in sites:
        names = [str(field.name) for field in grid.fields]
        known = sites["variable"].map(as_text).isin(names)
        return sites[known] if known.any() else sites
    if not held:
        return sites
    reports = pd.DataFrame(held).groupby(rows["sensor"].to_numpy()).any().loc[sites["sensor"]]
    # A station that has been silent so far may yet report anything.
    reports.loc[~reports.any(axis=1)] = True
    stations, variables = reports.to_numpy().nonzero()
    return sites.iloc[stations].assign(variable=[str(reports.columns[n]) for n in variables])


def _positions(grid: Grid, columns: Mapping[Any, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Under the grid's names, and in its units."""
    return {
        name: xr.Variable(columns[column].dims, coordinate_values(columns, column, name, own))
        for field in grid.fields
        for name, own in grid.spatial_coords(field).items()
        if (column := find_coordinate(columns, name, own)) is not None
    }


def _table_rows(grid: Grid, table: pd.DataFrame | pd.Series) -> _Rows | None:
    table = table.to_frame() if isinstance(table, pd.Series) else table
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels) if levels else table
    table = table.loc[:, ~table.columns.duplicated()].reset_index(drop=True)
    if not (candidates := find_columns(table.columns, STATION_NAMES)):
        return None
    columns = {name: xr.Variable("row", own.to_numpy()) for name, own in table.items()}
    if not (positions := _positions(grid, columns)):
        return None
    rows = pd.DataFrame({name: own.values for name, own in positions.items()})
    # A "sensor" column may give the type of instrument, and an "id" may number the rows.
    n_places = len(rows.dropna(how="all").drop_duplicates())
    rows["sensor"] = table[
        next((c for c in candidates if table[c].nunique() >= n_places), candidates[0])
    ]
    if not grid.is_dataset:
        return rows, {}
    own = {field.name: find_column(table.columns, field.name) for field in grid.fields}
    held = {name: table[column].notna() for name, column in own.items() if column is not None}
    if not held and (variable := find_column(table.columns, "variable")) is not None:
        rows["variable"] = table[variable]
    return rows, held


def _series_rows(grid: Grid, readings: xr.DataArray | xr.Dataset) -> _Rows | None:
    names = [field.name for field in grid.fields] if grid.is_dataset else []
    if isinstance(readings, xr.DataArray):
        if names and "variable" in readings.dims:
            readings = readings.to_dataset("variable")
        else:
            readings = readings.to_dataset(name=readings.name if readings.name in names else "_")
    variables = with_stations_as_coords(readings).variables
    candidates = station_variables(variables, skip={*grid.sizes, *grid.static.variables})
    positions = _positions(grid, variables)
    if not candidates or not positions:
        return None
    candidates = [
        n for n in candidates if n == "sensor" or not only_counts(variables[n])
    ] or candidates
    label = max(candidates, key=lambda name: len(pd.unique(variables[name].values.ravel())))
    columns = positions | {"sensor": variables[label]}
    if names and "variable" in variables:
        columns["variable"] = variables["variable"]
    sizes = {dim: size for own in columns.values() for dim, size in own.sizes.items()}

    def flat(variable: xr.Variable) -> Any:
        return variable.to_base_variable().set_dims(sizes).values.ravel()

    held = {
        name: flat(
            variables[name].notnull().any([d for d in variables[name].dims if d not in sizes])
        )
        for name in names
        if name in variables
    }
    return pd.DataFrame({name: flat(own) for name, own in columns.items()}), held


def sites_of_readings(grid: Grid, readings: Any) -> pd.DataFrame:
    """A list for `locate_sites`, from the names and positions that readings carry.

    A station is where it first says that it is. On a Dataset's grid, it gets a row for each
    variable that it reports.
    """
    sites = reported_sites(grid, readings)
    if sites is None:
        wanted = [list(grid.geographic(own) or grid.spatial_coords(own)) for own in grid.fields]
        raise ValueError(
            "The readings do not name their stations and say where they are. Give them a "
            f"'station' coordinate or column with {wanted[0]} beside it, or pass sensors=."
        )
    return sites
