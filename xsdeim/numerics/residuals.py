"""One pass that measures how far several estimates are from the snapshots."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xsdeim.numerics.decomposition import Decomposition
from xsdeim.numerics.engine import fold
from xsdeim.numerics.snapshots import Snapshots, strips


def squared_errors(
    snapshots: Snapshots,
    modes: Sequence[Delayed],
    decomposition: Decomposition,
    coefficients: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums (step, estimate) and means (estimate, cell) over the values that exist.

    ``coefficients`` is (step, estimate, mode).
    """
    tiling, engine = snapshots.tiling, snapshots.engine
    mean = tiling.split_vector(decomposition.mean, engine)
    metric = tiling.split_vector(decomposition.metric, engine)
    parts: list[list[Any]] = snapshots.map(
        _measure, [snapshots.split_series(coefficients)], [modes, mean, metric]
    )
    rows = [fold(operator.add, [part[0] for part in row]) for row in parts]
    columns = [fold(operator.add, [part[1] for part in c]) for c in zip(*parts, strict=True)]
    results = engine.compute([*rows, *columns])
    *totals, count = (tiling.join_vector(row) for row in zip(*results[len(rows) :], strict=True))
    by_cell = np.array(totals) / np.where(count > 0, count, np.nan)
    return snapshots.join_series(results[: len(rows)]), by_cell


def _measure(
    block: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    metric: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The last row of the sums by cell counts the values."""
    n_steps, n_estimates, _ = coefficients.shape
    by_step, by_cell = np.zeros((n_steps, n_estimates)), np.empty((n_estimates + 1, len(mean)))
    for strip in strips(block):
        truth, patterns = block[:, strip] - mean[strip], modes[:, strip].astype(float)
        missing = np.isnan(truth)
        by_cell[-1, strip] = n_steps - missing.sum(axis=0)
        for estimate in range(n_estimates):
            squares = (coefficients[:, estimate] @ patterns - truth) ** 2
            squares[missing] = 0
            by_step[:, estimate] += squares @ metric[strip]
            by_cell[estimate, strip] = squares.sum(axis=0)
    return by_step, by_cell
