"""Steps of some days that start afresh each year, as satellite composites do."""

import numpy as np

from xsdeim.labels.time.coordinate import days_a_year
from xsdeim.labels.time.months import SAME_TIME, month_numbers, month_starts, months_a_step


def may_restart(step: float, calendar: str | None) -> bool:
    return 1.5 < step < 28 and not months_a_step(step, calendar)


def restarts(before: np.ndarray, after: np.ndarray, step: int, calendar: str | None) -> np.ndarray:
    """Whether two times lie in different years, on the same beat from the start of each."""
    (year, day), (later_year, later_day) = (_year_and_day(own, calendar) for own in (before, after))
    return (year != later_year) & _on_beat(later_day - day, step)


def find_composites(days: np.ndarray, calendar: str | None) -> tuple[float, float, int] | None:
    """The step, the first stamp's day of the year and the steps a year, if sorted days restart."""
    if len(days) < 3:
        return None
    step = round(np.quantile(np.diff(days), 0.5, method="lower"))
    if not may_restart(step, calendar) or _on_beat(np.diff(days), step).all():
        return None
    into = _year_and_day(days, calendar)[1]
    if not _on_beat(into - into[0], step).all():
        return None
    first = float((into[0] + SAME_TIME) % step - SAME_TIME)
    # The days left over are a short step in some products, and join the last step in others.
    n_steps = max(round((into.max() - first) / step) + 1, int(days_a_year(calendar) // step))
    return float(step), round(first, 9), n_steps


def composite_stamps(
    days: np.ndarray, step: float, first: float, n_steps: int, calendar: str | None
) -> np.ndarray:
    """From the year before sorted days to the year after them."""
    years = _year_and_day(days[[0, -1]], calendar)[0]
    starts = month_starts(12 * np.arange(years[0] - 1, years[1] + 3), calendar)
    stamps = starts[:-1, None] + first + step * np.arange(n_steps)
    # A step on day 366 exists only in leap years.
    return stamps[stamps < starts[1:, None]]


def _year_and_day(days: np.ndarray, calendar: str | None) -> tuple[np.ndarray, np.ndarray]:
    years = month_numbers(days, calendar) // 12
    return years, days - month_starts(12 * years, calendar)


def _on_beat(days: np.ndarray, step: int) -> np.ndarray:
    return np.abs(days - step * np.rint(days / step)) < SAME_TIME
