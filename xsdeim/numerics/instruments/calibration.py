"""Learn each sensor's bias and noise from its past readings.

At a step where the field is known, the departure is the reading less the field, and is distributed
as N(b, R), for the biases b and the diagonal noise R. At any other step it is the reading less the
climatology, and is N(b, HCHᵀ + R), with the prior's covariance C. One likelihood covers both.
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.climatology import fit_harmonics, harmonics, resolved_orders
from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.gaussian_process.leave_one_out import weighted_by_precision
from xsdeim.numerics.gaussian_process.solver import Gaps, Solver
from xsdeim.numerics.instruments.errors import ASSUMED_NOISE, Cycle
from xsdeim.numerics.instruments.screening import MEDIAN_OF_NORMAL, THRESHOLD
from xsdeim.numerics.prior.new_data import independent_count
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.ridge import ENOUGH_STEPS, LEAST_GAIN, contiguous_folds
from xsdeim.numerics.steps import MOST_HARMONICS, Schedule

# The faults, the noise and the biases are fitted in turns, so many times.
_ROUNDS = 10
# Without the field each step costs a matrix, so a long history is sampled.
SAMPLED_STEPS = 600
# The network's noise counts as this many readings of each sensor.
_POOLED_READINGS = 4.0
# Keeps an exact sensor from being divided by zero.
_LEAST_VARIANCE = 1e-8
# A sensor without readings has this weight in its group, so that no mean is over nothing.
_LEAST_WEIGHT = 1e-6
# Scores that hardly scatter must not turn small departures into faults.
_LEAST_SCATTER = 0.1
# For rain, a fault is this many times as large as this quantile of the scores that are not small.
_HEAVY_TAIL, _WET_QUANTILE = 5.0, 0.98
# Squared errors are cut at three standard deviations, so that a few cannot make a noisy season.
_MOST_SQUARED_SCORE = 9
# In readings. The last leaves each sensor the cycle of its group.
_SEASONAL_RIDGES = (3.0, 30.0, 300.0, 1e9)
# A cycle is fitted only if the readings leave no gap in it much longer than a quarter.
_LONGEST_GAP = 0.26


@dataclass(frozen=True)
class History:
    """Readings (step, sensor), and the field in their cells at the steps where it is known.

    Sensors of one ``group`` measure one variable, and are taken to be alike. ``is_censored``
    (sensor) is as in `Instruments`.
    """

    readings: np.ndarray
    field: np.ndarray
    schedule: Schedule
    groups: np.ndarray
    is_censored: np.ndarray
    may_have_faults: bool = True


def learn_errors(
    prior: Prior, sites: np.ndarray, history: History, most_steps: int = SAMPLED_STEPS
) -> tuple[Cycle, Cycle, np.ndarray]:
    """The bias, the noise variance, and the faults left out."""
    has_field = ~np.isnan(history.field).all(axis=1)
    sampled = _sample(history.readings, ~has_field, most_steps)
    used = np.sort(np.append(np.flatnonzero(has_field), sampled))
    seasons, has_field = history.schedule.seasons[used], has_field[used]
    reference = np.where(has_field[:, None], history.field[used], prior.expected(seasons)[:, sites])
    departures = history.readings[used] - reference
    present = ~np.isnan(departures)
    consecutive = (np.diff(used) == 1) & (history.schedule.intervals[used[1:]] == 1)
    fit = _Fit(prior, sites, history, departures, has_field, consecutive)
    season_step, bias_cycle = history.schedule.season_step, Cycle.constant(np.zeros(len(sites)))
    for number in range(_ROUNDS):
        errors = fit.improve(
            bias_cycle.at(seasons), trim=history.may_have_faults and number < _ROUNDS - 1
        )
        if number == _ROUNDS // 2:
            bias_cycle = _seasonal(errors, seasons, season_step, history.groups)
    squares = np.minimum(errors**2 / np.maximum(_mean(errors**2), 1e-30), _MOST_SQUARED_SCORE)
    noise_cycle = _seasonal(squares - _mean(squares), seasons, season_step, history.groups)
    faults = np.zeros(history.readings.shape, bool)
    faults[used] = present & np.isnan(fit.departures)
    bias = np.vstack([fit.bias + bias_cycle.mean, bias_cycle.weights[1:]])
    # What is left of the bias after its correction counts as noise.
    mean_variance = fit.variance + np.diag(fit.bias_error)
    variance = np.vstack([mean_variance, noise_cycle.weights[1:] * fit.variance])
    return (
        Cycle(bias_cycle.orders, bias),
        Cycle(noise_cycle.orders, variance),
        faults,
    )


class _Fit:
    """Alternates between the faults, the noise and the biases.

    ``departures`` (step, sensor) become NaN where a fault is found. ``variance`` is the diagonal of
    R, and ``bias_error`` (sensor, sensor) the covariance of the estimate ``bias``.
    """

    def __init__(
        self,
        prior: Prior,
        sites: np.ndarray,
        history: History,
        departures: np.ndarray,
        has_field: np.ndarray,
        consecutive: np.ndarray,
    ) -> None:
        self._site_covariance = prior.site_covariance[np.ix_(sites, sites)]
        self._has_field, self._consecutive = has_field, consecutive
        self._same_group = history.groups[:, None] == history.groups
        self._is_censored = history.is_censored
        self._field_correlation = prior.persistence
        self._noise_correlation = 0.0
        self.departures = departures
        self.bias = _median(departures)
        variance = ASSUMED_NOISE * np.diag(self._site_covariance).mean() + _LEAST_VARIANCE
        self.variance = np.full(len(sites), variance)
        self.bias_error = np.zeros((len(sites), len(sites)))

    def improve(self, bias_cycle: np.ndarray, *, trim: bool) -> np.ndarray:
        """Do one round, and return the likeliest noise in each reading (step, sensor).

        For unbiased departures d with the precision Λ, that noise is RΛd. Reading i has the
        leave-one-out z-score (Λd)ᵢ / √Λᵢᵢ, and gives the noise (RΛ)ᵢᵢ degrees of freedom.
        """
        weights = (self.departures - bias_cycle - self.bias) / self.variance
        diagonals = np.where(np.isnan(weights), np.nan, 1 / self.variance)
        if not self._has_field.all():
            steps = ~self._has_field
            solver = Solver.with_noise(self._site_covariance, self.variance)
            departures = weights[steps] * self.variance
            weights[steps], diagonals[steps] = weighted_by_precision(solver, departures)
        if trim:
            self.departures[self._faults(weights / np.sqrt(diagonals))] = np.nan
        errors = np.where(np.isnan(self.departures), np.nan, weights * self.variance)
        freedom = np.where(np.isnan(errors), np.nan, diagonals * self.variance)
        self._update_noise(errors - _mean(errors), freedom)
        self._update_bias(self.departures - bias_cycle)
        return errors

    def _faults(self, scores: np.ndarray) -> np.ndarray:
        """Outliers by each sensor's median absolute deviation, shrunk towards its group's."""
        scores = np.abs(scores - _median(scores))
        counts, scatter = (~np.isnan(scores)).sum(axis=0), _median(scores) / MEDIAN_OF_NORMAL
        is_peer = self._same_group & (counts > 0)[:, None]
        pooled = _median(np.where(is_peer, scatter[:, None], np.nan))
        weight = 2 * _POOLED_READINGS
        scatter = (counts * scatter + weight * pooled) / (counts + weight)
        for group in np.unique(self._same_group[self._is_censored & (counts > 0)], axis=0):
            # The median is that of the dry days, and would take all the wet ones for faults.
            own = scores[:, group][~np.isnan(scores[:, group])]
            wet = own[own >= min(_LEAST_SCATTER, own.max())]
            scatter[group] = _HEAVY_TAIL * np.quantile(wet, _WET_QUANTILE) / THRESHOLD
        return scores / np.maximum(scatter, _LEAST_SCATTER) > THRESHOLD

    def _update_noise(self, errors: np.ndarray, freedom: np.ndarray) -> None:
        """MacKay's update, Σ errors² / Σ degrees of freedom, shrunk towards the group's noise."""
        scores = errors / np.sqrt(np.maximum(_mean(errors**2), 1e-30))
        pairs = (scores[1:] * scores[:-1])[self._consecutive]
        self._noise_correlation = float(np.clip(_mean(pairs.ravel()), 0, 1))
        squares = np.nansum(errors**2, axis=0)
        # The bias uses up one reading's worth.
        freedom = np.maximum(np.nansum(freedom, axis=0) - _mean(freedom), 0)
        # A variable with no history at all is taken to be as noisy as the start assumed.
        by_sensor = (squares + _LEAST_WEIGHT * self.variance) / (freedom + _LEAST_WEIGHT)
        # The cap keeps one long history from speaking for its whole group.
        votes = np.minimum(freedom, 4 * _POOLED_READINGS) + _LEAST_WEIGHT
        pooled = self._same_group @ (votes * by_sensor) / (self._same_group @ votes)
        weight = _POOLED_READINGS**2 / (_POOLED_READINGS + freedom)
        self.variance = (squares + weight * pooled) / (freedom + weight) + _LEAST_VARIANCE

    def _update_bias(self, departures: np.ndarray) -> None:
        """For the prior N(0, B), the biases have the error E = (I + BJ)⁻¹B and the mean Eh."""
        information, vector = self._bias_likelihood(departures)
        covariance = self._bias_prior(departures)
        error = np.linalg.solve(np.eye(len(vector)) + covariance @ information, covariance)
        self.bias, self.bias_error = error @ vector, error

    def _bias_likelihood(self, departures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information matrix J = ΣΛ and vector h = ΣΛd, discounted for correlation in time."""
        with_field, without_field = departures[self._has_field], departures[~self._has_field]
        counts = (~np.isnan(with_field)).sum(axis=0)
        diagonal = independent_count(counts, self._noise_correlation) / self.variance
        information, vector = np.diag(diagonal), diagonal * _mean(with_field)
        if not len(without_field):
            return information, vector
        precision_sum, weighted_sum = np.zeros_like(information), np.zeros_like(vector)
        solver = Solver.with_noise(self._site_covariance, self.variance)
        for seen, steps in outage_patterns(without_field):
            precision = Gaps(solver, ~seen).precision(seen)
            precision_sum[np.ix_(seen, seen)] += len(steps) * precision
            weighted_sum[seen] += precision @ without_field[np.ix_(steps, seen)].sum(axis=0)
        # The field's mean over the history, such as a warm year, is no bias. It is integrated out.
        count = independent_count(len(without_field), self._field_correlation)
        discount = np.linalg.inv(
            np.eye(len(vector)) + precision_sum @ (self._site_covariance / count)
        )
        return information + discount @ precision_sum, vector + discount @ weighted_sum

    def _bias_prior(self, departures: np.ndarray) -> np.ndarray:
        """B by empirical Bayes: each group has a common bias, about which its sensors scatter."""
        votes = (~np.isnan(departures)).any(axis=0) + _LEAST_WEIGHT
        group_size = self._same_group @ votes
        averaging = self._same_group * votes / group_size[:, None]
        common = averaging @ self.bias
        squares = (self.bias - common) ** 2 + np.abs(np.diag(self.bias_error))
        variance = averaging @ squares + _LEAST_VARIANCE + common**2 / group_size**2
        return np.diag(variance) + self._same_group * (common**2 + variance / group_size)


