"""Tell faulty readings from good ones, using nothing later than their own step."""

from enum import IntEnum

import numpy as np

from xsdeim.numerics.gaussian_process.leave_one_out import given_the_kept

# In standard deviations. Real errors have heavier tails than a normal distribution.
THRESHOLD = 5.0
# A sensor that has jumped stays flagged until it is back within this.
_RECOVERY = 3.0
# The other sensors contradict a reading that misses their estimate by this many deviations.
_CONTRADICTION = 1.5
# The median absolute value of a standard normal variable.
MEDIAN_OF_NORMAL = 0.6745


class Flag(IntEnum):
    GOOD = 0
    MISSING = 1
    IMPOSSIBLE = 2
    STUCK = 3
    OUTLIER = 4


def count_repeats(
    readings: np.ndarray, last: np.ndarray, repeats: np.ndarray, counted: np.ndarray | bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """How often each reading (step, sensor) has repeated the one before, and the last readings.

    A gap neither ends a run nor adds to it, and nor does a repeat that is not ``counted``.
    ``repeats`` is -1 for a sensor that has not reported yet.
    """
    values = np.vstack([np.where(repeats < 0, np.nan, last), readings])
    steps, present = np.arange(len(values))[:, None], ~np.isnan(values)
    latest = np.take_along_axis(values, np.maximum.accumulate(steps * present), axis=0)
    same = values[1:] == latest[:-1]
    total = np.cumsum(same & counted, axis=0) + repeats + 1
    changed = present[1:] & ~same
    counts = total - np.maximum.accumulate(np.where(changed, total, 0))
    # Until its first change, a run goes on from before.
    return counts - ~np.logical_or.accumulate(changed), np.nan_to_num(latest[-1])


def telling_repeats(
    misfits: np.ndarray, variance: np.ndarray, is_censored: np.ndarray | bool
) -> np.ndarray:
    """Where a repeat (step, sensor) speaks of a stuck sensor.

    A dry spell does not. So for rain a repeat counts only if the other sensors contradict it, by
    leave-one-out ``misfits`` that are large for their ``variance`` (sensor).
    """
    return (misfits**2 > _CONTRADICTION**2 * variance) | np.logical_not(is_censored)


def find_outliers(
    innovations: np.ndarray, precision: np.ndarray, tolerance: np.ndarray, suspect: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A buddy check of one step: the outliers, and each reading's misfit and its spread.

    For the ``innovations`` d with the ``precision`` Λ, the misfit of reading i given the others is
    (Λd)ᵢ / Λᵢᵢ, of variance 1 / Λᵢᵢ. The worst reading goes first, since it makes its neighbours
    look wrong too, and at most half of them go. If those that stay are far off as well, it is the
    field that is extreme, so the threshold is raised by their robust standard deviation.
    """
    threshold = np.where(suspect, _RECOVERY, THRESHOLD)
    remaining, kept = precision, np.ones(len(innovations), bool)
    for _ in range(max(1, len(kept) // 2)):
        scores = np.abs(remaining @ innovations) / np.sqrt(
            np.where(kept, np.diag(remaining), np.inf)
        )
        if not (exceeds := scores > threshold * tolerance).any():
            break
        worst = np.argmax(scores * exceeds)
        kept[worst], row = False, remaining[worst]
        remaining = remaining - np.outer(row, row / row[worst])
    misfit, variance = given_the_kept(innovations, precision, kept)
    z_scores = misfit / np.sqrt(variance) / tolerance
    if kept.all():
        return ~kept, misfit, np.sqrt(variance) * tolerance
    others = np.abs(z_scores[kept])
    inflation = max(1.0, np.median(others) / MEDIAN_OF_NORMAL) if len(others) else 1.0
    outliers = ~kept & (np.abs(z_scores) > threshold * inflation)
    if (outliers != ~kept).any():
        misfit, variance = given_the_kept(innovations, precision, ~outliers)
    return outliers, misfit, np.sqrt(variance) * tolerance
