"""Interpolate what the anchors cannot hold, from the nearest residuals in space and time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from xsdeim.numerics.estimation.covariance.terms import Cells, taper
from xsdeim.numerics.estimation.moving.anchors import Anchors, apart_by_layer
from xsdeim.numerics.estimation.moving.tracking import Observations

_NEIGHBOURS = 12
# In correlation lengths.
_REACH = 3.0
_LONGEST_MEMORY = 8
# A residual is forgotten once its correlation with the present has fallen to this.
_FAINTEST = 0.2
_NUGGET = 1e-4
# A change is rougher than the fine part itself.
_CHANGE_LENGTH, _CHANGE_NUGGET = 0.6, 0.01
_BATCH = 2048


@dataclass(frozen=True)
class Residuals(Observations):
    """Observations less the state's estimate, or such residuals carried on to a later step.

    ``drift`` is the share of the fine part's variance that carrying has added to the error.
    """

    drift: np.ndarray

    @classmethod
    def of(cls, observed: Observations) -> Self:
        return cls(**vars(observed), drift=np.zeros(len(observed.steps)))

    @classmethod
    def chained(cls, parts: Sequence[Self]) -> Self:
        names = (each.name for each in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def latest(self, first: int, last: int) -> Self:
        """Each cell's last residual in these steps."""
        rows = self.between(first, last)
        from_the_end = np.unique(self.cells[rows][::-1], return_index=True)[1]
        return self.take(np.sort(rows.stop - 1 - from_the_end))

    def times(self, factor: np.ndarray) -> Self:
        return replace(self, values=self.values * factor, noise=self.noise * factor**2)


NO_RESIDUALS = Residuals(*np.empty((2, 0), int), *np.empty((3, 0)))


def memory_steps(anchors: Anchors) -> int:
    """For how many steps a residual still says something."""
    return min(_LONGEST_MEMORY, int(np.log(_FAINTEST) / np.log(anchors.fine_persistence)))


def carry_forward(
    anchors: Anchors, cells: Cells, earlier: Residuals, observed: Observations
) -> Residuals:
    """All the residuals, with those of hidden cells changed at each step like their neighbours.

    ``cells`` are sorted by number, and include the residuals'.
    """
    points, spread = _places(cells, _CHANGE_LENGTH * anchors.fine_length), _spread(anchors, cells)
    known, fresh, parts = earlier, Residuals.of(observed), [earlier]
    persistence = anchors.fine_persistence
    for step in np.unique(fresh.steps).tolist():
        seen = fresh.take(fresh.between(step, step))
        known = known.take(known.between(step - memory_steps(anchors), step))
        decay = persistence ** (step - known.steps)
        expected = replace(known.times(decay), drift=1 - decay**2 * (1 - known.drift))
        is_seen = np.isin(known.cells, seen.cells)
        again = expected.take(is_seen)
        hidden = expected.take(~is_seen & (expected.drift < 1 - _FAINTEST**2))
        now = seen.take(np.searchsorted(seen.cells, again.cells))
        changes = replace(now, values=now.values - again.values, noise=now.noise + again.noise)
        sources, targets = (np.searchsorted(cells.numbers, each.cells) for each in (again, hidden))
        changes = changes.times(1 / (spread[sources] * np.sqrt(again.drift)))
        changes = replace(changes, noise=changes.noise + _CHANGE_NUGGET)
        change, left = _interpolate(changes, points[sources], step, points[targets], persistence)
        carried = replace(
            hidden,
            steps=np.full(len(left), step),
            values=hidden.values + change * spread[targets] * np.sqrt(hidden.drift),
            drift=hidden.drift * left,
        ).take(left < 1 - _FAINTEST**2)
        parts += [seen, carried]
        known = Residuals.chained([known, seen, carried]).latest(step - _LONGEST_MEMORY, step)
    return Residuals.chained(parts)


