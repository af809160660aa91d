"""Build fields (*leading, *space) from series and modes, at once or block by block."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from xsdeim.numerics.blocks.engine import Array, Engine, as_dask, limit_blas, mark_constant


def expand(coefficients: np.ndarray, modes: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """``mean + coefficients @ modes``; the mean's NaN mask the missing cells."""
    series = coefficients.reshape(-1, len(modes)).astype(modes.dtype)
    field = series @ modes.reshape(len(modes), -1)
    field += mean.reshape(-1)
    return field.reshape(coefficients.shape[:-1] + mean.shape).astype(mean.dtype, copy=False)


def standard_error(
    which: np.ndarray,
    pinned: np.ndarray,
    modes: np.ndarray,
    floor: np.ndarray,
    sensor_at: np.ndarray,
    cases: np.ndarray,
    covariance: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The root of φᵀCφ + floor², where C is the covariance of the case that ``which`` picks.

    Where ``pinned`` (*leading, sensor) is a number, it replaces the result in that sensor's cell.
    Steps with a negative ``which`` are NaN.
    """
    tile, steps = modes.reshape(len(modes), -1).astype(float), which.ravel()
    result = np.full((len(steps), tile.shape[1]), np.nan, floor.dtype)
    for case in np.unique(steps[steps >= 0]):
        variance = np.einsum("mc,mc->c", covariance(cases[case]) @ tile, tile)
        result[steps == case] = np.hypot(np.sqrt(np.abs(variance)), floor.ravel())
    cells = np.flatnonzero(sensor_at >= 0)
    known = pinned.reshape(len(steps), -1)[:, sensor_at.ravel()[cells]]
    result[:, cells] = np.where(np.isnan(known), result[:, cells], known)
    return result.reshape(which.shape[:-1] + floor.shape)


def synthesize(
    kernel: Callable[..., np.ndarray],
    series: Sequence[Array],
    modes: Array,
    maps: Sequence[np.ndarray],
    constants: Sequence[Any] = (),
    *,
    chunks: tuple[Any, ...] | None,
) -> Array:
    """Call ``kernel(*series, modes, *maps, *constants)``, on blocks unless ``chunks`` is None.

    Series are (*leading, any), maps are (*space), and the result has the first map's type.
    Equal arguments give equal dask names. ``modes`` is hashed only once, so it must never change.
    """
    if chunks is None:
        return kernel(*series, np.asarray(modes), *maps, *constants)
    mark_constant(modes)
    n_leading = series[0].ndim - 1
    shape = series[0].shape[:-1] + maps[0].shape
    chunks = da.core.normalize_chunks(chunks, shape, dtype=maps[0].dtype)
    axes = tuple(f"axis-{number}" for number in range(len(shape)))
    leading, space = axes[:n_leading], axes[n_leading:]
    arguments: list[Any] = []
    for number, each in enumerate(series):
        arguments += [as_dask(each, (*chunks[:n_leading], -1)), (*leading, f"series-{number}")]
    arguments += [as_dask(modes, (-1, *chunks[n_leading:])), ("mode", *space)]
    for each in maps:
        arguments += [as_dask(each, chunks[n_leading:]), space]
    for number, each in enumerate(constants):
        if isinstance(each, np.ndarray):
            own = tuple(f"constant-{number}-{axis}" for axis in range(each.ndim))
            arguments += [as_dask(each, -1), own]
        else:
            arguments += [Engine(lazy=True).share_object(each), None]
    meta = np.empty((0,) * len(shape), maps[0].dtype)
    task = partial(_sharing_cores, math.prod(map(len, chunks)), kernel)
    return da.blockwise(task, axes, *arguments, concatenate=True, meta=meta, token=kernel.__name__)


def _sharing_cores(n_tasks: int, kernel: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    with limit_blas(n_tasks):
        return kernel(*arguments)
