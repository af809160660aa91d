"""Draw errors that are coherent in space and in time.

The errors of a Kalman filter are themselves a Markov chain. With the transition Ψ, the forecast's
covariance P⁻ and the filtered P, consecutive ones have the covariance Pₜ₋₁ Ψ (Pₜ⁻)⁻¹ Pₜ. The chain
is run on white errors z = e R⁻¹, where R is the Cholesky factor of P:

    zₜ = zₜ₋₁ Γ + noise,   Γ = Rₜ₋₁ Ψ (Pₜ⁻)⁻¹ Rₜᵀ,   the noise having the covariance I - ΓᵀΓ.

The remainder is a sum of random waves, whose amplitudes persist as it does. A second chain adds the
`SlowPart` to both.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from xsdeim.numerics.estimation.covariance.terms import upper_root
from xsdeim.numerics.estimation.locations import Locations
from xsdeim.numerics.estimation.posterior.kalman import no_larger_than
from xsdeim.numerics.estimation.posterior.posterior import Posterior
from xsdeim.numerics.estimation.posterior.process import ErrorProcess
from xsdeim.numerics.estimation.posterior.tiles import Cases, strips

N_WAVES = 96
# A drift outlasts any call.
_SHIFT_PERSISTENCE = 0.999

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Seed:
    """The random numbers of a step depend on the ``user``'s seed, the ``series`` and its time."""

    user: int
    series: int

    def normal(self, time: int, shape: tuple[int, int]) -> np.ndarray:
        rng = np.random.default_rng([self.user, self.series, time % 2**62])
        return rng.standard_normal(shape, np.float32)


def draw_errors(
    posterior: Posterior, times: np.ndarray, n_samples: int, seed: Seed
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each step, its draws (sample, column), and the covariance of those at the anchors.

    The columns are the anchors' errors, the waves' amplitudes, and a shift of the whole field.
    ``times`` numbers the steps absolutely.
    """
    process, background, predictor = posterior.process, posterior.background, posterior.predictor
    climate, slow = process.climate, process.slow
    n_anchors, n_waves = len(climate.anchors), 2 * N_WAVES * (climate.remainder.share > 0)
    columns = np.cumsum([n_anchors, n_waves, n_anchors + n_waves, 1])
    # Steps that have settled repeat their matrices.
    white_transition, untapered = _repeating(_white_transition), _repeating(_untapered)
    previous = None
    for step in range(1, len(background)):
        belief = posterior.filtered.get(step) or predictor.background(step)
        shocks = seed.normal(int(times[step]), (n_samples, columns[-1]))
        fast_shocks, wave_shocks, slow_shocks, shift_shocks = np.hsplit(shocks, columns[:-1])
        if previous is None:
            fast, waves, slow_part, shift = fast_shocks, wave_shocks, slow_shocks, shift_shocks
        else:
            prior = predictor.prior(step, posterior.filtered.get(step - 1))
            covariances = (previous, prior or predictor.background(step), belief)
            correlation, noise = white_transition(
                *(each.state.covariance for each in covariances), predictor.transition(step)
            )
            fast = fast @ correlation + fast_shocks @ noise
            lag = background.clock[step] - background.clock[step - 1]
            waves = _autoregress(waves, wave_shocks, climate.remainder.persistence**lag)
            slow_part = _autoregress(slow_part, slow_shocks, slow.persistence**lag)
            shift = _autoregress(shift, shift_shocks, _SHIFT_PERSISTENCE**lag)
        draws = np.sqrt(1 - slow.share) * np.hstack([fast, waves]) + np.sqrt(slow.share) * slow_part
        final = posterior.beliefs.get(step) or belief
        covariance, root = untapered(process, final.state.covariance)
        draws[:, :n_anchors] = draws[:, :n_anchors] @ root
        yield step, np.hstack([draws, shift]), covariance
        previous = belief


def unit_errors(
    draws: np.ndarray,
    which: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    cases: Cases,
    shifted_share: float,
    seed: int,
) -> np.ndarray:
    """The ``draws`` (sample, *leading, column) on a tile, scaled to a variance of one.

    ``which`` picks each draw's case. A field depends on its draws alone, and so not on the tiles.
    """
    shape, climate = draws.shape[:-1] + mean.shape, cases.climate
    draws, which = draws.reshape(len(draws), -1, draws.shape[-1]), which[0].ravel()
    result = np.full((len(draws), len(which), mean.size), np.nan, mean.dtype)
    for positions, strip in strips(climate, modes, table):
        waves = _waves(strip.cells, climate.remainder.length, seed)
        for row in np.flatnonzero(which >= 0).tolist():
            case = cases[which[row]].posterior
            at_anchors, amplitudes, shift = np.hsplit(draws[:, row], [len(climate.anchors), -1])
            factor, remainder = strip.parts(case)
            errors = factor * strip.regression.apply(at_anchors)
            if amplitudes.size:
                errors += np.sqrt(remainder) * (amplitudes @ waves)
            variance = factor**2 * strip.of_the_state(case.covariance) + remainder
            errors *= np.sqrt((1 - shifted_share) / (variance + 1e-300))
            result[:, row, positions] = errors + np.sqrt(shifted_share) * shift
    return result.reshape(shape)


def _waves(cells: Locations, length: float, seed: int) -> np.ndarray:
    """Random Fourier features (wave, cell) of unit total variance, with other phases by layer."""
    rng = np.random.default_rng(seed)
    wavenumbers = rng.normal(0, np.sqrt(2) / length, (cells.points.shape[1], N_WAVES))
    angles = cells.points @ wavenumbers + cells.layers[:, None] * rng.uniform(0, 2 * np.pi, N_WAVES)
    return (np.hstack([np.cos(angles), np.sin(angles)]).T / np.sqrt(N_WAVES)).astype(np.float32)


def _white_transition(
    previous: np.ndarray, forecast: np.ndarray, filtered: np.ndarray, transition: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Γ, and a root of I - ΓᵀΓ."""
    whitening = np.linalg.inv(upper_root(forecast))
    correlation = (upper_root(previous) @ transition @ whitening) @ (
        upper_root(filtered) @ whitening
    ).T
    try:
        return correlation, np.linalg.cholesky(
            np.eye(len(whitening)) - correlation.T @ correlation
        ).T
    except np.linalg.LinAlgError:
        # Where the readings return, the forecast's error may exceed what the background expects.
        left, gains, right = np.linalg.svd(correlation)
        gains = np.minimum(gains, 1)
        return (left * gains) @ right, np.sqrt(1 - gains**2)[:, None] * right


def _untapered(process: ErrorProcess, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The filter's error if the anomalies have the untapered covariance S, and a root of that.

    A filter that assumes C has the error P + P C⁻¹(S - C)C⁻¹ P.
    """
    tapered = process.climate.anchors.climate
    unresolved = np.linalg.solve(tapered, no_larger_than(covariance, tapered))
    root = upper_root(covariance + unresolved.T @ (process.untapered - tapered) @ unresolved)
    return root.T @ root, root


def _autoregress(values: np.ndarray, shocks: np.ndarray, persistence: float) -> np.ndarray:
    return persistence * values + np.sqrt(1 - persistence**2) * shocks


def _repeating(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """The function, repeating its last result while its arguments are the very same objects."""
    last: list[Any] = []

    def call(*arguments: Any) -> _Result:
        if not last or any(one is not other for one, other in zip(arguments, last, strict=False)):
            last[:] = [*arguments, function(*arguments)]
        return last[-1]

    return call
