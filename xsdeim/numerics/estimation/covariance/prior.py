"""What the training record says about the field before any reading, tuned for a set of sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import Climatology
from xsdeim.numerics.estimation.covariance.dynamics import (
    excess_of_new_data,
    fit_transition,
)
from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.terms import Cells, Covariance, Patterns, inverse
from xsdeim.numerics.estimation.covariance.tuning import tune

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
        transition = fit_transition(_among(covariance, sites), anomalies, series.schedule.intervals)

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
        inflation = excess_of_new_data(
            [each * np.sqrt(series.weights) for each in misses], steps, len(series.values)
        )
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


def _among(covariance: Covariance, sites: Cells) -> np.ndarray:
    loadings = covariance.patterns.loadings(sites)
    return covariance.between(loadings, loadings)
