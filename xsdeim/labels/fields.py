"""Find the time dimension and the variables to decompose, and decode their values."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import declares, holds_dates, is_named, reference

Data = xr.DataArray | xr.Dataset

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_HELPER_REFERENCES = (
    "bounds",
    "climatology",
    "cell_measures",
    "ancillary_variables",
    "grid_mapping",
)


def describe(name: Hashable) -> str:
    return "The field" if name is None else f"The field {name!r}"


def find_time_dim(data: Data, dim: Hashable | None, dims: list[Hashable] | None = None) -> Hashable:
    """By CF attributes, then by data type, then by name, among ``dims`` or all dimensions."""
    dims = list(data.dims) if dims is None else dims
    if dim is not None:
        if dim not in dims:
            raise ValueError(f"dim={dim!r} is not a dimension of the data. Choose from {dims}.")
        return dim
    along = [v for v in data.coords.variables.values() if v.ndim == 1 and v.dims[0] in dims]
    for found in (
        {variable.dims[0] for variable in along if declares(variable, "time")},
        {variable.dims[0] for variable in along if holds_dates(variable)},
        {name for name in dims if is_named(name, "time")},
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
    helpers = {
        word
        for variable in data.variables.values()
        for attribute in _HELPER_REFERENCES
        for word in reference(variable, attribute).split()
    }
    fields = {
        name: decode(name, array.variable)
        for name, array in data.data_vars.items()
        if leading[-1] in array.dims
        and set(array.dims) - set(leading)
        and array.dtype.kind in "fiub"
        and name not in helpers
        and not str(name).endswith(("_bnds", "_bounds"))
        and not {"flag_values", "flag_masks"} & array.attrs.keys()
    }
    if not fields:
        raise ValueError(
            f"The Dataset has no numeric variable that varies along {leading[-1]!r} and in space. "
            f"It holds {list(data.data_vars)}."
        )
    return fields


def decode(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Apply fill values and packing that are still in the attributes."""
    if variable.dtype.kind not in "fiub":
        raise TypeError(
            f"{describe(name)} is not numeric and real: its dtype is {variable.dtype}. "
            "Convert it with .astype(float)."
        )
    if not variable.attrs.keys() & set(_PACKING):
        return variable
    raw = variable.copy(deep=False)
    raw.encoding = {key: value for key, value in raw.encoding.items() if key not in _PACKING}
    for key in raw.attrs.keys() & {"_FillValue", "missing_value"}:
        if raw.dtype.kind == "f":
            # 1e20 as a float64 attribute does not equal 1e20 in float32 data.
            raw.attrs[key] = np.asarray(raw.attrs[key]).astype(raw.dtype)[()]
    options = {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
    return xr.decode_cf(xr.Dataset({"field": raw}), **options)["field"].variable  # type: ignore[arg-type]
