"""One step of the sites' Kalman filter in a vast network, patch by patch.

Each patch filters its own members, and speaks for the sites that it owns. With the covariance C
among them, the persistence ρ and the last step's error P, the forecast has the error

    P⁻ = C + ρ²(P - C).

P is the patch's steady error, plus what outages have added. Only the variances of that addition
pass from step to step, so the cost of a step, and the state, grow as the number of sites.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.covariance.kriging import Kriging, Patch
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.covariance.terms import inverse
from xsdeim.numerics.estimation.instruments.errors import Instruments
from xsdeim.numerics.estimation.instruments.screening import find_outliers
from xsdeim.numerics.estimation.instruments.site_error import EXACT, SiteError
from xsdeim.numerics.estimation.instruments.updates import JITTER, SteadyState

_SETTLING_STEPS = 3
# Stands for a noise of zero where precisions are summed.
_NO_NOISE = 1e-100


def steady_state_of(prior: Prior, instruments: Instruments) -> SteadyState:
    return (LocalSteadyState if prior.is_vast else SteadyState)(prior, instruments)


@dataclass(frozen=True)
class SteadyError:
    """Each patch's error once all sites have long reported with this ``noise``: a `SourceError`.

    It may be calibrated by a ``spread`` (site). An error that sensors share correlates as the field
    does, and is ``shared`` (site) times as large.
    """

    kriging: Kriging
    persistence: float
    noise: np.ndarray
    spread: np.ndarray | None = None
    shared: np.ndarray | None = None

    def among(self, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        members, error = patch.members, self.of(patch.number)
        if self.spread is not None:
            error = error * np.outer(*[self.spread[members]] * 2)
        if self.shared is not None:
            error = error + patch.covariance * np.outer(*[self.shared[members]] * 2)
        return np.arange(len(members)), error

    def of(self, number: int) -> np.ndarray:
        """P = R - R(P⁻ + R)⁻¹R, by iterating the Riccati equation from the climatology."""
        if number not in self._errors:
            patch = self.kriging.patch(number)
            noise, error = self.noise[patch.members], patch.covariance
            for _ in range(_SETTLING_STEPS):
                forecast_error = patch.covariance + self.persistence**2 * (error - patch.covariance)
                precision = inverse(_with_noise(forecast_error, noise))
                error = np.diag(noise) - precision * np.outer(noise, noise)
            self._errors[number] = error
        return self._errors[number]

    @cached_property
    def _errors(self) -> dict[int, np.ndarray]:
        return {}


@dataclass(frozen=True)
class LocalSteadyState(SteadyState):
    """The `SteadyState` of a vast network. Its matrices are sparse, or belong to a patch."""

    @cached_property
    def error(self) -> SteadyError:
        site_noise = self.at_sites(np.arange(len(self.noise)), self.noise)[1]
        return SteadyError(self.prior.kriging, float(self.prior.transition), site_noise)

    @cached_property
    def lasting_error(self) -> Any:
        shared, prior = self.instruments.shared, self.prior
        if not shared.size and not self.noise.any():
            return EXACT
        return replace(
            self.error,
            spread=np.sqrt(prior.anomaly_scale.mean_at(prior.sites)),
            shared=self.at_sites(np.arange(len(shared)), shared)[0] if shared.size else None,
        )

    @property
    def blank_error(self) -> np.ndarray:
        return self.prior.site_variance

    @cached_property
    def withholding(self) -> Any:
        noise, blocks = self.instruments.variance.mean, []
        for patch in self.prior.kriging.owning_patches():
            sensors, members = self.sensors_of[patch.number]
            covariance = patch.covariance[np.ix_(members, members)]
            precision, owned = (
                inverse(_with_noise(covariance, noise[sensors])),
                patch.owned[members],
            )
            blocks.append((sensors, sensors[owned], (precision / np.diag(precision))[:, owned]))
        return _sparse(blocks, len(noise))

    @cached_property
    def gain(self) -> Any:
        """K (site, site), from the sites' innovations to their increments."""
        blocks = []
        for patch in self.prior.kriging.owning_patches():
            forecast_error = self.forecast_error(patch, EXACT, 1.0)
            noisy = _with_noise(forecast_error, self.error.noise[patch.members])
            gain = np.linalg.solve(noisy, forecast_error[:, patch.owned])
            blocks.append((patch.members, patch.members[patch.owned], gain))
        return _sparse(blocks, len(self.prior.sites))

    @cached_property
    def sensors_of(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each patch its sensors, and the position of each one's site among its members."""
        from scipy.sparse import csr_array

        at = self.instruments.sites
        incidence = csr_array((np.ones(len(at)), (at, np.arange(len(at)))))
        by_patch = (incidence[members] for members in self.prior.neighbourhoods.members)
        return [own.nonzero()[::-1] for own in by_patch]

    def at_sites(self, sensors: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (site) of some sensors' values by their precision, and its noise or infinity."""
        at, n_sites = self.instruments.sites[sensors], len(self.prior.sites)
        precision = 1 / np.maximum(self.noise[sensors], _NO_NOISE)
        total = np.bincount(at, precision, n_sites)
        with np.errstate(divide="ignore"):
            return np.bincount(at, precision / total[at] * values, n_sites), 1 / total

    def forecast_error(self, patch: Patch, before: SiteError, retained: float) -> np.ndarray:
        """P⁻ (member, member), of which the share ``retained`` is kept."""
        kept = (retained * self.error.persistence) ** 2
        if not kept:
            return patch.covariance
        forecast_error = (1 - kept) * patch.covariance + kept * self.error.of(patch.number)
        members, added = before.among(patch)
        forecast_error[np.ix_(members, members)] += kept * added
        return forecast_error

    def update(
        self, last: Any, before: SiteError, retained: float, seen: np.ndarray, noise: np.ndarray
    ) -> "LocalUpdate":
        return LocalUpdate(self, before, retained, seen)


@dataclass(frozen=True)
class LocalUpdate:
    """Like the `LowRankUpdate`, it takes each sensor's mean noise, and reports only outages."""

    steady: LocalSteadyState
    before: SiteError
    retained: float
    seen: np.ndarray

    def find_outliers(
        self, innovations: np.ndarray, tolerance: np.ndarray, suspect: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The buddy check of each patch, whose verdict counts for the sensors that it owns."""
        steady, row_of = self.steady, np.full(len(self.steady.noise), -1)
        row_of[self.seen] = np.arange(len(self.seen))
        verdicts = np.zeros((3, len(self.seen)))
        for patch in steady.prior.kriging.owning_patches():
            sensors, members = steady.sensors_of[patch.number]
            sensors, members = (each[row_of[sensors] >= 0] for each in (sensors, members))
            rows, owned = row_of[sensors], patch.owned[members]
            if owned.any():
                covariance = steady.forecast_error(patch, self.before, self.retained)
                noisy = _with_noise(covariance[members][:, members], steady.noise[sensors])
                own = innovations[rows], inverse(noisy), tolerance[rows], suspect[rows]
                verdicts[:, rows[owned]] = np.array(find_outliers(*own))[:, owned]
        return verdicts[0] > 0, verdicts[1], verdicts[2]

    def apply(self, innovations: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, SiteError]:
        """The increment (site) and the extra error, from the readings that were ``kept``."""
        steady, kriging = self.steady, self.steady.prior.kriging
        values, noise = steady.at_sites(self.seen[kept], innovations[kept])
        increment, added = values @ steady.gain, np.zeros(len(values))
        # The steady gain holds in the patches where nothing is out, now or a step before.
        is_disturbed = (noise != steady.error.noise) | (self.retained != 1)
        is_disturbed[self.before.sites] = True
        for patch in kriging.owning_patches():
            if not is_disturbed[patch.members].any():
                continue
            is_read, own = np.isfinite(noise[patch.members]), patch.members[patch.owned]
            read = patch.members[is_read]
            forecast_error = steady.forecast_error(patch, self.before, self.retained)
            rows = forecast_error[is_read]
            cross_covariance = rows[:, patch.owned]
            gain = np.linalg.solve(_with_noise(rows[:, is_read], noise[read]), cross_covariance)
            increment[own] = values[read] @ gain
            beyond_steady = np.diag(forecast_error) - np.diag(steady.error.of(patch.number))
            added[own] = beyond_steady[patch.owned] - np.einsum("rs,rs->s", gain, cross_covariance)
        # A zero would mark a site as exact.
        return increment, SiteError.of(np.where(np.isinf(noise), np.maximum(added, 1e-30), 0))


def _with_noise(covariance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return covariance + np.diag(noise + JITTER * np.diag(covariance))


def _sparse(blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], size: int) -> Any:
    """A square matrix from blocks, each given by its rows, its columns and its values."""
    from scipy.sparse import csc_array

    entries = [(*np.meshgrid(rows, columns, indexing="ij"), own) for rows, columns, own in blocks]
    rows, columns, values = (np.concatenate(each, axis=None) for each in zip(*entries, strict=True))
    return csc_array((values, (rows, columns)), (size, size))
