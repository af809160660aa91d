"""POD by subspace iteration, streaming the blocks.

With X the anomalies and Ω random: Y = ΩᵀX, then for each power step Z = X Qᵀ with Q an
orthonormal basis of Y, and Y = ZᵀX. The modes are the SVD of X within the span of Z. Every
layout does this same algebra, and differs only in which products share a read.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.delayed import Delayed, delayed

from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import fold
from xsdeim.numerics.blocks.snapshots import Snapshots, anomaly, strips
from xsdeim.numerics.pod.moments import CellStatistics, Moments
from xsdeim.numerics.pod.result import (
    Pod,
    PodRequest,
    count_modes,
    field_scales,
    mode_signs,
    scaled_weights,
)

# Modes this weak, against the first, are lost in the rounding of a sketch.
_RESOLUTION = 1e-6
# A pass that gains less than this share has converged.
CONVERGED_GAIN = 0.1


@dataclass(frozen=True)
class Sketch:
    """The outcome of the first pass. A column layout gets Z from it too, one for each field."""

    cells: CellStatistics
    tiles: list[Delayed]
    series: list[np.ndarray]


def sketch_snapshots(snapshots: Snapshots, request: PodRequest) -> Sketch:
    tiling, engine = snapshots.tiling, snapshots.engine
    width = min(request.n_modes + request.oversampling, *snapshots.shape)
    probes = np.random.default_rng(request.seed).standard_normal((snapshots.shape[0], width))
    parts = snapshots.map(Moments.of, by_row=[snapshots.split_series(probes)])
    moments = [fold(Moments.merge, column) for column in zip(*parts, strict=True)]
    tiles = [delayed(Moments.centred_sketch)(tile) for tile in moments]
    statistics = [delayed(Moments.statistics)(tile) for tile in moments]
    series = []
    if snapshots.layout == "columns":
        weights = tiling.split_vector(np.nan_to_num(request.weights), engine)
        (products,) = snapshots.map(_column_series, by_column=[statistics, tiles, weights])
        for field in range(len(tiling.sizes)):
            own = [
                p for p, (owner, _) in zip(products, tiling.regions, strict=True) if owner == field
            ]
            series.append(fold(operator.add, own))
    kept = engine.persist([*tiles, *statistics, *series])
    gathered = engine.compute(kept[len(tiles) :])
    cells = CellStatistics.join(gathered[: len(tiles)], tiling)
    cells = replace(cells, cells_seen=snapshots.join_series([cells.cells_seen]))
    by_field = [snapshots.join_series([each]) for each in gathered[len(tiles) :]]
    return Sketch(cells, kept[: len(tiles)], by_field)


def randomized_pod(
    snapshots: Snapshots, request: PodRequest, sketch: Sketch
) -> tuple[Pod, list[Delayed]]:
    cells = sketch.cells
    norm_weights = scaled_weights(cells, snapshots, request)
    iteration = _Iteration(snapshots, cells.mean, norm_weights)
    tiles = sketch.tiles
    for step in range(request.power_steps or 1):
        whitening = orthonormalising(iteration.gram(tiles))
        if step == 0 and sketch.series:
            scales = field_scales(cells, snapshots, request)
            series = np.tensordot(scales, sketch.series, 1) @ whitening.T
            tiles = iteration.to_space(series)
        else:
            series, tiles = iteration.power_step(tiles, whitening)

    pod, modes, gain = modes_in_span(snapshots, request, cells, series, tiles)
    if gain > CONVERGED_GAIN:
        warn(
            f"The modes have not converged: the last product still added {gain:.0%} of the "
            "variance they capture. Call .sdeim.pod with more power_steps (now "
            f"{request.power_steps or 1}) or oversampling (now {request.oversampling})."
        )
    return pod, modes


def modes_in_span(
    snapshots: Snapshots,
    request: PodRequest,
    cells: CellStatistics,
    series: np.ndarray,
    tiles: Sequence[Delayed],
    n_random: int = 0,
) -> tuple[Pod, list[Delayed], float]:
    """From Z and ZᵀX. Also returns the share of the modes' variance that the last product added."""
    engine, norm_weights = snapshots.engine, scaled_weights(cells, snapshots, request)
    sizes = np.linalg.norm(series, axis=0) + np.finfo(float).tiny ** 0.5 if n_random else 1.0
    whitening = (
        orthonormalising((series / sizes).T @ (series / sizes), 1e-10 if n_random else 1e-14)
        / sizes
    )
    gram = _Iteration(snapshots, cells.mean, norm_weights).gram(tiles)
    energies, rotation = np.linalg.eigh(whitening @ gram @ whitening.T)
    singular_values = np.sqrt(np.maximum(energies[::-1], 0))
    n_modes = count_modes(
        singular_values, cells, norm_weights, request, dtype=snapshots.dtype, resolution=_RESOLUTION
    )
    singular_values = singular_values[:n_modes]
    mixing = rotation[:, ::-1][:, :n_modes].T @ whitening
    coefficients = series[cells.present] @ mixing.T * singular_values
    signs = mode_signs(coefficients)
    mixing *= (signs / singular_values)[:, None]
    modes = engine.persist(
        [delayed(_mix)(mixing, tile, snapshots.dtype) for tile in tiles], len(tiles)
    )

    mode_variance = singular_values**2 / len(coefficients)
    explained = engine.compute([delayed(_cell_variance)(tile, mode_variance) for tile in modes])
    truncation = np.maximum(cells.variance - snapshots.tiling.join_vector(explained), 0)
    pod = Pod(
        cells.mean,
        cells.variance,
        truncation,
        norm_weights,
        singular_values,
        coefficients * signs,
        cells.present,
    )
    projected = series[:, : series.shape[1] - n_random]
    before = np.linalg.eigvalsh(projected.T @ projected)[-n_modes:].sum()
    return pod, modes, 1 - before / (singular_values**2).sum()


