"""One pass of an estimator along a series of readings: screen, filter, and apply the RNN."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.blocks.engine import limit_blas_for
from xsdeim.numerics.estimation.background.averages import FAST_RATES, follow
from xsdeim.numerics.estimation.background.estimator import Estimator, Memory
from xsdeim.numerics.estimation.background.modal_errors import describe_case
from xsdeim.numerics.estimation.background.outages import Filled
from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.instruments.kalman import FilterState, run_filter
from xsdeim.numerics.estimation.instruments.screening import Flag, count_repeats, telling_repeats
from xsdeim.numerics.estimation.instruments.site_error import SiteError
from xsdeim.numerics.ridge import apply_readout
from xsdeim.numerics.steps import Schedule, lay_out

# How much of an outage's harm to the RNN is left after one good step.
_LINGERING = 0.8
# Enough of the record's end for an RNN to forget its start.
_WARM_UP_STEPS = 512


@dataclass(frozen=True)
class Guesses:
    """The coefficients (step, mode) by the regression and by the RNN, and the RNN's last state."""

    linear: np.ndarray
    direct: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class AtSensors:
    """A first guess from other sources, as ``values`` (..., row, sensor) in the field's units.

    What it misses has these ``factors`` times the variance that the estimator expects.
    """

    values: np.ndarray
    factors: np.ndarray

    def take(self, index: Any) -> "AtSensors":
        return AtSensors(self.values[index], self.factors[index])


