"""The covariance of S-DEIM's coefficient errors, step by step.

The direct estimate has the error e (mode), and the readings have a part r (sensor) off the modes.
With the modes Θ at the sensors, S-DEIM's error is (I - Θ⁺Θ)e + Θ⁺r. So its covariance follows from
the joint covariance of e and r, which is (mode + sensor, mode + sensor).
"""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.deim import pseudo_inverse
from xsdeim.numerics.first_guess.sdeim.disturbances import SpinUp


def joint_covariance(
    errors: np.ndarray,
    off_modes: np.ndarray,
    expected: np.ndarray,
    sensitivity: np.ndarray,
    interpolates: bool = True,
) -> np.ndarray:
    """The covariance of the held-out ``errors`` e and the readings' part ``off_modes`` r.

    The modes fit the training readings better than they will fit new ones. So the variance of r is
    raised to ``expected``, and the rise is passed on to e through the ``sensitivity``. An
    estimator that never ``interpolates`` through the modes needs the covariance of e alone.
    """
    samples = np.hstack([errors, off_modes]) if interpolates else errors
    shortfall = np.maximum(expected - np.mean(off_modes**2, axis=0), 0)
    return _add_noise(samples.T @ (samples / len(samples)), sensitivity, shortfall)


def _add_noise(joint: np.ndarray, sensitivity: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Add noise n of this ``variance`` (sensor) in place: r grows by n, and e by nS."""
    n_modes, cross_covariance = sensitivity.shape[1], sensitivity.T * variance
    joint[:n_modes, :n_modes] += cross_covariance @ sensitivity
    if len(joint) > n_modes:
        joint[:n_modes, n_modes:] += cross_covariance
        joint[n_modes:, :n_modes] += cross_covariance.T
        joint[n_modes:, n_modes:][np.diag_indices(len(variance))] += variance
    return joint


def describe_case(age: int, outage: np.ndarray) -> np.ndarray:
    """All that a step's error depends on: its age, and the covariance of its filled readings."""
    return np.append(age, outage).astype(np.float32)


@dataclass(frozen=True)
class ErrorModel:
    """How the direct estimate errs when settled (``joint``), and more so in outages.

    The ``sensitivity`` S (sensor, mode) turns errors in the readings into errors in the
    coefficients.
    """

    joint: np.ndarray
    sensitivity: np.ndarray
    outage_excess: np.ndarray

    def with_noise(self, variance: np.ndarray) -> "ErrorModel":
        """The same estimator, given readings with this much more noise."""
        return replace(self, joint=_add_noise(self.joint.copy(), self.sensitivity, variance))

    def covariance(
        self, sensor_modes: np.ndarray, spin_up: SpinUp, interpolates: bool, case: np.ndarray
    ) -> np.ndarray:
        """S-DEIM's error covariance (mode, mode), for a ``case`` from `describe_case`.

        Unless it ``interpolates``, this is the covariance of the direct estimate.
        """
        n_sensors, n_modes = sensor_modes.shape
        outage = case[1:].reshape(n_sensors, -1)  # One column, if it holds only variances.
        is_diagonal = outage.shape[1] == 1
        passed_on = outage * self.sensitivity if is_diagonal else outage @ self.sensitivity
        linear_effect, joint = self.sensitivity.T @ passed_on, self.joint.copy()
        joint[:n_modes, :n_modes] += linear_effect + np.trace(linear_effect) * self.outage_excess
        joint[:n_modes, :n_modes] += spin_up.excess[int(case[0])] * spin_up.shape
        if not interpolates:
            return joint[:n_modes, :n_modes]
        return _interpolated(joint, sensor_modes, reported=np.diag(outage) == 0)

    def settled(self, sensor_modes: np.ndarray) -> np.ndarray:
        """The squared errors of the direct estimate and of S-DEIM, with every sensor reporting."""
        n_sensors, n_modes = sensor_modes.shape
        sdeim = _interpolated(self.joint, sensor_modes, reported=np.ones(n_sensors, bool))
        return np.array([np.trace(self.joint[:n_modes, :n_modes]), np.trace(sdeim)])


def _interpolated(joint: np.ndarray, sensor_modes: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """The covariance of (I - Θ⁺Θ)e + Θ⁺r, where Θ has only the sensors that ``reported``."""
    inverse = np.zeros(sensor_modes.T.shape)
    inverse[:, reported] = pseudo_inverse(sensor_modes[reported])
    transfer = np.hstack([np.eye(len(inverse)) - inverse @ sensor_modes, inverse])
    return transfer @ joint @ transfer.T
