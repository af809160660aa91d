"""One pass along a series of readings: screen, krige the sites, and apply the RNN."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.first_guess.level import follow
from xsdeim.numerics.first_guess.sdeim.disturbances import WARM_UP_STEPS
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator, Memory, StepInputs
from xsdeim.numerics.first_guess.sdeim.modal_errors import describe_case
from xsdeim.numerics.instruments import buddy_check
from xsdeim.numerics.instruments.at_sites import Anomalies, GapCase
from xsdeim.numerics.instruments.screening import Flag, count_repeats, telling_repeats
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.ridge import apply_readout
from xsdeim.numerics.steps import HORIZON, Schedule, lay_out

# How much of an outage's harm to the RNN is left after one good step.
_LINGERING = 0.8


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
    has been ``guessed`` is taken off the readings, like their bias. Unless it is ``causal``, later
    readings count at the sites, but never for the RNN or the memory.
    """

    def __init__(
        self,
        estimator: Estimator,
        readings: np.ndarray,
        impossible: np.ndarray,
        schedule: Schedule,
        before: Memory,
        screen: bool,
        guessed: AtSensors | None = None,
        causal: bool = True,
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

        self.has_readings = ~np.isnan(timeline.readings).all(axis=1)
        recent = before.recent_anomalies, before.recent_ages.astype(int)
        self.anomalies = Anomalies(estimator.sensors, timeline, recent, factors)
        self._screened, outliers = None, np.zeros(timeline.readings.shape, bool)
        if screen:
            remembered = before.suspect > 0, before.recent_misfit
            self._screened = buddy_check.screen(
                self.anomalies, timeline.seasons, *remembered, factors
            )
            outliers = self._screened.outliers
        self.causal_sites = self.anomalies.at_sites()
        self.at_sites = self.causal_sites if causal else self.anomalies.at_sites(causal=False)
        self.rows = timeline.rows
        self.flags = np.select(
            [np.isnan(readings), impossible, stuck, outliers[self.rows]],
            [Flag.MISSING, Flag.IMPOSSIBLE, Flag.STUCK, Flag.OUTLIER],
        ).astype(np.int8)
        self.climatology = estimator.prior.climatology.at(timeline.seasons)
        self.normal_readings, self._given = self.anomalies.climatology, timeline.readings
        self.kriged_readings = self.normal_readings + self.causal_sites.mean[:, instruments.sites]
        self.good_readings = np.where(outliers, np.nan, timeline.readings)
        inputs = estimator.inputs(self.good_readings, self.kriged_readings)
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
        estimator, screened = self.estimator, self._screened
        assert screened is not None
        # A missing reading is expected at the estimate of its site.
        variance = self.causal_sites.variance[:, estimator.instruments.sites]
        noise = estimator.sensors.noise / self.anomalies.factors[:, None]
        is_out = np.isnan(self._given)
        expected = (
            np.where(is_out, self.kriged_readings, self._given - screened.misfit) + self._bias
        )
        spread = np.where(is_out, screened.tolerance * np.sqrt(variance + noise), screened.spread)
        expected, spread = (
            expected[self.rows] / estimator.scale,
            spread[self.rows] / estimator.scale,
        )
        return expected + estimator.centre, spread

    def estimate(self, method: str, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (step, mode), and the weights (step, weight) of any further term."""
        estimator, no_weights = self.estimator, np.empty((len(steps), 0))
        if method not in ("sdeim", "direct"):
            return estimator.without_history(method, self.timeline.readings[steps]), no_weights
        inputs = StepInputs(
            climatology=self.climatology[steps],
            linear=self.guesses.linear[steps],
            direct=self.guesses.direct[steps],
            readings=self.timeline.readings[steps],
            at_sites=self.at_sites.mean[steps],
            unknown=self.causal_sites.unknown[steps, None],
            rnn_degradation=self.rnn_degradation[steps, None],
        )
        return (
            estimator.sdeim(inputs) if method == "sdeim" else (estimator.direct(inputs), no_weights)
        )

    def departures(self, steps: np.ndarray) -> np.ndarray:
        """S-DEIM's coefficients less the climatology's, and then its weights (step, column)."""
        coefficients, weights = self.estimate("sdeim", steps)
        return np.hstack([coefficients - self.climatology[steps], weights])

    def gap_cases(self) -> list[GapCase]:
        """For each row, all that the error at the sites depends on."""
        return [self.at_sites.case(step) for step in self.rows.tolist()]

    def modal_cases(self, method: str) -> list[np.ndarray]:
        """For each row, all that the error of an estimate within the modes depends on."""
        steps = self.rows.tolist()
        if method in ("linear", "qdeim"):
            return [describe_case(0, np.isnan(self.timeline.readings[step])) for step in steps]
        return [describe_case(self._ages[t], self.causal_sites.fill_error(t)) for t in steps]

    @cached_property
    def misfits(self) -> tuple[np.ndarray, np.ndarray]:
        """By row: each reading's squared misfit with the other sensors, and its expected value."""
        present = ~np.isnan(self.readings)
        filled = np.where(present, self.readings, self.kriged_readings[self.rows])
        operator, expected = self.estimator.agreement
        return (
            (filled - self.normal_readings[self.rows]) @ operator
        ) ** 2 * present, expected * present

    @cached_property
    def levels(self) -> np.ndarray:
        """The sites' slow level (1 + step, site), before the first step and after each."""
        rate = self.estimator.level.rate
        return follow(self.causal_sites.mean, self.has_readings, rate, self.before.level)

    @cached_property
    def memory(self) -> Memory:
        """What the last step passes on."""
        before, clock, with_readings = (
            self.before,
            self.anomalies.clock,
            np.flatnonzero(self.has_readings),
        )
        n_recent = len(before.recent_ages)
        recent = np.append(np.arange(n_recent), n_recent + with_readings)[-n_recent:]
        levels = self.levels[1 + with_readings[-n_recent:], : before.recent_levels.shape[1]]
        memory = replace(
            before,
            rnn=self.guesses.state,
            age=int(self._ages[-1]),
            silence=self.timeline.silence,
            n_steps=int(before.n_steps + self.schedule.intervals.sum()),
            rnn_degradation=float(self.rnn_degradation[-1]),
            recent_anomalies=self.anomalies.values[recent],
            recent_ages=np.minimum(clock[-1] - clock[recent], HORIZON),
            recent_levels=np.vstack([before.recent_levels, levels])[-n_recent:],
            level=self.levels[-1],
            last_readings=self._last,
            repeats=self._repeats[-1],
        )
        if len(with_readings):
            last, last_degradation = (
                self.departures(with_readings[-1:])[0],
                float(self.rnn_degradation[with_readings[-1]]),
            )
            memory = replace(memory, last_estimate=last, last_degradation=last_degradation)
        if (screened := self._screened) is None:
            return memory
        suspect = screened.suspect.astype(np.int8)
        return replace(memory, recent_misfit=screened.recent_misfit, suspect=suspect)

    @cached_property
    def guesses(self) -> Guesses:
        estimator, timeline = self.estimator, self.timeline
        readings = np.where(np.isnan(timeline.readings), self.kriged_readings, timeline.readings)
        direct, state = estimator.rnn.run(
            estimator.rnn_inputs(readings), timeline.calendar, timeline.restarts, self.before.rnn
        )
        linear = apply_readout(estimator.linear, readings)
        # After a restart, the regression stands in until the RNN has synchronised.
        direct += (1 - estimator.spin_up.trust[self._ages, None]) * (linear - direct)
        return Guesses(linear, direct, state)

    @cached_property
    def rnn_degradation(self) -> np.ndarray:
        """λₜ = max(√uₜ, 0.8 λₜ₋₁), of shape (step,), which is 0 for an RNN with all its history.

        uₜ is the share of the sites' variance that missing readings leave unknown, and is 1 at a
        restart.
        """
        harm = np.where(self.timeline.restarts, 1, np.sqrt(self.causal_sites.unknown))
        # In logarithms and without the decay, the recursion is a running maximum.
        with np.errstate(divide="ignore"):
            logs = np.log(np.append(self.before.rnn_degradation, harm))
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
    if not np.any(instruments.is_censored):
        return True
    normal = estimator.prior.expected(seasons)[:, instruments.sites] + instruments.bias.at(seasons)
    anomalies = (readings - estimator.centre - (guessed.values if guessed else 0)) * estimator.scale
    operator, variance = estimator.agreement
    misfits = np.nan_to_num(anomalies - normal) @ operator
    return telling_repeats(misfits, variance, instruments.is_censored)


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
        with limit_blas():
            run = replay(estimator, series, slice(stop - min(length, WARM_UP_STEPS), stop))
            memories.append(replace(run.memory, repeats=blank.repeats, level=end))
    return memories
