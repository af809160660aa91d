"""Calibrate a model's instruments on their past readings."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.contents.model import AddedSensors, ModelContents
from xsdeim.contents.targets import AtCells
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.first_guess.predictors.stage import check_predictors, static_predictors
from xsdeim.first_guess.stages import guess_without_observations
from xsdeim.fitting.cross_validate import cross_validated_errors
from xsdeim.fitting.distributions import with_distributions
from xsdeim.fitting.instruments import (
    calibrate_instruments,
    field_at_readings,
    height_errors,
    read_history,
    with_instruments,
)
from xsdeim.fitting.residuals import with_residual_model
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.readings.network import Readings, SensorNetwork
from xsdeim.labels.sources import read_sources
from xsdeim.labels.time.bounds import read_series
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.first_guess.sdeim.held_out import held_out_analyses
from xsdeim.numerics.first_guess.sdeim.run import warm_memories
from xsdeim.numerics.first_guess.sdeim.training import SensorCells, train_estimator
from xsdeim.numerics.instruments.errors import Cycle, Instruments
from xsdeim.numerics.prior.folds import make_folds
from xsdeim.numerics.prior.new_data import independent_count, lag_correlation
from xsdeim.storage.migrations.states import upgraded
from xsdeim.storage.states import read_series_states, write_state

# Of an added sensor's scatter about the analysis, at least this share of the variance is noise.
_LEAST_NOISE_SHARE = 0.1
# In standard errors: a bias this large is real, whatever those of the other sensors are.
_CLEAR_BIAS = 3


def calibrate(
    model: ModelContents, readings: Any, field: Data | None, predictors: Any = None
) -> ModelContents:
    """The model with calibrated instruments, and retrained for their noise if it has a recipe."""
    check_predictors(model, predictors := static_predictors(model, predictors)[0])
    network, n_own = model.all_sensors, len(model.network.cells)
    history = read_history(model.basis, network, readings)
    truth = np.full(history.values.shape, np.nan)
    if field is not None:
        at_sensors = read_series(model.grid, network.clock, field, network.cells)
        truth = field_at_readings(network, history, at_sensors)
        truth = model.transforms.forward(truth, network.cells)
        if np.isnan(truth - history.values).all():
            warn(
                "The field has no step in common with the readings, so they are calibrated alone. "
                "Check the times of both, and select one member of an ensemble."
            )
    history = history.split(n_own)
    if not np.isnan(history.values).all():
        model = _calibrate_own(model, replace(history, added=None), truth[..., :n_own], predictors)
    if history.added is None:
        return model
    return calibrate_added(model, history, truth[..., n_own:], predictors)


def calibrate_added(
    model: ModelContents, history: Readings, truth: np.ndarray, predictors: Any, first: int = 0
) -> ModelContents:
    """Calibrate the added sensors, from the ``first`` on, that have readings in the ``history``.

    Where their ``truth`` is unknown, the analysis of the model's own sensors stands in for it. The
    variance of that analysis is then taken off their noise, and their bias is shrunk by the share
    of it that the analysis's own mean error could explain.
    """
    assert model.added is not None
    assert history.added is not None
    basis, network, before = model.basis, model.added.network, model.added.instruments
    cells, has_readings = network.cells, ~np.isnan(history.added.values)
    chosen = first + np.flatnonzero(has_readings.reshape(-1, len(cells)).any(axis=0)[first:])
    if not len(chosen):
        return model
    owners, scale = model.grid.owners(cells), basis.cell_table["scale"][cells]
    analysed, error = _analysed_at(model, history, predictors, cells)
    squares = np.where(has_readings & np.isnan(truth), np.nan_to_num(error) ** 2, 0).reshape(
        -1, len(cells)
    )
    n_readings = has_readings.reshape(squares.shape).sum(axis=0)
    unknown = squares.sum(axis=0) / np.maximum(n_readings, 1)
    sites, distinct = pd.factorize(cells)
    stated = replace(before, sites=sites, is_censored=model.piles[owners])
    known = SensorCells(basis.pod.mean[cells], basis.truncation[cells], scale, np.zeros(len(cells)))
    past = history.added, np.where(np.isnan(truth), analysed, truth), before.bias.mean / scale
    with limit_blas():
        prior = model.estimator.prior.at_other_sites(basis.cells(distinct))
        learnt, described = calibrate_instruments(
            model.transforms, network, prior, stated, known, *past
        )
    total, unknown = learnt.variance.mean, unknown * scale**2
    least = np.maximum(_LEAST_NOISE_SHARE * total, (model.point_noise[owners] * scale) ** 2)
    found = learnt.bias.mean - before.bias.mean
    trust, doubt = _trust_in(model, found[chosen], unknown[chosen], n_readings[chosen])
    weights = learnt.bias.weights[:, chosen] * trust
    weights[0] += (1 - trust) * before.bias.mean[chosen]
    variance = np.maximum(total - unknown, np.minimum(least, total))[chosen] + doubt
    every = np.arange(len(chosen))
    instruments = Instruments.of(
        before.bias.with_sensors(chosen, replace(learnt.bias, weights=weights), every),
        before.variance.with_sensors(chosen, Cycle.constant(variance), every),
    )
    counts = np.nan_to_num(network.table.get("n_readings", np.zeros(len(cells)))).astype(int)
    counts[chosen] = described.table["n_readings"].values[chosen]
    network = with_instruments(model.transforms, network, instruments, scale, counts)
    return replace(model, added=AddedSensors(network, instruments))


def _trust_in(
    model: ModelContents, biases: np.ndarray, variance: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each bias to keep, and the variance of its error then.

    The ``biases`` were found against so many steps of an analysis with this error ``variance``,
    whose mean has the variance v. If true biases have the variance τ², the share is τ² / (τ² + v).
    τ² is that of the model's own sensors, unless these biases clearly show more.
    """
    series, own = model.series, model.estimator.instruments.bias.mean
    with limit_blas():
        errors = held_out_analyses(
            model.estimator, series, np.zeros((len(series.values), len(own)))
        )[3]
    persistence = lag_correlation(errors, np.arange(len(errors)))
    of_the_mean = variance / independent_count(counts, persistence)
    shown = max(own @ own / max(len(own), 1), np.mean(biases**2 - 2 * of_the_mean), 1e-12)
    prior = np.maximum(shown, biases**2 - _CLEAR_BIAS**2 * of_the_mean)
    trust = prior / (prior + of_the_mean)
    return trust, trust * of_the_mean


