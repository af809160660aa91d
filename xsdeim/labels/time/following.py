"""The stamps of the steps after a time, in the model's calendar."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times, days_a_year
from xsdeim.labels.time.intervals import Intervals

_LABEL_TYPES: dict[str, str] = {"dates": "M8[us]", "durations": "m8[us]", "numbers": "f8"}


def following_steps(grid: Grid, clock: Clock, last: float, count: int) -> xr.Coordinates:
    """Without labels if the model or the state has no times."""
    if clock.kind == "steps" or np.isnan(last):
        return xr.Coordinates()
    span = last + clock.step * np.array([0, 1.1 * count + 2])
    periods = {"year": days_a_year(clock.calendar)}
    like = Times(
        clock.kind,
        span,
        np.empty(0, _LABEL_TYPES[clock.kind]),
        periods,
        clock.units,
        clock.calendar,
    )
    steps = Intervals.around(clock, like)
    offered = replace(like, values=steps.stamps)
    (now,) = clock.match(replace(like, values=span[:1]), offered)
    if now < 0 or (clock.monthly is None and abs(steps.stamps[now] - last) > steps.slack):
        # The stream keeps another beat than the training record, such as the half hour.
        steps = Intervals.around(replace(clock, anchor=last), like)
        now = np.abs(steps.stamps - last).argmin()
    labels = steps.part(slice(now + 1, now + 1 + count)).labels(like)
    return xr.Coordinates({grid.time_dim: (grid.time_dim, labels, dict(grid.time_attrs))})
