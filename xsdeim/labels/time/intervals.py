"""The model's steps over any period: their stamps, and the intervals that they stand for."""

from dataclasses import dataclass

import cftime
import numpy as np

from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.composites import composite_stamps
from xsdeim.labels.time.coordinate import DAYS_SINCE_EPOCH, EPOCH, Times
from xsdeim.labels.time.months import MonthlySteps, month_numbers, month_starts
from xsdeim.numerics.steps import HORIZON

_SECONDS_A_DAY = 86400


@dataclass(frozen=True)
class Intervals:
    """Consecutive steps. Each runs from its start up to, and without, its end.

    ``slack`` is the rounding error up to which a time counts as being on an edge.
    """

    stamps: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    slack: float

    @classmethod
    def around(cls, clock: Clock, times: Times, *, skip_breaks: bool = False) -> "Intervals":
        """From well before sorted ``times`` to well after them, in their own calendar.

        ``skip_breaks`` leaves out steps beyond the `HORIZON` of every time, so that a mistyped
        year costs nothing.
        """
        step, anchor = clock.step, float(np.nan_to_num(clock.anchor))
        slack = min(1e-3 * step, 0.1 * np.diff(times.values).min(initial=np.inf))
        if clock.kind != "numbers":
            slack = min(slack, 1e-3 / _SECONDS_A_DAY)
            seconds = step * _SECONDS_A_DAY
            step = round(seconds, 0 if seconds > 59 else 9) / _SECONDS_A_DAY
        if clock.kind == "dates" and times.calendar != clock.calendar:
            anchor = _same_day(anchor, clock.calendar, times.calendar)
        if clock.steps_a_year is not None:
            stamps = composite_stamps(
                times.values, step, clock.first_of_year, clock.steps_a_year, times.calendar
            )
            offset = clock.interval_start
            starts = np.floor(stamps + slack) if offset is None else stamps + offset
            return cls(stamps[:-1], starts[:-1], starts[1:], slack)
        monthly = clock.monthly
        if monthly is not None:
            step = monthly.length * times.periods["year"] / 12
        reach = 3 + int(max(abs(clock.interval_start or 0), abs(clock.interval_end or 0)) / step)
        reach += HORIZON * skip_breaks
        used = np.rint((times.values - anchor) / step).astype(int)
        runs = np.split(used, 1 + np.flatnonzero((np.diff(used) > 2 * reach) & skip_breaks))
        steps = np.concatenate([np.arange(run[0] - reach, run[-1] + reach + 1) for run in runs])
        if monthly is not None:
            edges = _monthly_edges(clock, monthly, steps, times.calendar)
            return cls(monthly.stamps(steps, times.calendar), *edges, slack)
        stamps = anchor + steps * step
        if clock.interval_start is not None and clock.interval_end is not None:
            starts = stamps + clock.interval_start
            length = clock.interval_end - clock.interval_start
            return cls(stamps, starts, starts + (step if _fills(length, step) else length), slack)
        in_days = clock.kind == "dates" and step % 1 == 0
        starts = np.floor(stamps + slack) if in_days else stamps
        return cls(stamps, starts, starts + step, slack)

    def centred(self) -> "Intervals":
        """Half a step to either side of each stamp."""
        halves = np.diff(self.stamps) / 2
        before, after = np.append(halves[0], halves), np.append(halves, halves[-1])
        return Intervals(self.stamps, self.stamps - before, self.stamps + after, self.slack)

    def span(self, values: np.ndarray) -> tuple[int, int]:
        """The first step that sorted times reach, and the one after the last."""
        return (
            int(np.searchsorted(self.ends, values[0] + self.slack, "right")),
            int(np.searchsorted(self.starts, values[-1] + self.slack, "right")),
        )

    def part(self, steps: slice | np.ndarray) -> "Intervals":
        return Intervals(self.stamps[steps], self.starts[steps], self.ends[steps], self.slack)

    def labels(self, like: Times) -> np.ndarray:
        """The stamps, in the type and calendar of other times."""
        if like.kind == "numbers":
            is_whole = like.labels.dtype.kind in "iu" and not (self.stamps % 1).any()
            return self.stamps.astype(int) if is_whole else self.stamps
        # Days as floats hold a date only to some microseconds.
        digits = 3 if self.slack * _SECONDS_A_DAY > 9e-4 else 6
        seconds = np.round(self.stamps * _SECONDS_A_DAY, digits)
        micro = np.rint(seconds * 10**digits).astype(np.int64) * 10 ** (6 - digits)
        if like.calendar is not None:
            units = DAYS_SINCE_EPOCH.replace("days", "microseconds")
            return np.asarray(cftime.num2date(micro, units, like.calendar))
        labels = micro.astype("m8[us]")
        if like.kind == "dates":
            labels = labels + np.datetime64(EPOCH)
        return labels.astype(np.result_type(labels, like.labels))


def _fills(length: float, step: float) -> bool:
    """Bounds often end at the last sample, such as 18:00 or the 31st, and mean the whole step."""
    return 0.74 < length / step < 1.1


def _monthly_edges(
    clock: Clock, monthly: MonthlySteps, steps: np.ndarray, calendar: str | None
) -> tuple[np.ndarray, np.ndarray]:
    def repeated(edge: float, later: int = 0) -> np.ndarray:
        month = month_numbers(np.array(edge + 1), clock.calendar)
        offset = edge - month_starts(month, clock.calendar)
        return month_starts(month + (steps + later) * monthly.length, calendar) + offset

    if clock.interval_start is None or clock.interval_end is None:
        start = float(month_starts(np.array(monthly.first_month), clock.calendar))
        return repeated(start), repeated(start, 1)
    start, end = monthly.anchor + clock.interval_start, monthly.anchor + clock.interval_end
    return repeated(start), repeated(start, 1) if _fills(end - start, clock.step) else repeated(end)


def _same_day(day: float, calendar: str | None, other: str | None) -> float:
    month = month_numbers(np.array(day), calendar)
    return float(day - month_starts(month, calendar) + month_starts(month, other))