def _analysed_at(
    model: ModelContents, history: Readings, predictors: Any, cells: np.ndarray
) -> list[np.ndarray]:
    """The field and its error (..., step, cell), and NaN where none of the own sensors reports."""
    shape, is_silent = (
        (*history.values.shape[:-1], len(cells)),
        np.isnan(history.values).all(axis=-1),
    )
    if is_silent.all():
        return [np.full(shape, np.nan)] * 2
    values = model.transforms.inverse(history.values, model.network.cells)
    inputs = Inputs.of(model, history.with_values(values), None, predictors, needs_predictors=False)
    estimation, there = (
        Estimation(model, inputs, None, Options()),
        AtCells(model.basis, cells),
    )
    results = (np.reshape(each(there)[0], shape) for each in (estimation.fields, estimation.errors))
    return [np.where(is_silent[..., None], np.nan, each) for each in results]


def _calibrate_own(
    model: ModelContents, history: Readings, truth: np.ndarray, predictors: Any
) -> ModelContents:
    network = model.network
    plain = with_distributions(_with_errors(model, *_learn(model, history, truth)))
    if (residual := model.residual_model) is None:
        return plain
    instruments = plain.estimator.instruments.rescaled(
        residual.estimator.scale / model.estimator.scale
    )
    sources = {}
    if predictors is not None:
        dims = model.grid.time_dim, history.extra
        sources["predictors"] = read_sources(predictors, "predictors", *dims)
    guess = guess_without_observations(model, history, sources)
    # Less the first guess, readings that have no field to go by tell their errors better.
    lacks_field = (np.isnan(truth) & ~np.isnan(history.values)).any(axis=-1).ravel()
    if lacks_field.any() and guess.uses_residual_model[lacks_field].mean() > 0.5:
        (guessed,) = guess.by_row.at(AtCells(model.basis, network.cells))
        guessed = np.where(guess.uses_residual_model[:, None], guessed, np.nan).reshape(truth.shape)
        with warnings.catch_warnings(action="ignore"):
            learnt = _learn(
                residual, replace(history, values=history.values - guessed), truth - guessed
            )
        instruments = replace(learnt[0], most_repeats=instruments.most_repeats)
        plain = replace(plain, network=learnt[1])
    return with_residual_model(plain, _with_errors(residual, instruments, plain.network))


def _learn(
    model: ModelContents, history: Readings, truth: np.ndarray
) -> tuple[Instruments, SensorNetwork]:
    network, estimator = model.network, model.estimator
    with limit_blas():
        bias = height_errors(model.terrain, network)[0]
        is_censored = model.piles[model.grid.owners(network.cells)]
        stated = replace(estimator.instruments, is_censored=is_censored)
        known = estimator.prior, stated, model.sensor_cells
        return calibrate_instruments(model.transforms, network, *known, history, truth, bias)


def _with_errors(
    model: ModelContents, instruments: Instruments, network: SensorNetwork
) -> ModelContents:
    estimator, recipe = replace(model.estimator, instruments=instruments), model.recipe
    prior, cells, summary = estimator.prior, model.sensor_cells, dict(model.summary)
    with limit_blas():
        if recipe is not None:
            series, folds = model.series, make_folds(model.series, prior.climatology)
            trained = train_estimator(
                series, prior, folds, instruments, cells, recipe.settings, recipe.seed
            )
            estimator = trained.estimator
            errors = cross_validated_errors(model.basis, series, trained)
            summary |= {**trained.choices, "cross_validated_error": errors}
    identity = estimator.identity(model.identity)
    old = model.warm_state
    members = dict(old["age"].sizes)
    ends = read_series_states(
        old, model.estimator.blank_memory(), members, partial(upgraded, model)
    )
    if recipe is not None:
        memories = warm_memories(estimator, model.series)
        ends = [replace(end, memory=memory) for memory, end in zip(memories, ends, strict=True)]
    warm_state = write_state(identity, ends, members, old.coords, old.time_axis)
    summary |= estimator.describe(network.clock.seasons)
    return replace(
        model,
        network=network,
        estimator=estimator,
        identity=identity,
        warm_state=warm_state,
        summary=summary,
    ).with_sdeim_errors()
