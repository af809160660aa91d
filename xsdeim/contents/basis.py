"""What a basis consists of. `Basis` is the public view of this."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.contents.transforms import SMALL_NEGATIVE, Transforms
from xsdeim.labels.grid.geometry import cell_positions
from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.gaussian_process.locations import Locations, cell_table
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.steps import Schedule

# For each field, the length of a chunk along each spatial dimension.
SpatialChunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class BasisContents:
    """The basis of the transformed record. ``chunks`` is None when results are to be in memory."""

    grid: Grid
    pod: Pod
    modes: Modes
    schedule: Schedule
    chunks: SpatialChunks | None
    transforms: Transforms

    @property
    def n_modes(self) -> int:
        return len(self.modes)

    @property
    def n_earned_modes(self) -> int:
        """Modes beyond half the snapshots fit the record by counting alone, so earn no credit."""
        return min(self.n_modes, len(self.pod.coefficients) // 2)

    @cached_property
    def truncation(self) -> np.ndarray:
        """The variance off the modes to expect in each cell of new data."""
        pod, truncation, n_earned = self.pod, self.pod.truncation, self.n_earned_modes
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
            self.grid.split(self.pod.variance),
            self.grid.split(self.pod.valid),
        )
        return np.array(
            [np.sqrt(v[valid].mean()) or 1.0 for v, valid in zip(variances, masks, strict=True)]
        )

    @cached_property
    def cell_table(self) -> np.ndarray:
        """What the covariance needs to know of each cell, beside the modes."""
        pod = self.pod
        scale = np.where(pod.valid, self.by_cell(1 / self.field_spread), 0)
        return cell_table(pod.truncation, scale, *cell_positions(self.grid))

    def cells(self, numbers: np.ndarray) -> Locations:
        return Locations.of(self.modes.at(numbers), self.cell_table[numbers])

    def is_negative(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Marks the values (..., cell) that a transform would pass off as zero, such as -99."""
        if not self.transforms:
            return np.zeros((), bool)
        owners = self.grid.owners(np.maximum(cells, 0))
        typical = np.array([np.nanmean(mean) for mean in self.grid.split(self.pod.mean)])
        ample = self.transforms.inverse(typical + self.field_spread, self.grid.starts[:-1])
        return (values < -SMALL_NEGATIVE * ample[owners]) & self.transforms.applies[owners]

    def by_cell(self, by_field: np.ndarray) -> np.ndarray:
        return np.repeat(by_field, np.diff(self.grid.starts))
