"""Simulate cold starts and outages on the training record, to learn what they cost."""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.instruments.at_sites import Anomalies, SensorKriging
from xsdeim.numerics.ridge import apply_readout
from xsdeim.numerics.rnn.interface import Rnn, TrainingSet

# After this many steps a restarted RNN counts as synchronised.
SPIN_UP_STEPS = 64
# The RNN is restarted so often in the record, to measure how fast it synchronises.
_COLD_STARTS = 16
# Enough of the record's end for an RNN to forget its start.
WARM_UP_STEPS = 512
# The share of the readings that simulated outages remove.
_OUTAGE_RATE = 0.2
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class SpinUp:
    """How the RNN errs after a restart, by the number of steps since.

    ``trust`` (step) says how far to follow the RNN away from the linear estimate. ``excess`` (step)
    is the squared error that remains. Its covariance is that times ``shape`` (mode, mode), whose
    trace is one.
    """

    trust: np.ndarray
    excess: np.ndarray
    shape: np.ndarray


class Disturbances:
    """Compares disturbed runs with an undisturbed one, on the end of the record."""

    def __init__(self, training: TrainingSet, rnn: Rnn, linear: np.ndarray) -> None:
        recent = slice(-WARM_UP_STEPS, None)
        timeline = training.timeline
        self._timeline = replace(
            timeline,
            readings=training.readings[recent],
            calendar=timeline.calendar[recent],
            restarts=np.append(True, timeline.restarts[recent][1:]),
            seasons=timeline.seasons[recent],
            clock=timeline.clock[recent],
        )
        self._rnn, self._linear, self._seed = rnn, linear, training.seed
        self._warm = self._run(self._timeline.readings)

    def spin_up(self, cautious: bool) -> SpinUp:
        """Compare cold starts with the warm run, as departures from the linear estimate.

        The trust is the least-squares slope of warm on cold, lowered so that it never falls with
        time. The excess is raised so that it never grows. An RNN that is not ``cautious`` is
        followed from its first step.
        """
        readings, n_steps = self._timeline.readings, len(self._warm)
        length = min(SPIN_UP_STEPS, n_steps // 3)
        starts = np.unique(np.linspace(length, n_steps - length, _COLD_STARTS).astype(int))
        steps = starts[:, None] + np.arange(length)
        linear = apply_readout(self._linear, readings[steps])
        cold = np.array([self._run(readings, slice(at, at + length)) for at in starts]) - linear
        warm = self._warm[steps] - linear

        trust, excess = np.ones(SPIN_UP_STEPS + 1), np.zeros(SPIN_UP_STEPS + 1)
        if cautious:
            energy = (cold**2).sum(axis=(0, 2))
            slope = ((cold * warm).sum(axis=(0, 2)) + _TINY) / (energy + _TINY)
            trust[:length] = np.minimum.accumulate(np.clip(slope, 0, 1)[::-1])[::-1]
        errors = trust[:length, None] * cold - warm
        excess[:length] = np.maximum.accumulate((errors**2).sum(axis=2).mean(axis=0)[::-1])[::-1]
        flat = errors.reshape(-1, errors.shape[-1])
        return SpinUp(trust, excess, flat.T @ flat / max((flat**2).sum(), _TINY))

    def outage_excess(self, sensors: SensorKriging) -> np.ndarray:
        """The error covariance (mode, mode) that outages add beyond their linear effect.

        That effect is SᵀPS, for the error P of the filled readings and the linear estimate's
        sensitivity S. The excess is given per unit of its trace.
        """
        readings, sensitivity = self._timeline.readings, self._linear[1:]
        lost = np.random.default_rng([self._seed, 2]).random(readings.shape) < _OUTAGE_RATE
        gappy = replace(self._timeline, readings=np.where(lost, np.nan, readings))
        at_sites = Anomalies(sensors, gappy).at_sites()
        errors = self._run(at_sites.filled()) - self._warm
        fill_covariance = sum(map(at_sites.fill_error, range(len(readings))))
        linear_effect = sensitivity.T @ fill_covariance @ sensitivity
        variances, vectors = np.linalg.eigh(errors.T @ errors - linear_effect)
        # Only the positive part of the difference is a covariance.
        return (
            (vectors * np.maximum(variances, 0)) @ vectors.T / (np.trace(linear_effect) or np.inf)
        )

    def _run(self, readings: np.ndarray, steps: slice = slice(None)) -> np.ndarray:
        restarts = np.append(True, self._timeline.restarts[steps][1:])
        state = np.zeros(self._rnn.state_size)
        return self._rnn.run(readings[steps], self._timeline.calendar[steps], restarts, state)[0]
