"""Learn each sensor's bias and noise from its past readings.

A reading less the field is bias plus noise. Where the field is unknown, a reading less the
climatology also holds the anomaly, whose covariance the prior knows. One likelihood covers both.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.estimation.covariance.climatology import harmonics, resolved_orders
from xsdeim.numerics.estimation.covariance.dynamics import independent_count
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.errors import Cycle
from xsdeim.numerics.estimation.instruments.precision import Precision
from xsdeim.numerics.estimation.instruments.screening import MEDIAN_OF_NORMAL, THRESHOLD
from xsdeim.numerics.ridge import contiguous_folds
from xsdeim.numerics.steps import Schedule

_ROUNDS = 10
# Without the field each step costs a matrix, so a long history is sampled.
_MOST_STEPS, _LEAST_OF_A_SENSOR = 600, 40
# The network's noise counts as this many readings of each sensor.
_POOLED_READINGS = 4.0
_LEAST_VARIANCE = 1e-8
_SEASONAL_RIDGES = (3.0, 30.0, 300.0, 1e9)
_LEAST_SEASONAL_GAIN = 0.01


@dataclass(frozen=True)
class History:
    """Readings (step, sensor), and the field in their cells at the steps where it is known.

    Sensors of one ``group`` measure one variable, and are taken to be alike.
    """

    readings: np.ndarray
    field: np.ndarray
    schedule: Schedule
    groups: np.ndarray


def learn_errors(
    prior: Prior, sites: np.ndarray, history: History
) -> tuple[Cycle, Cycle, np.ndarray, np.ndarray]:
    """The bias, the noise variance, the covariance between sensors, and the faults left out."""
    overlaps = ~np.isnan(history.field).all(axis=1)
    used = np.sort(np.append(np.flatnonzero(overlaps), _sample(history.readings, ~overlaps)))
    seasons, overlaps = history.schedule.seasons[used], overlaps[used]
    normal = np.where(overlaps[:, None], history.field[used], prior.expected(seasons)[:, sites])
    departures = history.readings[used] - normal
    had = ~np.isnan(departures)
    consecutive = (np.diff(used) == 1) & (history.schedule.intervals[used[1:]] == 1)
    fit = _Fit(prior, sites, history.groups, departures, overlaps, consecutive)
    cycle = Cycle.constant(np.zeros(len(sites)))
    for number in range(_ROUNDS):
        errors = fit.improve(cycle.at(seasons), trim=number < _ROUNDS - 1)
        if number == _ROUNDS // 2:
            cycle = _seasonal(errors, seasons, history.schedule.season_step, history.groups)
    excess = np.minimum(errors**2 / np.maximum(_mean(errors**2), 1e-30), 9)
    swing = _seasonal(excess - _mean(excess), seasons, history.schedule.season_step, history.groups)
    faults = np.zeros(history.readings.shape, bool)
    faults[used] = had & np.isnan(fit.departures)
    return (
        Cycle(cycle.orders, np.vstack([fit.bias + cycle.mean, cycle.weights[1:]])),
        Cycle(
            swing.orders,
            np.vstack([fit.variance + np.diag(fit.bias_error), swing.weights[1:] * fit.variance]),
        ),
        fit.shared(errors),
        faults,
    )


class _Fit:
    """Alternates between the biases, the faults and the noise.

    ``bias_error`` is the covariance of the biases' estimates.
    """

    def __init__(
        self,
        prior: Prior,
        sites: np.ndarray,
        groups: np.ndarray,
        departures: np.ndarray,
        overlaps: np.ndarray,
        consecutive: np.ndarray,
    ) -> None:
        self._among, self._overlaps = prior.site_covariance[np.ix_(sites, sites)], overlaps
        self._alike, self._consecutive = groups[:, None] == groups, consecutive
        self._persistence = np.trace(prior.site_covariance @ prior.transition) / np.trace(
            prior.site_covariance
        )
        self._correlation = 0.0
        self.departures = departures
        self.bias = _median(departures)
        self.variance = np.full(len(sites), 0.1 * np.diag(self._among).mean() + _LEAST_VARIANCE)
        self.bias_error = np.zeros((len(sites), len(sites)))

    def improve(self, cycle: np.ndarray, *, trim: bool) -> np.ndarray:
        """One round. Returns the likeliest noise in each reading."""
        precision = Precision(self._among, self.variance)
        weights = (self.departures - cycle - self.bias) / self.variance
        diagonals = 0 * weights + 1 / self.variance
        if not self._overlaps.all():
            alone = ~self._overlaps
            weights[alone], diagonals[alone] = precision.apply(weights[alone] * self.variance)
        if trim:
            self.departures[self._faults(weights / np.sqrt(diagonals))] = np.nan
        errors = np.where(np.isnan(self.departures), np.nan, weights * self.variance)
        self._update_noise(errors - _mean(errors), diagonals * self.variance + 0 * errors)
        self._update_bias(self.departures - cycle)
        return errors

    def shared(self, errors: np.ndarray) -> np.ndarray:
        """The covariance between different sensors' errors.

        Without the field, an error that looks like the field cannot be seen. It is taken to have
        twice the variance of the noise that can.
        """
        known = errors[self._overlaps]
        counts, known = (~np.isnan(known)).astype(float), np.nan_to_num(known)
        scale = np.sqrt(2 * self.variance / np.diag(self._among))
        assumed = _POOLED_READINGS * self._among * np.outer(scale, scale)
        covariance = (known.T @ known + assumed) / (counts.T @ counts + _POOLED_READINGS)
        return (covariance + self.bias_error) * (1 - np.eye(len(scale)))

    def _faults(self, scores: np.ndarray) -> np.ndarray:
        scores = np.abs(scores - _median(scores))
        counts, typical = (~np.isnan(scores)).sum(axis=0), _median(scores) / MEDIAN_OF_NORMAL
        pooled = _median(np.where(self._alike & (counts > 0)[:, None], typical[:, None], np.nan))
        typical = (counts * typical + 2 * _POOLED_READINGS * pooled) / (
            counts + 2 * _POOLED_READINGS
        )
        scores = np.nan_to_num(scores / np.maximum(typical, 0.1))
        # Without the field a fault taints its neighbours, so only a step's worst go in each round.
        worst = 0.7 * scores.max(axis=1, keepdims=True) * ~self._overlaps[:, None]
        return scores > np.maximum(THRESHOLD, worst)

    def _update_noise(self, errors: np.ndarray, freedom: np.ndarray) -> None:
        """MacKay's update: the squared errors over their degrees of freedom."""
        scores = errors / np.sqrt(np.maximum(_mean(errors**2), 1e-30))
        pairs = (scores[1:] * scores[:-1])[self._consecutive]
        self._correlation = float(np.clip(_mean(pairs.ravel()), 0, 0.95))
        squares = np.nansum(errors**2, axis=0)
        freedom = np.maximum(np.nansum(freedom, axis=0) - _mean(freedom), 0)
        # A variable with no history at all is taken to be as noisy as the start assumed.
        votes = np.minimum(freedom, 4 * _POOLED_READINGS) + 1e-6
        own = (squares + 1e-6 * self.variance) / (freedom + 1e-6)
        pooled = self._alike @ (votes * own) / (self._alike @ votes)
        weight = _POOLED_READINGS**2 / (_POOLED_READINGS + freedom)
        self.variance = (squares + weight * pooled) / (freedom + weight) + _LEAST_VARIANCE

    def _update_bias(self, departures: np.ndarray) -> None:
        known, alone = departures[self._overlaps], departures[~self._overlaps]
        counts = (~np.isnan(known)).sum(axis=0)
        evidence = independent_count(counts, self._correlation) / self.variance
        information, pull = np.diag(evidence), evidence * _mean(known)
        if len(alone):
            total, own = np.zeros_like(information), np.zeros_like(pull)
            precision = Precision(self._among, self.variance)
            for seen, steps in outage_patterns(alone):
                among = precision.among(seen)
                total[np.ix_(seen, seen)] += len(steps) * among
                own[seen] += among @ alone[np.ix_(steps, seen)].sum(axis=0)
            # The field's own mean over the history, such as a warm year, is no bias.
            shared = self._among / independent_count(len(alone), self._persistence)
            discount = np.linalg.inv(np.eye(len(own)) + total @ shared)
            information, pull = information + discount @ total, pull + discount @ own
        # The biases scatter about their group's mean, by as much as their estimates suggest.
        votes = (~np.isnan(departures)).any(axis=0) + 1e-6
        share = self._alike * votes / (self._alike @ votes)[:, None]
        centre = share @ self.bias
        scatter = (
            share @ ((self.bias - centre) ** 2 + np.abs(np.diag(self.bias_error))) + _LEAST_VARIANCE
        )
        scatter += centre**2 / (self._alike @ votes) ** 2
        belief = np.diag(scatter) + self._alike * (centre**2 + scatter / (self._alike @ votes))
        posterior = np.linalg.solve(np.eye(len(pull)) + belief @ information, belief)
        self.bias, self.bias_error = posterior @ pull, posterior


