"""Convert values to the units of the training data."""

import functools
import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.names import as_text

# Spellings that CF allows or that archives use, and that pint does not read or misreads.
_SPELLINGS = {
    "degC": r"(deg(rees?)?|°)?(c|celsius)",
    "degF": r"(deg(rees?)?|°)?(f|fahrenheit)",
    "K": r"(deg(rees?)?|°)?(k|kelvins?)",
    "millibar": r"mb",
    "psu": r"psu|pss(-?78)?",
}
# Practical salinity is the same number under all of these labels.
_SALINITY = {"psu", "1", "1e-3", "0.001", "ppt", "g/kg", "g kg-1"}


def convert(values: Any, source: Any, target: str | None, what: str) -> Any:
    """Values without units, or for a field without units, pass unchanged."""
    factor, offset = conversion(source, target, what)
    return values if (factor, offset) == (1, 0) else values * factor + offset


def conversion(source: Any, target: str | None, what: str) -> tuple[float, float]:
    """The factor and the offset that `convert` applies."""
    if source is None or target is None or "" in (str(source).strip(), target.strip()):
        return 1, 0
    try:
        return _linear_map(_spell(str(source)), _spell(target))
    except Exception as error:  # pint's parser raises errors of many unrelated kinds
        raise ValueError(
            f"The units of {what} are {str(source)!r}, which cannot be converted to the model's "
            f"{target!r}. Convert the values, or correct the units attribute."
        ) from error


def stated_units(readings: xr.DataArray, dim: Hashable) -> list[str | None]:
    """For each sensor along ``dim``: from a ``units`` coordinate, else from the attribute."""
    shared = None if (units := readings.attrs.get("units")) is None else as_text(units)
    stated, size = readings.coords.variables.get("units"), readings.sizes[dim]
    if stated is None:
        return [shared] * size
    if stated.dims not in ((), (dim,)):
        raise ValueError(f"The readings' units vary along {stated.dims}. Convert them to one.")
    each = np.broadcast_to(stated.values, size)
    return [shared if pd.isna(own) else as_text(own) or shared for own in each]


@functools.cache
def _linear_map(source: str, target: str) -> tuple[float, float]:
    if source == target or ("psu" in (source, target) and {source, target} <= _SALINITY):
        return 1, 0
    from cf_xarray.units import units

    with np.errstate(divide="ignore"):
        zero, half, far = units.Quantity(np.array([0, 512.0, 1024.0]), source).to(target).magnitude
    if not math.isclose(half - zero, far - half):
        raise ValueError("One of the units is logarithmic.")
    return float(far - zero) / 1024, float(zero)


def _spell(units: str) -> str:
    squeezed = re.sub("[_ ]", "", units.lower())
    known = (name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, squeezed))
    return next(known, units.strip())