@dataclass(frozen=True)
class FinePart:
    """``residuals`` are in units of the fine part's spread; their cells are rows of ``points``."""

    residuals: Residuals
    points: np.ndarray
    length: float
    persistence: float
    steps_back: int
    steps_ahead: int

    @classmethod
    def of(cls, anchors: Anchors, cells: Cells, residuals: Residuals, causal: bool) -> "FinePart":
        """``cells`` are sorted by number, and include the residuals'."""
        rows = np.searchsorted(cells.numbers, residuals.cells)
        scaled = replace(residuals.times(1 / _spread(anchors, cells)[rows]), cells=rows)
        length, steps = anchors.fine_length, memory_steps(anchors)
        ahead = 0 if causal else steps
        return cls(scaled, _places(cells, length), length, anchors.fine_persistence, steps, ahead)

    def at(self, step: int, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The fine part in units of its spread, and the share of its variance that is left."""
        ahead = self.residuals.take(self.residuals.between(step + 1, step + self.steps_ahead))
        following = ahead.take(np.unique(ahead.cells, return_index=True)[1])
        near = Residuals.chained([self.residuals.latest(step - self.steps_back, step), following])
        targets = _places(cells, self.length)
        return _interpolate(near, self.points[near.cells], step, targets, self.persistence)


def _spread(anchors: Anchors, cells: Cells) -> np.ndarray:
    covariance = anchors.prior.covariance
    total = covariance.variance_if_observed(covariance.patterns.loadings(cells))
    return np.sqrt(anchors.fine_share * total)


def _places(cells: Cells, length: float) -> np.ndarray:
    return apart_by_layer(cells.points / length, cells.layers, 100)


def _interpolate(
    near: Residuals, points: np.ndarray, step: int, targets: np.ndarray, persistence: float
) -> tuple[np.ndarray, np.ndarray]:
    """A field of unit variance and correlation length at the targets, and the variance left."""
    from scipy.spatial import KDTree

    values, left, lags = np.zeros(len(targets)), np.ones(len(targets)), near.steps - step
    if not len(lags) or not len(targets):
        return values, left
    # A lag counts as the distance at which the correlation falls as much.
    delay = np.sqrt(np.abs(lags) * -np.log(persistence) / 1.5)
    tree = KDTree(np.column_stack([points, delay]), balanced_tree=False, compact_nodes=False)
    queries = np.column_stack([targets, np.zeros(len(targets))])
    apart, nearest = tree.query(queries, distance_upper_bound=_REACH)
    # Neighbours could only average out noise, since they share the drift.
    stands = near.noise < near.drift + 1e-12
    is_known = (apart < 1e-9) & stands[np.minimum(nearest, len(lags) - 1)]
    own, errors = nearest[is_known], near.noise + near.drift
    values[is_known], left[is_known] = near.values[own], np.minimum(errors[own], 1)
    wanted = np.flatnonzero(np.isfinite(apart) & ~is_known)
    ranks = np.arange(1, min(_NEIGHBOURS, len(lags)) + 1)
    decay = persistence ** np.arange(2 * np.abs(lags).max() + 1)
    for start in range(0, len(wanted), _BATCH):
        rows = wanted[start : start + _BATCH]
        found = tree.query(queries[rows], ranks)[1]
        offsets, own = points[found] - targets[rows, None], lags[found]
        products = offsets @ offsets.swapaxes(1, 2)
        squares = np.diagonal(products, axis1=1, axis2=2)
        between = np.sqrt(np.abs(squares[:, None] + squares[..., None] - 2 * products))
        among = taper(between, 1) * decay[np.abs(own[:, None] - own[..., None])]
        among[:, ranks - 1, ranks - 1] += errors[found] + _NUGGET
        towards = taper(np.sqrt(squares), 1) * decay[np.abs(own)]
        weights = np.linalg.solve(among, towards[..., None])[..., 0]
        values[rows] = np.einsum("cn,cn->c", weights, near.values[found])
        left[rows] = 1 - np.einsum("cn,cn->c", weights, towards)
    return values, left
