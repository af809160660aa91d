"""Run task graphs on the user's dask scheduler, and get arrays to its workers."""

import functools
import io
import math
import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

Array = np.ndarray | da.Array
Chunks = tuple[tuple[int, ...], ...]

# Below the size at which distributed calls a graph large.
_MESSAGE_BYTES = 8_000_000
# Once the cluster is gone, dask's error shows nothing but this key, so the key gives the remedy.
_PIECE = "lost_when_its_cluster_closes__compute_before_that_or_repeat_the_call"
# So many partial results are summed in a row, which keeps few of them in memory.
_CHAIN_LENGTH = 16
_BLAS_LOCK = threading.RLock()
# By the id of each array marked as constant, the tokens of its views.
_TOKENS: dict[int, dict[Any, str]] = {}

# `delayed`, with keys that follow from the arguments.
pure_task = functools.partial(delayed, pure=True)


def active_client() -> Any:
    """The distributed client that ``dask.compute`` would use, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [pool.num_threads for pool in _thread_pools().lib_controllers]


@contextmanager
def limit_blas(n_tasks: int = CPU_COUNT) -> Iterator[None]:
    """Share the cores among this many tasks; dask threads times BLAS threads would overrun them.

    One thread is also fastest for long sequences of small products.
    """
    with ExitStack() as stack:
        # The count is the whole process's. A second thread would note the first one's limit as
        # the count to restore, so it changes nothing.
        if _BLAS_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LOCK.release)
            before = _blas_threads()
            limit = max(1, min([*before, CPU_COUNT // n_tasks]))
            stack.enter_context(_thread_pools().limit(limits=limit))
            if _blas_threads() == before:
                # This may be the user's own limit, which may end before this call does.
                stack.close()
        yield


def mark_constant(array: Array) -> None:
    """Promise that an array's memory never changes, so that each view of it is hashed once."""
    if isinstance(array, np.ndarray) and id(owner := _owner(array)) not in _TOKENS:
        _TOKENS[id(owner)] = {}
        weakref.finalize(owner, _TOKENS.pop, id(owner), None)


def _owner(array: np.ndarray) -> np.ndarray:
    return _owner(array.base) if isinstance(array.base, np.ndarray) else array


def _token(array: np.ndarray) -> str:
    known = _TOKENS.get(id(_owner(array)), {})
    view = (array.ctypes.data, array.shape, array.strides, array.dtype)
    if view not in known:
        # dask hashes in memory order, which gives a square matrix the token of its transpose.
        known[view] = tokenize(np.ascontiguousarray(array), array.shape, str(array.dtype))
    return known[view]


class _ValuePickler(pickle.Pickler):
    """Gives equal values equal bytes, whatever their layout and whatever they have cached."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return np.asarray(value, order="C").__reduce__()
        state = getattr(value, "__dict__", {})
        kept = {
            name: each
            for name, each in state.items()
            if not isinstance(getattr(type(value), name, None), functools.cached_property)
        }
        return (*value.__reduce_ex__(4)[:2], kept) if len(kept) < len(state) else NotImplemented


def _pickled(value: Any) -> np.ndarray:
    pickler = _ValuePickler(buffer := io.BytesIO(), protocol=4)
    # Without its memo, a pickle does not depend on which parts are one object.
    pickler.fast = True
    pickler.dump(value)
    return np.frombuffer(buffer.getvalue(), np.uint8)


class Engine:
    """Where graphs run: the configured scheduler for dask input, local threads for numpy.

    A lazy engine names what it shares by its content, since its graphs may reach the user.
    """

    def __init__(self, lazy: bool) -> None:
        self.client = active_client() if lazy else None
        self.is_lazy = lazy
        self._scheduler = None if lazy else "threads"

    @property
    def n_threads(self) -> int:
        return CPU_COUNT if self.client is None else sum(self.client.nthreads().values()) or 1

    def share(self, array: np.ndarray) -> Delayed:
        """Hand an array to the workers once, outside the graphs that use it."""
        token = _token(array) if self.is_lazy else uuid.uuid4().hex
        if self.client is None:
            return delayed(array, name=f"shared-{token}", traverse=False)
        # Unlike scattered data, a submitted piece survives the loss of its worker.
        pieces = np.array_split(array.ravel(), max(1, math.ceil(array.nbytes / _MESSAGE_BYTES)))
        futures = [
            self.client.submit(np.asarray, piece, key=f"{_PIECE}-{tokenize(token, number)}")
            for number, piece in enumerate(pieces)
        ]
        return delayed(_rejoin)(array.shape, *futures, dask_key_name=f"rejoin-{token}")

    def share_object(self, value: Any) -> Delayed:
        """Like `share`, for anything that can be pickled."""
        if self.client is None:
            token = _token(_pickled(value)) if self.is_lazy else uuid.uuid4().hex
            return delayed(value, name=f"object-{token}", traverse=False)
        return pure_task(pickle.loads)(self.share(_pickled(value)))

    def compute(self, values: Sequence[Any], n_tasks: int = CPU_COUNT) -> list[Any]:
        with limit_blas(n_tasks):
            return delayed(list(values)).compute(scheduler=self._scheduler)

    def persist(self, values: Sequence[Delayed], n_tasks: int = CPU_COUNT) -> list[Delayed]:
        with limit_blas(n_tasks):
            kept = list(dask.persist(*values, scheduler=self._scheduler))
        if self.client is not None:
            from distributed import wait

            # The caller may now drop the inputs, and their release must not overtake the graph.
            wait(kept)
        return kept


def _rejoin(shape: tuple[int, ...], *pieces: np.ndarray) -> np.ndarray:
    return (pieces[0] if len(pieces) == 1 else np.concatenate(pieces)).reshape(shape)


def fold(merge: Callable[[Any, Any], Any], parts: Sequence[Delayed]) -> Delayed:
    """Merge parts in order, as a tree of short chains.

    A chain frees each part as soon as it is made, where a wide reduction would hold them all.
    """
    step = pure_task(merge)
    while len(parts) > 1:
        starts = range(0, len(parts), _CHAIN_LENGTH)
        parts = [functools.reduce(step, parts[start : start + _CHAIN_LENGTH]) for start in starts]
    return parts[0]


def assemble(blocks: Sequence[Any], chunks: Chunks, dtype: np.dtype) -> da.Array:
    """A dask array from its blocks, given in C order as delayed calls or shared arrays."""
    name = f"assemble-{tokenize([block.key for block in blocks], chunks, str(dtype))}"
    keys = [(name, *position) for position in np.ndindex(*map(len, chunks))]
    # Each block's own task, and not an alias. dask fuses an alias with its target in some graphs
    # and not in others, and a cluster warns of a key that stands for two tasks.
    layer: dict[Any, Any] = {
        key: block.dask[block.key].substitute({}, key=key)
        for key, block in zip(keys, blocks, strict=True)
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=blocks)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def as_dask(array: Array, chunks: Any) -> da.Array:
    """Chunk an array without copying it, and without bloating a cluster's graphs."""
    chunks = da.core.normalize_chunks(chunks, array.shape, dtype=array.dtype)
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method="tasks")
    engine = Engine(lazy=True)
    blocks = [engine.share(array[region]) for region in da.core.slices_from_chunks(chunks)]
    return assemble(blocks, chunks, array.dtype)
