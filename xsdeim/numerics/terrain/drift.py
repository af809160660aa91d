"""Kriging with external drifts: the slopes β of a layer against properties c of its places.

    u(x, t) = c(x)ᵀβ(t) + the rest,    β(t) = β̄ + β'(t)

β̄ is the slope of the sources' means, and β' that of each step's anomalies, which lets a covariate
shape the seasons and the weather too. Both are Bayesian regressions by generalised least squares,
with the precision P of the rest. Each covariate has its own prior variance in each, which the
evidence chooses (MacKay, 1992). So the slopes of a useless covariate shrink to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance, Term
from xsdeim.numerics.gaussian_process.solver import ROUNDING, Solver
from xsdeim.numerics.terrain.sources import UNKNOWN_LEVEL, Record, Sources

# The regressions use at most so many compact groups of at most so many sources.
_MOST_GROUPS, _GROUP_SIZE = 16, 256
# The prior variances are updated so many times.
_ROUNDS = 100
_UNKNOWN_LAPSE_RATE = Term("height", UNKNOWN_LEVEL.share, np.inf, 0)
_TINY = 1e-30


@dataclass(frozen=True)
class Drift:
    """β(t) = ``constant`` + ``weights`` (column, row) times the values at some ``rows``.

    A number has one column, and a categorical covariate one for each class. ``error`` (column,
    column) is the covariance of β's error. ``if_unknown`` (column) is the variance that a place
    gains by lacking a column.

    At a withheld source, errors are ``optimism`` times those with a β that has seen it, as mean
    squares. ``gains`` (covariate) are the shares of the RMSE there that each removes.
    """

    rows: np.ndarray
    weights: np.ndarray
    constant: np.ndarray
    error: np.ndarray
    if_unknown: np.ndarray
    optimism: float
    gains: np.ndarray

    @classmethod
    def fit(
        cls,
        sources: Sources,
        covariance: Covariance,
        record: Record,
        columns: np.ndarray,
        owners: np.ndarray,
    ) -> "Drift":
        """From the ``columns`` (source, column), and the covariate that ``owners`` has for each."""
        groups = _compact_groups(sources)
        precision, rows = _precision(sources, covariance, groups), np.concatenate(groups)
        values, design = record(rows).astype(float), columns[rows] - columns[rows].mean(axis=0)
        means = values.mean(axis=0, keepdims=True)
        parts, n_free = (means - means.mean(), values - means), max(len(rows) - len(groups), 1)

        def regressions(is_used: np.ndarray) -> list[_Regression]:
            return [_Regression.fit(precision, design * is_used, owners, y, n_free) for y in parts]

        def withheld(fits: Sequence[_Regression]) -> float:
            return sum(fit.withheld_error for fit in fits) + _TINY

        of_means, of_steps = fits = regressions(np.ones(len(owners), bool))
        without = [withheld(regressions(owners != number)) for number in range(owners.max() + 1)]
        slope = (parts[0] @ of_means.weights.T)[0]
        squares = slope**2 + np.mean((parts[1] @ of_steps.weights.T) ** 2, axis=0)
        return cls(
            rows,
            of_steps.weights,
            slope - of_steps.weights @ means[0],
            of_means.error + of_steps.error,
            squares * design.var(axis=0),
            withheld(fits) / (sum(fit.fitted_error for fit in fits) + _TINY),
            1 - np.sqrt(withheld(fits) / np.array(without)),
        )

    def taken_off(self, record: Record, columns: np.ndarray) -> Record:
        """The record less cᵀβ(t), for the ``columns`` (source, column)."""
        slopes = record(self.rows) @ self.weights.T + self.constant
        return lambda rows: record(rows) - slopes @ (columns[rows] - columns.mean(axis=0)).T


@dataclass(frozen=True)
class _Regression:
    """The slopes of some values are these times the ``weights`` (column, source), transposed.

    The two errors are mean squares of leave-one-out kriging, with and without refitting the slopes.
    """

    weights: np.ndarray
    error: np.ndarray
    withheld_error: float
    fitted_error: float

    @classmethod
    def fit(
        cls, precision: Any, design: np.ndarray, owners: np.ndarray, values: np.ndarray, n_free: int
    ) -> "_Regression":
        """For independent draws, ``values`` (draw, source), with the ``design`` C (source, column).

        With the prior variances A and the scale s² of the rest, the slopes have the covariance
        S = (CᵀPC / s² + A⁻¹)⁻¹ and the mean S CᵀP y / s².
        """
        weighted, of_values = precision @ design, (precision @ values.T).T
        gram, products = design.T @ weighted, values @ weighted
        total = np.vdot(values, of_values) / len(values) + _TINY
        scale = total / n_free
        # The start lets each covariate explain everything.
        prior = total * np.bincount(owners) / (np.bincount(owners, np.diag(gram)) + _TINY)
        for _ in range(_ROUNDS):
            root = np.sqrt(prior[owners])
            inverse = np.linalg.inv(np.eye(len(root)) + root[:, None] * gram * root / scale)
            gain, freedom = root[:, None] * inverse * root / scale, 1 - np.diag(inverse)
            slopes = products @ gain
            squares = np.bincount(owners, np.mean(slopes**2, axis=0))
            prior = squares / np.maximum(np.bincount(owners, freedom), ROUNDING)
            left = total - np.vdot(slopes, 2 * products - slopes @ gram) / len(values)
            scale = max(left, ROUNDING * total) / max(n_free - freedom.sum(), 1)
        misses, diagonal = of_values - slopes @ weighted.T, precision.diagonal()
        refitted = np.maximum(diagonal - np.einsum("sc,sc->s", weighted @ gain, weighted), _TINY)
        errors = (float(np.mean((misses / each) ** 2)) for each in (refitted, diagonal))
        return cls(gain @ weighted.T, scale * gain, *errors)


def _compact_groups(sources: Sources) -> list[np.ndarray]:
    # The tree lists the sources leaf by leaf.
    groups = np.array_split(sources.tree.indices, -(-len(sources) // _GROUP_SIZE))
    return groups[:: -(-len(groups) // _MOST_GROUPS)]


def _precision(sources: Sources, covariance: Covariance, groups: list[np.ndarray]) -> Any:
    """P, as a sparse matrix with a block for each group, whose level and lapse rate are unknown."""
    from scipy.sparse import block_diag

    whole, blocks = replace(covariance, terms=(*covariance.terms, _UNKNOWN_LAPSE_RATE)), []
    for locations in map(sources.locations.take, groups):
        matrix = whole.of(locations, locations)
        precision = Solver.with_noise(matrix, ROUNDING * np.diag(matrix)).precision
        of_the_mean = precision.sum(axis=0)
        blocks.append(precision - np.outer(of_the_mean, of_the_mean / of_the_mean.sum()))
    return block_diag(blocks, format="csr")
