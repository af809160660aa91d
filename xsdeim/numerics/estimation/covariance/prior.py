"""What the training record says about the field before any reading, tuned for a set of sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.covariance.climatology import Climatology
from xsdeim.numerics.estimation.covariance.dynamics import (
    excess_of_new_data,
    fit_transition,
    lag_correlation,
    slowed,
)
from xsdeim.numerics.estimation.covariance.error_scale import ErrorScale
from xsdeim.numerics.estimation.covariance.folds import Fold, TrainingSeries
from xsdeim.numerics.estimation.covariance.kriging import Gain, Kriging
from xsdeim.numerics.estimation.covariance.neighbourhoods import MOST_IN_ONE_PATCH, Neighbourhoods
from xsdeim.numerics.estimation.covariance.terms import Covariance, Patterns, inverse
from xsdeim.numerics.estimation.covariance.tuning import RESOLVED_SHARE, tune
from xsdeim.numerics.estimation.locations import Locations

# Without sensors, this many probes stand in for the points to come.
_STAND_INS = 32
# A site has at least this share of the mean variance in its layer.
_LEAST_SHARE = 0.02
# Every cell visits the targets that calibrate its error bar, so their number is bounded.
_MOST_TARGETS = 640


@dataclass(frozen=True)
class Prior:
    """The climatology, the covariance C of the anomalies, and their dynamics at the sites.

    Anomalies at the ``sites`` follow sₜ = sₜ₋₁ T + noise, with the ``transition`` T (site, site).
    In a vast network nothing is site by site, and T is one number: the persistence of what a site
    holds beyond its neighbours. Fields are kriged from the sites within the ``neighbourhoods``.

    Two factors calibrate C against held-out data. ``error_scale`` applies to the variance that is
    left once the sites are known, and ``anomaly_scale`` to any other. They agree, unless the sites
    leave next to nothing, as in a record of low rank.

    ``withheld_error`` is each site's mean squared error when it is interpolated from the others.
    """

    climatology: Climatology
    covariance: Covariance
    sites: Locations
    neighbourhoods: Neighbourhoods
    transition: np.ndarray
    error_scale: ErrorScale
    anomaly_scale: ErrorScale
    withheld_error: np.ndarray

    @classmethod
    def fit(
        cls,
        series: TrainingSeries,
        climatology: Climatology,
        folds: Sequence[Fold],
        n_cells: int | None = None,
    ) -> "Prior":
        """For a local part on a grid of ``n_cells``. Without that, the network is one patch."""
        if not series.n_sites:
            return cls._without_sites(series, climatology, folds)
        patterns = Patterns.of(series.coefficients, series.seasons, climatology)
        layers, variance = series.cells.layers, patterns.loadings(series.cells).variance
        least = _LEAST_SHARE * np.bincount(layers, variance) / np.maximum(np.bincount(layers), 1)
        at_sites = slice(series.n_sites)
        sites = series.cells.take(at_sites)
        neighbourhoods = Neighbourhoods.whole(len(sites))
        if n_cells is not None:
            neighbourhoods = Neighbourhoods.for_grid(series.cells, len(sites), n_cells)
        # Patches localise the modes more than their tapers do, so one taper serves them all.
        tuned = tune(series, folds, least, tied=len(neighbourhoods) > 1)
        covariance = Covariance(patterns, *tuned, least)
        kriging = Kriging(covariance, sites, neighbourhoods)
        error_scale, anomaly_scale, withheld_error, transition = _calibrate(kriging, series, folds)
        if len(neighbourhoods) == 1 or len(sites) <= MOST_IN_ONE_PATCH:
            transition = fit_transition(
                covariance.of(sites, sites),
                series.anomalies(climatology, at_sites),
                series.schedule.intervals,
            )
        return cls(
            climatology,
            covariance,
            sites,
            neighbourhoods,
            transition,
            error_scale,
            anomaly_scale,
            withheld_error,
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
            neighbourhoods=Neighbourhoods.whole(0),
            transition=np.empty((0, 0)),
            error_scale=tuned.anomaly_scale,
            withheld_error=np.empty(0),
        )

    @property
    def is_vast(self) -> bool:
        return not np.ndim(self.transition)

    @cached_property
    def kriging(self) -> Kriging:
        return Kriging(self.covariance, self.sites, self.neighbourhoods)

    def region(self, sites: np.ndarray) -> "Prior":
        """Some sites of a vast network, as a small network of their own."""
        return replace(
            self,
            sites=self.sites.take(sites),
            neighbourhoods=Neighbourhoods.whole(len(sites)),
            transition=self.transition * np.eye(len(sites)),
            withheld_error=self.withheld_error[sites],
        )

    def at_other_sites(self, sites: Locations, series: TrainingSeries) -> "Prior":
        """For sites whose record is unknown. They persist as the ``series`` do on average."""
        anomalies = series.anomalies(self.climatology, slice(None))
        persistence = slowed(lag_correlation(anomalies, np.cumsum(series.schedule.intervals)), 1)
        neighbourhoods = Neighbourhoods.for_grid(sites, len(sites), len(sites))
        moved = replace(self, sites=sites, neighbourhoods=neighbourhoods, transition=persistence)
        variance = moved.kriging.withheld(np.empty((0, len(sites))))[1]
        moved = replace(moved, withheld_error=variance * self.error_scale.mean_at(sites))
        return moved.region(np.arange(len(sites))) if len(neighbourhoods) == 1 else moved

    @cached_property
    def site_variance(self) -> np.ndarray:
        return self.covariance.variance_if_observed(self.kriging.loadings)

    @cached_property
    def site_covariance(self) -> np.ndarray:
        """HCHᵀ (site, site), where H picks the sites."""
        if self.kriging.is_whole:
            return self.kriging.patch(0).covariance
        return self.covariance.of(self.sites, self.sites)

    @cached_property
    def precision(self) -> np.ndarray:
        """(HCHᵀ)⁻¹."""
        return (
            self.kriging.patch(0).precision
            if self.kriging.is_whole
            else inverse(self.site_covariance)
        )

    def weights(self, anomalies: np.ndarray) -> np.ndarray:
        """What `Gain.spread` needs to interpolate the ``anomalies`` (step, site)."""
        if not self.kriging.is_whole:
            return anomalies
        weights = anomalies @ self.precision
        # One step of iterative refinement, since dense sites make HCHᵀ ill-conditioned.
        return weights + (anomalies - weights @ self.site_covariance) @ self.precision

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


def as_known_to(fold: Fold, kriging: Kriging) -> Kriging:
    """Kriging from the same sites, with the modes and patterns that a fold has."""
    covariance = replace(kriging.covariance, patterns=fold.patterns)
    return replace(
        kriging, covariance=covariance, sources=fold.cells.take(slice(len(kriging.sources)))
    )


def _calibrate(
    kriging: Kriging, series: TrainingSeries, folds: Sequence[Fold]
) -> tuple[ErrorScale, ErrorScale, np.ndarray, np.ndarray]:
    """The two scales of a `Prior`, and the size and persistence of its withheld errors.

    They come from interpolating held-out steps. The targets are the probes, or where they are
    lacking, each site given the others.
    """
    n_sites, withholds_sites = series.n_sites, series.lacks_probes
    targets = np.arange(n_sites, len(series.cells))
    if withholds_sites:
        targets = np.sort(np.random.default_rng(0).permutation(n_sites)[:_MOST_TARGETS])
    errors, predicted, totals, withheld = [], [], [], []
    for fold in folds:
        as_known, at_sites = as_known_to(fold, kriging), fold.anomalies[:, :n_sites]
        left_out, variance = as_known.withheld(at_sites)
        withheld.append(left_out)
        totals.append(kriging.covariance.variance(fold.loadings(targets)))
        if withholds_sites:
            errors.append(left_out[:, targets])
            predicted.append(variance[targets])
        else:
            gain = Gain(as_known, fold.cells.take(targets))
            errors.append(gain.apply(at_sites) - fold.anomalies[:, targets])
            predicted.append(totals[-1] - gain.explained)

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
        slowed(lag_correlation(np.vstack(withheld), steps), inflation),
    )
