"""The first guess that a model's predictors give at the steps of a call."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np

from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.first_guess.guess import ByField, FirstGuess, extra_labels
from xsdeim.first_guess.predictors.features import N_SCALES, Predictor, Predictors
from xsdeim.first_guess.regridding import by_rows, in_row_blocks
from xsdeim.first_guess.screening import Screen
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.sources import UNNAMED, Source
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.climatology import harmonics
from xsdeim.numerics.first_guess.predictors import Regressions


def predict(
    model: ModelContents, predictors: Predictors, readings: Readings, given: Sequence[Source]
) -> FirstGuess:
    """Each step takes the best regression that its sources allow. Reads them once."""
    n_cells = int(model.grid.starts[-1])
    waves = harmonics(row_seasons(model, readings), model.estimator.prior.climatology.orders)
    values: list[Array | None] = []
    found: list[Any] = []
    for own, source in zip(predictors.sources, _matched(predictors, given), strict=True):
        if source is None:
            values.append(None)
            found.append(np.zeros((len(waves), 3 + own.components.shape[1])))
            continue
        steps = model.network.clock, readings.times, extra_labels(readings)
        rows, is_covered = source.on_steps(own.grid, *steps)
        screen = Screen(source.what, own.usual, readings.times.labels)
        rows = own.transform.forward(screen.applied(in_row_blocks(rows, n_cells), is_covered))
        values.append(rows)
        width = 3 + own.components.shape[1]
        found.append(by_rows(_patterns, rows, [waves], own, width) * is_covered[:, None])
    found = list(dask.compute(*found))
    present = np.column_stack([each[:, 0] > 0 for each in found])
    if not present.all():
        _warn_of_gaps(predictors, readings, present)

    regressions = predictors.regressions
    chosen, patterns = regressions.best_among(present), np.hstack([each[:, 3:] for each in found])
    coefficients = np.zeros((len(chosen), model.basis.n_modes))
    for subset in np.unique(chosen).tolist():
        coefficients[chosen == subset] = patterns[chosen == subset] @ regressions.weights[subset]
    errors, least = (
        _expected_errors(regressions, present, found),
        regressions.errors[regressions.best],
    )
    # A step goes to the estimator that expects errors nearer in size to its own.
    uses_residual_model = (errors**2 < least) & (model.residual_model is not None)
    factors = [np.where(uses_residual_model, errors / least, 1)[:, None]] * len(model.grid.fields)
    terms = (local_part(predictors, values, waves, regressions.local[chosen], model.grid),)
    drifts = predictors.drifts * present[..., None]
    regridded = partial(_on_grid, predictors, _drift, values, [], drifts)
    return FirstGuess(
        model.basis,
        readings.shape,
        uses_residual_model,
        coefficients,
        terms,
        (factors,),
        (regridded,),
    )


def local_part(
    predictors: Predictors,
    values: Sequence[Array | None],
    waves: np.ndarray,
    weights: np.ndarray,
    grid: Grid,
) -> ByField:
    """Σ βₗ fₗ, from each source's values (row, cell) and the ``weights`` β (row, feature)."""
    weights = weights.reshape(len(weights), len(values), len(grid.fields), N_SCALES)
    return _on_grid(predictors, _weighted_scales, values, [waves], weights, grid)


def _on_grid(
    predictors: Predictors,
    function: Callable[..., np.ndarray],
    values: Sequence[Array | None],
    series: Sequence[np.ndarray],
    weights: np.ndarray,
    grid: Grid,
) -> ByField:
    """A function's sum over the sources, each with its ``weights`` (row, source, field, ...)."""
    totals: list[Any] = [None] * len(grid.fields)
    for number, (own, rows) in enumerate(zip(predictors.sources, values, strict=True)):
        if rows is None or not weights[:, number].any():
            continue
        rows = in_row_blocks(rows, int(grid.starts[-1]))
        for field, matrix in enumerate(predictors.towards(grid)[number]):
            if matrix is not None:
                own_weights = weights[:, number, field].reshape(len(weights), -1)
                part = by_rows(
                    function, rows, [*series, own_weights], (own, matrix), matrix.shape[0]
                )
                totals[field] = part if totals[field] is None else totals[field] + part
    return totals


