"""Recognise coordinates by their CF attributes, or else by their names."""

from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

_NAMES = {
    "latitude": {"lat", "lats", "latitude", "nav_lat", "xlat", "tlat", "lat_rho", "geolat"},
    "longitude": {
        *("lon", "lons", "long", "lng", "longitude"),
        *("nav_lon", "xlong", "tlong", "lon_rho", "geolon"),
    },
    "vertical": {"depth", "height", "altitude", "lev", "level", "plev", "pressure"},
    "time": {"time", "times", "t", "date", "dates", "datetime", "timestamp", "valid_time", "year"},
}
_AXES = {"vertical": "Z", "time": "T"}


def declares(variable: xr.Variable, role: str) -> bool:
    """Whether the attributes mark a variable as latitude, longitude, vertical or time."""
    from cf_xarray.criteria import coordinate_criteria

    criteria = [coordinate_criteria[key] for key in (role, _AXES.get(role, role))]
    return any(
        isinstance(value := variable.attrs.get(attribute), str) and value in accepted
        for each in criteria
        for attribute, accepted in each.items()
    )


def is_named(name: Hashable, role: str) -> bool:
    return str(name).strip().lower() in _NAMES[role]


def find_role(variables: Mapping[Any, xr.Variable], role: str) -> Hashable | None:
    declared = [name for name, variable in variables.items() if declares(variable, role)]
    return next(iter(declared or [name for name in variables if is_named(name, role)]), None)


def has_role(name: Hashable, variable: xr.Variable, role: str) -> bool:
    return is_named(name, role) or declares(variable, role)


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "M":
        return True
    readable = variable.dtype == object and variable.size > 0 and variable.chunks is None
    return readable and isinstance(np.asarray(variable).flat[0], cftime.datetime)


def reference(variable: xr.Variable, attribute: str) -> str:
    """An attribute that names other variables; xarray may have moved it to the encoding."""
    return str(variable.attrs.get(attribute, variable.encoding.get(attribute, "")))


def portable(variable: xr.Variable) -> xr.Variable:
    """A copy without the chunking, compression and packing of the file it came from."""
    kept = ("grid_mapping", "bounds", "cell_measures", "calendar", "units")
    copy = variable.copy(deep=False)
    copy.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    return copy
