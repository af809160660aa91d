"""Observations y = H u + noise, where the sparse operator H weighs locations at some steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# A noise variance below this is none. It stands in for zero where precisions are summed.
NO_NOISE = 1e-100
# The columns of an operator count the lags, up to this many, within each location.
_N_LAGS = 2**16
_N_COLUMNS = 2**62


@dataclass(frozen=True)
class Observations:
    """One entry for each observation. ``noise`` has the variances of their errors.

    Each is known from its entry in ``steps`` on, and lies at its entry in ``locations``, which is
    one of the `Locations.numbers`. Without an ``operator``, it is of the field there and then.
    """

    steps: np.ndarray
    locations: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    operator: Any = None

    @classmethod
    def none(cls) -> "Observations":
        return cls(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0))

    @classmethod
    def concatenated(cls, parts: Sequence["Observations"]) -> "Observations":
        from scipy.sparse import vstack

        arrays = zip(*((p.steps, p.locations, p.values, p.noise) for p in parts), strict=True)
        joined = cls(*map(np.concatenate, arrays))
        if all(part.operator is None for part in parts):
            return joined
        return replace(joined, operator=vstack([part._operator() for part in parts], "csr"))

    def as_sums(
        self, rows: np.ndarray, locations: np.ndarray, lags: np.ndarray | int, weights: np.ndarray
    ) -> "Observations":
        """Each as a weighted sum, such as a mean over an area or over time.

        An entry adds its weight times the field at its location, its lag before the step of the
        observation in its row. An observation's own location then only says where to look for it.
        """
        from scipy.sparse import csr_array

        columns = locations.astype(np.int64) * _N_LAGS + lags
        operator = csr_array((weights, (rows, columns)), (len(self), _N_COLUMNS))
        return replace(self, operator=operator)

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, rows: Any) -> "Observations":
        arrays = (each[rows] for each in (self.steps, self.locations, self.values, self.noise))
        return Observations(*arrays, None if self.operator is None else self.operator[rows])  # type: ignore[call-arg]

    def nodes(self) -> tuple[np.ndarray, np.ndarray, Any]:
        """The locations and the steps that H weighs, and H (observation, node), or None for I."""
        from scipy.sparse import csr_array

        if (operator := self.operator) is None:
            return self.locations, self.steps, None
        locations, lags = np.divmod(operator.indices, _N_LAGS)
        steps = np.repeat(self.steps, np.diff(operator.indptr)) - lags
        nodes, columns = np.unique([locations, steps], axis=1, return_inverse=True)
        shape = len(self), nodes.shape[1]
        return (
            nodes[0],
            nodes[1],
            csr_array((operator.data, columns.ravel(), operator.indptr), shape),
        )

    @property
    def is_exact(self) -> np.ndarray:
        """Marks those that tell the field at their location and step, without noise."""
        is_exact = self.noise <= NO_NOISE
        if self.operator is None:
            return is_exact
        own = self.operator.multiply(replace(self, operator=None)._operator()).sum(axis=1)
        return is_exact & (own == 1) & (np.diff(self.operator.indptr) == 1)

    def merged(self) -> tuple["Observations", np.ndarray, np.ndarray]:
        """One for each step and location, in that order, as the mean weighted by precision.

        Also each one's row in the result, and its weight there. It serves no ``operator``.
        """
        keys = (self.steps.astype(np.int64) << 36) + self.locations
        _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        precision = 1 / np.maximum(self.noise, NO_NOISE)
        total = np.bincount(row, precision)
        weights = precision / total[row]
        means = np.bincount(row, weights * self.values).astype(float)
        noise = np.where(total * NO_NOISE > 0.5, 0, 1 / total)
        return Observations(self.steps[first], self.locations[first], means, noise), row, weights

    def _operator(self) -> Any:
        if self.operator is not None:
            return self.operator
        return self.as_sums(np.arange(len(self)), self.locations, 0, np.ones(len(self))).operator
