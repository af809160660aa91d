"""The steps of a Kalman filter and smoother, for states that are row vectors.

See Särkkä and Svensson, Bayesian Filtering and Smoothing, chapters 6 and 12.
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.posterior.anchors import upper_root


@dataclass(frozen=True)
class Gaussian:
    """A ``mean`` (state) and its error ``covariance`` (state, state)."""

    mean: np.ndarray
    covariance: np.ndarray


def predict(state: Gaussian, before: Gaussian, after: Gaussian, transition: np.ndarray) -> Gaussian:
    """One step of a Markov process whose own distributions are ``before`` and ``after``.

    With those as (b₀, B₀) and (b₁, B₁), and the transition M, the state (m, P) becomes

        b₁ + (m - b₀) M,   B₁ + Mᵀ(P - B₀) M.

    This is the usual prediction, with the process noise B₁ - MᵀB₀M.
    """
    known = transition.T @ (state.covariance - before.covariance) @ transition
    mean = after.mean + (state.mean - before.mean) @ transition
    return Gaussian(mean, after.covariance + (known + known.T) / 2)


def condition(
    state: Gaussian, operator: np.ndarray, innovations: np.ndarray, noise: np.ndarray
) -> Gaussian:
    """Take in observations y = Hx + noise, given as the ``innovations`` y - Hm.

    ``operator`` is H (observation, state), and ``noise`` the diagonal of R. The cost is linear in
    the number of observations.
    """
    if len(operator) <= len(state.mean):
        # The gain is (HPHᵀ + R)⁻¹HP.
        cross_covariance = operator @ state.covariance
        gain = np.linalg.solve(cross_covariance @ operator.T + np.diag(noise), cross_covariance)
        covariance = state.covariance - cross_covariance.T @ gain
        return Gaussian(state.mean + innovations @ gain, (covariance + covariance.T) / 2)
    # The information form, with P = LᵀL: the new covariance is Lᵀ(I + LHᵀR⁻¹HLᵀ)⁻¹L.
    root, scaled = upper_root(state.covariance), operator / np.sqrt(noise[:, None])
    information = upper_root(np.eye(len(root)) + root @ (scaled.T @ scaled) @ root.T)
    half = np.linalg.solve(information.T, root)
    change = half.T @ (half @ (innovations / noise @ operator))
    return Gaussian(state.mean + change, half.T @ half)


def smooth(state: Gaussian, gain: np.ndarray, forecast: Gaussian, later: Gaussian) -> Gaussian:
    """One step back: m + (mˢ - m⁻)G and P + Gᵀ(Pˢ - P⁻)G, with the gain G = (P⁻)⁻¹MᵀP.

    The next step had the ``forecast`` (m⁻, P⁻), and in hindsight it is ``later`` (mˢ, Pˢ).
    """
    gained = gain.T @ (later.covariance - forecast.covariance) @ gain
    mean = state.mean + (later.mean - forecast.mean) @ gain
    return Gaussian(mean, state.covariance + (gained + gained.T) / 2)


def no_larger_than(covariance: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """The covariance, cut down to the ``bound`` in each direction where it exceeds that."""
    root = upper_root(bound)
    whitening = np.linalg.inv(root)
    ratios, directions = np.linalg.eigh(whitening.T @ covariance @ whitening)
    half = np.sqrt(np.clip(ratios, 0, 1))[:, None] * (directions.T @ root)
    return half.T @ half
