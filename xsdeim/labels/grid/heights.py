"""Recognise the ground's height, and read it in km."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.decoding.fields import decode
from xsdeim.labels.names import column_key, is_elevation
from xsdeim.labels.units import conversion, is_convertible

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
_FILL_CODES = (-9999, -999.9, -999, 9999, -32768)


def find_heights(variables: Mapping[Any, xr.Variable]) -> Hashable | None:
    """The variable that is an elevation by its name or standard name. Levels are none."""
    found = [
        name
        for name, own in variables.items()
        if name not in own.dims
        and (
            is_elevation(name)
            or {column_key(name), own.attrs.get("standard_name")} & (_NAMES | _STANDARD_NAMES)
        )
    ]
    return min(found, key=lambda name: (-variables[name].ndim, str(name)), default=None)


def in_km(name: Hashable, heights: xr.Variable) -> xr.Variable:
    """From any length or a geopotential, and from metres if no unit is stated. NaN if unknown."""
    is_numeric = heights.dtype.kind in "fiu"
    given = decode(name, heights).values if is_numeric else heights.values
    values = pd.to_numeric(given.ravel(), errors="coerce").astype(float).reshape(given.shape)
    units = str(heights.attrs.get("units") or ("ft" if column_key(name).endswith("_ft") else "m"))
    if is_convertible(units, "m2 s-2"):
        factor = conversion(units, "m2 s-2", "")[0] / _GRAVITY / 1000
    elif units.lower().replace(".", "").replace(" ", "") in ("gpm", "masl", "mamsl"):
        factor = 1 / 1000
    elif is_convertible(units, "km"):
        factor = conversion(units, "km", "")[0]
    else:
        raise ValueError(
            f"The heights {name!r} are in {units!r}, which is neither a length nor a geopotential. "
            "Correct their units attribute."
        )
    km = values * factor
    is_ground = (km > _LOWEST) & (km < _HIGHEST) & ~np.isin(values.round(1), _FILL_CODES)
    return xr.Variable(heights.dims, np.where(is_ground, km, np.nan))
