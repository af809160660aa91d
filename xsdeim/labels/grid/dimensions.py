"""Dimensions that are neither time nor space: versions of a record, forecast steps and runs."""

from collections.abc import Hashable, Mapping

import xarray as xr

from xsdeim.labels.conventions import holds_dates, is_named
from xsdeim.labels.grid.fields import Data, decode
from xsdeim.labels.names import as_text
from xsdeim.messages import warn

VERSION_DIM = "expver"
_FINAL, _PRELIMINARY = "1", "5"


def merge_versions(data: Data) -> Data:
    """One record from ERA5, which holds its last months under another ``expver``."""
    if VERSION_DIM not in data.dims:
        return data
    labels = [as_text(each).lstrip("0").removesuffix(".0") for each in data[VERSION_DIM].values]
    if sorted(labels) != [_FINAL, _PRELIMINARY]:
        return data

    def merged(name: Hashable, variable: xr.Variable) -> xr.Variable:
        variable = decode(name, variable)
        final, later = (variable.isel({VERSION_DIM: labels.index(n)}) for n in sorted(labels))
        return final.copy(deep=False, data=final.fillna(later).data)

    result = data.isel({VERSION_DIM: labels.index(_FINAL)}, drop=True)
    if isinstance(data, xr.DataArray):
        variable = merged(data.name, data.variable)
        array = xr.DataArray(variable, result.coords, name=data.name)
        array.encoding = variable.encoding
        return array
    return result.assign(
        {
            name: merged(name, each.variable)
            for name, each in data.data_vars.items()
            if VERSION_DIM in each.dims and each.dtype.kind in "fiu"
        }
    )


def warn_unless_space(sizes: Mapping[Hashable, int], data: Data) -> None:
    """``sizes`` are those of the dimensions that are taken as space."""
    for dim in (dim for dim, size in sizes.items() if size > 1):
        labels = data.coords.variables.get(dim, xr.Variable((), 0))
        standard_name = str(labels.attrs.get("standard_name"))
        is_member = is_named(dim, "member") or "ensemble" in str(labels.attrs.get("long_name"))
        if is_member or standard_name == "realization" or dim == VERSION_DIM:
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
