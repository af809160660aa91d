"""Estimate the field at the sites from readings that are noisy, missing or faulty.

The rest of the estimator can then treat the sensors as perfect, up to a known covariance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.site_error import EXACT, SiteError
from xsdeim.numerics.estimation.instruments.updates import SteadyState
from xsdeim.numerics.steps import Timeline, fading

# A misfit that builds up over this many steps is a change in the field, and no jump.
_MISFIT_MEMORY = 10
# The variance of rain grows with the amount, and its mean is about half a standard deviation.
_GROWTH = 2.0


@dataclass(frozen=True)
class FilterState:
    """What the filter takes from one step to the next.

    ``mean`` (site) has the anomalies, and ``covariance`` their `SiteError.dense`. For screening,
    ``suspect`` (sensor) marks those flagged last, and ``recent_misfit`` (sensor) is a running mean
    of the squared z-scores.
    """

    mean: np.ndarray
    covariance: np.ndarray
    suspect: np.ndarray
    recent_misfit: np.ndarray

    @classmethod
    def blank(cls, steady: SteadyState) -> "FilterState":
        """The state before any reading, which is the climatology."""
        mean, by_sensor = np.zeros(len(steady.prior.sites)), np.zeros(len(steady.noise))
        return cls(mean, steady.blank_error, by_sensor > 0, by_sensor)


@dataclass(frozen=True)
class Filtered:
    """The filter's ``anomalies`` (step, site), and its ``state`` after the last step.

    ``unknown`` (step) is the share of the sites' variance that outages leave open. ``errors`` has
    the error at each step where it was kept, and steps with the same error share one object. It is
    kept on request, and always before a step without readings, from where a forecast starts.

    Screening marks the ``outliers`` (step, sensor). It gives each reading's ``expected`` value
    given the others, and the ``spread`` about that. Without screening, those two have no rows.
    """

    anomalies: np.ndarray
    unknown: np.ndarray
    errors: dict[int, SiteError]
    outliers: np.ndarray
    expected: np.ndarray
    spread: np.ndarray
    state: FilterState


def run_filter(
    steady: SteadyState,
    timeline: Timeline,
    state: FilterState,
    silence: int,
    screen: bool,
    keep_errors: bool = False,
    factors: np.ndarray | None = None,
) -> Filtered:
    """Forecast, screen and update at each step, for readings whose bias has been removed.

    ``silence`` counts the steps without a reading before the first. Unless it is screened, a step
    at which a perfect sensor reads every site needs no filtering. The anomalies may have
    some ``factors`` (step, sensor) times their usual variance.
    """
    prior, instruments = steady.prior, steady.instruments
    at, n_sites, n_steps = instruments.sites, len(prior.sites), len(timeline.restarts)
    climatology = prior.expected(timeline.seasons)[:, at]
    observed = timeline.readings - climatology
    # The filter's covariance is not calibrated by place and season, so the noise is scaled instead.
    scale = prior.anomaly_scale.at(prior.sites, timeline.seasons)[:, at]
    noise = instruments.noise_variance(timeline.seasons) / scale
    tolerance = instruments.tolerance * np.sqrt(scale)
    if factors is not None:
        # A first guess that has done well so far is no reason to screen more strictly.
        noise, tolerance = noise / factors, tolerance * np.sqrt(np.maximum(factors, 1))
    if screen and np.any(instruments.is_piled):
        tolerance = tolerance * _widening_when_wet(steady, observed)
    present = ~np.isnan(observed)
    anomalies = _site_means(np.where(noise == 0, observed, np.nan), at, n_sites)
    is_exact = ~np.isnan(anomalies).any(axis=1) & (not screen)

    is_heard = present.any(axis=1)
    keeps_error = keep_errors | (is_heard & np.append(~is_heard[1:], False))
    unknown, errors = np.zeros(n_steps), dict.fromkeys(np.flatnonzero(keeps_error).tolist(), EXACT)
    outliers = np.zeros(observed.shape, bool)
    expected, spread = np.full((2, n_steps if screen else 0, len(at)), np.nan)
    retained = _retained(is_heard, timeline.restarts, silence)
    error, suspect = SiteError.of(state.covariance), state.suspect
    update: Any = None
    recent_misfit = state.recent_misfit.copy()
    for step in np.flatnonzero(~is_exact).tolist():
        if step and is_exact[step - 1]:
            error = EXACT
        previous = anomalies[step - 1] if step else state.mean
        forecast = np.dot(retained[step] * previous, prior.transition)
        seen = np.flatnonzero(present[step])
        innovations, kept = observed[step, seen] - forecast[at[seen]], np.ones(len(seen), bool)
        update = steady.update(update, error, retained[step], seen, noise[step])

        if screen and len(seen):
            faulty, misfit, spread[step, seen], recent_misfit[seen] = _screen(
                innovations,
                update,
                tolerance[step, seen],
                suspect[seen],
                recent_misfit[seen],
            )
            outliers[step, seen], kept = faulty, ~faulty
            suspect = np.where(present[step], outliers[step], suspect)
            # A storm that was taken for a fault is no reason to distrust the gauge.
            suspect = suspect & np.logical_not(instruments.is_piled)

        increment, error = update.apply(innovations, kept)
        # Rounding must not move what perfect sensors read.
        is_estimated = np.isnan(anomalies[step])
        is_estimated[error.sites] = is_estimated[at[outliers[step]]] = True
        anomalies[step] = np.where(is_estimated, forecast + increment, anomalies[step])
        unknown[step] = _unknown_share(prior, error, at[seen[kept]])
        if keeps_error[step]:
            errors[step] = error

        if screen:
            # A missing reading is expected at the filter's estimate of its site.
            expected[step] = climatology[step] + anomalies[step, at]
            site_variance = np.bincount(error.sites, error.variances, n_sites)
            spread_if_missing = np.sqrt(site_variance[at] + noise[step]) * tolerance[step]
            spread[step] = np.where(present[step], spread[step], spread_if_missing)
            if len(seen):
                expected[step, seen] = timeline.readings[step, seen] - misfit
    if is_exact[-1]:
        error = EXACT
    state = FilterState(anomalies[-1], error.dense(state.covariance.shape), suspect, recent_misfit)
    return Filtered(anomalies, unknown, errors, outliers, expected, spread, state)


def _widening_when_wet(steady: SteadyState, observed: np.ndarray) -> np.ndarray:
    """A factor (step, sensor) on the tolerance: rain varies more where the others expect much."""
    at, anomalies = steady.instruments.sites, np.nan_to_num(observed)
    expected = (anomalies - anomalies @ steady.withholding) / steady.prior.site_variance[at] ** 0.5
    return np.sqrt(1 + _GROWTH * np.maximum(expected, 0) * steady.instruments.is_piled)


def _screen(
    innovations: np.ndarray,
    update: Any,
    tolerance: np.ndarray,
    suspect: np.ndarray,
    recent_misfit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`find_outliers` with a tolerance that recent misfits widen, and their new running mean."""
    inflation = np.maximum(recent_misfit, 1)
    faulty, misfit, spread = update.find_outliers(
        innovations, tolerance * np.sqrt(inflation), suspect
    )
    squares = inflation * (misfit / spread) ** 2
    change = ~faulty * (squares - recent_misfit) / _MISFIT_MEMORY
    return faulty, misfit, spread, recent_misfit + change


