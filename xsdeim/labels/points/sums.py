"""Observations that are any weighted sums of the field."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.grid.alignment import find_indexers
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.points.columns import dataset_columns
from xsdeim.labels.points.containers import Points
from xsdeim.labels.points.extents.bounds import bounds_of_points
from xsdeim.labels.points.extents.periods import Periods, methods_in_time
from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.labels.units.quantities import dequantified
from xsdeim.numerics.blocks.snapshots import mask_sentinels
from xsdeim.numerics.footprints import Entries, Footprints
from xsdeim.numerics.sizes import BLOCK_VALUES


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """Observations of Σ weights × field, for ``points=``: a basin's mean, or a radial velocity.

    Parameters
    ----------
    values : DataArray
        Along time and one further dimension, with NaN where there is none.
    weights : DataArray or Dataset
        Along that dimension and the model's grid, and along time if they change. A Dataset has
        them for several of the model's variables. They are not normalised. NaN counts as zero, and
        so does any weight on a masked cell.
    noise : float or DataArray, optional
        The standard deviation of each value's error, in its units. By default that of a point,
        times the sum of the weights' sizes.

    Examples
    --------
    >>> import xarray as xr, xsdeim
    >>> field = xsdeim.systems.lorenz96(410)
    >>> model = field[:400].sdeim.fit(20, n_sensors=0)
    >>> halves = xr.concat([field.site < 20, field.site >= 20], "half") / 20
    >>> means = xsdeim.WeightedSums(field[400:].dot(halves), halves, noise=0.01)
    >>> model.reconstruct(points=means).shape
    (10, 40)
    """

    values: xr.DataArray
    weights: xr.DataArray | xr.Dataset
    noise: float | xr.DataArray | None = None

    def __post_init__(self) -> None:
        kinds: dict[str, Any] = {"values": xr.DataArray, "weights": xr.DataArray | xr.Dataset}
        for name, kind in kinds.items():
            if not isinstance(given := getattr(self, name), kind):
                raise TypeError(
                    f"The {name} of WeightedSums must be labelled xarray data, not "
                    f"{type(given).__name__}."
                )


def read_sums(grid: Grid, clock: Clock, valid: np.ndarray, sums: WeightedSums) -> Points:
    """Each is divided by the sum of its weights' sizes, so that it has the size of the field."""
    values, by_field = dequantified(sums.values), _by_field(grid, dequantified(sums.weights))
    if len(others := [dim for dim in values.dims if dim != grid.time_dim]) > 1:
        raise ValueError(
            f"The values of WeightedSums lie along {others}, and may have one dimension beside "
            f"{grid.time_dim!r}. Stack them, or give a list of WeightedSums."
        )
    # The weights need a row for each label of the dimensions that they vary along.
    sizes = {
        d: n for d, n in values.sizes.items() if any(d in own.dims for own in by_field.values())
    }
    parts = [part for n, own in by_field.items() for part in _entries(grid, n, own, values, sizes)]
    rows, cells, weights = map(np.concatenate, zip(*parts, strict=True))
    count, weights = int(np.prod([*sizes.values()])), weights * valid[cells]
    norms = np.bincount(rows, np.abs(weights), count)
    footprints, locations = Footprints.of(
        (rows, cells, weights / np.where(norms > 0, norms, 1)[rows]), count
    )
    numbers = xr.Variable(tuple(sizes), np.arange(count).reshape(*sizes.values(), -1)[..., 0])
    which = numbers.set_dims(dict(values.sizes)).values.ravel()

    data = values.to_dataset(name="value")
    columns, raw = (
        dataset_columns(grid, data, "value", "value"),
        mask_sentinels(values.values.ravel().astype(float)),
    )
    if (is_empty := (seen := ~np.isnan(raw)) & (norms[which] == 0)).any():
        raise ValueError(
            f"{is_empty.sum()} values of WeightedSums have no weight on any cell with data. Check "
            "their weights, or make those values NaN."
        )
    field, first = grid.fields[next(iter(by_field))], next(iter(by_field.values()))
    how = methods_in_time(grid, field, columns, "value")
    periods = Periods.read(grid, clock, columns, bounds_of_points(data, "value"), how, seen)
    factor, offset = _conversion(values, first, field)
    scale = (factor / np.where(how == "sum", periods.spans, 1))[seen] / norms[which[seen]]
    totals = np.bincount(rows, weights, count)[which[seen]] / norms[which[seen]]
    return Points.of(
        periods.coords,
        periods.n_times,
        periods.rows[seen],
        locations=locations[which[seen]],
        values=raw[seen] * scale + offset * totals,
        noise=_noise(sums.noise, values)[seen] * np.abs(scale),
        codes=fill_codes(raw[seen]),
        spans=periods.spans[seen],
        footprints=footprints,
    )


