"""Interpolate what the anchors cannot hold, from the nearest residuals in space and time."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.terms import Cells, taper
from xsdeim.numerics.estimation.moving.anchors import Anchors, apart_by_layer
from xsdeim.numerics.estimation.moving.tracking import Observations

_NEIGHBOURS = 12
# In correlation lengths.
_REACH = 3.0
_LONGEST_MEMORY = 8
_NUGGET = 1e-4
_BATCH = 2048


def memory_steps(anchors: Anchors) -> int:
    """For how many steps a residual still says something."""
    return min(_LONGEST_MEMORY, int(np.log(0.2) / np.log(anchors.fine_persistence)))


def latest(residuals: Observations, first: int, last: int) -> np.ndarray:
    """The row of each cell's last residual in these steps."""
    rows = residuals.between(first, last)
    return rows.stop - 1 - np.unique(residuals.cells[rows][::-1], return_index=True)[1]


@dataclass(frozen=True)
class FinePart:
    """``residuals`` are in units of the fine part's spread; their cells are rows of ``points``."""

    residuals: Observations
    points: np.ndarray
    length: float
    persistence: float
    steps_back: int
    steps_ahead: int

    @classmethod
    def of(
        cls, anchors: Anchors, cells: Cells, residuals: Observations, causal: bool
    ) -> "FinePart":
        """``cells`` are sorted by number, and include the residuals'."""
        covariance, length = anchors.prior.covariance, anchors.fine_length
        rows = np.searchsorted(cells.numbers, residuals.cells)
        variance = (
            anchors.fine_share
            * covariance.variance_if_observed(covariance.patterns.loadings(cells))[rows]
        )
        scaled = Observations(
            residuals.steps, rows, residuals.values / np.sqrt(variance), residuals.noise / variance
        )
        points, steps = (
            apart_by_layer(cells.points / length, cells.layers, 100),
            memory_steps(anchors),
        )
        return cls(scaled, points, length, anchors.fine_persistence, steps, steps * (not causal))

    def at(self, step: int, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The fine part in units of its spread, and the share of its variance that is left."""
        from scipy.spatial import KDTree

        values, left = np.zeros(len(cells)), np.ones(len(cells))
        ahead = self.residuals.between(step + 1, step + self.steps_ahead)
        following = ahead.start + np.unique(self.residuals.cells[ahead], return_index=True)[1]
        near = self.residuals.take(
            np.append(latest(self.residuals, step - self.steps_back, step), following)
        )
        if not len(near.steps):
            return values, left
        lags, points = near.steps - step, self.points[near.cells]
        targets = apart_by_layer(cells.points / self.length, cells.layers, 100)
        # A lag counts as the distance at which the correlation falls as much.
        delay = np.sqrt(np.abs(lags) * -np.log(self.persistence) / 1.5)
        tree = KDTree(np.column_stack([points, delay]), balanced_tree=False, compact_nodes=False)
        queries = np.column_stack([targets, np.zeros(len(targets))])
        apart, nearest = tree.query(queries, distance_upper_bound=_REACH)
        is_known = (apart < 1e-9) & (near.noise[np.minimum(nearest, len(lags) - 1)] < 1e-12)
        values[is_known], left[is_known] = near.values[nearest[is_known]], 0
        wanted = np.flatnonzero(np.isfinite(apart) & ~is_known)
        ranks = np.arange(1, min(_NEIGHBOURS, len(lags)) + 1)
        decay = self.persistence ** np.arange(self.steps_back + self.steps_ahead + 1)
        for start in range(0, len(wanted), _BATCH):
            rows = wanted[start : start + _BATCH]
            found = tree.query(queries[rows], ranks)[1]
            offsets, own = points[found] - targets[rows, None], lags[found]
            products = offsets @ offsets.swapaxes(1, 2)
            squares = np.diagonal(products, axis1=1, axis2=2)
            between = np.sqrt(np.abs(squares[:, None] + squares[..., None] - 2 * products))
            among = taper(between, 1) * decay[np.abs(own[:, None] - own[..., None])]
            among[:, ranks - 1, ranks - 1] += near.noise[found] + _NUGGET
            towards = taper(np.sqrt(squares), 1) * decay[np.abs(own)]
            weights = np.linalg.solve(among, towards[..., None])[..., 0]
            values[rows] = np.einsum("cn,cn->c", weights, near.values[found])
            left[rows] = 1 - np.einsum("cn,cn->c", weights, towards)
        return values, left
