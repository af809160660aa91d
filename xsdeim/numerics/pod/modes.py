"""Sweeps over the modes, done where they live: in memory, or in blocks on a cluster."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import dask
import dask.array as da
import numpy as np

from xsdeim.numerics.blocks.engine import Array, mark_constant
from xsdeim.numerics.blocks.snapshots import strips


class Modes:
    """One array (mode, *space) for each field, zero on missing cells, seen as (mode, cell)."""

    def __init__(self, stacks: Sequence[Array]) -> None:
        self.stacks = list(stacks)
        for stack in stacks:
            mark_constant(stack)
        self._starts = np.cumsum([0, *(math.prod(stack.shape[1:]) for stack in stacks)])

    def __len__(self) -> int:
        return len(self.stacks[0])

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.stacks[0], da.Array)

    def at(self, cells: np.ndarray) -> np.ndarray:
        """The rows (cell, mode) of some cells, in float64."""
        owners = np.searchsorted(self._starts, cells, side="right") - 1
        rows = np.empty((len(cells), len(self)))
        for field in np.unique(owners):
            stack, own = self.stacks[field], owners == field
            index = np.unravel_index(cells[own] - self._starts[field], stack.shape[1:])
            if isinstance(stack, da.Array):
                rows[own] = stack.vindex[:, *index].compute()
            else:
                rows[own] = stack[:, *index].T
        return rows

    def combine(self, directions: np.ndarray) -> np.ndarray:
        """``directions @ modes``, to the precision of the modes."""
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        unit = directions / np.where(lengths > 0, lengths, 1)
        combined = self._sweep(partial(_combine, unit), len(directions)).astype(float, copy=False)
        combined *= lengths
        return combined

    def squared_norms(self, factor: np.ndarray) -> np.ndarray:
        """‖factor @ φ‖² for each cell's row φ. A vector stands for a diagonal matrix."""
        return self._sweep(partial(_squared_norms, factor), 1)[0]

    def _sweep(self, function: Callable[[np.ndarray], np.ndarray], n_rows: int) -> np.ndarray:
        results = [
            stack.map_blocks(
                function, chunks=((n_rows,), *stack.chunks[1:]), meta=np.empty((0,) * stack.ndim)
            )
            if isinstance(stack, da.Array)
            else function(stack)
            for stack in self.stacks
        ]
        if self.is_lazy:
            results = list(dask.compute(*results))
        flat = [result.reshape(n_rows, -1) for result in results]
        return flat[0] if len(flat) == 1 else np.hstack(flat)


def _combine(directions: np.ndarray, stack: np.ndarray) -> np.ndarray:
    tile = stack.reshape(len(stack), -1)
    combined = np.empty((len(directions), tile.shape[1]), tile.dtype)
    # Matrix-vector products stream the modes, where a thin matrix product would repack them.
    directions = directions.astype(tile.dtype)
    for strip in strips(tile):
        for row, direction in zip(combined, directions, strict=True):
            np.matmul(direction, tile[:, strip], out=row[strip])
    return combined.reshape(-1, *stack.shape[1:])


def _squared_norms(factor: np.ndarray, stack: np.ndarray) -> np.ndarray:
    tile = stack.reshape(len(stack), -1)
    norms = np.empty(tile.shape[1])
    for strip in strips(tile):
        part = tile[:, strip].astype(float)
        if factor.ndim == 1:
            norms[strip] = factor**2 @ np.square(part, out=part)
        else:
            part = factor @ part
            norms[strip] = np.einsum("mc,mc->c", part, part)
    return norms.reshape(1, *stack.shape[1:])
