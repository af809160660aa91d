"""Run task graphs on the user's dask scheduler, and get arrays to its workers."""

import functools
import math
import pickle
import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

Array = np.ndarray | da.Array
Chunks = tuple[tuple[int, ...], ...]

# Below the size at which distributed calls a graph large.
_MESSAGE_BYTES = 8_000_000
_CHAIN_LENGTH = 16


def active_client() -> Any:
    """The distributed client that ``dask.compute`` would use, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def limit_blas(n_tasks: int = CPU_COUNT) -> AbstractContextManager[Any]:
    """Share the cores among this many tasks; dask threads times BLAS threads would overrun them.

    One thread is also fastest for long sequences of small products.
    """
    allowed = min((pool.num_threads for pool in _thread_pools().lib_controllers), default=1)
    return _thread_pools().limit(limits=max(1, min(allowed, CPU_COUNT // n_tasks)))


class Engine:
    """Where graphs run: the configured scheduler for dask input, local threads for numpy."""

    def __init__(self, lazy: bool) -> None:
        self.client = active_client() if lazy else None
        self._scheduler = None if lazy else "threads"

    def share(self, array: np.ndarray) -> Delayed:
        """Hand an array to the workers once, outside the graphs that use it."""
        if self.client is None:
            return self.share_object(array)
        # Unlike scattered data, a submitted piece survives the loss of its worker.
        pieces = np.array_split(array.ravel(), max(1, math.ceil(array.nbytes / _MESSAGE_BYTES)))
        futures = [self.client.submit(np.asarray, piece, pure=False) for piece in pieces]
        return delayed(_rejoin)(array.shape, *futures)

    def share_object(self, value: Any) -> Delayed:
        """Like `share`, for anything that can be pickled."""
        if self.client is None:
            return delayed(value, name=f"shared-{uuid.uuid4().hex}", traverse=False)
        return delayed(pickle.loads)(self.share(np.frombuffer(pickle.dumps(value), np.uint8)))

    def compute(self, values: Sequence[Any], n_tasks: int = CPU_COUNT) -> list[Any]:
        with limit_blas(n_tasks):
            return delayed(list(values)).compute(scheduler=self._scheduler)

    def persist(self, values: Sequence[Delayed], n_tasks: int = CPU_COUNT) -> list[Delayed]:
        with limit_blas(n_tasks):
            return list(dask.persist(*values, scheduler=self._scheduler))


def _rejoin(shape: tuple[int, ...], *pieces: np.ndarray) -> np.ndarray:
    return (pieces[0] if len(pieces) == 1 else np.concatenate(pieces)).reshape(shape)


def fold(merge: Callable[[Any, Any], Any], parts: Sequence[Delayed]) -> Delayed:
    """Merge parts in order, as a tree of short chains.

    A chain frees each part as soon as it is made, where a wide reduction would hold them all.
    """
    step = delayed(merge)
    while len(parts) > 1:
        starts = range(0, len(parts), _CHAIN_LENGTH)
        parts = [functools.reduce(step, parts[start : start + _CHAIN_LENGTH]) for start in starts]
    return parts[0]


def assemble(blocks: Sequence[Any], chunks: Chunks, dtype: np.dtype) -> da.Array:
    """A dask array from its blocks, given in C order."""
    name = f"assemble-{uuid.uuid4().hex}"
    positions = np.ndindex(*map(len, chunks))
    layer: dict[Any, Any] = {
        (name, *position): block.key for position, block in zip(positions, blocks, strict=True)
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=blocks)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def as_dask(array: Array, chunks: Any) -> da.Array:
    """Chunk an array without copying or hashing it, and without bloating a cluster's graphs."""
    chunks = da.core.normalize_chunks(chunks, array.shape, dtype=array.dtype)
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method="tasks")
    engine = Engine(lazy=True)
    blocks = [engine.share(array[region]) for region in da.core.slices_from_chunks(chunks)]
    return assemble(blocks, chunks, array.dtype)
