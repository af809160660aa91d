"""Teach a model its predictors: regress the record on them, and fit an estimator to the rest."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import dask.array as da
import numpy as np

from xsdeim.contents.model import ModelContents, Recipe
from xsdeim.contents.targets import OnGrid
from xsdeim.contents.terrain import Withholding
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.predictors.archives import Archive, Features, check_overlap
from xsdeim.first_guess.predictors.features import Predictors
from xsdeim.first_guess.predictors.stage import local_part
from xsdeim.first_guess.regridding import in_row_blocks
from xsdeim.fitting.cross_validate import Sample, cross_validated_errors, fit_prior
from xsdeim.fitting.decompose import PodPlan, TrainingRecord
from xsdeim.labels.grid.records import masked_floats
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import as_dask, limit_blas_for
from xsdeim.numerics.climatology import harmonics
from xsdeim.numerics.first_guess.predictors import Examples, Regressions, drift_weights
from xsdeim.numerics.first_guess.sdeim.run import warm_memories
from xsdeim.numerics.first_guess.sdeim.training import SensorCells, train_estimator
from xsdeim.numerics.pod.result import PodRequest
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.storage.states import read_series_states, with_informed_part, write_state


def inform(
    model: ModelContents,
    training: TrainingRecord,
    present: np.ndarray,
    archives: Sequence[Archive],
    recipe: Recipe,
    has_patches: bool,
) -> ModelContents:
    """``present`` marks the record's rows, in order of time, that the model's series holds."""
    seasons = np.tile(
        model.network.clock.seasons_at(training.times), (len(training.by_member(present)), 1)
    )
    waves = harmonics(seasons, model.estimator.prior.climatology.orders)[training.positions]
    n_cells = int(model.grid.starts[-1])
    archives = [replace(each, values=in_row_blocks(each.values, n_cells)) for each in archives]
    withholdings = [model.terrain.withholding(n) for n in range(len(model.grid.fields))]
    read = [Features.of(model, each, waves, training.positions, withholdings) for each in archives]
    is_common = present & np.all([each.is_present for each in read], axis=0)
    check_overlap(archives, is_common)
    if is_common.sum() < 0.9 * present.sum():
        warn(
            f"The predictors cover only {is_common.sum()} of the record's {present.sum()} steps "
            "together, and what they tell is learnt from those."
        )
    examples = _examples(model, read, present, is_common)
    regressions, held_out = Regressions.fit(examples, len(read))
    predictors = Predictors(
        tuple(each.predictor for each in read),
        regressions,
        _drifts(model, read, withholdings, is_common),
    )
    digest = hashlib.sha256(model.identity.encode() + regressions.errors.tobytes())
    identity = digest.hexdigest()[:32]
    model = replace(
        model,
        predictors=predictors,
        identity=identity,
        warm_state=model.warm_state.assign_attrs(model=identity),
        summary=model.summary | {"predictors": predictors.gains()},
    )
    if not regressions.best:
        return model

    # The residuals are those of held-out steps, so they are as large as new ones will be.
    coefficients = np.full((len(present), model.basis.n_modes), np.nan)
    coefficients[is_common] = held_out
    weights = np.tile(regressions.local[regressions.best], (len(present), 1))
    local = local_part(predictors, [each.values for each in archives], waves, weights, model.grid)
    guess = replace(
        FirstGuess.none(model.basis, training.record.shape),
        coefficients=coefficients[training.positions],
        terms=(local,),
    )
    residuals = _less(training, guess, model)
    return with_informed(model, _fit_to(residuals, model, recipe, has_patches))


def with_informed(model: ModelContents, informed: ModelContents) -> ModelContents:
    """The informed estimator's errors are relative to the residuals, and are rescaled."""
    size = (
        informed.basis.pod.variance @ model.basis.pod.norm_weights / model.basis.pod.total_variance
    ) ** 0.5
    errors = model.summary["cross_validated_error"] | {
        "sdeim with predictors": float(size * informed.summary["cross_validated_error"]["sdeim"])
    }
    return replace(
        model,
        informed=informed,
        warm_state=with_informed_part(model.warm_state, informed.warm_state),
        summary=model.summary | {"cross_validated_error": errors},
    )


def _examples(
    model: ModelContents, read: Sequence[Features], present: np.ndarray, is_common: np.ndarray
) -> Examples:
    series, climatology = model.series, model.estimator.prior.climatology
    probes = slice(series.n_sites, None)
    coefficients = series.coefficients - climatology.at(series.seasons)
    field = np.hstack([coefficients, series.anomalies(climatology, probes)])[is_common[present]]
    stacked = np.vstack([field[None], *(each.local[:, is_common] for each in read)])
    in_modes, at_probes = np.split(stacked, [model.basis.n_modes], axis=2)
    off_modes = (at_probes - in_modes @ series.cells.modes[probes].T) * np.sqrt(series.weights)
    off_modes, numbers = off_modes.reshape(len(stacked), -1), np.arange(len(read))
    return Examples(
        np.ascontiguousarray(in_modes),
        off_modes @ off_modes.T,
        np.hstack([each.patterns[is_common] for each in read]),
        np.repeat(numbers, [len(each.local) for each in read]),
        np.repeat(numbers, [each.patterns.shape[1] for each in read]),
    )


def _drifts(
    model: ModelContents,
    read: Sequence[Features],
    withholdings: Sequence[Withholding | None],
    is_common: np.ndarray,
) -> np.ndarray:
    """(source, field): how far each source tells what kriging misses at a withheld cell."""
    drifts, pod = np.zeros((len(read), len(withholdings))), model.basis.pod
    # A basis from another record does not remember this one.
    if len(pod.present) != len(is_common):
        return drifts
    rows = np.flatnonzero(pod.present)[model.terrain.steps]
    for number, withholding in enumerate(withholdings):
        if withholding and (
            sources := [n for n, own in enumerate(read) if own.withheld[number].size]
        ):
            ours = withholding.errors(model.terrain.record, model.grid.starts[number])
            errors = np.array([ours, *(read[n].withheld[number][rows] for n in sources)])
            drifts[sources, number] = drift_weights(errors[:, is_common[rows]])
    return drifts


def _less(training: TrainingRecord, guess: FirstGuess, model: ModelContents) -> TrainingRecord:
    """The record less a first guess. It is lazy if either is."""
    grid, record = model.grid, training.record
    is_lazy = record.is_lazy or any(isinstance(each, da.Array) for each in guess.terms[0])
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
    sample, projection = Sample.read(residuals, basis, network.cells, gathered)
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
    with limit_blas_for(len(scale)):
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
        predictors=None,
    ).with_sdeim_errors()
