"""One step of the sites' Kalman filter: exactly, or for a large network about its steady state.

The state is a row vector with the transition T. P is its error covariance after a step, and P⁻ that
of the forecast. H picks each sensor's site, and R is the diagonal covariance of the noise. The
innovations d have the precision Λ = (HP⁻Hᵀ + R)⁻¹.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.covariance.terms import inverse
from xsdeim.numerics.estimation.instruments.errors import Instruments
from xsdeim.numerics.estimation.instruments.precision import Precision
from xsdeim.numerics.estimation.instruments.screening import find_outliers, without
from xsdeim.numerics.estimation.instruments.site_error import EXACT, SiteError

# From this many sensors on, nothing cubic in their number is done for each step.
LARGE_NETWORK = 257
# Two perfect sensors in one cell would make a matrix singular.
JITTER = 1e-9
# Once P changes by less than this share, later steps reuse the same update.
_CONVERGED = 1e-13
# Steps from the climatology to the steady state. Each is cubic, so a large network takes fewer.
_SETTLING_STEPS, _SETTLING_STEPS_IF_LARGE = 4, 2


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
        """The diagonal of R (sensor), divided by the factor that calibrates the covariance."""
        scale = self.prior.anomaly_scale.mean_at(self.prior.sites)
        return self.instruments.variance.mean / scale[self.instruments.sites]

    @cached_property
    def error(self) -> Any:
        """P, by iterating the Riccati equation from the climatology."""
        at = self.instruments.sites
        if not self.noise.any():
            return EXACT
        error = SiteError.of(self.prior.site_covariance)
        for number in range(_SETTLING_STEPS_IF_LARGE if self.is_large else _SETTLING_STEPS):
            update = Update(self.prior, at, error, min(number, 1), np.arange(len(at)), self.noise)
            error = update.apply(np.zeros(len(at)), np.ones(len(at), bool))[1]
        return error

    @property
    def omitted_error(self) -> Any:
        """What the errors of the filter's steps leave out: for a large network, the steady one."""
        return self.error if self.is_large else EXACT

    @property
    def error_of_a_step(self) -> SiteError:
        """The steady error, as the filter's steps give it."""
        return EXACT if self.is_large else self.error

    @cached_property
    def precision(self) -> np.ndarray:
        """Λ (sensor, sensor) in the steady state."""
        forecast_error = self.prior.forecast_error(self.error.sites, self.error.covariance)
        return self._innovation_precision(forecast_error)

    @cached_property
    def cold_precision(self) -> np.ndarray:
        """Λ after a restart, when the forecast is the climatology."""
        return self._innovation_precision(self.prior.site_covariance)

    @cached_property
    def weighted_transition(self) -> np.ndarray:
        """THᵀΛ (site, sensor), from which `LowRankUpdate` builds its correction."""
        return self.prior.transition[:, self.instruments.sites] @ self.precision

    @cached_property
    def lasting_error(self) -> Any:
        """The error at the sites that no step changes, calibrated by place. It is a `SourceError`.

        That is the `omitted_error`, and whatever error the sensors share.
        """
        prior, shared, at = self.prior, self.instruments.shared, self.instruments.sites
        if not shared.size and not len(self.omitted_error.sites):
            return EXACT
        spread = np.sqrt(prior.anomaly_scale.mean_at(prior.sites))
        lasting = self.omitted_error.dense(prior.site_covariance.shape) * np.outer(spread, spread)
        if shared.size:
            # It reaches the sites through the gain of one step's update.
            noisy = prior.site_covariance[np.ix_(at, at)] + np.diag(self.instruments.variance.mean)
            gain = np.linalg.solve(noisy, prior.site_covariance[at])
            lasting += gain.T @ shared @ gain
        return SiteError(np.arange(len(lasting)), lasting)

    @property
    def blank_error(self) -> np.ndarray:
        """The error before any reading, as a state holds it."""
        return self.prior.site_covariance

    @cached_property
    def withholding(self) -> Any:
        """A matrix (sensor, sensor) that gives each anomaly less its kriging from the others."""
        at = self.instruments.sites
        covariance = self.prior.site_covariance[np.ix_(at, at)]
        precision = Precision(covariance, self.instruments.variance.mean).among(at >= 0)
        return precision / np.diag(precision)

    def update(
        self, last: Any, before: SiteError, retained: float, seen: np.ndarray, noise: np.ndarray
    ) -> Any:
        """A step's update, which may be the ``last`` again. The arguments are `Update`'s."""
        if self.is_large:
            return LowRankUpdate(self, before, retained, seen)
        if last is not None and last.applies_to(before, retained, seen, noise):
            return last
        return Update(self.prior, self.instruments.sites, before, retained, seen, noise)

    def _innovation_precision(self, forecast_error: np.ndarray) -> np.ndarray:
        covariance = forecast_error[np.ix_(self.instruments.sites, self.instruments.sites)]
        covariance[np.diag_indices_from(covariance)] += self.noise + JITTER * np.diag(covariance)
        return inverse(covariance)


