"""Estimate the field at the sites from readings that are noisy, missing or faulty.

The rest of the estimator can then treat the sensors as perfect, up to a known covariance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.screening import find_outliers
from xsdeim.numerics.estimation.instruments.updates import (
    EXACT,
    LowRankUpdate,
    SiteError,
    SteadyState,
    Update,
)
from xsdeim.numerics.steps import Timeline, fading

# A misfit that builds up over this many steps is a change in the field, and no jump.
_MISFIT_MEMORY = 10


@dataclass(frozen=True)
class FilterState:
    """The anomalies at the sites, their error covariance, and for screening the sensors
    flagged last and each one's recent mean squared z-score.
    """

    mean: np.ndarray
    covariance: np.ndarray
    suspect: np.ndarray
    recent_misfit: np.ndarray

    @classmethod
    def blank(cls, prior: Prior, n_sensors: int) -> "FilterState":
        nothing = np.zeros(n_sensors)
        return cls(np.zeros(len(prior.sites)), prior.site_covariance, nothing > 0, nothing)


@dataclass(frozen=True)
class Filtered:
    """For each step: the anomalies at the sites, and if screened the verdict on each reading.

    ``unknown`` is the share of the sites' variance that outages leave open. ``errors`` has the
    error at each step where it was kept, and steps with the same error share one object. It is
    kept on request, and always before a step without readings, from where a forecast starts.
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
) -> Filtered:
    """The timeline's readings have had their bias removed."""
    prior, instruments = steady.prior, steady.instruments
    at, n_sites, n_steps = instruments.sites, len(prior.sites), len(timeline.restarts)
    normal = prior.expected(timeline.seasons)[:, at]
    values = timeline.readings - normal
    # The filter's own covariance ignores place and season, so they go into the noise.
    scale = prior.anomaly_scale.at(prior.sites, timeline.seasons)[:, at]
    noise = instruments.noise_variance(timeline.seasons) / scale
    tolerance = instruments.tolerance * np.sqrt(scale)
    present = ~np.isnan(values)
    anomalies = _site_means(np.where(noise == 0, values, np.nan), at, n_sites)
    is_exact = ~np.isnan(anomalies).any(axis=1) & (not screen)

    is_heard = present.any(axis=1)
    is_kept = keep_errors | (is_heard & np.append(~is_heard[1:], False))
    unknown, errors = np.zeros(n_steps), dict.fromkeys(np.flatnonzero(is_kept).tolist(), EXACT)
    outliers = np.zeros(values.shape, bool)
    expected, spread = np.full((2, n_steps * screen, len(at)), np.nan)
    retained = _retained(is_heard, timeline.restarts, silence)
    error, suspect = SiteError.of(state.covariance), state.suspect
    update: Any = None
    recent = state.recent_misfit.copy()
    for step in np.flatnonzero(~is_exact).tolist():
        if step and is_exact[step - 1]:
            error = EXACT
        forecast = (
            retained[step] * (anomalies[step - 1] if step else state.mean)
        ) @ prior.transition
        seen, kept = np.flatnonzero(present[step]), np.ones(present[step].sum(), bool)
        if steady.is_large:
            update = LowRankUpdate(steady, error, retained[step], seen)
        elif update is None or not update.repeats(error, retained[step], seen, noise[step]):
            update = Update(prior, at, error, retained[step], seen, noise[step])
        innovations = values[step, seen] - forecast[at[seen]]
        if screen and len(seen):
            usual = np.maximum(recent[seen], 1)
            faulty, misfit, spread[step, seen] = find_outliers(
                innovations, update.precision, tolerance[step, seen] * np.sqrt(usual), suspect[seen]
            )
            squares = usual * (misfit / spread[step, seen]) ** 2
            recent[seen] += ~faulty * (squares - recent[seen]) / _MISFIT_MEMORY
            outliers[step, seen], kept = faulty, ~faulty
            suspect = np.where(present[step], outliers[step], suspect)
        change, error = update.apply(innovations, kept)
        estimate = forecast + change
        # Rounding must not move what perfect sensors read.
        known = np.ones(n_sites, bool)
        known[error.sites] = False
        known[at[outliers[step]]] = False
        anomalies[step] = np.where(known & ~np.isnan(anomalies[step]), anomalies[step], estimate)
        out = np.bincount(at[seen[kept]], minlength=n_sites)[error.sites] == 0
        shares = np.diag(error.covariance) / np.diag(prior.site_covariance)[error.sites]
        unknown[step] = min(1.0, shares @ out / n_sites) if n_sites else 1.0
        if is_kept[step]:
            errors[step] = error
        if screen:
            expected[step] = normal[step] + anomalies[step, at]
            variance = (
                np.bincount(error.sites, np.diag(error.covariance), n_sites)[at] + noise[step]
            )
            spread[step] = np.where(
                present[step], spread[step], np.sqrt(variance) * tolerance[step]
            )
            if len(seen):
                expected[step, seen] = timeline.readings[step, seen] - misfit
    if is_exact[-1]:
        error = EXACT
    state = FilterState(anomalies[-1], error.dense(n_sites), suspect, recent)
    return Filtered(anomalies, unknown, errors, outliers, expected, spread, state)


def _site_means(values: np.ndarray, at: np.ndarray, n_sites: int) -> np.ndarray:
    """The mean (step, site) of each site's sensors, or NaN."""
    total, count = np.zeros((2, n_sites, len(values)))
    np.add.at(total, at, np.nan_to_num(values).T)
    np.add.at(count, at, ~np.isnan(values).T)
    return np.ascontiguousarray((total / np.where(count > 0, count, np.nan)).T)


def _retained(heard: np.ndarray, restarts: np.ndarray, silence: int) -> np.ndarray:
    """The share of the forecast to keep."""
    steps = np.arange(len(heard))
    last_heard = np.maximum.accumulate(
        np.append(-1 - silence, np.where(heard, steps, -1 - silence))
    )
    return np.where(restarts, 0, fading(steps - last_heard[:-1]))
