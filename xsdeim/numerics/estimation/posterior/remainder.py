"""Estimate what the anchors cannot hold, by kriging the nearest residuals in space and time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xsdeim.numerics.estimation.covariance.terms import taper
from xsdeim.numerics.estimation.locations import Locations
from xsdeim.numerics.estimation.observations import Observations
from xsdeim.numerics.estimation.posterior.climate import Remainder

_NEIGHBOURS = 16
# In correlation lengths: how far a residual reaches, and how far apart the layers lie.
_REACH, _LAYER_GAP = 3.0, 100.0
_LONGEST_MEMORY = 8
# A residual is forgotten once its correlation with the present has fallen to this.
_FAINTEST = 0.2
_NUGGET = 1e-3
# The change from one step to the next is rougher than the remainder itself.
_CHANGE_LENGTH, _CHANGE_NUGGET = 0.6, 0.01
# Observations this close, in correlation lengths, share their remainder.
_SHARED_REACH = 0.7
_SAME_PLACE = 1e-9
_BATCH = 2048


@dataclass(frozen=True)
class Residuals(Observations):
    """Observations less the state's estimate, or such residuals carried on to a later step.

    ``drift`` is the share of the remainder's variance that carrying has added to the error.
    """

    drift: np.ndarray

    @classmethod
    def of(cls, observed: Observations) -> Self:
        return cls(**vars(observed), drift=np.zeros(len(observed)))

    def latest(self, first: int, last: int) -> Self:
        """Each location's last residual in these steps."""
        own = self.during(first, last)
        from_the_end = np.unique(own.locations[::-1], return_index=True)[1]
        return own.take(np.sort(len(own) - 1 - from_the_end))

    def earliest(self, first: int, last: int) -> Self:
        own = self.during(first, last)
        return own.take(np.unique(own.locations, return_index=True)[1])

    def times(self, factor: np.ndarray) -> Self:
        return replace(self, values=self.values * factor, noise=self.noise * factor**2)


@dataclass(frozen=True)
class Kriged:
    """At some targets: a field of unit variance, and the share of its variance that is ``left``.

    ``followed`` is the weight of the target's own residual, if it was observed at this very step.
    """

    values: np.ndarray
    left: np.ndarray
    followed: np.ndarray


def memory_steps(remainder: Remainder) -> int:
    """For how many steps a residual still says something."""
    return min(_LONGEST_MEMORY, int(np.log(_FAINTEST) / np.log(remainder.persistence)))


def sharing(remainder: Remainder, locations: Locations, precise: np.ndarray) -> np.ndarray:
    """For observations of one step, how many others share each one's remainder.

    Together they tell little more about the state than one does. ``precise`` is the share of each
    one's error that is remainder and not noise, and so how much it counts.
    """
    from scipy.spatial import KDTree

    points = _places(locations, _SHARED_REACH * remainder.length)
    apart, nearest = (a[:, 1:] for a in KDTree(points).query(points, 10, distance_upper_bound=1))
    counted = np.append(precise, 0)[nearest].sum(axis=1)
    # Where all nine neighbours are in reach, the distance to the last gives the density.
    return counted * np.maximum(1, (apart[:, -1] + 1e-3) ** -2)


def carry_forward(
    remainder: Remainder, locations: Locations, earlier: Residuals, observed: Residuals
) -> Residuals:
    """All the residuals, with those out of sight changed at each step like their neighbours.

    A cell under cloud keeps its last residual, plus the change kriged from the cells that are seen
    again. Residuals are in units of the remainder's spread, at ``locations`` sorted by number.
    """
    points, persistence = (
        _places(locations, _CHANGE_LENGTH * remainder.length),
        remainder.persistence,
    )
    known, parts = earlier, [earlier]
    for step in np.unique(observed.steps).tolist():
        seen, known = (
            observed.during(step, step),
            known.during(step - memory_steps(remainder), step),
        )
        decay = persistence ** (step - known.steps)
        expected = replace(known.times(decay), drift=1 - decay**2 * (1 - known.drift))
        is_seen = np.isin(known.locations, seen.locations)
        again = expected.take(is_seen)
        hidden = expected.take(~is_seen & (expected.drift < 1 - _FAINTEST**2))
        now = seen.take(np.searchsorted(seen.locations, again.locations))
        changes = replace(now, values=now.values - again.values, noise=now.noise + again.noise)
        changes = changes.times(1 / np.sqrt(again.drift))
        changes = replace(changes, noise=changes.noise + _CHANGE_NUGGET)
        sources, targets = (points[locations.rows_of(each.locations)] for each in (again, hidden))
        change = _krige(changes, sources, step, targets, persistence)
        carried = replace(
            hidden,
            steps=np.full(len(hidden), step),
            values=hidden.values + change.values * np.sqrt(hidden.drift),
            drift=hidden.drift * change.left,
        ).take(change.left < 1 - _FAINTEST**2)
        parts += [seen, carried]
        known = Residuals.concatenated([known, seen, carried]).latest(step - _LONGEST_MEMORY, step)
    return Residuals.concatenated(parts)


