"""The condition step: how points see the state, and which of them to believe.

A point at x observes f(x)·a + r(x) + noise. Here its value is given less the background, so what it
observes of the state is the correction c = a - background.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.instruments.screening import (
    MEDIAN_OF_NORMAL,
    THRESHOLD,
    find_outliers,
)
from xsdeim.numerics.estimation.locations import Locations
from xsdeim.numerics.estimation.observations import Observations
from xsdeim.numerics.estimation.posterior.anchors import PERFECT
from xsdeim.numerics.estimation.posterior.climate import Climate, Regression
from xsdeim.numerics.estimation.posterior.kalman import Gaussian, condition
from xsdeim.numerics.estimation.posterior.prediction import Belief
from xsdeim.numerics.estimation.posterior.remainder import Residuals, sharing

_CACHED_VALUES, _STRIP_CELLS = 2**24, 2**12
# Of a cell's variance: by so much, points in one cell may differ whatever noise they state.
_WITHIN_A_CELL = 1e-2
# The spread of dense points' z-scores is taken to be at least this.
_LEAST_SPREAD = 0.5
# So many points of a step are enough to tell the size of its innovations.
_MOST_SCORED = 128


class Observer:
    """For points among some ``locations``, which are sorted by number.

    Methods take the points of one step, the belief before them, and the ``background`` (anchor).
    """

    def __init__(self, climate: Climate, locations: Locations) -> None:
        self._climate, self.locations = climate, locations

    def calibrated(self, points: Observations) -> Observations:
        """The state's covariance is not calibrated by place, so that goes into the noise."""
        return replace(points, noise=points.noise / self._scale[self._rows(points)])

    def condition(self, points: Observations, belief: Belief, background: np.ndarray) -> Belief:
        """Take in points that are `Observations.merged`."""
        regression = self.regress(points.locations)
        innovations = points.values - regression.weights @ (belief.state.mean - background)
        noise = points.noise + self._shared_remainder(points, belief, regression.remainder)
        noise = np.maximum(noise, PERFECT * regression.total)
        return replace(
            belief, state=condition(belief.state, regression.weights, innovations, noise)
        )

    def find_faulty(
        self, points: Observations, belief: Belief, background: np.ndarray, tolerance: np.ndarray
    ) -> np.ndarray:
        """Which points are at odds with the others and the past, also within one cell."""
        regression = self.regress(points.locations)
        _, first, cell, counts = np.unique(
            points.locations, return_index=True, return_inverse=True, return_counts=True
        )
        least = np.where(counts[cell] > 1, _WITHIN_A_CELL, PERFECT) * regression.total
        shared = self._shared_remainder(points.take(first), belief, regression.remainder[first])
        innovations = points.values - regression.weights @ (belief.state.mean - background)
        innovations /= np.sqrt(self._scale[self._rows(points)])
        noise = np.maximum(points.noise, least) + shared[cell]
        return _find_outliers(belief.state, regression.weights, innovations, noise, tolerance)

    def z_scores(
        self, points: Observations, belief: Belief, background: np.ndarray, seasons: np.ndarray
    ) -> np.ndarray:
        """For some of the points, the leave-one-out error over its expected size.

        With the innovations' precision Λ, that is (Λd)ᵢ / √Λᵢᵢ. ``seasons`` are the step's.
        """
        points = points.take(slice(None, None, 1 + len(points) // _MOST_SCORED))
        regression, rows = self.regress(points.locations), self._rows(points)
        scale = self._climate.scale.at(self.locations.take(rows), seasons[None])[0]
        innovations = points.values - regression.weights @ (belief.state.mean - background)
        noise = belief.remainder_share * regression.remainder + PERFECT * regression.total
        noise += points.noise * self._scale[rows] / scale
        covariance = regression.weights @ belief.state.covariance @ regression.weights.T
        precision = np.linalg.inv(covariance + np.diag(noise))
        return precision @ innovations / np.sqrt(np.abs(np.diag(precision)) * scale)

    def standardised(self, residuals: Residuals) -> Residuals:
        """In units of the remainder's spread, and without those where there is no remainder."""
        variance = self._remainder[self._rows(residuals)]
        return residuals.take(variance > 0).times(variance[variance > 0] ** -0.5)

    def unstandardised(self, residuals: Residuals) -> Residuals:
        return residuals.times(np.sqrt(self._remainder[self._rows(residuals)]))

    def regress(self, numbers: np.ndarray) -> Regression:
        rows = self.locations.rows_of(numbers)
        if len(self.locations) * len(self._climate.anchors) > _CACHED_VALUES:
            return self._regress(self.locations.take(rows))
        return self._regression.take(rows)

    def _regress(self, locations: Locations) -> Regression:
        """In strips, which bound the temporary arrays."""
        n_anchors, rows = len(self._climate.anchors), np.arange(len(locations))
        weights, (remainder, total) = np.empty((len(rows), n_anchors)), np.empty((2, len(rows)))
        for start in rows[::_STRIP_CELLS]:
            strip = slice(start, start + _STRIP_CELLS)
            part = self._climate.regress(locations.take(strip)).widened(n_anchors)
            weights[strip], remainder[strip], total[strip] = (
                part.weights,
                part.remainder,
                part.total,
            )
        return Regression(np.arange(n_anchors), weights, remainder, total)

    def _shared_remainder(
        self, points: Observations, belief: Belief, remainder: np.ndarray
    ) -> np.ndarray:
        """The remainder's variance as noise of each point, raised where neighbours share it."""
        remainder = belief.remainder_share * remainder
        precise = remainder / (remainder + points.noise + 1e-300)
        locations = self.locations.take(self._rows(points))
        return remainder * (1 + sharing(self._climate.remainder, locations, precise))

    def _rows(self, points: Observations) -> np.ndarray:
        return self.locations.rows_of(points.locations)

    @cached_property
    def _regression(self) -> Regression:
        return self._regress(self.locations)

    @cached_property
    def _remainder(self) -> np.ndarray:
        strips = np.array_split(self.locations.numbers, 1 + len(self.locations) // _STRIP_CELLS)
        return np.concatenate([self.regress(strip).remainder for strip in strips])

    @cached_property
    def _scale(self) -> np.ndarray:
        return self._climate.scale.mean_at(self.locations)


def _find_outliers(
    state: Gaussian,
    operator: np.ndarray,
    innovations: np.ndarray,
    noise: np.ndarray,
    tolerance: np.ndarray,
) -> np.ndarray:
    """By each observation's leave-one-out error. Most arguments are those of `condition`."""
    count = len(operator)
    if count <= 2 * len(state.mean):
        precision = np.linalg.inv(operator @ state.covariance @ operator.T + np.diag(noise))
        return find_outliers(innovations, precision, tolerance, np.zeros(count, bool))[0]
    # Among so many, one hardly moves the estimate, so its residual stands for that error.
    change = condition(state, operator, innovations, noise).mean - state.mean
    scores = np.abs(innovations - operator @ change) / np.sqrt(noise)
    spread = max(_LEAST_SPREAD, np.median(scores) / MEDIAN_OF_NORMAL)
    return scores > THRESHOLD * tolerance * spread
