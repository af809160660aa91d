"""Places other than a model's cells: sites, or the cells of another grid."""

import contextlib
import math
import warnings
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import (
    in_radians,
    locates,
    portable,
    tells_dates,
)
from xsdeim.labels.files.numbers import as_numbers
from xsdeim.labels.files.options import all_coords
from xsdeim.labels.grid.axes import Axes, split_axes, stacked_levels
from xsdeim.labels.grid.covariates import Covariate
from xsdeim.labels.grid.decoding.gate import as_dataset, mapping_of, placed
from xsdeim.labels.grid.decoding.mappings import find_mapping, map_axes
from xsdeim.labels.grid.decoding.positions import DEGREES, position_role
from xsdeim.labels.grid.geometry import Geometry
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.levels import Levels
from xsdeim.labels.names import abridged, find_column, find_columns
from xsdeim.labels.sites.lists import SiteList
from xsdeim.labels.sites.positions import given_positions, position_sources
from xsdeim.labels.sites.snapping import warn_if_degrees

# Attributes and encodings of a field that describe its own grid.
_OF_THE_GRID = ("grid_mapping", "cell_measures", "coordinates", "featureType")
# In spacings: a little more than from a cell's centre to its corner, and next to no distance.
WITHIN_A_CELL, _SAME_PLACE = 0.75, 1e-3


