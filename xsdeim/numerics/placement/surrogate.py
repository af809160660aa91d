"""A quick, linear stand-in for the estimator, to judge a sensor network before it is trained."""

import numpy as np

from xsdeim.numerics.deim import interpolate
from xsdeim.numerics.ridge import fit_ridge
from xsdeim.numerics.rnn.reservoir import CURRENT_GAIN
from xsdeim.numerics.steps import Schedule, lay_out

# The end of a longer record is enough to tell two networks apart.
_MOST_STEPS = 10_000
# The past is the last reading, and a moving average.
_AVERAGING_RATES = np.array([[1.0], [0.3]])


class Surrogate:
    """Cross-validated regressions on readings made up from the coefficients.

    A network is given by its ``rows`` of the modes, and the variance (``nugget``) that noise and
    truncation add to each reading.
    """

    def __init__(self, coefficients: np.ndarray, schedule: Schedule) -> None:
        recent = slice(-_MOST_STEPS, None)
        self._coefficients, self._schedule = coefficients[recent], schedule.part(recent)

    def unpredicted(self, rows: np.ndarray, nugget: np.ndarray) -> np.ndarray | None:
        """The covariance that the calendar and earlier readings leave; None without either."""
        clean, noise = self._readings(rows, nugget)
        features = self._history(clean + noise)
        if not features.size:
            return None
        errors = self._coefficients - fit_ridge(features, self._coefficients)[1]
        covariance = errors.T @ errors / len(errors)
        # Its correlations rest on few independent events, so they are shrunk by half.
        return (covariance + np.diag(np.diag(covariance))) / 2

    def error(self, rows: np.ndarray, nugget: np.ndarray) -> float:
        """The mean norm of S-DEIM's error in the coefficients."""
        clean, noise = self._readings(rows, nugget)
        features, mirrored = (
            np.hstack([CURRENT_GAIN * readings, self._history(readings)])
            for readings in (clean + noise, clean - noise)
        )
        guesses = fit_ridge(features, self._coefficients, mirrored)[1]
        errors = interpolate(rows, clean + noise, guesses) - self._coefficients
        return float(np.linalg.norm(errors, axis=1).mean())

    def _readings(self, rows: np.ndarray, nugget: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draws = np.random.default_rng(0).standard_normal((len(self._coefficients), len(rows)))
        return self._coefficients @ rows.T, draws * np.sqrt(nugget)

    def _history(self, readings: np.ndarray) -> np.ndarray:
        """Moving averages of the readings before each step, and the calendar."""
        timeline = lay_out(readings, self._schedule)
        past = np.zeros((len(timeline.readings), len(_AVERAGING_RATES), readings.shape[1]))
        for step in np.flatnonzero(~timeline.restarts).tolist():
            last, earlier = timeline.readings[step - 1], past[step - 1]
            past[step] = (
                earlier if np.isnan(last[0]) else earlier + _AVERAGING_RATES * (last - earlier)
            )
        return np.hstack([*past.swapaxes(0, 1), timeline.calendar])[timeline.rows]
