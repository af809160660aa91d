"""Follow the anchors' state through observations at any cells: a Kalman filter and smoother."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from xsdeim.numerics.estimation.covariance.terms import Cells
from xsdeim.numerics.estimation.instruments.screening import (
    MEDIAN_OF_NORMAL,
    THRESHOLD,
    find_outliers,
)
from xsdeim.numerics.estimation.moving.anchors import Anchors, apart_by_layer

_CACHED_VALUES = 2**24
_STRIP_ROWS = 4096
_CONVERGED = 1e-7


@dataclass(frozen=True)
class Observations:
    """Sorted by ``steps``, with a cell at most once in each. ``noise`` is a variance."""

    steps: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    @classmethod
    def combined(
        cls, steps: np.ndarray, cells: np.ndarray, values: np.ndarray, noise: np.ndarray
    ) -> "Observations":
        """Those that share a step and a cell become their mean, weighted by their noise."""
        order = np.lexsort((cells, steps))
        steps, cells, precision = steps[order], cells[order], 1 / np.maximum(noise[order], 1e-100)
        is_first = np.ones(len(steps), bool)
        is_first[1:] = (np.diff(steps) != 0) | (np.diff(cells) != 0)
        group = np.cumsum(is_first) - 1
        total = np.bincount(group, precision)
        means = np.bincount(group, precision / total[group] * values[order])
        return cls(steps[is_first], cells[is_first], means.astype(float), 1 / total)

    def take(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def join(self, other: "Observations") -> "Observations":
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Observations.combined(*map(np.concatenate, pairs))

    def between(self, first: int, last: int) -> slice:
        return slice(*np.searchsorted(self.steps, [first, last + 1]).tolist())


NO_OBSERVATIONS = Observations(*np.empty((2, 0), int), *np.empty((2, 0)))


@dataclass(frozen=True)
class Track:
    """The state's mean (step, state), and its covariance at the steps for which it was kept.

    Steps with the same covariance share one array. ``outliers`` marks the observations that were
    left out, and ``residuals`` are the others less the state's estimate.
    """

    means: np.ndarray
    covariances: list[np.ndarray]
    outliers: np.ndarray
    residuals: Observations


class Tracker:
    """For observations among ``cells``, which are sorted by number, at the steps ``clock``."""

    def __init__(self, anchors: Anchors, cells: Cells, clock: np.ndarray) -> None:
        self._anchors, self._cells, self._clock = anchors, cells, clock.tolist()
        self._cached = (
            anchors.describe(cells) if len(cells) * len(anchors) <= _CACHED_VALUES else None
        )

    def filter(
        self,
        observations: Observations,
        mean: np.ndarray,
        covariance: np.ndarray,
        *,
        screened: np.ndarray | None = None,
        keep_all: bool = False,
    ) -> Track:
        """From the state at step zero. Only observations marked ``screened`` can be outliers."""
        anchors, means, covariances = self._anchors, [], [covariance]
        outliers, residuals = np.zeros(len(observations.steps), bool), observations.values.copy()
        for step, interval in zip(self._clock, np.diff([0, *self._clock]).tolist(), strict=True):
            mean = anchors.advance(mean, interval)
            covariance = anchors.advance_covariance(covariance, interval)
            rows = observations.between(step, step)
            if rows.stop > rows.start:
                features, variance = self._errors(observations.take(rows))
                innovations = observations.values[rows] - features @ mean
                if screened is not None and screened[rows].any():
                    outliers[rows] = screened[rows] & _outliers(
                        features, variance, innovations, covariance
                    )
                    variance[outliers[rows]] = 1e12
                change, covariance = _update(features, variance, innovations, covariance)
                mean, residuals[rows] = mean + change, innovations - features @ change
            means.append(mean)
            if keep_all:
                is_settled = np.abs(covariance - covariances[-1]).max() < _CONVERGED
                covariances.append(covariances[-1] if is_settled else covariance)
        left = replace(observations, values=residuals).take(~outliers)
        return Track(np.array(means), covariances[1:] or [covariance], outliers, left)

    def smooth(self, track: Track) -> Track:
        """Go back through a track that kept all its covariances (Rauch, Tung and Striebel)."""
        anchors, means, covariances = self._anchors, track.means.copy(), track.covariances
        for row in reversed(range(len(means) - 1)):
            interval, own = self._clock[row + 1] - self._clock[row], covariances[row]
            forecast = anchors.advance_covariance(own, interval)
            gain = np.linalg.solve(forecast, anchors.advance(own, interval).T)
            means[row] += (means[row + 1] - anchors.advance(means[row], interval)) @ gain
            covariances[row] = own + gain.T @ (covariances[row + 1] - forecast) @ gain
        residuals = track.residuals
        left = residuals.values - self.at(means - track.means, residuals)
        return replace(track, means=means, residuals=replace(residuals, values=left))

    def at(self, states: np.ndarray, observations: Observations) -> np.ndarray:
        """What states (step, state) give at the observations."""
        values = np.empty(len(observations.steps))
        for step, state in zip(self._clock, states, strict=True):
            rows = observations.between(step, step)
            values[rows] = self._describe(observations.cells[rows])[0] @ state
        return values

    def _describe(self, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = np.searchsorted(self._cells.numbers, numbers)
        if self._cached is None:
            return self._anchors.describe(self._cells.take(rows))
        return tuple(each[rows] for each in self._cached)

    def _errors(self, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The features, and the variance of all that they leave out."""
        from scipy.spatial import KDTree

        anchors, rows = self._anchors, np.searchsorted(self._cells.numbers, observations.cells)
        features, fine, total = self._describe(observations.cells)
        # Neighbours share their fine part, so together they count for little more than one. Their
        # number is estimated from the distance to the ninth, which costs the same at any density.
        reach = 0.7 * anchors.fine_length
        points = apart_by_layer(self._cells.points[rows], self._cells.layers[rows], 2 * reach)
        near = KDTree(points).query(points, 10, distance_upper_bound=reach)[0][:, 1:]
        crowd = np.maximum(
            np.isfinite(near).sum(axis=1), 9 * (reach / (near[:, -1] + 1e-3 * reach)) ** 2
        )
        shared = np.where(crowd > 3, anchors.fine_share * total, fine) * crowd
        return features, observations.noise + fine + shared


def _update(
    features: np.ndarray, variance: np.ndarray, innovations: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The change of the mean, and the new covariance, at a cost linear in the observations."""
    if len(features) <= len(covariance):
        towards = features @ covariance
        gain = np.linalg.solve(towards @ features.T + np.diag(variance), towards)
        change, covariance = innovations @ gain, covariance - towards.T @ gain
    else:
        information = np.linalg.inv(covariance)
        for start in range(0, len(features), _STRIP_ROWS):
            strip = slice(start, start + _STRIP_ROWS)
            scaled = features[strip] / np.sqrt(variance[strip, None])
            information += scaled.T @ scaled
        covariance = np.linalg.inv(information)
        change = covariance @ (innovations / variance @ features)
    return change, (covariance + covariance.T) / 2


def _outliers(
    features: np.ndarray, variance: np.ndarray, innovations: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    count = len(features)
    if count <= 2 * len(covariance):
        precision = np.linalg.inv(features @ covariance @ features.T + np.diag(variance))
        return find_outliers(innovations, precision, np.ones(count), np.zeros(count, bool))[0]
    # Among so many, one observation hardly moves the estimate.
    change = _update(features, variance, innovations, covariance)[0]
    scores = np.abs(innovations - features @ change) / np.sqrt(variance)
    return scores > THRESHOLD * max(0.5, np.median(scores) / MEDIAN_OF_NORMAL)