@dataclass(frozen=True)
class Positions:
    """Where some places lie on a field's horizontal ``axes``.

    ``values`` has an array for each axis, in its units, which broadcasts to the places' ``sizes``.
    """

    axes: Axes
    values: list[np.ndarray]
    sizes: dict[Hashable, int]

    @classmethod
    def of(cls, grid: Grid, field: Field, data: xr.Dataset, what: str) -> "Positions":
        """By latitude and longitude if both sides have them, since projections may differ."""
        variables, choices = placed(data), horizontal_axes(grid, field)
        for axes in choices:
            if len(given := given_positions(axes, variables)) == len(axes):
                break
        else:
            if any(each.dtype.kind in "OSUT" for each in choices[0].values()):
                raise ValueError(
                    f"The model's record has only the names {list(choices[0])}, and no positions "
                    f"to set {what} against. Give the record lat and lon, and fit again."
                )
            raise ValueError(
                f"{what} does not say where it lies: it has {list(data.variables)}. Give it the "
                f"coordinates {list(choices[0])}."
            )
        spanned = {dim for own in given.values() for dim in own.dims}
        first = max(data.variables.values(), key=lambda own: len(spanned & {*own.dims})).dims
        sizes = {dim: data.sizes[dim] for dim in (*first, *data.dims) if dim in spanned}
        geometry = Geometry.of(axes)
        values = [
            as_numbers(given[name].set_dims(tuple(sizes)).values, what, name).astype(float)
            for name in geometry.names
        ]
        if geometry.is_spherical and (np.abs(values[0]) * geometry.degrees_a_unit > 90.001).any():
            raise ValueError(
                f"{what} has latitudes beyond 90°. Are they longitudes, or fill codes?"
            )
        warn_if_degrees(axes, dict(zip(geometry.names, values, strict=True)), "places")
        return cls(axes, values, sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def points(self) -> np.ndarray:
        """(place, axis), in C order."""
        points = Geometry.of(self.axes).points(self.values)
        return np.broadcast_to(points, (*self.shape, points.shape[-1])).reshape(
            -1, points.shape[-1]
        )

    def part(self, region: tuple[slice, ...]) -> "Positions":
        """It keeps only as much of the axes as tells their geometry, and so is light to send."""
        values = [
            own[
                tuple(
                    cut if n > 1 else slice(None) for cut, n in zip(region, own.shape, strict=True)
                )
            ]
            for own in self.values
        ]
        lengths = (len(range(n)[cut]) for n, cut in zip(self.shape, region, strict=True))
        axes = {name: xr.Variable((), 0.0, own.attrs) for name, own in self.axes.items()}
        return Positions(axes, values, dict(zip(self.sizes, lengths, strict=True)))


@dataclass(frozen=True)
class Places:
    """What ``at=`` names. ``grid`` labels results there, and each field has its ``positions``.

    ``heights`` are in km. In the grid, a field's levels come first and then the places. A field
    whose places name levels of their own has these among the ``levels``, in the units of its axis.
    Each field's ``covariates`` are (*place, column).
    """

    grid: Grid
    positions: list[Positions]
    heights: xr.Variable | None
    levels: list[xr.Variable | None]
    covariates: list[np.ndarray]
    is_lazy: bool

    @classmethod
    def of(cls, grid: Grid, at: Any) -> "Places":
        data = as_dataset(at) if isinstance(at, xr.DataArray | xr.Dataset) else _table(grid, at)
        positions = [Positions.of(grid, field, data, "at=") for field in grid.fields]
        if not positions[0].sizes:
            return cls.of(grid, _table(grid, data))
        dims = {dim for own in positions for dim in own.sizes}
        if not all(data.sizes[dim] for dim in dims):
            raise ValueError("at= holds no place. Check the selection that made it.")
        # A scalar is a sensor's height above the ground more often than that of a plain.
        asked = find_columns(data.variables, [each.name for each in grid.covariates])
        offered = {n: v for n, v in data.variables.items() if n in asked or find_heights({n: v})}
        fixed = {name: fixed_in(dims, own) for name, own in offered.items()}
        located = {name: own for name, own in fixed.items() if own is not None and own.ndim}
        name = find_heights(located)
        heights = None if name is None else in_km(name, located[name])
        if heights is None and (own := grid.height_map) is not None:
            found = read_map(grid, grid.fields[0], own, positions[0], slice(None))
            heights = xr.Variable(tuple(positions[0].sizes), found.reshape(positions[0].shape))
        is_lazy = any(own.chunks is not None for own in data.variables.values())
        levels = [_levels(grid, field, data, dims, name) for field in grid.fields]
        covariates = [
            covariates_at(grid, field, located, own).reshape(*own.shape, len(grid.covariate_labels))
            for field, own in zip(grid.fields, positions, strict=True)
        ]
        there = _relabelled(grid, positions, data, dims)
        return cls(there, positions, heights, levels, covariates, is_lazy)

    def lacking_covariates(self) -> list[str]:
        """A sentence for each covariate that some places lack. It is an error if all do."""
        sizes, sentences, stop = self.positions[0].sizes, [], 0
        for covariate in self.grid.covariates:
            stop += len(covariate.labels)
            if (lacks := np.isnan(self.covariates[0][..., stop - 1])).all():
                raise ValueError(
                    f"at= lacks the covariate {covariate.name!r}, and no map of the model has it "
                    "there. Give the places a column or a coordinate of that name."
                )
            labels = [
                self.grid.static[d].values[i].tolist()
                for d, i in zip(sizes, np.nonzero(lacks), strict=True)
            ]
            if named := labels[0] if len(labels) == 1 else list(zip(*labels, strict=True)):
                sentences.append(
                    f"The places {abridged(named)} lack the covariate {covariate.name!r}, and are "
                    "taken to be like their surroundings, with wider error bars."
                )
        return sentences

    @cached_property
    def grid_of_results(self) -> Grid:
        """The ``grid``, with any ``levels`` in place of its own. Levels by place have no axis."""
        fields, static = list(self.grid.fields), self.grid.static
        for number, (field, levels) in enumerate(zip(self.grid.fields, self.levels, strict=True)):
            if levels is None or (axis := Levels.of(self.grid, field)) is None:
                continue
            sizes = {d: levels.sizes.get(d, n) for d, n in field.sizes.items()}
            if axis.dim not in levels.dims:
                del sizes[axis.dim]
            dims = tuple(dim for dim in field.dims if dim in sizes or dim not in field.space)
            fields[number] = replace(field, dims=dims, space=(*sizes,), shape=(*sizes.values(),))
            attrs = {k: v for k, v in axis.coordinate.attrs.items() if k != "bounds"}
            static = static.drop_dims([axis.dim], errors="ignore")
            static = static.assign_coords({axis.name: (levels.dims, levels.values, attrs)})
        return replace(self.grid, fields=tuple(fields), static=static)


def covariates_at(
    grid: Grid, field: Field, variables: Mapping[Any, xr.Variable], positions: Positions
) -> np.ndarray:
    """(place, column), from the places' own ``variables``, or else from the covariates' maps."""
    parts = [np.empty((math.prod(positions.shape), 0))]
    for covariate in grid.covariates:
        values = np.full((len(parts[0]), len(covariate.labels)), np.nan)
        name = find_column(variables, covariate.name)
        if name is not None and {*variables[name].dims} <= {*positions.sizes}:
            values = covariate.columns(variables[name].set_dims(positions.sizes))
        if (lacks := np.isnan(values[:, 0])).any():
            values[lacks] = read_map(grid, field, covariate, positions, lacks)
        parts.append(values)
    return np.hstack(parts)


def covariates_of_rows(grid: Grid, field: Field, columns: Mapping[Any, xr.Variable]) -> np.ndarray:
    """As `covariates_at`, for a table. It may locate its rows by name, and so have no positions."""
    data = xr.Dataset({name: ("row", own.values, own.attrs) for name, own in columns.items()})
    if grid.covariates:
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            positions = Positions.of(grid, field, data, "The table")
            return covariates_at(grid, field, data.variables, positions)
    return np.full((data.sizes["row"], len(grid.covariate_labels)), np.nan)


def read_map(
    grid: Grid, field: Field, covariate: Covariate, positions: Positions, wanted: Any
) -> np.ndarray:
    """At the ``wanted`` places, the columns of the map's nearest cell, or NaN beyond its reach."""
    from scipy.spatial import KDTree

    own = Positions.of(grid, field, covariate.data, f"The covariate {covariate.name!r}")
    points, places = own.points(), positions.points()[wanted]
    if own.axes.keys() != positions.axes.keys():
        return np.full((len(places), len(covariate.labels)), np.nan)
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    tree = KDTree(points[rows], balanced_tree=False)
    apart, nearest = tree.query(np.nan_to_num(places, nan=1e30))
    distinct, where = np.unique(nearest, return_inverse=True)
    spacing = tree.query(tree.data[distinct], [min(5, tree.n)])[0][where, 0]
    given = covariate.data.variables[covariate.name].set_dims(own.sizes)
    values = covariate.columns(
        xr.Variable("place", given.values.ravel()[rows[nearest]], given.attrs)
    )
    is_near = apart <= (WITHIN_A_CELL if covariate.is_map else _SAME_PLACE) * spacing
    return np.where(is_near[:, None], values, np.nan)


def horizontal_axes(grid: Grid, field: Field) -> list[Axes]:
    """The sets of coordinates that can locate a field's cells, the best first."""
    coords = grid.spatial_coords(field)
    pair = grid.geographic(field) or tuple(grid.mapped_coords(field))
    choices = [pair, map_axes(grid.own_coords(field), rotated=True), split_axes(grid, field)[0]]
    axes = [{name: coords[name] for name in names} for names in choices if names]
    return [own for own in axes if all(each.dtype.kind in "fiu" for each in own.values())] or axes


def level_dims(field: Field, axes: Axes) -> tuple[Hashable, ...]:
    """The dimensions of a field that are not horizontal."""
    return tuple(dim for dim in field.space if all(dim not in own.dims for own in axes.values()))


def fixed_in(dims: Collection[Hashable], variable: xr.Variable) -> xr.Variable | None:
    """A variable along these dimensions alone, or None if it changes along another.

    Archives store their orography once with a time of length one, or again at every step.
    """
    others = [dim for dim in variable.dims if dim not in dims]
    first, last = (variable.isel(dict.fromkeys(others, end)) for end in (0, -1))
    return first if first.size == variable.size or first.equals(last) else None


def _levels(
    grid: Grid, field: Field, data: xr.Dataset, dims: set[Hashable], heights: Hashable | None
) -> xr.Variable | None:
    """Along the places' ``dims``, or along the field's vertical one, unless they are its own."""
    if (axis := Levels.of(grid, field)) is None:
        return None
    # The ground's height is no level, and a scalar is left over from selecting a template.
    variables = {
        name: own
        for name, own in data.variables.items()
        if own.ndim and (name != heights or name == axis.name)
    }
    given = given_positions({axis.name: axis.coordinate}, variables).get(axis.name)
    if given is None or given.dtype.kind not in "fiu":
        return None
    if {*given.dims} <= dims:
        return given
    if given.ndim > 1:
        raise ValueError(
            f"The levels of at= vary along {list(given.dims)}. Give one list of levels for all "
            "places, or a table with a row for each place and level."
        )
    return None if np.array_equal(given, axis.values) else xr.Variable(axis.dim, given.values)


def _table(grid: Grid, table: Any) -> xr.Dataset:
    """The positions and heights of a list of sites, along ``station``."""
    sites = SiteList.of(grid, table)
    names = [*position_sources(all_coords(grid), sites.columns).values()]
    names += [name for name in [find_heights(sites.columns)] if name is not None]
    names += find_columns(sites.columns, [each.name for each in grid.covariates])
    coords = {n: ("station", sites.columns[n].values, dict(sites.columns[n].attrs)) for n in names}
    # On a grid in radians, bare positions may be in either unit.
    for name in () if any(map(in_radians, all_coords(grid).values())) else names:
        if role := position_role(name, sites.columns[name]):
            coords[name][2].setdefault("units", DEGREES[role])
            coords[name][2].setdefault("standard_name", role)
    labels = np.arange(len(sites)) if sites.names is None else sites.names
    return xr.Dataset(coords={"station": labels} | coords)


def _relabelled(
    grid: Grid, positions: list[Positions], data: xr.Dataset, dims: set[Hashable]
) -> Grid:
    """The grid with the data's horizontal dimensions and coordinates in place of its own."""
    mapping, fields, horizontal = mapping_of(data), [], set()
    for field, own in zip(grid.fields, positions, strict=True):
        levels = level_dims(field, own.axes)
        if stacked := stacked_levels(grid, grid.own_coords(field), own.axes):
            raise ValueError(f"at= needs {stacked[0]!r} as a dimension. Unstack it, and fit again.")
        if taken := [dim for dim in own.sizes if dim in (*levels, *grid.leading, "sample")]:
            raise ValueError(f"The places lie along {taken[0]!r}, which results use. Rename it.")
        replaced = [dim for dim in field.space if dim not in levels]
        horizontal.update(replaced)
        # The places go where the first horizontal dimension was, in the field's order if they can.
        order = (
            [d for d in field.dims if d in own.sizes] if {*replaced} == {*own.sizes} else own.sizes
        )
        first = min(map(field.dims.index, replaced))
        after = (dim for dim in field.dims[first:] if dim not in replaced)
        encoding = {k: v for k, v in field.encoding.items() if k not in _OF_THE_GRID}
        fields.append(
            replace(
                field,
                dims=(*field.dims[:first], *order, *after),
                space=(*levels, *own.sizes),
                shape=(*(field.sizes[dim] for dim in levels), *own.shape),
                attrs={k: v for k, v in field.attrs.items() if k not in _OF_THE_GRID},
                encoding=encoding | ({} if mapping is None else {"grid_mapping": mapping}),
            )
        )
    ours = grid.static.drop_dims(horizontal, errors="ignore")
    stale = [find_mapping(ours.variables, field.reference("grid_mapping")) for field in grid.fields]
    ours = ours.drop_vars(stale, errors="ignore")
    ours.attrs = {key: own for key, own in ours.attrs.items() if key not in _OF_THE_GRID}
    located = [n for n, v in data.variables.items() if n == mapping or (v.ndim and locates(n, v))]
    theirs = data.set_coords(located).drop_dims(set(data.dims) - dims).coords.to_dataset()
    unwanted = [
        name
        for name, own in theirs.variables.items()
        if name in ours.variables or tells_dates(own) or not (own.ndim or name in located)
    ]
    theirs = theirs.drop_vars(unwanted).compute().copy(deep=True)
    for variable in theirs.variables.values():
        variable.encoding = portable(variable).encoding
    return replace(grid, fields=tuple(fields), static=ours.assign_coords(theirs.coords))
