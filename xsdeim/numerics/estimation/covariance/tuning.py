"""Tune the covariance's lengths and shares, by interpolating from the sites to the probes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsdeim.numerics.estimation.covariance.folds import Fold
from xsdeim.numerics.estimation.covariance.terms import N_TAPERS, distances, taper

_MOST_SITES = 320
_MOST_EVALUATIONS = 30
# A weak pull towards the start settles what the errors leave open.
_PULL = 5e-4
# How much it counts that the variances, with and without readings, are those seen.
_VARIANCE_WEIGHT = 0.05
_LENGTHS = np.array([4, 1, 1, 1, 4, 1 / 3, 1 / 10])
_SHARES = np.array([1, 1, 1, 1, 0.05, 0.05, 1, 1e-3])
_BOUNDS = [(-9.0, 12.0)] * N_TAPERS + [(-20.0, 6.0)] * N_TAPERS + [(-18.0, 3.0)]


def tune(folds: Sequence[Fold], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths and shares with the least held-out error at the probes, the last cells."""
    from scipy.optimize import minimize

    loss = _Loss(folds, weights)
    starts = [np.log([*_LENGTHS * length, *_SHARES]) for length in (1 / 16, 1 / 4, 1, 4)]
    errors = [loss.measure(logs, with_gradient=False).totals[0] for logs in starts]
    starts = [starts[np.argmin(errors)]]
    # No taper and next to nothing beside the modes, for a field that they hold entirely. The
    # lengths have no slope there, so it cannot stand in for the other start.
    untapered = np.log([*_LENGTHS * 1e3, *np.where(_SHARES < 1, 1e-4 * _SHARES, 1)])
    starts += [untapered] * bool(
        loss.measure(untapered, with_gradient=False).totals[0] < min(errors)
    )
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-4}
    results = [
        minimize(loss, start, (start,), "L-BFGS-B", True, bounds=_BOUNDS, options=options)
        for start in starts
    ]
    best = min(results, key=lambda result: result.fun).x
    error, predicted, _ = loss.measure(best, with_gradient=False).totals
    lengths, shares = np.split(np.exp(best), [N_TAPERS])
    return lengths * loss.extent, shares * np.clip(error / predicted, 1e-2, 1e2)


@dataclass(frozen=True)
class _Measures:
    """The squared error, its prediction, and the prediction without readings.

    ``gradients`` has a row for each, over the logarithms of the lengths and shares.
    """

    totals: np.ndarray
    gradients: np.ndarray


class _Loss:
    def __init__(self, folds: Sequence[Fold], weights: np.ndarray) -> None:
        cells = folds[0].cells
        n_sites = len(cells) - len(weights)
        sites = np.random.default_rng(0).permutation(n_sites)[:_MOST_SITES]
        rows = np.append(sites, np.arange(n_sites, len(cells)))
        self._weights, self._n_sites = weights / weights.sum(), len(sites)
        apart = distances(cells.points[rows], cells.points[sites])
        self.extent = float(apart.max()) or 1.0
        self._apart = apart / self.extent
        self._folds = [
            (
                np.array(list(fold.loadings(rows).products(fold.loadings(sites)))),
                fold.loadings(slice(n_sites, None)).squares() @ self._weights,
                fold.anomalies[:, rows].T / np.sqrt(len(fold.steps)),
            )
            for fold in folds
        ]
        self._variance = 1e-12 + sum(
            self._weights @ (anomalies[len(sites) :] ** 2).sum(axis=1)
            for *_, anomalies in self._folds
        )

    def __call__(self, logs: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
        measures = self.measure(logs, with_gradient=True)
        error, predicted, total = np.log(measures.totals)
        slopes = measures.gradients / measures.totals[:, None]
        misfits = np.array([predicted - error, total - np.log(self._variance)])
        misfit_slopes = np.array([slopes[1] - slopes[0], slopes[2]])
        value = error + _VARIANCE_WEIGHT * misfits @ misfits + _PULL * ((logs - start) ** 2).sum()
        gradient = slopes[0] + 2 * _VARIANCE_WEIGHT * misfits @ misfit_slopes
        return float(value), gradient + 2 * _PULL * (logs - start)

    def measure(self, logs: np.ndarray, *, with_gradient: bool) -> _Measures:
        lengths, shares = np.split(np.exp(logs), [N_TAPERS])
        n, weights = self._n_sites, self._weights[:, None]
        tapers = np.array([*(taper(self._apart, each) for each in lengths), 1 + 0 * self._apart])
        tapers *= shares[:, None, None]
        totals, gradients = np.full(3, 1e-9 * self._variance), np.zeros((3, len(logs)))
        pulls = np.zeros((2, *tapers.shape)) if with_gradient else None
        for products, squares, anomalies in self._folds:
            covariance = np.einsum("kcs,kcs->cs", products, tapers)
            inverse = np.linalg.inv(covariance[:n])
            gain = covariance[n:] @ inverse
            misses = gain @ anomalies[:n] - anomalies[n:]
            explained = np.vdot(weights * gain, covariance[n:])
            variance = shares @ squares
            totals += [np.vdot(weights * misses, misses), max(variance - explained, 0), variance]
            if pulls is not None:
                # The derivatives of the first two totals by each entry of the covariance.
                by_error = 2 * (weights * misses) @ (inverse @ anomalies[:n]).T
                by_gain = weights * gain
                pulls[0] += products * np.vstack([-gain.T @ by_error, by_error])
                pulls[1] += products * np.vstack([gain.T @ by_gain, -2 * by_gain])
                gradients[1:, N_TAPERS:] += shares * squares
        if pulls is not None:
            scaled = np.sqrt(3) * self._apart / lengths[:, None, None]
            stretch = tapers[:-1] * scaled**2 / (1 + scaled)
            gradients[:2, :N_TAPERS] += np.einsum("mkcs,kcs->mk", pulls[:, :-1], stretch)
            gradients[:2, N_TAPERS:] += np.einsum("mkcs,kcs->mk", pulls, tapers)
        return _Measures(totals, gradients)
