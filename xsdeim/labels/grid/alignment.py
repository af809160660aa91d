"""Line other data up with the grid by its labels, or say how it differs."""

import itertools
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role, in_degrees, locates, reference
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.decoding.gate import decoded_values
from xsdeim.labels.grid.decoding.geometries import has_geometries, within_polygons
from xsdeim.labels.grid.decoding.mappings import Coords, find_mapping, parameters
from xsdeim.labels.grid.decoding.positions import position_role
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.names import as_text
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.labels.units.quantities import dequantified

Indexers = dict[Hashable, slice | np.ndarray]

_SAME, _REVERSED = slice(None), slice(None, None, -1)
_PLACES_THE_MAP = re.compile("latitude|longitude|standard_parallel|false_")
_REMEDY = "Regrid it to the training grid first, for example with .interp_like or .reindex_like."


def find_indexers(grid: Grid, data: Data, dims: Sequence[Hashable], what: str) -> Indexers:
    """What ``data.isel`` needs to put the spatial ``dims`` in the grid's order."""
    for dim in dims:
        if data.sizes.get(dim) != grid.sizes[dim]:
            raise ValueError(
                f"{what} is on another grid: it has the dimensions {dict(data.sizes)}, and the "
                f"training grid has {grid.sizes}. {_REMEDY}"
            )
    _check_projection(grid, data, what)
    theirs = dict(data.coords.variables)
    ours = {
        name: variable
        for name, variable in grid.static.coords.variables.items()
        if set(variable.dims) <= set(dims) and name not in grid.stacked
    }
    theirs |= _renamed_positions(ours, theirs)
    ours = {n: own for n, own in ours.items() if n in theirs or n not in grid.optional_coords}
    shared = {
        name: own
        for name, own in ours.items()
        if name in theirs and {*own.dims} == {*theirs[name].dims}
    }
    theirs |= {name: _in_our_units(name, own, theirs[name]) for name, own in shared.items()}
    labelled, comparable = _dims_of(ours), _dims_of(shared)
    indexers: Indexers = {}
    unchecked = dict(shared)
    for dim in dims:
        if dim in labelled and dim not in comparable:
            raise ValueError(
                f"{what} has no coordinates along {dim!r}, so it may be on another grid. "
                "Give it the training grid's with .assign_coords."
            )
        along = [name for name, own in unchecked.items() if own.dims == (dim,)]
        if labels := {name: unchecked.pop(name) for name in ([dim] if dim in along else along)}:
            indexers |= _first_fit(labels, theirs, _orders(dim, labels, theirs), what)
    # Masks and areas may differ between runs, so they count only where nothing else does.
    checked = {name: own for name, own in unchecked.items() if locates(name, own)}
    settled = {*indexers, *_dims_of(checked)}
    checked |= {name: own for name, own in unchecked.items() if not settled.issuperset(own.dims)}
    # A dimension without labels of its own may only be reversed.
    free = [dim for dim in _dims_of(checked) if dim not in indexers]
    flips = itertools.product((_SAME, _REVERSED), repeat=len(free))
    trials = (indexers | dict(zip(free, each, strict=True)) for each in flips)
    found = _first_fit(checked, theirs, trials, what)
    return {dim: indexer for dim, indexer in found.items() if indexer is not _SAME}


def cell_values(grid: Grid, values: Any, what: str) -> np.ndarray:
    """One value for each cell, from a DataArray or from one for each variable."""
    parts = []
    for field in grid.fields:
        own = values
        if isinstance(values, Mapping):
            if field.name not in values:
                raise ValueError(f"{what} has no entry for the variable {field.name!r}. Add one.")
            own = values[field.name]
        if has_geometries(own):
            own = _mask_of_polygons(grid, field, own, what)
        if not isinstance(own, xr.DataArray):
            raise TypeError(f"{what} must be a DataArray on the grid, not {type(own).__name__}.")
        if extra := [dim for dim in own.dims if dim not in field.space]:
            raise ValueError(
                f"{what} varies along {extra[0]!r}, but the field's grid has only {field.space}. "
                "Reduce that dimension, or pass a Dataset with an entry for each variable."
            )
        # A mask taken from one level of the data may serve all others.
        own = own.drop_vars([name for name, each in own.coords.items() if not each.ndim])
        # As in xarray's own arithmetic, an array without any labels lines up by position.
        by_position = not own.coords and own.sizes.items() <= grid.sizes.items()
        variable = decoded_values(own.name, dequantified(own).variable).isel(
            {} if by_position else find_indexers(grid, own, own.dims, what)
        )
        parts.append(variable.set_dims(field.sizes).values.ravel())
    return np.concatenate(parts)


