"""The anomalies as a stationary process: a state at the anchors, and a remainder between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.dynamics import (
    excess_of_new_data,
    lag_correlation,
    principal_axes,
    slowed,
    transition_of_new_data,
)
from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.precision import Precision
from xsdeim.numerics.estimation.locations import Locations
from xsdeim.numerics.estimation.posterior.anchors import Anchors, choose_anchors

# The remainder's correlation length, in distances between anchors.
_REMAINDER_LENGTH = 0.8
# The weight of a location's own remainder variance, against the average one.
_OWN_SHARE = 0.5
# Shares of the variance to try as a nugget, until held-out anchors err within the largest factor.
_NUGGETS = (0, *10 ** np.arange(-7, -0.5, 0.5))
_SMALLEST_FACTOR, _LARGEST_FACTOR = 0.1, 3.0
_MOST_REMAINDER_PERSISTENCE = 0.995


@dataclass(frozen=True)
class Remainder:
    """What the anchors cannot tell. Its correlation is Matérn(distance / ``length``) ρ^lag.

    ρ is the ``persistence``. Held-out data puts its variance at ``factor`` times what the
    covariance says, which on average is the ``share`` of a cell's variance.
    """

    factor: float
    share: float
    length: float
    persistence: float


@dataclass(frozen=True)
class Regression:
    """The ``weights`` f (location, anchor), and the variances of the remainder and of the whole.

    The weights cover the ``anchors`` with these rows. All others have none.
    """

    anchors: np.ndarray
    weights: np.ndarray
    remainder: np.ndarray
    total: np.ndarray

    def take(self, rows: np.ndarray) -> "Regression":
        return Regression(self.anchors, self.weights[rows], self.remainder[rows], self.total[rows])

    def widened(self, n_anchors: int) -> "Regression":
        """With a weight for every anchor."""
        if len(self.anchors) == n_anchors:
            return self
        weights = np.zeros((len(self.weights), n_anchors))
        weights[:, self.anchors] = self.weights
        return Regression(np.arange(n_anchors), weights, self.remainder, self.total)

    def apply(self, states: np.ndarray) -> np.ndarray:
        """f·a (step, location), for ``states`` a (step, anchor)."""
        return states[:, self.anchors] @ self.weights.T

    def of_the_state(self, covariance: np.ndarray) -> np.ndarray:
        """The variance f P fᵀ (location), for a state with the ``covariance`` P."""
        if len(self.anchors) < len(covariance):
            covariance = covariance[np.ix_(self.anchors, self.anchors)]
        return np.maximum(np.einsum("la,la->l", self.weights @ covariance, self.weights), 0)


@dataclass(frozen=True)
class Climate:
    """The state follows aₜ = aₜ₋₁ M + noise, with the ``transition`` M (anchor, anchor).

    ``rows`` are the anchors' among the cells of the training series. ``scale`` calibrates the
    variances against held-out data. The anchors' covariance is the first stage's, with a larger
    nugget if they need one.
    """

    anchors: Anchors
    rows: np.ndarray
    transition: np.ndarray
    remainder: Remainder
    scale: ErrorScale

    @classmethod
    def fit(
        cls, prior: Prior, series: TrainingSeries, folds: Sequence[Fold], n_cells: int
    ) -> "Climate":
        """For a grid with ``n_cells`` that are not masked."""
        rows = choose_anchors(series)
        locations, steps = series.cells.take(rows), np.concatenate([fold.steps for fold in folds])
        scale = prior.anomaly_scale.mean_at(locations)
        # A few sensors are served as well by a covariance that ignores the finest detail. Hundreds
        # of anchors or points would then take that detail for patterns, and magnify it.
        for nugget in _NUGGETS:
            covariance = prior.covariance.with_nugget(nugget) if nugget else prior.covariance
            by_fold = [covariance.between(*[fold.loadings(rows)] * 2) for fold in folds]
            withheld, predicted = _leave_one_out(
                by_fold, [fold.anomalies[:, rows] for fold in folds]
            )
            factor = float(np.mean(np.vstack(withheld) ** 2) / np.mean(scale * predicted))
            if factor <= _LARGEST_FACTOR:
                break
        anchors = Anchors(covariance, locations, int(np.sum(rows < series.n_sites)), n_cells)

        # The transition is fitted along the principal axes, where the state is white.
        held_out = []
        for fold, as_known in zip(folds, by_fold, strict=True):
            spread, axes = principal_axes(as_known)
            held_out.append(fold.anomalies[:, rows] @ axes / spread)
        spread, axes = principal_axes(anchors.climate)
        white = series.anomalies(prior.climatology, rows) @ axes / spread
        dynamics = transition_of_new_data(white, series.schedule.intervals, held_out, steps)

        # What each anchor holds beyond all the others stands in for the remainder.
        factor, between_anchors = max(factor, _SMALLEST_FACTOR), max(0, 1 - len(rows) / n_cells)
        excess = excess_of_new_data(withheld, steps, len(white))
        persistence = slowed(lag_correlation(np.vstack(withheld), steps), excess)
        remainder = Remainder(
            factor,
            float(between_anchors * factor * predicted.sum() / np.trace(anchors.climate)),
            _REMAINDER_LENGTH * anchors.spacing,
            float(np.clip(persistence, 1e-3, _MOST_REMAINDER_PERSISTENCE)),
        )
        transition = (axes / spread) @ dynamics @ (axes * spread).T
        return cls(anchors, rows, transition, remainder, prior.anomaly_scale)

    def regress(self, locations: Locations) -> Regression:
        """Split the anomaly at some locations into the state's part and the remainder.

        The regression alone would leave no remainder at an anchor, and the remainder is treated as
        a smooth field. So its variance is mixed with the average one, except at a sensor's site.
        """
        anchors, remainder = self.anchors, self.remainder
        columns, weights, left, total = anchors.regress(locations)
        own, average = remainder.factor * left, remainder.share * total
        variance = _OWN_SHARE * own + (1 - _OWN_SHARE) * average
        variance[np.isin(locations.numbers, anchors.locations.numbers[: anchors.n_sites])] = 0
        return Regression(columns, weights, variance, total)


def _leave_one_out(
    covariances: Sequence[np.ndarray], anomalies: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each fold's errors (step, anchor) from the other anchors, and their predicted variance."""
    precisions = [Precision(each).among(np.ones(len(each), bool)) for each in covariances]
    errors = [a @ each / np.diag(each) for a, each in zip(anomalies, precisions, strict=True)]
    return errors, np.mean([1 / np.diag(each) for each in precisions], axis=0)
