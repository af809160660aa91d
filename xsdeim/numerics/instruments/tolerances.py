"""Put together the instruments, as stated or as calibrated, with what screening may let pass."""

from dataclasses import replace

import numpy as np

from xsdeim.numerics.instruments.at_sites import Anomalies, SensorKriging
from xsdeim.numerics.instruments.buddy_check import screen
from xsdeim.numerics.instruments.calibration import History
from xsdeim.numerics.instruments.errors import UNKNOWN_REPEATS, Cycle, Instruments
from xsdeim.numerics.instruments.regions import learn_by_region
from xsdeim.numerics.instruments.screening import THRESHOLD, count_repeats, telling_repeats
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.steps import Schedule, lay_out

# So many repeats are never a fault.
_LEAST_REPEATS = 3
# Where the field itself repeats, a run may be this many times the longest in training.
_RUN_MARGIN = 3
# A run is a fault once a working sensor would make it less often than this.
_CHANCE_OF_A_RUN = 1e-4
# The cap keeps the longest run finite for a sensor that nearly always repeats.
_MOST_CHANCE_OF_A_REPEAT = 0.9
# Before any reading, the network counts as having made this many repeats in this many readings.
_ASSUMED_REPEATS, _ASSUMED_READINGS = 0.5, 10
# The tolerance is measured on about this many readings, within these counts of steps.
_RECENT_READINGS, _RECENT_STEPS = 300_000, (60, 300)
# The network's statistics count as this many readings of each sensor.
_POOLED_READINGS = 30
# The tolerance is this quantile of the absolute z-scores, over that of normal ones.
_QUANTILE, _QUANTILE_OF_NORMAL = 0.95, 1.96
# While the tolerance is being measured, screening should remove only gross faults.
_LENIENT_TOLERANCE = 3.0
# The tail of rain is measured on up to this many steps, and on nearly all of its readings.
_STEPS_FOR_A_TAIL, _LENIENT_FOR_A_TAIL = 2000, 30.0
# It is continued from these two quantiles by their distance, and by twice that if only so many
# misfits are large, since a short history has not seen the worst.
_TAIL_QUANTILES, _FEW_LARGE = (0.99, 0.999), 600
# A repeat that the other sensors contradict is rare, so this many make a run without a history.
_UNKNOWN_TELLING_REPEATS = 6


def stated_instruments(
    prior: Prior,
    series: TrainingSeries,
    sites: np.ndarray,
    noise: np.ndarray,
    is_censored: np.ndarray | bool = False,
) -> Instruments:
    """Unbiased sensors with this noise."""
    # The field itself may repeat, as water under ice does.
    longest = _repeats(series.values[:, sites]).max(axis=0)
    most_repeats = UNKNOWN_REPEATS + _RUN_MARGIN * longest * (longest >= _LEAST_REPEATS)
    scale = prior.anomaly_scale.mean_at(prior.sites.layers)
    # Each site's held-out leave-one-out error, over the variance 1 / Λᵢᵢ that is predicted for it.
    predicted = prior.kriging.withheld(np.empty((0, len(scale))))[1]
    excess = (prior.withheld_error / predicted / scale)[sites]
    bias, variance = Cycle.constant(np.zeros(len(sites))), Cycle.constant(noise**2)
    tolerance = np.sqrt(np.maximum(excess, 1))
    stated = Instruments(sites, bias, variance, tolerance, most_repeats)
    if not np.any(is_censored):
        return stated
    stated, readings = replace(stated, is_censored=is_censored), series.values[:, sites]
    counted = _telling(prior, stated, readings, series.seasons)
    longest = _repeats(readings, counted).max(axis=0)
    tails = _tolerance(prior, stated, readings, series.schedule)
    return replace(
        stated,
        tolerance=np.where(is_censored, np.maximum(tails, tolerance), tolerance),
        most_repeats=np.where(is_censored, _UNKNOWN_TELLING_REPEATS + longest, most_repeats),
    )


def calibrated_instruments(
    prior: Prior, before: Instruments, least_noise: np.ndarray, history: History
) -> tuple[Instruments, np.ndarray]:
    """The instruments, and how many good readings each one's calibration rests on."""
    before = replace(before, is_censored=history.is_censored)
    counted = _telling(prior, before, history.readings, history.schedule.seasons)
    repeats = _repeats(history.readings, counted)
    most_repeats = np.maximum(
        _most_repeats(repeats, ~np.isnan(history.readings) & counted),
        before.most_repeats * (before.most_repeats > UNKNOWN_REPEATS),
    )
    readings = np.where(
        (repeats > most_repeats) & history.may_have_faults, np.nan, history.readings
    )
    # Where stuck runs are most of a history, their first readings would pass for the sensor's own.
    stuck = np.isnan(readings) & ~np.isnan(history.readings)
    for sensor in np.flatnonzero(stuck.sum(axis=0) > (~np.isnan(readings)).sum(axis=0)):
        values = history.readings[:, sensor]
        readings[np.isin(values, values[stuck[:, sensor]]), sensor] = np.nan
    if np.isnan(readings).all():
        raise ValueError(
            "Every sensor repeats one value throughout its history. Calibrate on a period in which "
            "the readings vary."
        )
    bias, variance, faults = learn_by_region(
        prior, before.sites, replace(history, readings=readings)
    )
    variance.weights[0] = np.maximum(variance.mean, least_noise**2)
    readings[faults] = np.nan
    learnt = replace(
        before,
        bias=bias,
        variance=variance,
        most_repeats=most_repeats,
        is_calibrated=True,
    )
    unbiased = readings - bias.at(history.schedule.seasons)
    tolerance = _tolerance(prior, learnt, unbiased, history.schedule)
    return replace(learnt, tolerance=tolerance), (~np.isnan(readings)).sum(axis=0)


