"""The one reader of CF Datasets: any layout becomes columns, with a row for each sample.

Station files, readings in memory and points all begin here.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import reference
from xsdeim.labels.grid.decoding.fields import decode
from xsdeim.labels.grid.decoding.gate import decoded_values

Columns = dict[Any, xr.Variable]
_LINKS = {"sample_dimension", "instance_dimension"}


def columns_of(data: xr.Dataset, source: Hashable, names: Iterable[Any] | None = None) -> Columns:
    """The decoded variables that lie along the ``source``, or those of some ``names``.

    Where two could be the latitude the first is taken, so the likelier ones come first.
    """
    values = data.variables[source]
    named = reference(values, "coordinates").split()
    order = sorted(data.variables, key=lambda n: (n not in named, n not in data.coords, str(n)))
    columns = {}
    for name in order if names is None else names:
        if {*(own := data.variables[name]).dims} <= {*values.dims}:
            own = decoded_values(name, own.to_base_variable())
            columns[name] = xr.Variable(
                "point", own.set_dims(values.sizes).values.ravel(), own.attrs
            )
    return columns


def vertices_of(data: xr.Dataset, source: Hashable, edges: xr.Variable) -> np.ndarray:
    """Bounds (..., vertex) as (sample, vertex), in the order of `columns_of`."""
    sizes = {**data.variables[source].sizes, edges.dims[-1]: edges.shape[-1]}
    return decoded_values(None, edges).set_dims(sizes).values.reshape(-1, edges.shape[-1])


def is_link(variable: xr.Variable) -> bool:
    """Whether this is the count or the index of a ragged layout."""
    return variable.ndim == 1 and not _LINKS.isdisjoint(variable.attrs)


def _owners_of(dataset: xr.Dataset, link: Any, is_whole: bool) -> xr.Variable:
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


def unfolded(dataset: xr.Dataset, *, is_whole: bool = False) -> xr.Dataset:
    """Repeat what a ragged layout holds once for an owner, for each of its observations."""
    link = next((name for name, own in dataset.variables.items() if is_link(own)), None)
    if link is None:
        return dataset
    owners = _owners_of(dataset, link, is_whole)
    is_written = {owners.dims[0]: owners.values >= 0}
    written = dataset.drop_vars([link]).isel(is_written, missing_dims="ignore")
    repeated = {owners.attrs["instance_dimension"]: owners.isel(is_written)}
    return unfolded(written.isel(repeated, missing_dims="ignore"), is_whole=is_whole)
