"""Find the time dimension and the variables to decompose, and decode their values."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import declares, is_named, referenced, tells_dates
from xsdeim.messages import warn

Data = xr.DataArray | xr.Dataset

FILLS = ("_FillValue", "missing_value")
_PACKING = (*FILLS, "scale_factor", "add_offset", "_Unsigned")
_DIRECTION = re.compile(r"direction(?!al)|\b(w|wind_?)dir\b|bearing|azimuth")
_HELPER_REFERENCES = (
    "bounds",
    "climatology",
    "cell_measures",
    "ancillary_variables",
    "grid_mapping",
)


def describe(name: Hashable) -> str:
    return "The field" if name is None else f"The field {name!r}"


def warn_if_circular(name: Hashable, variable: xr.Variable) -> None:
    attrs = variable.attrs
    names = f"{name} {attrs.get('standard_name')} {attrs.get('long_name')}".lower()
    # "Wind in the x direction" is a speed, so without units the name must be beyond doubt.
    is_cf = str(attrs.get("standard_name")).endswith(("_from_direction", "_to_direction"))
    is_angle = re.fullmatch(
        r"(deg(rees?)?|°|rad(ians?)?)([ _]?t(rue)?)?", str(attrs.get("units")).lower()
    )
    if is_cf or (is_angle and _DIRECTION.search(names)):
        warn(
            f"{describe(name)} is a direction, and is treated as a plain number, which is wrong "
            "where it wraps round. Fit its components, or its sine and cosine, as a Dataset."
        )


def find_time_dim(data: Data, dim: Hashable | None, dims: list[Hashable] | None = None) -> Hashable:
    """By CF attributes, then by data type, then by name, among ``dims`` or all dimensions."""
    dims = list(data.dims) if dims is None else dims
    if dim is not None:
        if dim not in dims:
            raise ValueError(f"dim={dim!r} is not a dimension of the data. Choose from {dims}.")
        return dim
    along = {n: v for n, v in data.coords.variables.items() if v.ndim == 1 and v.dims[0] in dims}
    for found in (
        {variable.dims[0] for variable in along.values() if declares(variable, "time")},
        {name for name in dims if name in along and tells_dates(along[name])},
        {name for name in dims if is_named(name, "time")},
        {variable.dims[0] for variable in along.values() if tells_dates(variable)},
        {name for name in dims if name in along and along[name].dtype.kind == "m"},
    ):
        if len(found) == 1:
            return found.pop()
        if found:
            raise ValueError(
                f"The time dimension is ambiguous: it could be any of {sorted(found, key=str)}. "
                "Name it with dim=."
            )
    raise ValueError(f"Found no time dimension among {dims}. Name it with dim=.")


def select_fields(data: Data, leading: tuple[Hashable, ...]) -> dict[Hashable, xr.Variable]:
    """The variables to decompose, decoded. ``leading`` ends with the time dimension."""
    if isinstance(data, xr.DataArray):
        if not set(data.dims) - set(leading):
            raise ValueError(
                f"{describe(data.name)} has no spatial dimension, only {data.dims}. "
                "Pass the whole field, not a time series."
            )
        return {data.name: decode(data.name, data.variable)}
    helpers = referenced(data.variables, *_HELPER_REFERENCES)
    fields = {
        name: decode(name, array.variable)
        for name, array in data.data_vars.items()
        if leading[-1] in array.dims
        and set(array.dims) - set(leading)
        and array.dtype.kind in "fiubc"
        and name not in helpers
        and not _looks_like_helper(str(name), array.variable, leading[-1])
    }
    if not fields:
        raise ValueError(
            f"The Dataset has no numeric variable that varies along {leading[-1]!r} and in space. "
            f"It holds {list(data.data_vars)}."
        )
    # The order of the fields is that of a station's sensors, and a Zarr store lists its arrays in
    # another at each opening. Only Zarr leaves "chunks" in the encoding.
    if any("chunks" in variable.encoding for variable in data.variables.values()):
        return {name: fields[name] for name in sorted(fields, key=str)}
    return fields


def decode(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Apply fill values and packing that are still in the attributes."""
    if variable.dtype.kind == "c":
        raise TypeError(
            f"{describe(name)} is complex. Pass its parts as a Dataset, such as "
            'xr.Dataset({"u": field.real, "v": field.imag}), or its amplitude, abs(field).'
        )
    if variable.dtype.kind not in "fiub":
        raise TypeError(
            f"{describe(name)} is not numeric and real: its dtype is {variable.dtype}. "
            "Convert it with .astype(float)."
        )
    attrs = _overlooked_fills(variable) | variable.attrs
    if attrs.keys().isdisjoint(_PACKING):
        return variable
    if variable.dtype.kind == "f":
        # 1e20 as a float64 attribute does not equal 1e20 in float32 data.
        attrs |= {key: np.asarray(attrs[key], variable.dtype)[()] for key in attrs.keys() & FILLS}
    raw = variable.copy(deep=False)
    raw.attrs = attrs
    raw.encoding = {key: value for key, value in raw.encoding.items() if key not in attrs}
    decoded = xr.decode_cf(
        xr.Dataset({"_values": raw}),
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
    )
    return decoded.variables["_values"]


def _overlooked_fills(variable: xr.Variable) -> dict[Hashable, Any]:
    """Fill values that xarray could not match, because float32 data holds them rounded."""
    if variable.dtype != np.float32 or variable.encoding.keys() & {"scale_factor", "add_offset"}:
        return {}
    fills = {key: variable.encoding.get(key) for key in FILLS}
    return {
        key: fill
        for key, fill in fills.items()
        if isinstance(fill, float) and abs(fill) < 1e38 and float(np.float32(fill)) != fill
    }


def _looks_like_helper(name: str, variable: xr.Variable, time_dim: Hashable) -> bool:
    """For bounds, flags and time stamps that no attribute of another variable names."""
    return (
        name.endswith(("_bnds", "_bounds"))
        or not variable.attrs.keys().isdisjoint({"flag_values", "flag_masks"})
        or tells_dates(variable)
        or (name.startswith(f"{time_dim}_") and "units" not in variable.attrs)
    )
