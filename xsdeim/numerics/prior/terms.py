"""The terms that a record gives the covariance, and the held-out windows that they are tuned on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.gaussian_process.covariance import (
    SHORTFALL,
    WEAK_SHARE,
    Covariance,
    Term,
    distances,
)
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.tuning import Case, tune
from xsdeim.numerics.prior.folds import Fold, TrainingSeries, patterns_of
from xsdeim.numerics.ridge import N_FOLDS

_ALL_MODES = 2**30
# Where the tuning starts. Lengths are in units of the grid's extent.
_START = (
    Term("modes", 1, 1.5, 20, (0, 2), stillness=0.3),
    Term("modes", 1, 1.0, 20, (2, 8), stillness=0.3),
    Term("modes", 1, 0.6, 10, (8, 30), stillness=0.3),
    Term("modes", 1, 0.3, 10, (30, _ALL_MODES), stillness=0.3),
    Term("cycle", 0.05, 1.5, 20),
    # A short record knows each cell's spread poorly, so one term does without it.
    Term("level", 0.05, 0.3, 5, is_rough=True),
    Term("spread", 0.02, 0.03, 10),
    Term("residual", 0.5, 0.03, 3),
    # A record that drifts needs a term that stays constant in space.
    Term("level", 0.1, np.inf, 30),
    Term("spread", 1e-3, 0, 1),
    SHORTFALL,
)
# Without patterns, the "cycle" holds the modes of the trend: a level and a lapse rate.
_UNKNOWN_TREND = Term("cycle", 1, np.inf, 3)
_START_WITHOUT_PATTERNS = (
    _UNKNOWN_TREND,
    Term("cycle", 0.01, 0.3, 3),
    Term("spread", 0.3, 0.5, 3, is_rough=True),
    Term("spread", 0.1, 0.05, 3),
    Term("spread", 0.3, 0.4, 3),
    Term("spread", 0.03, 0, 3),
)
# A case has about so many nodes, and at most so many windows of the record, of so many steps.
_NODES, _MOST_WINDOWS, _WINDOW_STEPS = 108, 96, 24
# The windows of a cluster are shorter, so that its cells recur at short lags.
_CLUSTER_STEPS = 6
# A cluster grows by the cells up to this rank in distance from one of its members.
_FARTHEST_RANK = 400


def fit_covariance(
    series: TrainingSeries, climatology: Climatology, folds: Sequence[Fold], *, ties_modes: bool
) -> Covariance:
    """The covariance of the series' anomalies. Tapers are cheaper if it ``ties_modes``."""
    patterns, cells = patterns_of(series.coefficients, series.seasons, climatology), series.cells
    variance = ((cells.modes @ patterns.anomalies) ** 2).sum(axis=1) + cells.truncation
    by_layer = np.bincount(cells.layers, variance) / np.maximum(np.bincount(cells.layers), 1)
    terms = _in_units(_START, cells, ties_modes)
    start = Covariance(terms, patterns, by_layer)
    if cells.layers.any():
        anomalies = series.anomalies(climatology, slice(None))
        strong = slice(int((1 - WEAK_SHARE) * patterns.record.shape[1]))
        residuals = (
            anomalies - patterns.record[:, strong] @ (cells.modes @ patterns.anomalies[:, strong]).T
        )
        correlations = [layer_correlations(cells, each) for each in (anomalies, residuals)]
        start = replace(start, layer_correlations=np.array(correlations))
    return tune(start, held_out_cases(series, folds), ties_modes=ties_modes)


