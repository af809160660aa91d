"""Lay the variables of a Dataset out as columns, also from CF's ragged layouts."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.decoding.fields import decode

_LINKS = {"sample_dimension", "instance_dimension"}


def flat(variable: xr.Variable, sizes: Mapping[Any, int]) -> np.ndarray:
    """A column with a row for each element of an array of these sizes."""
    return variable.to_base_variable().set_dims(sizes).values.ravel()


def is_link(variable: xr.Variable) -> bool:
    """Whether this is the count or the index of a ragged layout."""
    return variable.ndim == 1 and not _LINKS.isdisjoint(variable.attrs)


def owners_of(dataset: xr.Dataset, link: Any, *, is_whole: bool = False) -> xr.Variable:
    """The station, track or profile of each observation, as in CF's indexed layout.

    Files reserve room for later observations. What is unwritten has the owner -1. So has what is
    out of range, if the Dataset ``is_whole``; otherwise that shows a faulty selection.
    """
    each = dataset.variables[link]
    numbers = np.nan_to_num(decode(link, each).values.astype(float), nan=-1).astype(int)
    owner_dim, sample_dim = each.attrs.get("instance_dimension"), each.dims[0]
    if owner_dim is None:
        owner_dim, sample_dim = each.dims[0], each.attrs["sample_dimension"]
        numbers = np.repeat(np.arange(each.size), np.maximum(numbers, 0))
    if is_whole:
        numbers = numbers[: dataset.sizes.get(sample_dim)]
        numbers[numbers >= dataset.sizes.get(owner_dim, 1)] = -1
    for dim, needed in ((owner_dim, numbers.max(initial=-1) + 1), (sample_dim, len(numbers))):
        if needed > dataset.sizes.get(dim, needed):
            raise ValueError(
                f"The ragged array's {link!r} needs {needed} entries along {dim!r}, which has "
                f"{dataset.sizes[dim]}. Pass the whole Dataset: a selection along one dimension no "
                "longer fits the other."
            )
    room = dataset.sizes.get(sample_dim, len(numbers)) - len(numbers)
    return xr.Variable(
        sample_dim, np.append(numbers, [-1] * room).astype(int), {"instance_dimension": owner_dim}
    )


def unfolded(dataset: xr.Dataset, links: Collection[Any] | None = None) -> xr.Dataset:
    """Repeat what is held once for an owner, for each of its observations. By default, for all."""
    for name, each in dataset.variables.items():
        if is_link(each) and (links is None or name in links):
            owners = owners_of(dataset, name)
            is_written = owners.values >= 0
            written = dataset.drop_vars([name]).isel(
                {owners.dims[0]: is_written}, missing_dims="ignore"
            )
            repeated = {
                owners.attrs["instance_dimension"]: xr.Variable(
                    owners.dims, owners.values[is_written]
                )
            }
            return unfolded(written.isel(repeated, missing_dims="ignore"), links)
    return dataset