class Run:
    """Results are computed when asked for.

    The ``timeline`` has a step for each row of the readings, and silent ones where time stamps were
    skipped. Arrays are along its steps, and ``rows`` says which of these are the readings'.

    ``impossible`` readings are left out, and with ``screen`` stuck ones and outliers too. Whatever
    has been ``guessed`` is taken off the readings, like their bias.
    """

    def __init__(
        self,
        estimator: Estimator,
        readings: np.ndarray,
        impossible: np.ndarray,
        schedule: Schedule,
        before: Memory,
        screen: bool,
        keep_errors: bool = False,
        guessed: AtSensors | None = None,
    ) -> None:
        self.estimator, self.before, self.schedule = estimator, before, schedule
        instruments = estimator.instruments
        possible = np.where(impossible, np.nan, readings)
        counted = _telling_repeats(estimator, possible, schedule.seasons, guessed)
        self._repeats, self._last = count_repeats(
            possible, before.last_readings, before.repeats, counted
        )
        stuck = (self._repeats > instruments.most_repeats) & screen
        scaled = (np.where(stuck, np.nan, possible) - estimator.centre) * estimator.scale
        timeline = lay_out(scaled, schedule, before.silence)
        self._bias, factors = instruments.bias.at(timeline.seasons), None
        if guessed is not None:
            factors = np.ones(self._bias.shape)
            self._bias[timeline.rows] += guessed.values * estimator.scale
            factors[timeline.rows] = guessed.factors
        timeline = replace(timeline, readings=timeline.readings - self._bias)

        start = FilterState(
            before.site_anomalies, before.site_covariance, before.suspect > 0, before.recent_misfit
        )
        self.filtered = filtered = run_filter(
            estimator.steady_state, timeline, start, before.silence, screen, keep_errors, factors
        )
        self.rows = timeline.rows
        self.flags = np.select(
            [np.isnan(readings), impossible, stuck, filtered.outliers[self.rows]],
            [Flag.MISSING, Flag.IMPOSSIBLE, Flag.STUCK, Flag.OUTLIER],
        ).astype(np.int8)
        self.climatology = estimator.prior.climatology.at(timeline.seasons)
        self.normal_readings = self.climatology @ estimator.sensor_modes.T
        self.filtered_readings = self.normal_readings + filtered.anomalies[:, instruments.sites]
        self.good_readings = np.where(filtered.outliers, np.nan, timeline.readings)
        self.is_heard = ~np.isnan(timeline.readings).all(axis=1)
        inputs = estimator.inputs(self.good_readings, self.filtered_readings)
        self.timeline = replace(timeline, readings=inputs)

    @property
    def readings(self) -> np.ndarray:
        """The good readings (row, sensor), scaled and without their bias."""
        return self.good_readings[self.rows]

    @property
    def seasons(self) -> np.ndarray:
        """The phases (row, season)."""
        return self.timeline.seasons[self.rows]

    def sensor_errors(self) -> np.ndarray:
        """The biases and then the noise variances (row, 2 × sensor), in the field's units."""
        instruments, scale = self.estimator.instruments, self.estimator.scale
        bias, variance = instruments.bias.at(self.seasons), instruments.noise_variance(self.seasons)
        return np.hstack([bias / scale, variance / scale**2])

    def expected_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """By row: what the other sensors and the past lead one to expect, and its spread."""
        estimator, rows = self.estimator, self.rows
        expected = (self.filtered.expected + self._bias)[rows] / estimator.scale + estimator.centre
        return expected, self.filtered.spread[rows] / estimator.scale

    def estimate(self, method: str, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (step, mode), and the weights (step, weight) of any further term."""
        estimator, no_weights = self.estimator, np.empty((len(steps), 0))
        if method == "sdeim":
            return estimator.sdeim(self, steps)
        if method == "direct":
            return estimator.direct(self, steps), no_weights
        return estimator.without_history(method, self.timeline.readings[steps]), no_weights

    def departures(self, steps: np.ndarray) -> np.ndarray:
        """S-DEIM's coefficients less the climatology's, and then its weights (step, column)."""
        coefficients, weights = self.estimate("sdeim", steps)
        return np.hstack([coefficients - self.climatology[steps], weights])

    def site_errors(self) -> list[SiteError]:
        """The filter's error at each row."""
        return [self.filtered.errors[step] for step in self.rows.tolist()]

    def modal_cases(self, method: str) -> list[np.ndarray]:
        """For each row, all that the error of an estimate within the modes depends on."""
        steps = self.rows.tolist()
        if method in ("linear", "qdeim"):
            return [describe_case(0, np.isnan(self.timeline.readings[step])) for step in steps]
        return [describe_case(self._ages[t], self.estimator.fill_error(self, t)) for t in steps]

    @cached_property
    def misfits(self) -> tuple[np.ndarray, np.ndarray]:
        """By row: each reading's squared misfit with the other sensors, and its expected value."""
        present = ~np.isnan(self.readings)
        filled = np.where(present, self.readings, self.filtered_readings[self.rows])
        operator, expected = self.estimator.agreement
        return (
            (filled - self.normal_readings[self.rows]) @ operator
        ) ** 2 * present, expected * present

    @cached_property
    def averages(self) -> np.ndarray:
        """The sites' fast averages (1 + step, rate, site), before the first step and after each."""
        return follow(self.filtered.anomalies, self.is_heard, FAST_RATES, self.before.site_averages)

    @cached_property
    def levels(self) -> np.ndarray:
        """The same for their slow level (1 + step, site)."""
        rate = self.estimator.level.rate
        return follow(self.filtered.anomalies, self.is_heard, rate, self.before.level)

    @cached_property
    def memory(self) -> Memory:
        """What the last step passes on."""
        state, last = self.filtered.state, len(self.is_heard) - 1
        memory = replace(
            self.before,
            rnn=self.guesses.state,
            age=int(self._ages[-1]),
            silence=self.timeline.silence,
            n_steps=int(self.before.n_steps + self.schedule.intervals.sum()),
            site_anomalies=state.mean,
            site_covariance=state.covariance,
            history_lost=float(self.history_lost[-1]),
            site_averages=self.averages[-1],
            distortion=float(
                np.append(self.before.distortion, self.history_lost[self.is_heard])[-1]
            ),
            level=self.levels[-1],
            last_estimate=self.departures(np.array([last]))[0],
            last_readings=self._last,
            repeats=self._repeats[-1],
            recent_misfit=state.recent_misfit,
            suspect=state.suspect.astype(np.int8),
        )
        if not self.estimator.n_filled:
            return memory
        covariance = self.estimator.fill_error(self, last)
        return replace(memory, readings=self.filled.readings[-1], covariance=covariance)

    @cached_property
    def filled(self) -> Filled:
        return self.estimator.fill(self)

    @cached_property
    def guesses(self) -> Guesses:
        estimator, timeline, readings = self.estimator, self.timeline, self.filled.readings
        direct, state = estimator.rnn.run(
            estimator.rnn_inputs(readings), timeline.calendar, timeline.restarts, self.before.rnn
        )
        linear = apply_readout(estimator.linear, readings)
        # After a restart, the regression stands in until the RNN has synchronised.
        direct += (1 - estimator.spin_up.trust[self._ages, None]) * (linear - direct)
        return Guesses(linear, direct, state)

    @cached_property
    def history_lost(self) -> np.ndarray:
        """From 0 to 1, how little the RNN is worth: lostₜ = max(harmₜ, lingering · lostₜ₋₁)."""
        harm = np.where(self.timeline.restarts, 1, np.sqrt(self.filtered.unknown))
        # In logarithms and without the decay, the recursion is a running maximum.
        with np.errstate(divide="ignore"):
            logs = np.log(np.append(self.before.history_lost, harm))
        decay = np.arange(len(logs)) * np.log(_LINGERING)
        return np.exp(np.maximum.accumulate(logs - decay) + decay)[1:]

    @cached_property
    def _ages(self) -> np.ndarray:
        """Steps since the last restart, as far as they matter to the RNN."""
        steps = np.arange(len(self.timeline.restarts))
        born = np.where(self.timeline.restarts, steps, -1 - self.before.age)
        oldest = len(self.estimator.spin_up.trust) - 1
        return np.minimum(steps - np.maximum.accumulate(born), oldest)


def _telling_repeats(
    estimator: Estimator, readings: np.ndarray, seasons: np.ndarray, guessed: AtSensors | None
) -> np.ndarray | bool:
    instruments = estimator.instruments
    if not np.any(instruments.is_piled):
        return True
    normal = estimator.prior.expected(seasons)[:, instruments.sites] + instruments.bias.at(seasons)
    anomalies = (readings - estimator.centre - (guessed.values if guessed else 0)) * estimator.scale
    operator, variance = estimator.agreement
    misfits = np.nan_to_num(anomalies - normal) @ operator
    return telling_repeats(misfits, variance, instruments.is_piled)


def replay(
    estimator: Estimator, series: TrainingSeries, rows: slice, noise: np.ndarray | float = 0.0
) -> Run:
    """A run over some rows of the training record, from a cold start."""
    instruments = estimator.instruments
    values = series.values[rows, instruments.sites] + instruments.bias.at(series.seasons[rows])
    readings = (values + noise) / estimator.scale + estimator.centre
    schedule, blank = series.schedule.part(rows), estimator.blank_memory()
    return Run(estimator, readings, np.isnan(readings), schedule, blank, screen=False)


def warm_memories(estimator: Estimator, series: TrainingSeries) -> list[Memory]:
    """The memory at the end of each member's record."""
    blank, memories = estimator.blank_memory(), []
    members = np.cumsum(series.lengths), series.lengths, estimator.level.ends
    for stop, length, end in zip(*members, strict=True):
        if not length:
            memories.append(blank)
            continue
        with limit_blas_for(len(estimator.centre)):
            run = replay(estimator, series, slice(stop - min(length, _WARM_UP_STEPS), stop))
            memories.append(replace(run.memory, repeats=blank.repeats, level=end))
    return memories
