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
from xsdeim.contents.targets import Target, as_observed
from xsdeim.estimating.alerts import warn_of_copies
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options, are_means
from xsdeim.estimating.marginals import climate_spreads, normals
from xsdeim.labels.points.binning import lies_within
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.instruments.screening import Flag
from xsdeim.numerics.instruments.withholding import block_folds, scattered_folds
from xsdeim.numerics.marginals.censored import Analysed
from xsdeim.scoring.new_places import between_the_others

# Half the width of the 90 % interval, in standard deviations.
_NINETY_PERCENT = 1.645
# The error of a footprint's prediction comes from so many samples.
_N_SAMPLES = 48
# Each fold of stations costs a run of the model and a map, and leaves each its near neighbours.
_FOLDS_AS_NEW = 8
_PREDICTIONS = {
    "prediction": "reading predicted without the station and its history",
    "standard_error": "standard error of the prediction",
}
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
    """Transformed observations that were ``seen``, with their ``bias``.

    Their steps are rows of the readings, counted in C order. Each is withheld with the others of
    its ``fold``, and scored with those of its ``group``. One that ``is_mean`` keeps to the bounds.
    """

    seen: Observations
    bias: np.ndarray
    flags: np.ndarray
    fold: np.ndarray
    group: np.ndarray
    is_mean: np.ndarray | bool = True


def validate(
    model: ModelContents,
    readings: Any,
    screen: bool | None,
    points: Any = None,
    *sources: Any,
    as_new: bool = False,
) -> xr.Dataset:
    """The ``sources`` are the predictors and the background."""
    if as_new not in (True, False):
        raise TypeError(f"as_new must be True or False, not {as_new!r}.")
    if as_new and points is not None:
        raise ValueError("Points have no history, and are always scored as new. Leave as_new out.")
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
        return _validate_sensors(whole, good, as_new)
    return _validate_points(whole, good)


def _validate_sensors(whole: Estimation, good: Inputs, as_new: bool) -> xr.Dataset:
    model, readings = whole.model, good.readings
    cells, (flags, bias, noise) = model.all_sensors.cells, whole.by_sensor()
    values = model.transforms.forward(whole.readings.of_all_sensors, cells).reshape(flags.shape)
    rows, sensors = where = np.nonzero(flags != Flag.MISSING)
    folds = _folds_as_new(model) if as_new else scattered_folds(model.basis.cells(cells))
    if as_new and not model.is_of_stations:
        bias, noise = _without_calibration(model, bias, noise)
    values, bias, noise, flags = (each[where] for each in (values, bias, noise, flags))
    withheld = _Withheld(
        Observations(rows, cells[sensors], values, noise), bias, flags, folds[sensors], sensors
    )

    def without(fold: int) -> Inputs:
        values = np.where(folds == fold, np.nan, readings.of_all_sensors)
        return replace(good, readings=readings.with_values(values))

    if as_new and model.is_of_stations:
        field = _predicted_between(whole, withheld, without, folds)
    else:
        field = _predicted(whole, withheld, without)
    result = _as_dataset(model, _scores(model, withheld, field, len(cells)), "sensor")
    if as_new:
        predicted = _predictions(model, withheld, field)
        for name, own in zip(_PREDICTIONS, predicted, strict=False):
            by_row = np.full(readings.of_all_sensors.shape, np.nan).reshape(-1, len(cells))
            by_row[where] = own
            variable = (*readings.leading, "sensor"), by_row.reshape(*readings.shape, -1)
            result[name] = *variable, attrs_in_units(model, _PREDICTIONS[name])
        result = result.assign_coords(
            readings.coords.to_dataset().drop_dims("sensor", errors="ignore").coords
        )
    return label_by_sensor(model, result)


def _folds_as_new(model: ModelContents) -> np.ndarray:
    """All variables of a station go together."""
    cells = model.all_sensors.cells
    _, firsts, station = np.unique(
        model.basis.cell_table["point"][cells], axis=0, return_index=True, return_inverse=True
    )
    if model.is_of_stations and len(firsts) < 2:
        raise ValueError("A map needs stations at two places, for either to be withheld.")
    return scattered_folds(model.basis.cells(cells[firsts]), _FOLDS_AS_NEW)[station.ravel()]


