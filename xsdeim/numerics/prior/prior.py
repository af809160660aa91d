"""What the training record says about the field before any reading, tuned for a set of sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.gaussian_process.covariance import Covariance, Patterns
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Gain, Kriging
from xsdeim.numerics.gaussian_process.network.neighbourhoods import (
    MOST_IN_ONE_PATCH,
    Neighbourhoods,
)
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.prior.folds import FEWEST_PROBES, Fold, TrainingSeries, make_folds
from xsdeim.numerics.prior.new_data import excess_of_new_data
from xsdeim.numerics.prior.terms import fit_covariance, fit_without_patterns

# Errors below this share of the variance say nothing about the size of the anomalies.
_RESOLVED_SHARE = 1e-3


@dataclass(frozen=True)
class Prior:
    """The climatology and the covariance C of the anomalies.

    Fields are kriged from the ``sites`` within the ``neighbourhoods``.

    Two factors calibrate C against held-out data. ``error_scale`` applies to the variance that is
    left once the sites are known, and ``anomaly_scale`` to any other. They agree, unless the sites
    leave next to nothing, as in a record of low rank.

    ``withheld_error`` is each site's mean squared error when it is interpolated from the others.
    """

    climatology: Climatology
    covariance: Covariance
    sites: Locations
    neighbourhoods: Neighbourhoods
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
        sites = series.cells.take(slice(series.n_sites))
        neighbourhoods = Neighbourhoods.whole(len(sites))
        if n_cells is not None:
            neighbourhoods = Neighbourhoods.for_grid(series.cells, len(sites), n_cells)
        # Patches localise the modes more than their tapers do, so one taper serves them all.
        covariance = fit_covariance(series, climatology, folds, ties_modes=len(neighbourhoods) > 1)
        if len(sites):
            scales = _calibrate(Kriging(covariance, sites, neighbourhoods), series, folds)
            return cls(climatology, covariance, sites, neighbourhoods, *scales)
        # Without sensors, some probes stand in for the points to come.
        count = min(FEWEST_PROBES, len(series.weights) // 2)
        kriging = Kriging(covariance, series.cells.take(slice(count)), Neighbourhoods.whole(count))
        scale = _calibrate(kriging, replace(series, weights=series.weights[count:]), folds)[1]
        return cls(climatology, covariance, sites, neighbourhoods, scale, scale, np.empty(0))

    @classmethod
    def without_patterns(cls, series: TrainingSeries, mode_variance: np.ndarray) -> "Prior":
        """For a few steps at the sites alone, whose modes are a trend of unknown size."""
        climatology = Climatology(np.empty(0, int), 0.0, np.zeros((1, len(mode_variance))))
        patterns = replace(Patterns.none(len(mode_variance)), cycle=np.diag(np.sqrt(mode_variance)))
        fold, sites = (
            Fold.whole(series, climatology, patterns),
            series.cells.take(slice(series.n_sites)),
        )
        # Without patterns only near sites matter, so the patches may be as small as on any grid.
        neighbourhoods = Neighbourhoods.for_grid(sites, len(sites), 2**40)
        kriging = Kriging(fit_without_patterns(series, fold), sites, neighbourhoods)
        scales = _calibrate(kriging, series, [fold])
        return cls(climatology, kriging.covariance, sites, neighbourhoods, *scales)

    @property
    def avoids_dense_matrices(self) -> bool:
        """Whether the sites are too many for any matrix of sites by sites."""
        return len(self.neighbourhoods) > 1 and len(self.sites) > MOST_IN_ONE_PATCH

    @cached_property
    def kriging(self) -> Kriging:
        return Kriging(self.covariance, self.sites, self.neighbourhoods)

    def for_gappy_record(self, seen_share: float) -> "Prior":
        """Values that the modes have filled in show next to no error, and so dilute the scales."""
        scales = (
            ErrorScale(own.weights / seen_share) for own in (self.error_scale, self.anomaly_scale)
        )
        return replace(self, error_scale=next(scales), anomaly_scale=next(scales))

    def region(self, sites: np.ndarray) -> "Prior":
        """Some sites of a large network, as a small network of their own."""
        return replace(
            self,
            sites=self.sites.take(sites),
            neighbourhoods=Neighbourhoods.whole(len(sites)),
            withheld_error=self.withheld_error[sites],
        )

    def at_other_sites(self, sites: Locations) -> "Prior":
        """For sites whose record is unknown."""
        neighbourhoods = Neighbourhoods.for_grid(sites, len(sites), len(sites))
        moved = replace(self, sites=sites, neighbourhoods=neighbourhoods)
        variance = moved.kriging.withheld(np.empty((0, len(sites))))[1]
        return replace(moved, withheld_error=variance * self.error_scale.mean_at(sites.layers))

    @cached_property
    def site_variance(self) -> np.ndarray:
        return self.covariance.variance(self.kriging.loadings)

    @property
    def persistence(self) -> float:
        """The correlation of the sites' anomalies from one step to the next."""
        lagged = self.covariance.autocovariance(self.kriging.loadings, 1)
        return float(lagged.sum() / self.site_variance.sum())

    @cached_property
    def site_covariance(self) -> np.ndarray:
        """HCHᵀ (site, site), where H picks the sites."""
        if self.kriging.is_whole:
            return self.kriging.patch(0).solver.covariance
        return self.covariance.of(self.sites, self.sites)

    def weights(self, anomalies: np.ndarray) -> np.ndarray:
        """What `Gain.spread` needs to interpolate the ``anomalies`` (step, site)."""
        if not self.kriging.is_whole:
            return anomalies
        precision = self.kriging.patch(0).solver.precision
        weights = anomalies @ precision
        # One step of iterative refinement, since dense sites make HCHᵀ ill-conditioned.
        return weights + (anomalies - weights @ self.site_covariance) @ precision

    def expected(self, seasons: np.ndarray) -> np.ndarray:
        """The climatology (step, site)."""
        return self.climatology.at(seasons) @ self.sites.modes.T