def _mask_of_polygons(grid: Grid, field: Field, polygons: Any, what: str) -> xr.DataArray:
    coords, pair = grid.spatial_coords(field), grid.geographic(field) or grid.mapped_coords(field)
    if not pair:
        raise ValueError(f"{what} holds polygons, and the grid has no latitude and longitude.")
    north, east = (in_degrees(coords[n].set_dims(field.sizes).values, coords[n]) for n in pair)
    return xr.DataArray(within_polygons(polygons, north, east, what), dims=field.space)


def _dims_of(coords: Coords) -> list[Hashable]:
    return list(dict.fromkeys(dim for own in coords.values() for dim in own.dims))


def _same_labels(name: Hashable, ours: xr.Variable, theirs: np.ndarray) -> bool:
    """Equal, but for float32 rounding and the longitude convention."""
    values = ours.values
    if not _are_numbers(values, theirs):
        return np.array_equal(_as_texts(values), _as_texts(theirs))
    if "f" not in (values.dtype.kind, theirs.dtype.kind) and not has_role(name, ours, "longitude"):
        return np.array_equal(values, theirs)
    difference = values.astype(float) - theirs
    if has_role(name, ours, "longitude"):
        difference = (difference + 180) % 360 - 180
    close = np.abs(difference) <= _tolerance(name, ours)
    return bool((close | (np.isnan(values) & np.isnan(theirs))).all())


def _are_numbers(*arrays: np.ndarray | xr.Variable) -> bool:
    return all(each.dtype.kind in "fiu" for each in arrays)


def _as_texts(labels: np.ndarray) -> np.ndarray:
    """The strings of numpy 2 have no width, and cannot be cast to one directly."""
    return (labels.astype(object) if labels.dtype.kind == "T" else labels).astype(str)


def _renamed_positions(ours: Coords, theirs: Coords) -> dict[Hashable, xr.Variable]:
    """Their latitude and longitude under our names, since equal indices prove no equal place."""
    return {
        name: other
        for name, own in ours.items()
        if name not in theirs and own.ndim and (role := position_role(name, own))
        for alias, other in sorted(theirs.items(), key=lambda item: str(item[0]), reverse=True)
        if alias not in ours
        and {*other.dims} == {*own.dims}
        and position_role(alias, other) == role
    }


def _in_our_units(name: Hashable, ours: xr.Variable, theirs: xr.Variable) -> xr.Variable:
    """Such as levels in Pa for ours in hPa. Equal numbers stay equal, whatever their units say."""
    source, target = (str(each.attrs.get("units", "")) for each in (theirs, ours))
    if source == target or not _are_numbers(ours, theirs):
        return theirs
    if position_role(name, ours):
        factor = in_degrees(np.ones(()), theirs) / in_degrees(np.ones(()), ours)
    else:
        factor = conversion(source, target, "")[0] if is_convertible(source, target) else 1
    if factor == 1:
        return theirs
    own, other = (np.sort(each.values, None) for each in (ours, theirs))
    is_equal = own.shape == other.shape and np.allclose(own, other, atol=0, equal_nan=True)
    return theirs if is_equal else theirs.to_base_variable() * factor


