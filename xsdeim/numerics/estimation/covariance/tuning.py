"""Tune the covariance's lengths and shares, by interpolating held-out steps from the sites.

The targets are the probes. Where nearly every cell is a site, each site is interpolated from the
others instead. Either way the errors are Ba, for the anomalies a and a matrix B (target, cell).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.terms import (
    N_MODAL_TERMS,
    N_TAPERS,
    Loadings,
    distances,
    inverse,
    taper,
)

# Errors below this share of the variance say nothing about the size of the anomalies.
RESOLVED_SHARE = 1e-3
_MOST_SITES = 320
_MOST_EVALUATIONS = 30
# A weak penalty on leaving the start settles what the errors leave open.
_PENALTY = 5e-4
# How much it counts that the variances, with and without readings, are those seen.
_VARIANCE_WEIGHT = 0.05
# The start, by term. Lengths are in units of the network's extent.
_LENGTHS = np.array([4, 1, 1, 1, 4, 1 / 3, 1 / 10])
_SHARES = np.array([1, 1, 1, 1, 0.05, 0.05, 1, 1e-3])
_BOUNDS = [(-9.0, 12.0)] * N_TAPERS + [(-20.0, 6.0)] * N_TAPERS + [(-18.0, 3.0)]


def tune(
    series: TrainingSeries, folds: Sequence[Fold], least_variances: np.ndarray, *, tied: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The lengths and shares with the least held-out error, by L-BFGS-B on their logarithms.

    If ``tied``, the modal terms share one length.
    """
    from scipy.optimize import minimize

    loss = _Loss(series, folds, least_variances)

    def allowed(logs: np.ndarray) -> np.ndarray:
        """An orthogonal projection, so it also gives the gradient among the allowed values."""
        modal = np.arange(len(logs)) < N_MODAL_TERMS
        return np.where(modal & tied, logs[modal].mean(), logs)

    def objective(logs: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(allowed(logs), start)
        return value, allowed(gradient)

    starts = [allowed(np.log([*_LENGTHS * length, *_SHARES])) for length in (1 / 16, 1 / 4, 1, 4)]
    errors = [loss.totals(logs)[0] for logs in starts]
    starts = [starts[np.argmin(errors)]]
    # No taper and next to nothing beside the modes, for a field that they hold entirely. The
    # lengths have no slope there, so it cannot stand in for the other start.
    untapered = allowed(np.log([*_LENGTHS * 1e3, *np.where(_SHARES < 1, 1e-4 * _SHARES, 1)]))
    if loss.totals(untapered)[0] < min(errors):
        starts.append(untapered)
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-4}
    results = [
        minimize(objective, start, (start,), "L-BFGS-B", True, bounds=_BOUNDS, options=options)
        for start in starts
    ]
    best = allowed(min(results, key=lambda result: result.fun).x)
    error, predicted, total = loss.totals(best)
    size = (error + RESOLVED_SHARE * loss.seen_variance) / (predicted + RESOLVED_SHARE * total)
    lengths, shares = np.split(np.exp(best), [N_TAPERS])
    return lengths * loss.extent, shares * np.clip(size, 1e-2, 1e2)


@dataclass(frozen=True)
class _FoldTerms:
    """What a fold contributes, whatever the parameters. The cells are the sites, then any probes.

    ``products`` (term, cell, site) are the terms before their tapers and shares, ``variances``
    (term) their weighted means over the targets, and ``shortfall`` (site, site) is added at the
    sites. The ``anomalies`` (cell, step) are scaled so that sums over steps are means.
    """

    products: np.ndarray
    variances: np.ndarray
    shortfall: np.ndarray
    anomalies: np.ndarray


def _products(cells: Loadings, sites: Loadings) -> np.ndarray:
    nugget = (cells.cells.numbers[:, None] == sites.cells.numbers) * sites.variance
    return np.array([*(cells.product(sites, term, term) for term in range(N_TAPERS)), nugget])


class _ToProbes:
    """Optimal interpolation from the sites to the probes, with the gain K (probe, site)."""

    def __init__(self, covariance: np.ndarray, fold: _FoldTerms, weights: np.ndarray) -> None:
        n_sites = covariance.shape[1]
        precision = inverse(covariance[:n_sites] + fold.shortfall)
        self._weights, self._gain = weights[:, None], covariance[n_sites:] @ precision
        self._site_weights = precision @ fold.anomalies[:n_sites]
        self.errors = self._gain @ fold.anomalies[:n_sites] - fold.anomalies[n_sites:]
        self._explained = np.vdot(self._weights * self._gain, covariance[n_sites:])

    def predicted(self, variance: float) -> float:
        """The squared error that the covariance predicts, given the targets' own ``variance``."""
        return max(variance - self._explained, 0)

    def gradient(self, by_error: float, by_predicted: float) -> tuple[np.ndarray, float]:
        """The loss's derivatives by the covariance (cell, site), and by the targets' variance."""
        of_error = 2 * by_error * (self._weights * self.errors) @ self._site_weights.T
        of_gain = by_predicted * self._weights * self._gain
        by_entry = np.vstack([self._gain.T @ (of_gain - of_error), of_error - 2 * of_gain])
        return by_entry, by_predicted