@dataclass(frozen=True)
class RemainderField:
    """The remainder along one series, in units of its spread.

    ``residuals`` are remembered, and looked ahead to unless ``causal``. ``pinned`` ones count in
    their own step alone, and narrow no error bar. ``numbers`` are the sorted locations of both, and
    ``points`` their positions in correlation lengths.
    """

    remainder: Remainder
    residuals: Residuals
    pinned: Residuals
    numbers: np.ndarray
    points: np.ndarray
    causal: bool

    @classmethod
    def of(
        cls,
        remainder: Remainder,
        locations: Locations,
        residuals: Residuals,
        pinned: Residuals,
        causal: bool,
    ) -> "RemainderField":
        points = _places(locations, remainder.length)
        return cls(remainder, residuals, pinned, locations.numbers, points, causal)

    def mean(self, step: int, targets: Locations) -> np.ndarray:
        near = Residuals.concatenated([self._near(step), self.pinned.during(step, step)])
        return self._krige(near, step, targets).values

    def uncertainty(self, step: int, targets: Locations) -> Kriged:
        return self._krige(self._near(step), step, targets)

    def _near(self, step: int) -> Residuals:
        reach = memory_steps(self.remainder)
        following = self.residuals.earliest(step + 1, step if self.causal else step + reach)
        return Residuals.concatenated([self.residuals.latest(step - reach, step), following])

    def _krige(self, near: Residuals, step: int, targets: Locations) -> Kriged:
        sources = self.points[np.searchsorted(self.numbers, near.locations)]
        places = _places(targets, self.remainder.length)
        return _krige(near, sources, step, places, self.remainder.persistence)


def _places(locations: Locations, length: float) -> np.ndarray:
    return locations.separated_points(_LAYER_GAP * length) / length


def _krige(
    near: Residuals, sources: np.ndarray, step: int, targets: np.ndarray, persistence: float
) -> Kriged:
    """Simple kriging from each target's nearest residuals. Positions are in correlation lengths."""
    from scipy.spatial import KDTree

    values, followed = np.zeros((2, len(targets)))
    left, lags = np.ones(len(targets)), near.steps - step
    if not len(lags) or not len(targets):
        return Kriged(values, left, followed)
    # In the search, a lag counts as the distance at which the correlation falls as much.
    delay = np.sqrt(np.abs(lags) * -np.log(persistence) / 1.5)
    tree = KDTree(np.column_stack([sources, delay]), balanced_tree=False, compact_nodes=False)
    queries = np.column_stack([targets, np.zeros(len(targets))])
    apart, nearest = tree.query(queries, distance_upper_bound=_REACH)
    errors, is_fresh = near.noise + near.drift, (lags == 0) & (near.drift == 0)

    # A target's own residual stands as it is, unless its neighbours have noise to average out.
    stands = near.noise < near.drift + _NUGGET
    is_known = (apart < _SAME_PLACE) & stands[np.minimum(nearest, len(lags) - 1)]
    own = nearest[is_known]
    values[is_known], followed[is_known] = near.values[own], is_fresh[own]
    left[is_known] = np.minimum(errors[own], 1)

    wanted = np.flatnonzero(np.isfinite(apart) & ~is_known)
    ranks = np.arange(1, min(_NEIGHBOURS, len(lags)) + 1)
    decay = persistence ** np.arange(2 * np.abs(lags).max() + 1)
    for start in range(0, len(wanted), _BATCH):
        rows = wanted[start : start + _BATCH]
        found = tree.query(queries[rows], ranks)[1]  # (target, neighbour)
        offsets, own_lags = sources[found] - targets[rows, None], lags[found]
        products = offsets @ offsets.swapaxes(1, 2)
        squares = np.diagonal(products, axis1=1, axis2=2)
        between = np.sqrt(np.abs(squares[:, None] + squares[..., None] - 2 * products))
        covariance = taper(between, 1) * decay[np.abs(own_lags[:, None] - own_lags[..., None])]
        covariance[:, ranks - 1, ranks - 1] += errors[found] + _NUGGET
        cross_covariance = taper(np.sqrt(squares), 1) * decay[np.abs(own_lags)]
        weights = np.linalg.solve(covariance, cross_covariance[..., None])[..., 0]
        values[rows] = np.einsum("tn,tn->t", weights, near.values[found])
        left[rows] = 1 - np.einsum("tn,tn->t", weights, cross_covariance)
        followed[rows] = np.einsum(
            "tn,tn->t", weights, is_fresh[found] & (squares < _SAME_PLACE**2)
        )
    return Kriged(values, left, np.clip(followed, 0, 1))
