"""Grid mappings, as CF and rioxarray state them, and the positions that follow from them."""

import contextlib
import functools
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.units import conversion, is_convertible
from xsdeim.messages import require

Coords = Mapping[Hashable, xr.Variable]

_WKT = ("crs_wkt", "spatial_ref")
_FALSE_ORIGIN, _EQUATOR = {"false_easting", "false_northing"}, 4.01e7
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


def mapped_positions(
    mapping: xr.Variable, coords: Coords, sizes: Mapping[Hashable, int]
) -> dict[Hashable, xr.Variable]:
    """The ``lat`` and ``lon`` of the cells, or neither if the mapping does not tell them."""
    if is_healpix(mapping):
        return _healpix_positions(mapping.attrs, coords, sizes)
    axes = map_axes({n: own for n, own in coords.items() if own.chunks is None}, rotated=True)
    units = next((own.attrs.get("units") for own in axes.values()), None)
    if not axes or (crs := _crs(key := _as_key(mapping, units))) is None:
        return {}
    x, y = (_in_map_units(own, crs, mapping) for own in axes.values())
    if crs.is_projected or crs.is_derived:
        dims = tuple({**y.sizes, **x.sizes})
        spread = (own.set_dims(dims).values for own in (x, y))
        east, north = _unprojected(key, *((own.tobytes(), own.shape) for own in spread))
        x, y = xr.Variable(dims, east), xr.Variable(dims, north)
    elif not crs.is_geographic or np.abs(y.values).max() > 90.001:
        return {}
    return _in_degrees(y, x)


def is_healpix(mapping: xr.Variable) -> bool:
    return str(mapping.attrs.get("grid_mapping_name")).lower() == "healpix"


def _healpix_positions(
    attrs: Mapping[Any, Any], coords: Coords, sizes: Mapping[Hashable, int]
) -> dict[Hashable, xr.Variable]:
    """As CF 1.13 states the grid, or as nextGEMS does, whose whole globes may lack an index."""
    side = int(attrs.get("healpix_nside") or 2 ** int(attrs.get("refinement_level", 0)))
    found = [v for v in coords.values() if v.attrs.get("standard_name") == "healpix_index"]
    found += [coords[dim] for dim in sizes if dim in coords and str(dim).startswith("cell")]
    found += [xr.Variable([dim], np.arange(n)) for dim, n in sizes.items() if n == 12 * side**2]
    order = str(attrs.get("indexing_scheme", attrs.get("healpix_order"))).lower()
    if not found or order not in ("nest", "nested", "ring"):
        return {}
    east, north = require("healpix", extra="healpix").pix2ang(
        side, found[0].values.astype(np.int64), nest=order != "ring", lonlat=True
    )
    return _in_degrees(xr.Variable(found[0].dims, north), xr.Variable(found[0].dims, east))


def _in_degrees(y: xr.Variable, x: xr.Variable) -> dict[Hashable, xr.Variable]:
    return {
        "lat": xr.Variable(y.dims, y.values, {"units": "degrees_north"}),
        "lon": xr.Variable(x.dims, x.values, {"units": "degrees_east"}),
    }


def _as_key(mapping: xr.Variable, units: Any = None) -> str:
    """The attributes as text, in the form in which pyproj reads them as CF means them."""
    attrs = {key: np.asarray(own).tolist() for key, own in mapping.attrs.items()}
    kind, parallels = attrs.get("grid_mapping_name"), np.ravel(attrs.get("standard_parallel", []))
    if kind == "lambert_conformal_conic" and len(parallels) == 1:
        # Given one parallel, pyproj puts the origin on it.
        attrs["standard_parallel"] = 2 * parallels.tolist()
    if kind == "polar_stereographic" and "longitude_of_projection_origin" in attrs:
        longitude = attrs["longitude_of_projection_origin"]
        attrs.setdefault("straight_vertical_longitude_from_pole", longitude)
    if is_convertible(units, "m"):
        # CF has the false origin in the units of the axes. Files that use metres show it by size.
        factor, keys = conversion(units, "m", "")[0], attrs.keys() & _FALSE_ORIGIN
        in_metres = {key: float(np.ravel(attrs[key])[0]) * factor for key in keys}
        attrs |= in_metres if all(abs(own) < _EQUATOR for own in in_metres.values()) else {}
    return json.dumps(attrs, default=str)


@functools.lru_cache(16)
def _crs(key: str) -> Any:
    import pyproj

    # pyproj raises a KeyError for a parameter that is absent.
    with contextlib.suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return pyproj.CRS.from_cf(json.loads(key))
    return None


def _in_map_units(axis: xr.Variable, crs: Any, mapping: xr.Variable) -> xr.Variable:
    units, factor = str(axis.attrs.get("units", "")), 1.0
    if crs.is_projected and "rad" in units and is_convertible(units, "rad"):
        # A geostationary satellite's axes are the angles of its scan.
        factor = float(parameters(mapping).get("perspective_point_height", np.nan))
        factor *= conversion(units, "rad", "")[0]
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
