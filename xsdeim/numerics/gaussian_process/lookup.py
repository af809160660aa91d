"""The covariances that one patch needs at many steps, each computed as few times as it can be.

Its steps overlap in two ways. Ships are at other locations at each step, but each report serves
many steps. Pixels and stations give new values at each step, but always at the same locations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance, Loadings
from xsdeim.numerics.sizes import HELD_VALUES

# A covariance costs about so many times as much as one at a further lag, which shares its tapers.
_COST_OF_TAPERS = 4
# Setting out to compute a block of covariances costs as much as so many of them.
_COST_OF_A_BLOCK = 8000


class Nodes(NamedTuple):
    """Rows of some loadings, each at a lag from the step that is estimated."""

    rows: np.ndarray
    lags: np.ndarray


@dataclass(frozen=True)
class Lookup:
    """Builds covariance matrices for `Nodes`, whose rows are those of the ``sources``."""

    covariance: Covariance
    sources: Loadings

    def among(self, nodes: Sequence[Nodes], steps: Sequence[int]) -> Iterator[np.ndarray]:
        """The matrix of each set of nodes, which lies around its entry in ``steps``."""
        size = len(self.sources)
        in_time = [
            (own.lags + step) * size + own.rows for own, step in zip(nodes, steps, strict=True)
        ]
        union = np.unique(np.concatenate(in_time))
        distinct = [np.unique(own.lags) for own in nodes]
        lags = np.unique(np.concatenate([np.abs(own[:, None] - own).ravel() for own in distinct]))
        # Half of a symmetric matrix is computed, with a block for each of its steps.
        direct = sum(len(own.rows) ** 2 / 2 for own in nodes) + _COST_OF_A_BLOCK * sum(
            map(len, distinct)
        )
        shared = len(union) ** 2 / 2 + _COST_OF_A_BLOCK * len(np.unique(union // size))
        shared = shared if len(union) ** 2 <= HELD_VALUES else np.inf
        if _table_pays(size * size, len(lags), min(direct, shared)):
            ahead = self.covariance.by_lag(self.sources, self.sources, lags.tolist())
            table = np.empty((2 * lags[-1] + 1, size, size))
            table[lags[-1] - lags], table[lags[-1] + lags] = ahead.swapaxes(1, 2), ahead
            for rows, own in nodes:
                starts = (lags[-1] - own) * size * size + rows * size
                yield table.take(starts[:, None] + (own * size * size + rows))
        elif shared < direct:
            matrix = self.covariance.among(self.sources.take(union % size), union // size)
            for rows in (np.searchsorted(union, own) for own in in_time):
                yield matrix[rows][:, rows]
        else:
            yield from (self.covariance.among(self.sources.take(r), own) for r, own in nodes)

    def towards(
        self, targets: Loadings, rows: Sequence[np.ndarray], nodes: Sequence[Nodes]
    ) -> Iterator[np.ndarray]:
        """The matrix (target, node) for each pair of some ``rows`` of the targets and nodes."""
        size, pairs = len(self.sources), list(zip(rows, nodes, strict=True))
        lags = np.unique(np.concatenate([own.lags for own in nodes]))
        direct = sum(len(wanted) * len(own.rows) + _COST_OF_A_BLOCK for wanted, own in pairs)
        if not _table_pays(len(targets) * size, len(lags), direct):
            for wanted, own in pairs:
                sources = self.sources.take(own.rows)
                yield self.covariance.between(targets.take(wanted), sources, own.lags)
            return
        table = self.covariance.by_lag(targets, self.sources, lags.tolist())
        for wanted, own in pairs:
            starts = np.searchsorted(lags, own.lags) * len(targets) * size + own.rows
            yield table.take((wanted * size)[:, None] + starts)


def _table_pays(n_pairs: int, n_lags: int, n_entries: float) -> bool:
    """Whether a table of all pairs of locations at all lags is cheaper than so many entries."""
    is_cheaper = n_pairs * (_COST_OF_TAPERS - 1 + n_lags) < _COST_OF_TAPERS * n_entries
    return is_cheaper and n_pairs * n_lags <= HELD_VALUES
