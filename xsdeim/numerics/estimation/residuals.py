"""One pass that measures how far several estimates are from the snapshots."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xsdeim.numerics.blocks.engine import fold
from xsdeim.numerics.blocks.snapshots import Snapshots, strips
from xsdeim.numerics.estimation.fields import Term
from xsdeim.numerics.pod.result import Pod


def squared_errors(
    snapshots: Snapshots,
    modes: Sequence[Delayed],
    pod: Pod,
    coefficients: np.ndarray,
    further: tuple[Term, np.ndarray, np.ndarray] | None = None,
    bounds: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The squared errors of each estimate, over the values that exist.

    ``coefficients`` is (step, estimate, mode). The first estimate may have a ``further`` term,
    given with its weights (step, weight) and the table of cells. All estimates are clipped to any
    ``bounds`` (2, cell).

    Returns the weighted sums over the cells (step, estimate), the means over the steps
    (estimate, cell), and the coefficients (step, mode) of what the term and the clipping add to
    the first estimate.
    """
    tiling, engine = snapshots.tiling, snapshots.engine
    mean = tiling.split_vector(pod.mean, engine)
    norm_weights = tiling.split_vector(pod.norm_weights, engine)
    by_row = [snapshots.split_series(coefficients)]
    by_column: list[Sequence[Any]] = [modes, mean, norm_weights]
    if bounds is None:
        by_column += [[None] * len(modes)] * 2
    else:
        by_column += [tiling.split_vector(each - pod.mean, engine) for each in bounds]
    if further is None:
        parts: list[list[Any]] = snapshots.map(_measure, by_row, by_column)
    else:
        term, weights, table = further
        by_column += [tiling.split_vector(table, engine), [engine.share_object(term)] * len(modes)]
        parts = snapshots.map(
            _measure_with_term, [*by_row, snapshots.split_series(weights)], by_column
        )
    rows = [fold(operator.add, [part[0] for part in row]) for row in parts]
    columns = [fold(operator.add, [part[1] for part in c]) for c in zip(*parts, strict=True)]
    results = engine.compute([*rows, *columns])
    *totals, count = (tiling.join_vector(row) for row in zip(*results[len(rows) :], strict=True))
    by_cell = np.array(totals) / np.where(count > 0, count, np.nan)
    by_step, projected = np.hsplit(snapshots.join_series(results[: len(rows)]), [len(totals)])
    return by_step, by_cell, projected


def _measure_with_term(
    block: np.ndarray,
    coefficients: np.ndarray,
    weights: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    norm_weights: np.ndarray,
    low: np.ndarray | None,
    high: np.ndarray | None,
    table: np.ndarray,
    term: Term,
) -> tuple[np.ndarray, np.ndarray]:
    added = np.zeros(block.shape)
    term.add_to(added, weights, modes, table)
    return _measure(block, coefficients, modes, mean, norm_weights, low, high, added)


def _measure(
    block: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    norm_weights: np.ndarray,
    low: np.ndarray | None,
    high: np.ndarray | None,
    added: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """One block's part of `squared_errors`, as two arrays that can be summed over blocks.

    The first is (step, estimate + mode), with the errors and then the added coefficients. The
    second is (estimate + 1, cell), whose last row counts the values. The bounds ``low`` and
    ``high`` are anomalies, and ``added`` (step, cell) is the first estimate's further term.
    """
    n_steps, n_estimates, _ = coefficients.shape
    by_step, by_cell = np.zeros((n_steps, n_estimates)), np.empty((n_estimates + 1, len(mean)))
    projected = np.zeros((n_steps, len(modes)))
    for strip in strips(block):
        truth, strip_modes = block[:, strip] - mean[strip], modes[:, strip].astype(float)
        missing = np.isnan(truth)
        by_cell[-1, strip] = n_steps - missing.sum(axis=0)
        for estimate in range(n_estimates):
            anomalies = modal = coefficients[:, estimate] @ strip_modes
            if added is not None and estimate == 0:
                anomalies = modal + added[:, strip]
            if low is not None and high is not None:
                # Unlike clip, these pass over the NaN bounds of masked cells.
                anomalies = np.fmin(np.fmax(anomalies, low[strip]), high[strip])
            if anomalies is not modal and estimate == 0:
                projected += ((anomalies - modal) * norm_weights[strip]) @ strip_modes.T
            squares = (anomalies - truth) ** 2
            squares[missing] = 0
            by_step[:, estimate] += squares @ norm_weights[strip]
            by_cell[estimate, strip] = squares.sum(axis=0)
    return np.hstack([by_step, projected]), by_cell
