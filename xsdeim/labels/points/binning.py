"""Bin points to a model's steps."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.points.containers import Points
from xsdeim.labels.readings.histories import assign_steps
from xsdeim.labels.readings.network import Readings, SensorNetwork
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.intervals import Intervals
from xsdeim.numerics.steps import HORIZON


def steps_of_points(network: SensorNetwork, points: Points) -> Readings:
    """No readings at all, on the steps that the points span."""
    grid, clock, coords = network.grid, network.clock, points.coords
    dim = grid.time_dim
    if not points.n_times:
        raise ValueError(
            "There are no points and no readings, so no step to rebuild. For a step without "
            "observations, give a point whose value is NaN, or use forecast."
        )
    times = Times.of(coords, dim, points.n_times)
    is_single = dim in coords and not coords[dim].ndim
    labels = times.labels
    if "steps" not in (clock.kind, times.kind):
        clock.check_kind(times)
        steps, numbers = _assign(clock, times)
        spanned = _spanned(numbers)
        # Times that are steps already keep their labels, to the last digit.
        is_stamp = np.abs(times.values - steps.stamps[numbers]) <= steps.slack
        labels = steps.part(spanned).labels(times)
        labels[np.searchsorted(spanned, numbers[is_stamp])] = times.labels[is_stamp]
    elif times.kind == "numbers" and not points.is_gridded and not (times.values % 1).any():
        # For a model without times, whole numbers count the steps.
        labels = _spanned(times.values.astype(int))
    if not np.array_equal(labels, times.labels) or (not points.is_gridded and dim in coords):
        stamps = xr.Variable(dim, labels, dict(grid.time_attrs))
        coords = xr.Coordinates({dim: stamps[0] if is_single else stamps})
        times = Times.of(coords, dim, len(labels))
    values = np.full((len(times.values), len(network.cells)), np.nan)
    return Readings(values, times, (), () if is_single else (dim,), coords, points.is_lazy)


def _spanned(numbers: np.ndarray) -> np.ndarray:
    """These steps and those between, but for breaks that no history outlasts."""
    used = np.unique(numbers)
    reach = np.append(np.where(np.diff(used) > HORIZON, 1, np.diff(used)), 1)
    return np.concatenate([first + np.arange(n) for first, n in zip(used, reach, strict=True)])


def rows_of_points(grid: Grid, clock: Clock, points: Points, steps: Times) -> np.ndarray:
    """For each point, the row of ``steps`` that it falls in, or -1."""
    if not points.n_times:
        return points.rows
    times = Times.of(points.coords, grid.time_dim, points.n_times)
    if "steps" in (clock.kind, times.kind, steps.kind):
        if times.kind == "numbers" or times.kind == steps.kind != "steps":
            return pd.Index(steps.values).get_indexer(times.values)[points.rows]
        if points.n_times != len(steps.values):
            raise ValueError(
                f"The points have {points.n_times} steps, and the readings {len(steps.values)}. "
                "Give both a time coordinate."
            )
        return points.rows
    clock.check_kind(times)
    intervals, numbers = _assign(clock, times)
    found = clock.match(replace(times, values=intervals.stamps[numbers], bounds=None), steps)
    if clock.interval_start is not None and _keeps_beat(clock, steps):
        return found[points.rows]
    return np.where((own := clock.match(times, steps)) >= 0, own, found)[points.rows]


def _assign(clock: Clock, times: Times) -> tuple[Intervals, np.ndarray]:
    """Steps around sorted times, and the step of each time."""
    if times.bounds is not None:
        times = replace(times, values=clock.own_stamps(times))
    steps, numbers, _ = assign_steps(clock, times)
    if clock.interval_start is None:
        return steps, numbers
    # A stamp stands for its own step, even where it is also the start of the next.
    later = times.values + steps.slack
    stamped, inside = (np.searchsorted(v, later, "right") - 1 for v in (steps.stamps, steps.starts))
    is_stamp = np.abs(steps.stamps[stamped] - times.values) <= steps.slack
    return steps, np.where(is_stamp, stamped, inside)


def _keeps_beat(clock: Clock, steps: Times) -> bool:
    """Whether readings are on the training record's own steps, unlike those at the half hour."""
    own = replace(
        steps, values=Intervals.around(clock, steps, skip_breaks=True).stamps, bounds=None
    )
    return clock.regular and bool((clock.match(steps, own) >= 0).all())


def points_within(grid: Grid, clock: Clock, points: Points, steps: Times) -> Points:
    """Those that fall in the steps. Points without times start at the first step."""
    if grid.time_dim not in points.coords and points.n_times > len(steps.values):
        return replace(points.take(points.rows < len(steps.values)), n_times=len(steps.values))
    return points.take(rows_of_points(grid, clock, points, steps) >= 0)


def lies_within(clock: Clock, steps: Times, rows: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Marks the points, in these ``rows``, all of whose steps are among the ``steps``."""
    firsts = rows - spans + 1
    if "steps" in (clock.kind, steps.kind) or (spans == 1).all():
        return firsts >= 0
    length = (steps.values[rows] - steps.values[firsts.clip(0)]) / clock.step
    return (firsts >= 0) & (np.rint(length) == spans - 1)


def after(dim: Hashable, points: Points, last: float) -> Points:
    """Without those steps of means over time that a stream has passed by its ``last`` time."""
    if (points.spans == 1).all():
        return points
    is_kept = ~(Times.of(points.coords, dim, points.n_times).values <= last + 1e-6)
    is_kept[points.rows] = True
    coords = points.coords.to_dataset().isel({dim: is_kept}).coords
    rows = (np.cumsum(is_kept) - 1)[points.rows]
    return replace(points, coords=coords, n_times=int(is_kept.sum()), rows=rows)