def _check_projection(grid: Grid, data: Data, what: str) -> None:
    """The same x and y lie elsewhere under another pole or in another zone."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    for field in grid.fields:
        values = data.variable if isinstance(data, xr.DataArray) else variables.get(field.name)
        stated = "" if values is None else reference(values, "grid_mapping")
        own_name = find_mapping(grid.static.variables, field.reference("grid_mapping"))
        name = find_mapping(variables, stated or str(own_name))
        if name is None or own_name is None:
            continue
        # Points that give only latitude and longitude do not depend on their mapping.
        axes = [n for n, own in grid.own_coords(field).items() if not has_role(n, own, "vertical")]
        if {*variables, *data.dims}.isdisjoint(axes):
            continue
        ours, theirs = parameters(grid.static.variables[own_name]), parameters(variables[name])
        for key in sorted(ours.keys() & theirs.keys(), key=str):
            own, other = np.ravel(ours[key]), np.ravel(theirs[key])
            differs = key == "grid_mapping_name" and as_text(ours[key]) != as_text(theirs[key])
            are_comparable = own.shape == other.shape and _are_numbers(own, other)
            if are_comparable and _PLACES_THE_MAP.search(str(key)):
                apart = own - other if "false" in str(key) else (own - other + 180.0) % 360 - 180
                differs = bool((np.abs(apart) > 1e-4 + 1e-6 * np.abs(own)).any())
            if differs:
                raise ValueError(
                    f"{what} is on another grid: its {name!r} has {key}={theirs[key]}, and the "
                    f"training grid's has {ours[key]}. Regrid it to the training grid first."
                )


def _tolerance(name: Hashable, variable: xr.Variable) -> float:
    values = variable.values.astype(float)
    size = 360 if has_role(name, variable, "longitude") else np.fmax.reduce(np.abs(values), None)
    tolerance = 4 * float(np.finfo(np.float32).eps) * size
    if variable.dims == (name,) and len(distinct := np.unique(values)) > 1:
        # Far from the origin, rounding may exceed the spacing; a shifted grid must still differ.
        tolerance = min(tolerance, 0.25 * np.diff(distinct).min())
    return tolerance


def _first_fit(ours: Coords, theirs: Coords, trials: Iterable[Indexers], what: str) -> Indexers:
    """The first of the ``trials`` under which their coordinates equal all of ours."""
    offered = {n: theirs[n].values.transpose(theirs[n].get_axis_num(ours[n].dims)) for n in ours}
    misfits: list[Hashable] = []
    for trial in trials:
        for name, own in ours.items():
            if not _same_labels(name, own, _indexed(offered[name], own.dims, trial)):
                misfits.append(name)
                break
        else:
            return trial
    given, wanted = (
        np.array2string(each[misfits[0]].values.ravel(), threshold=4, edgeitems=2)
        for each in (theirs, ours)
    )
    raise ValueError(
        f"{what} is on another grid: its {misfits[0]!r} is {given}, and the training grid's "
        f"is {wanted}. {_REMEDY}"
    )


def _indexed(values: np.ndarray, dims: Sequence[Hashable], indexers: Indexers) -> np.ndarray:
    """As ``isel``, which would cost more than the comparison at each step of `assimilate`."""
    for axis, dim in enumerate(dims):
        values = values[*[_SAME] * axis, indexers.get(dim, _SAME)]
    return values


def _orders(dim: Hashable, ours: Coords, theirs: Coords) -> Iterator[Indexers]:
    """The orders in which their labels along a dimension may be ours, the cheapest first."""
    yield {dim: _SAME}
    yield {dim: _REVERSED}
    from scipy.spatial import KDTree

    points = np.hstack([_as_points(name, own, theirs[name].values) for name, own in ours.items()])
    wanted, offered = np.split(np.nan_to_num(points), 2)
    nearest = KDTree(offered).query(wanted)[1]
    if len(np.unique(nearest)) == len(nearest):
        yield {dim: nearest}


def _as_points(name: Hashable, ours: xr.Variable, theirs: np.ndarray) -> np.ndarray:
    """Both sets of labels, one after the other, as rows in which equal labels are near."""
    if not _are_numbers(ours, theirs):
        text = np.concatenate([_as_texts(ours.values), _as_texts(theirs)])
        return 1e3 * np.unique(text, return_inverse=True)[1][:, None]
    values = np.concatenate([ours.values, theirs]).astype(float)
    if has_role(name, ours, "longitude"):
        return 1e6 * np.column_stack([np.cos(np.radians(values)), np.sin(np.radians(values))])
    return values[:, None] / (_tolerance(name, ours) or 1)
