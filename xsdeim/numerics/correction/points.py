"""Points as the correction takes them in, and as a stream remembers them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.gaussian_process.selection import last_uses


@dataclass(frozen=True)
class PointDepartures:
    """One entry for each point, sorted by ``steps``, in units of its field's spread.

    ``anomalies`` are the points less the climatology and the slow level, and ``innovations`` the
    points less the estimate from the sensors. ``noise`` is a variance, and
    ``rnn_degradation`` is that of the point's step.
    """

    steps: np.ndarray
    cells: np.ndarray
    anomalies: np.ndarray
    innovations: np.ndarray
    noise: np.ndarray
    rnn_degradation: np.ndarray

    @classmethod
    def none(cls) -> "PointDepartures":
        return cls(*np.empty((2, 0), int), *np.empty((4, 0)))

    @classmethod
    def concatenated(cls, parts: Sequence["PointDepartures"]) -> "PointDepartures":
        names = (each.name for each in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, rows: Any) -> "PointDepartures":
        return PointDepartures(*(getattr(self, each.name)[rows] for each in fields(self)))

    def observing(self, values: np.ndarray) -> Observations:
        return Observations(self.steps, self.cells, values, self.noise)

    def merged(self) -> "PointDepartures":
        """Those of one cell and step as their mean, weighted by precision."""
        merged, rows, weights = self.observing(self.anomalies).merged()
        innovations, degradation = (
            np.bincount(rows, weights * each).astype(float)
            for each in (self.innovations, self.rnn_degradation)
        )
        where = merged.steps, merged.locations
        return PointDepartures(*where, merged.values, innovations, merged.noise, degradation)

    def remembered_at(self, step: int) -> "PointDepartures":
        """Those that can still serve after a step, which becomes the step zero."""
        seen = self.take(self.steps <= step)
        kept = seen.take(last_uses(seen.observing(seen.anomalies)) > step)
        return replace(kept, steps=kept.steps - step)