def _seasonal(
    values: np.ndarray, seasons: np.ndarray, season_step: np.ndarray, groups: np.ndarray
) -> Cycle:
    """The cycle of ``values`` (step, sensor), with the orders and ridge of least held-out error."""
    has_values = ~np.isnan(values).all(axis=1)
    values, seasons = values[has_values], seasons[has_values]
    phases = np.sort(seasons % 1, axis=0)
    gaps = np.diff(phases, axis=0, append=phases[:1] + 1).max(axis=0, initial=0)
    present, filled = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    sensor_weights = 1 / np.maximum(_mean(values**2), 1e-30)
    membership = (groups[:, None] == np.unique(groups)).astype(float)
    best, least = Cycle.constant(np.zeros(len(groups))), np.inf
    blocks = contiguous_folds(len(values))
    # A step of a whole period resolves no harmonic.
    for orders in resolved_orders(np.where(gaps < _LONGEST_GAP, season_step, 1), MOST_HARMONICS):
        waves = harmonics(seasons, orders)
        pairs = waves[:, :, None] * waves[:, None, :]
        grams = np.array([np.tensordot(present[b].T, pairs[b], 1) for b in blocks])
        crosses = np.array([filled[b].T @ waves[b] for b in blocks])[..., None]
        gram, cross = grams.sum(axis=0), crosses.sum(axis=0)
        for ridge in _SEASONAL_RIDGES if any(orders) else _SEASONAL_RIDGES[:1]:
            error = 0.0
            for block, block_gram, block_cross in zip(blocks, grams, crosses, strict=True):
                weights = _pooled_ridge(gram - block_gram, cross - block_cross, membership, ridge)
                error += np.nansum((values[block] - waves[block] @ weights) ** 2 * sensor_weights)
            error *= 1 + LEAST_GAIN * sum(orders)
            if error < least:
                weights = _pooled_ridge(gram, cross, membership, ridge)
                best, least = Cycle(np.array(orders, int), weights), error
    return best


