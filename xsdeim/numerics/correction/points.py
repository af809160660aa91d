"""Points as the correction takes them in, and as a stream remembers them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsdeim.numerics.footprints import NO_FOOTPRINTS, Footprints
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.gaussian_process.selection import last_uses

# What each point has, beside its location.
BY_POINT = ("steps", "spans", "anomalies", "innovations", "noise", "rnn_degradation")


@dataclass(frozen=True)
class PointDepartures:
    """One entry for each point, sorted by ``steps``, in units of its field's spread.

    ``locations``, ``spans`` and ``footprints`` are as for `Observations`. ``anomalies`` are the
    points less the climatology and the slow level. ``innovations`` are the points less the estimate
    from the sensors, or NaN for a mean that began before the steps of that estimate. ``noise`` is a
    variance, and ``rnn_degradation`` is that of the point's step.
    """

    locations: np.ndarray
    steps: np.ndarray
    spans: np.ndarray
    anomalies: np.ndarray
    innovations: np.ndarray
    noise: np.ndarray
    rnn_degradation: np.ndarray
    footprints: Footprints = NO_FOOTPRINTS

    @classmethod
    def none(cls) -> "PointDepartures":
        arrays: Any = *np.empty((3, 0), int), *np.empty((4, 0))
        return cls(*arrays)

    @classmethod
    def concatenated(cls, parts: Sequence["PointDepartures"]) -> "PointDepartures":
        names = "locations", *BY_POINT
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**arrays, footprints=Footprints.joined([part.footprints for part in parts]))

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, rows: Any) -> "PointDepartures":
        return replace(self, **{n: getattr(self, n)[rows] for n in ("locations", *BY_POINT)})

    @property
    def homes(self) -> np.ndarray:
        """See `Footprints.homes`."""
        return self.footprints.homes(self.locations)

    def observing(self, values: np.ndarray) -> Observations:
        where = self.steps, self.locations
        return Observations(*where, values, self.noise, self.spans, self.footprints)

    def merged(self) -> "PointDepartures":
        """Those of one location, step and span as their mean, weighted by precision."""
        merged, rows, weights = self.observing(self.anomalies).merged()
        innovations, degradation = (
            np.bincount(rows, weights * each).astype(float)
            for each in (self.innovations, self.rnn_degradation)
        )
        where = merged.locations, merged.steps, merged.spans
        values = merged.values, innovations, merged.noise, degradation
        return PointDepartures(*where, *values, self.footprints)

    def causal(self) -> "PointDepartures":
        """As a stream knows them, which has forgotten its estimate at a mean's earlier steps."""
        return replace(self, innovations=np.where(self.spans > 1, np.nan, self.innovations))

    def remembered_at(self, step: int) -> "PointDepartures":
        """Those that can still serve after a step, which becomes the step zero."""
        seen = self.take(self.steps <= step)
        kept = seen.take(last_uses(seen.observing(seen.anomalies)) > step)
        return replace(kept.causal(), steps=kept.steps - step)

    def stored(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in BY_POINT}
        return arrays | self.footprints.stored(self.locations)

    @classmethod
    def from_stored(cls, stored: Mapping[str, np.ndarray]) -> "PointDepartures":
        footprints, locations = Footprints.from_stored(stored)
        arrays = {name: stored[name] for name in BY_POINT}
        arrays |= {name: stored[name].astype(int) for name in ("steps", "spans")}
        return cls(locations, **arrays, footprints=footprints)
