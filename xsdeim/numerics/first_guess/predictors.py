"""The regression of the field's anomalies on those of other sources.

    g = Φ Wᵀx + Σₗ βₗ fₗ

The *patterns* x are the leading principal components of each source, and W maps them to the
coefficients of the modes Φ. This suits a coarse source, another quantity or an index. A *local*
feature fₗ is a source at the cell itself, smoothed over some radius, with one weight βₗ for all
cells. This suits a forecast that resolves what the modes do not.

W is a ridge regression of whatever the local part leaves. For a given ridge, the held-out error is
then linear in β, so least squares gives β, and the ridge with the least error is taken.
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.ridge import LEAST_GAIN, contiguous_folds

# For each step, on sources whose patterns have a total variance of one. The last switches W off.
_RIDGES = (*10.0 ** np.arange(-6, 1), np.inf)
# Keeps features that nearly repeat each other from getting large weights of opposite sign.
_LOCAL_RIDGE = 1e-4
# A drift must remove this share of the error at withheld cells.
_LEAST_DRIFT_GAIN = 0.002
# Of the strongest pattern's variance. Weaker ones are rounding.
_WEAKEST_PATTERN = 1e-6


def principal_components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (node, pattern) for anomalies (step, node), each of which counts alike.

    Also the scales (node) that give the nodes, like the patterns, a total variance of one.
    """
    spread = np.sqrt(np.mean(values**2, axis=0))
    scale = 1 / np.where(spread > 1e-6 * spread.max(), spread, np.inf)
    variances, vectors = np.linalg.eigh((values * scale).T @ (values * scale) / len(values))
    kept = np.flatnonzero(variances > _WEAKEST_PATTERN * variances[-1])[::-1]
    total = np.sqrt(variances[kept].sum() or 1)
    return scale[:, None] * vectors[:, kept] / total, scale / total


