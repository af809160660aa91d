"""POD of a large store in little more than one read.

A sample of the rows of blocks gives starting directions Q. One pass then makes both products of a
power step, Z = XQᵀ and ZᵀX, and gathers each cell's moments and some cells' series. What the sample
missed shows as steps far off Q, and costs another pass.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from xsdeim.numerics.blocks.engine import Engine, fold, limit_blas
from xsdeim.numerics.blocks.fusion import fused
from xsdeim.numerics.blocks.snapshots import Snapshots, strips
from xsdeim.numerics.pod.moments import CellStatistics, Moments
from xsdeim.numerics.pod.randomized import CONVERGED_GAIN, modes_in_span, orthonormalising
from xsdeim.numerics.pod.result import Pod, PodRequest, scaled_weights

# A record is read only once if it has so many bytes, in so many rows of blocks.
LEAST_BYTES, _LEAST_ROWS = 2**28, 8
# Each task holds the directions and the product whole.
_MOST_SKETCH_VALUES = 2**27
# The first directions come from one in so many of these rows, and from at most so many steps.
_SAMPLE_SHARE, _MOST_SAMPLE_STEPS = 7, 384
# Beyond the oversampling. Random series catch what the directions miss, for the next pass.
_EXTRA_DIRECTIONS, _RANDOM_SERIES = 12, 5
# A sample that misled is made up for by further passes.
_MOST_PASSES = 3
# Each task sums its rows' products, so that few of these are sent.
_MOST_ROWS_A_TASK = 16

Wanted = Callable[[CellStatistics], np.ndarray]


@dataclass(frozen=True)
class Gathered:
    """The exact series (step, cell) of some cells, which are sorted."""

    cells: np.ndarray
    values: np.ndarray


def is_large(snapshots: Snapshots, request: PodRequest) -> bool:
    """Whether saving reads is worth a route of its own, and the caller has left that open."""
    n_bytes = math.prod(snapshots.shape) * snapshots.dtype.itemsize
    return request.power_steps is None and n_bytes >= LEAST_BYTES


def suits_one_read(snapshots: Snapshots, request: PodRequest) -> bool:
    return (
        is_large(snapshots, request)
        and snapshots.engine.is_lazy
        and snapshots.layout == "rows"
        and len(snapshots.blocks) >= _LEAST_ROWS
        and _width(request) * snapshots.shape[1] <= _MOST_SKETCH_VALUES
    )


def one_read_pod(
    snapshots: Snapshots, request: PodRequest, wanted: Wanted | None
) -> tuple[Pod, list[np.ndarray], Gathered] | None:
    """The POD, each field's modes and the wanted series, or None for a record with gaps."""
    engine, tiling = snapshots.engine, snapshots.tiling
    order = None if len(tiling.cells) == 1 else np.argsort(np.concatenate(tiling.cells))
    shared_order = None if order is None else engine.share(order)
    rows = [delayed(_whole_row)(shared_order, *row) for row in snapshots.blocks]
    first, sample, dtype = _read_sample(snapshots, rows)
    if first.has_gaps or first.present.sum() < 2 or not _varies(first, tiling.sizes):
        return None
    valid, weights = np.flatnonzero(first.count), scaled_weights(first, snapshots, request)
    kept = np.empty(0, int) if wanted is None else np.unique(wanted(first))
    plan = _Plan(valid, first.mean[valid].astype(dtype), weights[valid].astype(dtype), kept)
    shared_plan = engine.share_object(plan)
    # Made on a worker, the directions never pass through this process.
    (directions,) = engine.persist(
        [delayed(_start)(sample, shared_plan, _width(request), request.seed)], n_tasks=1
    )
    del sample
    random = np.random.default_rng(request.seed).standard_normal(
        (snapshots.shape[0], _RANDOM_SERIES)
    )
    local = replace(snapshots, tiling=tiling.whole(), engine=Engine(lazy=False))
    for passes_left in reversed(range(_MOST_PASSES)):
        sums = _read_all(snapshots, rows, shared_plan, directions, random)
        cells = sums.statistics(plan, snapshots.shape[1])
        if cells is None:
            return None
        centre = sums.series[cells.present].mean(axis=0)
        series = (sums.series - centre) * cells.present[:, None]
        product = np.zeros((len(centre), snapshots.shape[1]), dtype)
        for whole, own, factor in zip(product, sums.product, centre, strict=True):
            whole[valid] = own - (factor * sums.total).astype(own.dtype)
        tiles = [
            local.engine.share(each) for each in np.hsplit(product, np.cumsum(tiling.sizes)[:-1])
        ]
        with limit_blas():
            pod, modes, gain = modes_in_span(local, request, cells, series, tiles, _RANDOM_SERIES)
        if not passes_left or (gain < CONVERGED_GAIN and not sums.hides_a_mode(pod)):
            break
        directions = engine.share(
            _leading_directions(product[:, valid], plan.weights, len(product), None)
        )
    return pod, local.tiling.gather(modes, local.engine), Gathered(kept, sums.gathered)