class _Iteration:
    """The products of the anomalies with a thin matrix, in either direction."""

    def __init__(self, snapshots: Snapshots, mean: np.ndarray, norm_weights: np.ndarray) -> None:
        self._snapshots = snapshots
        self._engine = engine = snapshots.engine
        self._norm_weights = snapshots.tiling.split_vector(norm_weights, engine)
        self._mean = snapshots.tiling.split_vector(mean, engine)

    def gram(self, tiles: Sequence[Delayed]) -> np.ndarray:
        parts = [
            delayed(weighted_gram)(*pair) for pair in zip(tiles, self._norm_weights, strict=True)
        ]
        return self._engine.compute([fold(operator.add, parts)], len(parts))[0]

    def power_step(
        self, tiles: Sequence[Delayed], whitening: np.ndarray
    ) -> tuple[np.ndarray, list[Delayed]]:
        snapshots, engine = self._snapshots, self._engine
        directions = engine.persist(
            [
                delayed(_mix)(whitening, tile, snapshots.dtype, norm_weights)
                for tile, norm_weights in zip(tiles, self._norm_weights, strict=True)
            ],
            len(tiles),
        )
        parts = snapshots.map(_to_time, by_column=[self._mean, directions])
        rows = [fold(operator.add, row) for row in parts]
        if snapshots.layout != "rows":
            series = snapshots.join_series(engine.compute(rows))
            return series, self.to_space(series)
        kept = engine.persist([*rows, *self._lazy_to_space(rows)])
        return snapshots.join_series(engine.compute(kept[: len(rows)])), kept[len(rows) :]

    def to_space(self, series: np.ndarray) -> list[Delayed]:
        return self._engine.persist(self._lazy_to_space(self._snapshots.split_series(series)))

    def _lazy_to_space(self, rows: Sequence[Delayed]) -> list[Delayed]:
        parts = self._snapshots.map(_to_space, by_row=[rows], by_column=[self._mean])
        sums = [fold(operator.add, column) for column in zip(*parts, strict=True)]
        return [delayed(_clear_masked)(*pair) for pair in zip(sums, self._mean, strict=True)]


def orthonormalising(gram: np.ndarray, least: float = 1e-14) -> np.ndarray:
    """The matrix that makes vectors with this Gram matrix orthonormal, less dependent ones."""
    energies, vectors = np.linalg.eigh(gram)
    keep = energies > least * energies[-1]
    return (vectors[:, keep] / np.sqrt(energies[keep])).T


def _to_time(block: np.ndarray, mean: np.ndarray, directions: np.ndarray) -> np.ndarray:
    series = np.zeros((len(block), len(directions)))
    for strip in strips(block):
        series += anomaly(block[:, strip], mean[strip]) @ directions[:, strip].T
    return series


def _to_space(block: np.ndarray, series: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """NaN on masked cells. The series sum to zero, so the mean need not be exact."""
    if not (present := series.any(axis=1)).all():
        block, series = block[present], series[present]
    mixing, mean = series.T.astype(block.dtype), mean.astype(block.dtype)
    tile = np.empty((len(mixing), block.shape[1]), block.dtype)
    for strip in strips(tile):
        np.matmul(mixing, block[:, strip] - mean[strip], out=tile[:, strip])
    return tile


def _clear_masked(tile: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(mean), 0, tile)


def _column_series(
    block: np.ndarray, cells: CellStatistics, sketch: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    # Rotating the sketch apart first keeps weak modes from drowning in float32 sums.
    rotation = np.linalg.eigh(weighted_gram(sketch, weights))[1]
    directions = _mix(rotation.T, sketch, block.dtype, weights)
    return _to_time(block, cells.mean, directions) @ rotation.T


def weighted_gram(tile: np.ndarray, norm_weights: np.ndarray) -> np.ndarray:
    gram = np.zeros((len(tile), len(tile)))
    for strip in strips(tile):
        weighted = tile[:, strip] * np.sqrt(norm_weights[strip])
        gram += weighted @ weighted.T
    return gram


def _mix(
    mixing: np.ndarray, tile: np.ndarray, dtype: np.dtype, factor: np.ndarray | None = None
) -> np.ndarray:
    mixed = np.empty((len(mixing), tile.shape[1]), dtype)
    for strip in strips(tile):
        part = mixing @ tile[:, strip].astype(float)
        mixed[:, strip] = part if factor is None else part * factor[strip]
    return mixed


def _cell_variance(modes: np.ndarray, mode_variance: np.ndarray) -> np.ndarray:
    return np.concatenate([mode_variance @ modes[:, s].astype(float) ** 2 for s in strips(modes)])