def cost_of_novelty(patterns: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The usual novelty of a held-out step, and the slope of the ``errors`` (step) against it.

    A step's novelty is the variance of its ``patterns`` (step, pattern) in directions that the
    training steps lack. After a short, smooth record it grows far beyond any that was held out.
    """
    novelty = np.zeros(len(patterns))
    for fold in contiguous_folds(len(patterns)) if patterns.size else ():
        others = np.delete(patterns, fold, axis=0)
        variances, axes = np.linalg.eigh(others.T @ others)
        unseen = axes[:, variances <= _WEAKEST_PATTERN * variances[-1]]
        novelty[fold] = ((patterns[fold] @ unseen) ** 2).sum(axis=1)
    departures = novelty - novelty.mean()
    slope = departures @ errors / (departures @ departures + np.finfo(float).tiny)
    return float(novelty.mean()), float(np.clip(slope, 0, 1))


@dataclass(frozen=True)
class Examples:
    """The training steps. Along the first axis of ``in_modes``, the field precedes the features.

    ``in_modes`` (1 + feature, step, mode) are their coefficients, and ``off_modes``
    (1 + feature, 1 + feature) the products of what the modes leave of them, summed over the steps.
    ``patterns`` is (step, pattern). Each feature and each pattern names its source's number.
    """

    in_modes: np.ndarray
    off_modes: np.ndarray
    patterns: np.ndarray
    feature_sources: np.ndarray
    pattern_sources: np.ndarray

    def errors_by_step(self, local: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """The squared errors within the modes of β and Wᵀx, relative to the climatology's."""
        misses = self.in_modes[0] - np.tensordot(local, self.in_modes[1:], 1) - held_out
        total = (self.in_modes[0] ** 2).sum() + self.off_modes[0, 0]
        return (misses**2).sum(axis=1) * len(misses) / total

    def fit(self, uses: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """On the sources that a mask ``uses``: W, β, the held-out error, and the held-out Wᵀx."""
        series = np.flatnonzero(np.append(True, uses[self.feature_sources]))
        patterns, targets = self.patterns * uses[self.pattern_sources], self.in_modes[series]
        folds = contiguous_folds(len(patterns))
        gram, cross = patterns.T @ patterns, patterns.T @ targets
        # Along the principal axes of a fold's training steps, a ridge only rescales.
        rotated = []
        for fold in folds:
            variances, axes = np.linalg.eigh(gram - patterns[fold].T @ patterns[fold])
            loadings = axes.T @ (cross - patterns[fold].T @ targets[:, fold])
            rotated.append((patterns[fold] @ axes, np.maximum(variances, 0), loadings))

        def held_out(ridge: float) -> np.ndarray:
            penalty = ridge * len(patterns)
            return np.hstack([x / (v + penalty) @ loadings for x, v, loadings in rotated])

        def combination(ridge: float) -> tuple[float, np.ndarray]:
            misses = (targets - held_out(ridge)).reshape(len(series), -1)
            return _least_squares(misses @ misses.T + self.off_modes[np.ix_(series, series)])

        ridge = min(_RIDGES, key=lambda each: combination(each)[0])
        error, mixing = combination(ridge)
        variances, axes = np.linalg.eigh(gram)
        shrunk = axes / (np.maximum(variances, 0) + ridge * len(patterns))
        local = np.zeros(len(self.feature_sources))
        local[series[1:] - 1] = -mixing[1:]
        weights = shrunk @ axes.T @ np.tensordot(mixing, cross, 1)
        return weights, local, error, np.tensordot(mixing, held_out(ridge), 1)


@dataclass(frozen=True)
class Regressions:
    """One regression for each of some ``subsets`` (subset, source) of the sources.

    These are none, each alone, all but one, and all. ``weights`` (subset, pattern, mode) are W,
    ``local`` (subset, feature) is β, and ``errors`` are mean squares relative to the climatology's.
    """

    subsets: np.ndarray
    weights: np.ndarray
    local: np.ndarray
    errors: np.ndarray

    @classmethod
    def fit(cls, examples: Examples, n_sources: int) -> tuple["Regressions", np.ndarray]:
        """Also the `best` one's Wᵀx (step, mode), from folds that held each step out."""
        alone = np.eye(n_sources + 1, n_sources, dtype=bool)
        subsets = np.unique(np.vstack([alone, ~alone]), axis=0)
        weights, local, errors, held_out = zip(*map(examples.fit, subsets), strict=True)
        fitted = cls(subsets, np.array(weights), np.array(local), np.array(errors) / errors[0])
        return fitted, held_out[fitted.best]

    @property
    def best(self) -> int:
        """The subset to use while all sources are there. The first is the empty one."""
        return int(self.best_among(np.ones((1, self.subsets.shape[1]), bool))[0])

    def best_among(self, present: np.ndarray) -> np.ndarray:
        """The subset to use at each step, given which sources are ``present`` (step, source)."""
        is_possible = (present[:, None] >= self.subsets).all(axis=2)
        costs = self.errors * (1 + LEAST_GAIN) ** self.subsets.sum(axis=1)
        return np.where(is_possible, costs, np.inf).argmin(axis=1)

    def error_with(self, sources: np.ndarray) -> float:
        """The RMSE relative to the climatology's, if a mask of the sources is present."""
        return float(np.sqrt(self.errors[self.best_among(sources[None])[0]]))


def drift_weights(errors: np.ndarray) -> np.ndarray:
    """The weights of external drifts in kriging, from leave-one-out ``errors`` (1 + source, ...).

    The field's come first. Sources that gain next to nothing get no weight.
    """
    errors = errors.reshape(len(errors), -1)
    products = errors @ errors.T
    error, mixing = _least_squares(products)
    return -mixing[1:] * (error < (1 - _LEAST_DRIFT_GAIN) * products[0, 0])


def _least_squares(products: np.ndarray) -> tuple[float, np.ndarray]:
    """The least of cᵀPc among the vectors c = (1, -β), and that vector."""
    among = products[1:, 1:]
    penalty = np.diag(_LOCAL_RIDGE * np.diag(among) + np.finfo(float).tiny)
    mixing = np.append(1, -np.linalg.solve(among + penalty, products[0, 1:]))
    return float(mixing @ products @ mixing), mixing