class _WithPrecision:
    @cached_property
    def precision(self) -> np.ndarray:
        """Λ for the sensors that reported."""
        raise NotImplementedError

    def find_outliers(
        self, innovations: np.ndarray, tolerance: np.ndarray, suspect: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return find_outliers(innovations, self.precision, tolerance, suspect)


class Update(_WithPrecision):
    """The exact Kalman update. It does not depend on the values, so a steady network reuses it.

    With the gain K = ΛHP⁻ (reading, site), the state changes by dK, and P = P⁻ - (HP⁻)ᵀK.

    ``at`` has each sensor's site, and ``seen`` numbers the sensors that reported. ``before`` is the
    last step's P, and ``retained`` the share of the forecast that is kept.
    """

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
        self._forecast_error = prior.site_covariance
        if retained:
            self._forecast_error = prior.forecast_error(before.sites, before.covariance)
        if 0 < retained < 1:
            self._forecast_error = prior.site_covariance + retained**2 * (
                self._forecast_error - prior.site_covariance
            )
        self._sites = at[seen]
        self._cross_covariance = self._forecast_error[self._sites]
        covariance = self._cross_covariance[:, self._sites]
        self.precision = inverse(covariance + np.diag(noise[seen] + JITTER * np.diag(covariance)))
        self._with_all: tuple[np.ndarray, SiteError] | None = None

    def applies_to(
        self, before: SiteError, retained: float, seen: np.ndarray, noise: np.ndarray
    ) -> bool:
        """Whether a step with these arguments would have the same update."""
        return (
            before is self._before
            and retained == self._retained
            and np.array_equal(seen, self._seen)
            and np.array_equal(noise, self._noise)
        )

    def apply(self, innovations: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        """The increment (site) and P, from the readings that screening has ``kept``."""
        if kept.all() and self._with_all is None:
            self._with_all = self._solve(kept)
        gain, error = self._with_all if kept.all() and self._with_all else self._solve(kept)
        return innovations @ gain, error

    def _solve(self, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        """K and P. A P that has converged is the object from before, which `applies_to` needs."""
        gain = without(self.precision, ~kept) @ self._cross_covariance
        is_uncertain = np.ones(len(self._forecast_error), bool)
        is_uncertain[self._sites[kept & (self._noise[self._seen] == 0)]] = False
        sites, before = np.flatnonzero(is_uncertain), self._before
        error = _symmetrised(
            self._forecast_error[np.ix_(sites, sites)]
            - self._cross_covariance[:, sites].T @ gain[:, sites]
        )
        if np.array_equal(sites, before.sites) and (
            np.abs(error - before.covariance).max(initial=0) <= _CONVERGED * error.max(initial=0)
        ):
            return gain, before
        return gain, SiteError(sites, error)


class LowRankUpdate(_WithPrecision):
    """Corrects the steady state's precision Λ₀ for the sensors that are out, now and a step before.

    The last step left an extra error E at a few sites. With U (those sites, sensor) as their rows
    of THᵀ, the innovations' covariance grows by UᵀEU. By the Woodbury identity,

        Λ = Λ₀ - VᵀMV,   with the factor V = UΛ₀ and the core M = (I + EUVᵀ)⁻¹E.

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
        self._factor = (
            steady.weighted_transition[before.sites] if len(before.sites) else self._reference[:0]
        )
        information = steady.prior.transition[before.sites][:, self._at] @ self._factor.T
        self._core = np.linalg.solve(
            np.eye(len(information)) + before.covariance @ information, before.covariance
        )

    @cached_property
    def precision(self) -> np.ndarray:
        """Λ for the sensors that reported. Only screening needs the whole matrix."""
        of_all = self._reference - self._factor.T @ (self._core @ self._factor)
        is_out = ~np.isin(np.arange(len(of_all)), self._seen)
        return without(of_all, is_out)[np.ix_(self._seen, self._seen)]

    def apply(self, innovations: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        """The increment (site) and the extra error, from the readings that were ``kept``."""
        at, noise, used = self._at, self._steady.noise, self._seen[kept]
        values, out = np.zeros(len(at)), np.setdiff1d(np.arange(len(at)), used)
        values[used], factor = innovations[kept], self._factor[:, out]
        # Given the used innovations u, those that are out have the mean -Λₒₒ⁻¹Λₒᵤdᵤ and the
        # covariance Λₒₒ⁻¹.
        covariance = inverse(self._reference[np.ix_(out, out)] - factor.T @ self._core @ factor)
        values[out] = -covariance @ self._precision_times(values, out)
        if noise.any():
            # The likeliest noise in the readings is RΛd, and the rest is the increment.
            values[used] -= noise[used] * self._precision_times(values, slice(None))[used]
        increment = np.empty(len(self._steady.prior.sites))
        increment[at[out]], increment[at[used]] = values[out], values[used]
        # One sensor stands for each site that has no reading at all.
        sites, firsts = np.unique(at[out], return_index=True)
        firsts = firsts[~np.isin(sites, at[used])]
        error = (covariance - np.diag(noise[out]))[np.ix_(firsts, firsts)]
        return increment, SiteError(at[out][firsts], _symmetrised(error)) if len(firsts) else EXACT

    def _precision_times(self, values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Some ``rows`` of Λ times the values (sensor), without forming Λ."""
        correction = self._core @ (self._factor @ values)
        return self._reference[rows] @ values - correction @ self._factor[:, rows]


def _symmetrised(covariance: np.ndarray) -> np.ndarray:
    """Undo rounding. The diagonal stays positive, since a zero would mark a site as exact."""
    covariance = (covariance + covariance.T) / 2
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 1e-30))
    return covariance
