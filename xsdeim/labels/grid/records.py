"""Take labelled data apart into arrays on the grid, and the labels of its steps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import bounds_of, portable
from xsdeim.labels.grid.alignment import find_indexers
from xsdeim.labels.grid.decoding.fields import Data, decode, describe, find_time_dim
from xsdeim.labels.grid.decoding.gate import by_block, through_gate, without_invalid
from xsdeim.labels.grid.decoding.positions import with_positions
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.units import conversion
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.snapshots import mask_fill_values


@dataclass(frozen=True)
class Record:
    """One array (*leading, *space) for each field. Time is the last leading dimension."""

    arrays: list[Array]
    leading: tuple[Hashable, ...]
    coords: xr.Coordinates
    time_bounds: xr.Variable | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrays[0].shape[: len(self.leading)]

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(zip(self.leading, self.shape, strict=True))

    @property
    def is_lazy(self) -> bool:
        return not all(isinstance(array, np.ndarray) for array in self.arrays)

    def as_series(self, coords: xr.Coordinates) -> xr.DataArray:
        return xr.DataArray(xr.Variable((*self.leading, "sensor"), self.arrays[0]), coords)


def read_record(grid: Grid, data: Data, *, aligned: bool = False) -> Record:
    """Reads nothing from dask. ``aligned`` says that the grid was made from this very data."""
    data, variables, leading = _variables(grid, _prepared(grid, data), grid.fields)
    indexers = {} if aligned else find_indexers(grid, data, list(grid.sizes), "The field")
    arrays = []
    for field, variable in zip(grid.fields, variables, strict=True):
        values = without_invalid(variable).isel(indexers, missing_dims="ignore")
        values = values.transpose(*leading, *field.space)
        arrays.append(_in_units(values.data, variable, field))
    return Record(arrays, leading, leading_coords(data, leading), _time_bounds(data, grid.time_dim))


def read_cells(grid: Grid, data: Data, cells: np.ndarray) -> xr.DataArray:
    record = record_at_cells(grid, data, cells)
    return record.as_series(record.coords)


def record_at_cells(grid: Grid, data: Data, cells: np.ndarray) -> Record:
    """One array (*leading, sensor), which touches only the chunks that hold the cells."""
    owners = grid.owners(cells)
    # Without cells, the first field still gives the steps.
    numbers = np.unique(owners) if len(cells) else np.zeros(1, int)
    fields = [grid.fields[number] for number in numbers]
    data, variables, leading = _variables(grid, _prepared(grid, data), fields)
    dims = list(dict.fromkeys(dim for field in fields for dim in field.space))
    indexers = find_indexers(grid, data, dims, "The field")
    parts = []
    for number, field, variable in zip(numbers, fields, variables, strict=True):
        index = np.unravel_index(cells[owners == number] - grid.starts[number], field.shape)
        points = {
            dim: xr.Variable("sensor", np.arange(size)[indexers.get(dim, slice(None))][along])
            for dim, size, along in zip(field.space, field.shape, index, strict=True)
        }
        values = without_invalid(variable, points).transpose(*leading, "sensor").data
        parts.append(_in_units(masked_floats(values, field), variable, field))
    series = parts[0]
    if len(parts) > 1:
        series = np.concatenate(parts, axis=-1)[..., np.argsort(np.argsort(owners, kind="stable"))]
    series = _evenly_chunked(xr.Variable((*leading, "sensor"), series)).data
    bounds = _time_bounds(data, grid.time_dim)
    return Record([series], leading, leading_coords(data, leading), bounds)


def leading_coords(data: Data, leading: Sequence[Hashable]) -> xr.Coordinates:
    """The scalar coordinates, and those along the leading dimensions."""
    variables = {
        name: _evenly_chunked(portable(variable))
        for name, variable in data.coords.variables.items()
        if set(variable.dims) <= set(leading)
    }
    indexes = {name: index for name, index in data.xindexes.items() if name in variables}
    return xr.Coordinates(variables, indexes=indexes)


def adopt_layout(grid: Grid, data: Data, dim: Hashable | None, member_dim: Hashable | None) -> Grid:
    """The cells and units of a basis, with the names, order and attributes of other data."""
    if dim is None and grid.time_dim in data.dims:
        dim = grid.time_dim
    if member_dim is None and grid.member_dim in data.dims:
        member_dim = grid.member_dim
    data = _prepared(replace(grid, member_dim=member_dim), data)
    arrays = [_pick(grid, data, field) for field in grid.fields]
    find_indexers(grid, data, list(grid.sizes), "The field")
    other = Grid.of(data if grid.is_dataset else arrays[0], dim, member_dim)
    theirs = {field.name: field for field in other.fields}
    fields = []
    for field, array in zip(grid.fields, arrays, strict=True):
        own = theirs.get(array.name)
        if own is None or set(own.space) != set(field.space):
            raise ValueError(
                f"{describe(array.name)} has the dimensions {array.dims}, and the basis has time "
                f"and {field.space}. Name an ensemble's dimension with member_dim=."
            )
        attrs = own.attrs | ({} if field.units is None else {"units": field.attrs["units"]})
        fields.append(replace(own, space=field.space, shape=field.shape, attrs=attrs))
    return replace(
        other, fields=tuple(fields), static=grid.static, optional_coords=grid.optional_coords
    )


def _prepared(grid: Grid, data: Any) -> Data:
    """Changed as `Grid.of` changes the training data."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(f"The field must be a DataArray or a Dataset, not {type(data).__name__}.")
    data = through_gate(data, grid.time_dim, [*grid.sizes, grid.member_dim])
    spatial = {*grid.sizes, *grid.static.dims}
    leading = [dim for dim in data.dims if dim not in spatial]
    return with_positions(data, leading, [field.name for field in grid.fields])


