"""The synthetic Zarr store of the scale benchmark.

It holds float32 temperatures with 28 % land: 300 smooth patterns with red-noise amplitudes
that fall off as 1/k^0.7, plus white noise. A chunk is 50 steps of 360 x 720 cells.
"""

import functools
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.signal import lfilter

CHUNKS = (50, 360, 720)
SHAPE = (2_000, 360, 720)
RANK = 300
LAND = 0.28


def open_store(folder: Path, repeated_along: str | None = None) -> xr.DataArray:
    """For a store of ten times the size, the same one is read ten times, end to end."""
    field = xr.open_zarr(folder / "base.zarr", consolidated=False)["sst"]
    if repeated_along is None:
        return field
    copies = [da.from_zarr(folder / "base.zarr" / "sst", name=f"copy-{n}") for n in range(10)]
    values = da.concatenate(copies, field.get_axis_num(repeated_along))
    return xr.DataArray(values, _coords(values.shape), field.dims, "sst", field.attrs)


def write_store(folder: Path) -> None:
    if (folder / "base.zarr").exists():
        return
    n_steps = SHAPE[0]
    shocks = np.random.default_rng(0).standard_normal((n_steps, RANK))
    amplitudes = lfilter([0.44], [1, -0.9], shocks, axis=0) * np.arange(1, RANK + 1) ** -0.7
    series = da.from_array(amplitudes.astype("float32")[:, :, None], (CHUNKS[0], -1, 1))
    chunks = da.core.normalize_chunks(CHUNKS, SHAPE)
    tiles = da.empty((1, *map(len, chunks[1:])), chunks=1)
    values = da.map_blocks(
        _block, series, tiles, chunks=chunks, meta=np.empty((0, 0, 0), "float32")
    )
    field = xr.DataArray(values, _coords(SHAPE), ("time", "lat", "lon"), "sst", {"units": "K"})
    draft = folder / "base.partial"
    field.to_zarr(draft, mode="w", consolidated=False)
    draft.rename(folder / "base.zarr")


def _coords(shape: tuple[int, ...]) -> dict[str, Any]:
    return {
        "time": xr.date_range("1970-01-01", periods=shape[0]),
        "lat": np.linspace(-89.75, 89.75, shape[1]),
        "lon": np.linspace(0, 360, shape[2], endpoint=False),
    }


def _block(amplitudes: np.ndarray, _: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
    along_lat, along_lon, land = _patterns(*block_id[1:])
    values = (along_lat * amplitudes[:, None, :, 0]) @ along_lon
    values += 288 + 0.1 * np.random.default_rng(block_id).standard_normal(CHUNKS, "float32")
    values[:, land] = np.nan
    return values


@functools.cache
def _patterns(row: int, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pattern is a wave in latitude times one in longitude, shorter for weaker ones."""
    rng = np.random.default_rng([1, row, column])
    reach = 2 + 3 * np.sqrt(np.arange(RANK))
    along_lat, along_lon = (
        2
        * np.cos(
            np.linspace(0, np.pi, size)[:, None] * rng.uniform(0, reach) + rng.uniform(0, 7, RANK)
        )
        for size in CHUNKS[1:]
    )
    height = along_lat[:, :20] @ along_lon[:, 20:40].T
    land = height > np.quantile(height, 1 - LAND)
    return along_lat.astype("float32"), along_lon.T.astype("float32"), land
