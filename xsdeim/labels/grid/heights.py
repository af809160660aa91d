"""Recognise the ground's height, and read it in km."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.decoding.gate import decoded_values
from xsdeim.labels.names import column_key, is_elevation
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.numerics.codes import is_large_code

_NAMES = {
    *("topo", "topography", "terrain", "terrain_height", "dem"),
    *("hsurf", "hgt_m", "hgt_sfc", "phis", "geopotential"),
}
_STANDARD_NAMES = {
    *("surface_altitude", "altitude", "ground_level_altitude", "height_above_mean_sea_level"),
    *("surface_geopotential", "geopotential", "geopotential_height"),
    *("surface_height_above_geopotential_datum", "height_above_reference_ellipsoid"),
}
_GRAVITY = 9.80665
# In km. No ground lies outside these, so other values are fill codes.
_LOWEST, _HIGHEST = -11.0, 9.0
# In metres. No mast is taller, so a bare "height" that reaches higher is that of the ground.
_TALLEST_MAST = 350
_ABOVE_THE_SEA = re.compile(r"[ _(]*(above.*|a?\.?m?\.?s\.?l\.?\)?)$")


def find_heights(variables: Mapping[Any, xr.Variable]) -> Hashable | None:
    """The variable that is the ground's height, by its standard name or else by its names."""

    def rank(name: Any) -> tuple[int, bool, str]:
        own = variables[name]
        return -own.ndim, own.attrs.get("standard_name") != "surface_altitude", str(name)

    return min((n for n, own in variables.items() if _is_ground(n, own)), key=rank, default=None)


def _is_ground(name: Any, variable: xr.Variable) -> bool:
    """Levels are none, and neither is CF's "height", which counts from the ground."""
    standard_name = str(variable.attrs.get("standard_name"))
    if name in variable.dims or standard_name in ("height", "depth"):
        return False
    if column_key(name) in ("height", "height_m") and variable.ndim == 1:
        return bool((pd.to_numeric(variable.values, errors="coerce") > _TALLEST_MAST).any())
    names = {column_key(name), column_key(str(variable.attrs.get("long_name")))}
    return standard_name in _STANDARD_NAMES or any(is_elevation(n) or n in _NAMES for n in names)


def in_km(name: Hashable, heights: xr.Variable) -> xr.Variable:
    """From any length or a geopotential, and from metres if no unit is stated. NaN if unknown."""
    given = decoded_values(name, heights).values
    values = pd.to_numeric(given.ravel(), errors="coerce").astype(float).reshape(given.shape)
    units = str(heights.attrs.get("units") or ("ft" if column_key(name).endswith("_ft") else "m"))
    if is_convertible(units, "m2 s-2"):
        factor = conversion(units, "m2 s-2", "")[0] / _GRAVITY / 1000
    elif is_convertible(length := _ABOVE_THE_SEA.sub("", units.lower()) or "m", "km"):
        factor = conversion(length, "km", "")[0]
    else:
        raise ValueError(
            f"The heights {name!r} are in {units!r}, which is neither a length nor a geopotential. "
            "Correct their units attribute."
        )
    km = values * factor
    is_ground = (km > _LOWEST) & (km < _HIGHEST) & ~is_large_code(values)
    return xr.Variable(heights.dims, np.where(is_ground, km, np.nan))
