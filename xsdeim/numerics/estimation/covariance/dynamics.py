"""A first-order autoregression of the anomalies: sₜ = sₜ₋₁ T + noise, with the transition T."""

import numpy as np

from xsdeim.numerics.ridge import N_FOLDS, fit_ridge

# This many leading patterns may drive each other; the rest only persist.
COUPLED_PATTERNS = 40
_MOST_PERSISTENCE = 0.9995
# Patterns are pooled over this width in the logarithm of their rank, since the folds' patterns
# match only roughly. The offset lets the first few ranks pool too.
_RANK_WIDTH, _RANK_OFFSET = 0.25, 3
# With n independent errors, their variance is raised by this over n. Student's t accounts for half
# of it, and the rest for the sites and the settings having been chosen on the same errors.
_FEW_ERRORS = 4
# Student's t has no variance with fewer degrees of freedom.
_LEAST_FREEDOM = 3


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations, largest first, and their directions (cell, pattern)."""
    variances, vectors = np.linalg.eigh(covariance)
    spread = np.sqrt(np.maximum(variances, 1e-14 * variances.max(initial=0)))
    return spread[::-1], vectors[:, ::-1].copy()


def fit_transition(
    covariance: np.ndarray, anomalies: np.ndarray, intervals: np.ndarray
) -> np.ndarray:
    """T (cell, cell) for ``anomalies`` (step, cell), fitted after whitening by their covariance."""
    spread, vectors = principal_axes(covariance)
    transition = uncorrelated_transition(anomalies @ vectors / spread, intervals)
    return vectors @ (transition * spread / spread[:, None]) @ vectors.T


def uncorrelated_transition(white: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """T (pattern, pattern) for whitened series (step, pattern), with the strongest pattern first.

    Each pattern persists by its lag-one correlation, and a ridge regression couples the leading
    ones. The singular values of T stay below one, so that the noise I - TᵀT is a covariance.
    """
    steps = 1 + np.flatnonzero(intervals[1:] == 1)
    if len(steps) < 2 * N_FOLDS or not white.size:
        return np.zeros((white.shape[1],) * 2)
    before, after = white[steps - 1], white[steps]
    # This is Burg's estimate of the correlation, which a trend cannot push past one.
    change, energy = ((after - before) ** 2).sum(axis=0), (before**2 + after**2).sum(axis=0)
    transition = np.diag(np.clip(1 - change / np.maximum(energy, 1e-30), 0, _MOST_PERSISTENCE))
    lead = slice(COUPLED_PATTERNS)
    coupling = fit_ridge(before[:, lead], (after - before @ transition)[:, lead])[0].weights[1:]
    left, singular_values, right = np.linalg.svd(transition[lead, lead] + coupling)
    transition[lead, lead] = (left * np.minimum(singular_values, _MOST_PERSISTENCE)) @ right
    return transition


def transition_of_new_data(
    white: np.ndarray, intervals: np.ndarray, held_out: list[np.ndarray], steps: np.ndarray
) -> np.ndarray:
    """The `uncorrelated_transition`, corrected by what the folds show of new data.

    ``held_out`` has each fold's series (step, pattern), whitened by that fold, and ``steps`` says
    where they lie in the record. The training steps hardly reach into the weak patterns, and only
    with fast changes. New data fills them with slow changes too. So the share of the variance that
    training shows follows its transition, and the rest persists as the held-out steps do.
    """
    ranks, unseen = np.log(_RANK_OFFSET + np.arange(white.shape[1])), np.vstack(held_out)
    pooling = np.exp(-0.5 * (np.subtract.outer(ranks, ranks) / _RANK_WIDTH) ** 2)
    pairs = np.flatnonzero((np.diff(steps) == 1) & (intervals[steps[1:]] == 1))
    before, after = unseen[pairs], unseen[pairs + 1]
    sums = (2 * before * after).sum(axis=0), (before**2 + after**2).sum(axis=0)
    variances = white.var(axis=0), (unseen**2).mean(axis=0)
    product, energy, training_variance, held_out_variance = [*sums, *variances] @ pooling
    excess = excess_of_new_data(held_out, steps, len(white))
    persistence = slowed(product / (energy + 1e-30), excess)
    share = np.minimum(training_variance / (held_out_variance + 1e-30), 1)
    trained = uncorrelated_transition(white, intervals) * np.sqrt(np.outer(share, share))
    return trained + np.diag((1 - share) * persistence)


def slowed(correlation: np.ndarray | float, excess: float) -> np.ndarray:
    """The lag-one correlation of a series with ``excess`` times the variance, but equal changes."""
    return np.minimum(np.maximum(correlation, 0) ** (1 / excess), _MOST_PERSISTENCE)


def excess_of_new_data(errors: list[np.ndarray], steps: np.ndarray, n_steps: int) -> float:
    """The factor by which new data's squared errors will exceed the folds' (step, cell)."""
    # The middle blocks have training steps on both sides, which new data never has.
    # The errors may be in the field's own units, so the guards against zero lie below any square.
    by_fold = [np.mean(each**2) + 1e-300 for each in errors]
    drift = max(1.0, (by_fold[0] + by_fold[-1]) / 2 / np.mean(by_fold))
    count = float(independent_count(n_steps, lag_correlation(np.vstack(errors), steps)))
    return float(drift * (1 + _FEW_ERRORS / max(count, _LEAST_FREEDOM)))


def independent_count(count: np.ndarray | int, correlation: float) -> np.ndarray:
    """The effective sample size n(1 - ρ) / (1 + ρ) of a series with the lag-one correlation ρ."""
    correlation = max(correlation, 0)
    return np.maximum(count * (1 - correlation) / (1 + correlation), np.minimum(count, 1))


def lag_correlation(values: np.ndarray, steps: np.ndarray) -> float:
    """The lag-one correlation of ``values`` (step, cell), over the ``steps`` that are adjacent."""
    pairs = np.flatnonzero(np.diff(steps) == 1)
    before, after = values[pairs], values[pairs + 1]
    return float(2 * np.vdot(before, after) / (np.sum(before**2 + after**2) + 1e-300))
