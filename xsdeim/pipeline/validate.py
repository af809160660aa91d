"""Score a model where there is no true field, by withholding observations from its own estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.numerics.estimation.background.run import Run
from xsdeim.numerics.estimation.fields import Estimate
from xsdeim.numerics.estimation.instruments.screening import Flag
from xsdeim.numerics.estimation.withholding import block_folds, scattered_folds
from xsdeim.pipeline.alerts import warn_of_copies
from xsdeim.pipeline.analyse import Analysis
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.given import Given, Request
from xsdeim.pipeline.label import attrs_in_units, label_by_sensor
from xsdeim.pipeline.predicted import row_seasons
from xsdeim.pipeline.targets import at_pairs

_NINETY_PERCENT = 1.645
_SCORES = {
    "rmse": "root mean square of reading less prediction",
    "bias": "mean of reading less prediction",
    "coverage": "share of the readings within the 90 % interval",
    "climatology_rmse": "root mean square of reading less climatology",
    "n_readings": "readings scored",
}


@dataclass(frozen=True)
class _Withheld:
    """Observations in the field's units and without their bias, with the variance of their noise.

    Each lies in one of the readings' ``rows``, counted in C order, and in one of the ``cells``. It
    is withheld with the others of its ``fold``, and scored with those of its ``group``.
    """

    rows: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    fold: np.ndarray
    group: np.ndarray


def validate(
    model: ModelContents, readings: Any, screen: bool | None, points: Any = None, *sources: Any
) -> xr.Dataset:
    """The ``sources`` are the predictors and the background."""
    if points is None:
        model.require_sensors("validate")
    given = Given.of(model, readings, points, *sources)
    whole = Analysis(model, given, None, Request(screen=screen))
    whole.warn()
    # Screening is done once, with all the observations.
    flags = whole.gather(lambda run: run.flags, int(Flag.MISSING))
    values = np.where(
        flags.reshape(whole.readings.values.shape) == Flag.GOOD, whole.readings.values, np.nan
    )
    good = replace(given, readings=replace(whole.readings, values=values))
    if points is None:
        warn_of_copies(model.network, values)
        return _validate_sensors(whole, good)
    return _validate_points(whole, good)


def _validate_sensors(whole: Analysis, good: Given) -> xr.Dataset:
    model, readings = whole.model, good.readings
    cells, n_rows = model.network.cells, math.prod(readings.shape)
    bias, noise = np.hsplit(whole.gather(Run.sensor_errors).reshape(n_rows, -1), 2)
    unbiased = readings.values.reshape(n_rows, -1) - bias
    rows, sensors = np.nonzero(~np.isnan(unbiased))
    folds = scattered_folds(model.basis.cells(cells))
    withheld = _Withheld(
        rows, cells[sensors], unbiased[rows, sensors], noise[rows, sensors], folds[sensors], sensors
    )

    def without(fold: int) -> Given:
        values = np.where(folds == fold, np.nan, readings.values)
        return replace(good, readings=replace(readings, values=values))

    scores = _scores(whole, withheld, without, len(cells))
    return label_by_sensor(model, _as_dataset(model, scores, "sensor"))


def _validate_points(whole: Analysis, good: Given) -> xr.Dataset:
    model, is_good = whole.model, whole.good_points()
    points, rows = whole.points.take(is_good), whole.point_rows[is_good]
    if not len(rows):
        raise ValueError(
            "None of the points can be scored. Check their positions, times and units, or leave "
            "points out to score the fixed sensors."
        )
    distinct, where = np.unique(points.cells, return_inverse=True)
    folds = block_folds(model.basis.cells(distinct))[where]
    fields = model.grid.owners(points.cells)
    withheld = _Withheld(rows, points.cells, points.values, points.noise**2, folds, fields)
    names = [field.name for field in model.grid.fields]
    scores = _scores(
        whole, withheld, lambda fold: replace(good, points=points.take(folds != fold)), len(names)
    )
    result = _as_dataset(model, scores, "variable")
    return (
        result.assign_coords(variable=names) if model.grid.is_dataset else result.isel(variable=0)
    )


def _scores(
    whole: Analysis,
    withheld: _Withheld,
    without: Callable[[int], Given],
    n_groups: int,
) -> dict[str, np.ndarray]:
    """Each score (group). ``without`` gives what a fold leaves."""
    model, n_rows = whole.model, math.prod(whole.readings.shape)
    predicted, errors = np.empty((2, len(withheld.rows)))
    for fold in np.unique(withheld.fold).tolist():
        rest = Analysis(model, without(fold), None, Request(screen=False, with_errors=True))
        own = withheld.fold == fold
        where = n_rows, withheld.rows[own], withheld.cells[own]
        predicted[own] = at_pairs(model.basis, rest.fields, *where)
        errors[own] = at_pairs(model.basis, rest.errors, *where)
    low, high = model.bounds[model.grid.owners(withheld.cells)].T
    misses = withheld.values - predicted.clip(low, high)
    climatology = Estimate(model.estimator.prior.climatology.at(row_seasons(model, whole.readings)))
    normal = at_pairs(
        model.basis, lambda cells: cells.expand(climatology), n_rows, withheld.rows, withheld.cells
    )
    counts = np.bincount(withheld.group, minlength=n_groups)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(withheld.group, values, n_groups) / np.where(counts > 0, counts, np.nan)

    return {
        "rmse": np.sqrt(mean(misses**2)),
        "bias": mean(misses),
        "coverage": mean(misses**2 <= _NINETY_PERCENT**2 * (errors**2 + withheld.noise)),
        "climatology_rmse": np.sqrt(mean((withheld.values - normal) ** 2)),
        "n_readings": counts,
    }


def _as_dataset(model: ModelContents, scores: dict[str, np.ndarray], dim: str) -> xr.Dataset:
    result = xr.Dataset({n: (dim, v, attrs_in_units(model, _SCORES[n])) for n, v in scores.items()})
    for name in ("coverage", "n_readings"):
        result[name].attrs["units"] = "1"
    return result
