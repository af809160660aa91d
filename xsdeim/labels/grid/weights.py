"""The weight of each cell in the norm."""

import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import find_role, in_degrees, reference
from xsdeim.labels.grid.alignment import cell_values
from xsdeim.labels.grid.decoding.gate import decoded_values
from xsdeim.labels.grid.decoding.mappings import is_healpix
from xsdeim.labels.grid.geometry import EARTH_RADIUS_KM, on_sphere
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.messages import warn

# Cells at a pole or a seam of a curvilinear grid need not lie between their corners.
_ENCLOSED_POLYGONS = 0.9
# MPAS, CMIP and POP, where no attribute points to them.
_AREA_NAMES = ("areacell", "areacella", "areacello", "cell_area", "tarea")
_FOR_TRUE_AREAS = (
    'For true areas, open the file with decode_coords="all", fit on the Dataset, or pass them as '
    "weights."
)


def check_weights(grid: Grid, weights: Any) -> None:
    """Refuse what can be refused without reading any values."""
    if isinstance(weights, str):
        if weights != "area":
            raise ValueError(f'weights must be "area", a DataArray or None, not {weights!r}.')
        for field in grid.fields:
            if _measure(grid, field) is None and _latitude(grid, field) is None:
                raise ValueError(
                    'weights="area" needs a cell measure or a latitude, and the grid has only '
                    f"{list(grid.own_coords(field))}. Pass the weights as a DataArray."
                )
    elif not (weights is None or isinstance(weights, xr.DataArray | xr.Dataset | dict)):
        raise TypeError(
            f'weights must be "area", a DataArray or None, not {type(weights).__name__}.'
        )


def cell_weights(grid: Grid, weights: Any) -> np.ndarray:
    if weights is None:
        return np.ones(grid.starts[-1])
    if isinstance(weights, str):
        areas = [_area(grid, field).set_dims(field.sizes) for field in grid.fields]
        values = np.concatenate([area.values.ravel() for area in areas]).astype(float)
    else:
        values = cell_values(grid, weights, "weights").astype(float)
    largest = np.fmax.reduce(values)
    # The cosine of 90 degrees in float32 is slightly negative.
    if (values < -1e-6 * largest).any() or not 0 < largest < np.inf:
        raise ValueError("weights must be finite, not negative, and somewhere positive.")
    return np.maximum(values, 0) / largest


def cell_areas(grid: Grid, field: Field) -> np.ndarray:
    """One field's cells by their relative areas, which are equal where nothing tells them."""
    if _measure(grid, field) is None and _latitude(grid, field) is None:
        return np.ones(field.size)
    # What only roughly holds across a globe is good enough within a footprint.
    with warnings.catch_warnings(action="ignore"):
        areas = _area(grid, field).set_dims(field.sizes).values.ravel()
    return np.nan_to_num(areas.astype(float)).clip(0)


def _measure(grid: Grid, field: Field) -> xr.Variable | None:
    named = re.search(r"area:\s*(\S+)", field.reference("cell_measures"))
    variables = dict(sorted(grid.static.variables.items(), key=lambda item: str(item[0])))
    declared = [n for n, v in variables.items() if v.attrs.get("standard_name") == "cell_area"]
    declared += [name for name in variables if str(name).lower() in _AREA_NAMES]
    for name in [*(named.groups() if named else ()), *declared]:
        if name in variables and set() < set(variables[name].dims) <= set(field.space):
            return decoded_values(name, variables[name].to_base_variable())
    return xr.Variable((), 1.0) if any(map(is_healpix, variables.values())) else None


def _latitude(grid: Grid, field: Field) -> Hashable | None:
    # The cosine says nothing of a projection's cells, whose latitude varies along both axes.
    plain = {name: own for name, own in grid.mapped_coords(field).items() if own.ndim == 1}
    coords = grid.own_coords(field) | plain
    # A rotated grid is regular in its own latitude, not in the true one.
    return _rotated(coords, "latitude") or find_role(coords, "latitude")


def _rotated(coords: dict[Hashable, xr.Variable], role: str) -> Hashable | None:
    names = (n for n, v in coords.items() if v.attrs.get("standard_name") == f"grid_{role}")
    return next(names, None)


