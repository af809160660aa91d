"""Find the cells that hold many positions at once."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.files.numbers import as_numbers
from xsdeim.labels.grid.axes import Axes, split_axes, stacked_levels
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.search import CellSearch
from xsdeim.labels.names import as_text
from xsdeim.labels.sites.positions import given_positions
from xsdeim.labels.sites.snapping import level_reach, mapped_pair, warn_if_degrees

# In grid spacings: a little more than from a cell's centre to its corner.
INSIDE = 0.75
MESH_NEIGHBOURS = 6


def containing_cells(grid: Grid, field: Field, columns: Mapping[Any, xr.Variable]) -> np.ndarray:
    """The field's cell at each row's position, or -1 if that is missing or outside the domain."""
    coords = grid.spatial_coords(field)
    given = {name: own.values for name, own in given_positions(coords, columns).items()}
    axes = mapped_pair(grid, field, given) or split_axes(grid, field)[0]
    horizontal = [name for name in axes if coords[name].dtype.kind in "fiu"]
    spanned = {dim for name in horizontal for dim in coords[name].dims}
    others = [dim for dim in field.space if dim not in spanned and grid.sizes[dim] > 1]
    levels = stacked_levels(grid, coords, horizontal)
    if absent := [name for name in (*horizontal, *others, *levels) if name not in given]:
        raise ValueError(
            f"The points do not say where they lie along {absent[0]!r}. Give them the grid's "
            f"coordinates, which are {list(coords)}."
        )
    cells = np.zeros(len(next(iter(given.values()), [])), int)
    is_inside = np.ones(len(cells), bool)
    for names in [horizontal] * bool(horizontal) + [[dim] for dim in others]:
        layers = {name: coords[name] for name in levels if names is horizontal}
        found, shape = _nearest_in_layer(field, {n: coords[n] for n in names}, layers, given)
        is_inside &= found >= 0
        cells += np.ravel_multi_index(np.unravel_index(np.maximum(found, 0), shape), field.shape)
    for name in given.keys() & {*field.space} - {*horizontal}:
        if reach := level_reach(name, coords[name]):
            # A point that states no level is taken to be on the only one.
            is_inside &= ~(
                np.abs(as_numbers(given[name], "The points'", name) - coords[name].values) > reach
            )
    warn_if_degrees(coords, {name: given[name] for name in horizontal}, "points")
    return np.where(is_inside, cells, -1)


def _nearest_in_layer(
    field: Field, axes: Axes, layers: Axes, given: Mapping[Hashable, np.ndarray]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """As `_nearest`, among the cells at each point's label of the ``layers``."""
    if not layers:
        return _nearest(field, axes, given)
    (name, own), *rest = layers.items()
    labels = xr.Variable(own.dims, np.unique(own.values), own.attrs)
    sizes = tuple(labels.size if dim in own.dims else 1 for dim in field.space)
    which = _nearest(replace(field, shape=sizes), {name: labels}, given)[0]
    found, shape = np.full(len(which), -1), field.shape
    for number in np.unique(which[which >= 0]):
        rows, is_layer = which == number, own.to_base_variable() == labels.values[number]
        masked = {n: v.to_base_variable().where(is_layer) for n, v in axes.items()}
        chosen = {n: values[rows] for n, values in given.items()}
        found[rows], shape = _nearest_in_layer(field, masked, dict(rest), chosen)
    return found, shape


def _nearest(
    field: Field, axes: Axes, given: Mapping[Hashable, np.ndarray]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Flat indices, or -1, into the part of the field that the axes span, and that part's shape."""
    name, first = next(iter(axes.items()))
    if first.dtype.kind not in "fiu":
        labels = pd.Index(map(as_text, first.values))
        found = labels.get_indexer(pd.Index(map(as_text, given[name])))
        return found, first.set_dims(field.space).shape
    search = CellSearch(field, axes, MESH_NEIGHBOURS if len(axes) > 1 else 0)
    geometry = search.geometry
    values = [as_numbers(given[name], "The points'", name) for name in geometry.names]
    points = geometry.points(values)
    is_usable = np.isfinite(points).all(axis=1)
    if geometry.is_spherical:
        # A fill code for a longitude would wind round to some place on the globe.
        latitude, longitude = np.abs(values) * geometry.degrees_a_unit
        is_usable &= (latitude <= 90.001) & (longitude <= 720)
    cells, apart, spacing = search.nearest(points[is_usable])
    found = np.full(len(points), -1)
    found[is_usable] = np.where(apart <= INSIDE * spacing + 1e-9, cells, -1)
    return found, search.shape
