"""Tune the covariance's lengths and shares, by interpolating from the sites to the probes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xsdeim.numerics.estimation.covariance.folds import Fold
from xsdeim.numerics.estimation.covariance.terms import N_TAPERS, distances, inverse, taper

_MOST_SITES = 320
_MOST_EVALUATIONS = 30
# A weak pull towards the start settles what the errors leave open.
_PULL = 5e-4
# How much it counts that the variances, with and without readings, are those seen.
_VARIANCE_WEIGHT = 0.05
_LENGTHS = np.array([4, 1, 1, 1, 4, 1 / 3, 1 / 10])
_SHARES = np.array([1, 1, 1, 1, 0.05, 0.05, 1, 1e-3])
_BOUNDS = [(-9.0, 12.0)] * N_TAPERS + [(-20.0, 6.0)] * N_TAPERS + [(-18.0, 3.0)]


def tune(
    folds: Sequence[Fold], weights: np.ndarray, least_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lengths and shares with the least held-out error at the probes, the last cells."""
    from scipy.optimize import minimize

    loss = _Loss(folds, weights, least_variances)
    starts = [np.log([*_LENGTHS * length, *_SHARES]) for length in (1 / 16, 1 / 4, 1, 4)]
    errors = [loss.totals(logs)[0] for logs in starts]
    starts = [starts[np.argmin(errors)]]
    # No taper and next to nothing beside the modes, for a field that they hold entirely. The
    # lengths have no slope there, so it cannot stand in for the other start.
    untapered = np.log([*_LENGTHS * 1e3, *np.where(_SHARES < 1, 1e-4 * _SHARES, 1)])
    starts += [untapered] * bool(loss.totals(untapered)[0] < min(errors))
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-4}
    results = [
        minimize(loss, start, (start,), "L-BFGS-B", True, bounds=_BOUNDS, options=options)
        for start in starts
    ]
    best = min(results, key=lambda result: result.fun).x
    error, predicted, _ = loss.totals(best)
    lengths, shares = np.split(np.exp(best), [N_TAPERS])
    return lengths * loss.extent, shares * np.clip(error / predicted, 1e-2, 1e2)


class _Loss:
    def __init__(
        self, folds: Sequence[Fold], weights: np.ndarray, least_variances: np.ndarray
    ) -> None:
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
        self._shortfalls = [
            np.diag(fold.loadings(sites).shortfall(least_variances)) for fold in folds
        ]
        self._variance = 1e-12 + sum(
            self._weights @ (anomalies[len(sites) :] ** 2).sum(axis=1)
            for *_, anomalies in self._folds
        )

    def __call__(self, logs: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
        tapers = self._tapers(logs)
        totals, solved = self._solve(logs, tapers)
        error, predicted, total = np.log(totals)
        misfits = np.array([predicted - error, total - np.log(self._variance)])
        value = error + _VARIANCE_WEIGHT * misfits @ misfits + _PULL * ((logs - start) ** 2).sum()
        # The value's derivatives by the three totals, and then by each entry of each term.
        slopes = 2 * _VARIANCE_WEIGHT * misfits
        by_error, by_predicted, by_total = np.array([1 - slopes[0], *slopes]) / totals
        by_term, by_share, weights = np.zeros_like(tapers), 0.0, self._weights[:, None]
        for (products, squares, _), (gain, misses, spread) in zip(self._folds, solved, strict=True):
            of_error, of_gain = (
                2 * by_error * (weights * misses) @ spread.T,
                by_predicted * weights * gain,
            )
            by_entry = np.vstack([gain.T @ (of_gain - of_error), of_error - 2 * of_gain])
            for own, product in zip(by_term, products, strict=True):
                own += product * by_entry
            by_share += (by_predicted + by_total) * squares
        by_term *= tapers
        scaled = (np.sqrt(3) * self._apart / length for length in np.exp(logs[:N_TAPERS]))
        by_length = [np.vdot(own, x * x / (1 + x)) for own, x in zip(by_term, scaled, strict=False)]
        gradient = np.append(
            by_length, by_term.sum(axis=(1, 2)) + np.exp(logs[N_TAPERS:]) * by_share
        )
        return float(value), gradient + 2 * _PULL * (logs - start)

    def totals(self, logs: np.ndarray) -> np.ndarray:
        """The squared error, its prediction, and the prediction without readings."""
        return self._solve(logs, self._tapers(logs))[0]

    def _tapers(self, logs: np.ndarray) -> np.ndarray:
        lengths, shares = np.split(np.exp(logs), [N_TAPERS])
        tapers = np.array([*(taper(self._apart, each) for each in lengths), 1 + 0 * self._apart])
        tapers *= shares[:, None, None]
        return tapers

    def _solve(self, logs: np.ndarray, tapers: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        n, weights = self._n_sites, self._weights[:, None]
        totals, solved = np.full(3, 1e-9 * self._variance), []
        for (products, squares, anomalies), shortfall in zip(
            self._folds, self._shortfalls, strict=True
        ):
            covariance = np.einsum("kcs,kcs->cs", products, tapers)
            precision = inverse(covariance[:n] + shortfall)
            gain = covariance[n:] @ precision
            misses = gain @ anomalies[:n] - anomalies[n:]
            explained = np.vdot(weights * gain, covariance[n:])
            variance = np.exp(logs[N_TAPERS:]) @ squares
            totals += [np.vdot(weights * misses, misses), max(variance - explained, 0), variance]
            solved.append((gain, misses, precision @ anomalies[:n]))
        return totals, solved
