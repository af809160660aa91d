"""Estimate missing readings from the other sensors and from the recent past."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.deim import outage_patterns
from xsdeim.numerics.ridge import N_FOLDS, apply_readout, fit_ridge
from xsdeim.numerics.steps import Timeline


@dataclass(frozen=True)
class Filled:
    """Complete readings, and the error covariance at each step that had a gap."""

    readings: np.ndarray
    covariances: dict[int, np.ndarray]


@dataclass(frozen=True)
class OutageFilter:
    """A Kalman filter whose state is the readings themselves, which it observes without noise.

    ``mean`` and ``covariance`` are those of the climate. ``forecast`` (1 + sensor + harmonic,
    sensor) is a readout from the previous readings and the calendar, whose rows for the sensors
    are the transition T. ``innovation`` is the covariance Q of its held-out errors.
    """

    mean: np.ndarray
    covariance: np.ndarray
    forecast: np.ndarray
    innovation: np.ndarray

    @classmethod
    def fit(cls, timeline: Timeline, with_history: bool = True) -> "OutageFilter":
        readings = timeline.readings
        n_sensors = readings.shape[1]
        complete = ~np.isnan(readings).any(axis=1)
        mean = readings[complete].mean(axis=0)
        covariance = _covariance(readings[complete] - mean)
        forecast = np.zeros((1 + n_sensors + timeline.calendar.shape[1], n_sensors))
        forecast[0] = mean
        steps = 1 + np.flatnonzero(complete[1:] & complete[:-1] & ~timeline.restarts[1:])
        if len(steps) < 2 * N_FOLDS or not with_history:
            return cls(mean, covariance, forecast, covariance)

        before, after = readings[steps - 1] - mean, readings[steps] - mean
        # Shrinking towards persistence, not towards zero, keeps slow sensors slow.
        persistence = np.vdot(before, after) / max(np.vdot(before, before), 1e-30)
        change = after - persistence * before
        readout, held_out = fit_ridge(np.hstack([before, timeline.calendar[steps]]), change)
        forecast += readout.weights
        transition = forecast[1 : 1 + n_sensors]
        transition += persistence * np.eye(n_sensors)
        # A spectral radius above one would make a long outage diverge.
        transition /= max(1.0, np.abs(np.linalg.eigvals(transition)).max())
        forecast[0] -= mean @ transition
        return cls(mean, covariance, forecast, _covariance(change - held_out))

    def fill(self, timeline: Timeline, last: np.ndarray, last_covariance: np.ndarray) -> Filled:
        """Fill causally, given the filled readings of the step before and their covariance P.

        Each step conditions the forecast, of covariance TᵀPT + Q, on the sensors that reported.
        """
        readings = timeline.readings.copy()
        transition = self.forecast[1 : 1 + len(last)]
        covariances = {-1: last_covariance}
        for step in np.flatnonzero(np.isnan(readings).any(axis=1)).tolist():
            mean, covariance = self.mean, self.covariance
            if not timeline.restarts[step]:
                previous = readings[step - 1] if step else last
                mean = apply_readout(self.forecast, np.append(previous, timeline.calendar[step]))
                covariance = self.innovation
                if step - 1 in covariances:
                    covariance = covariance + transition.T @ covariances[step - 1] @ transition
            reported = ~np.isnan(readings[step])
            gain = _gain(covariance, reported)
            estimate = mean + (readings[step] - mean)[reported] @ gain
            readings[step, ~reported] = estimate[~reported]
            both_missing = np.outer(~reported, ~reported)
            covariances[step] = both_missing * (covariance - covariance[:, reported] @ gain)
        del covariances[-1]
        return Filled(readings, covariances)

    def fill_without_history(self, readings: np.ndarray) -> np.ndarray:
        """Fill each step by optimal interpolation from its other readings."""
        filled = np.empty_like(readings)
        for reported, steps in outage_patterns(readings):
            values = readings[np.ix_(steps, reported)]
            gain = _gain(self.covariance, reported)
            filled[steps] = self.mean + (values - self.mean[reported]) @ gain
        return np.where(np.isnan(readings), filled, readings)


# For a vast network, which keeps nothing that is sensor by sensor.
NO_FILTER = OutageFilter(np.empty(0), *np.empty((3, 0, 0)))


def _gain(covariance: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Cᵣᵣ⁻¹Cᵣ (reported, sensor), which regresses every sensor on those that reported."""
    return np.linalg.solve(covariance[np.ix_(reported, reported)], covariance[reported])


def _covariance(residuals: np.ndarray) -> np.ndarray:
    """The second moment, shrunk enough to invert on short records and with twin sensors."""
    moment = residuals.T @ residuals / len(residuals)
    return moment + np.diag(np.diag(moment) / len(residuals) + 1e-12)
