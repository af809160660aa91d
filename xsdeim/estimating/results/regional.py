"""Results for a ``target``: weighted means y = Σ w u of the field, with their error bars.

The errors of the cells cancel in part. The posterior tells how far, where one patch of observations
serves all cells and y is linear in the Gaussian process. Otherwise samples of the field tell it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsdeim.contents.labelling import derived_attrs, label_standard_error
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.results.labelled import Results
from xsdeim.labels.grid.indices import Index, read_indices
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.marginals.censored import Censored
from xsdeim.numerics.marginals.transform import Transform
from xsdeim.numerics.sizes import HELD_VALUES

# So many samples tell a standard deviation to 4 %.
_N_SAMPLES = 320


def grid_of_indices(grid: Grid, indices: Sequence[Index]) -> Grid:
    """One field, which lies along ``target`` if the indices have names."""
    names = [index.name for index in indices if index.name is not None]
    field, *others = (grid.fields[n] for n in sorted({index.field for index in indices}))
    attrs = derived_attrs(field.name, field.attrs, "weighted mean of {}")
    attrs = {key: attrs[key] for key in ("long_name", "units") if key in attrs}
    if others:
        is_shared = "units" in attrs and all(each.units == field.units for each in others)
        attrs = {"long_name": "weighted mean"} | ({"units": field.units} if is_shared else {})
    space, shape = (("target",), (len(names),)) if names else ((), ())
    name, dims = None if others else field.name, (*grid.leading, *space)
    field = Field(name, dims, space, shape, field.dtype, attrs, encoding={})
    static = xr.Dataset(coords={"target": names} if names else {})
    return replace(grid, fields=(field,), static=static, is_dataset=False)


class RegionalResults:
    """It has the methods of `Results`. The weights lie on the grid of the model or of ``at``."""

    def __init__(self, estimation: Estimation, chunks: Any, at: Any, target: Any) -> None:
        self.estimation, self.model = estimation, estimation.model
        readings, self._is_elsewhere = estimation.readings, at is not None
        self._labels = readings.leading, readings.coords
        self._is_lazy = estimation.is_lazy or self.model.chunks is not None
        self._is_lazy = self._is_lazy if chunks is None else chunks is not False
        # The field may be too large to hold, where its means are not.
        if not chunks and math.prod(readings.shape) * self.model.grid.starts[-1] > HELD_VALUES:
            chunks = True
        self._field = Results.at(estimation, chunks, at)
        self._indices = read_indices(self._field.grid, target, self._field.has_value)
        self.grid = grid_of_indices(self._field.grid, self._indices)

    @cached_property
    def distributions(self) -> tuple[Censored]:
        """Means of one variable keep its transform and its bounds. Anything else is normal."""
        number, *others = {index.field for index in self._indices}
        if others or any((index.weights < 0).any() for index in self._indices):
            return (Censored(Transform(), -np.inf, np.inf),)
        return (replace(self.model.distributions[number], least=-np.inf),)

    def state(self) -> xr.Dataset:
        return self.estimation.state()

    def field(self) -> Any:
        return self.grid.label([self._means], *self._labels)

    def standard_error(self) -> Any:
        return label_standard_error(self.grid, [self._errors], *self._labels)

    def samples(self, n_samples: int, seed: int) -> Any:
        (leading, coords), samples = self._labels, self._drawn(n_samples, seed)
        coords = coords.assign(sample=np.arange(n_samples))
        return self.grid.label([samples], ("sample", *leading), coords)

    def latent(self) -> tuple[Any, Any]:
        """μ and σ. Under a transform they match the first two moments of the samples."""
        (law,) = self.distributions
        centre, spread = self._means, self._errors
        if law.transform:
            values = law.transform.forward(self._samples)
            moments = (xr.DataArray(each) for each in (values.mean(axis=0), values.std(axis=0)))
            found = xr.apply_ufunc(
                law.matching, *moments, output_core_dims=[(), ()], dask="parallelized"
            )
            centre, spread = (each.data.astype(centre.dtype) for each in found)
        return self.grid.label([centre], *self._labels), self.grid.label([spread], *self._labels)

    @cached_property
    def _means(self) -> Array:
        return self._summed(self._field.means)

    @cached_property
    def _errors(self) -> Array:
        if (method := self.estimation.options.method) != "sdeim":
            raise ValueError(f'The error of a target needs method="sdeim", not {method!r}.')
        is_transformed = self.model.transforms.applies[[each.field for each in self._indices]]
        if self._is_elsewhere or is_transformed.any():
            return self._samples.std(axis=0)
        shares = [
            self.estimation.whole.spread_of_sum(np.flatnonzero(weights), weights[weights != 0])
            for weights in (index.weights for index in self._indices)
        ]
        if np.isnan(shares).any():
            return self._samples.std(axis=0)
        if_alike = self._summed(self._field.errors, absolute=True)
        return if_alike * np.stack(shares, -1).reshape(if_alike.shape).astype(if_alike.dtype)

    @cached_property
    def _samples(self) -> Array:
        return self._drawn(_N_SAMPLES, 0)

    def _drawn(self, n_samples: int, seed: int) -> Array:
        return self._summed(self._field.draws(n_samples, seed, chunks=True))

    def _summed(self, fields: Sequence[Array], *, absolute: bool = False) -> Array:
        """Σ w u, or Σ |w| u, from an array (*leading, *space) for each field."""
        sums = []
        for index in self._indices:
            weights = self._field.grid.split(index.weights)[index.field]
            # Chunks outside this box are never computed.
            box: Any = [slice(own.min(), own.max() + 1) for own in np.nonzero(weights)]
            values, weights = fields[index.field][..., *box], weights[*box]
            terms = np.where(weights != 0, values, 0) * (np.abs(weights) if absolute else weights)
            sums.append(terms.sum(axis=tuple(range(-weights.ndim, 0))))
        (field,) = self.grid.fields
        result = (np.stack(sums, axis=-1) if field.space else sums[0]).astype(field.dtype)
        return da.asarray(result) if self._is_lazy else np.asarray(result)
