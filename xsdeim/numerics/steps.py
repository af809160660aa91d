"""Lay readings out on evenly spaced steps, with silent steps where time stamps were skipped."""

from dataclasses import dataclass, replace

import numpy as np

# After this many steps without a reading, history is dropped and the estimator starts afresh.
HORIZON = 32
# Fewer steps than this are too few to learn patterns from.
LEAST_STEPS = 30
# A mean over time covers at most so many steps, which is a month of hours or two years of days.
MOST_SPAN = 1024
# The Nyquist frequency in periods per step, with room for steps of uneven length.
NYQUIST = 0.51
# A cycle of the day or the year has at most so many.
MOST_HARMONICS = 3


@dataclass(frozen=True)
class Schedule:
    """When each row was taken.

    ``intervals`` counts steps since the row before. ``phases`` (row, cycle) counts days or years,
    and ``phase_step`` is how far one step advances them. ``seasons`` (row, season) and
    ``season_step`` are the same for the cycles of the climatology; NaN for rows without a time.
    """

    intervals: np.ndarray
    phases: np.ndarray
    phase_step: np.ndarray
    seasons: np.ndarray
    season_step: np.ndarray

    def part(self, rows: slice | np.ndarray) -> "Schedule":
        return replace(
            self,
            intervals=self.intervals[rows],
            phases=self.phases[rows],
            seasons=self.seasons[rows],
        )


@dataclass(frozen=True)
class Timeline:
    """Every step, including inserted ones. ``rows`` says where the original rows went.

    ``clock`` counts the steps since the one before the first. It jumps at a break, which is a gap
    longer than the `HORIZON`, and has no inserted steps.
    """

    readings: np.ndarray
    calendar: np.ndarray
    restarts: np.ndarray
    rows: np.ndarray
    n_cycles: int
    silence: int
    seasons: np.ndarray
    clock: np.ndarray


def lay_out(readings: np.ndarray, schedule: Schedule, silence: int = HORIZON) -> Timeline:
    """``silence`` is the number of steps without a reading that came before the first row."""
    intervals = schedule.intervals
    repeats = np.where(intervals > HORIZON, 1, intervals)
    rows = np.cumsum(repeats) - 1
    source = np.repeat(np.arange(len(rows)), repeats)
    steps_early = rows[source] - np.arange(len(source))
    spread = np.full((len(source), readings.shape[1]), np.nan)
    spread[rows] = readings

    clock = np.cumsum(intervals)[source] - steps_early
    with_readings = np.where(np.isnan(spread).all(axis=1), -silence, clock)
    last_reading = np.maximum.accumulate(np.append(-silence, with_readings))
    phases = schedule.phases[source] - steps_early[:, None] * schedule.phase_step
    seasons = schedule.seasons[source] - steps_early[:, None] * schedule.season_step
    return Timeline(
        readings=spread,
        calendar=_harmonics(phases, schedule.phase_step),
        restarts=clock - last_reading[:-1] > HORIZON,
        rows=rows,
        n_cycles=len(schedule.phase_step),
        silence=min(HORIZON, int(clock[-1] - last_reading[-1])),
        seasons=seasons,
        clock=clock,
    )


def _harmonics(phases: np.ndarray, phase_step: np.ndarray) -> np.ndarray:
    """Cosines and sines that the step resolves; the fundamentals come first."""
    columns = [
        wave(2 * np.pi * order * (phases[:, cycle] % 1))
        for order in range(1, MOST_HARMONICS + 1)
        for cycle, step in enumerate(phase_step)
        if order * step < NYQUIST
        for wave in (np.cos, np.sin)
    ]
    return np.column_stack(columns) if columns else np.empty((len(phases), 0))


def fading(lead: int) -> float:
    """The share of a forecast to keep so many steps ahead, so that the `HORIZON` is no jump."""
    waited = np.minimum(np.arange(lead + 1) / (HORIZON + 1), 1)
    return float(np.prod(1 - waited[waited >= 0.4] ** 8))


def trailing_means(
    values: np.ndarray, steps: np.ndarray, columns: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """From ``values`` (..., step, column), the means over so many steps that end at these steps."""
    if (spans == 1).all():
        return values[..., steps, columns]
    totals = np.cumsum(np.insert(np.nan_to_num(values), 0, 0, axis=-2), axis=-2, dtype=float)
    return (totals[..., steps + 1, columns] - totals[..., steps + 1 - spans, columns]) / spans
