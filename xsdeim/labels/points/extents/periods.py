"""Read the times of points, and the steps over which some of them are means or sums."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.files.cf.variables import likely_times
from xsdeim.labels.files.times.stamps import parse_stamps
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.names import as_text, find_column
from xsdeim.labels.points.columns import Bounds, Columns, time_column
from xsdeim.labels.points.containers import sorted_times
from xsdeim.labels.readings.resampling import declared_how
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times, edge_names
from xsdeim.labels.time.intervals import Intervals
from xsdeim.numerics.steps import MOST_SPAN

# Bounds span several steps from this many on. Shorter ones name the step that holds their middle.
_SEVERAL = 1.5


@dataclass(frozen=True)
class Periods:
    """The times of some points, as `Points` holds them. ``coords`` has every step of every mean.

    ``lengths`` are those of the periods, in days if the times are dates.
    """

    coords: xr.Coordinates
    n_times: int
    rows: np.ndarray
    spans: np.ndarray
    lengths: np.ndarray

    @classmethod
    def read(
        cls,
        grid: Grid,
        clock: Clock,
        columns: Columns,
        bounds: Bounds,
        how: np.ndarray,
        used: np.ndarray,
    ) -> "Periods":
        """``how`` is as `methods_in_time` gives it. Only the ``used`` points need valid bounds."""
        dim, (time, edges, are_columns) = grid.time_dim, _edges(grid, columns, bounds)
        attrs = {k: v for k, v in columns[time].attrs.items() if k in ("units", "calendar")}
        if (zone := columns[time].attrs.get("time_zone", "UTC")) != "UTC":
            raise ValueError(f"The points' times are in the zone {zone!r}. Convert them to UTC.")
        rows, stamps = _factorised(clock, columns[time].values)
        spans, lengths = np.ones(len(rows), np.int16), np.ones(len(rows))
        if edges is not None:
            where, distinct = _factorised(clock, np.concatenate(edges))
            coords, count, where = sorted_times(dim, distinct, attrs, where)
            times = Times.of(coords, dim, count)
            starts, ends = np.append(times.values, np.nan)[where].reshape(2, -1)
            is_long = (np.abs(ends - starts) >= _SEVERAL * clock.step) & (how != "nearest")
            is_long &= times.kind == (clock.kind if clock.kind != "steps" else "numbers")
            is_mean = np.isin(how, ["mean", "sum"]) | is_long.any()
            # A table may mix means with single times.
            is_mean = ~(np.isnan(starts) & np.isnan(ends)) if are_columns else is_mean
            _check(starts, ends, is_mean & used & (how != "nearest"), clock)
            if (is_long := is_long & (ends > starts) & (ends - starts <= _longest(clock))).any():
                lengths = ends - starts
                steps, lasts, spans[is_long] = _steps(clock, times, starts[is_long], ends[is_long])
                # The stamp of a mean need not be a step.
                kept, rows[~is_long] = np.unique(rows[~is_long], return_inverse=True)
                rows[~is_long] -= (kept < 0).sum()
                rows[is_long] = (kept >= 0).sum() + lasts
                stamps = np.concatenate([stamps[kept[kept >= 0]], steps])
        return cls(*sorted_times(dim, stamps, attrs, rows), spans, lengths)


def methods_in_time(grid: Grid, field: Field, columns: Columns, source: Hashable) -> np.ndarray:
    """What each point is of its period, as `declared_how` names it, or "" if it does not say."""
    which, stated = np.full(columns[source].size, -1), np.empty(0)
    if (column := find_column(columns, "cell_methods")) is not None:
        which, stated = pd.factorize(columns[column].values)
    texts = *map(as_text, stated), columns[source].attrs.get("cell_methods", "")
    found = (declared_how({"cell_methods": t}, grid.time_dim) for t in texts)
    return np.array([each or "" for each in found])[which]


def is_single_step(clock: Clock, edges: np.ndarray, is_mean: bool) -> bool:
    """Whether the two ``edges`` of a time can be those of one of the model's steps."""
    if pd.isna(edges).any():
        return not is_mean
    start, end = Times.of(xr.Coordinates({"edge": edges}), "edge", 2, distinct=False).values
    return bool(abs(end - start) < _SEVERAL * clock.step and (end > start or not is_mean))


def _edges(
    grid: Grid, columns: Columns, bounds: Bounds
) -> tuple[Hashable, tuple[np.ndarray, np.ndarray] | None, bool]:
    """The column of times, any starts and ends, and whether those are columns too."""
    names = zip(("time_start", "time_end"), edge_names(grid.time_dim), strict=True)
    start, end = (find_column(columns, *each) for each in names)
    others: Mapping[Any, xr.Variable] = {n: v for n, v in columns.items() if n not in (start, end)}
    has_times = bool(likely_times(others, grid.time_dim, [each.name for each in grid.fields]))
    time = time_column(grid, dict(others)) if has_times or not (start or end) else start or end
    if start is not None and end is not None:
        return time, (columns[start].values, columns[end].values), True
    if has_times and (start or end):
        # The time stands in for the edge that has no column.
        return time, (columns[start or time].values, columns[end or time].values), True
    edges = bounds.get(time)
    return time, None if edges is None else (edges[:, 0], edges[:, -1]), False


def _factorised(clock: Clock, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, stamps = pd.factorize(times)
    return rows, parse_stamps(pd.Index(stamps), clock)


def _longest(clock: Clock) -> float:
    return (MOST_SPAN - 1) * clock.step


def _check(starts: np.ndarray, ends: np.ndarray, is_mean: np.ndarray, clock: Clock) -> None:
    remedy = "Give each its start, and then its end, which does not belong to it."
    faults = {
        f"missing. {remedy}": np.isnan(ends - starts),
        f"empty. {remedy}": ends == starts,
        f"reversed. {remedy}": ends < starts,
        f"too long: a mean may span {MOST_SPAN - 1} steps of {clock.cadence}. Check the times, or "
        "fit a model with longer steps.": ends - starts > _longest(clock),
    }
    for fault, applies in faults.items():
        if (applies := applies & is_mean).any():
            raise ValueError(
                f"The time bounds of {applies.sum()} points, first of point {applies.argmax()}, "
                f"are {fault}"
            )


def _steps(
    clock: Clock, times: Times, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The labels of all steps within any period, each period's last among them, and its span.

    A step that stands for an interval lies within a period if its middle does.
    """
    steps = Intervals.around(clock, times)
    has_interval = clock.is_daily or clock.monthly is not None or clock.interval_start is not None
    middles = (steps.starts + steps.ends) / 2 if has_interval else steps.stamps
    first, stop = (np.searchsorted(middles, each - steps.slack) for each in (starts, ends))
    opened, closed = (np.bincount(each, minlength=len(middles) + 1) for each in (first, stop))
    within = np.flatnonzero(np.cumsum(opened - closed))
    return steps.part(within).labels(times), np.searchsorted(within, stop - 1), stop - first
