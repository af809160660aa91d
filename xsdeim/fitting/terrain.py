"""Fit a model's surfaces, and say how good its maps are at places that it never saw."""

from dataclasses import replace

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.heights import has_sea_floor
from xsdeim.contents.model import ModelContents
from xsdeim.contents.terrain import Terrain
from xsdeim.labels.sites.covariates import GivenCovariates
from xsdeim.messages import warn
from xsdeim.numerics.prior.folds import TrainingSeries

# Fewer cells above the sea are the coast of a field of the ocean.
_SOME_LAND = 0.1


def fit_terrain(basis: BasisContents, series: TrainingSeries, given: GivenCovariates) -> Terrain:
    terrain = Terrain(basis, given.heights).given(series)
    used = np.empty(0) if terrain.heights is None else terrain.heights[basis.pod.valid]
    if has_sea_floor(used) and np.mean(used > 0) > _SOME_LAND:
        warn(
            "The heights include both land and the sea floor. For a field of the air, give the "
            "sea a height of zero, with .clip(min=0)."
        )
    if given.covariates:
        numbers = tuple(n for n, each in enumerate(given.covariates) for _ in each.labels)
        by_cell = given.in_valid_cells(basis.grid, basis.pod.valid)
        terrain = replace(terrain, covariates=by_cell, covariate_numbers=numbers)
    return terrain.tuned()


def with_scores_of_the_map(model: ModelContents, given: GivenCovariates) -> ModelContents:
    """Put each covariate's gain into the summary, and for stations alone the error between them."""
    summary, terrain = dict(model.summary), model.terrain
    fields = [n for n in range(len(model.grid.fields)) if (n, False) in terrain.fits]
    if gains := _gains(terrain, fields, given):
        summary["covariates"] = gains
    if given.as_predictors:
        static = {
            name: {"at withheld places": gains.get(name, 0.0)} for name in given.as_predictors
        }
        summary["predictors"] = summary.get("predictors", {}) | static
    if fields and model.is_of_stations:
        # At the stations themselves the error is next to none, so that of kriging adds to it.
        of_the_map, of_the_mean = np.transpose([terrain.withheld_errors(n) for n in fields])
        between = np.sqrt(np.mean(of_the_map / np.where(of_the_mean > 0, of_the_mean, np.inf)))
        errors = summary["cross_validated_error"].items()
        summary["cross_validated_error"] = {n: float(np.hypot(e, between)) for n, e in errors}
    return replace(model, summary=summary)


def _gains(terrain: Terrain, fields: list[int], given: GivenCovariates) -> dict[str, float]:
    """The share of the RMSE at withheld cells that each removes, beside the others."""
    gains, drifts = {}, [terrain.fits[n, terrain.has_heights(n)].drifts for n in fields]
    if by_layer := [drift.gains for own in drifts for drift in own if drift is not None]:
        names = (each.name for each in given.covariates)
        gains = dict(zip(names, np.mean(by_layer, axis=0).tolist(), strict=True))
    high = [n for n in fields if terrain.has_heights(n)]
    if high and (given.covariates or given.elevation):
        squares = [
            [terrain.withheld_errors(n, with_heights=h)[0] for n in high] for h in (True, False)
        ]
        name = "elevation" if given.elevation is None else given.elevation.name
        gains[name] = float(1 - np.mean(np.sqrt(squares[0] / np.maximum(squares[1], 1e-300))))
    return gains
