"""Ridge regression, cross-validated over contiguous blocks of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

# Every cross-validation holds out so many blocks of time.
N_FOLDS = 5
# A further harmonic or source must remove this share of the error, so that chance adds none.
LEAST_GAIN = 0.01
# No statistic of a series is trusted on fewer steps.
ENOUGH_STEPS = 40
# With more features than this, and than steps, the regression is solved among the steps.
_WIDE = 512
# Cross-validation chooses among these.
RIDGES = np.logspace(-9, 3, 25)


def contiguous_folds(n_steps: int, n_folds: int = N_FOLDS) -> list[slice]:
    bounds = np.linspace(0, n_steps, min(n_folds, n_steps) + 1).round().astype(int)
    return [slice(start, stop) for start, stop in pairwise(bounds.tolist())]


@dataclass(frozen=True)
class Readout:
    """Weights (1 + feature, target), the first row being the intercept."""

    weights: np.ndarray
    fold_weights: list[np.ndarray]
    ridge: float
    held_out_error: float


def apply_readout(weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    return weights[0] + features @ weights[1:]


class RidgeRegression:
    """Accumulates Gram matrices fold by fold, so memory does not grow with the record."""

    def __init__(self, targets: np.ndarray, n_features: int, intercept: bool = True) -> None:
        self._targets = targets
        self._intercept = intercept
        self._folds = contiguous_folds(len(targets))
        self._grams = np.zeros((len(self._folds), n_features + 1, n_features + 1))
        self._energy = 0.0
        self._crosses = np.zeros((len(self._folds), n_features + 1, targets.shape[1]))

    def add(self, start: int, features: np.ndarray) -> None:
        """Take the features of the targets from row ``start`` on."""
        for fold, rows, own in self._overlaps(start, len(features)):
            part = np.column_stack([np.ones(own.stop - own.start), features[own]])
            self._grams[fold] += part.T @ part
            self._crosses[fold] += part.T @ self._targets[rows]
            self._energy += float((self._targets[rows] ** 2).sum())

    def predict_held_out(self, readout: Readout, start: int, features: np.ndarray) -> np.ndarray:
        """Predict each row with the weights that never saw its fold."""
        predictions = np.empty((len(features), self._targets.shape[1]))
        for fold, _, own in self._overlaps(start, len(features)):
            predictions[own] = apply_readout(readout.fold_weights[fold], features[own])
        return predictions

    def solve(self, ridges: np.ndarray = RIDGES) -> Readout:
        """Choose the ridge, a penalty per step, with the least held-out error."""
        gram, cross = self._grams.sum(axis=0), self._crosses.sum(axis=0)
        folds = list(zip(self._grams, self._crosses, strict=True))
        ridge = float(ridges[0])
        if len(ridges) > 1:
            errors = sum(_ridge_path(gram - g, cross - c, g, c, ridges) for g, c in folds)
            ridge = float(ridges[np.argmin(errors)])
        fold_weights = [self._weights(gram - g, cross - c, ridge) for g, c in folds]
        error = self._energy + sum(
            np.vdot(weights, g @ weights - 2 * c)
            for weights, (g, c) in zip(fold_weights, folds, strict=True)
        )
        return Readout(self._weights(gram, cross, ridge), fold_weights, ridge, float(error))

    def _weights(self, gram: np.ndarray, cross: np.ndarray, ridge: float) -> np.ndarray:
        first = 0 if self._intercept else 1
        normal = gram.copy()
        diagonal = np.arange(1, len(gram))
        # The floor keeps the system solvable when the ridge is nil and features repeat.
        normal[diagonal, diagonal] += max(ridge * gram[0, 0], 1e-15 * np.trace(gram))
        weights = np.zeros_like(cross)
        weights[first:] = np.linalg.solve(normal[first:, first:], cross[first:])
        return weights

    def _overlaps(self, start: int, length: int) -> list[tuple[int, slice, slice]]:
        bounds = [(max(f.start, start), min(f.stop, start + length)) for f in self._folds]
        return [
            (fold, slice(low, high), slice(low - start, high - start))
            for fold, (low, high) in enumerate(bounds)
            if low < high
        ]


def _ridge_path(
    gram: np.ndarray,
    cross: np.ndarray,
    test_gram: np.ndarray,
    test_cross: np.ndarray,
    ridges: np.ndarray,
) -> np.ndarray:
    """The test error of every ridge, up to a constant, from one eigendecomposition."""
    count = gram[0, 0]
    centre, target_centre = gram[0, 1:] / count, cross[0] / count
    energies, vectors = np.linalg.eigh(gram[1:, 1:] / count - np.outer(centre, centre))
    loadings = vectors.T @ (cross[1:] / count - np.outer(centre, target_centre))
    centring = np.vstack([-centre @ vectors, vectors])
    quadratic = (centring.T @ test_gram @ centring) * (loadings @ loadings.T)
    residual = centring.T @ (test_cross - np.outer(test_gram[0], target_centre))
    shrinkage = 1 / (np.maximum(energies, 0) + ridges[:, None])
    linear = (loadings * residual).sum(axis=1)
    return ((shrinkage @ quadratic) * shrinkage).sum(axis=1) - 2 * shrinkage @ linear


def fit_ridge(
    features: np.ndarray, targets: np.ndarray, mirrored: np.ndarray | None = None
) -> tuple[Readout, np.ndarray]:
    """The readout and its held-out predictions. ``mirrored`` are more features to learn from."""
    rows = features if mirrored is None else np.vstack([features, mirrored])
    if rows.shape[1] > max(len(rows), _WIDE):
        # The weights lie in the span of the rows, so the answer is the same there.
        span = np.linalg.qr(rows.T)[0]
        readout, held_out = fit_ridge(
            features @ span, targets, None if mirrored is None else mirrored @ span
        )
        weights = np.vstack([readout.weights[0], span @ readout.weights[1:]])
        return replace(readout, weights=weights, fold_weights=[]), held_out
    regression = RidgeRegression(targets, features.shape[1])
    regression.add(0, features)
    if mirrored is not None:
        regression.add(0, mirrored)
    readout = regression.solve()
    return readout, regression.predict_held_out(readout, 0, features)


def blend_weights(errors: Sequence[np.ndarray]) -> np.ndarray:
    """Shares, none negative and summing to one, that give the least blended error."""
    from scipy.optimize import nnls

    gram = np.array([[np.vdot(one, other) for other in errors] for one in errors])
    gram /= max(np.diag(gram).min(), np.finfo(float).tiny)
    # The small ridge splits the share of near-identical candidates evenly.
    root = np.linalg.cholesky(gram + np.diag(1e-3 * np.diag(gram) + 1e-12)).T
    # Scaling any solution to sum to one solves the constrained problem exactly.
    target = np.append(np.zeros(len(gram)), 1)
    shares = nnls(np.vstack([root, np.ones(len(gram))]), target)[0]
    return shares / shares.sum()
