"""Codes for missing values that xarray's decoding leaves among the data."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsdeim.labels.grid.decoding.fields import FILLS
from xsdeim.labels.grid.decoding.validity import as_numbers, packing
from xsdeim.numerics.blocks.snapshots import float_dtype
from xsdeim.numerics.codes import CODES, is_large_code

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
        likely = [] if (scale, offset) == (1, 0) else _storable_codes(variable)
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
            fills_type = _ends_a_type(code) and gaps.max() > 1.75 * abs(code)
            if not fills_type and gaps.min() > 0.25 * max(abs(code), np.ptp(gaps)):
                return code
        return 0


def _storable_codes(variable: xr.Variable) -> list[float]:
    """A file that declares its code may well use the ends of its type for data."""
    is_declared = any(variable.encoding.get(key) is not None for key in FILLS)
    codes = CODES[is_large_code(CODES) & (CODES % 1 == 0) & (np.abs(CODES) < 2**32)].tolist()
    return [code for code in codes if not (is_declared and _ends_a_type(code))]


def _ends_a_type(code: float) -> bool:
    return abs(abs(code) - 2 ** round(np.log2(abs(code)))) <= 2
