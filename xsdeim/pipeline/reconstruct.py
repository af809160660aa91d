"""Turn series into labelled fields, in memory or as dask arrays."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.blocks import synthesis, tiling
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.estimation import local
from xsdeim.numerics.estimation.run import Run, modal_covariance
from xsdeim.pipeline.contents import BasisContents, ModelContents, SpatialChunks
from xsdeim.pipeline.estimate import Estimate, Passes

_BLOCK_VALUES = 2**24


def plan_chunks(
    basis: BasisContents,
    leading: Mapping[Hashable, int],
    spatial: SpatialChunks | None,
    lazy: bool,
    override: Any = None,
) -> list[tuple[Any, ...] | None]:
    """The chunks of each field's array (*leading, *space), or None for memory."""
    grid = basis.grid
    if override is False or (override is None and spatial is None and not lazy):
        return [None] * len(grid.fields)
    asked = _asked_chunks(override, [*leading, *grid.sizes])
    if spatial is None:
        spatial = tuple(tiling.even_chunks(field.shape, basis.n_modes) for field in grid.fields)
    steps = max(1, _BLOCK_VALUES // max(map(math.prod, spatial)))
    default = dict.fromkeys(leading, 1) | dict.fromkeys(list(leading)[-1:], steps)
    # Fields share their chunks, which Dataset.chunks expects; the largest decides.
    shared: dict[Hashable, Any] = {}
    for field, sizes in sorted(zip(grid.fields, spatial, strict=True), key=lambda p: -p[0].size):
        shape = {**leading, **dict(zip(field.space, field.shape, strict=True))}
        own = default | dict(zip(field.space, sizes, strict=True)) | asked | shared
        chunks = tuple(own[dim] for dim in shape)
        chunks = normalize_chunks(chunks, tuple(shape.values()), dtype=field.dtype)
        shared.update(zip(shape, chunks, strict=True))
    return [tuple(shared[dim] for dim in (*leading, *field.space)) for field in grid.fields]


def _asked_chunks(chunks: Any, dims: list[Hashable]) -> dict[Hashable, Any]:
    if chunks is None or chunks is True:
        return {}
    if not isinstance(chunks, Mapping | str | Integral):
        raise TypeError(
            f'chunks must be a dict by dimension, a size, "auto" or False, not {chunks!r}.'
        )
    asked = dict(chunks) if isinstance(chunks, Mapping) else dict.fromkeys(dims, chunks)
    if unknown := [dim for dim in asked if dim not in dims]:
        raise ValueError(f"chunks names {unknown}, but the dimensions are {dims}.")
    for dim, size in asked.items():
        if isinstance(size, Real) and size != -1 and (float(size) < 1 or float(size) % 1):
            raise ValueError(
                f"chunks gives {size} for {dim!r}. Use a positive whole number, or -1 for all."
            )
    return asked


def build_fields(
    basis: BasisContents,
    grid: Grid,
    coefficients: Array,
    leading: Sequence[Hashable],
    coords: xr.Coordinates,
    chunks: Sequence[tuple[Any, ...] | None],
) -> Any:
    return grid.label(_expand(basis, grid, coefficients, chunks), leading, coords)


def build_estimate(
    model: ModelContents, estimate: Estimate, chunks: Sequence[tuple[Any, ...] | None]
) -> list[Array]:
    """One array (*leading, *space) for each field."""
    if estimate.weights is None:
        return _expand(model.basis, model.grid, estimate.coefficients, chunks)
    series, part = [estimate.coefficients, estimate.weights], model.estimator.local_part
    return on_cells(model, local.expand_with_local_part, series, [part], chunks)


def _expand(
    basis: BasisContents, grid: Grid, coefficients: Array, chunks: Sequence[tuple[Any, ...] | None]
) -> list[Array]:
    maps = [basis.pod.mean]
    return _on_grid(synthesis.expand, basis, grid, [coefficients], maps, [], chunks)


def _on_grid(
    kernel: Callable[..., np.ndarray],
    basis: BasisContents,
    grid: Grid,
    series: Sequence[Array],
    maps: Sequence[np.ndarray],
    constants: Sequence[Any],
    chunks: Sequence[tuple[Any, ...] | None],
) -> list[Array]:
    """`synthesize` for each field. The first of the maps (cell) takes the field's type."""
    return [
        synthesis.synthesize(
            kernel, series, modes, [first.astype(field.dtype), *others], constants, chunks=own
        )
        for field, modes, own, first, *others in zip(
            grid.fields, basis.modes.stacks, chunks, *map(grid.split, maps), strict=True
        )
    ]


def _local_errors(
    model: ModelContents, passes: Passes, chunks: Sequence[tuple[Any, ...] | None]
) -> list[Array]:
    which, cases = passes.cases(Run.site_errors, id)
    steps = passes.gather(lambda run: np.column_stack([run.history_lost(), run.seasons]))
    most = max(1, *(len(case.sites) for case in cases))
    sites, errors = np.full((len(cases), most), -1), np.zeros((len(cases), most, most))
    for number, case in enumerate(cases):
        count = len(case.sites)
        sites[number, :count], errors[number, :count, :count] = case.sites, case.covariance
    series, constants = (
        [np.concatenate([which, steps], axis=-1)],
        [sites, errors, model.estimator.local_error],
    )
    return on_cells(model, local.local_standard_error, series, constants, chunks)


def _modal_errors(
    model: ModelContents, passes: Passes, method: str, chunks: Sequence[tuple[Any, ...] | None]
) -> list[Array]:
    basis, cells, estimator = model.basis, model.network.cells, model.estimator
    which, cases = passes.cases(lambda run: run.modal_cases(method), np.ndarray.tobytes)
    floor = np.where(basis.pod.valid, np.sqrt(basis.truncation), np.nan)
    distinct, at = np.unique(cells, return_inverse=True)
    sensor_at = np.full(len(floor), -1, np.int32)
    sensor_at[distinct] = np.arange(len(distinct))
    # With enough modes, interpolation reproduces a cell's mean reading, and so has its error.
    reported = ~np.isnan(passes.gather(lambda run: run.readings))
    counts = reported @ np.eye(len(distinct))[at]
    reproduced = (counts > 0) & ((counts > 0).sum(axis=-1, keepdims=True) <= len(basis.modes))
    reproduced &= method in ("sdeim", "qdeim")
    noise = estimator.instruments.variance.mean
    squares = np.maximum(noise / estimator.scale**2, 1e-6 * basis.truncation[cells])
    pinned = np.sqrt(reported * squares @ np.eye(len(distinct))[at])
    pinned /= np.where(reproduced, counts, np.nan)
    nugget = basis.truncation[cells] * estimator.scale**2 + noise
    covariance = partial(modal_covariance, estimator, method, basis.pod.mode_variance, nugget)
    return _on_grid(
        synthesis.standard_error,
        basis,
        model.grid,
        [which, pinned],
        [floor, sensor_at],
        [np.array(cases), covariance],
        chunks,
    )


def build_standard_error(
    model: ModelContents, passes: Passes, method: str, chunks: Sequence[tuple[Any, ...] | None]
) -> list[Array]:
    if model.estimator.is_local(method):
        return _local_errors(model, passes, chunks)
    return _modal_errors(model, passes, method, chunks)


def on_cells(
    model: ModelContents,
    kernel: Callable[..., np.ndarray],
    series: Sequence[Array],
    constants: Sequence[Any],
    chunks: Sequence[tuple[Any, ...] | None],
) -> list[Array]:
    """Apply a kernel that takes the modes, the mean and the table of cells."""
    maps = [model.basis.pod.mean, model.basis.cell_table]
    return _on_grid(kernel, model.basis, model.grid, series, maps, constants, chunks)


def estimate_at(
    model: ModelContents, estimate: Estimate, rows: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The estimate at some pairs of a step and a cell."""
    basis, values, every = model.basis, np.empty(len(rows)), estimate.step(slice(None))
    distinct, where = np.unique(cells, return_inverse=True)
    modes, order = basis.modes.at(distinct).T, np.argsort(where, kind="stable")
    width = max(1, _BLOCK_VALUES // 4 // len(every.coefficients))
    for start in range(0, len(distinct), width):
        strip = slice(start, start + width)
        field = synthesis.expand(
            every.coefficients, modes[:, strip], basis.pod.mean[distinct[strip]]
        )
        if every.weights is not None:
            table = basis.cell_table[distinct[strip]]
            model.estimator.local_part.add_to(field, every.weights, modes[:, strip], table)
        own = order[slice(*np.searchsorted(where[order], [start, start + width]))]
        values[own] = field[rows[own], where[own] - start]
    return values


def label_fields(
    model: ModelContents,
    arrays: Sequence[Array],
    leading: Sequence[Hashable],
    coords: xr.Coordinates,
) -> Any:
    """Within the model's bounds."""
    bounded = [
        array if np.isinf(bounds).all() else np.clip(array, *_inside(bounds, array.dtype))
        for array, bounds in zip(arrays, model.bounds, strict=True)
    ]
    return model.grid.label(bounded, leading, coords)


def _inside(bounds: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The bounds in another precision, rounded inwards."""
    rounded = bounds.astype(dtype)
    return np.where(
        (rounded - bounds.clip(-1e300, 1e300)) * [1, -1] < 0,
        np.nextafter(rounded, rounded[::-1]),
        rounded,
    )


def label_standard_error(
    model: ModelContents,
    arrays: Sequence[Array],
    leading: Sequence[Hashable],
    coords: xr.Coordinates,
) -> Any:
    grid = model.grid
    attrs = [
        derived_attrs(field.name, field.attrs, "standard error of {}") for field in grid.fields
    ]
    for own, field in zip(attrs, grid.fields, strict=True):
        if "standard_name" in field.attrs:
            own["standard_name"] = f"{field.attrs['standard_name']} standard_error"
    return grid.label(arrays, leading, coords, attrs)


def derived_attrs(
    name: Hashable, attrs: Mapping[Any, Any], phrase: str, units: bool = True
) -> dict[Any, Any]:
    """Attributes for a statistic of a field, without those that describe only the field itself."""
    kept = ("grid_mapping", "cell_measures", *["units"] * units)
    subject = attrs.get("long_name", "the field" if name is None else name)
    return {"long_name": phrase.format(subject)} | {key: attrs[key] for key in kept if key in attrs}
