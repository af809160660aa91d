"""Line other data up with the grid by its labels, or say how it differs."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role, in_degrees, locates, reference
from xsdeim.labels.grid.fields import Data
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.mappings import find_mapping, parameters
from xsdeim.labels.grid.positions import position_role
from xsdeim.labels.names import as_text
from xsdeim.labels.units import conversion, is_convertible

Indexer = slice | np.ndarray

_SAME, _REVERSED = slice(None), slice(None, None, -1)
_PLACES_THE_MAP = re.compile("latitude|longitude|standard_parallel|false_")
_REMEDY = "Regrid it to the training grid first, for example with .interp_like or .reindex_like."


def find_indexers(
    grid: Grid, data: Data, dims: Sequence[Hashable], what: str
) -> dict[Hashable, Indexer]:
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
    indexers: dict[Hashable, Indexer] = {}
    for dim in dims:
        if any(dim in v.dims for v in ours.values()) and not any(
            dim in v.dims for v in shared.values()
        ):
            raise ValueError(
                f"{what} has no coordinates along {dim!r}, so it may be on another grid. "
                "Give it the training grid's with .assign_coords."
            )
        names = [dim] if dim in shared else [n for n, own in shared.items() if own.dims == (dim,)]
        if names:
            indexers[dim] = _match(names, shared, theirs, what)
    # Masks and areas may differ between runs, so they count only where nothing else does.
    checked = {name: own for name, own in shared.items() if locates(name, own)}
    settled = {*indexers, *(dim for own in checked.values() for dim in own.dims)}
    checked |= {name: own for name, own in shared.items() if not settled.issuperset(own.dims)}
    indexers |= _orient(checked, theirs, indexers, what)
    return {dim: indexer for dim, indexer in indexers.items() if indexer is not _SAME}


def cell_values(grid: Grid, values: Any, what: str) -> np.ndarray:
    """One value for each cell, from a DataArray or from one for each variable."""
    parts = []
    for field in grid.fields:
        own = values
        if isinstance(values, Mapping):
            if field.name not in values:
                raise ValueError(f"{what} has no entry for the variable {field.name!r}. Add one.")
            own = values[field.name]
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
        variable = own.variable.isel(
            {} if by_position else find_indexers(grid, own, own.dims, what)
        )
        parts.append(variable.set_dims(field.sizes).values.ravel())
    return np.concatenate(parts)


def same_labels(name: Hashable, ours: xr.Variable, theirs: np.ndarray) -> bool:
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


def _renamed_positions(
    ours: Mapping[Hashable, xr.Variable], theirs: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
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


def _match(
    names: list[Hashable],
    ours: Mapping[Hashable, xr.Variable],
    theirs: Mapping[Hashable, xr.Variable],
    what: str,
) -> Indexer:
    def fits(indexer: Indexer) -> bool:
        return all(same_labels(name, ours[name], theirs[name].values[indexer]) for name in names)

    for indexer in (_SAME, _REVERSED):
        if fits(indexer):
            return indexer
    from scipy.spatial import KDTree

    points = np.hstack([_as_points(name, ours[name], theirs[name].values) for name in names])
    wanted, offered = np.split(np.nan_to_num(points), 2)
    nearest = KDTree(offered).query(wanted)[1]
    if len(np.unique(nearest)) == len(nearest) and fits(nearest):
        return nearest
    name = next(n for n in names if not same_labels(n, ours[n], theirs[n].values))
    raise _another_grid(name, ours[name], theirs[name], what)


def _as_points(name: Hashable, ours: xr.Variable, theirs: np.ndarray) -> np.ndarray:
    """Both sets of labels, one after the other, as rows in which equal labels are near."""
    if not _are_numbers(ours, theirs):
        text = np.concatenate([_as_texts(ours.values), _as_texts(theirs)])
        return 1e3 * np.unique(text, return_inverse=True)[1][:, None]
    values = np.concatenate([ours.values, theirs]).astype(float)
    if has_role(name, ours, "longitude"):
        return 1e6 * np.column_stack([np.cos(np.radians(values)), np.sin(np.radians(values))])
    return values[:, None] / (_tolerance(name, ours) or 1)


def _orient(
    ours: Mapping[Hashable, xr.Variable],
    theirs: Mapping[Hashable, xr.Variable],
    known: dict[Hashable, Indexer],
    what: str,
) -> dict[Hashable, Indexer]:
    """Check coordinates, reversing those of their dimensions that have no labels of their own."""
    open_dims = list(dict.fromkeys(d for own in ours.values() for d in own.dims if d not in known))
    offered = {name: theirs[name].transpose(*own.dims).compute() for name, own in ours.items()}

    def differing(indexers: dict[Hashable, Indexer]) -> list[Hashable]:
        return [
            name
            for name, variable in offered.items()
            if not same_labels(
                name, ours[name], variable.isel(indexers, missing_dims="ignore").values
            )
        ]

    for directions in itertools.product((_SAME, _REVERSED), repeat=len(open_dims)):
        trial: dict[Hashable, Indexer] = dict(zip(open_dims, directions, strict=True))
        if not differing(known | trial):
            return trial
    name = differing(known)[0]
    raise _another_grid(name, ours[name], theirs[name], what)


def _another_grid(name: Hashable, ours: xr.Variable, theirs: xr.Variable, what: str) -> ValueError:
    def glimpse(variable: xr.Variable) -> str:
        return np.array2string(variable.values.ravel(), threshold=4, edgeitems=2)

    return ValueError(
        f"{what} is on another grid: its {name!r} is {glimpse(theirs)}, and the training grid's "
        f"is {glimpse(ours)}. {_REMEDY}"
    )
