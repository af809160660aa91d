"""Read the indices that a network is to know: weighted means of the field."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.alignment import cell_values
from xsdeim.labels.grid.covariates import as_classes
from xsdeim.labels.grid.decoding.gate import decoded_values
from xsdeim.labels.grid.decoding.geometries import has_geometries
from xsdeim.labels.grid.layout import Grid


@dataclass(frozen=True)
class Index:
    """It is Σ ``weights`` × field, over the cells. ``field`` is the number of its variable."""

    name: Any
    field: int
    weights: np.ndarray


def read_indices(grid: Grid, target: Any, valid: np.ndarray) -> list[Index]:
    """A single one has no name."""
    if not isinstance(target := _by_region(grid, target), Mapping):
        return [_index(grid, None, target, valid)]
    if not target:
        raise ValueError("target is empty. Give it weights on the grid, or leave it out.")
    return [_index(grid, name, own, valid) for name, own in target.items()]


def _by_region(grid: Grid, target: Any) -> Any:
    """A dict of masks from rows of polygons, a stack of masks, or a map of the regions' numbers."""
    if has_geometries(target):
        return {label: target.loc[[label]] for label in target.index.unique()}
    if not isinstance(target, xr.DataArray):
        return target
    if len(extra := [dim for dim in target.dims if dim not in (*grid.sizes, grid.time_dim)]) == 1:
        return {label: target.sel({extra[0]: label}) for label in target.get_index(extra[0])}
    if not ("flag_values" in target.attrs or target.attrs.get("standard_name") == "region"):
        return target
    numbers = target.copy(data=decoded_values(target.name, target.variable).values)
    # Arithmetic keeps these attributes, so they may also sit on a plain mask or on weights.
    if numbers.fillna(0).isin([0, 1]).all() or (numbers % 1 > 0).any():
        return target
    names = numbers.copy(data=as_classes(numbers.variable).reshape(numbers.shape))
    return {name: names == name for name in np.unique(names).tolist() if name}


def _index(grid: Grid, name: Any, given: Any, valid: np.ndarray) -> Index:
    what, names = "target" if name is None else f"target {name!r}", [f.name for f in grid.fields]
    if not (isinstance(given, xr.DataArray) or has_geometries(given)):
        raise TypeError(
            f"{what} must be a DataArray of weights or a mask on the grid, not "
            f"{type(given).__name__}. For several, give a dict of them."
        )
    variable = (
        names[0] if len(names) == 1 else name if name in names else getattr(given, "name", None)
    )
    if variable not in names:
        raise ValueError(f"{what} does not say which of {names} it is for. Name it with .rename.")
    number = names.index(variable)
    own = slice(*grid.starts[number : number + 2])
    values = cell_values(replace(grid, fields=(grid.fields[number],)), given, what).astype(float)
    weights = np.zeros(len(valid))
    weights[own] = np.where(valid[own] & ~np.isnan(values), values, 0)
    # Weights of both signs make a difference of two means, such as a dipole.
    total = max(weights[weights > 0].sum(), -weights[weights < 0].sum())
    if not 0 < total < np.inf:
        raise ValueError(
            f"{what} must have finite weights, and some on cells with data. Check its region, and "
            "the grid's convention for longitudes."
        )
    return Index(name, number, weights / total)
