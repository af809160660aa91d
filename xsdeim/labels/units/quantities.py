"""Turn arrays that carry pint units into plain ones with a ``units`` attribute."""

import sys
from typing import Any

import xarray as xr


def dequantified(data: Any) -> Any:
    """A DataArray or Dataset without pint quantities. Anything else passes unchanged."""
    if "pint" not in sys.modules or not isinstance(data, xr.DataArray | xr.Dataset):
        return data
    if coords := _plain(data.coords.variables):
        data = data.drop_vars(list(coords)).assign_coords(coords)
    if isinstance(data, xr.Dataset):
        plain = _plain(data.variables)
        return data.assign(plain) if plain else data
    if plain := _plain({data.name: data.variable}):
        data = data.copy(deep=False, data=plain[data.name].data)
        data.attrs = plain[data.name].attrs
    return data


def _plain(variables: Any) -> dict[Any, xr.Variable]:
    plain = {}
    for name, own in variables.items():
        # Asking for the public ``data`` would load whatever is still in its file.
        if isinstance(own._data, sys.modules["pint"].Quantity):
            attrs = own.attrs | {"units": f"{own.data.units:D}"}
            plain[name] = xr.Variable(own.dims, own.data.magnitude, attrs, own.encoding)
    return plain
