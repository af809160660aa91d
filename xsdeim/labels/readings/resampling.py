"""Combine faster or irregular readings into the model's steps."""

import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.conventions import cell_methods
from xsdeim.labels.time.clock import Clock, typical_step
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.intervals import Intervals
from xsdeim.numerics.memory import check_memory

HOWS = ("mean", "min", "max", "sum", "nearest")
_CELL_METHODS = {
    "mean": "mean",
    "minimum": "min",
    "maximum": "max",
    "sum": "sum",
    "point": "nearest",
}


def check_resampling(how: Any, min_share: Any) -> None:
    if not isinstance(how, str) or how not in HOWS:
        raise ValueError(f"Unknown how={how!r}. Choose from {HOWS}.")
    if isinstance(min_share, bool) or not isinstance(min_share, numbers.Real):
        raise TypeError(f"min_share must be a number from 0 to 1, not {min_share!r}.")
    if not 0 <= float(min_share) <= 1:
        raise ValueError(f"min_share must be from 0 to 1, not {min_share!r}. For half, pass 0.5.")


def declared_how(attrs: Mapping[Any, Any], time_dim: Hashable) -> str | None:
    """What a variable's ``cell_methods`` does along time, if that is a single operation."""
    methods = cell_methods(attrs, f"time|{re.escape(str(time_dim).lower())}")
    return _CELL_METHODS.get(methods.pop()) if len(methods) == 1 else None


def middles(stamps: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The middle of each stamp's ``bounds`` (..., 2), or the stamp where they are missing."""
    middle = bounds[..., 0] + (bounds[..., 1] - bounds[..., 0]) / 2
    return np.where(pd.isna(middle), stamps, middle)


def resample_values(
    clock: Clock,
    times: Times,
    values: np.ndarray,
    dropped: np.ndarray,
    hows: np.ndarray,
    min_shares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Values (..., step, sensor) and the steps' labels, with a rule and a share for each sensor.

    ``dropped`` readings are not used, but still show how often their station reports.
    """
    # Each step has a value for each series, and about a dozen numbers for its edges and counts.
    check_memory(
        f"Resampling from {times.labels[0]} to {times.labels[-1]}",
        8 * int(np.ptp(times.values) / clock.step) * (values.size // len(times.values) + 12),
        "If one of these times is mistyped, correct it. Otherwise resample shorter periods.",
    )
    whole = Intervals.around(clock, times)
    windows = {how: whole.centred() if how == "nearest" else whole for how in set(hows.tolist())}
    firsts, stops = zip(*(own.span(times.values) for own in windows.values()), strict=True)
    steps = slice(min(firsts), max(stops))
    if steps.start >= steps.stop:
        raise ValueError(
            "No reading lies within the time bounds of any of the model's steps. Check the "
            "readings' times, and that they are in UTC."
        )
    windows = {how: own.part(steps) for how, own in windows.items()}
    result = np.full((*values.shape[:-2], steps.stop - steps.start, len(hows)), np.nan)
    for *extra, sensor in np.ndindex(*values.shape[:-2], len(hows)):
        series, how = (*extra, slice(None), sensor), hows[sensor]
        reported = ~np.isnan(values[series])
        if not (used := reported & ~dropped[series]).any():
            continue
        when, own = times.values[used], values[series][used]
        if how == "nearest":
            result[series] = _nearest(when, own, windows[how])
            continue
        # One reading shows no rate, and the table's is the best guess.
        stamps = times.values[reported] if reported.sum() > 1 else times.values
        lengths = windows[how].ends - windows[how].starts
        expected = np.rint(lengths / _usual_gap(np.diff(stamps), clock.step))
        result[series] = _combined(when, own, windows[how], how, min_shares[sensor] * expected)
    return result, whole.part(steps).labels(times)


def _usual_gap(gaps: np.ndarray, step: float) -> float:
    """The beat of a station that keeps one, and else its mean interval between outages."""
    if not len(gaps := gaps[gaps < 1.25 * step]):
        return step
    beats = gaps / (beat := typical_step(gaps))
    on_beat = (np.abs(beats - np.rint(beats)) < 0.1) & (beats > 0.5)
    return beat if on_beat.mean() > 0.75 else float(gaps[gaps < 10 * np.median(gaps)].mean())


def _combined(
    when: np.ndarray, values: np.ndarray, steps: Intervals, how: str, least: np.ndarray
) -> np.ndarray:
    rows = np.searchsorted(when + steps.slack, np.column_stack([steps.starts, steps.ends]))
    counts = rows[:, 1] - rows[:, 0]
    operation: Any = {"min": np.minimum, "max": np.maximum}.get(how, np.add)
    # Intervals may overlap or leave gaps, so each has both its ends, and what is between is unused.
    combined = operation.reduceat(np.append(values, 0), rows.ravel())[::2]
    if how == "mean":
        combined /= np.maximum(counts, 1)
    return np.where(counts >= np.maximum(least - 1e-9, 1), combined, np.nan)


def _nearest(when: np.ndarray, values: np.ndarray, steps: Intervals) -> np.ndarray:
    """Of two that are equally near, the earlier."""
    rows = np.searchsorted((when[1:] + when[:-1]) / 2 + steps.slack, steps.stamps)
    near = (when[rows] >= steps.starts - steps.slack) & (when[rows] <= steps.ends + steps.slack)
    return np.where(near, values[rows], np.nan)
