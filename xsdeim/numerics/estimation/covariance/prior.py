"""What the training record says about the field before any reading, tuned for a set of sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import Climatology
from xsdeim.numerics.estimation.covariance.dynamics import excess_of_new_data, fit_transition
from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.terms import Covariance, Patterns, inverse
from xsdeim.numerics.estimation.covariance.tuning import RESOLVED_SHARE, tune
from xsdeim.numerics.estimation.locations import Locations

# Without sensors, this many probes stand in for the points to come.
_STAND_INS = 32
# A site has at least this share of the mean variance in its layer.
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Prior:
    """The climatology, the covariance C of the anomalies, and their dynamics at the sites.

    Anomalies at the ``sites`` follow sₜ = sₜ₋₁ T + noise, with the ``transition`` T (site, site).

    Two factors calibrate C against held-out data. ``error_scale`` applies to the variance that is
    left once the sites are known, and ``anomaly_scale`` to any other. They agree, unless the sites
    leave next to nothing, as in a record of low rank.

    ``withheld_error`` is each site's mean squared error when it is interpolated from the others.
    """

    climatology: Climatology
    covariance: Covariance
    sites: Locations
    transition: np.ndarray
    error_scale: ErrorScale
    anomaly_scale: ErrorScale
    withheld_error: np.ndarray

    @classmethod
    def fit(
        cls, series: TrainingSeries, climatology: Climatology, folds: Sequence[Fold]
    ) -> "Prior":
        if not series.n_sites:
            return cls._without_sites(series, climatology, folds)
        patterns = Patterns.of(series.coefficients, series.seasons, climatology)
        layers, variance = series.cells.layers, patterns.loadings(series.cells).variance
        least = _LEAST_SHARE * np.bincount(layers, variance) / np.maximum(np.bincount(layers), 1)
        covariance = Covariance(patterns, *tune(series, folds, least), least)
        at_sites = slice(series.n_sites)
        sites = series.cells.take(at_sites)
        transition = fit_transition(
            covariance.of(sites, sites),
            series.anomalies(climatology, at_sites),
            series.schedule.intervals,
        )
        return cls(
            climatology, covariance, sites, transition, *_calibrate(covariance, series, folds)
        )

    @classmethod
    def _without_sites(
        cls, series: TrainingSeries, climatology: Climatology, folds: Sequence[Fold]
    ) -> "Prior":
        n_stand_ins = min(_STAND_INS, len(series.weights) // 2)
        tuned = cls.fit(replace(series, weights=series.weights[n_stand_ins:]), climatology, folds)
        return replace(
            tuned,
            sites=series.cells.take(slice(0)),
            transition=np.empty((0, 0)),
            error_scale=tuned.anomaly_scale,
            withheld_error=np.empty(0),
        )

    @cached_property
    def site_covariance(self) -> np.ndarray:
        """HCHᵀ (site, site), where H picks the sites."""
        return self.covariance.of(self.sites, self.sites)

    @cached_property
    def precision(self) -> np.ndarray:
        """(HCHᵀ)⁻¹."""
        return inverse(self.site_covariance)

    def forecast_error(self, sites: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """TᵀPT + Q, one step after the error had the ``covariance`` P at some ``sites``.

        The noise Q = HCHᵀ - TᵀHCHᵀT keeps the covariance at HCHᵀ where there are no readings.
        """
        climate, transition = self.site_covariance, self.transition
        if len(sites) == len(self.sites):
            return climate + transition.T @ (covariance - climate) @ transition
        return self._process_noise + transition[sites].T @ (covariance @ transition[sites])

    @cached_property
    def _process_noise(self) -> np.ndarray:
        return self.site_covariance - self.transition.T @ self.site_covariance @ self.transition

    def expected(self, seasons: np.ndarray) -> np.ndarray:
        """The climatology (step, site)."""
        return self.climatology.at(seasons) @ self.sites.modes.T


def fold_covariances(covariance: Covariance, fold: Fold, n_sites: int) -> list[np.ndarray]:
    """The covariances (site, site) and (probe, site), as a fold knows them."""
    return np.split(covariance.between(fold.loadings(), fold.loadings(slice(n_sites))), [n_sites])


def _calibrate(
    covariance: Covariance, series: TrainingSeries, folds: Sequence[Fold]
) -> tuple[ErrorScale, ErrorScale, np.ndarray]:
    """The two scales and the withheld error of a `Prior`, from interpolating held-out steps.

    The targets are the probes, or where they are lacking, each site given the others.
    """
    n_sites, withholds_sites = series.n_sites, series.lacks_probes
    targets = slice(n_sites) if withholds_sites else slice(n_sites, None)
    errors, predicted, totals, withheld = [], [], [], []
    for fold in folds:
        site_covariance, cross_covariance = fold_covariances(covariance, fold, n_sites)
        precision = inverse(site_covariance)
        weights = fold.anomalies[:, :n_sites] @ precision
        # With the precision Λ, a site's leave-one-out error is (Λs)ᵢ / Λᵢᵢ, of variance 1 / Λᵢᵢ.
        withheld.append(weights / np.diag(precision))
        totals.append(covariance.variance(fold.loadings(targets)))
        if withholds_sites:
            errors.append(withheld[-1])
            predicted.append(1 / np.diag(precision))
        else:
            errors.append(weights @ cross_covariance.T - fold.anomalies[:, targets])
            explained = np.einsum("ps,ps->p", cross_covariance @ precision, cross_covariance)
            predicted.append(totals[-1] - explained)
        del site_covariance, cross_covariance, precision

    steps = np.concatenate([fold.steps for fold in folds])
    root_weights = 1 if withholds_sites else np.sqrt(series.weights)
    inflation = excess_of_new_data([e * root_weights for e in errors], steps, len(series.values))
    cells, seasons = series.cells.take(targets), series.seasons[steps]
    squares, variance = np.vstack(errors) ** 2, np.mean(predicted, axis=0)
    anomalies = np.vstack([fold.anomalies[:, targets] for fold in folds])
    return (
        ErrorScale.fit(cells, inflation * squares, variance, seasons),
        ErrorScale.fit(
            cells,
            inflation * (squares + RESOLVED_SHARE * anomalies**2),
            variance + RESOLVED_SHARE * np.mean(totals, axis=0),
            seasons,
        ),
        inflation * np.mean(np.vstack(withheld) ** 2, axis=0),
    )