def _unknown_share(prior: Prior, error: SiteError, sites_read: np.ndarray) -> float:
    """The error variance over the climate's, averaged over the sites, with zero for those read."""
    n_sites = len(prior.sites)
    is_out = np.bincount(sites_read, minlength=n_sites)[error.sites] == 0
    shares = error.variances / prior.site_variance[error.sites]
    return min(1.0, shares @ is_out / n_sites) if n_sites else 1.0


def _site_means(values: np.ndarray, at: np.ndarray, n_sites: int) -> np.ndarray:
    """The mean (step, site) of each site's sensors, or NaN."""
    total, count = np.zeros((2, n_sites, len(values)))
    np.add.at(total, at, np.nan_to_num(values).T)
    np.add.at(count, at, ~np.isnan(values).T)
    return np.ascontiguousarray((total / np.where(count > 0, count, np.nan)).T)


def _retained(heard: np.ndarray, restarts: np.ndarray, silence: int) -> np.ndarray:
    """The share (step) of the forecast to keep. It fades in a silence, and is zero at a restart."""
    steps = np.arange(len(heard))
    last_heard = np.maximum.accumulate(
        np.append(-1 - silence, np.where(heard, steps, -1 - silence))
    )
    return np.where(restarts, 0, fading(steps - last_heard[:-1]))
