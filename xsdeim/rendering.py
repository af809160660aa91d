"""Turn series into labelled fields, in memory or as dask arrays."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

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
    if not isinstance(override, Mapping | str | int | None):
        raise TypeError(
            f'chunks must be a dict by dimension, a size, "auto" or False, not {override!r}.'
        )
    if isinstance(override, Mapping) and (
        unknown := override.keys() - leading.keys() - grid.sizes.keys()
    ):
        raise ValueError(
            f"chunks names {sorted(unknown, key=str)}, but the dimensions are "
            f"{[*leading, *grid.sizes]}."
        )
    if spatial is None:
        spatial = tuple(tiling.even_chunks(field.shape, basis.n_modes) for field in grid.fields)
    # All fields share their time chunks, which Dataset.chunks and to_zarr expect.
    steps = max(1, _BLOCK_VALUES // max(map(math.prod, spatial)))
    default = dict.fromkeys(leading, 1) | dict.fromkeys(list(leading)[-1:], steps)
    plans: list[tuple[Any, ...] | None] = []
    for field, sizes in zip(grid.fields, spatial, strict=True):
        chunks: dict[Hashable, Any] = default | dict(zip(field.space, sizes, strict=True))
        if isinstance(override, Mapping):
            chunks = {dim: override.get(dim, size) for dim, size in chunks.items()}
        elif override is not None and override is not True:
            chunks = dict.fromkeys(chunks, override)
        plans.append(tuple(chunks.values()))
    return plans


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
    covariances: np.ndarray,
    chunks: Sequence[tuple[Any, ...] | None],
) -> Any:
    """``which`` picks the covariance of the coefficients' errors at each step."""
    basis, grid, cells = model.basis, model.grid, model.network.cells
    floor = np.where(basis.decomposition.valid, np.sqrt(basis.truncation), np.nan)
    sensor_at = np.full(len(floor), -1, np.int32)
    distinct, first = np.unique(cells, return_index=True)
    if len(distinct) <= len(basis.modes):
        # S-DEIM then reproduces a reading, so the error in its cell is the sensor's own.
        sensor_at[distinct] = first
    noise = np.maximum(model.noise[grid.owners(cells)], 1e-3 * floor[cells])
    pinned = np.where(np.isnan(readings.values), np.nan, noise)
    series = [which.reshape(*readings.shape, 1), pinned.reshape(*readings.shape, -1)]
    arrays = [
        synthesis.synthesize(
            synthesis.standard_error,
            series,
            modes,
            [base.astype(field.dtype), at],
            [covariances],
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
