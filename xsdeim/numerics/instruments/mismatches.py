"""Find what a bias and a noise would hide: other units, other times, running totals and copies.

Readings and the field are (step, sensor), in units of the field's spread.
"""

import numpy as np

from xsdeim.numerics.instruments.calibration import SAMPLED_STEPS
from xsdeim.numerics.ridge import ENOUGH_STEPS

# Half a day of hours covers the time zones.
_LONGEST_LAG = 12
# An explanation must reach this correlation, and leave at most this share of what is missing to 1.
_LEAST_CORRELATION, _MOST_LEFT = 0.5, 0.4
# A coastal station may vary twice as much as its cell, and one on a mountain be far colder. Both at
# once are rare, and so is a fifth of the cell's range.
_ODD_GAIN, _ODD_OFFSET, _LEAST_GAIN = 1.5, 2.0, 0.2
# A cell that hardly varies, as under ice, is no measure for a sensor's range.
_LEAST_RANGE = 0.25
_INTERDECILE_OF_NORMAL = 2.563
# Neighbours that report whole degrees often agree, but not at this share of their changes.
_SHARE_OF_A_COPY = 0.95
# So many random steps rule out most pairs, which a large network has too many of.
_FIRST_LOOK = 16


def in_other_units(
    readings: np.ndarray, field: np.ndarray, climatology: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The sensors whose range is not the field's. ``variance`` is that about the climatology."""
    odd = np.zeros(readings.shape[1], bool)
    for sensor, (own, true, usual) in enumerate(
        zip(readings.T, field.T, climatology.T, strict=True)
    ):
        has_field = (~np.isnan(own - true)).sum() >= ENOUGH_STEPS
        pairs = np.array([own, true if has_field else usual])
        if (pairs := pairs[:, ~np.isnan(pairs).any(axis=0)]).shape[1] < ENOUGH_STEPS:
            continue
        low, middle, high = np.quantile(pairs, [0.1, 0.5, 0.9], axis=1)
        ours, theirs = high - low
        if not has_field:
            theirs = np.hypot(theirs, _INTERDECILE_OF_NORMAL * np.sqrt(variance[sensor]))
        if ours > 0 and theirs > _LEAST_RANGE:
            gain, is_far = ours / theirs, abs(middle[0] - middle[1]) > _ODD_OFFSET
            # Without the field, a small range may be a calm period.
            is_small = has_field and gain < (1 / _ODD_GAIN if is_far else _LEAST_GAIN)
            odd[sensor] = is_small or (is_far and gain > _ODD_GAIN)
    return odd


def better_pairings(
    readings: np.ndarray, field: np.ndarray, intervals: np.ndarray
) -> list[int | str]:
    """For each sensor, by how many steps its readings are late, or which side is a running total.

    Pairings are compared by the correlation of the changes from step to step, which neither a bias
    nor a shared season raises. Zero stands unless another is far better.
    """
    clock = np.cumsum(intervals)
    now = clock[_sampled(~np.isnan(readings - field).all(axis=1))]

    def at(values: np.ndarray, lag: int) -> np.ndarray:
        rows = np.searchsorted(clock, now - lag).clip(max=len(clock) - 1)
        return np.where((clock[rows] == now - lag)[:, None], values[rows], np.nan)

    def change(values: np.ndarray, lag: int = 0) -> np.ndarray:
        return at(values, lag) - at(values, lag + 1)

    def change_of_increments(totals: np.ndarray) -> np.ndarray:
        # A total falls only where it is reset.
        last, before = change(totals), change(totals, 1)
        return np.where((last >= 0) & (before >= 0), last - before, np.nan)

    ours, lags = change(readings), range(-_LONGEST_LAG, _LONGEST_LAG + 1)
    scores: dict[int | str, np.ndarray] = {n: _correlation(ours, change(field, n)) for n in lags}
    scores["field"] = _correlation(ours, change_of_increments(field))
    scores["readings"] = _correlation(change_of_increments(readings), change(field))
    names, table = list(scores), np.array(list(scores.values()))
    # The margin keeps rounding from deciding between whole periods of a wave.
    needed = np.maximum(_LEAST_CORRELATION, 1.01 - _MOST_LEFT * (1 - scores[0]))
    return [names[n] if table[n, s] > needed[s] else 0 for s, n in enumerate(table.argmax(axis=0))]


def find_copies(readings: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of sensors whose raw readings are equal. Repeats, such as dry days, tell nothing."""
    changes = np.where(np.abs(np.diff(readings, axis=0)) > 0, readings[1:], np.nan)
    changes = np.ascontiguousarray(changes[_sampled(~np.isnan(changes).all(axis=1))].T)
    present, pairs = ~np.isnan(changes), []
    for sensor, own in enumerate(changes):
        differs = np.abs(changes[:sensor, :_FIRST_LOOK] - own[:_FIRST_LOOK]) > 0
        others = np.flatnonzero(np.count_nonzero(differs, axis=1) < _FIRST_LOOK / 2)
        same = np.count_nonzero(changes[others] == own, axis=1)
        both = np.count_nonzero(present[others] & present[sensor], axis=1)
        found = (same >= ENOUGH_STEPS / 2) & (same > _SHARE_OF_A_COPY * both)
        pairs += [(int(other), sensor) for other in others[found][:1]]
    return pairs


def _sampled(is_useful: np.ndarray | np.bool_) -> np.ndarray:
    return np.random.default_rng(0).permutation(np.flatnonzero(is_useful))[:SAMPLED_STEPS]


def _correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of changes, which have no mean. Zero where too few are known, or one storm would decide."""
    both = ~np.isnan(one - other)
    one, other = np.where(both, one, 0), np.where(both, other, 0)
    # Roots keep a spike from deciding.
    one, other = (np.sign(each) * np.sqrt(np.abs(each)) for each in (one, other))
    size = np.sqrt((one**2).sum(axis=0) * (other**2).sum(axis=0))
    is_enough = np.count_nonzero(one * other, axis=0) >= ENOUGH_STEPS
    return (one * other).sum(axis=0) / np.where(is_enough, size, np.inf)
