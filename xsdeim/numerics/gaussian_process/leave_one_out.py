"""Leave-one-out errors, all from one precision matrix.

Of the values y with the precision Λ, the ith misses its kriging from the others by (Λy)ᵢ / Λᵢᵢ, and
that error has the variance 1 / Λᵢᵢ (Dubrule, 1983).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.gaussian_process.solver import Gaps, Solver


def leave_one_out(
    patches: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], size: int
) -> tuple[Any, np.ndarray]:
    """A matrix W such that yW is each value less its kriging from the others, and the variances.

    Each patch comes as the rows of its members among the ``size`` values, marks for those that it
    speaks for, and its precision Λ. W is sparse, unless one patch speaks for all.
    """
    from scipy.sparse import csc_array

    variances, columns = np.empty(size), []
    for members, is_owned, precision in patches:
        own = members[is_owned]
        variances[own] = 1 / np.diag(precision)[is_owned]
        columns.append((precision[:, is_owned] * variances[own], members, own))
    if len(columns) <= 1:
        matrix = np.zeros((size, size))
        for weights, members, own in columns:
            matrix[np.ix_(members, own)] = weights
        return matrix, variances
    entries = (
        (weights, *np.meshgrid(*(a.astype(np.int32) for a in where), indexing="ij", copy=False))
        for weights, *where in columns
    )
    weights, *where = (np.concatenate(each, axis=None) for each in zip(*entries, strict=True))
    return csc_array((weights, tuple(where)), (size, size)), variances


def weighted_by_precision(solver: Solver, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Λy and the diagonal of Λ, for the readings y (step, sensor) that exist at each step.

    Both are NaN in the gaps. Their ratio is each reading's leave-one-out error.
    """
    weights, diagonals = np.full((2, *values.shape), np.nan)
    for seen, steps in outage_patterns(values):
        block, precision = np.ix_(steps, seen), Gaps(solver, ~seen).precision(seen)
        weights[block], diagonals[block] = values[block] @ precision, np.diag(precision)
    return weights, diagonals


def given_the_kept(
    innovations: np.ndarray, precision: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each reading less its expectation given the other kept ones, and the variance of that."""
    misfit, variance, remaining = *np.empty((2, len(kept))), precision
    if not kept.all():
        rows = precision[~kept]
        covariance = Solver(rows[:, ~kept]).precision
        misfit[~kept], variance[~kept] = covariance @ rows @ innovations, np.diag(covariance)
        remaining = (precision - rows.T @ covariance @ rows)[kept][:, kept]
    variance[kept] = 1 / np.abs(np.diag(remaining))
    misfit[kept] = remaining @ innovations[kept] * variance[kept]
    return misfit, variance
