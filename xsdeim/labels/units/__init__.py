"""Convert values to the units of the training data."""

import functools
import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.names import UNITS_NAMES, as_text, find_column
from xsdeim.labels.units.spelling import SAME_SIZE, meanings, respelled, udunit, words

Attrs = Mapping[Any, Any]

_DIFFERENCE = re.compile(
    r"anomal(y|ies)|difference|departure|change_over_time|standard[_ ](error|deviation)"
    r"|(point|bulb)[_ ]depression|perturbation|increment|temperature[_ ](deficit|excess|range)"
)
_SPREAD = re.compile(r":\s*(standard_deviation|range)\b")
# A kilogram of water on a square metre is a millimetre deep. Snow is deeper, by an unknown factor.
_LIQUID = re.compile(r"lwe_|water[_ ]equivalent")
_WATER = re.compile(r"precip|(?<![a-z])rain|runoff|evapo|water[_ ]vapou?r")
_DENSITY = "(1000 kg m-3)"
# Practical salinity is the same number under all of these labels, and in g/kg.
_SALINITY = ("psu", "1", "1.0", "ppt", "PPT")


class _UncertainError(ValueError):
    """Units that can be read, but not in one way only."""


def conversion(source: Any, target: str | None, what: str, *attrs: Attrs) -> tuple[float, float]:
    """The factor and the offset that take values to ``target``: 1 and 0 if a side has no units.

    ``attrs`` are the attributes of either side. They tell what the units do not: whether a
    temperature is a difference, what a pure number is a share of, and whether a depth is of water.
    """
    if source is None or target is None:
        return 1, 0
    source, target = as_text(source), as_text(target)
    if source == target or "" in (source, target):
        return 1, 0
    names = " ".join(map(_names, attrs))
    try:
        ours, theirs = _numbers_settled(respelled(source), respelled(target), names)
        if _LIQUID.search(names) or (_WATER.search(names) and "snow" not in names):
            ours, theirs = _as_water(ours, theirs)
        factor, offset = _linear_map(ours, theirs)
        if offset and _are_differences(ours + theirs, attrs):
            offset = 0
    except ValueError as error:
        cause = f": {error}" if isinstance(error, _UncertainError) else ""
        raise ValueError(
            f"The units of {what} are {source!r}, which cannot be converted to the model's "
            f"{target!r}{cause}. Convert the values, or correct the units attribute."
        ) from None
    return factor, offset


def is_convertible(source: Any, target: str | None) -> bool:
    """Whether both state units, and these measure the same thing."""
    try:
        conversion(source, target, "")
    except ValueError:
        return False
    return bool(target and source is not None and as_text(source))


def stated_units(readings: xr.DataArray, dim: Hashable) -> list[str | None]:
    """For each sensor along ``dim``: from a ``units`` coordinate, else from the attribute."""
    shared = readings.attrs.get(find_column(readings.attrs, *UNITS_NAMES))
    shared = None if shared is None else as_text(shared)
    name, size = find_column(readings.coords, *UNITS_NAMES), readings.sizes[dim]
    if name is None:
        return [shared] * size
    stated = readings.coords.variables[name].to_base_variable()
    stated = stated.set_dims({dim: size} | dict(stated.sizes))
    each = [
        {as_text(own) for own in pd.unique(row) if not pd.isna(own)} - {""}
        for row in stated.values.reshape(size, -1)
    ]
    if mixed := [sorted(own) for own in each if len(own) > 1]:
        raise ValueError(
            f"The readings' units vary along {readings[name].dims}: one sensor has {mixed[0]}. "
            "Convert them to one."
        )
    return [own.pop() if own else shared for own in each]


def _names(attrs: Attrs) -> str:
    return " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name")).lower()


def _are_differences(units: str, attrs: tuple[Attrs, ...]) -> bool:
    declared = [re.sub(r"\s", "", str(own.get("units_metadata", ""))) for own in attrs]
    is_difference = "delta_" in units or any(
        metadata == "temperature:difference"
        or _SPREAD.search(str(own.get("cell_methods", "")))
        or (metadata != "temperature:on_scale" and _DIFFERENCE.search(_names(own)))
        for own, metadata in zip(attrs, declared, strict=True)
    )
    if is_difference and "temperature:on_scale" in declared:
        raise _UncertainError("one is a difference of temperatures, and the other is on a scale")
    return is_difference


