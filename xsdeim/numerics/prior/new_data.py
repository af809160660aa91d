"""How much worse new data will be than the held-out steps of a record."""

import numpy as np

# With n independent errors, their variance is raised by this over n. Student's t accounts for half
# of it, and the rest for the sites and the settings having been chosen on the same errors.
_FEW_ERRORS = 4
# A record with fewer independent steps is a single drift, and Student's t has no variance.
FEWEST_INDEPENDENT = 3


def excess_of_new_data(errors: list[np.ndarray], steps: np.ndarray, n_steps: int) -> float:
    """The factor by which new data's squared errors will exceed the folds' (step, cell)."""
    # The middle blocks have training steps on both sides, which new data never has.
    # The errors may be in the field's own units, so the guards against zero lie below any square.
    by_fold = [np.mean(each**2) + 1e-300 for each in errors]
    drift = max(1.0, (by_fold[0] + by_fold[-1]) / 2 / np.mean(by_fold))
    count = float(independent_count(n_steps, lag_correlation(np.vstack(errors), steps)))
    return float(drift * (1 + _FEW_ERRORS / max(count, FEWEST_INDEPENDENT)))


def independent_count(count: np.ndarray | int, correlation: float) -> np.ndarray:
    """The effective sample size n(1 - ρ) / (1 + ρ) of a series with the lag-one correlation ρ."""
    correlation = max(correlation, 0)
    return np.maximum(count * (1 - correlation) / (1 + correlation), np.minimum(count, 1))


def lag_correlation(values: np.ndarray, steps: np.ndarray) -> float:
    """The lag-one correlation of ``values`` (step, cell), over the ``steps`` that are adjacent."""
    pairs = np.flatnonzero(np.diff(steps) == 1)
    before, after = values[pairs], values[pairs + 1]
    return float(2 * np.vdot(before, after) / (np.sum(before**2 + after**2) + 1e-300))
