"""What a basis and a model consist of. `Basis` and `Model` are the public views of these."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid import Grid
from xsdeim.labels.readings import SensorNetwork
from xsdeim.numerics.decomposition import Decomposition
from xsdeim.numerics.estimator import Estimator
from xsdeim.numerics.modes import Modes
from xsdeim.numerics.timeline import Schedule

# For each field, the length of a chunk along each spatial dimension.
SpatialChunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class BasisContents:
    """``chunks`` is None when results are to be in memory."""

    grid: Grid
    decomposition: Decomposition
    modes: Modes
    schedule: Schedule
    chunks: SpatialChunks | None

    @property
    def n_modes(self) -> int:
        return len(self.modes)

    @cached_property
    def truncation(self) -> np.ndarray:
        """The variance off the modes to expect in each cell of new data."""
        pod, truncation = self.decomposition, self.decomposition.truncation
        # Modes beyond half the snapshots fit the record by counting alone, so earn no credit.
        n_earned = min(self.n_modes, len(pod.coefficients) // 2)
        if n_earned < self.n_modes < np.count_nonzero(pod.variance):
            unearned = np.arange(self.n_modes) >= n_earned
            truncation = truncation + self.modes.squared_norms(
                unearned * np.sqrt(pod.mode_variance)
            )
        inflated = np.minimum(truncation * pod.truncation_inflation(n_earned), pod.variance)
        return np.maximum(inflated, 1e-6 * pod.variance)

    @cached_property
    def field_spread(self) -> np.ndarray:
        """The typical standard deviation of each field, or one for a constant field."""
        variances, masks = (
            self.grid.split(self.decomposition.variance),
            self.grid.split(self.decomposition.valid),
        )
        return np.array(
            [np.sqrt(v[valid].mean()) or 1.0 for v, valid in zip(variances, masks, strict=True)]
        )

    def by_cell(self, by_field: np.ndarray) -> np.ndarray:
        return np.repeat(by_field, np.diff(self.grid.starts))


@dataclass(frozen=True)
class ModelContents:
    """``noise`` has each field's reading error. ``identity`` ties stream states to the model."""

    basis: BasisContents
    network: SensorNetwork
    estimator: Estimator
    noise: np.ndarray
    chunks: SpatialChunks | None
    identity: str
    warm_state: xr.Dataset
    summary: dict[str, Any]

    @property
    def grid(self) -> Grid:
        return self.network.grid
