"""Interpolate results from a field's own levels to those that ``at=`` names."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsdeim.labels.grid.layout import Field
from xsdeim.labels.grid.levels import Levels, between_levels
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.terrain.profiles import at_depths

_OWN = "_own_level"


@dataclass(frozen=True)
class OtherLevels:
    """Linear ``weights`` from the levels of a ``field``, and its mean profile's ``curvature``.

    The curvature is what those weights miss of the mean. It is NaN where there is no result.
    """

    field: Field
    axis: Levels
    weights: xr.Variable
    curvature: xr.Variable
    n_outside: int

    @classmethod
    def of(cls, field: Field, axis: Levels, levels: xr.Variable, mean: np.ndarray) -> "OtherLevels":
        """The ``mean`` has the field's shape. A level reaches half way to where a next would be."""
        given, ours = levels.values.astype(float), np.sort(axis.values)
        top, bottom = ours[[0, -1]] + np.diff(ours)[[0, -1]] * [-0.5, 0.5]
        is_inside = (top <= given) & (given <= bottom)
        around, shares = between_levels(axis.values, given)
        weights = (np.eye(len(ours))[around] * shares[..., None]).sum(axis=-2)

        profiles = xr.Variable(field.space, mean).transpose(..., axis.dim)
        numbers = np.arange(mean.size // len(ours)).reshape(profiles.shape[:-1])
        columns, depths = xr.broadcast(
            xr.DataArray(numbers, dims=profiles.dims[:-1]),
            xr.DataArray(np.where(is_inside, given, np.nan), dims=levels.dims),
        )
        by_column = profiles.values.reshape(1, -1, len(ours))
        smooth, linear = at_depths(
            axis.values, by_column, columns.values.ravel(), depths.values.ravel()
        )
        curvature = xr.Variable(columns.dims, (smooth - linear).reshape(columns.shape))
        by_level = xr.Variable((*levels.dims, _OWN), weights)
        return cls(field, axis, by_level, curvature, int((~is_inside).sum()))

    def applied(self, array: Array, *, is_field: bool) -> Array:
        """To an array (*leading, *space). An error, unlike a field, has no curvature."""
        leading = [f"_leading_{n}" for n in range(array.ndim - len(self.field.space))]
        values, total = xr.Variable((*leading, *self.field.space), array), self.curvature * is_field
        for level in range(self.axis.coordinate.size):
            if (weights := self.weights[..., level]).values.any():
                # A masked level must not spoil the places that give it no weight.
                total = total + (values.isel({self.axis.dim: level}) * weights).where(
                    weights > 0, 0
                )
        order = [dim for dim in values.dims if dim in total.dims]
        return total.transpose(*order).data.astype(array.dtype)
