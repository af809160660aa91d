"""Tell a field's horizontal axes from its levels and categories."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import has_role, is_named
from xsdeim.labels.grid.decoding.mappings import map_axes
from xsdeim.labels.grid.layout import Field, Grid

Axes = dict[Hashable, xr.Variable]


def split_axes(grid: Grid, field: Field) -> tuple[Axes, np.ndarray]:
    """The numeric horizontal coordinates, and each cell's layer. All broadcast to the field."""
    coords = grid.own_coords(field)
    # What indexes the cells: each dimension, or the levels of its MultiIndex.
    names = sorted((n for dim in field.space for n in grid.stacked.get(dim, [dim])), key=str)
    indexes = {name: coords[name] for name in names}
    horizontal = _map_axes(grid, field, coords) or _other_axes(grid, coords, indexes)
    spanned = {dim for name in horizontal.keys() - indexes.keys() for dim in coords[name].dims}
    layers = np.zeros([1] * len(field.space), int)
    for name, index in indexes.items():
        is_level = name not in field.space and has_role(name, index, "vertical")
        if name not in horizontal and (is_level or index.dims[0] not in spanned):
            codes = xr.Variable(index.dims, _ranks(grid, index)).set_dims(field.space).values
            layers = layers * (codes.max() + 1) + codes
    layers = np.unique(layers, return_inverse=True)[1].reshape(layers.shape)
    return {name: axis.set_dims(field.space) for name, axis in horizontal.items()}, layers


def stacked_levels(grid: Grid, coords: Axes, horizontal: Collection[Hashable]) -> list[Hashable]:
    """What a MultiIndex holds beside the ``horizontal`` position, such as depth."""
    return [
        name
        for names in grid.stacked.values()
        for name in names
        if name in coords
        and name not in horizontal
        and (set() < {*horizontal} <= {*names} or has_role(name, coords[name], "vertical"))
    ]


def _map_axes(grid: Grid, field: Field, coords: Axes) -> Axes:
    """Latitude and longitude, or else x and y."""
    numeric = {name: each for name, each in coords.items() if each.dtype.kind in "fiu"}
    if (pair := grid.geographic(field)) and len(numeric.keys() & set(pair)) == 2:
        return {name: coords[name] for name in pair}
    order = sorted(numeric, key=lambda name: (name not in grid.static.coords, str(name)))
    return map_axes({name: numeric[name] for name in order})


def _other_axes(grid: Grid, coords: Axes, indexes: Axes) -> Axes:
    """Numeric axes; failing those, vertical ones by index; failing those, all by index."""
    numeric, vertical = {}, {}
    for name, index in indexes.items():
        # A dimension without labels may have them under another name.
        aliases = {n: v for n, v in coords.items() if v.dims == index.dims and n != name}
        if name not in grid.static.coords and len(aliases) == 1:
            ((alias, labels),) = aliases.items()
            if labels.dtype.kind in "fiu" and _is_monotonic(labels.values):
                name, index = alias, labels
        if index.size == 1 or is_named(name, "member"):
            continue
        if has_role(name, index, "vertical"):
            vertical[name] = index
        elif index.dtype.kind in "fiu":
            numeric[name] = index
    counted = vertical or indexes
    return numeric or {
        name: xr.Variable(index.dims, _ranks(grid, index).astype(float), {"units": "index"})
        for name, index in counted.items()
    }


def _is_monotonic(values: np.ndarray) -> bool:
    gaps = np.diff(values.astype(float))
    return bool((gaps > 0).all() or (gaps < 0).all())


def _ranks(grid: Grid, index: xr.Variable) -> np.ndarray:
    """Positions along a dimension, or along one level of a MultiIndex."""
    if index.dims[0] in grid.stacked:
        return pd.factorize(index.values, use_na_sentinel=False)[0]
    return np.arange(index.size)