@dataclass(frozen=True)
class _Plan:
    """The cells with data, an ``offset`` near their mean, their weights, and the cells to keep."""

    valid: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    kept: np.ndarray


@dataclass
class _Sums:
    """Of the values less the offset: by valid cell, and then by step.

    ``residuals`` is each step's squared norm off the directions, and NaN if it has no data.
    """

    product: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    has_gaps: bool
    series: np.ndarray
    residuals: np.ndarray
    gathered: np.ndarray

    def merge(self, later: "_Sums") -> "_Sums":
        return _Sums(
            self.product + later.product,
            self.total + later.total,
            self.squares + later.squares,
            self.has_gaps or later.has_gaps,
            *(np.concatenate([getattr(self, n), getattr(later, n)]) for n in _BY_STEP),
        )

    def statistics(self, plan: _Plan, n_cells: int) -> CellStatistics | None:
        if self.has_gaps:
            return None
        present = ~np.isnan(self.residuals)
        count, mean, variance = (
            np.zeros(n_cells, np.int32),
            np.full(n_cells, np.nan),
            np.zeros(n_cells),
        )
        centre = self.total / present.sum()
        count[plan.valid], mean[plan.valid] = present.sum(), plan.offset + centre
        variance[plan.valid] = np.maximum(self.squares / present.sum() - centre**2, 0)
        return CellStatistics(count, mean, variance, present * len(plan.valid))

    def hides_a_mode(self, pod: Pod) -> bool:
        """Whether unusual steps have enough variance off the directions to make a mode."""
        residuals = self.residuals[pod.present]
        usual, high = np.quantile(residuals, [0.5, 0.75])
        excess = np.maximum(residuals - max(usual + 6 * (high - usual), 1.5 * usual), 0).sum()
        return bool(excess > max(pod.singular_values[-1], 1e-3 * pod.singular_values[0]) ** 2 / 2)


_BY_STEP = ("series", "residuals", "gathered")


def _width(request: PodRequest) -> int:
    return request.n_modes + request.oversampling + _EXTRA_DIRECTIONS


def _varies(cells: CellStatistics, sizes: Sequence[int]) -> bool:
    return all(own.any() for own in np.split(cells.variance, np.cumsum(sizes)[:-1]))


def _whole_row(order: np.ndarray | None, *blocks: np.ndarray) -> np.ndarray:
    return blocks[0] if order is None else np.hstack(blocks).take(order, axis=1)