def _by_field(grid: Grid, weights: xr.DataArray | xr.Dataset) -> dict[int, xr.DataArray]:
    names = [field.name for field in grid.fields]
    if isinstance(weights, xr.DataArray):
        given = {names[0] if len(names) == 1 else weights.name: weights}
    else:
        given = {name: weights[name] for name in weights.data_vars if name not in grid.static}
    if not given or not all(name in names for name in given):
        raise ValueError(
            f"The weights of WeightedSums are for {list(given)}, and the model's variables are "
            f"{names}. Give a Dataset of weights under those names."
        )
    return {names.index(name): own for name, own in given.items()}


def _entries(
    grid: Grid,
    number: int,
    weights: xr.DataArray,
    values: xr.DataArray,
    sizes: Mapping[Hashable, int],
) -> Iterator[Entries]:
    """One field's weights that are not zero, with their rows in C order of the ``sizes``."""
    field, what = grid.fields[number], "The weights' array of WeightedSums"
    if extra := [dim for dim in weights.dims if dim not in (*field.space, *sizes)]:
        raise ValueError(
            f"The weights of WeightedSums are on another grid: they lie along {extra}, the field "
            f"along {list(field.space)}, and the values along {list(values.dims)}. Regrid "
            "or rename them."
        )
    space = [dim for dim in weights.dims if dim in field.space]
    weights = weights.drop_vars(
        [n for n, own in weights.coords.items() if {*own.dims}.isdisjoint(weights.dims)]
    )
    weights = weights.isel(find_indexers(grid, weights, space, what))
    weights = _like(weights, values, "weights")
    shape = *sizes.values(), 1
    index, height = (
        np.unravel_index(np.arange(np.prod(shape)), shape),
        max(1, BLOCK_VALUES // field.size),
    )
    for start in range(0, len(index[0]), height):
        chosen = {
            dim: xr.Variable("_row", own[start : start + height])
            for dim, own in zip(sizes, index, strict=False)
        }
        block = weights.variable.isel(chosen, missing_dims="ignore").compute()
        count = len(index[0][start : start + height])
        block = block.copy(data=block.to_numpy()).set_dims({"_row": count, **field.sizes})
        if np.isinf(
            dense := np.nan_to_num(
                block.values.reshape(count, -1).astype(float), posinf=np.inf, neginf=-np.inf
            )
        ).any():
            raise ValueError("The weights of WeightedSums must be finite or NaN. Correct them.")
        rows, cells = np.nonzero(dense)
        yield start + rows, grid.starts[number] + cells, dense[rows, cells]


def _like(given: xr.DataArray, values: xr.DataArray, what: str) -> xr.DataArray:
    """At the labels of the ``values``, along the dimensions that they share."""
    for dim in (dim for dim in given.dims if dim in values.dims):
        if dim in given.indexes and dim in values.indexes:
            if given.indexes[dim].equals(values.indexes[dim]):
                continue
            if values.indexes[dim].isin(given.indexes[dim]).all():
                given = given.sel({dim: values[dim]})
                continue
        elif given.sizes[dim] == values.sizes[dim]:
            continue
        raise ValueError(
            f"The {what} of WeightedSums lack some labels of the values' {dim!r}. Give them all."
        )
    return given


def _noise(noise: float | xr.DataArray | None, values: xr.DataArray) -> np.ndarray:
    given = _like(
        dequantified(xr.DataArray(np.nan if noise is None else noise)), values, "noise values"
    )
    if extra := [dim for dim in given.dims if dim not in values.dims]:
        raise ValueError(
            f"The noise of WeightedSums lies along {extra}, unlike the values. Label it like them."
        )
    factor = conversion(given.attrs.get("units"), values.attrs.get("units"), "the noise")[0]
    return given.variable.set_dims(dict(values.sizes)).values.ravel() * abs(factor)


def _conversion(values: xr.DataArray, weights: xr.DataArray, field: Field) -> tuple[float, float]:
    """Weights with units of their own, such as areas, give a sum whose units are not checked."""
    units = values.attrs.get("units")
    if "units" in weights.attrs and not is_convertible(units, field.units):
        return 1, 0
    return conversion(units, field.units, "the values of WeightedSums", values.attrs, field.attrs)
