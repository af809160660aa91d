"""Exact POD of a large store with few steps, in one read.

The anomalies X (step, cell) are little larger than a sketch of them, so they are kept, tile by
tile. With W the weights, XWXᵀ = UΣ²Uᵀ is only (step, step), and the modes are Σ⁻¹UᵀX.
"""

from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from xsdeim.numerics.blocks.snapshots import Snapshots, anomaly, strips
from xsdeim.numerics.pod.moments import CellStatistics
from xsdeim.numerics.pod.one_read import Gathered, is_large
from xsdeim.numerics.pod.result import PodRequest

# Full passes hold at least this many sketches, so a record of that size takes no more memory.
_MOST_SKETCHES = 4


def is_short(snapshots: Snapshots, request: PodRequest) -> bool:
    width = request.n_modes + request.oversampling
    return is_large(snapshots, request) and snapshots.shape[0] <= _MOST_SKETCHES * width


def hold_anomalies(snapshots: Snapshots) -> tuple[CellStatistics, list[Delayed]]:
    """The statistics, and the tiles of X, which stay where they were made."""
    columns = zip(*snapshots.blocks, strict=True)
    pairs: list[Any] = [delayed(_centre)(snapshots.steps, *column) for column in columns]
    kept = snapshots.engine.persist([pair[side] for side in (0, 1) for pair in pairs])
    summaries = snapshots.engine.compute(kept[: len(pairs)])
    return CellStatistics.join(summaries, snapshots.tiling), kept[len(pairs) :]


def gather_series(
    snapshots: Snapshots, cells: CellStatistics, tiles: list[Delayed], wanted: np.ndarray
) -> Gathered:
    is_wanted = np.isin(np.arange(len(cells.mean)), wanted)
    places = [np.flatnonzero(is_wanted[own]) for own in snapshots.tiling.cells]
    parts = [delayed(np.take)(*pair, axis=1) for pair in zip(tiles, places, strict=True)]
    order = np.argsort(np.concatenate([own[is_wanted[own]] for own in snapshots.tiling.cells]))
    values = np.hstack(snapshots.engine.compute(parts))[:, order] + cells.mean[is_wanted]
    return Gathered(np.flatnonzero(is_wanted), np.where(cells.present[:, None], values, np.nan))


def _centre(steps: list[np.ndarray], *blocks: np.ndarray) -> tuple[CellStatistics, np.ndarray]:
    tile = np.empty((sum(map(len, steps)), blocks[0].shape[1]), np.result_type(*blocks))
    for rows, block in zip(steps, blocks, strict=True):
        tile[rows] = block
    cells = CellStatistics.of(tile)
    for strip in strips(tile):
        tile[:, strip] = anomaly(tile[:, strip], cells.mean[strip])
    return cells, tile
