"""Turn series into labelled fields, in memory or as dask arrays."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from xsdeim.contents import BasisContents, ModelContents, SpatialChunks
from xsdeim.labels.grid import Grid
from xsdeim.labels.readings import Readings
from xsdeim.numerics import synthesis, tiling
from xsdeim.numerics.engine import Array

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


def render_fields(
    basis: BasisContents,
    grid: Grid,
    coefficients: Array,
    leading: Sequence[Hashable],
    coords: xr.Coordinates,
    chunks: Sequence[tuple[Any, ...] | None],
) -> Any:
    means = grid.split(basis.decomposition.mean)
    arrays = [
        synthesis.synthesize(
            synthesis.expand, [coefficients], modes, [mean.astype(field.dtype)], chunks=own
        )
        for field, modes, mean, own in zip(
            grid.fields, basis.modes.stacks, means, chunks, strict=True
        )
    ]
    return grid.label(arrays, leading, coords)


def render_standard_error(
    model: ModelContents,
    readings: Readings,
    which: np.ndarray,
    cases: np.ndarray,
    chunks: Sequence[tuple[Any, ...] | None],
) -> Any:
    """``which`` picks each step's case of the error model."""
    basis, grid, cells = model.basis, model.grid, model.network.cells
    floor = np.where(basis.decomposition.valid, np.sqrt(basis.truncation), np.nan)
    distinct, at = np.unique(cells, return_inverse=True)
    sensor_at = np.full(len(floor), -1, np.int32)
    sensor_at[distinct] = np.arange(len(distinct))
    # With enough modes S-DEIM reproduces the mean reading in a cell, and so has its error there.
    counts = ~np.isnan(readings.values) @ np.eye(len(distinct))[at]
    reproduced = (counts > 0) & ((counts > 0).sum(axis=-1, keepdims=True) <= len(basis.modes))
    noise = np.maximum(model.noise[grid.owners(distinct)], 1e-3 * floor[distinct])
    pinned = noise / np.sqrt(np.where(reproduced, counts, np.nan))
    estimator = model.estimator
    covariance = partial(estimator.errors.covariance, estimator.sensor_modes, estimator.spin_up)
    series = [which.reshape(*readings.shape, 1), pinned.reshape(*readings.shape, -1)]
    arrays = [
        synthesis.synthesize(
            partial(synthesis.standard_error, covariance=covariance),
            series,
            modes,
            [base.astype(field.dtype), at],
            [cases],
            chunks=own,
        )
        for field, modes, base, at, own in zip(
            grid.fields,
            basis.modes.stacks,
            grid.split(floor),
            grid.split(sensor_at),
            chunks,
            strict=True,
        )
    ]
    attrs = [
        derived_attrs(field.name, field.attrs, "standard error of {}") for field in grid.fields
    ]
    for own, field in zip(attrs, grid.fields, strict=True):
        if "standard_name" in field.attrs:
            own["standard_name"] = f"{field.attrs['standard_name']} standard_error"
    return grid.label(arrays, readings.leading, readings.coords, attrs)


def derived_attrs(
    name: Hashable, attrs: Mapping[Any, Any], phrase: str, units: bool = True
) -> dict[Any, Any]:
    """Attributes for a statistic of a field, without those that describe only the field itself."""
    kept = ("grid_mapping", "cell_measures", *["units"] * units)
    subject = attrs.get("long_name", "the field" if name is None else name)
    return {"long_name": phrase.format(subject)} | {key: attrs[key] for key in kept if key in attrs}