def _read_sample(
    snapshots: Snapshots, rows: list[Delayed]
) -> tuple[CellStatistics, list[Delayed], np.dtype]:
    """Rows from the first to the last, thinned if they are long, so that the sample is bounded."""
    longest = max(map(len, snapshots.steps))
    count = int(np.clip(len(rows) // _SAMPLE_SHARE, 2 - (len(rows) < 14), 8))
    stride = math.ceil(count * longest / _MOST_SAMPLE_STEPS)
    chosen = np.linspace(len(rows) - 1, 0, count).round().astype(int)
    thinned = [delayed(_thinned)(rows[row], stride) for row in chosen]
    pairs: list[Any] = snapshots.engine.persist(fused(thinned))
    summaries = snapshots.engine.compute([pair[0] for pair in pairs])
    dtype = np.result_type(*(each.sketch.dtype for each in summaries))
    return (
        functools.reduce(Moments.merge, summaries).statistics(),
        pairs,
        dtype,
    )


def _start(
    pairs: list[tuple[Moments, np.ndarray]], plan: _Plan, count: int, seed: int
) -> np.ndarray:
    sample = [block for _, block in pairs]
    matrix = np.empty((sum(map(len, sample)), len(plan.valid)), plan.offset.dtype)
    parts = np.split(matrix, np.cumsum([len(block) for block in sample[:-1]], dtype=int))
    for block, part in zip(sample, parts, strict=True):
        _compress(block, plan.valid, plan.offset, part)
    matrix[np.isnan(matrix[:, 0])] = 0
    return _leading_directions(matrix, plan.weights, count, seed)


def _thinned(block: np.ndarray, stride: int) -> tuple[Moments, np.ndarray]:
    block = np.ascontiguousarray(block[::stride])
    return Moments.of(block, np.empty((len(block), 0))), block


def _compress(
    block: np.ndarray, valid: np.ndarray, offset: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """The valid cells less the offset, a step at a time, while it is in cache."""
    taken = np.empty(len(valid), block.dtype)
    for step, row in zip(block, out, strict=True):
        np.subtract(step.take(valid, out=taken, mode="clip"), offset, out=row)
    return out


def _leading_directions(
    matrix: np.ndarray, weights: np.ndarray, count: int, seed: int | None
) -> np.ndarray:
    """An orthonormal basis of the rows' strongest directions, times the weights.

    It overwrites the matrix. With a ``seed``, random directions make up for any that the rows lack.
    """
    root = np.sqrt(weights).astype(matrix.dtype)
    with limit_blas():
        matrix *= root
        energies, vectors = np.linalg.eigh((matrix @ matrix.T).astype(float))
        spreads = np.sqrt(np.maximum(energies, 1e-7 * energies[-1]))
        directions = (vectors / spreads).T[: -count - 1 : -1].astype(matrix.dtype) @ matrix
        if seed is not None and count > len(directions):
            shape = count - len(directions), matrix.shape[1]
            extra = np.random.default_rng(seed).standard_normal(shape, np.float32)
            directions = np.vstack([directions, extra * (root > 0)])
        # Weak directions come out of single precision neither unit nor orthogonal.
        gram = (directions @ directions.T).astype(float)
        sizes = np.sqrt(np.diag(gram)) + np.finfo(float).tiny ** 0.5
        mixing = orthonormalising(gram / np.outer(sizes, sizes), 1e-4) / sizes
        directions = mixing.astype(matrix.dtype) @ directions
    directions *= root
    return directions


def _read_all(
    snapshots: Snapshots,
    rows: list[Delayed],
    plan: Delayed,
    directions: Delayed,
    random: np.ndarray,
) -> _Sums:
    """Each task reads several rows and adds them up, so that few products move between workers."""
    engine = snapshots.engine
    length = int(np.clip(len(rows) // (2 * engine.n_threads), 1, _MOST_ROWS_A_TASK))
    pairs = [(row, random[steps]) for row, steps in zip(rows, snapshots.steps, strict=True)]
    chains = [
        functools.reduce(
            lambda sums, pair: delayed(_add_row)(sums, *pair, plan, directions),
            pairs[start : start + length],
            None,
        )
        for start in range(0, len(rows), length)
    ]
    (sums,) = engine.compute([fold(_Sums.merge, fused(chains))])
    return replace(
        sums, **{name: snapshots.join_series([getattr(sums, name)]) for name in _BY_STEP}
    )


def _add_row(
    sums: _Sums | None, block: np.ndarray, random: np.ndarray, plan: _Plan, directions: np.ndarray
) -> _Sums:
    """Adds to ``sums`` in place, which is safe since a whole chain is one task.

    The loops reuse their arrays. Dask's workers give freed memory straight back to the system, and
    would spend most of their time getting it again.
    """
    values = _compress(
        block, plan.valid, plan.offset, np.empty((len(block), len(plan.valid)), plan.offset.dtype)
    )
    is_missing = np.empty(block.shape[1], bool)
    n_seen = len(is_missing) - np.array([np.count_nonzero(np.isnan(s, is_missing)) for s in block])
    values[n_seen == 0] = 0
    series, energy = np.zeros((len(values), len(directions))), np.zeros(len(values))
    if sums is None:
        product = np.zeros((len(directions) + random.shape[1], len(plan.valid)), values.dtype)
        total = np.zeros(len(plan.valid))
        nothing = np.empty((0, len(product))), np.empty(0), block[:0, plan.kept]
        sums = _Sums(product, total, total.copy(), False, *nothing)
    scratch = np.empty(
        (max(len(values), len(sums.product) + 1), next(strips(directions)).stop), values.dtype
    )
    for strip in strips(directions):
        part = values[:, strip]
        series += part @ directions[:, strip].T
        squares = np.square(part, out=scratch[: len(part), : part.shape[1]])
        energy += squares @ plan.weights[strip]
        sums.squares[strip] += np.ones(len(part), part.dtype) @ squares
    # Rounded as the product sees them.
    both = np.column_stack([series, random * (n_seen > 0)[:, None]]).astype(values.dtype)
    mixing = np.vstack([both.T, np.ones(len(both), both.dtype)])
    for strip in strips(directions):
        part = values[:, strip]
        added = np.matmul(mixing, part, out=scratch[: len(mixing), : part.shape[1]])
        sums.product[:, strip] += added[:-1]
        sums.total[strip] += added[-1]
    sums.has_gaps |= bool(np.isnan(energy).any() or (n_seen[n_seen > 0] != len(plan.valid)).any())
    residuals = np.where(n_seen > 0, energy - (series**2).sum(axis=1), np.nan)
    for name, own in zip(_BY_STEP, (both, residuals, block.take(plan.kept, 1)), strict=True):
        setattr(sums, name, np.concatenate([getattr(sums, name), own]))
    return sums
