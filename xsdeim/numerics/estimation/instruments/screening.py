"""Tell faulty readings from good ones, using nothing later than their own step."""

from enum import IntEnum

import numpy as np

# In standard deviations. Real errors have heavier tails than a normal distribution.
THRESHOLD = 5.0
# A sensor that has jumped stays flagged until it is back within this.
_RECOVERY = 3.0
MEDIAN_OF_NORMAL = 0.6745


class Flag(IntEnum):
    GOOD = 0
    MISSING = 1
    IMPOSSIBLE = 2
    STUCK = 3
    OUTLIER = 4


def count_repeats(
    readings: np.ndarray, last: np.ndarray, repeats: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How often each reading (step, sensor) has repeated the one before, and the last readings.

    A gap neither ends a run nor adds to it. ``repeats`` is -1 for a sensor not yet heard.
    """
    values = np.vstack([np.where(repeats < 0, np.nan, last), readings])
    steps, present = np.arange(len(values))[:, None], ~np.isnan(values)
    held = np.take_along_axis(values, np.maximum.accumulate(steps * present), axis=0)
    same = values[1:] == held[:-1]
    total = np.cumsum(same, axis=0) + repeats + 1
    changed = present[1:] & ~same
    counts = total - np.maximum.accumulate(np.where(changed, total, 0))
    # Until its first change, a run goes on from before.
    return counts - ~np.logical_or.accumulate(changed), np.nan_to_num(held[-1])


def find_outliers(
    innovations: np.ndarray, precision: np.ndarray, tolerance: np.ndarray, suspect: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which readings of one step are outliers, and each one's misfit and spread given the rest.

    The worst reading goes first, since it makes its neighbours look wrong too. Where those that
    stay are far off as well, the field is extreme and not the sensor, so the bar is raised.
    """
    bar = np.where(suspect, _RECOVERY, THRESHOLD)
    left, kept = precision, np.ones(len(innovations), bool)
    for _ in range(max(1, len(kept) // 2)):
        scores = np.abs(left @ innovations) / np.sqrt(np.where(kept, np.diag(left), np.inf))
        if not (over := scores > bar * tolerance).any():
            break
        worst = np.argmax(scores * over)
        left, kept[worst] = left - np.outer(left[worst], left[worst] / left[worst, worst]), False
    misfit, variance = _given_the_kept(innovations, precision, kept)
    z_scores = misfit / np.sqrt(variance) / tolerance
    if kept.all():
        return ~kept, misfit, np.sqrt(variance) * tolerance
    others = np.abs(z_scores[kept])
    unrest = max(1.0, np.median(others) / MEDIAN_OF_NORMAL) if len(others) else 1.0
    outliers = ~kept & (np.abs(z_scores) > bar * unrest)
    if (outliers != ~kept).any():
        misfit, variance = _given_the_kept(innovations, precision, ~outliers)
    return outliers, misfit, np.sqrt(variance) * tolerance


def without(precision: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """The precision of the other readings, with zeros for the dropped ones."""
    if not dropped.any():
        return precision
    rows = precision[dropped]
    left = precision - rows.T @ np.linalg.solve(rows[:, dropped], rows)
    left[dropped], left[:, dropped] = 0, 0
    return left


def _given_the_kept(
    innovations: np.ndarray, precision: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each reading less its expectation given the other kept ones, and the variance of that."""
    left = without(precision, ~kept)
    variance = 1 / np.where(kept, np.abs(np.diag(left)), 1)
    misfit = left @ innovations * variance
    if not kept.all():
        covariance = np.linalg.inv(precision[np.ix_(~kept, ~kept)])
        misfit[~kept] = covariance @ precision[~kept] @ innovations
        variance[~kept] = np.abs(np.diag(covariance))
    return misfit, variance
