"""Find the readings that cannot be measurements. Arrays are (..., time, sensor)."""

import numpy as np

from xsdeim.numerics.codes import is_code

# How far from the middle of the plausible range a code is a fill, as a share of its width. The
# training range reaches 1/10 at most. 99.9 °F and 999 hPa do occur, so positive codes get more.
_NEGATIVE_REACH, _POSITIVE_REACH = 1 / 8, 1 / 4


def fill_codes(raw: np.ndarray) -> np.ndarray:
    """The values that look like a fill code, and zero for the others."""
    return np.where(is_code(raw), raw, 0)


def of_the_record(plausible_range: np.ndarray) -> np.ndarray:
    """The middle fifth of the plausible range, which holds the training record."""
    return plausible_range.mean(axis=0) + np.diff(plausible_range, axis=0) * [[-0.1], [0.1]]


def widest(plausible_range: np.ndarray) -> np.ndarray:
    """The usual limits of what is possible."""
    return plausible_range + np.diff(plausible_range, axis=0) * [[-0.5], [0.5]]


def find_impossible(
    values: np.ndarray, codes: np.ndarray, plausible_range: np.ndarray, possible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Faults, and the other values beyond the plausible range: wrong units, or a real change.

    A fault is a fill code, or lies beyond the ``possible`` range and is not shared by most sensors.
    Each step is judged alone, as a stream must.
    """
    fills = _are_fills(values, codes, plausible_range)
    beyond = _outside(values, *plausible_range) & ~fills
    n_beyond, n_read = beyond.sum(axis=-1), (~np.isnan(values) & ~fills).sum(axis=-1)
    shared = ((2 * n_beyond > n_read) & (n_beyond >= min(2, values.shape[-1])))[..., None]
    wild = beyond & ~shared & _outside(values, *possible)
    return fills | wild, beyond & ~wild


def beyond_bounds(
    values: np.ndarray, bounds: np.ndarray, spread: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Values further past their ``bounds`` (sensor, 2) than an instrument's error takes them."""
    # A negative whole number there is a code, such as -1, and needs to be less far out.
    may_be_code = (values < 0) & (values == np.rint(values))
    leeway = np.where(may_be_code, np.minimum(spread, 0.99), spread)
    return (values + leeway < bounds[:, 0] - 5 * noise) | (
        values - leeway > bounds[:, 1] + 5 * noise
    )


def find_impossible_parts(
    values: np.ndarray, codes: np.ndarray, plausible_range: np.ndarray, hows: np.ndarray
) -> np.ndarray:
    """Faults among readings that each sensor's ``hows`` is yet to combine into steps.

    The plausible range holds for whole steps, and an hour may lie far from the mean, total or
    extreme of its month. So the station's own usual range has a say.
    """
    low, high = _usual_range(np.where(codes == 0, values, np.nan))
    width = high - low
    is_odd = ~((values >= low - width) & (values <= high + width))
    is_sum = hows == "sum"
    fills = _are_fills(values, codes, plausible_range) & (is_odd | (codes < 0))
    # A part of a total may be as small as it likes, and a code may pass for a whole total.
    is_small = (codes > 0) & (values < plausible_range.mean(axis=0))
    fills = np.where(is_sum, (fills & ~is_small) | (is_odd & ((codes < 0) | (codes > 100))), fills)

    faults = find_impossible(values, codes, plausible_range, widest(plausible_range))[0]
    wild = (
        faults
        & _outside(values, *plausible_range)
        & _outside(values, low - 3 * width, high + 3 * width)
    )
    # What is mostly near zero, like rain, has real peaks of any size.
    wild &= ~((low >= 0) & (low <= width / 2) & (values > 0))
    return np.where(hows == "nearest", faults, fills | (wild & (hows == "mean")))


def _are_fills(values: np.ndarray, codes: np.ndarray, plausible_range: np.ndarray) -> np.ndarray:
    reach = np.where(codes < 0, _NEGATIVE_REACH, _POSITIVE_REACH) * (
        plausible_range[1] - plausible_range[0]
    )
    return (codes != 0) & (np.abs(values - plausible_range.mean(axis=0)) > reach)


def _outside(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (values < low) | (values > high)


def _usual_range(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' first and last decile, or NaN if it is empty."""
    ordered, last = np.sort(values, axis=-2), (~np.isnan(values)).sum(axis=-2, keepdims=True) - 1
    low, high = (np.rint(share * last).astype(int) for share in (0.1, 0.9))
    return np.take_along_axis(ordered, low, -2), np.take_along_axis(ordered, high, -2)
