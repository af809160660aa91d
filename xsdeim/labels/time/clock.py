"""The cadence of the training record, and where other times fall on it."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xsdeim.labels.time.composites import find_composites, may_restart, restarts
from xsdeim.labels.time.coordinate import Times, bounds_around, days_a_year
from xsdeim.labels.time.counting import describe_interval, same_units
from xsdeim.labels.time.months import MonthlySteps, find_stamping, months_a_step, on_same_dates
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
    Composites that restart each year have ``steps_a_year``, from the day ``first_of_year``.
    ``aligns_phases`` gives a step one phase, wherever in its interval it is stamped: at 1 if it has
    bounds or is a month, and at 2 also without. Stored models keep the level that they had.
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
    first_of_year: float = 0.0
    steps_a_year: int | None = None
    aligns_phases: int = 0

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
        composites = find_composites(seen, times.calendar) if times.kind == "dates" else None
        step, first_of_year, steps_a_year = composites or (step, 0.0, None)
        usable, seasons = (
            {
                name: period
                for name, period in times.periods.items()
                if cycles and _is_learnable(seen / period, step / period, present.sum(), turns)
            }
            for turns in (_MIN_CYCLES, 1)
        )
        regular = composites is not None or not _off_beat(gaps / step).any()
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
            first_of_year=first_of_year,
            steps_a_year=steps_a_year,
            aligns_phases=2 * regular,
        )

    @property
    def cadence(self) -> str:
        if self.kind == "steps":
            return "1 step"
        return describe_interval(self.step, self.kind, self.units)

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

    def gaps(self, values: np.ndarray, calendar: str | None) -> np.ndarray:
        """The intervals of sorted times. Where composites restart, that is whole steps."""
        gaps = np.diff(values)
        if self.kind != "dates" or not self.regular or not may_restart(self.step, calendar):
            return gaps
        odd = np.flatnonzero(np.isfinite(gaps))
        if self.steps_a_year is None:
            odd = odd[_off_beat(gaps[odd] / self.step)]
        if len(odd):
            odd = odd[restarts(values[odd], values[odd + 1], round(self.step), calendar)]
            steps = np.rint(gaps[odd] / self.step)
            if (self.steps_a_year or 0) * self.step > days_a_year(calendar):
                steps = np.ceil(gaps[odd] / self.step - 1e-3)
            gaps[odd] = np.maximum(steps, 1) * self.step
        return gaps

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

    def warn_if_bounds_unknown(self, times: Times) -> None:
        """Without the training record's bounds, the first of a month may be a start or an end."""
        monthly = self.monthly
        if monthly is None or times.bounds is None or self.interval_start is not None:
            return
        is_moved = self._phase_stamps(times) != times.values
        if (is_moved & monthly.is_stamp(times)).any():
            warn(
                "The readings are stamped like the training data, and their time bounds put them "
                "in another month than their stamps. The training data had no bounds, so its "
                "stamps' months were used. If that is wrong, fit a Dataset with its time bounds."
            )

    def training_schedule(self, times: Times, present: np.ndarray) -> Schedule:
        """The runs one after another, with a break between them."""
        runs = [np.flatnonzero(run) for run in present if run.any()]
        gaps = [self.gaps(times.values[run], times.calendar) for run in runs]
        intervals = [np.append(HORIZON + 1, self._count(own)) for own in gaps]
        return self._schedule(np.concatenate(intervals), times.take(np.concatenate(runs)))

    def seasons_at(self, times: Times) -> np.ndarray:
        """Phases (row, season) in turns, of times in any order and at any intervals."""
        self.check_kind(times)
        return _phases(self._phase_stamps(times), times, self.seasons)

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
        if times.units and self.units and not same_units(times.units, self.units):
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
            return np.arange(len(reported)), self._schedule(np.ones(len(reported)), times)
        rows = np.flatnonzero(self._are_steps(times, reported, last))
        gaps = self.gaps(np.append(last, times.values[rows]), times.calendar)
        if self.regular and (wrong := _off_beat(gaps / self.step)).any():
            where = f" (at {times.labels[rows[wrong.argmax()]]})"
            raise self.other_cadence(gaps[wrong.argmax()], where, is_uneven=True)
        if not self.regular and not self.accepts(gaps):
            raise self.other_cadence(float(np.nanmedian(gaps)))
        return rows, self._schedule(self._count(gaps), times.take(rows))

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
            ours, theirs = (monthly.steps_of(each, self.interval_start) for each in (times, others))
            reach = 0
        else:
            ours, theirs = self.own_stamps(times), self.own_stamps(others)
            if times.axis != others.axis:
                ours = on_same_dates(ours, times.calendar, others.calendar)
            if self.is_daily:
                ours, theirs = np.floor(ours + 1e-8), np.floor(theirs + 1e-8)
        order = np.argsort(theirs, kind="stable")
        found = order[np.searchsorted((theirs[order][1:] + theirs[order][:-1]) / 2, ours)]
        return np.where(np.abs(theirs[found] - ours) <= reach, found, -1)

    def own_stamps(self, times: Times) -> np.ndarray:
        """The times as the training record would have stamped the same steps."""
        values = times.values
        if times.kind != self.kind or not len(values):
            return values
        if (monthly := self.monthly) is not None:
            moved = monthly.own_stamps(times, self.interval_start)
        elif times.bounds is not None and self.interval_start is not None:
            start, end = times.bounds.T
            moved = np.where(end - start > self.step / 2, start - self.interval_start, values)
        elif times.bounds is not None:
            # Stamps that are unlike the record's follow another convention, so their bounds count.
            is_unlike = np.abs((values - self.anchor) / self.step % 1 - 0.5) < 0.5 - SLACK / 2
            start, end = times.bounds.T
            moved = np.where(is_unlike & (end - start > self.step / 2), (start + end) / 2, values)
        else:
            return values
        # Untidy stamps keep the phases that they had in training.
        return np.where(np.abs(moved - values) > 0.1 * self.step, moved, values)

    def _phase_stamps(self, times: Times) -> np.ndarray:
        stamps = self.own_stamps(times) if self.aligns_phases and self.seasons else times.values
        if self.aligns_phases < 2 or "day" not in self.seasons or self.interval_start is None:
            return stamps
        # A time well inside an interval stands for it. One on an edge could mean either side.
        into = (stamps - self.anchor - self.interval_start) % self.step
        late = into + self.interval_start
        is_inside = np.abs(into / self.step - 0.5) < 0.4
        return np.where(is_inside & (np.abs(late) > 0.1 * self.step), stamps - late, stamps)

    def _are_steps(self, times: Times, reported: np.ndarray, last: float) -> np.ndarray:
        values, keep = times.values, reported.copy()
        heard = np.append(values[reported], np.inf)
        for row in np.flatnonzero(~keep):
            following = heard[np.searchsorted(heard, values[row])]
            previous = values[row - 1] if row and keep[row - 1] else last
            gaps = self.gaps(np.array([previous, values[row], following]), times.calendar)
            steps = gaps[np.isfinite(gaps)] / self.step
            keep[row] = not (_off_beat(steps) if self.regular else steps < 1 - SLACK).any()
            last = previous
        return keep

    def _count(self, gaps: np.ndarray) -> np.ndarray:
        return np.clip(np.rint(np.nan_to_num(gaps / self.step, nan=1)), 1, HORIZON + 1)

    def _schedule(self, intervals: np.ndarray, times: Times) -> Schedule:
        values = self._phase_stamps(times)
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
