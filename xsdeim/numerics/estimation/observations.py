"""Observations at any locations and steps."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

# Stands for a noise of zero where precisions are summed.
_NO_NOISE = 1e-100


@dataclass(frozen=True)
class Observations:
    """One entry for each observation, sorted by ``steps``.

    ``locations`` holds the `Locations.numbers`, and ``noise`` the variances of the errors.
    """

    steps: np.ndarray
    locations: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    @classmethod
    def none(cls) -> Self:
        integers = np.empty((2, 0), int)
        return cls(*integers, *np.empty((len(fields(cls)) - len(integers), 0)))

    @classmethod
    def concatenated(cls, parts: Sequence[Self]) -> Self:
        names = (each.name for each in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def during(self, first: int, last: int) -> Self:
        """Those from the ``first`` step to the ``last``, inclusive."""
        return self.take(slice(*np.searchsorted(self.steps, [first, last + 1]).tolist()))

    def merged(self) -> "Observations":
        """For one step: each location's mean, weighted by precision, and sorted by location."""
        locations, first, group = np.unique(self.locations, return_index=True, return_inverse=True)
        precision = 1 / np.maximum(self.noise, _NO_NOISE)
        total = np.bincount(group, precision)
        means = np.bincount(group, precision / total[group] * self.values)
        return Observations(self.steps[first], locations, means.astype(float), 1 / total)