def _pooled_ridge(
    grams: np.ndarray, crosses: np.ndarray, membership: np.ndarray, ridge: float
) -> np.ndarray:
    """Weights (harmonic, sensor), by a ridge regression that shrinks towards the group's cycle.

    ``grams`` (sensor, harmonic, harmonic) and ``crosses`` (sensor, harmonic, 1) are each sensor's
    XᵀX and Xᵀy. ``membership`` is (sensor, group).
    """
    identity = np.eye(grams.shape[1])
    # Each sensor's mean is removed first, so that it cannot pass for the group's cycle.
    means = grams[:, :, :1] / (grams[:, :1, :1] + 1e-9)
    group_grams = np.tensordot(membership.T, grams - means * grams[:, :1], 1)
    group_crosses = np.tensordot(membership.T, crosses - means * crosses[:, :1], 1)
    pooled = np.tensordot(membership, np.linalg.solve(group_grams + identity, group_crosses), 1)
    own = fit_harmonics(grams + 1e-6 * identity, crosses - grams @ pooled, ridge)
    return (pooled + own)[..., 0].T


def _sample(readings: np.ndarray, allowed: np.ndarray, count: int) -> np.ndarray:
    """Draw steps with readings, in pairs to show persistence, and enough for each sensor."""
    steps = np.flatnonzero(allowed & ~np.isnan(readings).all(axis=1))
    rank = np.random.default_rng(0).random(len(readings) // 2 + 1)[steps // 2]
    steps = steps[np.argsort(rank, kind="stable")]
    present = ~np.isnan(readings[steps])
    needed = (present & (present.cumsum(axis=0) <= ENOUGH_STEPS)).any(axis=1)
    return steps[needed | (np.arange(len(steps)) < count)]


def _mean(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis, and zero where there is no value."""
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def _median(values: np.ndarray) -> np.ndarray:
    return np.nanmedian(np.where(np.isnan(values).all(axis=0), 0, values), axis=0)
