"""The gate through which every labelled input passes, whichever argument it came by.

`through_gate` dates the data, `decoded_values` leaves NaN for every kind of gap, and `placed` gives
latitudes and longitudes. None of them reads a dask array. Comparing the values with what a model
knows is left to the model.
"""

from collections.abc import Callable, Collection, Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsdeim.labels.conventions import reference
from xsdeim.labels.grid.decoding.codes import FillCodes
from xsdeim.labels.grid.decoding.dimensions import in_one_version
from xsdeim.labels.grid.decoding.fields import Data, decode
from xsdeim.labels.grid.decoding.mappings import find_mapping, mapped_positions
from xsdeim.labels.grid.decoding.positions import corrected_positions, position_role
from xsdeim.labels.grid.decoding.valid_time import with_valid_times
from xsdeim.labels.grid.decoding.validity import ValidRange
from xsdeim.labels.units.quantities import dequantified
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.snapshots import float_dtype


def through_gate(data: Data, time_dim: Hashable = None, others: Collection[Hashable] = ()) -> Any:
    """Plain values at their valid times, in one version. The ``others`` dimensions stay."""
    data = with_valid_times(dequantified(data), time_dim, others)
    return in_one_version(data, [time_dim, *others])


def as_dataset(data: Data, unnamed: Hashable = "_") -> xr.Dataset:
    if isinstance(data := dequantified(data), xr.Dataset):
        return data
    return data.to_dataset(name=unnamed if data.name in (None, *data.coords) else data.name)


def placed(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The variables, with their positions put right, or else with those of their grid mapping."""
    numbers = corrected_positions({n: v for n, v in data.variables.items() if v.dtype.kind != "O"})
    variables = {name: numbers.get(name, own) for name, own in data.variables.items()}
    positions = {name: own for name, own in variables.items() if position_role(name, own)}
    if any(own.ndim for own in positions.values()) or (name := mapping_of(data)) is None:
        return variables
    if not (mapped := mapped_positions(variables[name], variables, data.sizes)):
        return variables
    # A single position beside a map, such as the point below a satellite, is not that of the cells.
    return {name: own for name, own in variables.items() if name not in positions} | mapped


def mapping_of(data: xr.Dataset) -> Hashable | None:
    stated = (reference(own, "grid_mapping") for own in data.variables.values())
    return find_mapping(data.variables, next(filter(None, stated), ""))


def decoded_values(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Unpacked, and NaN wherever the attributes mark a gap. What is no number stays as it is."""
    return without_invalid(decode(name, variable)) if variable.dtype.kind in "fiu" else variable


def without_invalid(
    variable: xr.Variable, points: dict[Hashable, xr.Variable] | None = None
) -> xr.Variable:
    """NaN for fill codes and outside the valid range, everywhere or at some ``points``."""
    rules = [rule for kind in (FillCodes, ValidRange) if (rule := kind.of(variable)) is not None]

    def masked(values: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        for rule in rules:
            values = rule.mask(values, others)
        return values

    if rules and points and variable.chunks is None:
        # A few readings cannot tell codes from data, so one whole step has a say.
        step = variable.isel({dim: -1 for dim in variable.dims if dim not in points})
        series = variable.isel(points)
        return series.copy(deep=False, data=masked(series.values, step.values))
    if rules:
        values = variable.values if variable.chunks is None else variable.data
        valid: Any = by_block(masked, values, float_dtype(variable.dtype))
        variable = variable.copy(deep=False, data=valid)
    return variable.isel(points) if points else variable


def by_block(function: Callable[[np.ndarray], np.ndarray], values: Array, dtype: Any) -> Array:
    if isinstance(values, da.Array):
        return values.map_blocks(function, meta=np.empty((0,) * values.ndim, dtype))
    return function(values)
