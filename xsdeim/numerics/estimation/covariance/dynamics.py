"""How anomalies go on from one step to the next: ``next = now @ transition + noise``."""

import numpy as np

from xsdeim.numerics.ridge import N_FOLDS, fit_ridge

# This many leading patterns may drive each other; the rest only persist.
COUPLED_PATTERNS = 40
_MOST_PERSISTENCE = 0.9995
# Of the logarithm of a pattern's rank. Patterns this close are pooled, since each fold has its own.
_RANK_WIDTH = 0.25
# Few independent errors leave their size uncertain, which by Student's t makes up half of this.
# They also flatter the sites and the settings that were chosen on them.
_FEW_ERRORS = 4


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations, largest first, and their directions (cell, pattern)."""
    variances, vectors = np.linalg.eigh(covariance)
    spread = np.sqrt(np.maximum(variances, 1e-14 * variances.max(initial=0)))
    return spread[::-1], vectors[:, ::-1].copy()


def fit_transition(among: np.ndarray, anomalies: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """For anomalies (step, cell) whose covariance is ``among``."""
    spread, vectors = principal_axes(among)
    matrix = uncorrelated_transition(anomalies @ vectors / spread, intervals)
    return vectors @ (matrix * spread / spread[:, None]) @ vectors.T


def uncorrelated_transition(white: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """For series whose covariance is the identity, strongest first. Any contraction keeps it so."""
    steps = 1 + np.flatnonzero(intervals[1:] == 1)
    if len(steps) < 2 * N_FOLDS or not white.size:
        return np.zeros((white.shape[1],) * 2)
    before, after = white[steps - 1], white[steps]
    # As a correlation, one less half the squared change, which a trend cannot push past one.
    change, size = ((after - before) ** 2).sum(axis=0), (before**2 + after**2).sum(axis=0)
    matrix = np.diag(np.clip(1 - change / np.maximum(size, 1e-30), 0, _MOST_PERSISTENCE))
    lead = slice(COUPLED_PATTERNS)
    coupling = fit_ridge(before[:, lead], (after - before @ matrix)[:, lead])[0].weights[1:]
    left, gains, right = np.linalg.svd(matrix[lead, lead] + coupling)
    matrix[lead, lead] = (left * np.minimum(gains, _MOST_PERSISTENCE)) @ right
    return matrix


def transition_of_new_data(
    white: np.ndarray, intervals: np.ndarray, held_out: list[np.ndarray], steps: np.ndarray
) -> np.ndarray:
    """Like `uncorrelated_transition`, given also these ``steps`` as each fold whitens its own.

    A record's own steps hardly reach into its weak patterns, and only with fast wiggles. New data
    fills them with slow changes too. So the variance beyond the record's persists as held out.
    """
    ranks, unseen = np.log(3 + np.arange(white.shape[1])), np.vstack(held_out)
    pooling = np.exp(-0.5 * (np.subtract.outer(ranks, ranks) / _RANK_WIDTH) ** 2)
    pairs = np.flatnonzero((np.diff(steps) == 1) & (intervals[steps[1:]] == 1))
    before, after = unseen[pairs], unseen[pairs + 1]
    sums = (2 * before * after).sum(axis=0), (before**2 + after**2).sum(axis=0)
    product, size, own, new = [*sums, white.var(axis=0), (unseen**2).mean(axis=0)] @ pooling
    persistence = slowed(product / (size + 1e-30), excess_of_new_data(held_out, steps, len(white)))
    share = np.minimum(own / (new + 1e-30), 1)
    shown = uncorrelated_transition(white, intervals) * np.sqrt(np.outer(share, share))
    return shown + np.diag((1 - share) * persistence)


def slowed(correlation: np.ndarray | float, excess: float) -> np.ndarray:
    """The lag-one correlation given ``excess`` times the variance, and steps of the same size."""
    return np.minimum(np.maximum(correlation, 0) ** (1 / excess), _MOST_PERSISTENCE)


def excess_of_new_data(misses: list[np.ndarray], steps: np.ndarray, n_steps: int) -> float:
    """How many times the variance of the folds' errors (step, cell) to expect of new data."""
    # The middle blocks have training steps on both sides, which new data never has.
    by_fold = [np.mean(each**2) + 1e-30 for each in misses]
    drift = max(1.0, (by_fold[0] + by_fold[-1]) / 2 / np.mean(by_fold))
    count = float(independent_count(n_steps, lag_correlation(np.vstack(misses), steps)))
    return float(drift * (1 + _FEW_ERRORS / max(count, 3)))


def independent_count(count: np.ndarray | int, correlation: float) -> np.ndarray:
    """How many independent values a series with this lag-one correlation is worth."""
    correlation = max(correlation, 0)
    return np.maximum(count * (1 - correlation) / (1 + correlation), np.minimum(count, 1))


def lag_correlation(values: np.ndarray, steps: np.ndarray) -> float:
    """Between those rows whose steps follow one another."""
    pairs = np.flatnonzero(np.diff(steps) == 1)
    before, after = values[pairs], values[pairs + 1]
    return float(2 * np.vdot(before, after) / (np.sum(before**2 + after**2) + 1e-30))