def layer_correlations(cells: Locations, values: np.ndarray) -> np.ndarray:
    """(layer, layer), from the ``values`` (step, cell) of the cells that share a position."""
    columns, count = (
        np.unique(cells.points, axis=0, return_inverse=True)[1].ravel(),
        cells.layers.max() + 1,
    )
    products, squares = np.zeros((2, count, count))
    for column in np.flatnonzero(np.bincount(columns) > 1):
        layers, firsts = np.unique(cells.layers[columns == column], return_index=True)
        own = values[:, np.flatnonzero(columns == column)[firsts]]
        products[np.ix_(layers, layers)] += (gram := own.T @ own)
        squares[np.ix_(layers, layers)] += np.diag(gram)
    correlations = products / np.maximum(np.sqrt(squares * squares.T), np.finfo(float).tiny)
    np.fill_diagonal(correlations, 1)
    # Over an uneven sea floor, each pair has its own columns, and the pairs may contradict.
    variances, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(variances, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def fit_without_patterns(series: TrainingSeries, fold: Fold) -> Covariance:
    """The terms that need no record, tuned on the steps of the ``fold`` themselves."""
    start = Covariance(_in_units(_START_WITHOUT_PATTERNS, series.cells), fold.patterns, np.empty(0))
    return tune(start, held_out_cases(series, [fold] * N_FOLDS), fixed=[_UNKNOWN_TREND])


def _in_units(
    terms: Sequence[Term], cells: Locations, ties_modes: bool = False
) -> tuple[Term, ...]:
    extent = float(np.ptp(cells.points, axis=0).max()) or 1.0
    return tuple(
        replace(term, length=extent * (1 if ties_modes and term.joins_layers else term.length))
        for term in terms
    )


def held_out_cases(series: TrainingSeries, folds: Sequence[Fold]) -> list[Case]:
    """For each fold, three sets of nodes, whatever the observations will be.

    Cells that are scattered at one step tell the long lengths, and those scattered in time the long
    lives. Clusters whose cells recur in time tell the short lengths and lives.
    """
    rng, cases = np.random.default_rng(0), []
    usable = _distinct(series.cells)
    cells = series.cells.take(usable)
    for fold in folds:
        # Half of a block leaves room for many windows.
        longest = min(_WINDOW_STEPS, max(3, (fold.block.stop - fold.block.start) // 2))
        longest = min(longest, fold.block.stop - fold.block.start)
        designs = (
            (rng.permutation(len(usable))[:_NODES], 1),
            (rng.integers(len(usable), size=_NODES), longest),
            (np.repeat(clusters(cells.points, _NODES // 3, rng), 3), min(longest, _CLUSTER_STEPS)),
        )
        for rows, n_lags in designs:
            lags, nodes = np.unique([rng.integers(n_lags, size=len(rows)), usable[rows]], axis=1)
            cases.append(_case(series, fold, lags, nodes, rng))
    return cases


def clusters(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to so many rows of the ``points``, in clusters of all sizes."""
    chosen, farthest = (
        rng.integers(len(points), size=1 + count // 8).tolist(),
        min(_FARTHEST_RANK, len(points)),
    )
    around = [
        np.argpartition(apart, farthest - 1)[:farthest]
        for apart in distances(points[chosen], points)
    ]
    near = np.unique(around)
    while len(chosen) < count:
        order = np.argsort(distances(points[[rng.choice(chosen)]], points[near])[0], kind="stable")
        chosen.append(near[order[int(farthest ** rng.random()) % farthest]])
    return np.unique(chosen)


def _distinct(cells: Locations) -> np.ndarray:
    """The rows of the distinct cells, in an order that their positions fix."""
    rows = np.unique(cells.numbers, return_index=True)[1]
    return rows[np.lexsort([*cells.points[rows].T, cells.layers[rows]])]


def _case(
    series: TrainingSeries, fold: Fold, lags: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> Case:
    """Windows that skip no time are preferred."""
    clock, last = np.cumsum(series.schedule.intervals), lags.max()
    starts = np.arange(fold.block.start, fold.block.stop - last)
    spans = clock[starts + last] - clock[starts]
    starts = rng.permutation(starts[spans == spans.min()])[:_MOST_WINDOWS]
    steps, where = np.unique(starts[:, None] + lags, return_inverse=True)
    values = fold.anomalies_at(series, steps, rows)[
        where.reshape(len(starts), -1), range(len(rows))
    ]
    return Case(fold.patterns, fold.cells.take(rows), lags, values)
