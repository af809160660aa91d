"""Read the covariates that a fit is given, and find them in the record's cells."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import locates, portable, reference, tells_dates
from xsdeim.labels.grid.alignment import cell_values
from xsdeim.labels.grid.covariates import Covariate, as_classes, is_categorical
from xsdeim.labels.grid.decoding.fields import find_time_dim
from xsdeim.labels.grid.decoding.gate import as_dataset
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import abridged
from xsdeim.labels.sites.elevation import cell_means, given_heights
from xsdeim.labels.sites.places import Positions, fixed_in, read_map
from xsdeim.labels.sites.stations import cell_coordinates
from xsdeim.messages import warn

# With more classes than this, a text is a name, and a regression on it learns nothing.
_MOST_CLASSES = 64


@dataclass(frozen=True)
class GivenCovariates:
    """The ``covariates``, and their columns ``by_cell`` (cell, column) in the record.

    One that is an elevation gives the cells' ``heights`` instead, and is the ``elevation``, in
    km. Those that were given as predictors are named in ``as_predictors``.
    """

    covariates: tuple[Covariate, ...]
    by_cell: np.ndarray
    heights: np.ndarray | None
    elevation: Covariate | None
    as_predictors: tuple[str, ...]

    @classmethod
    def of(
        cls, grid: Grid, given: Any, predictors: Sequence[xr.Dataset], ground: Any
    ) -> "GivenCovariates":
        """``ground`` is the argument ``elevation``, which comes before any other heights."""
        grid = grid if given is ground is None and not predictors else grid.loaded()
        covariates, columns = [], [np.empty((grid.starts[-1], 0))]
        heights = elevation = None
        named = [*_named(grid, given), *_named(grid, list(predictors))]
        if len({name for name, *_ in named}) < len(named):
            raise ValueError(f"The covariates {[n for n, *_ in named]} repeat a name. Rename one.")
        for name, data, is_map in named:
            if find_heights({name: data.variables[name]}) is not None:
                heights, km = given_heights(grid, data[name]), in_km(name, data.variables[name])
                elevation = Covariate(name, data.assign({name: km}), is_map, None)
                continue
            covariate, by_cell = _in_cells(grid, name, data, is_map)
            covariates.append(covariate)
            columns.append(by_cell)
        heights = heights if ground is None else given_heights(grid, ground)
        as_predictors = tuple(name for name, *_ in _named(grid, list(predictors)))
        return cls(tuple(covariates), np.hstack(columns), heights, elevation, as_predictors)

    def attached_to(self, grid: Grid) -> Grid:
        is_map = self.elevation is not None and self.elevation.is_map
        return replace(
            grid, covariates=self.covariates, height_map=self.elevation if is_map else None
        )

    def in_valid_cells(self, grid: Grid, valid: np.ndarray) -> np.ndarray:
        """The columns, with their means where they are missing, and a warning that names those."""
        by_cell, stops = self.by_cell, np.cumsum([len(each.labels) for each in self.covariates])
        for covariate, stop in zip(self.covariates, stops, strict=True):
            if len(cells := np.flatnonzero(np.isnan(by_cell[:, stop - 1]) & valid)):
                coords = cell_coordinates(grid, cells)
                labels = [coords[dim][1].tolist() for dim in grid.sizes if dim in coords]
                places = labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))
                warn(
                    f"The record lacks the covariate {covariate.name!r} at {abridged(places)}, "
                    "where it is taken to be typical. Give it there, or drop those places."
                )
        return np.where(np.isnan(by_cell), np.nanmean(by_cell, axis=0), by_cell)


def split_static(
    predictors: Any, names: Sequence[str] | None = None
) -> tuple[Any, list[xr.Dataset]]:
    """The predictors that change with time, or None, and a Dataset for each that does not.

    If ``names`` are given, these and no others are taken not to change.
    """
    changing: list[Any] = []
    static: list[xr.Dataset] = []
    for each in predictors if isinstance(predictors, list | tuple) else [predictors]:
        if not isinstance(each, xr.DataArray | xr.Dataset):
            changing.append(each)
            continue
        data = as_dataset(each)
        found = {
            n: own for n in _values_of(data) if (own := _if_static(data, n, names)) is not None
        }
        static += found.values()
        if len(found) < len(_values_of(data)) or not found:
            changing.append(each.drop_vars(found) if found else each)
    return (changing or None) if static else predictors, static


def with_maps(grid: Grid, maps: Sequence[xr.Dataset]) -> Grid:
    """The grid with these maps in place of its covariates' own, which have the same names."""
    by_name = {name: (data, is_map) for name, data, is_map in _named(grid, list(maps))}
    covariates = []
    for each in grid.covariates:
        if each.name in by_name and each.classes is None:
            data, is_map = by_name[each.name]
            given = data.variables[each.name]
            own = given.dims, each.columns(given).reshape(given.shape), each.data[each.name].attrs
            each = replace(each, data=data.assign({each.name: own}), is_map=is_map)
        covariates.append(each)
    return replace(grid, covariates=tuple(covariates))


