"""How the background errs at the anchors while it has readings, and how those errors persist."""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.estimation.background.estimator import Estimator
from xsdeim.numerics.estimation.covariance.terms import upper_root
from xsdeim.numerics.estimation.instruments.site_error import SiteError
from xsdeim.numerics.estimation.posterior.anchors import PERFECT, Anchors
from xsdeim.numerics.estimation.posterior.climate import Climate
from xsdeim.numerics.estimation.posterior.interpolation import Interpolation, LocalInterpolation
from xsdeim.numerics.ridge import contiguous_folds

# New data always brings errors that the record has not shown, so their own never gets all.
_EMPIRICAL_SHARES = (0.0, 0.3, 0.6, 0.8)
# The shares are tried on so many draws of so many anchors, if there are enough errors.
_TRIALS, _TRIAL_SIZES, FEWEST_ERRORS = 8, (4, 16), 20
# A filter that trusted more persistence would extrapolate the errors of an RNN too boldly.
_MOST_EXTRA_PERSISTENCE = 0.92


@dataclass(frozen=True)
class Spread:
    """A ``covariance`` (anchor, anchor), and the share of the remainder's variance beside it."""

    covariance: np.ndarray
    remainder_share: float
    root: np.ndarray


@dataclass(frozen=True)
class BackgroundErrors:
    """The process eₜ = truth - background, at the anchors.

    Optimal interpolation with the gain K, from sites with the error Eₜ, errs with the covariance

        Oₜ = (C - KHC) + K Eₜ Kᵀ.

    That is the ``interpolation``. The background does better while it has its history, and by other
    patterns. So when the share λₜ of the history is lost, its covariance is

        Bₜ = (1 - λₜ²) (``empirical`` + ``interpolation_share`` Oₜ) + λₜ² Oₜ.

    ``empirical`` is the sample covariance of its errors, which makes up the ``empirical_share`` of
    the settled Bₜ. ``dynamics`` and ``extra_persistence`` are as in `transition`.
    """

    anchors: Anchors
    dynamics: np.ndarray
    interpolation: Interpolation | LocalInterpolation
    empirical: np.ndarray
    empirical_share: float = 0.0
    interpolation_share: float = 1.0
    extra_persistence: float = 0.0
    understatement: float = 1.0
    least_remainder_share: float = 0.0

    @classmethod
    def of_interpolation(cls, climate: Climate, estimator: Estimator) -> "BackgroundErrors":
        """As if history gained nothing."""
        anchors, prior = climate.anchors, estimator.prior
        if anchors.covariance is not prior.covariance:
            prior = replace(prior, covariance=anchors.covariance)
        kind = LocalInterpolation if prior.is_vast else Interpolation
        interpolation = kind(climate, prior, estimator.steady_state.omitted_error)
        is_site = np.arange(len(anchors)) < anchors.n_sites
        # Errors at the sites and between them are independent, and so do not drive each other.
        dynamics = anchors.root @ climate.transition @ np.linalg.inv(anchors.root)
        dynamics *= is_site[:, None] == is_site
        return cls(anchors, dynamics, interpolation, np.zeros_like(dynamics))

    @property
    def site_gain(self) -> np.ndarray:
        """Kᵀ (site, anchor)."""
        return self.interpolation.site_gain

    def fitted(
        self, site_error: SiteError, errors: np.ndarray, clock: np.ndarray, ratio: float
    ) -> "BackgroundErrors":
        """With the patterns and persistence of some ``errors`` (step, anchor) at settled steps.

        Such steps have the ``site_error``, and ``ratio`` times the squared error of Oₜ.
        """
        interpolation = self.at(site_error, 0).covariance
        share = _empirical_share(errors, interpolation)
        sized = replace(
            self,
            empirical=share * ratio * np.trace(interpolation) * _normalised(errors.T @ errors),
            empirical_share=share,
            interpolation_share=(1 - share) * ratio,
        )
        settled, is_consecutive = sized.at(site_error, 0), np.diff(clock) == 1
        before, after = errors[:-1][is_consecutive], errors[1:][is_consecutive]
        # Least squares on: after - expected = extra (before - expected).
        expected = before @ sized.transition(settled, settled)
        change = before - expected
        extra = np.vdot(change, after - expected) / (np.vdot(change, change) or 1.0)
        return replace(sized, extra_persistence=float(np.clip(extra, 0, _MOST_EXTRA_PERSISTENCE)))

    def shares(self, history_lost: float) -> tuple[float, float]:
        """The factors of ``empirical`` and of Oₜ in Bₜ."""
        lost = history_lost**2
        exact = (1 - lost) * self.interpolation_share + lost
        # In steps of a quarter of an octave from the settled value, so that few Bₜ are distinct.
        rounded = self.interpolation_share * 2 ** (
            round(4 * np.log2(exact / self.interpolation_share)) / 4
        )
        return round(1 - lost, 1), float(rounded)

    def understated_by(self, history_lost: float) -> float:
        """The factor by which the variance of the error bars exceeds Bₜ.

        ``understatement`` is that of settled steps, and there is none once history is lost.
        """
        settled = (1 - history_lost**2) * self.interpolation_share / (1 - self.empirical_share)
        return 1 + (self.understatement - 1) * settled / (settled + history_lost**2)

    def at(self, site_error: SiteError, history_lost: float) -> Spread:
        """Bₜ."""
        anchors, (empirical, share) = self.anchors, self.shares(history_lost)
        interpolation = self.interpolation.error(site_error)
        covariance = empirical * self.empirical + share * interpolation
        covariance += PERFECT * anchors.climate
        root = upper_root(covariance)
        # The last anchors, each given all before it, show what lies between the anchors.
        last = slice(-max(1, (len(anchors) - anchors.n_sites) // 4), None)
        between = np.sum(np.diag(root)[last] ** 2) / np.sum(np.diag(anchors.root)[last] ** 2)
        return Spread(covariance, max(float(between), self.least_remainder_share), root)

    def transition(self, before: Spread, after: Spread) -> np.ndarray:
        """Ψ, with eₜ = eₜ₋₁ Ψ + noise, for errors whose covariance goes from one spread to another.

        It is built for the white errors z = e R⁻¹, where R is the covariance's Cholesky factor.
        Any contraction there leaves the process noise a valid covariance.

        The climate's own transition, the ``dynamics``, is damped, since readings renew a part of
        the error. If a scalar Kalman filter with the persistence ρ has the errors σ₀ and then σ₁,
        as shares of the climate's, they correlate by ρσ₀σ₁ / (ρ²σ₀² + 1 - ρ²). That says nothing
        of the empirical patterns, and an RNN's errors last longer. So the share
        ``extra_persistence`` carries over as it is, as far as the two sizes overlap.
        """
        from scipy.linalg import solve_triangular

        dynamics, extra = self.dynamics, self.extra_persistence
        first, second = (np.diag(s.root) / np.diag(self.anchors.root) for s in (before, after))
        persistence = np.diag(dynamics) ** 2
        damping = np.minimum(first * second / (persistence * first**2 + 1 - persistence), 1)
        damping[self.anchors.n_sites :] *= 1 - self.empirical_share
        overlap = np.minimum(first, second) / np.maximum(first, second)
        overlap[second**2 < 2 * PERFECT] = 0  # A perfect reading leaves nothing to carry over.
        white = (1 - extra) * dynamics * damping + extra * np.diag(overlap)
        return solve_triangular(before.root, white @ after.root, check_finite=False)


def _normalised(covariance: np.ndarray) -> np.ndarray:
    return covariance / (np.trace(covariance) or 1.0)


def _empirical_share(errors: np.ndarray, interpolation: np.ndarray) -> float:
    """How far to trust the sample covariance of the ``errors``, against that of ``interpolation``.

    Each mixture interpolates held-out blocks of the errors from a few random anchors.
    """
    if len(errors) < FEWEST_ERRORS:
        return 0.0
    rng, scores = np.random.default_rng(0), np.zeros(len(_EMPIRICAL_SHARES))
    n_anchors, modelled = errors.shape[1], _normalised(interpolation)
    for block in contiguous_folds(len(errors)):
        kept = np.delete(errors, block, axis=0)
        sampled = _normalised(kept.T @ kept)
        for size in np.repeat(_TRIAL_SIZES, _TRIALS):
            seen = rng.permutation(n_anchors)[: min(size, n_anchors // 2)]
            for number, share in enumerate(_EMPIRICAL_SHARES):
                rows = share * sampled[seen] + (1 - share) * modelled[seen]
                nugget = 1e-6 * np.eye(len(seen)) / n_anchors
                estimate = errors[block, seen] @ np.linalg.solve(rows[:, seen] + nugget, rows)
                scores[number] += np.log(np.sum((estimate - errors[block]) ** 2) + 1e-300)
    return _EMPIRICAL_SHARES[int(np.argmin(scores))]
