"""Recognise coordinates by their CF attributes, or else by their names."""

import datetime
import re
from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

_NAMES = {
    "latitude": {
        *("lat", "lats", "latitude", "geolat", "tlat", "ulat", "clat"),
        *("nav_lat", "gphit", "xlat", "xlat_m", "xlat_u", "xlat_v"),
        *("lat_rho", "lat_u", "lat_v", "latcell", "latedge", "latvertex"),
    },
    "longitude": {
        *("lon", "lons", "long", "lng", "longitude", "geolon", "tlong", "ulong", "clon"),
        *("nav_lon", "glamt", "xlong", "xlong_m", "xlong_u", "xlong_v"),
        *("lon_rho", "lon_u", "lon_v", "loncell", "lonedge", "lonvertex"),
    },
    "vertical": {"depth", "height", "altitude", "lev", "level", "plev", "pressure"},
    "time": {"time", "times", "t", "date", "dates", "datetime", "timestamp", "valid_time", "year"},
    "member": {
        *("member", "members", "member_id", "realization", "ensemble", "ens", "run"),
        *("number", "ensemble_member", "perturbationnumber"),
    },
    "start": {"reftime", "reference_time", "forecast_reference_time", "init_time", "initial_time"},
    "lead": {
        *("step", "lead", "lead_time", "leadtime", "prediction_timedelta"),
        *("forecast_period", "forecast_hour", "forecast_time", "forecastmonth", "fhr"),
    },
}
_AXES = {"vertical": "Z", "time": "T"}
_DIRECTIONS = {"up": "up", "height": "up", "altitude": "up", "down": "down", "depth": "down"}
_DATE_TYPES = (cftime.datetime, datetime.date, pd.Period)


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


def locates(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a coordinate says where the data is, unlike a mask or a run's number."""
    return any(has_role(name, variable, role) for role in ("latitude", "longitude", "vertical"))


def direction(name: Hashable, variable: xr.Variable) -> str | None:
    """Whether a vertical coordinate counts "up" or "down", if it says."""
    attrs = variable.attrs
    stated = str(attrs.get("positive", attrs.get("standard_name", name))).strip().lower()
    return _DIRECTIONS.get(stated.partition("_")[0])


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "M":
        return True
    if variable.dtype.kind != "O" or not variable.size:
        return False
    if variable.chunks is not None:
        return "calendar" in variable.encoding
    return isinstance(variable.values.flat[0], _DATE_TYPES)


def tells_dates(variable: xr.Variable) -> bool:
    """Whether a variable holds dates, or the numbers that stand for them in a file."""
    return holds_dates(variable) or " since " in str(variable.attrs.get("units", ""))


def in_radians(coordinate: xr.Variable) -> bool:
    return str(coordinate.attrs.get("units", "")).lower().startswith("rad")


def in_degrees(values: np.ndarray, coordinate: xr.Variable) -> np.ndarray:
    """Angles in the units of a coordinate, which for icosahedral models are radians."""
    return np.degrees(values, dtype=float) if in_radians(coordinate) else values.astype(float)


def reference(variable: xr.Variable, attribute: str) -> str:
    """An attribute that names other variables; xarray may have moved it to the encoding."""
    return str(variable.attrs.get(attribute, variable.encoding.get(attribute, "")))


def referenced(variables: Mapping[Any, xr.Variable], *attributes: str) -> set[str]:
    """The names that any of the variables gives in these attributes."""
    stated = (reference(own, attribute) for own in variables.values() for attribute in attributes)
    return {name for each in stated for name in each.split()}


def bounds_of(variables: Mapping[Any, xr.Variable], name: Any) -> xr.Variable | None:
    """The edges or corners (..., vertex) of each value of a variable, if it has any."""
    if (own := variables.get(name)) is None:
        return None
    for stated in (reference(own, "bounds"), f"{name}_bnds", f"{name}_bounds"):
        edges = variables.get(stated)
        if edges is not None and edges.ndim == own.ndim + 1 and {*own.dims} < {*edges.dims}:
            return edges.to_base_variable().transpose(*own.dims, ...)
    return None


def cell_methods(attrs: Mapping[Any, Any], names: str) -> set[str]:
    """What ``cell_methods`` does along the dimensions that fit a pattern of ``names``."""
    text = re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")).lower())
    found = re.findall(r"((?:\w+\s*:\s*)+)(\w+)", text)
    return {method for dims, method in found if re.search(rf"\b({names})\b", dims)}


def portable(variable: xr.Variable) -> xr.Variable:
    """A copy without the chunking, compression and packing of the file it came from."""
    kept = ("grid_mapping", "bounds", "cell_measures", "calendar", "units")
    copy = variable.copy(deep=False)
    copy.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    if "units" in copy.encoding:
        # Time units need a type to go with them, and a narrow one may not hold later times.
        whole = np.dtype(variable.encoding.get("dtype", float)).kind in "iu"
        copy.encoding["dtype"] = "int64" if whole else "float64"
    return copy
