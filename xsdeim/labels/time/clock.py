"""The cadence of the training record, and where other times fall on it."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xsdeim.labels.time.coordinate import Times, bounds_around, days_a_year, describe_interval
from xsdeim.labels.time.months import (
    MonthlySteps,
    find_stamping,
    month_numbers,
    months_a_step,
    on_same_dates,
)
from xsdeim.messages import warn
from xsdeim.numerics.steps import HORIZON, Schedule

# Months differ from their mean by up to 8 %.
SLACK = 0.25
_MIN_CYCLES = 2
# Against uneven training times, a cadence is another one only if it differs by this factor.
_UNEVEN_FACTOR = 3


@dataclass(frozen=True)
class Clock:
    """``cycles`` has the period, in the units of ``step``, of each cycle worth learning.

    ``seasons`` has those that the record goes round at least once, enough for a climatology.
    ``anchor`` is the last training stamp. If that had time bounds, they lie ``interval_start`` and
    ``interval_end`` after it. ``stamping`` is as `find_stamping` gives it, or None if unknown.
    """

    kind: str
    step: float
    regular: bool
    cycles: dict[str, float]
    units: str | None
    calendar: str | None
    seasons: dict[str, float] = field(default_factory=dict)
    anchor: float = np.nan
    stamping: str | None = None
    interval_start: float | None = None
    interval_end: float | None = None

    @classmethod
    def fit(
        cls,
        times: Times,
        present: np.ndarray,
        *,
        cycles: bool = True,
        bounds: xr.Variable | None = None,
    ) -> "Clock":
        """``times`` are sorted, and ``present`` (run, time) marks the steps that have data.

        ``bounds`` are the record's time bounds, in any order.
        """
        gaps = np.concatenate([np.diff(times.values[run]) for run in present])
        step = typical_step(gaps) if len(gaps) else 1.0
        seen = times.values[present.any(axis=0)]
        usable, seasons = (
            {
                name: period
                for name, period in times.periods.items()
                if cycles and _is_learnable(seen / period, step / period, present.sum(), turns)
            }
            for turns in (_MIN_CYCLES, 1)
        )
        regular = not _off_beat(gaps / step).any()
        is_dated = times.kind == "dates" and len(seen)
        anchor = float(seen[-1]) if len(seen) and times.kind != "steps" else np.nan
        start, end = bounds_around(bounds, times, anchor)
        return cls(
            times.kind,
            step,
            regular,
            usable,
            times.units,
            times.calendar,
            seasons,
            anchor=anchor,
            stamping=find_stamping(seen, step, times.calendar) if is_dated else "even",
            interval_start=start,
            interval_end=end,
        )

    @property
    def cadence(self) -> str:
        return (
            "1 step"
            if self.kind == "steps"
            else describe_interval(self.step, self.kind, self.units)
        )

    @property
    def is_daily(self) -> bool:
        return self.kind == "dates" and abs(self.step - 1) < 1e-3

    @property
    def monthly(self) -> MonthlySteps | None:
        """The steps, if they are calendar months, seasons or years."""
        length = months_a_step(self.step, self.calendar) if self.kind == "dates" else 0
        anchor, stamping = float(np.nan_to_num(self.anchor)), self.stamping
        if length and stamping is None:
            # The mean of calendar months is seldom a whole number of days.
            is_exact = abs(self.step - length * days_a_year(self.calendar) / 12) < 1e-6
            is_even = self.step % 1 == 0 and not is_exact and length < 12
            stamping = (
                "even" if is_even else find_stamping(np.array([anchor]), self.step, self.calendar)
            )
        if not length or stamping in (None, "even"):
            return None
        return MonthlySteps(anchor, length, str(stamping), self.calendar)

    @property
    def longest_gap(self) -> float:
        """Any longer interval has skipped a step."""
        return self.step * (1.5 if self.regular else _UNEVEN_FACTOR)

    def accepts(self, gaps: np.ndarray) -> bool:
        """Whether `place` takes readings at these intervals."""
        if self.regular:
            return not _off_beat(gaps / self.step).any()
        return not (len(gaps) > 5 and np.nanmedian(gaps) < self.step / _UNEVEN_FACTOR)

    def warn_if_irregular(self) -> None:
        if not self.regular:
            warn(
                f"The training times are not evenly spaced. Each interval counts as the nearest "
                f"whole number of steps of {self.cadence}, at least one; resample the field to "
                "avoid this."
            )

    def training_schedule(self, times: Times, present: np.ndarray) -> Schedule:
        """The runs one after another, with a break between them."""
        values = [times.values[run] for run in present if run.any()]
        intervals = [np.append(HORIZON + 1, self._count(np.diff(run))) for run in values]
        return self._schedule(np.concatenate(intervals), np.concatenate(values), times)

    def seasons_at(self, times: Times) -> np.ndarray:
        """Phases (row, season) in turns, of times in any order and at any intervals."""
        self.check_kind(times)
        return _phases(times.values, times, self.seasons)

    def check_kind(self, times: Times) -> None:
        """Refuse times of another kind, or in other units."""
        if self.kind == "steps" or (times.kind == "steps" and not self.cycles):
            return
        if times.kind != self.kind:
            offered = "no usable time coordinate" if times.kind == "steps" else times.kind
            raise ValueError(
                f"The model was trained on times that are {self.kind}, and the readings have "
                f"{offered}. Give them a time coordinate of the training data's kind."
            )
        if None not in (times.units, self.units) and times.units != self.units:
            raise ValueError(
                f"The readings count time in {times.units!r}, and the training data in "
                f"{self.units!r}. Express both in the same units."
            )

    def check(self, times: Times) -> None:
        """Refuse sorted times of another kind, or that are consistently too far apart."""
        self.check_kind(times)
        if "steps" in (self.kind, times.kind):
            return
        gaps = np.diff(times.values)
        # A few long intervals are outages; many, or equal ones, are another cadence.
        all_long = len(gaps) > 1 and gaps.min() > self.longest_gap
        if all_long and (len(gaps) > 4 or gaps.max() < (1 + SLACK) * gaps.min()):
            raise self.other_cadence(float(gaps.min()))

    def place(self, times: Times, reported: np.ndarray, last: float) -> tuple[np.ndarray, Schedule]:
        """The rows of one series that are steps, and their schedule.

        ``last`` is the time of the step before, or NaN. Rows without readings that fall between
        steps are the padding of an ensemble, and are left out.
        """
        if "steps" in (self.kind, times.kind):
            return np.arange(len(reported)), self._schedule(
                np.ones(len(reported)), times.values, times
            )
        rows = np.flatnonzero(self._are_steps(times.values, reported, last))
        gaps = np.diff(times.values[rows], prepend=last)
        if self.regular and (wrong := _off_beat(gaps / self.step)).any():
            where = f" (at {times.labels[rows[wrong.argmax()]]})"
            raise self.other_cadence(gaps[wrong.argmax()], where, is_uneven=True)
        if not self.regular and not self.accepts(gaps):
            raise self.other_cadence(float(np.nanmedian(gaps)))
        return rows, self._schedule(self._count(gaps), times.values[rows], times)

    def match(self, times: Times, others: Times) -> np.ndarray:
        """For each of ``times``, the index in ``others`` of the same step, or -1.

        That is the same month or day on a monthly or daily clock, and else a time within a quarter
        of a step. Calendars are compared by date. Steps without labels match by position, if
        there are equally many.
        """
        n_times, n_others = len(times.values), len(others.values)
        if "steps" in (times.kind, others.kind) or not n_others:
            return np.arange(n_times) if n_times == n_others else np.full(n_times, -1)
        self.check_kind(times)
        self.check_kind(others)
        ours, theirs, reach = times.values, others.values, SLACK * self.step * (1 + 1e-6)
        if self.kind == "steps":
            reach = 0 if times.axis == others.axis else -1
        elif (monthly := self.monthly) is not None:
            ours, theirs = (self._month_steps(monthly, each) for each in (times, others))
            reach = 0
        elif self.kind == "dates":
            if times.axis != others.axis:
                ours = on_same_dates(ours, times.calendar, others.calendar)
            if self.is_daily:
                ours, theirs = np.floor(ours + 1e-8), np.floor(theirs + 1e-8)
        order = np.argsort(theirs, kind="stable")
        found = order[np.searchsorted((theirs[order][1:] + theirs[order][:-1]) / 2, ours)]
        return np.where(np.abs(theirs[found] - ours) <= reach, found, -1)

    def _month_steps(self, monthly: MonthlySteps, times: Times) -> np.ndarray:
        months = month_numbers(times.values, times.calendar)
        if self.interval_start is None:
            return (months - monthly.first_month) // monthly.length
        first, own = month_numbers(
            monthly.anchor + np.array([self.interval_start + 1, 0]), self.calendar
        )
        # Some models stamp a mean with the end of its interval, which lies in the next month.
        steps = (months - own) // monthly.length
        is_stamp = np.abs(monthly.stamps(steps, times.calendar) - times.values) < 1e-3
        return np.where(is_stamp, steps, (months - first) // monthly.length)

    def _are_steps(self, values: np.ndarray, reported: np.ndarray, last: float) -> np.ndarray:
        keep = reported.copy()
        heard = np.append(values[reported], np.inf)
        for row in np.flatnonzero(~keep):
            following = heard[np.searchsorted(heard, values[row])]
            previous = values[row - 1] if row and keep[row - 1] else last
            gaps = np.array([values[row] - previous, following - values[row]])
            steps = gaps[np.isfinite(gaps)] / self.step
            keep[row] = not (_off_beat(steps) if self.regular else steps < 1 - SLACK).any()
            last = previous
        return keep

    def _count(self, gaps: np.ndarray) -> np.ndarray:
        return np.clip(np.rint(np.nan_to_num(gaps / self.step, nan=1)), 1, HORIZON + 1)

    def _schedule(self, intervals: np.ndarray, values: np.ndarray, times: Times) -> Schedule:
        return Schedule(
            intervals.astype(int),
            _phases(values, times, self.cycles),
            self.step / np.array(list(self.cycles.values())),
            _phases(values, times, self.seasons),
            self.step / np.array(list(self.seasons.values())),
        )

    def other_cadence(self, gap: float, where: str = "", *, is_uneven: bool = False) -> ValueError:
        """The error for readings that are ``gap`` apart."""
        remedy = "Resample the readings to that cadence"
        if is_uneven or gap < self.step:
            remedy += " with Model.resample"
        outages = " If the steps between are outages, add them as NaN." * bool(gap > self.step)
        return ValueError(
            f"The readings are {describe_interval(gap, self.kind, self.units)} apart{where}, but "
            f"the model was trained on a cadence of {self.cadence}. {remedy}, or fit "
            f"a model at theirs.{outages}"
        )


def _phases(values: np.ndarray, times: Times, periods: dict[str, float]) -> np.ndarray:
    """A year is as long as in the calendar of ``times``."""
    if times.kind == "steps":
        return np.full((len(values), len(periods)), np.nan)
    return values[:, None] / np.array([times.periods.get(*each) for each in periods.items()])


def typical_step(gaps: np.ndarray) -> float:
    # Breaks only lengthen intervals, so the step is among the short ones.
    short = np.quantile(gaps, 0.2, method="lower")
    return float(gaps[np.abs(gaps / short - 1) <= SLACK].mean())


def _off_beat(steps: np.ndarray) -> np.ndarray:
    """Intervals that are no whole number of steps. Long ones are breaks, and may be anything."""
    return (steps < 1 - SLACK) | ((steps < 4.5) & (np.abs(steps - np.rint(steps)) > SLACK))


def _is_learnable(phases: np.ndarray, phase_step: float, n_steps: int, turns: int) -> bool:
    """Whether the step resolves a cycle, and the record goes all round it often enough."""
    if phase_step > 1 / 3 or n_steps * phase_step < turns - 0.01:
        return False
    around = np.sort(phases % 1)
    widest = np.diff(around, append=around[0] + 1).max()
    return bool(
        np.ptp(phases) + phase_step >= turns - 0.01 and widest <= max(1.5 * phase_step, 0.1)
    )
