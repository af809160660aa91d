"""Score a model where there is no true field, by withholding observations from its own estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.labelling import attrs_in_units, label_by_sensor
from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.contents.targets import at_pairs
from xsdeim.estimating.alerts import warn_of_copies
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.estimating.marginals import climate_spreads, normals
from xsdeim.numerics.instruments.screening import Flag
from xsdeim.numerics.instruments.withholding import block_folds, scattered_folds
from xsdeim.numerics.marginals.censored import Analysed

# Half the width of the 90 % interval, in standard deviations.
_NINETY_PERCENT = 1.645
_SCORES = {
    "rmse": "root mean square of reading less prediction",
    "bias": "mean of reading less prediction",
    "coverage": "share of the readings within the 90 % interval",
    "climatology_rmse": "root mean square of reading less climatology",
    "n_readings": "readings scored",
    "n_screened": "readings that screening kept from the scores",
    "rmse_with_screened": "rmse with the screened readings too, unless they are impossible",
}


@dataclass(frozen=True)
class _Withheld:
    """Transformed observations, with their ``bias`` and the variance of their ``noise``.

    Each lies in one of the readings' ``rows``, counted in C order, and in one of the ``cells``. It
    is withheld with the others of its ``fold``, and scored with those of its ``group``.
    """

    rows: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    bias: np.ndarray
    noise: np.ndarray
    flags: np.ndarray
    fold: np.ndarray
    group: np.ndarray


def validate(
    model: ModelContents, readings: Any, screen: bool | None, points: Any = None, *sources: Any
) -> xr.Dataset:
    """The ``sources`` are the predictors and the background."""
    if points is None:
        model.require_sensors("validate")
    inputs = Inputs.of(model, readings, points, *sources)
    whole = Estimation(model, inputs, None, Options(screen=screen))
    whole.warn()
    # Screening is done once, with all the observations.
    flags = whole.by_sensor()[0]
    values = np.where(
        flags == Flag.GOOD, whole.readings.of_all_sensors.reshape(flags.shape), np.nan
    )
    good = replace(inputs, readings=whole.readings.with_values(values))
    if points is None:
        warn_of_copies(model.all_sensors, values)
        return _validate_sensors(whole, good)
    return _validate_points(whole, good)


def _validate_sensors(whole: Estimation, good: Inputs) -> xr.Dataset:
    model, readings = whole.model, good.readings
    cells, (flags, bias, noise) = model.all_sensors.cells, whole.by_sensor()
    values = model.transforms.forward(whole.readings.of_all_sensors, cells).reshape(flags.shape)
    rows, sensors = where = np.nonzero(flags != Flag.MISSING)
    folds = scattered_folds(model.basis.cells(cells))
    values, bias, noise, flags = (each[where] for each in (values, bias, noise, flags))
    withheld = _Withheld(rows, cells[sensors], values, bias, noise, flags, folds[sensors], sensors)

    def without(fold: int) -> Inputs:
        values = np.where(folds == fold, np.nan, readings.of_all_sensors)
        return replace(good, readings=readings.with_values(values))

    scores = _scores(whole, withheld, without, len(cells))
    return label_by_sensor(model, _as_dataset(model, scores, "sensor"))


def _validate_points(whole: Estimation, good: Inputs) -> xr.Dataset:
    model, is_given = whole.model, whole.point_numbers >= 0
    points, is_good = whole.points.take(is_given), whole.good_points()[is_given]
    if good.points is None or not is_good.any():
        raise ValueError(
            "None of the points can be scored. Check their positions, times and units, or leave "
            "points out to score the fixed sensors."
        )
    distinct, where = np.unique(points.cells, return_inverse=True)
    folds, given = block_folds(model.basis.cells(distinct))[where], good.points
    withheld = _Withheld(
        whole.point_rows[is_given],
        points.cells,
        points.values,
        bias=np.zeros(len(folds)),
        noise=points.noise**2,
        flags=np.where(is_good, Flag.GOOD, Flag.OUTLIER),
        fold=folds,
        group=model.grid.owners(points.cells),
    )

    def without(fold: int) -> Inputs:
        return replace(
            good, points=given.take(whole.point_numbers[is_given][is_good & (folds != fold)])
        )

    names = [field.name for field in model.grid.fields]
    result = _as_dataset(model, _scores(whole, withheld, without, len(names)), "variable")
    return (
        result.assign_coords(variable=names) if model.grid.is_dataset else result.isel(variable=0)
    )


def _scores(
    whole: Estimation, withheld: _Withheld, without: Callable[[int], Inputs], n_groups: int
) -> dict[str, np.ndarray]:
    """Each score (group). ``without`` gives what a fold leaves."""
    model, n_rows = whole.model, math.prod(whole.readings.shape)
    means, errors = np.empty((2, len(withheld.rows)))
    for fold in np.unique(withheld.fold).tolist():
        rest = Estimation(model, without(fold), None, Options(screen=False))
        own = withheld.fold == fold
        where = n_rows, withheld.rows[own], withheld.cells[own]
        means[own] = at_pairs(model.basis, rest.fields, *where)
        errors[own] = at_pairs(model.basis, rest.errors, *where)
    seasons = row_seasons(model, whole.readings)
    normal, spread = (
        at_pairs(model.basis, partial(each, model, seasons), n_rows, withheld.rows, withheld.cells)
        for each in (normals, climate_spreads)
    )
    misses, is_covered = _misses(model, withheld, Analysed(means, errors, normal, spread))
    anomalies = _misses(model, withheld, Analysed(normal, spread, normal, spread))[0]
    # Padding between the steps has no estimate.
    is_good, is_possible = (withheld.flags == Flag.GOOD), withheld.flags != Flag.IMPOSSIBLE
    is_good &= ~np.isnan(misses)

    def count(among: np.ndarray) -> np.ndarray:
        return np.bincount(withheld.group[among], minlength=n_groups)

    def mean(values: np.ndarray, among: np.ndarray = is_good) -> np.ndarray:
        total = np.bincount(withheld.group[among], values[among], n_groups)
        return total / np.where(count(among) > 0, count(among), np.nan)

    return {
        "rmse": np.sqrt(mean(misses**2)),
        "bias": mean(misses),
        "coverage": mean(is_covered),
        "climatology_rmse": np.sqrt(mean(anomalies**2)),
        "n_readings": count(is_good),
        "n_screened": count(withheld.flags != Flag.GOOD),
        "rmse_with_screened": np.sqrt(mean(misses**2, is_possible & ~np.isnan(misses))),
    }


def _misses(
    model: ModelContents, withheld: _Withheld, field: Analysed
) -> tuple[np.ndarray, np.ndarray]:
    """Each observation less its prediction in the field's units, and whether its interval holds."""
    owners, bias = model.grid.owners(withheld.cells), withheld.bias
    error, spread = (np.sqrt(each**2 + withheld.noise) for each in (field.error, field.spread))
    misses = withheld.values - bias - field.mean.clip(*model.bounds[owners].T)
    is_covered = np.abs(misses) <= _NINETY_PERCENT * error
    for number in np.flatnonzero(model.transforms.applies).tolist():
        law, own = model.distributions[number], owners == number
        reading = (each[own] for each in (field.mean + bias, error, field.normal + bias, spread))
        centre, scale = law.latent(Analysed(*reading))
        seen = law.transform.inverse(withheld.values[own])
        low, high = (law.value(centre + sign * _NINETY_PERCENT * scale) for sign in (-1, 1))
        misses[own], is_covered[own] = (
            seen - law.mean(centre, scale),
            (low <= seen) & (seen <= high),
        )
    return misses, is_covered


def _as_dataset(model: ModelContents, scores: dict[str, np.ndarray], dim: str) -> xr.Dataset:
    result = xr.Dataset({n: (dim, v, attrs_in_units(model, _SCORES[n])) for n, v in scores.items()})
    for name in ("coverage", "n_readings", "n_screened"):
        result[name].attrs["units"] = "1"
    return result
