"""Screen a series of readings step by step, each against the other sensors and the past."""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.instruments.at_sites import Anomalies
from xsdeim.numerics.instruments.screening import find_outliers

# A misfit that builds up over this many steps is a change in the field, and no jump.
_MISFIT_MEMORY = 10
# The variance of rain grows with the amount, and its mean is about half a standard deviation.
_GROWTH = 2.0


@dataclass(frozen=True)
class Screened:
    """By step and sensor: the ``outliers``, each reading's ``misfit``, and its expected ``spread``.

    ``tolerance`` is the factor on a standard deviation that screening allowed. ``suspect`` marks
    the sensors that were flagged last, and ``recent_misfit`` is a running mean of squared z-scores.
    """

    outliers: np.ndarray
    misfit: np.ndarray
    spread: np.ndarray
    tolerance: np.ndarray
    suspect: np.ndarray
    recent_misfit: np.ndarray


def screen(
    readings: Anomalies,
    seasons: np.ndarray,
    suspect: np.ndarray,
    recent_misfit: np.ndarray,
    factors: np.ndarray | None = None,
) -> Screened:
    """Set the outliers among the ``readings`` to NaN, so that later steps do not use them."""
    sensors, own = readings.sensors, readings.own
    prior, instruments, lags = sensors.prior, sensors.instruments, sensors.lags(causal=True)
    scale = prior.anomaly_scale.at(prior.sites.layers[instruments.sites], seasons)
    # A first guess that has done well so far is no reason to screen more strictly.
    scale *= 1 if factors is None else np.maximum(factors, 1)
    tolerance = instruments.tolerance * np.sqrt(scale) * _widening_when_wet(readings)
    outliers, (misfit, spread) = np.zeros(own.shape, bool), np.full((2, *own.shape), np.nan)
    for step, rows in enumerate(readings.rows(lags)):
        window, inflation = (
            sensors.window(lags, readings.factors[step]),
            np.maximum(recent_misfit, 1),
        )
        allowed = tolerance[step] * np.sqrt(inflation)
        for seen, is_owned, *innovations in window.innovations(readings.take(rows)):
            verdicts = find_outliers(*innovations, allowed[seen], suspect[seen])  # type: ignore[call-arg]
            for result, verdict in zip((outliers, misfit, spread), verdicts, strict=True):
                result[step, seen[is_owned]] = verdict[is_owned]
        # A storm that was taken for a fault is no reason to distrust the gauge.
        suspect = np.where(np.isnan(own[step]), suspect, outliers[step])
        suspect &= np.logical_not(instruments.is_censored)
        own[step, outliers[step]] = np.nan
        change = (inflation * (misfit[step] / spread[step]) ** 2 - recent_misfit) / _MISFIT_MEMORY
        recent_misfit = recent_misfit + np.where(np.isnan(own[step]), 0, change)
    return Screened(outliers, misfit, spread, tolerance, suspect, recent_misfit)


def _widening_when_wet(readings: Anomalies) -> np.ndarray | float:
    """A factor (step, sensor) on the tolerance: rain varies more where the others expect much."""
    sensors, anomalies = readings.sensors, np.nan_to_num(readings.own)
    if not np.any(is_censored := sensors.instruments.is_censored):
        return 1.0
    spread = np.sqrt(sensors.prior.site_variance[sensors.instruments.sites])
    expected = (anomalies - anomalies @ sensors.withholding) / spread
    return np.sqrt(1 + _GROWTH * np.maximum(expected, 0) * is_censored)
