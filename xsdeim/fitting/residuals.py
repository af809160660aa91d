"""Fit the stages of the first guess, and a second estimator to what they leave."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from xsdeim.contents.model import ModelContents, Recipe
from xsdeim.contents.probes import SampledCells
from xsdeim.contents.record import TrainingRecord
from xsdeim.contents.targets import OnGrid
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.stages import STAGES
from xsdeim.fitting.cross_validate import cross_validated_errors
from xsdeim.fitting.decompose import PodPlan
from xsdeim.labels.grid.records import masked_floats
from xsdeim.numerics.blocks.engine import as_dask, limit_blas
from xsdeim.numerics.first_guess.sdeim.run import warm_memories
from xsdeim.numerics.first_guess.sdeim.training import SensorCells, train_estimator
from xsdeim.numerics.pod.result import PodRequest
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.prior.prior import fit_prior
from xsdeim.storage.states import read_series_states, with_residual_part, write_state


def fit_stages(
    model: ModelContents,
    training: TrainingRecord,
    present: np.ndarray,
    archives: Mapping[str, Any],
    recipe: Recipe,
    has_patches: bool,
) -> ModelContents:
    """Fit each stage on the held-out residuals of those before it. See `Stage.fit`."""
    residuals = training
    for stage in STAGES:
        if (fitted := stage.fit(model, residuals, present, archives.get(stage.name))) is None:
            continue
        identity = hashlib.sha256(model.identity.encode() + fitted.digest).hexdigest()[:32]
        model = replace(
            model,
            learnt={**model.learnt, stage.name: fitted.learnt},
            identity=identity,
            warm_state=model.warm_state.assign_attrs(model=identity),
            summary=model.summary | {stage.name: fitted.summary},
        )
        if fitted.held_out is not None:
            residuals = _less(residuals, fitted.held_out, model)
    if residuals is training:
        return model
    return with_residual_model(model, _fit_to(residuals, model, recipe, has_patches))


def with_residual_model(model: ModelContents, residual: ModelContents) -> ModelContents:
    """The residual estimator's errors are relative to the residuals, and are rescaled."""
    size = (
        residual.basis.pod.variance @ model.basis.pod.norm_weights / model.basis.pod.total_variance
    ) ** 0.5
    errors = model.summary["cross_validated_error"] | {
        "sdeim with predictors": float(size * residual.summary["cross_validated_error"]["sdeim"])
    }
    return replace(
        model,
        residual_model=residual,
        warm_state=with_residual_part(model.warm_state, residual.warm_state),
        summary=model.summary | {"cross_validated_error": errors},
    )


def _less(training: TrainingRecord, guess: FirstGuess, model: ModelContents) -> TrainingRecord:
    """The record less a first guess. It is lazy if either is."""
    grid, record = model.grid, training.record
    is_lazy = record.is_lazy or any(
        isinstance(each, da.Array) for term in guess.terms for each in term
    )
    arrays = [
        (each if isinstance(each, da.Array) else as_dask(each, "auto")) if is_lazy else each
        for each in record.arrays
    ]
    chunks = [each.chunks if isinstance(each, da.Array) else None for each in arrays]
    guesses = guess.at(OnGrid(model.basis, grid, chunks))
    arrays = [masked_floats(u, f) - g for u, f, g in zip(arrays, grid.fields, guesses, strict=True)]
    return replace(training, record=replace(record, arrays=arrays))


def _fit_to(
    residuals: TrainingRecord, plain: ModelContents, recipe: Recipe, has_patches: bool
) -> ModelContents:
    """A model of the residuals, with the plain one's network, instruments and norm."""
    network, pod = plain.network, plain.basis.pod
    request = PodRequest(
        plain.basis.n_modes,
        ("What the predictors leave",) * len(plain.grid.fields),
        at_most=True,
        seed=recipe.seed,
        weights=pod.norm_weights,
    )
    basis, gathered = PodPlan(residuals, request, None).run_gathering(
        lambda _: plain.series.cells.numbers
    )
    sample, projection = SampledCells.read(residuals, basis, network.cells, gathered)
    present = ~np.isnan(projection.coefficients[:, 0])
    by_member = residuals.by_member(present)
    schedule = network.clock.training_schedule(residuals.times, by_member)
    series: TrainingSeries = sample.series(
        projection.take(present), schedule, by_member.sum(axis=1)
    )
    scale = basis.cell_table["scale"][network.cells]
    cells = SensorCells(
        basis.pod.mean[network.cells], basis.truncation[network.cells], scale, plain.noise
    )
    instruments = plain.estimator.instruments.rescaled(scale / plain.estimator.scale)
    with limit_blas():
        prior, folds = fit_prior(series, int(pod.valid.sum()) if has_patches else None)
        given = series, prior, folds if plain.recipe else None, instruments, cells
        trained = train_estimator(*given, recipe.settings, recipe.seed)
    estimator, old = trained.estimator, plain.warm_state
    identity, members = estimator.identity(plain.identity), dict(old["age"].sizes)
    ends = read_series_states(old, plain.estimator.blank_memory(), members)
    # An archive that ends before the record leaves no history to go on from.
    pairs = zip(warm_memories(estimator, series), by_member[:, -1], strict=True)
    memories = [memory if is_current else estimator.blank_memory() for memory, is_current in pairs]
    ends = [replace(end, memory=memory) for end, memory in zip(ends, memories, strict=True)]
    return replace(
        plain,
        basis=basis,
        estimator=estimator,
        series=series,
        identity=identity,
        warm_state=write_state(identity, ends, members, old.coords, old.time_axis),
        summary={"cross_validated_error": cross_validated_errors(basis, series, trained)},
        learnt={},
    ).with_sdeim_errors()
