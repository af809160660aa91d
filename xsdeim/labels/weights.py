"""The weight of each cell in the norm."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.alignment import cell_values
from xsdeim.labels.conventions import find_role, reference
from xsdeim.labels.geometry import EARTH_RADIUS_KM, on_sphere
from xsdeim.labels.grid import Field, Grid


def check_weights(grid: Grid, weights: Any) -> None:
    """Refuse what can be refused without reading any values."""
    if isinstance(weights, str):
        if weights != "area":
            raise ValueError(f'weights must be "area", a DataArray or None, not {weights!r}.')
        for field in grid.fields:
            if _measure(grid, field) is None and _latitude(grid, field) is None:
                raise ValueError(
                    'weights="area" needs a cell measure or a latitude, and the grid has only '
                    f"{list(grid.spatial_coords(field))}. Pass the weights as a DataArray."
                )
    elif not (weights is None or isinstance(weights, xr.DataArray | xr.Dataset | dict)):
        raise TypeError(
            f'weights must be "area", a DataArray or None, not {type(weights).__name__}.'
        )


def cell_weights(grid: Grid, weights: Any) -> np.ndarray:
    if weights is None:
        return np.ones(grid.starts[-1])
    if isinstance(weights, str):
        areas = [
            _area(grid, field).set_dims(dict(zip(field.space, field.shape, strict=True)))
            for field in grid.fields
        ]
        values = np.concatenate([area.values.ravel() for area in areas]).astype(float)
    else:
        values = cell_values(grid, weights, "weights").astype(float)
    largest = np.fmax.reduce(values)
    # The cosine of 90 degrees in float32 is slightly negative.
    if (values < -1e-6 * largest).any() or not 0 < largest < np.inf:
        raise ValueError("weights must be finite, not negative, and somewhere positive.")
    return np.maximum(values, 0) / largest


def _measure(grid: Grid, field: Field) -> xr.Variable | None:
    measures = str(field.attrs.get("cell_measures", field.encoding.get("cell_measures", "")))
    named = re.search(r"area:\s*(\S+)", measures)
    for name, variable in grid.static.variables.items():
        is_area = (named and name == named[1]) or variable.attrs.get("standard_name") == "cell_area"
        if is_area and set(variable.dims) <= set(field.space):
            return variable.to_base_variable()
    return None


def _latitude(grid: Grid, field: Field) -> Hashable | None:
    coords = grid.spatial_coords(field)
    # A rotated grid is regular in its own latitude, not in the true one.
    rotated = (n for n, v in coords.items() if v.attrs.get("standard_name") == "grid_latitude")
    return next(rotated, None) or find_role(coords, "latitude")


def _area(grid: Grid, field: Field) -> xr.Variable:
    if (measure := _measure(grid, field)) is not None:
        return measure
    coords = grid.spatial_coords(field)
    latitude, longitude = coords[_latitude(grid, field)], coords.get(find_role(coords, "longitude"))
    north = _bounds(grid, latitude)
    east = None if longitude is None else _bounds(grid, longitude)
    if north is not None and north.shape[-1] == 2:
        band = np.abs(np.diff(np.sin(np.radians(np.clip(north, -90, 90))))[..., 0])
        area = xr.Variable(latitude.dims, band)
        if (
            east is None
            or longitude is None
            or latitude.attrs.get("standard_name") == "grid_latitude"
        ):
            return area
        width = np.abs(np.diff(east)[..., 0])
        # A cell across the date line has bounds such as 359 and 1.
        return area * xr.Variable(longitude.dims, np.where(width % 360 > 180, 360 - width, width))
    if north is not None and east is not None and north.shape == east.shape:
        return xr.Variable(latitude.dims, _polygon_areas(on_sphere(north, east) / EARTH_RADIUS_KM))
    return xr.Variable(latitude.dims, np.cos(np.radians(latitude.values.astype(float))))


def _bounds(grid: Grid, coordinate: xr.Variable) -> np.ndarray | None:
    bounds = grid.static.variables.get(reference(coordinate, "bounds"))
    if bounds is None:
        return None
    edges = bounds.transpose(*coordinate.dims, ...).values.astype(float)
    # Some archives declare bounds and leave them unwritten.
    return edges if (np.abs(edges) <= 720).all() and np.ptp(edges, axis=-1).any() else None


def _polygon_areas(corners: np.ndarray) -> np.ndarray:
    """Solid angles of polygons (..., corner, 3) on the unit sphere, as fans of triangles."""
    first, second, third = corners[..., :1, :], corners[..., 1:-1, :], corners[..., 2:, :]
    volume = (first * np.cross(second, third)).sum(axis=-1)
    spread = 1 + (first * second + second * third + third * first).sum(axis=-1)
    return np.abs(2 * np.arctan2(volume, spread).sum(axis=-1))
