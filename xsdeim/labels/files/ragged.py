"""Lay the variables of a Dataset out as columns, also from CF's ragged layouts."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.fields import decode


def flat(variable: xr.Variable, sizes: Mapping[Any, int]) -> np.ndarray:
    """A column with a row for each element of an array of these sizes."""
    return variable.to_base_variable().set_dims(sizes).values.ravel()


def unfolded(dataset: xr.Dataset, only: Collection[Any] | None = None) -> xr.Dataset:
    """Repeat what is held once for a station, track or profile, for each of its observations.

    Files reserve room for later stations and observations. What is unwritten is left out.
    ``only`` names the counts and indices to unfold, if not all.
    """
    for name, each in dataset.variables.items():
        if each.ndim != 1 or each.attrs.keys().isdisjoint(
            {"sample_dimension", "instance_dimension"}
        ):
            continue
        if only is not None and name not in only:
            continue
        numbers = np.nan_to_num(decode(name, each).values.astype(float), nan=-1).astype(int)
        if "sample_dimension" in each.attrs:
            owner_dim, sample_dim = each.dims[0], each.attrs["sample_dimension"]
            owners = np.repeat(np.arange(each.size), np.maximum(numbers, 0))
            samples = np.arange(len(owners))
        else:
            owner_dim, sample_dim = each.attrs["instance_dimension"], each.dims[0]
            samples = np.flatnonzero(numbers >= 0)
            owners = numbers[samples]
        for dim, used in ((owner_dim, owners), (sample_dim, samples)):
            if used.max(initial=-1) >= dataset.sizes.get(dim, np.inf):
                raise ValueError(
                    f"The ragged array's {name!r} needs {used.max() + 1} entries along {dim!r}, "
                    f"which has {dataset.sizes[dim]}. Pass the whole Dataset: a selection along "
                    "one dimension no longer fits the other."
                )
        written = dataset.drop_vars([name]).isel({sample_dim: samples}, missing_dims="ignore")
        repeated = {owner_dim: xr.Variable(sample_dim, owners)}
        return unfolded(written.isel(repeated, missing_dims="ignore"), only)
    return dataset
