"""Cut the cells of one or more fields into tiles that follow the stored chunks.

Cells are numbered in C order, one field after another.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xsdeim.numerics.blocks.engine import Array, Chunks, Engine, assemble, pure_task
from xsdeim.numerics.sizes import TILE_VALUES


def merge_chunks(sizes: tuple[int, ...], target: float) -> tuple[int, ...]:
    """Join neighbouring chunks for as long as they stay within the target size."""
    merged = [sizes[0]]
    for size in sizes[1:]:
        if merged[-1] + size <= target or not size or not merged[-1]:
            merged[-1] += size
        else:
            merged.append(size)
    return tuple(merged)


def block_size(chunks: Chunks) -> int:
    return math.prod(map(max, chunks))


def grow_blocks(chunks: Chunks, target: float) -> Chunks:
    """Join chunks, innermost axis first, while a block has at most ``target`` elements."""
    grown = list(chunks)
    for axis in reversed(range(len(grown))):
        others = block_size(tuple(grown)) // max(grown[axis])
        grown[axis] = merge_chunks(grown[axis], target / others)
    return tuple(grown)


def shrink_blocks(chunks: Chunks, limit: int) -> Chunks:
    """Split chunks, outermost axis first, until a block has at most ``limit`` elements."""
    shrunk = list(chunks)
    for axis, sizes in enumerate(chunks):
        longest = max(1, limit // (block_size(tuple(shrunk)) // max(sizes)))
        shrunk[axis] = tuple(
            len(piece)
            for size in sizes
            for piece in np.array_split(np.arange(size), math.ceil(size / longest))
        )
    return tuple(shrunk)


def even_chunks(shape: tuple[int, ...], n_layers: int) -> tuple[int, ...]:
    """Chunk lengths that keep a stack of this many layers within a tile's size."""
    whole = tuple((size,) for size in shape)
    return tuple(map(max, shrink_blocks(whole, TILE_VALUES // n_layers)))


def block_indices(chunks: Chunks) -> list[np.ndarray]:
    """The flat C-order indices of the elements of each block."""
    shape = tuple(map(sum, chunks))
    indices = np.arange(math.prod(shape)).reshape(shape)
    return [indices[region].ravel() for region in da.core.slices_from_chunks(chunks)]


@dataclass(frozen=True)
class Tiling:
    """The spatial chunks of each field. A tile is one such chunk, flattened."""

    chunks: tuple[Chunks, ...]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(map(sum, chunks)) for chunks in self.chunks]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @cached_property
    def cells(self) -> list[np.ndarray]:
        """The cell numbers in each tile."""
        starts = np.cumsum([0, *self.sizes[:-1]])
        return [
            start + indices
            for start, chunks in zip(starts, self.chunks, strict=True)
            for indices in block_indices(chunks)
        ]

    @cached_property
    def regions(self) -> list[tuple[int, tuple[slice, ...]]]:
        """The field that each tile belongs to, and its place there."""
        return [
            (field, region)
            for field, chunks in enumerate(self.chunks)
            for region in da.core.slices_from_chunks(chunks)
        ]

    def whole(self) -> "Tiling":
        return Tiling(tuple(tuple((size,) for size in shape) for shape in self.shapes))

    def split_vector(self, values: np.ndarray, engine: Engine) -> list[Delayed]:
        return [engine.share(values[cells]) for cells in self.cells]

    def join_vector(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        values = np.empty(sum(self.sizes), np.result_type(*{piece.dtype for piece in pieces}))
        for cells, piece in zip(self.cells, pieces, strict=True):
            values[cells] = piece
        return values

    def split(self, stacks: Sequence[Array], engine: Engine) -> list[Delayed]:
        """Tiles (layer, cell) from one array (layer, *space) for each field."""
        blocks: list[Delayed] = []
        for stack, chunks in zip(stacks, self.chunks, strict=True):
            if isinstance(stack, da.Array):
                blocks.extend(stack.rechunk((-1, *chunks), method="tasks").to_delayed().ravel())
            else:
                regions = da.core.slices_from_chunks(chunks)
                blocks.extend(engine.share(stack[:, *region]) for region in regions)
        return [pure_task(np.reshape)(block, (len(stacks[0]), -1)) for block in blocks]

    def join(self, tiles: Sequence[Delayed], n_layers: int, dtype: np.dtype) -> list[da.Array]:
        """The inverse of `split`, leaving the tiles where they are."""
        blocks: list[list[Delayed]] = [[] for _ in self.chunks]
        for tile, (field, region) in zip(tiles, self.regions, strict=True):
            shape = (n_layers, *(part.stop - part.start for part in region))
            blocks[field].append(pure_task(np.reshape)(tile, shape))
        return [
            assemble(own, ((n_layers,), *chunks), dtype)
            for own, chunks in zip(blocks, self.chunks, strict=True)
        ]

    def gather(self, tiles: Sequence[Delayed], engine: Engine) -> list[np.ndarray]:
        """The inverse of `split`, into local memory."""
        pieces = engine.compute(tiles)
        stacks = [np.empty((len(pieces[0]), *shape), pieces[0].dtype) for shape in self.shapes]
        for piece, (field, region) in zip(pieces, self.regions, strict=True):
            target = stacks[field][:, *region]
            target[...] = piece.reshape(target.shape)
        return stacks
