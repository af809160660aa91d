"""Fit a model on all cells of a ``mask``, however seldom the record saw them."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.fitting.trend import Trend, trend_basis, warmed, with_times, without_times
from xsdeim.labels.conventions import find_role, locates
from xsdeim.labels.grid.alignment import cell_values
from xsdeim.labels.grid.decoding.fields import Data, describe, find_time_dim
from xsdeim.labels.grid.geometry import cell_positions
from xsdeim.labels.grid.records import masked_floats
from xsdeim.labels.time.clock import Clock
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.first_guess.pyramid import Pyramid
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.prior.images import prior_of_images
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.steps import LEAST_STEPS


def along_time(data: Data, dim: Hashable | None) -> Data:
    """One image as a record of one step."""
    try:
        find_time_dim(data, dim)
    except ValueError:
        variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
        scalars = {name: own for name, own in variables.items() if not own.ndim}
        if dim is not None and dim not in scalars:
            raise
        if isinstance(data, xr.Dataset):
            data = data.set_coords([name for name, own in variables.items() if locates(name, own)])
        return data.expand_dims([dim or find_role(scalars, "time") or "time"])
    return data


def within_mask(training: TrainingRecord, mask: Any) -> tuple[TrainingRecord, np.ndarray]:
    """The record without its values outside the mask, and the mask by cell."""
    grid = training.grid.loaded()
    values = cell_values(grid, mask, "mask")
    if values.dtype.kind not in "biuf" or not np.isin(np.nan_to_num(values), [0, 1]).all():
        raise ValueError(
            "mask must be True or 1 where the field exists, and else False or 0. Use a comparison, "
            "such as depth > 0."
        )
    parts = list(
        zip(grid.split(exists := values == 1), training.record.arrays, grid.fields, strict=True)
    )
    for own, _, field in parts:
        if not own.any():
            raise ValueError(
                f"mask leaves {describe(field.name)} no cell. Is it the wrong way round?"
            )
    arrays: list[Any] = [np.where(own, masked_floats(a, field), np.nan) for own, a, field in parts]
    return replace(training, record=replace(training.record, arrays=arrays)), exists


def on_whole_mask(basis: BasisContents, exists: np.ndarray) -> BasisContents:
    """The cells that the POD saw too seldom take their mean and modes from those around them.

    They have no weight in the norm, so the modes stay orthonormal. What the modes miss there
    includes the difference between that mean and a smoother one.
    """
    pod, grid = basis.pod, basis.grid
    if not (is_new := exists & ~pod.valid).any():
        return basis
    modes = np.hstack([np.asarray(each).reshape(len(each), -1) for each in basis.modes.stacks])
    table = np.column_stack([pod.mean, pod.variance, pod.truncation, modes.T]).astype(float)
    table[~pod.valid], (points, layers) = np.nan, cell_positions(grid)
    for layer in np.unique(layers[is_new]).tolist():
        cells = np.flatnonzero((layers == layer) & exists)
        if not pod.valid[cells].any():
            raise ValueError(
                "The record has next to no values on one of the mask's levels or variables. Take "
                "that out of the mask."
            )
        pyramid = Pyramid.of(points[cells], layers[cells], None)
        table[cells] = filled = pyramid.filled(table[cells])
        detail = (filled[:, :1] - pyramid.smoothed(filled[:, :1], 2))[pod.valid[cells]]
        table[cells[is_new[cells]], 1:3] += np.mean(detail**2)
    mean, variance, truncation = (
        np.where(is_new, table[:, n], own)
        for n, own in enumerate((pod.mean, pod.variance, pod.truncation))
    )
    modes[:, is_new] = table[is_new, 3:].T
    stacks = [
        own.astype(old.dtype)
        for own, old in zip(grid.split(modes), basis.modes.stacks, strict=True)
    ]
    pod = replace(pod, mean=mean, variance=variance, truncation=truncation)
    return replace(basis, pod=pod, modes=Modes(stacks))


@dataclass(frozen=True)
class ShortImages:
    """A ``given`` record of too few images for patterns, whose ``present`` steps have values.

    The ``training`` record is those steps without their times. No gap in it is filled: the
    ``prior`` is tuned on the pixels that were seen.
    """

    given: TrainingRecord
    present: np.ndarray
    training: TrainingRecord
    basis: BasisContents
    prior: Prior

    @classmethod
    def of(cls, given: TrainingRecord, exists: np.ndarray) -> "ShortImages | None":
        """None for a record with steps enough for a POD."""
        if given.n_steps >= LEAST_STEPS or given.grid.member_dim is not None:
            return None
        grid, (points, layers) = given.grid.loaded(), cell_positions(given.grid.loaded())
        values = np.empty((given.n_steps, len(exists)))
        values[given.positions] = np.hstack(
            [np.asarray(each).reshape(given.n_steps, -1) for each in given.record.arrays]
        )
        present = np.count_nonzero(~np.isnan(values), axis=1) > 0
        values, trends = values[present], []
        for layer in np.unique(layers[exists]).tolist():
            cells = np.flatnonzero(exists & (layers == layer))
            if np.count_nonzero(~np.isnan(values[:, cells])) < 2:
                raise ValueError(
                    "The record has next to no values within the mask, or on one of its levels or "
                    "variables. Check the selection and the mask."
                )
            trends.append(Trend.of(cells, values[:, cells], points[cells], by_cell=False))
        arrays: list[Any] = [
            own.astype(f.dtype) for own, f in zip(grid.split(values), grid.fields, strict=True)
        ]
        training = without_times(grid, replace(given, record=replace(given.record, arrays=arrays)))
        basis, by_member = trend_basis(training, trends), given.by_member(present)
        intervals = (
            Clock.fit(given.times, by_member).training_schedule(given.times, by_member).intervals
        )
        anomalies = (values - basis.pod.mean) * basis.cell_table["scale"]
        with limit_blas():
            known = basis.cells, points, basis.pod.mode_variance
            prior = prior_of_images(anomalies, np.cumsum(intervals), *known)
        return cls(given, present, training, basis, prior)

    def finish(self, model: ModelContents) -> ModelContents:
        """With the record's cadence, and the state at its end."""
        model, record = with_times(model, self.given, self.present, "images"), self.given.record
        arrays = model.transforms.restored([np.asarray(each) for each in record.arrays])
        with warnings.catch_warnings(action="ignore"):
            return warmed(model, None, model.grid.label(arrays, record.leading, record.coords))
