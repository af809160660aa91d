"""Regress the record on its predictors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsdeim.contents.model import ModelContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.contents.terrain import Withholding
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.predictors.archives import Archive, Features, check_overlap
from xsdeim.first_guess.predictors.features import Predictors
from xsdeim.first_guess.predictors.prediction import local_part
from xsdeim.first_guess.regridding import in_row_blocks
from xsdeim.first_guess.stage import Fitted
from xsdeim.messages import warn
from xsdeim.numerics.climatology import harmonics
from xsdeim.numerics.first_guess.predictors import (
    Examples,
    Regressions,
    cost_of_novelty,
    drift_weights,
)


def learn(
    model: ModelContents, training: TrainingRecord, present: np.ndarray, archives: Sequence[Archive]
) -> Fitted:
    """See `Stage.fit`."""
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
    errors, sources = examples.errors_by_step(regressions.local[regressions.best], held_out), []
    for each in read:
        usual, cost = cost_of_novelty(each.patterns[is_common], errors)
        sources.append(replace(each.predictor, usual_novelty=usual, novelty_cost=cost))
    drifts = _drifts(model, read, withholdings, is_common)
    predictors = Predictors(tuple(sources), regressions, drifts)
    fitted = Fitted(predictors, predictors.gains(), regressions.errors.tobytes(), held_out=None)
    if not regressions.best:
        return fitted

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
    return replace(fitted, held_out=guess)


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
