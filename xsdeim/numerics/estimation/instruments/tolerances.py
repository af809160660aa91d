"""Put together the instruments, as stated or as calibrated, with what screening may let pass."""

from dataclasses import replace

import numpy as np

from xsdeim.numerics.estimation.covariance.folds import TrainingSeries
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.calibration import History, learn_errors
from xsdeim.numerics.estimation.instruments.errors import Cycle, Instruments
from xsdeim.numerics.estimation.instruments.kalman import FilterState, run_filter
from xsdeim.numerics.estimation.instruments.screening import count_repeats
from xsdeim.numerics.estimation.instruments.updates import SteadyState
from xsdeim.numerics.steps import HORIZON, Schedule, lay_out

# Without a history, readings may be coarse enough to repeat every other step.
_UNKNOWN_REPEATS = 13
_LEAST_REPEATS = 3
_CHANCE_OF_A_RUN = 1e-4
_RECENT_STEPS = 300
# The network's habits count as this many readings of each sensor.
_POOLED_READINGS = 30
_QUANTILE, _QUANTILE_OF_NORMAL = 0.95, 1.96
_LEAST_TOLERANCE = 0.7


def stated_instruments(
    prior: Prior, series: TrainingSeries, sites: np.ndarray, noise: np.ndarray
) -> Instruments:
    """Unbiased sensors with this noise."""
    # The field itself may repeat, as water under ice does.
    longest = _repeats(series.values[:, sites]).max(axis=0)
    most_repeats = _UNKNOWN_REPEATS + 3 * longest * (longest >= _LEAST_REPEATS)
    scale = prior.anomaly_scale.mean_at(prior.sites)
    excess = (prior.withheld_error * np.diag(prior.precision) / scale)[sites]
    bias, variance = Cycle.constant(np.zeros(len(sites))), Cycle.constant(noise**2)
    tolerance = np.sqrt(np.maximum(excess, 1))
    return Instruments(sites, bias, variance, tolerance, most_repeats, np.empty((0, 0)))


def calibrated_instruments(
    prior: Prior, before: Instruments, least_noise: np.ndarray, history: History
) -> tuple[Instruments, np.ndarray]:
    """The instruments, and how many good readings each one's calibration rests on."""
    repeats = _repeats(history.readings)
    most_repeats = np.maximum(
        _most_repeats(repeats, ~np.isnan(history.readings)),
        before.most_repeats * (before.most_repeats > _UNKNOWN_REPEATS),
    )
    readings = np.where(repeats > most_repeats, np.nan, history.readings)
    bias, variance, shared, faults = learn_errors(
        prior, before.sites, replace(history, readings=readings)
    )
    variance.weights[0] = np.maximum(variance.mean, least_noise**2)
    readings[faults] = np.nan
    lenient = Instruments(
        before.sites, bias, variance, 3 + 0 * least_noise, most_repeats, shared, True
    )
    unbiased = readings - bias.at(history.schedule.seasons)
    tolerance = _tolerance(prior, lenient, unbiased, history.schedule)
    return replace(lenient, tolerance=tolerance), (~np.isnan(readings)).sum(axis=0)


def _repeats(readings: np.ndarray) -> np.ndarray:
    unheard = np.full(readings.shape[1], -1)
    return count_repeats(readings, 0 * unheard, unheard)[0]


def _most_repeats(repeats: np.ndarray, present: np.ndarray) -> np.ndarray:
    """From how often runs begin and go on, where a sensor that was stuck counts only once."""
    reaching = np.array([((repeats == n) & present).sum(axis=0) for n in range(3)])
    pooled = (reaching[1:].sum(axis=1) + 0.5) / (reaching[:-1].sum(axis=1) + 10)
    chance = (reaching[1:] + _POOLED_READINGS * pooled[:, None]) / (
        reaching[:-1] + _POOLED_READINGS
    )
    most = np.log(_CHANCE_OF_A_RUN) / np.log(np.minimum(chance.max(axis=0), 0.9))
    return np.maximum(np.ceil(most), _LEAST_REPEATS).astype(int)


def _tolerance(
    prior: Prior, instruments: Instruments, readings: np.ndarray, schedule: Schedule
) -> np.ndarray:
    """Screen the end of the history, to see how large good readings' z-scores come out."""
    last = np.flatnonzero(~np.isnan(readings).all(axis=1))[-1] + 1
    rows = slice(max(0, last - _RECENT_STEPS), last)
    timeline = lay_out(readings[rows], schedule.part(rows))
    blank = FilterState.blank(prior, readings.shape[1])
    filtered = run_filter(SteadyState(prior, instruments), timeline, blank, HORIZON, screen=True)
    sizes = np.abs(timeline.readings - filtered.expected) / filtered.spread * instruments.tolerance
    counts, pooled = (~np.isnan(sizes)).sum(axis=0), np.nanquantile(sizes, _QUANTILE)
    pooled = (counts.sum() * pooled + _POOLED_READINGS * _QUANTILE_OF_NORMAL) / (
        counts.sum() + _POOLED_READINGS
    )
    own = np.nanquantile(np.where(counts > 0, sizes, 0), _QUANTILE, axis=0)
    typical = (counts * own + _POOLED_READINGS * pooled) / (counts + _POOLED_READINGS)
    return np.maximum(typical / _QUANTILE_OF_NORMAL, _LEAST_TOLERANCE)
