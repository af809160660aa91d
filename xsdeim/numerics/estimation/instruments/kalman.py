"""Estimate the field at the sites from readings that are noisy, missing or faulty.

The rest of the estimator can then treat the sensors as perfect, up to a known covariance.
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.errors import Instruments
from xsdeim.numerics.estimation.instruments.screening import find_outliers, without
from xsdeim.numerics.steps import Timeline, fading

# Two perfect sensors in one cell would make a matrix singular.
_JITTER = 1e-9
_CONVERGED = 1e-13
_SETTLING_STEPS = 6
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
        return cls(np.zeros(len(prior.sites)), prior.among, nothing > 0, nothing)


@dataclass(frozen=True)
class SiteError:
    """The error covariance among the ``sites`` that are not known exactly."""

    sites: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "SiteError":
        sites = np.flatnonzero(np.diag(covariance) > 0)
        return cls(sites, covariance[np.ix_(sites, sites)])

    def dense(self, n_sites: int) -> np.ndarray:
        covariance = np.zeros((n_sites, n_sites))
        covariance[np.ix_(self.sites, self.sites)] = self.covariance
        return covariance


_EXACT = SiteError(np.empty(0, int), np.empty((0, 0)))


@dataclass(frozen=True)
class Filtered:
    """For each step: the anomalies at the sites, and if screened the verdict on each reading.

    ``unknown`` is the share of the sites' variance that outages leave open. ``errors`` is filled
    only on request, and steps with the same error share one object.
    """

    anomalies: np.ndarray
    unknown: np.ndarray
    errors: list[SiteError]
    outliers: np.ndarray
    expected: np.ndarray
    spread: np.ndarray
    state: FilterState


def run_filter(
    prior: Prior,
    instruments: Instruments,
    timeline: Timeline,
    state: FilterState,
    silence: int,
    screen: bool,
    keep_errors: bool = False,
) -> Filtered:
    """The timeline's readings have had their bias removed."""
    at, n_sites, n_steps = instruments.sites, len(prior.sites), len(timeline.restarts)
    normal = prior.expected(timeline.seasons)[:, at]
    values = timeline.readings - normal
    # The filter's own covariance ignores place and season, so they go into the noise.
    scale = prior.error_scale.at(prior.sites, timeline.seasons)[:, at]
    noise = instruments.noise_variance(timeline.seasons) / scale
    tolerance = instruments.tolerance * np.sqrt(scale)
    present = ~np.isnan(values)
    anomalies = _site_means(np.where(noise == 0, values, np.nan), at, n_sites)
    is_exact = ~np.isnan(anomalies).any(axis=1) & (not screen)

    unknown, errors = np.zeros(n_steps), [_EXACT] * n_steps * keep_errors
    outliers = np.zeros(values.shape, bool)
    expected, spread = np.full((2, n_steps * screen, len(at)), np.nan)
    retained = _retained(present.any(axis=1), timeline.restarts, silence)
    error, suspect, update = SiteError.of(state.covariance), state.suspect, None
    recent = state.recent_misfit.copy()
    for step in np.flatnonzero(~is_exact).tolist():
        if step and is_exact[step - 1]:
            error = _EXACT
        forecast = retained[step] * (anomalies[step - 1] if step else state.mean) @ prior.transition
        seen, kept = np.flatnonzero(present[step]), np.ones(present[step].sum(), bool)
        if update is None or not update.repeats(error, retained[step], seen, noise[step]):
            update = _Update(prior, at, error, retained[step], seen, noise[step])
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
        gain, error = update.given(kept)
        estimate = forecast + innovations @ gain
        # Rounding must not move what perfect sensors read.
        known = np.ones(n_sites, bool)
        known[error.sites] = False
        known[at[outliers[step]]] = False
        anomalies[step] = np.where(known & ~np.isnan(anomalies[step]), anomalies[step], estimate)
        out = np.bincount(at[seen[kept]], minlength=n_sites)[error.sites] == 0
        shares = np.diag(error.covariance) / np.diag(prior.among)[error.sites]
        unknown[step] = min(1.0, shares @ out / n_sites)
        if keep_errors:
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
        error = _EXACT
    state = FilterState(anomalies[-1], error.dense(n_sites), suspect, recent)
    return Filtered(anomalies, unknown, errors, outliers, expected, spread, state)


def settled_error(prior: Prior, instruments: Instruments) -> np.ndarray:
    """The error covariance at the sites, once every sensor has reported for some steps."""
    at = instruments.sites
    noise = instruments.variance.mean / prior.error_scale.at(prior.sites, np.empty((1, 0)))[0, at]
    error = SiteError.of(prior.among) if noise.any() else _EXACT
    for _ in range(_SETTLING_STEPS * noise.any()):
        error = _Update(prior, at, error, 1, np.arange(len(at)), noise).given(at >= 0)[1]
    return error.dense(len(prior.sites))


class _Update:
    """The part of a step that does not depend on the values, which a steady network repeats."""

    def __init__(
        self,
        prior: Prior,
        at: np.ndarray,
        before: SiteError,
        retained: float,
        seen: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self._before, self._retained, self._seen, self._noise = before, retained, seen, noise
        carried = prior.transition[before.sites]
        self._covariance = prior.forecast_error + carried.T @ (before.covariance @ carried)
        if retained < 1:
            self._covariance = prior.among + retained**2 * (self._covariance - prior.among)
        self._sites = at[seen]
        self._towards = self._covariance[self._sites]
        among = self._towards[:, self._sites]
        self.precision = np.linalg.inv(among + np.diag(noise[seen] + _JITTER * np.diag(among)))
        self._with_all: tuple[np.ndarray, SiteError] | None = None

    def repeats(
        self, before: SiteError, retained: float, seen: np.ndarray, noise: np.ndarray
    ) -> bool:
        return (
            before is self._before
            and retained == self._retained
            and np.array_equal(seen, self._seen)
            and np.array_equal(noise, self._noise)
        )

    def given(self, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        """The gain (reading, site), and the error that remains."""
        if not kept.all():
            return self._solve(kept)
        if self._with_all is None:
            self._with_all = self._solve(kept)
        return self._with_all

    def _solve(self, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        gain = without(self.precision, ~kept) @ self._towards
        is_open = np.ones(len(self._covariance), bool)
        is_open[self._sites[kept & (self._noise[self._seen] == 0)]] = False
        sites, before = np.flatnonzero(is_open), self._before
        left = self._covariance[np.ix_(sites, sites)] - self._towards[:, sites].T @ gain[:, sites]
        left = (left + left.T) / 2
        np.fill_diagonal(left, np.maximum(np.diag(left), 1e-30))
        if np.array_equal(sites, before.sites) and (
            np.abs(left - before.covariance).max(initial=0) <= _CONVERGED * left.max(initial=0)
        ):
            return gain, before
        return gain, SiteError(sites, left)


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