def _repeats(readings: np.ndarray, counted: np.ndarray | bool = True) -> np.ndarray:
    nothing = np.full(readings.shape[1], -1)
    return count_repeats(readings, np.zeros_like(nothing), nothing, counted)[0]


def _telling(
    prior: Prior, instruments: Instruments, readings: np.ndarray, seasons: np.ndarray
) -> np.ndarray | bool:
    """`telling_repeats`, for sensors whose bias and noise are not known yet."""
    if not np.any(instruments.is_censored):
        return True
    anomalies = readings - prior.expected(seasons)[:, instruments.sites]
    misfits = np.nan_to_num(anomalies) @ SensorKriging(prior, instruments).withholding
    has_readings = ~np.isnan(readings)
    variance = (has_readings * misfits**2).sum(axis=0) / np.maximum(has_readings.sum(axis=0), 1)
    return telling_repeats(misfits, variance, instruments.is_censored)


def _most_repeats(repeats: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The longest run of equal readings that each sensor may make by chance.

    Runs are taken to be geometric. The chance of a repeat comes from the first two repeats of each
    run alone, so that a sensor that was stuck for long counts only once.
    """
    run_counts = np.array([((repeats == n) & present).sum(axis=0) for n in range(3)])
    pooled = (run_counts[1:].sum(axis=1) + _ASSUMED_REPEATS) / (
        run_counts[:-1].sum(axis=1) + _ASSUMED_READINGS
    )
    chance = (run_counts[1:] + _POOLED_READINGS * pooled[:, None]) / (
        run_counts[:-1] + _POOLED_READINGS
    )
    chance = np.minimum(chance.max(axis=0), _MOST_CHANCE_OF_A_REPEAT)
    most = np.log(_CHANCE_OF_A_RUN) / np.log(chance)
    return np.maximum(np.ceil(most), _LEAST_REPEATS).astype(int)


def _tolerance(
    prior: Prior, instruments: Instruments, readings: np.ndarray, schedule: Schedule
) -> np.ndarray:
    """Screen the end of the history, to see how large good readings' z-scores come out."""
    last = np.flatnonzero(~np.isnan(readings).all(axis=1))[-1] + 1
    is_censored = np.broadcast_to(instruments.is_censored, readings.shape[1])
    most = _STEPS_FOR_A_TAIL if is_censored.any() else _RECENT_STEPS[1]
    n_steps = int(np.clip(_RECENT_READINGS / readings.shape[1], _RECENT_STEPS[0], most))
    lenient = np.where(is_censored, _LENIENT_FOR_A_TAIL, _LENIENT_TOLERANCE)
    instruments = replace(instruments, tolerance=lenient)
    rows = slice(max(0, last - n_steps), last)
    timeline = lay_out(readings[rows], schedule.part(rows))
    anomalies, nothing = (
        Anomalies(SensorKriging(prior, instruments), timeline),
        np.zeros(len(lenient)),
    )
    screened = screen(anomalies, timeline.seasons, nothing > 0, nothing)
    z_scores = np.abs(screened.misfit) / screened.spread * instruments.tolerance
    counts, pooled = (~np.isnan(z_scores)).sum(axis=0), np.nanquantile(z_scores, _QUANTILE)
    # Each sensor's quantile is shrunk towards the network's, and that towards a normal one's.
    pooled = (counts.sum() * pooled + _POOLED_READINGS * _QUANTILE_OF_NORMAL) / (
        counts.sum() + _POOLED_READINGS
    )
    by_sensor = np.nanquantile(np.where(counts > 0, z_scores, 0), _QUANTILE, axis=0)
    typical = (counts * by_sensor + _POOLED_READINGS * pooled) / (counts + _POOLED_READINGS)
    tolerance = np.maximum(typical / _QUANTILE_OF_NORMAL, 1)
    if counts[is_censored].any():
        # In an exponential tail, each equal step beyond these quantiles is ten times as rare.
        near, far = np.nanquantile(z_scores[:, is_censored], _TAIL_QUANTILES)
        reach = 1 + _FEW_LARGE / max(np.sum(z_scores[:, is_censored] > 1), _FEW_LARGE / 4)
        tail = (far + reach * (far - near)) / THRESHOLD
        tolerance[is_censored] = np.maximum(tolerance[is_censored], tail)
    return tolerance
