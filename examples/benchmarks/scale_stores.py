"""The synthetic Zarr stores of the scale benchmark.

Each holds float32 temperatures with 28 % land: 300 smooth patterns with red-noise amplitudes
that fall off as 1/k^0.7, plus white noise. A chunk is 50 steps of 360 x 720 cells.
"""

import functools
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from scipy.signal import lfilter

CHUNKS = (50, 360, 720)
SHAPES = {
    "base": (2_000, 360, 720),
    # A little over ten times the record, to make 20 GiB.
    "long": (20_750, 360, 720),
    "wide": (2_000, 720, 3_600),
}
RANK = 300
LAND = 0.28


def open_store(folder: Path, name: str) -> xr.DataArray:
    return xr.open_zarr(folder / f"{name}.zarr", consolidated=False)["sst"]


def write_store(folder: Path, name: str) -> None:
    if (folder / f"{name}.zarr").exists():
        return
    n_steps, n_lat, n_lon = shape = SHAPES[name]
    shocks = np.random.default_rng(0).standard_normal((n_steps, RANK))
    amplitudes = lfilter([0.44], [1, -0.9], shocks, axis=0) * np.arange(1, RANK + 1) ** -0.7
    series = da.from_array(amplitudes.astype("float32")[:, :, None], (CHUNKS[0], -1, 1))
    chunks = da.core.normalize_chunks(CHUNKS, shape)
    tiles = da.empty((1, *map(len, chunks[1:])), chunks=1)
    coords = {
        "time": xr.date_range("1970-01-01", periods=n_steps),
        "lat": np.linspace(-89.75, 89.75, n_lat),
        "lon": np.linspace(0, 360, n_lon, endpoint=False),
    }
    values = da.map_blocks(
        _block, series, tiles, chunks=chunks, meta=np.empty((0, 0, 0), "float32")
    )
    field = xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "K"})
    draft = folder / f"{name}.partial"
    field.to_zarr(draft, mode="w", consolidated=False)
    draft.rename(folder / f"{name}.zarr")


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