def _seasonal(
    values: np.ndarray, seasons: np.ndarray, season_step: np.ndarray, groups: np.ndarray
) -> Cycle:
    """Each sensor's cycle, shrunk towards its group's, if that predicts held-out blocks better."""
    heard = ~np.isnan(values).all(axis=1)
    values, seasons = values[heard], seasons[heard]
    around = np.sort(seasons % 1, axis=0)
    is_covered = np.diff(around, axis=0, append=around[:1] + 1).max(axis=0, initial=0) < 0.26
    present, filled = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    worth = 1 / np.maximum(_mean(values**2), 1e-30)
    alike = (groups[:, None] == np.unique(groups)).astype(float)
    best, least = Cycle.constant(np.zeros(len(groups))), np.inf

    def solve(grams: np.ndarray, crosses: np.ndarray, ridge: float) -> np.ndarray:
        is_wave = np.diag(np.arange(grams.shape[1]) > 0)
        # Each sensor has its own mean, which must not pass for the group's cycle.
        leak = grams[:, :, :1] / (grams[:, :1, :1] + 1e-9)
        centred, left = grams - leak * grams[:, :1], crosses - leak * crosses[:, :1]
        pooled = np.linalg.solve(
            np.tensordot(alike.T, centred, 1) + np.eye(len(is_wave)), np.tensordot(alike.T, left, 1)
        )
        start = np.tensordot(alike, pooled, 1)
        penalty = ridge * is_wave + 1e-6 * np.eye(len(is_wave))
        return (start + np.linalg.solve(grams + penalty, crosses - grams @ start))[..., 0].T

    blocks = contiguous_folds(len(values), 8)
    for orders in resolved_orders(np.where(is_covered, season_step, 1), 2):
        waves = harmonics(seasons, orders)
        pairs = waves[:, :, None] * waves[:, None, :]
        grams = np.array([np.tensordot(present[b].T, pairs[b], 1) for b in blocks])
        crosses = np.array([filled[b].T @ waves[b] for b in blocks])[..., None]
        gram, cross = grams.sum(axis=0), crosses.sum(axis=0)
        for ridge in itertools.islice(_SEASONAL_RIDGES, None if any(orders) else 1):
            error = sum(
                np.nansum((values[b] - waves[b] @ solve(gram - g, cross - c, ridge)) ** 2 * worth)
                for b, g, c in zip(blocks, grams, crosses, strict=True)
            )
            if (error := error * (1 + _LEAST_SEASONAL_GAIN * sum(orders))) < least:
                best, least = Cycle(np.array(orders, int), solve(gram, cross, ridge)), error
    return best


def _sample(readings: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Steps with readings, in pairs to show persistence, and enough for each sensor."""
    steps = np.flatnonzero(allowed & ~np.isnan(readings).all(axis=1))
    rank = np.random.default_rng(0).random(len(readings) // 2 + 1)[steps // 2]
    steps = steps[np.argsort(rank, kind="stable")]
    present = ~np.isnan(readings[steps])
    needed = (present & (present.cumsum(axis=0) <= _LEAST_OF_A_SENSOR)).any(axis=1)
    return steps[needed | (np.arange(len(steps)) < _MOST_STEPS)]


def _mean(values: np.ndarray) -> np.ndarray:
    """Along the first axis, and zero where there is no value."""
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def _median(values: np.ndarray) -> np.ndarray:
    return np.nanmedian(np.where(np.isnan(values).all(axis=0), 0, values), axis=0)
