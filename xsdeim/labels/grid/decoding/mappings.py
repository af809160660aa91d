"""Grid mappings, as CF and rioxarray state them, and the positions that follow from them."""

import contextlib
import functools
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.units import conversion, is_convertible

Coords = Mapping[Hashable, xr.Variable]

_WKT = ("crs_wkt", "spatial_ref")
_AXES = {
    "X": ("x", "easting", "projection_x_coordinate"),
    "Y": ("y", "northing", "projection_y_coordinate"),
}
_ROTATED = {"X": ("rlon", "grid_longitude"), "Y": ("rlat", "grid_latitude")}


def map_axes(coords: Coords, *, rotated: bool = False) -> dict[Hashable, xr.Variable]:
    """The first x and y among the coordinates, or neither."""
    found = {}
    for axis, names in _AXES.items():
        for name, own in coords.items():
            words = {str(name).lower(), str(own.attrs.get("standard_name"))}
            is_named = not words.isdisjoint(names + _ROTATED[axis] * rotated)
            if own.dtype.kind in "fiu" and (is_named or str(own.attrs.get("axis")) == axis):
                found[name] = own
                break
    return found if len(found) == 2 else {}


def find_mapping(variables: Mapping[Any, xr.Variable], stated: str) -> Hashable | None:
    """The one that is ``stated``, or else the only one, since arithmetic loses the reference."""
    if (name := stated.partition(":")[0].strip()) in variables:
        return name
    found = [n for n, own in variables.items() if own.attrs.keys() & {"grid_mapping_name", *_WKT}]
    found = [name for name in found if variables[name].size == 1]
    return found[0] if len(found) == 1 else None


def parameters(mapping: xr.Variable) -> dict[Hashable, Any]:
    """CF's attributes, also if only the well-known text is given."""
    crs = None if "grid_mapping_name" in mapping.attrs else _crs(_as_key(mapping))
    # CF has no name for some projections, such as that of web maps.
    known = {} if crs is None else {"grid_mapping_name": crs.name} | crs.to_cf()
    return known | mapping.attrs


def mapped_positions(mapping: xr.Variable, coords: Coords) -> dict[Hashable, xr.Variable]:
    """The ``lat`` and ``lon`` of the cells, or neither if the mapping does not tell them."""
    axes = map_axes({n: own for n, own in coords.items() if own.chunks is None}, rotated=True)
    if not axes or (crs := _crs(key := _as_key(mapping))) is None:
        return {}
    x, y = (_in_map_units(own, crs, mapping) for own in axes.values())
    if crs.is_projected or crs.is_derived:
        sizes = {**y.sizes, **x.sizes}
        spread = (own.set_dims(tuple(sizes)).values for own in (x, y))
        east, north = _unprojected(key, *((own.tobytes(), own.shape) for own in spread))
        x, y = xr.Variable(tuple(sizes), east), xr.Variable(tuple(sizes), north)
    elif not crs.is_geographic or np.abs(y.values).max() > 90.001:
        return {}
    return {
        "lat": xr.Variable(y.dims, y.values, {"units": "degrees_north"}),
        "lon": xr.Variable(x.dims, x.values, {"units": "degrees_east"}),
    }


def _as_key(mapping: xr.Variable) -> str:
    return json.dumps(mapping.attrs, default=lambda value: np.asarray(value).tolist())


@functools.lru_cache(16)
def _crs(key: str) -> Any:
    import pyproj

    # pyproj raises a KeyError for a parameter that is absent.
    with contextlib.suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return pyproj.CRS.from_cf(json.loads(key))
    return None


def _in_map_units(axis: xr.Variable, crs: Any, mapping: xr.Variable) -> xr.Variable:
    units, factor = str(axis.attrs.get("units", "")), 1.0
    if crs.is_projected and units.startswith("rad"):
        # A geostationary satellite's axes are the angles of its scan.
        factor = float(parameters(mapping).get("perspective_point_height", np.nan))
    elif crs.is_projected and is_convertible(units, "m"):
        factor = conversion(units, "m", "")[0] / crs.axis_info[0].unit_conversion_factor
    return axis.astype(float) * factor


@functools.lru_cache(2)
def _unprojected(key: str, *axes: tuple[bytes, tuple[int, ...]]) -> np.ndarray:
    """Cached, because a fit asks for the same grid many times. NaN where a cell is off the map."""
    import pyproj

    x, y = np.broadcast_arrays(*(np.frombuffer(data).reshape(shape) for data, shape in axes))
    degrees = np.full((2, *x.shape), np.nan)
    with contextlib.suppress(pyproj.exceptions.ProjError):
        to_globe = pyproj.Transformer.from_crs(_crs(key), "EPSG:4326", always_xy=True)
        degrees[:] = to_globe.transform(x, y)
    return np.where(np.isfinite(degrees), degrees, np.nan)
