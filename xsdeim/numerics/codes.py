"""The numbers that customarily stand for a missing value.

Data may take most of them too, so a code is a gap only where it also stands apart from the data.
"""

import numpy as np

# The fill values of CMIP and of netCDF itself, which files often leave undeclared.
_SENTINELS = np.array([-9.969209968386869e36, -1e20, 1e20, 9.969209968386869e36])
_OF_EITHER_SIGN = np.array(
    [
        *(99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 8888, 9999, 9999.9, 9999.99),
        *(99999, 99999.9, 999999, 9999999, 99999999, 9.99e8, 999999999, 9.999e20, 9e33, 9.99e33),
        *(2**15 - 2, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 2, 2**31 - 1, 2**31, 2**32 - 1),
        *(*10.0 ** np.arange(10, 39), _SENTINELS[-1], float(np.finfo(np.float32).max)),
        float(np.finfo(float).max),
    ]
)
CODES = np.sort([*_OF_EITHER_SIGN, *-_OF_EITHER_SIGN, -6999, -7999])


def is_code(
    values: np.ndarray | float, codes: np.ndarray = CODES, rtol: float = 2e-7
) -> np.ndarray:
    """Which values are among the sorted ``codes``, by default but for rounding to float32."""
    nearest = codes[np.searchsorted(codes[1:] / 2 + codes[:-1] / 2, values)]
    return np.abs(values - nearest) <= rtol * np.abs(nearest)


def is_large_code(values: np.ndarray) -> np.ndarray:
    """The smaller ones are also ordinary heights, pressures, directions and counts."""
    return is_code(values) & ((values <= -999) | (values >= 9999))


def is_sentinel(values: np.ndarray | float) -> np.ndarray:
    """No data comes near these, so they count even if written with few digits."""
    return is_code(values, _SENTINELS, 1e-3)
