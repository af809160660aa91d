"""The covariances that one patch needs at many steps, each computed as few times as it can be.

Its steps overlap in two ways. Ships are at other locations at each step, but each report serves
many steps. Pixels and stations give new values at each step, but always at the same locations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance, Lag, distinct_periods
from xsdeim.numerics.gaussian_process.loadings import Loadings
from xsdeim.numerics.sizes import HELD_VALUES
from xsdeim.numerics.steps import MOST_SPAN

# A covariance costs about so many times as much as one at a further lag, which shares its tapers.
_COST_OF_TAPERS = 4
# Setting out to compute a block of covariances costs as much as so many of them.
_COST_OF_A_BLOCK = 8000


class Nodes(NamedTuple):
    """Rows of some loadings, each over a span of steps that ends at a lag from the estimate's."""

    rows: np.ndarray
    lags: np.ndarray
    spans: np.ndarray


@dataclass(frozen=True)
class Lookup:
    """Builds covariance matrices for `Nodes`, whose rows are those of the ``sources``."""

    covariance: Covariance
    sources: Loadings

    def among(self, nodes: Sequence[Nodes], steps: Sequence[int]) -> Iterator[np.ndarray]:
        """The matrix of each set of nodes, which lies around its entry in ``steps``."""
        size = len(self.sources)
        in_time = [
            ((own.lags + step) * MOST_SPAN + own.spans - 1) * size + own.rows
            for own, step in zip(nodes, steps, strict=True)
        ]
        union = np.unique(np.concatenate(in_time))
        periods, which = zip(*(distinct_periods(own.lags, own.spans) for own in nodes), strict=True)
        # A pair of periods is looked up with the earlier first, and else in the transposed table.
        codes = [_coded(own, own[:, None, 0], own[:, None, 1]) for own in periods]
        lags = np.unique(np.concatenate([own[np.triu_indices(len(own))] for own in codes]))
        # Half of a symmetric matrix is computed, with a block for each of its periods.
        direct = sum(len(own.rows) ** 2 / 2 for own in nodes)
        direct += _COST_OF_A_BLOCK * sum(map(len, periods))
        shared = len(union) ** 2 / 2 + _COST_OF_A_BLOCK * len(np.unique(union // size))
        shared = shared if len(union) ** 2 <= HELD_VALUES else np.inf
        if _table_pays(size * size, len(lags), min(direct, shared)):
            ahead = self.covariance.by_lag(self.sources, self.sources, _decoded(lags))
            table = np.concatenate([ahead, ahead.swapaxes(1, 2)])
            for (rows, *_), pairs, own in zip(nodes, codes, which, strict=True):
                slots = np.triu(np.searchsorted(lags, pairs))
                starts = (slots + np.tril(slots.T + len(lags), -1)) * size * size
                yield table.take((starts[:, own] + rows)[own] + (rows * size)[:, None])
        elif shared < direct:
            ends, spans = np.divmod(union // size, MOST_SPAN)
            matrix = self.covariance.among(self.sources.take(union % size), ends, spans + 1)
            for rows in (np.searchsorted(union, own) for own in in_time):
                yield matrix[rows][:, rows]
        else:
            yield from (self.covariance.among(self.sources.take(r), *own) for r, *own in nodes)

    def towards(
        self, targets: Loadings, rows: Sequence[np.ndarray], nodes: Sequence[Nodes]
    ) -> Iterator[np.ndarray]:
        """The matrix (target, node) for each pair of some ``rows`` of the targets and nodes."""
        size, pairs = len(self.sources), list(zip(rows, nodes, strict=True))
        codes = [_coded(np.column_stack([own.lags, own.spans]), 0, 1) for own in nodes]
        lags = np.unique(np.concatenate(codes))
        direct = sum(len(wanted) * len(own.rows) + _COST_OF_A_BLOCK for wanted, own in pairs)
        if not _table_pays(len(targets) * size, len(lags), direct):
            for wanted, own in pairs:
                sources = self.sources.take(own.rows)
                yield self.covariance.between(targets.take(wanted), sources, own.lags, own.spans)
            return
        table = np.ascontiguousarray(self.covariance.by_lag(targets, self.sources, _decoded(lags)))
        for (wanted, own), code in zip(pairs, codes, strict=True):
            starts = np.searchsorted(lags, code) * len(targets) * size + own.rows
            yield table.take((wanted * size)[:, None] + starts)


def _coded(periods: np.ndarray, step: np.ndarray | int, span: np.ndarray | int) -> np.ndarray:
    """The `Lag` of some ``periods`` (period, 2) from another one, as a number that sorts fast."""
    return ((periods[:, 0] - step) * MOST_SPAN + periods[:, 1] - 1) * MOST_SPAN + span - 1


def _decoded(codes: np.ndarray) -> list[Lag]:
    parts = codes // MOST_SPAN**2, codes // MOST_SPAN % MOST_SPAN + 1, codes % MOST_SPAN + 1
    return [Lag(*each) for each in np.column_stack(parts).tolist()]


def _table_pays(n_pairs: int, n_lags: int, n_entries: float) -> bool:
    """Whether a table of all pairs of locations at all lags is cheaper than so many entries."""
    is_cheaper = n_pairs * (_COST_OF_TAPERS - 1 + n_lags) < _COST_OF_TAPERS * n_entries
    return is_cheaper and n_pairs * n_lags <= HELD_VALUES
