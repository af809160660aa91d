"""The numbers that customarily stand for a missing value.

Data may take most of them too, so each reader has its own rule for when a code is a gap.
"""

import numpy as np


def _of_either_sign(*sizes: float) -> np.ndarray:
    return np.sort([*sizes, *np.negative(sizes)])


_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_COMMON = (*_NINES, 8888, 32767, 32768, 2**31)
# The fill values of CMIP and of netCDF itself, which files often leave undeclared.
SENTINELS = _of_either_sign(1e20, 9.969209968386869e36)
IN_READINGS = _of_either_sign(
    *_COMMON, 32766, 65535, *SENTINELS[SENTINELS > 0], 1e30, *10.0 ** np.arange(33, 39)
)
IN_FIELDS = _of_either_sign(
    *(*_COMMON, 65535, 999.999, 9999999, 99999999, 9.99e8, 999999999, 9.999e20, 9e33, 9.99e33),
    *(*10.0 ** np.arange(10, 39), float(np.finfo(np.float32).max), float(np.finfo(float).max)),
)
# 99 and 999 count only if negative: in a file they are directions, humidities and pressures.
IN_FILES = np.sort(
    [
        *np.negative([*_COMMON, 999.999, 6999, 7999, 9.99e8, 2**31 - 1]),
        *(99.99, 999.9, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535, 2**31 - 1),
    ]
)
IN_PACKED_FIELDS = (-99999, -9999, -999, 9999, 99999)


def is_code(values: np.ndarray | float, codes: np.ndarray, rtol: float = 2e-7) -> np.ndarray:
    """Which values are among the sorted ``codes``, by default but for rounding to float32."""
    nearest = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, values)]
    return np.abs(values - nearest) <= rtol * np.abs(nearest)


def is_sentinel(values: np.ndarray | float) -> np.ndarray:
    """No data comes near these, so they count even if written with few digits."""
    return is_code(values, SENTINELS, 1e-3)