def _without_calibration(
    model: ModelContents, bias: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A new sensor's bias is unknown, so its variable's typical one adds to a typical noise."""
    owners = model.grid.owners(model.all_sensors.cells)
    alike = owners[:, None] == np.unique(owners)
    typical = np.nan_to_num(noise + bias**2) @ (alike / alike.sum(axis=0))
    return np.zeros_like(bias), typical @ alike.T


def _validate_points(whole: Estimation, good: Inputs) -> xr.Dataset:
    model, is_given = whole.model, whole.point_numbers >= 0
    points, is_good = whole.points.take(is_given), whole.good_points()[is_given]
    if whole.given is None or not is_good.any():
        raise ValueError(
            "None of the points can be scored. Check their positions, times and units, or leave "
            "points out to score the fixed sensors."
        )
    distinct, where = np.unique(points.cells, return_inverse=True)
    folds, given = block_folds(model.basis.cells(distinct))[where], whole.given
    withheld = _Withheld(
        points.observations(whole.point_rows[is_given]),
        bias=np.zeros(len(folds)),
        flags=np.where(is_good, Flag.GOOD, Flag.OUTLIER),
        fold=folds,
        group=model.grid.owners(points.cells),
        is_mean=are_means(model, points),
    )

    def without(fold: int) -> Inputs:
        return replace(
            good, points=given.take(whole.point_numbers[is_given][is_good & (folds != fold)])
        )

    names = [field.name for field in model.grid.fields]
    result = _as_dataset(
        model,
        _scores(model, withheld, _predicted(whole, withheld, without), len(names)),
        "variable",
    )
    return (
        result.assign_coords(variable=names) if model.grid.is_dataset else result.isel(variable=0)
    )


def _predicted_between(
    whole: Estimation, withheld: _Withheld, without: Callable[[int], Inputs], folds: np.ndarray
) -> Analysed:
    """As `_predicted`, from the map between the other stations. Each sensor has its fold."""
    model, parts = whole.model, np.full((4, len(withheld.seen)), np.nan)
    for fold in np.unique(withheld.fold).tolist():
        rest, sensors = (
            Estimation(model, without(fold), None, Options(screen=False)),
            np.flatnonzero(folds == fold),
        )
        found, own = (
            between_the_others(rest, model.all_sensors.cells[sensors]),
            withheld.fold == fold,
        )
        where = withheld.seen.steps[own], np.searchsorted(sensors, withheld.group[own])
        parts[:, own] = [each[where] for each in vars(found).values()]
    return Analysed(*parts)


def _predicted(
    whole: Estimation, withheld: _Withheld, without: Callable[[int], Inputs]
) -> Analysed:
    """The field as each observation sees it. ``without`` gives what a fold leaves."""
    model, n_rows = whole.model, math.prod(whole.readings.shape)
    seen, (means, errors) = withheld.seen, np.full((2, len(withheld.seen)), np.nan)
    # A mean that began before the readings has no prediction.
    is_whole = (seen.spans == 1) | lies_within(
        model.network.clock, whole.readings.times, seen.steps * (seen.spans > 1), seen.spans
    )
    for fold in np.unique(withheld.fold[is_whole]).tolist():
        rest = Estimation(model, without(fold), None, Options(screen=False))
        own = (withheld.fold == fold) & is_whole
        means[own] = as_observed(model.basis, rest.fields, n_rows, seen.take(own))
        errors[own] = _errors(rest, n_rows, seen.take(own))
    seasons, inside = (
        row_seasons(model, whole.readings),
        replace(seen, spans=np.where(is_whole, seen.spans, 1)),
    )
    normal, spread = (
        as_observed(model.basis, partial(each, model, seasons), n_rows, inside)
        for each in (normals, climate_spreads)
    )
    return Analysed(means, errors, normal, spread)


def _scores(
    model: ModelContents, withheld: _Withheld, field: Analysed, n_groups: int
) -> dict[str, np.ndarray]:
    """Each score (group), in the field's units."""
    seen = model.transforms.inverse(withheld.seen.values, withheld.seen.homes)
    predicted, _, low, high = _predictions(model, withheld, field)
    misses, is_covered = seen - predicted, (low <= seen) & (seen <= high)
    climate = replace(field, mean=field.normal, error=field.spread)
    anomalies = seen - _predictions(model, withheld, climate)[0]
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


def _errors(estimation: Estimation, n_rows: int, seen: Observations) -> np.ndarray:
    """The standard error of what an estimation predicts for some observations."""
    basis, errors, is_plain = estimation.model.basis, np.empty(len(seen)), seen.is_plain
    errors[is_plain] = as_observed(basis, estimation.errors, n_rows, seen.take(is_plain))

    def deviations(target: Target) -> list[Array]:
        return [estimation.errors(target)[0] * estimation.unit_errors(target, _N_SAMPLES, 0)[0]]

    if not is_plain.all():
        sampled = as_observed(basis, deviations, n_rows, seen.take(~is_plain), _N_SAMPLES)
        errors[~is_plain] = np.sqrt(np.mean(sampled**2, axis=0))
    return errors


def _predictions(model: ModelContents, withheld: _Withheld, field: Analysed) -> np.ndarray:
    """For each observation, its mean, its standard error, and the ends of its 90 % interval."""
    owners, bias = model.grid.owners(withheld.seen.homes), withheld.bias
    error, spread = (np.sqrt(each**2 + withheld.seen.noise) for each in (field.error, field.spread))
    mean = np.where(withheld.is_mean, field.mean.clip(*model.bounds[owners].T), field.mean)
    mean, reach = mean + bias, _NINETY_PERCENT * error
    result = np.array([mean, error, mean - reach, mean + reach])
    for number in np.flatnonzero(model.transforms.applies).tolist():
        law, own = model.distributions[number], owners == number
        reading = (each[own] for each in (field.mean + bias, error, field.normal + bias, spread))
        centre, scale = law.latent(Analysed(*reading))
        ends = (law.value(centre + sign * _NINETY_PERCENT * scale) for sign in (-1, 1))
        result[:, own] = law.mean(centre, scale), law.deviation(centre, scale), *ends
    return result


def _as_dataset(model: ModelContents, scores: dict[str, np.ndarray], dim: str) -> xr.Dataset:
    result = xr.Dataset({n: (dim, v, attrs_in_units(model, _SCORES[n])) for n, v in scores.items()})
    for name in ("coverage", "n_readings", "n_screened"):
        result[name].attrs["units"] = "1"
    return result
