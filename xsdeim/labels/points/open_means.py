"""Means over time whose period has begun and not ended, which a stream's state keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.points.containers import Points, joined, sorted_times
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.time.clock import SLACK
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.intervals import Intervals
from xsdeim.numerics.footprints import Footprints

# What is stored of each, beside its location and its time, with any further dimension.
STORED = {
    **dict.fromkeys(("values", "noise", "codes", "levels", "spans"), ()),
    "places": ("state_place",),
}


@dataclass(frozen=True)
class OpenMeans:
    """The ``points``, and the `Times.values` of their last steps."""

    points: Points
    times: np.ndarray

    def stored(self) -> dict[str, np.ndarray]:
        arrays = {name: np.array(getattr(self.points, name)) for name in STORED}
        return arrays | {"times": self.times} | self.points.footprints.stored(self.points.locations)

    @classmethod
    def from_stored(cls, stored: Mapping[str, np.ndarray]) -> "OpenMeans":
        footprints, locations = Footprints.from_stored(stored)
        arrays = {name: stored[name] for name in STORED} | {"spans": stored["spans"].astype(int)}
        rows = np.zeros(len(locations), int)
        points = Points.of(
            xr.Coordinates(), 0, rows, locations=locations, footprints=footprints, **arrays
        )
        return cls(points, stored["times"])


def split_open_means(
    network: SensorNetwork, steps: Times, given: Points | None, earlier: OpenMeans | None
) -> tuple[Points | None, OpenMeans | None]:
    """The ``given`` points and the ``earlier`` open means, as those to use and those to keep."""
    dim, step = network.grid.time_dim, network.clock.step
    if "steps" in (steps.kind, network.clock.kind):
        return given, earlier
    if earlier is not None:
        given = joined(
            dim,
            [
                each
                for each in (given, _at_their_times(network, steps, earlier))
                if each is not None
            ],
        )
    if given is None or (given.spans == 1).all():
        return given, None
    lasts = Times.of(given.coords, dim, given.n_times).values[given.rows]
    is_new = np.ones(len(lasts), bool)
    if earlier is not None:
        # A mean that is given again replaces the one that was kept.
        keys = pd.DataFrame(
            {
                "step": np.rint((lasts - steps.values[0]) / step),
                "location": given.locations,
                "span": given.spans,
            }
        )
        keys, count = pd.MultiIndex.from_frame(keys), len(earlier.times)
        is_new[-count:] = ~keys[-count:].isin(keys[:-count])
    ahead = (lasts - steps.values[-1]) / step
    is_open = (ahead > 1 - SLACK) & (ahead < given.spans - SLACK) & (given.locations >= 0)
    kept = OpenMeans(given.take(is_open & is_new), lasts[is_open & is_new])
    return given.take(~is_open & is_new), kept if len(kept.times) else None


def _at_their_times(network: SensorNetwork, like: Times, means: OpenMeans) -> Points:
    dim, times = network.grid.time_dim, means.times
    labels = Intervals(times, times, times, np.inf).labels(like)
    coords, n_times, rows = sorted_times(dim, labels, {}, np.arange(len(times)))
    return replace(means.points, coords=coords, n_times=n_times, rows=rows)
