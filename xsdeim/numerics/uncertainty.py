"""The covariance of S-DEIM's coefficient errors, step by step."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.interpolation import pseudo_inverse
from xsdeim.numerics.network import Lesson, Network
from xsdeim.numerics.timeline import HORIZON

_SPIN_UP_TRIALS = 12


@dataclass(frozen=True)
class ErrorModel:
    """How the direct estimate errs.

    ``joint`` is the covariance of its held-out errors together with the part of the readings
    that lies off the modes. ``spin_up`` is added ``spin_up_decay[age]`` times after a restart.
    ``sensitivity`` turns an error in a reading into errors in the coefficients.
    """

    joint: np.ndarray
    sensitivity: np.ndarray
    spin_up: np.ndarray
    spin_up_decay: np.ndarray

    @classmethod
    def fit(
        cls,
        lesson: Lesson,
        network: Network,
        errors: np.ndarray,
        off_modes: np.ndarray,
        sensitivity: np.ndarray,
        expected_off_modes: np.ndarray,
    ) -> "ErrorModel":
        samples = np.hstack([errors, off_modes])
        joint = samples.T @ samples / len(samples)
        # The modes fit the training readings better than they will fit new ones.
        shortfall = np.maximum(expected_off_modes - np.mean(off_modes**2, axis=0), 0)
        spread = np.hstack([sensitivity, np.eye(len(shortfall))])
        joint += (spread.T * shortfall) @ spread
        return cls(joint, sensitivity, *_measure_spin_up(lesson, network))

    def covariance(
        self, sensor_modes: np.ndarray, reported: np.ndarray, age: int, outage: np.ndarray | None
    ) -> np.ndarray:
        """``outage`` is the covariance of the errors in the filled readings, if there are any."""
        n_modes = sensor_modes.shape[1]
        joint = self.joint.copy()
        if age < HORIZON:
            joint[:n_modes, :n_modes] += self.spin_up_decay[age] * self.spin_up
        if outage is not None:
            joint[:n_modes, :n_modes] += self.sensitivity.T @ outage @ self.sensitivity
        inverse = np.zeros(sensor_modes.T.shape)
        inverse[:, reported] = pseudo_inverse(sensor_modes[reported])
        transfer = np.hstack([np.eye(n_modes) - inverse @ sensor_modes, inverse])
        return transfer @ joint @ transfer.T


def _measure_spin_up(lesson: Lesson, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Compare restarts inside the training record with runs that had a head start."""
    timeline, n_modes = lesson.timeline, lesson.targets.shape[1]
    n_steps = len(lesson.readings)

    def run(start: int, stop: int) -> np.ndarray:
        restarts = np.append(True, timeline.restarts[start + 1 : stop])
        inputs = lesson.readings[start:stop], timeline.calendar[start:stop]
        return network.run(*inputs, restarts, np.zeros(network.state_size))[0]

    length = min(HORIZON, n_steps // 2)
    starts = np.unique(np.linspace(length, n_steps - length, _SPIN_UP_TRIALS).astype(int))
    differences = np.zeros((len(starts), HORIZON, n_modes))
    for trial, start in zip(differences, starts, strict=True):
        trial[:length] = run(start, start + length) - run(start - length, start + length)[length:]
    energy = (differences**2).sum(axis=2).mean(axis=0)
    decay = np.maximum.accumulate(energy[::-1])[::-1]
    flat = differences.reshape(-1, n_modes)
    return flat.T @ flat / max((flat**2).sum(), np.finfo(float).tiny), decay
