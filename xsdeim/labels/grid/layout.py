"""What the training data looked like, so that arrays can be labelled like it."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import find_role, locates, portable, reference, tells_dates
from xsdeim.labels.grid.covariates import Covariate
from xsdeim.labels.grid.decoding.fields import Data, find_time_dim, select_fields, warn_if_circular
from xsdeim.labels.grid.decoding.gate import through_gate
from xsdeim.labels.grid.decoding.mappings import find_mapping, mapped_positions
from xsdeim.labels.grid.decoding.positions import corrected_positions, position_role, with_positions
from xsdeim.labels.grid.decoding.validity import result_attrs
from xsdeim.numerics.blocks.snapshots import float_dtype

_RESERVED = ("mode", "sensor", "method")
# Attributes of a time coordinate that hold only for the training period.
_OF_THE_PERIOD = ("bounds", "climatology", "actual_range", "valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Field:
    """One decomposed variable. ``dims`` is its own order; ``space`` leaves out time and member."""

    name: Hashable
    dims: tuple[Hashable, ...]
    space: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[Any, Any]
    encoding: dict[Any, Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(zip(self.space, self.shape, strict=True))

    def reference(self, attribute: str) -> str:
        return reference(xr.Variable((), 0, self.attrs, self.encoding), attribute)

    @property
    def units(self) -> str | None:
        return None if self.attrs.get("units") is None else str(self.attrs["units"])


@dataclass(frozen=True)
class Grid:
    """The fields, and in ``static`` all coordinates and helper variables that have no time.

    Cells are numbered in C order over each field's ``space``, one field after another.
    ``optional_coords`` are positions that the training data did not hold as fixed coordinates, so
    later data may lack them. Other places are asked for their ``covariates``, and any
    ``height_map`` serves those that state no elevation.
    """

    fields: tuple[Field, ...]
    static: xr.Dataset
    time_dim: Hashable
    time_attrs: dict[Any, Any]
    member_dim: Hashable | None
    is_dataset: bool
    optional_coords: tuple[Hashable, ...] = ()
    covariates: tuple[Covariate, ...] = ()
    height_map: Covariate | None = None

    @classmethod
    def of(cls, data: Data, dim: Hashable | None, member_dim: Hashable | None) -> "Grid":
        if member_dim is not None and member_dim not in data.dims:
            raise ValueError(
                f"member_dim={member_dim!r} is not a dimension. Choose from {list(data.dims)}."
            )
        data = through_gate(data, dim, [member_dim])
        time_dim = find_time_dim(data, dim, [name for name in data.dims if name != member_dim])
        leading = (time_dim,) if member_dim is None else (member_dim, time_dim)
        fixed = {n for n, each in data.coords.variables.items() if not {*each.dims} & {*leading}}
        data = with_positions(data, leading)
        variables = select_fields(data, leading)
        for name, variable in variables.items():
            warn_if_circular(name, variable)
        whole = data if isinstance(data, xr.Dataset) else data.coords.to_dataset()
        names = {*data.dims, *(name for name, each in whole.variables.items() if each.ndim)}
        if taken := sorted(names.intersection(_RESERVED), key=str):
            raise ValueError(
                f"Results use the name {taken[0]!r}. Rename it in the data with .rename."
            )

        # A scalar date, such as a forecast's start, belongs to the training period.
        dates = [
            name for name, each in whole.variables.items() if not each.ndim and tells_dates(each)
        ]
        static = whole.drop_vars(dates).drop_dims(leading, errors="ignore").copy(deep=True)
        _detach_index_attrs(static)
        for variable in static.variables.values():
            variable.encoding = portable(variable).encoding
        fields = tuple(_describe(name, each, leading, static) for name, each in variables.items())
        stated = data[time_dim].attrs if time_dim in data.coords else {}
        time_attrs = copy.deepcopy({k: v for k, v in stated.items() if k not in _OF_THE_PERIOD})
        is_dataset = isinstance(data, xr.Dataset)
        optional = tuple(name for name in static.coords if name not in fixed)
        return cls(fields, static, time_dim, time_attrs, member_dim, is_dataset, optional)

    @property
    def leading(self) -> tuple[Hashable, ...]:
        return (self.time_dim,) if self.member_dim is None else (self.member_dim, self.time_dim)

    @cached_property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: size for field in self.fields for dim, size in field.sizes.items()}

    @cached_property
    def starts(self) -> np.ndarray:
        """The first cell of each field, and last the number of cells."""
        return np.cumsum([0, *(field.size for field in self.fields)])

    @cached_property
    def covariate_labels(self) -> list[str]:
        return [label for each in self.covariates for label in each.labels]

    def loaded(self) -> "Grid":
        return replace(self, static=self.static.compute())

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """One array (..., *space) for each field, from an array (..., cell)."""
        parts = np.split(values, self.starts[1:-1], axis=-1)
        return [p.reshape(p.shape[:-1] + f.shape) for p, f in zip(parts, self.fields, strict=True)]

    def owners(self, cells: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, cells, side="right") - 1

    def cell_ranks(self) -> np.ndarray:
        """An order of the cells that transposing the data does not change."""
        ranks = []
        for start, field in zip(self.starts, self.fields, strict=False):
            order = np.argsort([str(dim) for dim in field.space])
            counted = np.arange(field.size).reshape(np.take(field.shape, order))
            ranks.append(start + counted.transpose(np.argsort(order)).ravel())
        return np.concatenate(ranks)

    def spatial_coords(self, field: Field) -> dict[Hashable, xr.Variable]:
        """All that a site may give: the field's own coordinates, and any `mapped_coords`."""
        return self.own_coords(field) | self.mapped_coords(field)

    def mapped_coords(self, field: Field) -> dict[Hashable, xr.Variable]:
        """The latitude and longitude of a field that has only a grid mapping to tell them."""
        name = find_mapping(self.static.variables, field.reference("grid_mapping"))
        if name is None:
            return {}
        coords = {n: own for n, own in self.own_coords(field).items() if n in self.static.coords}
        if any(position_role(*each) for each in coords.items()):
            return {}
        return mapped_positions(self.static.variables[name], coords, field.sizes)

    def own_coords(self, field: Field) -> dict[Hashable, xr.Variable]:
        """A field's coordinates in space. A dimension without any is labelled by position."""
        coords = {
            name: variable.copy(deep=False)
            for name, variable in self._coords.items()
            if variable.ndim and set(variable.dims) <= set(field.space)
        }
        for dim in set(field.space) - coords.keys() - self.stacked.keys():
            coords[dim] = xr.Variable((dim,), np.arange(self.sizes[dim]))
        # Not in the data's own order: a Zarr store lists its arrays in another at each opening.
        named = field.reference("coordinates").split()
        others = sorted(coords.keys() - set(field.space), key=lambda n: (n not in named, str(n)))
        return {name: coords[name] for name in (*field.space, *others) if name in coords}

    @cached_property
    def _coords(self) -> dict[Hashable, xr.Variable]:
        """As they are meant. Results carry them as they were written."""
        coords = self.static.coords.variables.items()
        return corrected_positions({n: own for n, own in coords if n not in self.stacked})

    @cached_property
    def stacked(self) -> dict[Hashable, list[Hashable]]:
        """The levels of each dimension that has a MultiIndex."""
        indexes = self.static.xindexes
        return {
            dim: [name for name in indexes.get_all_coords(dim) if name != dim]
            for dim in self.static.dims
            if dim in indexes and indexes.is_multi(dim)
        }

    def geographic(self, field: Field) -> tuple[Hashable, Hashable] | None:
        """The names of a field's latitude and longitude, if it has both of its own."""
        coords = self.own_coords(field)
        latitude, longitude = find_role(coords, "latitude"), find_role(coords, "longitude")
        return None if latitude is None or longitude is None else (latitude, longitude)

    def label(
        self,
        arrays: Sequence[Any],
        leading: Sequence[Hashable] = (),
        coords: xr.Coordinates | None = None,
        attrs: Sequence[Mapping[Any, Any]] | None = None,
    ) -> Any:
        """Dress one array (*leading, *space) for each field like the training data.

        ``coords`` label the leading dimensions. ``attrs`` replace the fields' own.
        """
        variables = {}
        for number, (field, array) in enumerate(zip(self.fields, arrays, strict=True)):
            own = copy.deepcopy(field.attrs if attrs is None else attrs[number])
            variable = xr.Variable((*leading, *field.space), array, own, dict(field.encoding))
            order = [dim for dim in leading if dim not in field.dims]
            order += [dim for dim in field.dims if dim in variable.dims]
            variables[field.name] = variable.transpose(*order)

        labels, indexes = self._labels(leading, coords)
        helpers = [n for n in self.static.data_vars if labels.get(n) is self.static.variables[n]]
        if self.is_dataset:  # A DataArray copies its coordinates itself.
            labels = {name: each.copy(deep=name not in indexes) for name, each in labels.items()}
        variables |= {name: labels.pop(name) for name in helpers}
        merged = xr.Coordinates(labels, indexes=indexes)
        result: Data
        if self.is_dataset:
            result = xr.Dataset(variables, merged, copy.deepcopy(self.static.attrs))
        else:
            name = self.fields[0].name
            result = xr.DataArray(variables[name], merged, name=name)
            result.encoding = variables[name].encoding
        _detach_index_attrs(result)
        _drop_absent_bounds(result)
        return result

    def _labels(
        self, leading: Sequence[Hashable], coords: xr.Coordinates | None
    ) -> tuple[dict[Hashable, xr.Variable], dict[Hashable, xr.Index]]:
        """Joined by hand: aligning and merging would cost more than a step of `assimilate`."""
        labels = {name: v for name, v in self.static.variables.items() if name not in leading}
        indexes = dict(self.static.xindexes)
        if coords is not None:
            steps = {n: v for n, v in coords.variables.items() if n not in self._spatial_names}
            labels |= {name: v if v.chunks is None else v.compute() for name, v in steps.items()}
            indexes |= {name: index for name, index in coords.xindexes.items() if name in steps}
        return labels, indexes

    @cached_property
    def _spatial_names(self) -> set[Hashable]:
        """The names that are the grid's to label: a station's height is not the field's."""
        variables = self.static.variables.items()
        return {*self.sizes, *(name for name, own in variables if own.ndim or locates(name, own))}


