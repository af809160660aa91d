"""One pass of an estimator along a series of readings: screen, filter, and apply the RNN."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.blocks.engine import limit_blas_for
from xsdeim.numerics.deim import interpolate
from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.estimator import Estimator, Memory
from xsdeim.numerics.estimation.instruments.kalman import FilterState, run_filter
from xsdeim.numerics.estimation.instruments.screening import Flag, count_repeats
from xsdeim.numerics.estimation.instruments.updates import SiteError
from xsdeim.numerics.estimation.modal_errors import describe_case
from xsdeim.numerics.estimation.outages import Filled
from xsdeim.numerics.ridge import apply_readout
from xsdeim.numerics.steps import Schedule, lay_out, moving_averages

# How much of an outage's harm to the RNN is left after one good step.
_LINGERING = 0.8
# Enough of the record's end for an RNN to forget its start.
_WARM_UP_STEPS = 512


class Run:
    """Results are by row of the readings, and are computed when asked for.

    ``impossible`` readings are left out, and with ``screen`` stuck ones and outliers too.
    """

    def __init__(
        self,
        estimator: Estimator,
        readings: np.ndarray,
        impossible: np.ndarray,
        schedule: Schedule,
        memory: Memory,
        screen: bool,
        keep_errors: bool = False,
    ) -> None:
        self._estimator, self._before, self.intervals = estimator, memory, schedule.intervals
        prior, instruments = estimator.prior, estimator.instruments
        possible = np.where(impossible, np.nan, readings)
        self._repeats, self._last = count_repeats(possible, memory.last_readings, memory.repeats)
        stuck = (self._repeats > instruments.most_repeats) & screen
        anomalies = (np.where(stuck, np.nan, possible) - estimator.centre) * estimator.scale
        timeline = lay_out(anomalies, schedule, memory.silence)
        self._bias = instruments.bias.at(timeline.seasons)
        timeline = replace(timeline, readings=timeline.readings - self._bias)
        state = FilterState(
            memory.site_anomalies, memory.site_covariance, memory.suspect > 0, memory.recent_misfit
        )
        self._filtered = filtered = run_filter(
            estimator.steady_state, timeline, state, memory.silence, screen, keep_errors
        )
        self._rows = rows = timeline.rows
        self.flags = np.select(
            [np.isnan(readings), impossible, stuck, filtered.outliers[rows]],
            [Flag.MISSING, Flag.IMPOSSIBLE, Flag.STUCK, Flag.OUTLIER],
        ).astype(np.int8)
        self._expected = prior.climatology.at(timeline.seasons)
        self._normal = self._expected @ estimator.sensor_modes.T
        self._at_sensors = self._normal + filtered.anomalies[:, instruments.sites]
        self._good = good = np.where(filtered.outliers, np.nan, timeline.readings)
        if instruments.is_calibrated and estimator.background is None:
            # The modes would pass through the noise, so they get the filtered values.
            good = self._at_sensors + 0 * good
        self._timeline = replace(timeline, readings=good)

    @property
    def readings(self) -> np.ndarray:
        """The good readings, scaled and without their bias."""
        return self._good[self._rows]

    @property
    def seasons(self) -> np.ndarray:
        return self._timeline.seasons[self._rows]

    def anomalies(self) -> tuple[np.ndarray, np.ndarray]:
        """The good readings less the climatology, and the variance of their noise."""
        noise = self._estimator.instruments.noise_variance(self.seasons)
        return self.readings - self._normal[self._rows], noise

    def expected_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """What the other sensors and the past lead one to expect, and its standard deviation."""
        estimator, rows = self._estimator, self._rows
        expected = (self._filtered.expected + self._bias)[rows] / estimator.scale + estimator.centre
        return expected, self._filtered.spread[rows] / estimator.scale

    def estimate(self, method: str, part: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the weights of the `LocalPart` if there is one."""
        estimator, rows = self._estimator, self._rows[part]
        readings, no_weights = self._timeline.readings[rows], np.empty((len(rows), 0))
        if method in ("linear", "qdeim"):
            return estimate_without_history(estimator, method, readings), no_weights
        linear, direct, _ = self._rnn
        if estimator.background is None:
            if method == "direct":
                return direct[rows], no_weights
            return interpolate(estimator.sensor_modes, readings, direct[rows]), no_weights
        expected, prior = self._expected[rows], estimator.prior
        guess = direct[rows]
        if method == "sdeim":
            guess = estimator.background.at(expected, linear[rows], guess)
        departure = (guess - expected) * (1 - self._filtered.unknown[rows, None])
        if method == "direct":
            return expected + departure, no_weights
        at_sites, modes = self._filtered.anomalies[rows], prior.sites.modes.T
        innovations = at_sites - departure @ modes
        weights = innovations @ prior.precision
        # One refinement, since dense sites make an ill-conditioned covariance.
        weights += (innovations - weights @ prior.among) @ prior.precision
        if not estimator.background.shares[2]:
            return expected + departure, weights
        share = estimator.background.shares[2] * (1 - self._history_lost[rows, None])
        own, truncation = direct[rows] - expected, prior.sites.truncation + 1e-30
        trusted = truncation / (truncation + estimator.instruments.site_noise())
        return (
            expected + departure + share * (own - departure),
            np.hstack([(1 - share) * weights, share * trusted * (at_sites - own @ modes)]),
        )

    def site_errors(self) -> list[SiteError]:
        return [self._filtered.errors[step] for step in self._rows.tolist()]

    def history_lost(self) -> np.ndarray:
        return self._history_lost[self._rows]

    def modal_cases(self, method: str) -> list[np.ndarray]:
        """For each row, all that the error of an estimate within the modes depends on."""
        estimator, missing = self._estimator, np.isnan(self._timeline.readings)
        at, cases = estimator.instruments.sites, []
        for step in self._rows.tolist():
            if method in ("linear", "qdeim"):
                cases.append(describe_case(0, missing[step]))
                continue
            if estimator.background is None:
                outage = self._filled.covariances.get(step, np.zeros((len(at), len(at))))
            else:
                outage = self._filtered.errors[step].dense(len(estimator.prior.sites))
                outage = outage[np.ix_(at, at)] * np.outer(missing[step], missing[step])
            cases.append(describe_case(self._ages[step], outage))
        return cases

    @cached_property
    def misfits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's squared misfit with the other sensors, and its expected value."""
        estimator, present = self._estimator, ~np.isnan(self.readings)
        filled = np.where(present, self.readings, self._at_sensors[self._rows])
        anomalies = filled - self._normal[self._rows]
        mixing, expected = estimator.withheld_misfits
        return (anomalies @ mixing) ** 2 * present, expected * present

    @cached_property
    def memory(self) -> Memory:
        before, state = self._before, self._filtered.state
        coefficients, weights = self.estimate("sdeim", slice(-1, None))
        memory = replace(
            before,
            site_averages=moving_averages(
                self._filtered.anomalies, self._timeline.restarts, before.site_averages
            )[-1],
            last_estimate=np.append(coefficients - self._expected[-1], weights),
            rnn=self._rnn[2],
            age=int(self._ages[-1]),
            silence=self._timeline.silence,
            site_anomalies=state.mean,
            site_covariance=state.covariance,
            history_lost=float(self._history_lost[-1]),
            last_readings=self._last,
            repeats=self._repeats[-1],
            recent_misfit=state.recent_misfit,
            suspect=state.suspect.astype(np.int8),
        )
        if self._estimator.background is not None:
            return memory
        filled, none_out = self._filled, np.zeros_like(before.covariance)
        covariance = filled.covariances.get(len(self._ages) - 1, none_out)
        return replace(memory, readings=filled.readings[-1], covariance=covariance)

    @cached_property
    def _filled(self) -> Filled:
        estimator, before, readings = self._estimator, self._before, self._timeline.readings
        if estimator.background is None:
            return estimator.outages.fill(self._timeline, before.readings, before.covariance)
        return Filled(np.where(np.isnan(readings), self._at_sensors, readings), {})

    @cached_property
    def _ages(self) -> np.ndarray:
        steps = np.arange(len(self._timeline.restarts))
        born = np.where(self._timeline.restarts, steps, -1 - self._before.age)
        oldest = len(self._estimator.spin_up.trust) - 1
        return np.minimum(steps - np.maximum.accumulate(born), oldest)

    @cached_property
    def _rnn(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The linear and the direct estimate at every step, and the RNN's last state."""
        estimator, timeline, readings = self._estimator, self._timeline, self._filled.readings
        direct, state = estimator.rnn.run(
            estimator.rnn_inputs(readings), timeline.calendar, timeline.restarts, self._before.rnn
        )
        linear = apply_readout(estimator.linear, readings)
        direct += (1 - estimator.spin_up.trust[self._ages, None]) * (linear - direct)
        return linear, direct, state

    @cached_property
    def _history_lost(self) -> np.ndarray:
        """From 0 to 1: how little the RNN is worth, after outages and restarts."""
        harm = np.where(self._timeline.restarts, 1, np.sqrt(self._filtered.unknown))
        with np.errstate(divide="ignore"):
            logs = np.log(np.append(self._before.history_lost, harm))
        decay = np.arange(len(logs)) * np.log(_LINGERING)
        return np.exp(np.maximum.accumulate(logs - decay) + decay)[1:]


def warm_memories(estimator: Estimator, series: TrainingSeries) -> list[Memory]:
    """The memory at the end of each member's record."""
    instruments, blank, memories = estimator.instruments, estimator.blank_memory(), []
    for stop, length in zip(np.cumsum(series.lengths), series.lengths, strict=True):
        if not length:
            memories.append(blank)
            continue
        rows = slice(stop - min(length, _WARM_UP_STEPS), stop)
        values = series.values[rows, instruments.sites] + instruments.bias.at(series.seasons[rows])
        readings = values / estimator.scale + estimator.centre
        with limit_blas_for(len(estimator.centre)):
            run = Run(
                estimator, readings, np.isnan(readings), series.schedule.part(rows), blank, False
            )
            memories.append(replace(run.memory, repeats=blank.repeats))
    return memories


def estimate_without_history(estimator: Estimator, method: str, readings: np.ndarray) -> np.ndarray:
    if method == "linear":
        return apply_readout(estimator.linear, estimator.outages.fill_without_history(readings))
    nothing = np.zeros((len(readings), estimator.sensor_modes.shape[1]))
    return interpolate(estimator.sensor_modes, readings, nothing)


def modal_covariance(
    estimator: Estimator, method: str, variance: np.ndarray, nugget: np.ndarray, case: np.ndarray
) -> np.ndarray:
    """The covariance of the coefficients' errors in one of `Run.modal_cases`.

    ``variance`` is each mode's, and ``nugget`` what truncation and noise add to each reading.
    """
    rows = estimator.sensor_modes
    if method in ("sdeim", "direct"):
        errors = estimator.errors.with_noise(estimator.filtered_noise)
        return errors.covariance(rows, estimator.spin_up, method == "sdeim", case)
    impulses = np.where(case[1:] > 0, np.nan, np.eye(len(rows) + 1, len(rows), -1))
    responses = estimate_without_history(estimator, method, impulses)
    gain = responses[1:] - responses[0]
    missed = rows.T @ gain - np.eye(len(variance))
    return (missed.T * variance) @ missed + (gain.T * nugget) @ gain
