"""The snapshot matrix (step, cell), as a table of lazy blocks that follow the stored chunks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xsdeim.numerics.blocks import tiling as tiles
from xsdeim.numerics.blocks.engine import Array, Chunks, Engine, pure_task
from xsdeim.numerics.blocks.tiling import Tiling
from xsdeim.numerics.codes import is_code, is_sentinel
from xsdeim.numerics.sizes import BLOCK_VALUES, MOST_VALUES, STRIP_VALUES

# It may also keep as much as so many sketches take.
HELD_SKETCHES = 2
# A flatter block would yield a partial product larger than itself.
_MIN_BLOCK_STEPS = 48
# Among fewer values than this, a pressure of 999 hPa may stand apart by chance.
_MIN_VALUES_FOR_SMALL_CODES = 100

Layout = Literal["rows", "columns", "mixed"]


@dataclass(frozen=True)
class Snapshots:
    """Blocks of raw values, with NaN where missing.

    ``layout`` says what a pass can hold in memory: a row of blocks (some steps, all cells),
    a column (all steps, some cells), or neither.
    """

    blocks: list[list[Delayed]]
    steps: list[np.ndarray]
    leading_chunks: Chunks
    tiling: Tiling
    dtype: np.dtype
    layout: Layout
    engine: Engine

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.steps)), sum(self.tiling.sizes)

    def map(
        self,
        function: Callable[..., Any],
        by_row: Sequence[Sequence[Any]] = (),
        by_column: Sequence[Sequence[Any]] = (),
    ) -> list[list[Delayed]]:
        """Lazily call ``function(block, *row_arguments, *column_arguments)`` on every block."""
        task = pure_task(function)
        return [
            [
                task(block, *(each[row] for each in by_row), *(each[column] for each in by_column))
                for column, block in enumerate(blocks)
            ]
            for row, blocks in enumerate(self.blocks)
        ]

    def split_series(self, series: np.ndarray) -> list[Delayed]:
        return [self.engine.share(series[steps]) for steps in self.steps]

    def join_series(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(pieces)[np.argsort(np.concatenate(self.steps))]

    def to_numpy(self) -> np.ndarray:
        matrix = np.empty(self.shape)
        blocks = iter(self.engine.compute([block for row in self.blocks for block in row]))
        for steps in self.steps:
            for cells in self.tiling.cells:
                matrix[np.ix_(steps, cells)] = next(blocks)
        return matrix

    def loaded(self) -> "Snapshots":
        """The same matrix in local memory, one block for each field."""
        engine = Engine(lazy=False)
        fields = np.split(self.to_numpy(), np.cumsum(self.tiling.sizes)[:-1], axis=1)
        return replace(
            self,
            blocks=[[engine.share(field) for field in fields]],
            steps=[np.arange(self.shape[0])],
            leading_chunks=((self.shape[0],),),
            tiling=self.tiling.whole(),
            layout="rows",
            engine=engine,
        )


def tile_snapshots(
    fields: Sequence[Array],
    n_leading: int,
    n_modes: int,
    *,
    positions: np.ndarray | None = None,
    lazy: bool = False,
) -> Snapshots:
    """View arrays (*leading, *space) as one matrix, without reading or shuffling them.

    ``positions`` gives the matrix row of each step, in C order of the leading axes.
    """
    engine = Engine(lazy or any(isinstance(field, da.Array) for field in fields))
    leading, tiling, layout = _plan(
        [_stored_chunks(f, n_leading) for f in fields], n_leading, n_modes
    )
    dtype = np.result_type(*(float_dtype(field.dtype) for field in fields))
    steps = tiles.block_indices(leading)
    table = np.hstack(
        [
            _raw_blocks(field, (*leading, *chunks), engine).reshape(len(steps), -1)
            for field, chunks in zip(fields, tiling.chunks, strict=True)
        ]
    )
    flatten = pure_task(_flatten)
    blocks = [
        [flatten(block, len(rows), dtype) for block in row]
        for row, rows in zip(table, steps, strict=True)
    ]
    if positions is not None:
        steps = [positions[rows] for rows in steps]
    return Snapshots(blocks, steps, leading, tiling, dtype, layout, engine)


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The floating type that results for data of this type have."""
    return np.result_type(dtype, np.float32) if dtype.itemsize <= 8 else np.dtype(float)