class _LeavingOneOut:
    """Each site from the others. With the precision Λ, row i of B is Λᵢ / Λᵢᵢ (Dubrule, 1983)."""

    def __init__(self, covariance: np.ndarray, fold: _FoldTerms, weights: np.ndarray) -> None:
        precision = inverse(covariance + fold.shortfall)
        self._weights, self._variances = weights[:, None], 1 / np.diag(precision)[:, None]
        self._operator = self._variances * precision
        self._site_weights = precision @ fold.anomalies
        self.errors = self._variances * self._site_weights

    def predicted(self, variance: float) -> float:
        return float(np.vdot(self._weights, self._variances))

    def gradient(self, by_error: float, by_predicted: float) -> tuple[np.ndarray, float]:
        # For a change dC, error i changes by -Bᵢ dC (Λa - Bᵢᵀ(Λa)ᵢ), and its variance by Bᵢ dC Bᵢᵀ.
        of_error = 2 * by_error * self._weights * self.errors
        own = (of_error * self._site_weights).sum(axis=1, keepdims=True)
        rows = (own + by_predicted * self._weights) * self._operator
        return self._operator.T @ (rows - of_error @ self._site_weights.T), 0.0


class _Loss:
    """The logarithm of the squared error, plus penalties on variances that are not those seen."""

    def __init__(
        self, series: TrainingSeries, folds: Sequence[Fold], least_variances: np.ndarray
    ) -> None:
        sites = np.random.default_rng(0).permutation(series.n_sites)[:_MOST_SITES]
        self._interpolation: type[_ToProbes | _LeavingOneOut]
        if series.lacks_probes:
            cells = targets = sites
            self._interpolation, weights = _LeavingOneOut, np.ones(len(sites))
        else:
            targets = np.arange(series.n_sites, len(series.cells))
            cells = np.append(sites, targets)
            self._interpolation, weights = _ToProbes, series.weights
        self._weights = weights / weights.sum()
        apart = distances(series.cells.points[cells], series.cells.points[sites])
        self.extent = float(apart.max()) or 1.0
        self._distances = apart / self.extent
        self._folds = [
            _FoldTerms(
                _products(fold.loadings(cells), fold.loadings(sites)),
                fold.loadings(targets).squares() @ self._weights,
                np.diag(fold.loadings(sites).shortfall(least_variances)),
                fold.anomalies[:, cells].T / np.sqrt(len(fold.steps)),
            )
            for fold in folds
        ]
        self.seen_variance = 1e-12 + sum(
            self._weights @ (fold.anomalies[-len(targets) :] ** 2).sum(axis=1)
            for fold in self._folds
        )

    def __call__(self, logs: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        tapers = self._tapers(logs)
        totals, interpolations = self._interpolate(logs, tapers)
        error, predicted, total = np.log(totals)
        misfits = np.array([predicted - error, total - np.log(self.seen_variance)])
        penalty = _PENALTY * ((logs - start) ** 2).sum()
        loss = error + _VARIANCE_WEIGHT * misfits @ misfits + penalty

        # The chain rule: by the three totals, by each entry of each term, and by the parameters.
        slopes = 2 * _VARIANCE_WEIGHT * misfits
        by_error, by_predicted, by_total = np.array([1 - slopes[0], *slopes]) / totals
        by_term, by_share = np.zeros_like(tapers), np.zeros(len(tapers))
        for fold, interpolation in zip(self._folds, interpolations, strict=True):
            by_entry, by_variance = interpolation.gradient(by_error, by_predicted)
            for own, product in zip(by_term, fold.products, strict=True):
                own += product * by_entry
            by_share += (by_variance + by_total) * fold.variances
        by_term *= tapers
        # At x = √3 d / length, the taper's logarithm grows by x² / (1 + x) with the length's.
        scaled = (np.sqrt(3) * self._distances / length for length in np.exp(logs[:N_TAPERS]))
        by_length = [np.vdot(own, x * x / (1 + x)) for own, x in zip(by_term, scaled, strict=False)]
        gradient = np.append(
            by_length, by_term.sum(axis=(1, 2)) + np.exp(logs[N_TAPERS:]) * by_share
        )
        return float(loss), gradient + 2 * _PENALTY * (logs - start)

    def totals(self, logs: np.ndarray) -> np.ndarray:
        """The squared error, its prediction, and the prediction without readings."""
        return self._interpolate(logs, self._tapers(logs))[0]

    def _tapers(self, logs: np.ndarray) -> np.ndarray:
        """Each term's taper times its share (term, cell, site). The last term has no taper."""
        lengths, shares = np.split(np.exp(logs), [N_TAPERS])
        tapered = (taper(self._distances, length) for length in lengths)
        tapers = np.array([*tapered, np.ones_like(self._distances)])
        tapers *= shares[:, None, None]
        return tapers

    def _interpolate(
        self, logs: np.ndarray, tapers: np.ndarray
    ) -> tuple[np.ndarray, list[_ToProbes | _LeavingOneOut]]:
        totals, interpolations = np.full(3, 1e-9 * self.seen_variance), []
        for fold in self._folds:
            covariance = np.einsum("kcs,kcs->cs", fold.products, tapers)
            own = self._interpolation(covariance, fold, self._weights)
            variance = np.exp(logs[N_TAPERS:]) @ fold.variances
            error = np.vdot(self._weights[:, None] * own.errors, own.errors)
            totals += [error, own.predicted(variance), variance]
            interpolations.append(own)
        return totals, interpolations
