"""What the training record says about the field before any reading, tuned for a set of sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import Climatology
from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.terms import Cells, Covariance, Patterns, inverse
from xsdeim.numerics.estimation.covariance.tuning import tune
from xsdeim.numerics.ridge import N_FOLDS, fit_ridge

# This many leading patterns at the sites may drive each other; the rest only persist.
COUPLED_PATTERNS = 40
_MOST_PERSISTENCE = 0.9995
_STAND_INS = 32
# Of the mean variance in a layer.
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Prior:
    """Anomalies at the ``sites`` follow ``next = now @ transition + noise``.

    ``withheld_error`` is each site's mean squared error when it is interpolated from the others.
    """

    climatology: Climatology
    covariance: Covariance
    sites: Cells
    transition: np.ndarray
    error_scale: ErrorScale
    withheld_error: np.ndarray

    @classmethod
    def fit(
        cls, series: TrainingSeries, climatology: Climatology, folds: Sequence[Fold]
    ) -> "Prior":
        n = series.n_sites
        if not n:
            # Without sensors, some probes stand in for the points to come.
            weights = series.weights[min(_STAND_INS, len(series.weights) // 2) :]
            tuned = cls.fit(replace(series, weights=weights), climatology, folds)
            nowhere, nothing = series.cells.take(slice(0)), np.empty((0, 0))
            return replace(tuned, sites=nowhere, transition=nothing, withheld_error=np.empty(0))
        patterns = Patterns.of(series.coefficients, series.seasons, climatology)
        layers, variance = series.cells.layers, patterns.loadings(series.cells).variance
        least = _LEAST_SHARE * np.bincount(layers, variance) / np.maximum(np.bincount(layers), 1)
        covariance = Covariance(patterns, *tune(folds, series.weights, least), least)
        sites, probes = series.cells.take(slice(n)), series.cells.take(slice(n, None))
        anomalies = series.values[:, :n] - climatology.at(series.seasons) @ sites.modes.T
        transition = _transition(_among(covariance, sites), anomalies, series.schedule.intervals)

        misses, predicted, withheld = [], [], []
        for fold in folds:
            among, towards = fold_covariances(covariance, fold, n)
            precision = inverse(among)
            weights = fold.anomalies[:, :n] @ precision
            misses.append(weights @ towards.T - fold.anomalies[:, n:])
            explained = np.einsum("ps,ps->p", towards @ precision, towards)
            predicted.append(covariance.variance(fold.loadings(slice(n, None))) - explained)
            withheld.append((weights / np.diag(precision)) ** 2)
            del among, towards, precision
        steps = np.concatenate([fold.steps for fold in folds])
        inflation = _inflation(misses, steps, series)
        error_scale = ErrorScale.fit(
            probes,
            inflation * np.vstack(misses) ** 2,
            np.mean(predicted, axis=0),
            series.seasons[steps],
        )
        withheld_error = inflation * np.vstack(withheld).mean(axis=0)
        return cls(climatology, covariance, sites, transition, error_scale, withheld_error)

    @cached_property
    def among(self) -> np.ndarray:
        """The covariance of the anomalies at the sites."""
        return _among(self.covariance, self.sites)

    @cached_property
    def precision(self) -> np.ndarray:
        return inverse(self.among)

    def forecast_error(self, sites: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """After a step that left this error at some sites. Without readings it stays `among`."""
        if len(sites) == len(self.sites):
            return self.among + self.transition.T @ (covariance - self.among) @ self.transition
        return self._step_error + self.transition[sites].T @ (covariance @ self.transition[sites])

    @cached_property
    def _step_error(self) -> np.ndarray:
        return self.among - self.transition.T @ self.among @ self.transition

    def expected(self, seasons: np.ndarray) -> np.ndarray:
        """The climatology (step, site)."""
        return self.climatology.at(seasons) @ self.sites.modes.T


def fold_covariances(covariance: Covariance, fold: Fold, n_sites: int) -> list[np.ndarray]:
    """Among the sites, and between the probes and the sites, as a fold knows them."""
    return np.split(covariance.between(fold.loadings(), fold.loadings(slice(n_sites))), [n_sites])


def independent_count(count: np.ndarray | int, correlation: float) -> np.ndarray:
    """How many independent values a series with this lag-one correlation is worth."""
    correlation = max(correlation, 0)
    return np.maximum(count * (1 - correlation) / (1 + correlation), np.minimum(count, 1))


def lag_correlation(values: np.ndarray, steps: np.ndarray) -> float:
    """Between those rows whose steps follow one another."""
    pairs = np.flatnonzero(np.diff(steps) == 1)
    before, after = values[pairs], values[pairs + 1]
    return float(2 * np.vdot(before, after) / (np.sum(before**2 + after**2) + 1e-30))


def _inflation(misses: list[np.ndarray], steps: np.ndarray, series: TrainingSeries) -> float:
    """How much wider than the held-out errors (step, probe) an interval for new data must be."""
    # The middle blocks have training steps on both sides, which new data never has.
    by_fold = [np.mean(each**2, axis=0) @ series.weights + 1e-30 for each in misses]
    drift = max(1.0, (by_fold[0] + by_fold[-1]) / 2 / np.mean(by_fold))
    correlation = lag_correlation(np.vstack(misses) * np.sqrt(series.weights), steps)
    # Student's t, at 90 %: few independent errors leave their size uncertain.
    return float(
        drift * (1 + 2 / np.maximum(independent_count(len(series.values), correlation), 3))
    )


def _among(covariance: Covariance, sites: Cells) -> np.ndarray:
    loadings = covariance.patterns.loadings(sites)
    return covariance.between(loadings, loadings)


def _transition(among: np.ndarray, anomalies: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    variances, vectors = np.linalg.eigh(among)
    spread = np.sqrt(np.maximum(variances, 1e-14 * variances.max(initial=0)))[::-1]
    vectors = vectors[:, ::-1].copy()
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