def strips(block: np.ndarray) -> Iterator[slice]:
    width = max(256, STRIP_VALUES // len(block))
    return (slice(start, start + width) for start in range(0, block.shape[1], width))


def centred(block: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Values less their float64 mean, in their own precision.

    The mean goes in two parts, since its rounding error alone would pass for a mode.
    """
    coarse = mean.astype(block.dtype)
    result = block - coarse
    result -= (mean - coarse).astype(block.dtype)
    return result


def anomaly(block: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Values less their mean, zero where either is missing."""
    result = centred(block, mean)
    np.copyto(result, 0, where=np.isnan(result))
    return result


def mask_sentinels(values: np.ndarray) -> np.ndarray:
    return np.where(is_sentinel(values), np.nan, values)


def mask_fill_values(block: np.ndarray) -> np.ndarray:
    """NaN in place of the fill values that no attribute declares."""
    return _without_fill_values(block)[0] if block.size else block


def _without_fill_values(block: np.ndarray) -> tuple[np.ndarray, float]:
    """Also the largest magnitude left. Only the extremes are looked at, unless one is a code."""
    while True:
        extremes = [float(each.reduce(block, axis=None)) for each in (np.fmin, np.fmax)]
        found = (_fills_near(block, value) for value in extremes)
        if (fills := next((each for each in found if each is not None), None)) is None:
            return block, max(-extremes[0], extremes[1])
        block = np.where(fills, np.nan, block)


def _fills_near(block: np.ndarray, extreme: float) -> np.ndarray | None:
    """Where the block holds this fill value, or None if it is data."""
    if is_sentinel(extreme):
        return _within(block, extreme, 1e-3)
    may_be_chance = -999 < extreme < 1e6 and block.size < _MIN_VALUES_FOR_SMALL_CODES
    if may_be_chance or not is_code(extreme):
        return None
    near = _within(block, extreme, 0.25)
    others = block[near & (block != extreme)]
    while others.size and is_code(float(others[0])):
        others = others[others != others[0]]
    return None if others.size else near


def _within(block: np.ndarray, extreme: float, share: float) -> np.ndarray:
    """Near the block's lowest or highest value."""
    low, high = sorted((extreme * (1 - share), extreme * (1 + share)))
    with np.errstate(over="ignore"):
        return (block >= low) & (block <= high)


def _flatten(block: np.ndarray, n_steps: int, dtype: np.dtype) -> np.ndarray:
    block = np.ma.filled(np.asanyarray(block).astype(dtype, copy=False), np.nan)
    block, peak = _without_fill_values(np.ascontiguousarray(block).reshape(n_steps, -1))
    if np.isinf(peak):
        raise ValueError(
            "The field holds infinite values. Mark them as missing with "
            "field.where(np.isfinite(field))."
        )
    # Squares of such values leave the range of float32.
    return block.astype(float) if 0 < peak < 1e-12 or peak > 1e12 else block


def _stored_chunks(field: Array, n_leading: int) -> Chunks:
    if isinstance(field, da.Array):
        return tuple(tiles.merge_chunks(sizes, 0) for sizes in field.chunks)
    # In memory any slice is free, so offer single steps for the plan to join.
    return tuple((1,) * n if axis < n_leading else (n,) for axis, n in enumerate(field.shape))


def _raw_blocks(field: Array, chunks: Chunks, engine: Engine) -> np.ndarray:
    if isinstance(field, da.Array):
        return field.rechunk(chunks, method="tasks").to_delayed()
    regions = da.core.slices_from_chunks(chunks)
    blocks = np.empty(len(regions), object)
    for position, region in enumerate(regions):
        blocks[position] = engine.share(field[region])
    return blocks


def _plan(stored: list[Chunks], n_leading: int, n_modes: int) -> tuple[Chunks, Tiling, Layout]:
    """Choose blocks by joining neighbouring chunks or splitting single ones."""
    leading = max((chunks[:n_leading] for chunks in stored), key=tiles.block_size)
    spatial = [chunks[n_leading:] for chunks in stored]
    n_steps = math.prod(map(sum, leading))
    n_cells = sum(math.prod(map(sum, chunks)) for chunks in spatial)
    widest = max(map(tiles.block_size, spatial))
    by_time = all(len(sizes) == 1 for chunks in spatial for sizes in chunks)

    rows = tiles.grow_blocks(leading, max(_MIN_BLOCK_STEPS, BLOCK_VALUES / n_cells))
    # A row that is not much larger than the sketch adds little to what a pass holds anyway.
    affordable = max(MOST_VALUES / n_cells, HELD_SKETCHES * max(n_modes, _MIN_BLOCK_STEPS))
    layout: Layout
    if by_time:
        layout = "rows"
    elif tiles.block_size(leading) == n_steps or n_steps * widest <= MOST_VALUES // 4:
        layout, rows = "columns", tuple((sum(sizes),) for sizes in leading)
    else:
        layout = "rows" if tiles.block_size(rows) <= affordable else "mixed"
    target = BLOCK_VALUES / tiles.block_size(rows)
    limit = tiles.TILE_VALUES // max(n_modes, _MIN_BLOCK_STEPS)
    chunks = tuple(tiles.shrink_blocks(tiles.grow_blocks(each, target), limit) for each in spatial)
    return rows, Tiling(chunks), layout
