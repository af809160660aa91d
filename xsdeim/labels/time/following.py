"""The stamps of the steps after a time, in its calendar."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times, calendar_of, days_a_year
from xsdeim.labels.time.intervals import Intervals

_LABEL_TYPES: dict[str, str] = {"dates": "M8[us]", "durations": "m8[us]", "numbers": "f8"}


def following_steps(grid: Grid, clock: Clock, last: float, axis: str, count: int) -> xr.Coordinates:
    """``axis`` is the `Times.axis` of ``last``. Without labels if it or the model has no times."""
    if clock.kind == "steps" or np.isnan(last):
        return xr.Coordinates()
    span = last + clock.step * np.array([0, 1.1 * count + 2])
    calendar = calendar_of(axis, clock.calendar)
    is_whole = clock.kind == "numbers" and last % 1 == clock.step % 1 == 0
    examples = np.empty(0, int if is_whole else _LABEL_TYPES[clock.kind])
    like = Times(clock.kind, span, examples, {"year": days_a_year(calendar)}, clock.units, calendar)
    steps = Intervals.around(clock, like)
    offered = replace(like, values=steps.stamps)
    (now,) = clock.match(replace(like, values=span[:1]), offered)
    if now < 0 or (clock.monthly is None and abs(steps.stamps[now] - last) > steps.slack):
        # The stream keeps another beat than the training record, such as the half hour.
        steps = Intervals.around(replace(clock, anchor=last, calendar=calendar), like)
        now = np.abs(steps.stamps - last).argmin()
    labels = steps.part(slice(now + 1, now + 1 + count)).labels(like)
    return xr.Coordinates({grid.time_dim: (grid.time_dim, labels, dict(grid.time_attrs))})
