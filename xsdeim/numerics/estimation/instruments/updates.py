"""One step of the sites' Kalman filter: exactly, or for a large network about its steady state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.covariance.terms import inverse
from xsdeim.numerics.estimation.instruments.errors import Instruments
from xsdeim.numerics.estimation.instruments.screening import without

# From this many sensors on, nothing cubic in their number is done for each step.
LARGE_NETWORK = 257
# Two perfect sensors in one cell would make a matrix singular.
_JITTER = 1e-9
_CONVERGED = 1e-13
_SETTLING_STEPS = 4


@dataclass(frozen=True)
class SiteError:
    """The error covariance among the ``sites`` that are not known exactly."""

    sites: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "SiteError":
        sites = np.flatnonzero(np.diag(covariance) > 0)
        return cls(
            sites, covariance if len(sites) == len(covariance) else covariance[np.ix_(sites, sites)]
        )

    def dense(self, n_sites: int) -> np.ndarray:
        covariance = np.zeros((n_sites, n_sites))
        covariance[np.ix_(self.sites, self.sites)] = self.covariance
        return covariance


EXACT = SiteError(np.empty(0, int), np.empty((0, 0)))


@dataclass(frozen=True)
class SteadyState:
    """The filter once every sensor has reported for some steps, each with its mean noise."""

    prior: Prior
    instruments: Instruments

    @property
    def is_large(self) -> bool:
        return len(self.instruments.sites) >= LARGE_NETWORK

    @cached_property
    def noise(self) -> np.ndarray:
        scale = self.prior.anomaly_scale.mean_at(self.prior.sites)
        return self.instruments.variance.mean / scale[self.instruments.sites]

    @cached_property
    def error(self) -> SiteError:
        at = self.instruments.sites
        if not self.noise.any():
            return EXACT
        error = SiteError.of(self.prior.site_covariance)
        for number in range(2 if self.is_large else _SETTLING_STEPS):
            update = Update(self.prior, at, error, min(number, 1), np.arange(len(at)), self.noise)
            error = update.apply(0 * self.noise, at >= 0)[1]
        return error

    @property
    def omitted_error(self) -> SiteError:
        """What the errors of the filter's steps leave out: for a large network, the steady one."""
        return self.error if self.is_large else EXACT

    @property
    def error_of_a_step(self) -> SiteError:
        """The steady error, as the filter's steps give it."""
        return EXACT if self.is_large else self.error

    @cached_property
    def precision(self) -> np.ndarray:
        """Of the readings, given those before."""
        return self._of_readings(self.prior.forecast_error(self.error.sites, self.error.covariance))

    @cached_property
    def cold_precision(self) -> np.ndarray:
        return self._of_readings(self.prior.site_covariance)

    @cached_property
    def carried(self) -> np.ndarray:
        """For each site, the precision times its effect on the next step's readings."""
        return self.prior.transition[:, self.instruments.sites] @ self.precision

    def _of_readings(self, covariance: np.ndarray) -> np.ndarray:
        among = covariance[np.ix_(self.instruments.sites, self.instruments.sites)]
        among[np.diag_indices_from(among)] += self.noise + _JITTER * np.diag(among)
        return inverse(among)


class Update:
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
        self._covariance = prior.site_covariance
        if retained:
            self._covariance = prior.forecast_error(before.sites, before.covariance)
        if 0 < retained < 1:
            self._covariance = prior.site_covariance + retained**2 * (
                self._covariance - prior.site_covariance
            )
        self._sites = at[seen]
        self._towards = self._covariance[self._sites]
        among = self._towards[:, self._sites]
        self.precision = inverse(among + np.diag(noise[seen] + _JITTER * np.diag(among)))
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

    def apply(self, innovations: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        """The change at each site, and the error that remains."""
        if kept.all() and self._with_all is None:
            self._with_all = self._solve(kept)
        gain, error = self._with_all if kept.all() and self._with_all else self._solve(kept)
        return innovations @ gain, error

    def _solve(self, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        gain = without(self.precision, ~kept) @ self._towards
        is_open = np.ones(len(self._covariance), bool)
        is_open[self._sites[kept & (self._noise[self._seen] == 0)]] = False
        sites, before = np.flatnonzero(is_open), self._before
        left = self._covariance[np.ix_(sites, sites)] - self._towards[:, sites].T @ gain[:, sites]
        left = _tidied(left)
        if np.array_equal(sites, before.sites) and (
            np.abs(left - before.covariance).max(initial=0) <= _CONVERGED * left.max(initial=0)
        ):
            return gain, before
        return gain, SiteError(sites, left)


class LowRankUpdate:
    """Corrects the steady state's precision for the sensors that are out, now and a step before.

    Its errors cover only the sites without a reading, beyond the steady state's. That is exact for
    perfect sensors. For noisy ones it ignores the noise's season, and what an outage costs at the
    sites that did report.
    """

    def __init__(
        self, steady: SteadyState, before: SiteError, retained: float, seen: np.ndarray
    ) -> None:
        self._steady, self._seen, self._at = steady, seen, steady.instruments.sites
        before = before if retained else EXACT
        self._reference = steady.precision if retained else steady.cold_precision
        self._carried = steady.carried[before.sites] if len(before.sites) else self._reference[:0]
        echo = steady.prior.transition[before.sites][:, self._at] @ self._carried.T
        self._core = np.linalg.solve(
            np.eye(len(echo)) + before.covariance @ echo, before.covariance
        )

    @cached_property
    def precision(self) -> np.ndarray:
        whole = self._reference - self._carried.T @ (self._core @ self._carried)
        is_out = ~np.isin(np.arange(len(whole)), self._seen)
        return without(whole, is_out)[np.ix_(self._seen, self._seen)]

    def apply(self, innovations: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        at, noise, used = self._at, self._steady.noise, self._seen[kept]
        values, out = np.zeros(len(at)), np.setdiff1d(np.arange(len(at)), used)
        values[used], across = innovations[kept], self._carried[:, out]
        covariance = inverse(self._reference[np.ix_(out, out)] - across.T @ self._core @ across)
        values[out] = -covariance @ self._weigh(values, out)
        if noise.any():
            values[used] -= noise[used] * self._weigh(values, slice(None))[used]
        change = np.empty(len(self._steady.prior.sites))
        change[at[out]], change[at[used]] = values[out], values[used]
        sites, firsts = np.unique(at[out], return_index=True)
        firsts = firsts[~np.isin(sites, at[used])]
        left = (covariance - np.diag(noise[out]))[np.ix_(firsts, firsts)]
        return change, SiteError(at[out][firsts], _tidied(left)) if len(firsts) else EXACT

    def _weigh(self, values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Some rows of the precision times the values."""
        correction = self._core @ (self._carried @ values)
        return self._reference[rows] @ values - correction @ self._carried[:, rows]


def _tidied(covariance: np.ndarray) -> np.ndarray:
    covariance = (covariance + covariance.T) / 2
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 1e-30))
    return covariance