def _detach_index_attrs(data: Data) -> None:
    """Even a deep copy shares these, and editing an input or a result must not change a model."""
    for variable in data.coords.variables.values():
        if isinstance(variable, xr.IndexVariable):
            variable.attrs = copy.deepcopy(variable.attrs)


def _drop_absent_bounds(result: Data) -> None:
    """A DataArray cannot hold bounds, and no result holds those of its times."""
    variables = result.variables if isinstance(result, xr.Dataset) else result.coords.variables
    for variable in variables.values():
        for stated in (variable.attrs, variable.encoding):
            if stated.get("bounds") not in (None, *variables):
                del stated["bounds"]


def _describe(
    name: Hashable, variable: xr.Variable, leading: tuple[Hashable, ...], static: xr.Dataset
) -> Field:
    if empty := [dim for dim, size in variable.sizes.items() if not size]:
        raise ValueError(f"The data is empty along {empty[0]!r}. Check the selection that made it.")
    if absent := [dim for dim in leading if dim not in variable.dims]:
        raise ValueError(f"{name!r} lacks the dimension {absent[0]!r}. Broadcast it, or drop it.")
    space = tuple(dim for dim in variable.dims if dim not in leading)
    encoding = {
        k: v for k, v in variable.encoding.items() if k in ("grid_mapping", "cell_measures")
    }
    # A staggered grid, such as POP's, has several latitudes, and each variable names its own.
    along = {n: v for n, v in static.coords.variables.items() if v.ndim and {*v.dims} <= {*space}}
    named = [n for n in str(variable.encoding.get("coordinates")).split() if n in static.coords]
    if named and sum(position_role(*each) == "latitude" for each in along.items()) > 1:
        encoding["coordinates"] = " ".join(named)
    return Field(
        name=name,
        dims=variable.dims,
        space=space,
        shape=tuple(variable.sizes[dim] for dim in space),
        dtype=float_dtype(variable.dtype),
        attrs=result_attrs(variable.attrs, static.variables),
        encoding=encoding,
    )
