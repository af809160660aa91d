"""Reuse the memory of partial sums within a pass.

Every block yields a partial sum as large as the sketch, and having the operating system map
fresh pages for each costs about as much as computing it.
"""

import collections
import math
import weakref
from typing import Any

import numpy as np

_SPARES = 3


class Buffers:
    """Hands out uninitialised arrays, and takes one back once nothing refers to it."""

    def __init__(self, n_spares: int = _SPARES) -> None:
        self._spares: collections.deque[np.ndarray] = collections.deque(maxlen=n_spares)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # A worker gets a copy with every task and keeps it long after, spares and all.
        return Buffers, (0,)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        n_bytes = math.prod(shape) * dtype.itemsize
        try:
            memory = self._spares.pop()
        except IndexError:
            memory = np.empty(0, np.uint8)
        if not n_bytes <= len(memory) <= 2 * n_bytes:
            memory = np.empty(n_bytes, np.uint8)
        return np.asarray(_Loan(memory, shape, dtype, self._spares))

    def add(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.add(one, other, out=self.empty(one.shape, np.result_type(one, other)))


class _Loan:
    """The base of an array and of all its views, so it lives exactly as long as they do."""

    def __init__(
        self, memory: np.ndarray, shape: tuple[int, ...], dtype: np.dtype, spares: Any
    ) -> None:
        self._memory, self._spares = memory, weakref.ref(spares)
        self.__array_interface__ = memory.__array_interface__ | {
            "shape": shape,
            "typestr": dtype.str,
            "descr": dtype.descr,
        }

    def __del__(self) -> None:
        if (spares := self._spares()) is not None:
            spares.append(self._memory)
