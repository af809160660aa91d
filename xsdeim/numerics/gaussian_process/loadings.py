"""The factors of the covariance at some locations, or at the nodes of some weighted sums."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsdeim.numerics.gaussian_process.locations import Locations


@dataclass(frozen=True)
class Loadings:
    """The loadings of all terms side by side, as ``factors`` (node, factor).

    The ``locations`` of the nodes have their heights stretched, and no modes. With sparse
    ``weights`` (sum, node), the rows are those sums, and otherwise the nodes themselves. A node
    that stands for several cells has their mean squared distance from it among the ``extents``.
    """

    locations: Locations
    factors: np.ndarray
    extents: np.ndarray | None = None
    weights: Any = None

    def __len__(self) -> int:
        return len(self.factors) if self.weights is None else self.weights.shape[0]

    @property
    def nodes(self) -> "Loadings":
        return self if self.weights is None else replace(self, weights=None)

    def take(self, rows: slice | np.ndarray) -> "Loadings":
        if self.weights is None:
            extents = None if self.extents is None else self.extents[rows]
            return Loadings(self.locations.take(rows), self.factors[rows], extents)
        weights = self.weights[rows]
        return self._on_nodes(weights, *np.unique(weights.indices, return_inverse=True))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Values (..., node) as (..., row)."""
        if self.weights is None:
            return values
        sums = self.weights.astype(values.dtype) @ values.reshape(-1, values.shape[-1]).T
        return sums.T.reshape(*values.shape[:-1], len(self))

    def separated(self, labels: np.ndarray) -> tuple["Loadings", np.ndarray]:
        """With no node shared by rows of different ``labels``, and a row that has each node."""
        if self.weights is None:
            return self, np.arange(len(self))
        rows, nodes = self._rows, self.weights.indices
        keys = labels[rows].astype(np.int64) * len(self.factors) + nodes
        _, firsts, columns = np.unique(keys, return_index=True, return_inverse=True)
        return self._on_nodes(self.weights, nodes[firsts], columns), rows[firsts]

    def coarsened(self, n_halvings: int) -> "Loadings":
        """Each sum as the sum of a few compact groups of its nodes.

        A sum is split by layer and by the sign of the weights, and each part is then halved so many
        times. A group becomes one node, with the mean loadings and position of its members.
        """
        from scipy.sparse import csr_array

        rows, nodes, weights = self._rows, self.weights.indices, self.weights.data
        points, layers = self.locations.points[nodes], self.locations.layers[nodes]
        labels = 2 * (rows * (layers.max() + 1) + layers) + (weights < 0)
        for _ in range(n_halvings + 1):
            _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
            totals = np.bincount(groups, weights)
            means = csr_array((weights / totals[groups], (groups, np.arange(len(nodes)))))
            offsets = points - (centres := means @ points)[groups]
            spreads = means @ offsets**2
            along = offsets[np.arange(len(nodes)), spreads.argmax(axis=1)[groups]]
            labels = 2 * groups + (along > 0)
        locations = replace(self.locations.take(nodes[firsts]), points=centres)
        of_nodes = csr_array(
            (means.data, nodes[means.indices], means.indptr), (len(firsts), len(self.factors))
        )
        factors, extents = (of_nodes @ self.factors).astype(self.factors.dtype), spreads.sum(axis=1)
        if len(firsts) == len(self) and np.allclose(totals, 1):
            return Loadings(locations, factors, extents)
        sums = csr_array((totals, (rows[firsts], np.arange(len(firsts)))), (len(self), len(firsts)))
        return Loadings(locations, factors, extents, sums)

    @property
    def _rows(self) -> np.ndarray:
        """The row of each entry of the ``weights``."""
        return np.repeat(np.arange(len(self)), np.diff(self.weights.indptr))

    def _on_nodes(self, weights: Any, nodes: np.ndarray, columns: np.ndarray) -> "Loadings":
        """These ``weights`` on some ``nodes``, among which their entries have ``columns``."""
        from scipy.sparse import csr_array

        shape = weights.shape[0], len(nodes)
        own = csr_array((weights.data, columns, weights.indptr), shape)
        return replace(self.nodes.take(nodes), weights=own)