def _area(grid: Grid, field: Field) -> xr.Variable:
    if (measure := _measure(grid, field)) is not None:
        return measure
    coords, name = grid.spatial_coords(field), _latitude(grid, field)
    # Blocks of land that a model left without positions may still hold zeros.
    is_blank = coords[name].isnull() & grid.static.variables.get(name, coords[name]).notnull()
    find_longitude = _rotated if _rotated(coords, "latitude") else find_role
    area = _area_from_positions(grid, coords[name], coords.get(find_longitude(coords, "longitude")))
    return area.where(~is_blank, 0) if is_blank.values.any() else area


def _area_from_positions(
    grid: Grid, latitude: xr.Variable, longitude: xr.Variable | None
) -> xr.Variable:
    north = _bounds(grid, latitude)
    east = None if longitude is None else _bounds(grid, longitude)
    if north is not None and east is not None and north.shape[-1] > 2:
        corners = on_sphere(north.values, east.transpose(*north.dims).values) / EARTH_RADIUS_KM
        return xr.Variable(latitude.dims, _polygon_areas(corners))

    if north is not None and north.shape[-1] == 2:
        band = np.ptp(np.sin(np.radians(north.values.clip(-90, 90))), axis=-1)
    elif longitude is not None and _is_mesh(latitude, longitude):
        warn(
            "The cells form a mesh that has neither a cell measure nor bounds, so all are given "
            f"the same area. {_FOR_TRUE_AREAS}"
        )
        band = np.ones(latitude.shape)
    else:
        band = np.cos(np.radians(in_degrees(latitude.values, latitude)))
        if latitude.ndim > 1:
            warn(
                "The grid is curvilinear and has neither a cell measure nor bounds, so the cosine "
                f"of latitude stands in for the area. {_FOR_TRUE_AREAS}"
            )
    if longitude is not None and _spans_the_globe_in_radians(latitude, longitude):
        warn(
            "Latitude and longitude are read as degrees, but span the globe as radians would. If "
            'they are radians, set their units attribute to "radian".'
        )
    area = xr.Variable(latitude.dims, band)
    if east is None or east.shape[-1] != 2:
        return area
    return area * xr.Variable(east.dims[:-1], np.ptp(east.values, axis=-1))


def _is_mesh(latitude: xr.Variable, longitude: xr.Variable) -> bool:
    """Unlike a regular grid that was flattened, whose cells do shrink with the cosine."""
    if latitude.ndim > 1 or latitude.dims != longitude.dims:
        return False
    n_rows, n_columns = (len(np.unique(each.values)) for each in (latitude, longitude))
    return n_rows * n_columns > min(4, latitude.size / 2) * latitude.size


def _spans_the_globe_in_radians(latitude: xr.Variable, longitude: xr.Variable) -> bool:
    north, east = (in_degrees(each.values, each) for each in (latitude, longitude))
    return bool(1.2 < np.abs(north).max() < 1.571 and 5.2 < np.ptp(east) < 6.284)


def _bounds(grid: Grid, coordinate: xr.Variable) -> xr.Variable | None:
    """Edges (..., vertex) in degrees, unless they are absent or, as in some archives, garbage."""
    bounds = grid.static.variables.get(reference(coordinate, "bounds"))
    if bounds is None or not set(coordinate.dims) < set(bounds.dims):
        return None
    edges = in_degrees(bounds.transpose(*coordinate.dims, ...).values, coordinate)
    # A mesh of mixed polygons leaves the spare vertices missing.
    edges = np.where(np.isnan(edges), edges[..., :1], edges)
    centres = in_degrees(coordinate.values, coordinate)[..., None]
    known = ~np.isnan(centres[..., 0])
    if not (np.abs(edges[known]) <= 720).all():
        return None
    # A cell across the date line has bounds such as 359 and 1.
    offsets = (edges - centres + 180) % 360 - 180
    low, high = offsets.min(axis=-1), offsets.max(axis=-1)
    enclosed = (low < high) & (low <= 1e-4) & (high >= -1e-4)
    if enclosed[known].mean() < (1 if edges.shape[-1] == 2 else _ENCLOSED_POLYGONS):
        return None
    return xr.Variable((*coordinate.dims, "_vertex"), centres + offsets)


def _polygon_areas(corners: np.ndarray) -> np.ndarray:
    """Solid angles of polygons (..., corner, 3) on the unit sphere, as fans of triangles."""
    first, second, third = corners[..., :1, :], corners[..., 1:-1, :], corners[..., 2:, :]
    volume = (first * np.cross(second, third)).sum(axis=-1)
    spread = 1 + (first * second + second * third + third * first).sum(axis=-1)
    return np.abs(2 * np.arctan2(volume, spread).sum(axis=-1))
