"""Calendar months as numbers, and where in them a monthly or yearly record is stamped."""

from dataclasses import dataclass

import cftime
import numpy as np

from xsdeim.labels.time.coordinate import DAYS_SINCE_EPOCH, EPOCH, Times, days_a_year

# In days. Stamps that went through float32 are off by up to a few minutes.
SAME_TIME = 0.005
_YEAR_ONE = -1999 * 12


def month_numbers(days: np.ndarray, calendar: str | None) -> np.ndarray:
    """The month that holds each time, counted from January 2000."""
    guess = np.floor(days * 12 / days_a_year(calendar)).astype(int)
    days = days + 1e-8
    return (
        guess + (days >= month_starts(guess + 1, calendar)) - (days < month_starts(guess, calendar))
    )


def on_same_dates(days: np.ndarray, calendar: str | None, other: str | None) -> np.ndarray:
    """The same dates and hours in another calendar, or NaN where it lacks them."""
    months = month_numbers(days, calendar)
    moved = days - month_starts(months, calendar) + month_starts(months, other)
    return np.where(moved < month_starts(months + 1, other), moved, np.nan)


def month_starts(months: np.ndarray, calendar: str | None) -> np.ndarray:
    """In days, like the values of `Times`."""
    if calendar is None:
        return ((np.datetime64(EPOCH, "M") + months) - np.datetime64(EPOCH)).astype(float)
    # Most runs begin in year 1, and some calendars have no year before it.
    early = np.minimum(months - _YEAR_ONE, 0) * (calendar in ("standard", "julian"))
    distinct, where = np.unique(months - early, return_inverse=True)
    dates = [
        cftime.datetime(2000 + month // 12, month % 12 + 1, 1, calendar=calendar)
        for month in distinct.tolist()
    ]
    days = [cftime.date2num(date, DAYS_SINCE_EPOCH, calendar) for date in dates]
    return np.array(days, float)[where].reshape(np.shape(months)) + 31 * early


@dataclass(frozen=True)
class MonthlySteps:
    """Steps of ``length`` months, of which step 0 is stamped ``anchor``.

    Stamps keep their distance from the "start" or the "end" of their month, or from the "middle"
    of their step, or from the midnight before that ("middle day").
    """

    anchor: float
    length: int
    stamping: str
    calendar: str | None

    @property
    def first_month(self) -> int:
        """Of step 0."""
        month = self._month
        if self.length == 12:
            return month - month % 12
        start, end = month_starts(np.array([month, month + 1]), self.calendar)
        into = float((self.anchor - start) / (end - start))
        if self.stamping.startswith("middle") or 0.25 < into < 0.75:
            return round(month + into - self.length / 2)
        return month if into < 0.5 else month + 1 - self.length

    def stamps(self, steps: np.ndarray, calendar: str | None) -> np.ndarray:
        offset = self.anchor - self._reference(np.array(0), self.calendar)
        stamps = self._reference(steps, calendar) + offset
        if self.stamping != "start":
            return stamps
        # The 30th of each month is the 28th in February.
        last_days = month_starts(self._month + 1 + steps * self.length, calendar) - 1
        return np.minimum(stamps, last_days + offset % 1)

    def steps_of(self, times: Times, interval_start: float | None) -> np.ndarray:
        """The step that each time stands for. Step 0 begins ``interval_start`` after its stamp."""
        months, first = month_numbers(times.values, times.calendar), self.first_month
        steps = (months - first) // self.length
        if interval_start is not None:
            first = int(month_numbers(np.array(self.anchor + interval_start + 1), self.calendar))
            # Some models stamp a mean with the end of its interval, which lies in the next month.
            own = (months - self._month) // self.length
            steps = np.where(self.is_stamp(times), own, (months - first) // self.length)
        if times.bounds is not None:
            known = ~np.isnan(middles := times.bounds.mean(axis=1))
            steps[known] = (month_numbers(middles[known], times.calendar) - first) // self.length
        return steps

    def is_stamp(self, times: Times) -> np.ndarray:
        return self._from_stamp(times, times.values) < 1e-3

    def _from_stamp(self, times: Times, days: np.ndarray) -> np.ndarray:
        """How far each time is from the stamp in the month of ``days``."""
        steps = (month_numbers(days, times.calendar) - self._month) // self.length
        return np.abs(self.stamps(steps, times.calendar) - times.values)

    def own_stamps(self, times: Times, interval_start: float | None) -> np.ndarray:
        """The stamps of the steps that times stand for."""
        stamps = self.stamps(self.steps_of(times, interval_start), times.calendar)
        if times.bounds is not None:
            return stamps
        # Hours from a stamp is that stamp in another time zone; a second before it ends a month.
        quarters = times.values * 96
        is_near = self._from_stamp(times, times.values + 0.49) < 0.49
        is_zoned = is_near & (np.abs(quarters - np.rint(quarters)) < 1e-4)
        return np.where(is_zoned, times.values, stamps)

    @property
    def _month(self) -> int:
        return int(month_numbers(np.array(self.anchor), self.calendar))

    def _reference(self, steps: np.ndarray, calendar: str | None) -> np.ndarray:
        if self.stamping in ("start", "end"):
            month = self._month + (self.stamping == "end")
            return month_starts(month + steps * self.length, calendar)
        first = self.first_month + steps * self.length
        middle = month_starts(np.array([first, first + self.length]), calendar).mean(axis=0)
        return middle if self.stamping == "middle" else np.floor(middle)


def months_a_step(step: float, calendar: str | None) -> int:
    """Zero unless a step of so many days is near a whole number of months."""
    months = step * 12 / days_a_year(calendar)
    return round(months) if abs(months - round(months)) < 0.085 else 0


def find_stamping(days: np.ndarray, step: float, calendar: str | None) -> str:
    """The stamping of `MonthlySteps` that fits sorted stamps best, or "even" for equal steps."""
    if not (length := months_a_step(step, calendar)):
        return "even"
    days = days[-240:]
    anchor, steps = float(days[-1]), np.rint((days - days[-1]) / step).astype(int)
    # Where the stamps cannot tell, as in a 360-day calendar, the likelier rule comes first.
    month = month_numbers(days[-1:], calendar)
    start, end = month_starts(np.append(month, month + 1), calendar)
    rules = ["start", "middle", "middle day", "end"]
    if end - anchor <= 1:
        rules = ["end", "start"]
    elif abs(anchor - (start + end) / 2) < SAME_TIME:
        rules = ["middle", "start", "middle day"]
    stamps = {
        rule: MonthlySteps(anchor, length, rule, calendar).stamps(steps, calendar) for rule in rules
    }
    stamps["even"] = anchor + steps * step
    errors = {rule: np.abs(own - days).mean() for rule, own in stamps.items()}
    best = min(errors, key=lambda rule: max(errors[rule], SAME_TIME))
    # Equal steps that fit only roughly are untidy stamps of calendar months.
    is_untidy = best == "even" and errors[best] > SAME_TIME
    return min(rules, key=errors.__getitem__) if is_untidy else best
