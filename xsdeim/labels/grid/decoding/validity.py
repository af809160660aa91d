"""Apply a field's valid range, and keep from results the attributes that it leaves untrue."""

import copy
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.messages import warn
from xsdeim.numerics.blocks.snapshots import float_dtype

# An estimate may overshoot any of these, and readers would mask it there.
_OF_THE_VALUES = {
    *("valid_range", "valid_min", "valid_max", "unpacked_valid_range"),
    *("actual_range", "actual_min", "actual_max", "data_min", "data_max"),
}
# What a true range rules out is a few codes, however often they occur, and rare faults.
_MAX_CODES, _MAX_FAULTS = 4, 0.1
_SAMPLE_VALUES = 2**14


@dataclass(frozen=True)
class ValidRange:
    """In the units of the decoded values. ``stated`` quotes the attributes."""

    low: float
    high: float
    stated: str

    @classmethod
    def of(cls, variable: xr.Variable) -> "ValidRange | None":
        """CF states the range of packed values as they are stored."""
        attrs, encoding = variable.attrs, variable.encoding
        both = as_numbers(attrs.get("valid_range"), 2)
        low, high = (as_numbers(attrs.get(key), 1) for key in ("valid_min", "valid_max"))
        if both is not None:
            low, high = both[:1], both[1:]
        if (low is None and high is None) or variable.dtype.kind == "b":
            return None
        scale, offset = packing(variable)
        stored = np.dtype(encoding.get("dtype", variable.dtype))
        is_unsigned = str(encoding.get("_Unsigned")).lower() == "true" or stored.kind == "u"
        # Rounding must not rule out a value that lies on a limit.
        margin = abs(scale) / 2 if stored.kind in "iu" else 0
        given = [each for each in (low, high) if each is not None]
        # Some producers, such as NOAA PSL, give the unpacked range, in the unpacked type.
        if any(each.dtype.kind == "f" for each in given):
            scale, offset, is_unsigned = 1, 0, False
        limits = []
        for limit, unbounded in ((low, -np.inf), (high, np.inf)):
            value = unbounded if limit is None else float(limit[0])
            if is_unsigned and limit is not None and value < 0:
                value += 2 ** (8 * stored.itemsize)
            limits.append(value * scale + offset)
        if limits[0] * np.sign(scale) > limits[1] * np.sign(scale):
            return None
        lowest, highest = sorted(limits)
        keys = [key for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
        return cls(
            lowest - max(margin, 2e-7 * abs(lowest)),
            highest + max(margin, 2e-7 * abs(highest)),
            " and ".join(f"{key}={attrs[key]}" for key in keys),
        )

    def mask(self, values: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """NaN outside the range, unless the values, with some ``others``, show it to be stale.

        Arithmetic keeps attributes, so anomalies and converted or unpacked values often carry
        the range of their source.
        """
        values = values.astype(float_dtype(values.dtype), copy=False)
        if not (outside := self._outside(values)).any():
            return values
        if self._is_stale(values if others is None else np.append(values, others)):
            warn(
                f"Ignoring {self.stated}, since much of the field lies outside it. If the range "
                "does hold, mask the field with .where; if not, delete the attribute."
            )
            return values
        return np.where(outside, np.nan, values)

    def _outside(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (values < self.low) | (values > self.high)

    def _is_stale(self, values: np.ndarray) -> bool:
        sample = values.ravel()
        if sample.size > _SAMPLE_VALUES:
            # A stride could fall on one cell throughout.
            sample = sample[np.random.default_rng(0).integers(sample.size, size=_SAMPLE_VALUES)]
        sample = sample[~np.isnan(sample)]
        counts = np.sort(np.unique(sample[self._outside(sample)], return_counts=True)[1])
        return counts[:-_MAX_CODES].sum() > _MAX_FAULTS * (sample.size - counts[-_MAX_CODES:].sum())


def result_attrs(attrs: Mapping[Any, Any], carried: Container[Hashable]) -> dict[Any, Any]:
    """Those that also hold for a field's estimates, which have the variables ``carried``."""
    kept = {key: copy.deepcopy(own) for key, own in attrs.items() if key not in _OF_THE_VALUES}
    named = str(kept.pop("ancillary_variables", "")).split()
    if present := [name for name in named if name in carried]:
        kept["ancillary_variables"] = " ".join(present)
    return kept


def packing(variable: xr.Variable) -> tuple[float, float]:
    """The scale and the offset that decoding has applied."""
    scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def as_stored(values: np.ndarray, scale: float, offset: float) -> np.ndarray:
    """The whole numbers, and any codes among them, that were unpacked to these values."""
    return np.rint((values - offset) / (scale or 1), dtype=float)


def as_numbers(attribute: Any, size: int) -> np.ndarray | None:
    """None unless the attribute holds that many numbers, which some files write as text."""
    if isinstance(attribute, str):
        try:
            attribute = [float(word) for word in attribute.strip("[]").replace(",", " ").split()]
        except ValueError:
            return None
    values = np.ravel(attribute)
    is_usable = values.dtype.kind in "fiu" and values.size == size and not np.isnan(values).any()
    return values if is_usable else None


def unpacked_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """The attributes, with any valid range in the units of the decoded values."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _OF_THE_VALUES}
    valid = ValidRange.of(variable)
    return attrs if valid is None else attrs | {"valid_range": np.array([valid.low, valid.high])}