def _numbers_settled(source: str, target: str, names: str) -> tuple[str, str]:
    """Units that are pure numbers, as the quantity that ``names`` describe uses them."""
    pair = (source, target)
    if source == target:
        return pair
    if "psu" in pair or "salinity" in names:
        source, target = ("1e-3" if own in _SALINITY else own for own in pair)
        return source, target
    if "ppt" in words(f"{source} {target}".lower()) and "_fraction_of" not in names:
        raise _UncertainError("ppt is parts per thousand to some, and per trillion to others")
    shares = {_share_of(own) for own in pair}
    if "mole_fraction" in names or ("parts" in shares and "mass_fraction" not in names):
        shares.add("amount")
    if "mass_fraction" in names or "mass_mixing_ratio" in names:
        shares.add("mass")
    if {"mass", "amount"} <= shares:
        raise _UncertainError("a share by mass differs from a share by moles or by volume")
    return pair


def _as_water(source: str, target: str) -> tuple[str, str]:
    """A depth of water as a mass on an area, if that is what the other side measures."""
    for pair in ((f"({source}) {_DENSITY}", target), (source, f"({target}) {_DENSITY}")):
        if any(a.is_convertible(b) for a in meanings(pair[0]) for b in meanings(pair[1])):
            return pair
    return source, target


def _share_of(units: str) -> str | None:
    """What a ratio such as g/kg compares: "mass", "amount", or "parts" if it does not say."""
    if not words(units) or not any(unit.is_dimensionless() for unit in meanings(units)):
        return None
    if re.fullmatch("pp[mbt]v?", first := words(units)[0]):
        return "amount" if first.endswith("v") else "parts"
    bases = {"kg": "mass", "mol": "amount", "m": "amount", "m3": "amount"}
    found = (bases[b] for unit in meanings(first) for b in bases if unit.is_convertible(b))
    return next(found, None)


@functools.lru_cache(1024)
def _linear_map(source: str, target: str) -> tuple[float, float]:
    if source == target:
        return 1, 0
    pairs = [(a, b) for a in meanings(source) for b in meanings(target) if a.is_convertible(b)]
    if re.search("deg|°", f"{source} {target}", re.IGNORECASE):
        # To UDUNITS an angle is a pure number, so a stray "degrees" would be a factor of 0.017.
        pairs = [(a, b) for a, b in pairs if _angles(a) == _angles(b)]
    maps = [own for pair in pairs if (own := _line_between(*pair)) is not None]
    if not maps:
        raise ValueError("The units are unknown, or measure different things.")
    if not np.allclose(maps, maps[0], rtol=SAME_SIZE, atol=0):
        raise _UncertainError("one of them has several meanings, so spell it out")
    for text, unit in zip((source, target), pairs[0], strict=True):
        # UDUNITS drops the zero of a scale from any multiple of it, such as "0.1 degC".
        has_zero = any("@" in getattr(udunit(word), "definition", "") for word in words(text))
        if has_zero and unit.is_convertible("K") and "@" not in unit.definition:
            raise _UncertainError(f"the zero of {text!r} is unclear")
    return maps[0]


def _angles(unit: Any) -> list[str]:
    return re.findall(r"rad-?\d*", unit.definition)


def _line_between(source: Any, target: Any) -> tuple[float, float] | None:
    """None if one is a logarithm or the reciprocal of the other."""
    zero, half, far = source.convert(np.array([0, 2.0**19, 2.0**20]), target).tolist()
    if not math.isfinite(far - zero) or far == zero or not math.isclose(half - zero, far - half):
        return None
    # Without the rounding, equal units could differ by a factor of 1 + 1e-16.
    return float(f"{(far - zero) / 2**20:.15g}"), round(zero, 12)
