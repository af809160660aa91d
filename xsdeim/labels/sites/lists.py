"""Read a user's list of sites, whatever its form."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import find_role, in_degrees
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.names import as_text, find_column, find_coordinate, station_variables

_NO_TABLE = "The site list must be a table with at least one row, a row for each site."


@dataclass(frozen=True)
class SiteList:
    """Columns of equal length, and the stations' names if the list has any."""

    columns: dict[Any, xr.Variable]
    names: np.ndarray | None

    @classmethod
    def of(cls, grid: Grid, table: Any) -> "SiteList":
        if isinstance(table, xr.DataArray):
            table = table.coords.to_dataset()
        if isinstance(table, xr.Dataset):
            columns, index = _dataset_columns(grid, table)
        elif isinstance(table, pd.DataFrame):
            columns, index = _frame_columns(table)
        elif isinstance(table, Mapping):
            columns, index = _mapping_columns(table), None
        else:
            raise TypeError(
                "Sites must be a Dataset, a DataFrame or a dict of coordinate lists, not "
                f"{type(table).__name__}."
            )
        if not columns or any(each.ndim != 1 or not each.size for each in columns.values()):
            raise ValueError(_NO_TABLE)
        positions = {
            find_coordinate(columns, name, coordinate)
            for field in grid.fields
            for name, coordinate in grid.spatial_coords(field).items()
        }
        candidates = station_variables(columns, skip=positions)
        if index in columns and index not in positions:
            candidates.append(index)
        # A "sensor" column may give the type of instrument, and not tell the sites apart.
        candidates.sort(key=lambda name: pd.Index(columns[name].values).has_duplicates)
        return cls(columns, _names(columns[candidates[0]].values) if candidates else None)

    def __len__(self) -> int:
        return next(iter(self.columns.values())).size

    def label(self, row: int) -> Any:
        return row if self.names is None else self.names[row].item()

    def variable(self, row: int) -> str | None:
        """The variable that a site measures, if it says."""
        column = find_column(self.columns, "variable")
        value = None if column is None else self.columns[column].values[row]
        return None if pd.isna(value) else as_text(value)

    def position(self, grid: Grid, field: Field, row: int) -> dict[Hashable, Any]:
        """The coordinates that a site gives for a field, under the grid's names."""
        values = {
            name: coordinate_values(self.columns, column, name, coordinate)[row]
            for name, coordinate in grid.spatial_coords(field).items()
            if (column := find_coordinate(self.columns, name, coordinate)) is not None
        }
        return {name: value for name, value in values.items() if not pd.isna(value)}


def coordinate_values(
    columns: Mapping[Any, xr.Variable], column: Any, name: Hashable, own: xr.Variable
) -> np.ndarray:
    """A column in the units of the grid's coordinate, which for some meshes are radians.

    Without units of its own it is in degrees, unless it has the grid's name.
    """
    given = columns[column]
    theirs, ours = (float(in_degrees(np.ones(()), each)) for each in (given, own))
    if theirs == ours or (column == name and "units" not in given.attrs):
        return given.values
    return given.values.astype(float) * theirs / ours


def _dataset_columns(grid: Grid, table: xr.Dataset) -> tuple[dict[Any, xr.Variable], Any]:
    variables = table.variables
    positions = [find_role(variables, "latitude"), find_role(variables, "longitude"), *grid.sizes]
    known = [variables[name].dims for name in positions if name in variables]
    dims = max(known, key=len, default=tuple(table.dims)[:1])
    if len(dims) > 1 or len({each for each in known if each}) > 1:
        raise ValueError(f"{_NO_TABLE} Give each coordinate along the same single dimension.")
    sizes = {dim: table.sizes[dim] for dim in dims} or {"site": 1}
    columns = {
        name: variable.to_base_variable().set_dims(sizes)
        for name, variable in variables.items()
        if variable.dims in (dims, ())
    }
    return columns, dims[0] if dims else None


def _frame_columns(table: pd.DataFrame) -> tuple[dict[Any, xr.Variable], Any]:
    columns = {name: column.to_numpy() for name, column in table.items()}
    index = None
    for level, name in enumerate(table.index.names):
        values = table.index.get_level_values(level)
        if name is not None or values.dtype.kind == "O":
            index = "index" if name is None else name
            columns.setdefault(index, values.to_numpy())
    # Spreadsheets leave empty rows behind.
    used = pd.DataFrame(columns).notna().any(axis=1).to_numpy()
    return {name: xr.Variable("site", values[used]) for name, values in columns.items()}, index


def _mapping_columns(table: Mapping[Any, Any]) -> dict[Any, xr.Variable]:
    arrays = {name: np.asarray(values, object) for name, values in table.items()}
    shapes = {values.shape for values in arrays.values() if values.ndim} or {(1,)}
    if len(shapes) > 1:
        lengths = {name: len(values) for name, values in arrays.items() if values.ndim}
        raise ValueError(f"The sites' lists must all have the same length, not {lengths}.")
    (shape,) = shapes
    if len(shape) > 1:
        raise ValueError(_NO_TABLE)
    return {name: xr.Variable("site", np.broadcast_to(v, shape)) for name, v in arrays.items()}


def _names(values: np.ndarray) -> np.ndarray:
    """Whole numbers, or else text."""
    text = np.array(["" if pd.isna(value) else as_text(value) for value in values])
    if (text == "").any():
        raise ValueError(f"The site in row {(text == '').argmax()} has no name. Give it one.")
    numbers = pd.Series(values).infer_objects()
    if numbers.dtype.kind in "iuf" and (numbers % 1 == 0).all():
        return numbers.to_numpy(np.int64)
    return text