def _if_static(data: xr.Dataset, name: Hashable, names: Sequence[str] | None) -> xr.Dataset | None:
    """A lazy predictor with a time dimension is not read to see whether it changes."""
    own, first = data[name], data.drop_vars([n for n in _values_of(data) if n != name])
    try:
        dim = find_time_dim(own, None)
    except ValueError:
        is_static = not any(tells_dates(each) for each in own.coords.variables.values())
    else:
        first = first.isel({dim: 0}, drop=True) if own.sizes[dim] else first
        is_static = own.sizes[dim] > 1 and own.chunks is None
        is_static = is_static and own.variable[{dim: -1}].equals(first[name].variable)
        is_static = is_static and own.variable.broadcast_equals(first[name].variable)
    if names is not None:
        return first if str(name) in names else None
    is_placed = any(own.ndim and locates(n, own) for n, own in first.variables.items())
    return first if is_static and is_placed else None


def _values_of(data: xr.Dataset) -> list[Hashable]:
    """The variables that are no positions, bounds or grid mappings. Heights are values."""
    bounds = {reference(own, "bounds") for own in data.variables.values()}
    return [
        name
        for name, own in data.data_vars.variables.items()
        if own.ndim and name not in bounds and (find_heights({name: own}) or not locates(name, own))
    ]


def _named(grid: Grid, given: Any) -> Iterator[tuple[str, xr.Dataset, bool]]:
    """Each covariate's name, a Dataset of it with its positions, and whether that is a map."""
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if isinstance(each, str):
            own = grid.static.variables.get(each)
            if own is None or not own.ndim or not {*own.dims} <= {*grid.sizes}:
                known = [n for n, v in grid.static.variables.items() if v.ndim]
                raise ValueError(
                    f"The record has no coordinate {each!r} in space, only {known}. Assign it, or "
                    "give the covariate as a DataArray."
                )
            yield each, _alone(grid.static, each), False
            continue
        if not isinstance(each, xr.DataArray | xr.Dataset):
            raise TypeError(
                "covariates must be names of coordinates, a DataArray, a Dataset or a list of "
                f"these, not {type(each).__name__}."
            )
        if isinstance(each, xr.DataArray):
            if each.name is None:
                raise ValueError("A covariate needs a name. Give it one with .rename.")
            each = each if each.name in each.dims else each.drop_vars([each.name], errors="ignore")
        for name in _values_of(data := as_dataset(each)):
            yield (
                str(name),
                *_with_positions(grid, _alone(data, name).rename({name: str(name)}), str(name)),
            )


def _alone(data: xr.Dataset, name: Hashable) -> xr.Dataset:
    """One variable and what locates it, in memory."""
    mappings = (n for n, own in data.variables.items() if "grid_mapping_name" in own.attrs)
    located = (n for n, own in data.variables.items() if own.ndim and locates(n, own))
    kept = {name, *data.dims, *mappings, *located}
    own = data.drop_vars([n for n in data.variables if n not in kept]).compute()
    variables = {n: portable(v.to_base_variable().copy()) for n, v in own.variables.items()}
    return xr.Dataset(variables).set_coords([n for n in variables if n != name])


def _with_positions(grid: Grid, data: xr.Dataset, name: str) -> tuple[xr.Dataset, bool]:
    """Values that have only the record's labels get its positions."""
    try:
        positions = Positions.of(grid, grid.fields[0], data, f"The covariate {name!r}")
    except ValueError:
        if not {*data[name].dims} <= {*grid.fields[0].space}:
            raise
        first = replace(grid, fields=grid.fields[:1])
        values = cell_values(first, data[name], f"The covariate {name!r}")
        own = first.fields[0].space, values.reshape(first.fields[0].shape), data[name].attrs
        return _alone(grid.static.assign({name: own}), name), False
    if fixed_in(positions.sizes, data.variables[name]) is None:
        raise ValueError(
            f"The covariate {name!r} has the dimensions {data[name].dims}, and must vary "
            "horizontally alone. Select one step of it, or give it as predictors=."
        )
    data = data.isel({dim: 0 for dim in data[name].dims if dim not in positions.sizes}, drop=True)
    return data, len(positions.sizes) > 1


def _in_cells(
    grid: Grid, name: str, data: xr.Dataset, is_map: bool
) -> tuple[Covariate, np.ndarray]:
    classes, what = None, f"The covariate {name!r}"
    if is_categorical(given := data.variables[name]):
        classes = tuple(each for each in np.unique(as_classes(given)).tolist() if each)
        if len(classes) > _MOST_CLASSES:
            raise ValueError(f"{what} has {len(classes)} classes. Merge them into {_MOST_CLASSES}.")
        if given.dtype.kind not in "fiu":
            data = data.assign({name: (given.dims, as_classes(given).reshape(given.shape))})
    covariate, parts = Covariate(name, data, is_map, classes), []
    for field in grid.fields:
        if is_map:
            parts.append(cell_means(grid, field, data, name, what, covariate.columns))
            continue
        cells = Positions.of(grid, field, grid.static, "The record")
        values = read_map(grid, field, covariate, cells, slice(None))
        rows = xr.Variable(tuple(cells.sizes), np.arange(len(values)).reshape(cells.shape))
        parts.append(values[rows.set_dims(field.sizes).values.ravel()])
    if np.isnan(by_cell := np.vstack(parts)).all():
        raise ValueError(f"{what} has no value in the record's area. Check its coordinates.")
    if classes is None:
        return covariate, by_cell
    is_seen = np.nansum(by_cell, axis=0) > 0
    return replace(covariate, classes=tuple(np.array(classes)[is_seen].tolist())), by_cell[
        :, is_seen
    ]