def as_known_to(fold: Fold, kriging: Kriging) -> Kriging:
    """Kriging from the same sites, with the modes and patterns that a fold has."""
    covariance = replace(kriging.covariance, patterns=fold.patterns)
    return replace(
        kriging, covariance=covariance, sources=fold.cells.take(slice(len(kriging.sources)))
    )


def held_out_errors(
    kriging: Kriging, fold: Fold, rows: slice | np.ndarray, noise: np.ndarray | float = 0.0
) -> tuple[np.ndarray, Gain]:
    """A fold's anomalies (step, cell) in some ``rows``, less their kriging from the sites.

    The ``kriging`` must be `as_known_to` the fold. ``noise`` (step, site) is added at the sites.
    """
    gain = Gain(kriging, fold.cells.take(rows))
    at_sites = fold.anomalies[:, : len(kriging.sources)] + noise
    return fold.anomalies[:, rows] - gain.apply(at_sites), gain


def _calibrate(
    kriging: Kriging, series: TrainingSeries, folds: Sequence[Fold]
) -> tuple[ErrorScale, ErrorScale, np.ndarray]:
    """The two scales of a `Prior`, and its withheld errors.

    They come from interpolating held-out steps. The targets are the probes, or where they are
    lacking, each site given the others.
    """
    n_sites, withholds_sites = series.n_sites, series.lacks_probes
    targets = np.arange(n_sites, len(series.cells))
    if withholds_sites:
        targets = np.arange(n_sites)
    errors, predicted, totals, withheld = [], [], [], []
    for fold in folds:
        as_known, at_sites = as_known_to(fold, kriging), fold.anomalies[:, :n_sites]
        left_out, variance = as_known.withheld(at_sites)
        withheld.append(left_out)
        loadings = as_known.covariance.loadings(fold.cells.take(targets))
        totals.append(as_known.covariance.variance(loadings))
        if withholds_sites:
            errors.append(left_out[:, targets])
            predicted.append(variance[targets])
        else:
            at_probes, gain = held_out_errors(as_known, fold, targets)
            errors.append(at_probes)
            predicted.append(gain.variance - gain.explained)

    steps = np.concatenate([fold.steps for fold in folds])
    root_weights = 1 if withholds_sites else np.sqrt(series.weights)
    inflation = excess_of_new_data([e * root_weights for e in errors], steps, len(series.values))
    layers, seasons = series.cells.layers[targets], series.seasons[steps]
    squares, variance = np.vstack(errors) ** 2, np.mean(predicted, axis=0)
    anomalies = np.vstack([fold.anomalies[:, targets] for fold in folds])
    return (
        ErrorScale.fit(layers, inflation * squares, variance, seasons),
        ErrorScale.fit(
            layers,
            inflation * (squares + _RESOLVED_SHARE * anomalies**2),
            variance + _RESOLVED_SHARE * np.mean(totals, axis=0),
            seasons,
        ),
        inflation * np.mean(np.vstack(withheld) ** 2, axis=0),
    )


def fit_prior(series: TrainingSeries, n_cells: int | None = None) -> tuple[Prior, list[Fold]]:
    """See `Prior.fit`."""
    climatology = Climatology.choose(
        series.coefficients, series.seasons, series.schedule.season_step
    )
    folds = make_folds(series, climatology)
    return Prior.fit(series, climatology, folds, n_cells), folds
