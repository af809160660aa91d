"""From readings to mode coefficients, by each of the four methods."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.interpolation import interpolate
from xsdeim.numerics.network import Network
from xsdeim.numerics.outages import Filled, OutageFilter
from xsdeim.numerics.readout import apply_readout
from xsdeim.numerics.rehearsal import SpinUp
from xsdeim.numerics.timeline import HORIZON, Schedule, Timeline, lay_out
from xsdeim.numerics.uncertainty import ErrorModel, describe_case

METHODS = ("sdeim", "direct", "linear", "qdeim")


@dataclass(frozen=True)
class Memory:
    """All that one step passes to the next.

    ``age`` counts steps since the last restart, and ``silence`` since the last reading.
    """

    network: np.ndarray
    readings: np.ndarray
    covariance: np.ndarray
    age: int
    silence: int


@dataclass(frozen=True)
class Estimator:
    """Works on ``(readings - centre) * scale``, and ``sensor_modes`` is Θ on that scale."""

    centre: np.ndarray
    scale: np.ndarray
    sensor_modes: np.ndarray
    linear: np.ndarray
    outages: OutageFilter
    network: Network
    spin_up: SpinUp
    errors: ErrorModel

    def blank_memory(self) -> Memory:
        n_sensors = len(self.centre)
        state, covariance = np.zeros(self.network.state_size), np.zeros((n_sensors, n_sensors))
        return Memory(state, np.zeros(n_sensors), covariance, 0, HORIZON)

    def estimate(
        self, method: str, readings: np.ndarray, schedule: Schedule, memory: Memory
    ) -> tuple[np.ndarray, Memory]:
        """Coefficients (row, mode), and the new memory if the method uses history."""
        anomalies = (readings - self.centre) * self.scale
        if method == "linear":
            return apply_readout(self.linear, self.outages.fill_without_history(anomalies)), memory
        if method == "qdeim":
            prior = np.zeros((len(readings), self.sensor_modes.shape[1]))
            return interpolate(self.sensor_modes, anomalies, prior), memory

        timeline, filled, ages = self._prepare(anomalies, schedule, memory)
        direct, state = self.network.run(
            filled.readings, timeline.calendar, timeline.restarts, memory.network
        )
        linear = apply_readout(self.linear, filled.readings)
        direct += (1 - self.spin_up.trust[ages, None]) * (linear - direct)
        covariance = filled.covariances.get(len(ages) - 1, np.zeros_like(memory.covariance))
        memory = Memory(state, filled.readings[-1], covariance, int(ages[-1]), timeline.silence)
        if method == "direct":
            return direct[timeline.rows], memory
        return interpolate(self.sensor_modes, anomalies, direct[timeline.rows]), memory

    def error_cases(
        self, readings: np.ndarray, schedule: Schedule, memory: Memory
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """For each row an index into the distinct cases that `ErrorModel.covariance` takes."""
        anomalies = (readings - self.centre) * self.scale
        timeline, filled, ages = self._prepare(anomalies, schedule, memory)
        none_out = np.zeros_like(memory.covariance)
        known: dict[bytes, int] = {}
        which = np.empty(len(readings), int)
        for row, step in enumerate(timeline.rows.tolist()):
            case = describe_case(ages[step], filled.covariances.get(step, none_out))
            which[row] = known.setdefault(case.tobytes(), len(known))
        return which, [np.frombuffer(case, np.float32) for case in known]

    def _prepare(
        self, anomalies: np.ndarray, schedule: Schedule, memory: Memory
    ) -> tuple[Timeline, Filled, np.ndarray]:
        timeline = lay_out(anomalies, schedule, memory.silence)
        filled = self.outages.fill(timeline, memory.readings, memory.covariance)
        steps = np.arange(len(timeline.restarts))
        born = np.maximum.accumulate(np.where(timeline.restarts, steps, -1 - memory.age))
        return timeline, filled, np.minimum(steps - born, len(self.spin_up.trust) - 1)
