"""The height of each of a model's cells."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.decoding.gate import as_dataset
from xsdeim.labels.grid.geometry import Geometry
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.search import CellSearch
from xsdeim.labels.sites.places import (
    WITHIN_A_CELL,
    Positions,
    fixed_in,
    horizontal_axes,
    level_dims,
)

# A far finer elevation model is sampled at about this many points for each cell.
_POINTS_PER_CELL = 100


def own_heights(grid: Grid) -> np.ndarray | None:
    """In km by cell, from a coordinate that is an elevation and varies horizontally."""
    parts = []
    for field in grid.fields:
        horizontal = {*field.space} - {*level_dims(field, horizontal_axes(grid, field)[0])}
        # The files of networks often hold it as a data variable.
        offered = grid.static.variables if len(field.space) == 1 else grid.static.coords.variables
        along = {n: v for n, v in offered.items() if v.ndim and {*v.dims} <= horizontal}
        name = find_heights(along)
        heights = xr.Variable((), np.nan) if name is None else in_km(name, along[name])
        parts.append(heights.set_dims(field.sizes).values.ravel())
    return None if np.isnan(by_cell := np.concatenate(parts)).all() else by_cell


def given_heights(grid: Grid, elevation: Any) -> np.ndarray:
    """In km by cell: the mean over each cell of a grid, and the nearest value for a station."""
    if not isinstance(elevation, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"elevation must be a DataArray of the ground's height, not {type(elevation).__name__}."
        )
    data = as_dataset(elevation)
    name = next(iter(data)) if isinstance(elevation, xr.DataArray) else find_heights(data.variables)
    if name is None:
        raise ValueError(f"None of {list(data)} is named like an elevation. Select the heights.")

    def in_a_column(heights: xr.Variable) -> np.ndarray:
        return in_km(name, heights).values.reshape(-1, 1)

    by_field = [
        cell_means(grid, field, data, name, "elevation", in_a_column) for field in grid.fields
    ]
    by_cell = np.concatenate(by_field)[:, 0]
    if np.isnan(by_cell).all():
        raise ValueError("elevation has no height in the record's area. Check its coordinates.")
    return by_cell


def cell_means(
    grid: Grid,
    field: Field,
    data: xr.Dataset,
    name: Any,
    what: str,
    as_columns: Callable[[xr.Variable], np.ndarray],
) -> np.ndarray:
    """(cell, column): a map's mean over each cell of a grid, or its nearest value for a station."""
    from scipy.spatial import KDTree

    positions = Positions.of(grid, field, data, what)
    given = fixed_in(positions.sizes, data.variables[name])
    if given is None or not given.ndim:
        raise ValueError(
            f"{what} has the dimensions {data[name].dims}, and must vary horizontally alone. "
            "Select one step of it."
        )
    centres = Geometry.of(positions.axes).cells(field, positions.axes)
    flat = centres.reshape(-1, centres.shape[-1])
    is_lattice = sum(size > 1 for size in centres.shape[:-1]) > 1
    surplus = math.prod(positions.shape) / (_POINTS_PER_CELL * len(flat)) if is_lattice else 1
    region = (slice(None, None, max(1, int(surplus**0.5))),) * len(positions.shape)
    values = as_columns(given.set_dims(positions.sizes)[region])
    points = positions.part(region).points()
    is_placed = np.isfinite(points).all(axis=1)
    points, values = points[is_placed], values[is_placed]

    tree = KDTree(points)
    apart, nearest = tree.query(np.nan_to_num(flat, nan=1e30))
    spacing = tree.query(points[nearest], [min(5, len(points))])[0][:, 0]
    means = np.where((apart <= WITHIN_A_CELL * spacing)[:, None], values[nearest], np.nan)
    if is_lattice:
        cells, apart, spacing = CellSearch(field, positions.axes, 0).nearest(points)
        counts = (apart <= WITHIN_A_CELL * spacing) & ~np.isnan(values[:, 0])
        totals = np.transpose(
            [np.bincount(cells[counts], own, len(flat)) for own in values[counts].T]
        )
        count = np.bincount(cells[counts], minlength=len(flat))[:, None]
        means = np.where(count > 0, totals / np.maximum(count, 1), means)
    means = means.reshape(*centres.shape[:-1], -1)
    return np.broadcast_to(means, (*field.shape, means.shape[-1])).reshape(field.size, -1)
