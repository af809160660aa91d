"""The error to expect of new data, as sensors are added one by one.

It is that of optimal interpolation in the modes, cross-validated over blocks of time. The gain
comes from the covariance P of the other blocks, and its error is followed in the held-out block's
covariance E. For some sensors with the rows Θ, let LLᵀ = ΘPΘᵀ + N. Their innovations z = L⁻¹y are
in the sensors' order, and the first k of them correct the state by Σⱼ zⱼGⱼ, where G = L⁻¹ΘP. So the
loss with k sensors is a cumulative sum.
"""

from collections.abc import Iterator

import numpy as np

from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.gaussian_process.solver import Solver
from xsdeim.numerics.placement.goals import GoalsInModes
from xsdeim.numerics.ridge import N_FOLDS, contiguous_folds
from xsdeim.numerics.steps import Schedule

# Shares of a reading's variance that the gain takes for noise. The best one counts.
_RIDGES = (1e-6, 3e-3, 0.03, 0.3)
# Keeps the matrices small, whatever the size of the network.
_SENSORS_AT_A_TIME = 128


def anomalies_of(coefficients: np.ndarray, schedule: Schedule) -> np.ndarray:
    """The coefficients (step, mode) less their climatology."""
    if len(coefficients) <= N_FOLDS:
        return coefficients
    climatology = Climatology.choose(coefficients, schedule.seasons, schedule.season_step)
    return coefficients - climatology.at(schedule.seasons)


def expected_losses(
    goals: GoalsInModes,
    coefficients: np.ndarray,
    schedule: Schedule,
    cells: np.ndarray,
    nugget: np.ndarray,
) -> np.ndarray:
    """Each goal's mean loss (goal, sensor). A sensor's ``nugget`` is its noise and truncation."""
    rows, taken = goals.readings(cells)
    losses, count = np.zeros((len(_RIDGES), len(goals.factors), len(cells))), 0
    for known, held_out in _folds(coefficients, schedule):
        prior, actual = goals.covariance(known), goals.covariance(held_out)
        variance = np.einsum("sm,sm->s", rows @ prior, rows)
        for own, ridge in zip(losses, _RIDGES, strict=True):
            own += _losses(goals, prior, actual, rows, nugget - taken, ridge * variance)
        count += 1
    # A further sensor can do no harm, since the estimator learns how little to trust it.
    least = np.minimum.accumulate(losses.min(axis=0), axis=1) / count
    return np.maximum(least, 0) + goals.floors[:, None]


def _folds(coefficients: np.ndarray, schedule: Schedule) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The anomalies outside each block and inside it, about the climatology of those outside."""
    if len(coefficients) <= N_FOLDS:
        yield coefficients, coefficients
        return
    seasons = schedule.seasons
    chosen = Climatology.choose(coefficients, seasons, schedule.season_step)
    for block in contiguous_folds(len(coefficients)):
        others = np.delete(coefficients, block, axis=0), np.delete(seasons, block, axis=0)
        climatology = Climatology.fit(*others, chosen.orders, chosen.ridge)
        anomalies = coefficients - climatology.at(seasons)
        yield np.delete(anomalies, block, axis=0), anomalies[block]


def _losses(
    goals: GoalsInModes,
    prior: np.ndarray,
    actual: np.ndarray,
    rows: np.ndarray,
    nugget: np.ndarray,
    ridge: np.ndarray,
) -> np.ndarray:
    """(goal, sensor), for a gain made from the ``prior`` P, on states with the ``actual`` E."""
    before = [np.vdot(factor @ actual, factor) for factor in goals.factors]
    changes = np.empty((len(before), len(rows)))
    for start in range(0, len(rows), _SENSORS_AT_A_TIME):
        own = slice(start, start + _SENSORS_AT_A_TIME)
        among = rows[own] @ prior @ rows[own].T + np.diag(nugget[own] + ridge[own] + 1e-300)
        whitening = np.linalg.inv(Solver(among).root)
        whitened = whitening @ rows[own]
        gain, with_state = whitened @ prior, whitened @ actual
        innovations = with_state @ whitened.T + (whitening * nugget[own]) @ whitening.T
        for change, factor in zip(changes, goals.factors, strict=True):
            correction = gain @ factor.T
            pairs = innovations * (correction @ correction.T)
            learnt = np.einsum("sk,sk->s", correction, with_state @ factor.T)
            change[own] = 2 * np.tril(pairs).sum(axis=1) - np.diag(pairs) - 2 * learnt
        crossed = gain.T @ with_state
        prior = prior - gain.T @ gain
        actual = actual + gain.T @ innovations @ gain - crossed - crossed.T
    return np.array(before)[:, None] + changes.cumsum(axis=1)
