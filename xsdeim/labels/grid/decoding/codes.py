"""Codes for missing values that xarray's decoding leaves among the data."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsdeim.labels.grid.decoding.validity import as_numbers, packing
from xsdeim.numerics.blocks.snapshots import float_dtype
from xsdeim.numerics.codes import IN_PACKED_FIELDS

# As GDAL, GrADS and HDF products spell it.
_STATES_A_CODE = re.compile(r"fill_?value|f?missing_?value|no_?data(_?value|vals)?", re.IGNORECASE)
# Packing may put a natural limit, such as no rain or full cover, at the end of its range.
_NATURAL_LIMITS = (0, 1, 100)


@dataclass(frozen=True)
class FillCodes:
    """As they are stored. Data may take the ``likely`` ones too, so those must also stand apart."""

    stated: tuple[float, ...]
    likely: tuple[float, ...]
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: xr.Variable) -> "FillCodes | None":
        """Likely codes only for packed values: in others they are recognised as they are."""
        stated = [
            float(code[0])
            for key, value in variable.attrs.items()
            if _STATES_A_CODE.fullmatch(str(key)) and (code := as_numbers(value, 1)) is not None
        ]
        scale, offset = packing(variable)
        likely = [] if (scale, offset) == (1, 0) else [*IN_PACKED_FIELDS, *_ends_of_type(variable)]
        likely = [
            code
            for code in likely
            if all(abs(code * scale + offset - each) > 2 * abs(scale) for each in _NATURAL_LIMITS)
        ]
        if not (stated or likely) or not scale or variable.dtype.kind == "b":
            return None
        return cls(tuple(stated), tuple(likely), scale, offset)

    def mask(self, values: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """NaN in place of the codes. Some ``others`` of the field help to tell them from data."""
        values = values.astype(float_dtype(values.dtype), copy=False)
        if not values.size:
            return values
        for code in self.stated:
            values = np.where(self._equals(values, code), np.nan, values)
        seen = values if others is None else np.append(values, others)
        while self.likely and (code := self._lone_extreme(seen)):
            values, seen = (np.where(self._equals(v, code), np.nan, v) for v in (values, seen))
        return values

    def _equals(self, values: np.ndarray, code: float) -> np.ndarray:
        """But for the rounding of unpacking in float32."""
        slack = 3e-7 * (abs(code * self.scale) + abs(self.offset))
        with np.errstate(over="ignore"):
            return np.abs(values - (code * self.scale + self.offset)) <= slack

    def _lone_extreme(self, values: np.ndarray) -> float:
        """A likely code that is the lowest or highest value and has no data near it, or else 0."""
        extremes = np.array([each.reduce(values, axis=None) for each in (np.fmin, np.fmax)])
        for code in (code for code in self.likely if self._equals(extremes, code).any()):
            data = values[~(self._equals(values, code) | np.isnan(values))]
            if not data.size:
                return code
            gaps = np.abs((data - self.offset) / self.scale - code)
            # Values near the opposite end show that the data was packed to fill its type.
            fills_type = code not in IN_PACKED_FIELDS and gaps.max() > 1.75 * abs(code)
            if not fills_type and gaps.min() > 0.25 * max(abs(code), np.ptp(gaps)):
                return code
        return 0


def _ends_of_type(variable: xr.Variable) -> list[int]:
    """A file that declares its code may well use all the other numbers for data."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", float))
    is_declared = any(encoding.get(key) is not None for key in ("_FillValue", "missing_value"))
    if stored.kind not in "iu" or stored.itemsize == 1 or is_declared:
        return []
    if stored.kind == "u" or str(encoding.get("_Unsigned")).lower() == "true":
        return [2 ** (8 * stored.itemsize) - 1]
    high = int(np.iinfo(stored).max)
    return [-high - 1, -high, high - 1, high]
