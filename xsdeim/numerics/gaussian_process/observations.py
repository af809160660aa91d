"""Observations y = H u + noise, where the sparse operator H weighs cells at some steps.

A row of H is the product of weights in space, which are a cell or a footprint, and a plain mean
over one or more consecutive steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xsdeim.numerics.footprints import FIRST_FOOTPRINT, NO_FOOTPRINTS, Footprints

# A noise variance below this is none. It stands in for zero where precisions are summed.
NO_NOISE = 1e-100
_BY_OBSERVATION = ("steps", "locations", "values", "noise", "spans")


@dataclass(frozen=True)
class Observations:
    """One entry for each observation. ``noise`` has the variances of their errors.

    Each is the mean over its entry in ``spans`` of steps, by default one. The last of these is its
    entry in ``steps``, from which on it is known. ``locations`` are numbers of `Locations`, or of
    the ``footprints``.
    """

    steps: np.ndarray
    locations: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    spans: np.ndarray = field(default_factory=lambda: np.ones((), np.int16))
    footprints: Footprints = NO_FOOTPRINTS

    def __post_init__(self) -> None:
        if not self.spans.ndim:
            object.__setattr__(self, "spans", np.full(len(self.steps), self.spans))

    @classmethod
    def none(cls) -> "Observations":
        return cls(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0))

    @classmethod
    def concatenated(cls, parts: Sequence["Observations"]) -> "Observations":
        arrays = {n: np.concatenate([getattr(part, n) for part in parts]) for n in _BY_OBSERVATION}
        return cls(**arrays, footprints=Footprints.joined([part.footprints for part in parts]))

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, rows: Any) -> "Observations":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_OBSERVATION})

    @property
    def homes(self) -> np.ndarray:
        """See `Footprints.homes`."""
        return self.footprints.homes(self.locations)

    @property
    def is_plain(self) -> np.ndarray:
        """Marks those that are of one cell at one step."""
        return (self.locations < FIRST_FOOTPRINT) & (self.spans == 1)

    @property
    def is_exact(self) -> np.ndarray:
        """Marks those that tell the field at their location and step, without noise."""
        return (self.noise <= NO_NOISE) & (self.spans == 1)

    def merged(self) -> tuple["Observations", np.ndarray, np.ndarray]:
        """One for each step, span and location, in that order, as the mean weighted by precision.

        Also each one's row in the result, and its weight there.
        """
        places = self.locations
        if len(self.footprints):
            places = np.unique(places, return_inverse=True)[1]
        periods = self.steps.astype(np.int64) * int(self.spans.max(initial=1)) + self.spans
        keys = periods * (places.max(initial=0) + 1) + places
        _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        precision = 1 / np.maximum(self.noise, NO_NOISE)
        total = np.bincount(row, precision)
        weights = precision / total[row]
        means = np.bincount(row, weights * self.values).astype(float)
        noise = np.where(total * NO_NOISE > 0.5, 0, 1 / total)
        return replace(self.take(first), values=means, noise=noise), row, weights