def distinct_names(sources: Sequence[Source]) -> list[str]:
    """A name that repeats is numbered, from its second use on."""
    counts: Counter[Hashable] = Counter()
    names = []
    for source in sources:
        counts[source.name] += 1
        names.append(f"{source.name}{f' ({counts[source.name]})' * (counts[source.name] > 1)}")
    return names


def _patterns(own: Predictor, values: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """(step, 3 + pattern). First come whether a step has enough values, the share that its gaps
    lose, and the error of its novelty.
    """
    is_present = (~np.isnan(values - own.reference)).sum(axis=1) >= max(own.least_count, 1)
    nodes = own.nodes(own.anomalies(values, waves))
    doubts = own.lost_to_gaps(values, waves), own.error_of_novelty(nodes)
    return np.column_stack([is_present, *doubts, nodes @ own.components])


def _expected_errors(
    regressions: Regressions, present: np.ndarray, found: Sequence[np.ndarray]
) -> np.ndarray:
    """Each step's mean square, relative to the climatology's, from each source's `_patterns`."""
    chosen = regressions.best_among(present)
    errors = usual = regressions.errors[chosen]
    for number, (lost, of_novelty) in enumerate(each[:, 1:3].T for each in found):
        # What gaps hide of a source is lost from what that source adds to the others.
        others = regressions.best_among(present & (np.arange(len(found)) != number))
        added = np.maximum(regressions.errors[others] - usual, 0)
        errors = errors + lost * added + of_novelty * regressions.subsets[chosen, number]
    return errors


def _weighted_scales(
    constant: tuple[Predictor, Any], values: np.ndarray, waves: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    own, matrix = constant
    anomalies = own.anomalies(values, waves)
    smooth = sum(own.pyramid.smoothed(anomalies, n) * weights[:, n] for n in range(N_SCALES))
    return (matrix @ smooth).T


def _drift(constant: tuple[Predictor, Any], values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return constant[0].as_drift(values, constant[1]) * weights


def _matched(predictors: Predictors, given: Sequence[Source]) -> list[Source | None]:
    """For each predictor the source of its name, if that was given."""
    ours = [str(own.grid.fields[0].name) for own in predictors.sources]
    if len(ours) == len(given) == 1 and UNNAMED in (ours[0], given[0].name):
        return [*given]
    by_name: Mapping[str, Source] = dict(zip(distinct_names(given), given, strict=True))
    if unknown := [name for name in by_name if name not in predictors.names]:
        raise ValueError(
            f"predictors= has the variables {unknown}, and the model was fitted with "
            f"{predictors.names}. Rename or drop them."
        )
    theirs = [str(source.name) for source in given]
    if unclear := [name for name in theirs if theirs.count(name) < ours.count(name)]:
        raise ValueError(
            f"The model has {ours.count(unclear[0])} predictors named {unclear[0]!r}, which go by "
            "their order, and predictors= has fewer. Give all, with NaN for one that is missing."
        )
    return [by_name.get(name) for name in predictors.names]


def _warn_of_gaps(predictors: Predictors, readings: Readings, present: np.ndarray) -> None:
    counts = zip(predictors.names, (~present).sum(axis=0).tolist(), strict=True)
    labels = readings.times.labels
    warn(
        f"Of {len(present)} steps, the predictors lack "
        f"{', '.join(f'{name!r} in {count}' for name, count in counts if count)}, first at "
        f"{labels[(~present).any(axis=1).argmax() % len(labels)]}. These steps are estimated "
        "without them, and have wider error bars."
    )
