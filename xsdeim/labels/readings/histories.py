"""Judge the cadence of a calibration history, which may be ragged and sparse."""

import numpy as np

from xsdeim.labels.time.clock import SLACK, Clock, typical_step
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.intervals import Intervals


def refuse_slower(clock: Clock, times: Times) -> None:
    """Scattered steps pass. Steps that keep a slower beat are means over longer intervals."""
    gaps = np.diff(times.values)
    if len(gaps) < 2 or gaps.min() <= clock.longest_gap:
        return
    usual = np.quantile(gaps, 0.5, method="lower")
    is_monthly = times.kind == "dates" and 28 <= gaps.min() <= gaps.max() <= 31
    if is_monthly or (len(gaps) > 4 and (np.abs(gaps / usual - 1) < 0.12).mean() > 0.6):
        raise clock.other_cadence(float(usual))


def keeps_cadence(clock: Clock, times: Times, reported: np.ndarray) -> bool:
    """Whether `Clock.place` takes every series of ``reported`` (..., time) as it is."""
    return all(
        clock.accepts(clock.gaps(times.values[rows], times.calendar))
        for rows in reported.reshape(-1, len(times.values))
    )


def assign_steps(clock: Clock, times: Times) -> tuple[Intervals, np.ndarray, np.ndarray]:
    """Steps around sorted times, the step of each time, and whether it can stand for that step."""
    steps = Intervals.around(clock, times, skip_breaks=True)
    by_date = clock.monthly is not None or clock.is_daily
    starts = steps.starts if by_date else steps.centred().starts
    numbers = np.searchsorted(starts, times.values + steps.slack, "right") - 1
    near = np.abs(times.values - steps.stamps[numbers]) <= SLACK * clock.step + steps.slack
    return steps, numbers, near | by_date


def needs_resampling(numbers: np.ndarray, fits: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """The sensors of ``reported`` (..., time, sensor) that report twice in a step, or between."""
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    twice = np.add.reduceat(reported, firsts, axis=-2, dtype=int) > 1
    others = tuple(range(reported.ndim - 1))
    return twice.any(axis=others) | (reported & ~fits[:, None]).any(axis=others)


def cadence_error(clock: Clock, times: Times, reported: np.ndarray) -> ValueError:
    """For the sensor whose rows are ``reported`` (..., time)."""
    own = times.values[reported.reshape(-1, len(times.values)).any(axis=0)]
    gaps = np.diff(own if len(own) > 1 else times.values)
    if clock.accepts(np.array([gap := typical_step(gaps)])):
        gap = float(np.diff(times.values).min())
    return clock.other_cadence(gap, is_uneven=True)
