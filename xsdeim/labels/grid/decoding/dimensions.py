"""Dimensions that are neither time nor space: versions of a record, forecast steps and runs."""

from collections.abc import Collection, Hashable, Mapping

import xarray as xr

from xsdeim.labels.conventions import holds_dates, is_named
from xsdeim.labels.grid.decoding.fields import Data, decode
from xsdeim.labels.names import as_text
from xsdeim.messages import warn

_VERSION_DIM = "expver"
_FINAL, _PRELIMINARY = "1", "5"


def in_one_version(data: Data, kept: Collection[Hashable]) -> Data:
    """One record from ERA5, which holds its last months under another ``expver``."""
    if _VERSION_DIM not in data.dims or _VERSION_DIM in kept:
        return data
    labels = [as_text(each).lstrip("0").removesuffix(".0") for each in data[_VERSION_DIM].values]
    if sorted(labels) != [_FINAL, _PRELIMINARY]:
        return data
    if isinstance(data, xr.DataArray):
        return in_one_version(data.to_dataset(name="_values"), ())["_values"].rename(data.name)
    result = data.isel({_VERSION_DIM: labels.index(_FINAL)}, drop=True)
    for name, array in data.data_vars.items():
        if _VERSION_DIM in array.dims and array.dtype.kind in "fiu":
            both = decode(name, array.variable)
            final, later = (both.isel({_VERSION_DIM: labels.index(n)}) for n in sorted(labels))
            result[name] = final.copy(deep=False, data=final.fillna(later).data)
    return result


def warn_unless_space(sizes: Mapping[Hashable, int], data: Data) -> None:
    """``sizes`` are those of the dimensions that are taken as space."""
    for dim in (dim for dim, size in sizes.items() if size > 1):
        labels = data.coords.variables.get(dim, xr.Variable((), 0))
        standard_name = str(labels.attrs.get("standard_name"))
        is_member = is_named(dim, "member") or "ensemble" in str(labels.attrs.get("long_name"))
        if is_member or standard_name == "realization" or dim == _VERSION_DIM:
            remedy = f"If it holds separate runs, pass member_dim={dim!r}."
        elif (
            is_named(dim, "lead")
            or standard_name.startswith("forecast_")
            or labels.dtype.kind == "m"
            or holds_dates(labels)
        ):
            remedy = (
                "If the data are forecasts, select one lead time, stack the starts and lead times "
                f"into one record along their valid times, or pass member_dim={dim!r}."
            )
        else:
            continue
        warn(f"{dim!r} is taken as a dimension of space. {remedy}")
