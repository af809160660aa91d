"""What readings state about their values: units and valid ranges, wherever they state them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.decoding.validity import ValidRange, as_stored, packing, unpacked_attrs
from xsdeim.labels.grid.layout import Field
from xsdeim.labels.names import UNITS_NAMES, column_key
from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.labels.units import Attrs, stated_units
from xsdeim.messages import warn

# A coordinate along "sensor", for sensors that came in variables of their own.
_ATTRS = "_sensor_attrs"
_PACKING = "_packing"


def side_by_side(parts: list[xr.DataArray]) -> xr.DataArray:
    """One array, in which each sensor keeps the units and attributes of its part."""
    labelled = [
        part.drop_vars([n for n in part.coords if column_key(n) in UNITS_NAMES]).assign_coords(
            {
                "units": ("sensor", [own or "" for own in stated_units(part, "sensor")]),
                _ATTRS: ("sensor", np.array([part.attrs] * part.sizes["sensor"], object)),
            }
        )
        for part in parts
    ]
    return xr.concat(
        labelled, "sensor", coords="minimal", compat="override", join="outer", combine_attrs="drop"
    )


def stated_attrs(readings: xr.DataArray) -> list[Attrs]:
    """For each sensor."""
    own = readings.coords.variables.get(_ATTRS)
    return [readings.attrs] * readings.sizes["sensor"] if own is None else list(own.values)


def decoded_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """With what is needed of the encoding, which does not outlive the readings' rearranging."""
    packed = packing(variable)
    return unpacked_attrs(variable) | ({} if packed == (1, 0) else {_PACKING: packed})


def stored_codes(values: np.ndarray, attrs: Attrs) -> np.ndarray:
    """The `fill_codes` among values, also those that unpacking has turned into other numbers."""
    codes = fill_codes(values)
    if _PACKING not in attrs:
        return codes
    stored = fill_codes(as_stored(values, *attrs[_PACKING]))
    return np.where(np.abs(stored) > 100, stored, codes)


def outside_valid_range(
    values: np.ndarray,
    attrs: Attrs,
    field: Field,
    conversion: tuple[float, float],
    usual: np.ndarray,
) -> np.ndarray:
    """Marks values (..., sensor), in their own units, that their attributes rule out.

    Attributes outlive arithmetic, so a range may belong to other units. It does if it rules out
    the sensors' ``usual`` values, which are in the model's units. The readings have no say, so
    that a stream is judged like a single call.
    """
    valid, inherited = (ValidRange.of(xr.Variable((), 0.0, own)) for own in (attrs, field.attrs))
    nowhere = np.zeros(values.shape, bool)
    if valid is None:
        return nowhere
    low, high = valid.low, valid.high
    is_inherited = inherited is not None and np.allclose(
        (low, high), (inherited.low, inherited.high), rtol=1e-6, atol=0
    )
    if is_inherited and conversion != (1, 0):
        return nowhere
    usual = (usual - conversion[1]) / conversion[0]
    if ((usual < low) | (usual > high)).all():
        if not is_inherited:
            warn(
                f"Ignoring the readings' valid range, {low:g} to {high:g}, which rules out usual "
                f"values such as {usual[0]:g}. Give it in the readings' own units, or drop it."
            )
        return nowhere
    return (values < low) | (values > high)