def _pick(grid: Grid, data: Data, field: Field) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        if not grid.is_dataset or data.name == field.name:
            return data
    elif field.name in data.data_vars:
        return data[field.name]
    raise ValueError(f"The data lacks the variable {field.name!r}. Pass a Dataset that holds it.")


def _variables(
    grid: Grid, data: Data, fields: Sequence[Field]
) -> tuple[Data, list[xr.Variable], tuple[Hashable, ...]]:
    """The data with time under the grid's name, the fields' variables, and the leading dims."""
    first = _pick(grid, data, fields[0])
    extra = [dim for dim in first.dims if dim not in grid.sizes]
    stamps = data.coords.variables.get(grid.time_dim)
    if stamps is not None and grid.time_dim not in extra and stamps.dims in [(d,) for d in extra]:
        return _variables(grid, data.swap_dims({stamps.dims[0]: grid.time_dim}), fields)
    named_otherwise = extra and grid.time_dim not in {*extra, *data.coords}
    if named_otherwise and set(fields[0].space) <= set(first.dims):
        data = data.rename({find_time_dim(first, None, extra): grid.time_dim})
        return _variables(grid, data, fields)
    leading = tuple(sorted(extra, key=lambda dim: dim == grid.time_dim))
    variables = []
    for field in fields:
        array = _pick(grid, data, field)
        if set(array.dims) != {*leading, *field.space}:
            raise ValueError(
                f"{describe(array.name)} is on another grid: it has the dimensions {array.dims}, "
                f"and the training grid has {field.space}. Rename or regrid it to match."
            )
        if not array.size:
            raise ValueError(f"{describe(array.name)} is empty. Check the selection that made it.")
        variables.append(decode(array.name, array.variable))
    return data, variables, leading


def _time_bounds(data: Data, dim: Hashable) -> xr.Variable | None:
    """As (time, 2), or (2,) for a lone snapshot. Only a Dataset can hold them."""
    bounds = bounds_of(data.variables, dim) if isinstance(data, xr.Dataset) else None
    return bounds if bounds is not None and bounds.shape[-1] == 2 else None


def _evenly_chunked(variable: xr.Variable) -> xr.Variable:
    """Slicing leaves a short first chunk, which Zarr cannot store."""
    if variable.chunks is None:
        return variable
    sizes = [-1 if dim == "sensor" else max(own) for dim, own in variable.chunksizes.items()]
    return variable.copy(deep=False, data=variable.data.rechunk(tuple(sizes)))


def masked_floats(values: Array, field: Field) -> Array:
    """With NaN for undeclared fill values, which any arithmetic would disguise."""
    dtype = np.result_type(values.dtype, field.dtype)
    return by_block(mask_fill_values, values.astype(dtype), dtype)


def _in_units(values: Array, variable: xr.Variable, field: Field) -> Array:
    if variable.chunks is None:
        values = np.asarray(values)
    factor, offset = conversion(
        variable.attrs.get("units"), field.units, "the field", variable.attrs, field.attrs
    )
    # A fill value would no longer be recognised once it is converted.
    return values if (factor, offset) == (1, 0) else masked_floats(values, field) * factor + offset
