"""A model of a record that is too short to learn patterns from.

Its modes are a trend for each field: a level, and a lapse rate or a gradient. All else is left to
the covariance. It is fitted without times, and gets its cadence afterwards.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import Record
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.steps import LEAST_STEPS

# Fewer steps than this cannot tell a station's own mean from the weather.
_STEPS_FOR_MEANS = 3


class Trend(NamedTuple):
    """One layer's statistics by cell, its orthonormal ``shapes``, and their ``coefficients``."""

    cells: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    truncation: np.ndarray
    shapes: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(
        cls, cells: np.ndarray, values: np.ndarray, slopes: np.ndarray, *, by_cell: bool
    ) -> "Trend":
        """From ``values`` (step, cell) with gaps, along a level and some ``slopes`` (cell, any).

        The mean is the trend's own, unless it may be ``by_cell`` and there are steps enough.
        """
        ones, is_seen = np.ones(len(cells)), ~np.isnan(values)
        directions, sizes, _ = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
        # On a regional map, the third axis of a position only bends with the globe.
        shapes = np.vstack([ones / len(ones) ** 0.5, directions.T[sizes > 0.1 * sizes.max()]])

        def fitted(own: np.ndarray, counts: np.ndarray) -> np.ndarray:
            return np.linalg.lstsq(shapes * counts @ shapes.T, shapes @ np.nan_to_num(own), 1e-6)[0]

        mean, n_free = (
            fitted(np.nansum(values, axis=0), is_seen.sum(axis=0)) @ shapes,
            is_seen.sum(),
        )
        if by_cell and len(values) >= _STEPS_FOR_MEANS:
            mean, n_free = values.mean(axis=0), n_free - len(cells)
        coefficients = np.array(list(map(fitted, values - mean, is_seen)))
        # The level of other steps is unknown, so it is taken to vary as much as anything seen.
        of_the_level = np.nanvar(values) or 1.0
        truncation = np.nansum((values - mean - coefficients @ shapes) ** 2) / n_free
        truncation = max(truncation, 1e-4 * of_the_level)
        return cls(
            cells, mean, (truncation + of_the_level) * ones, truncation * ones, shapes, coefficients
        )


def trend_basis(training: TrainingRecord, trends: Sequence[Trend]) -> BasisContents:
    """Cells that no trend has are masked."""
    grid, n_steps = training.grid.loaded(), training.n_steps
    (mean, variance, truncation), modes = np.zeros((3, grid.starts[-1])), []
    mean[:] = np.nan
    for each in trends:
        mean[each.cells], variance[each.cells] = each.mean, each.variance
        truncation[each.cells] = each.truncation
        modes.append(np.zeros((len(each.shapes), len(mean))))
        modes[-1][:, each.cells] = each.shapes
    # Each layer's modes are taken to hold all the variance that they may have in other steps.
    explained = [
        np.full(len(each.shapes), np.sum(each.variance - each.truncation) / len(each.shapes))
        for each in trends
    ]
    pod = Pod(
        mean=mean,
        variance=variance,
        truncation=truncation,
        norm_weights=1.0 * ~np.isnan(mean),
        singular_values=np.sqrt(n_steps * np.concatenate(explained)),
        coefficients=np.hstack([each.coefficients for each in trends]),
        present=np.ones(n_steps, bool),
    )
    pairs = zip(grid.split(np.vstack(modes)), grid.fields, strict=True)
    stacks, present = (
        [own.astype(field.dtype) for own, field in pairs],
        training.by_member(pod.present),
    )
    schedule = Clock.fit(training.times, present).training_schedule(training.times, present)
    return BasisContents(grid, pod, Modes(stacks), schedule, None, training.transforms)


def without_times(grid: Grid, training: TrainingRecord) -> TrainingRecord:
    """For a record whose arrays are (step, *space), in order of time."""
    arrays, coords = training.record.arrays, xr.Coordinates()
    n_steps, record = len(arrays[0]), Record(list(arrays), (grid.time_dim,), coords)
    times = Times.of(coords, grid.time_dim, n_steps)
    grid = replace(grid, member_dim=None)
    return TrainingRecord(grid, record, times, np.arange(n_steps), training.transforms)


def with_times(
    model: ModelContents, given: TrainingRecord, present: np.ndarray, kind: str
) -> ModelContents:
    """The model with the cadence of the ``given`` record, whose ``present`` steps have values."""
    clock = model.network.clock
    if len(given.times.values) > 1:
        clock = Clock.fit(given.times, given.by_member(present), cycles=False)
    summary = model.summary | {
        "n_snapshots": int(present.sum()),
        "cadence": clock.cadence,
        "record": f"{kind}; kriging, since patterns need {LEAST_STEPS} steps",
    }
    grid = replace(model.grid, member_dim=given.grid.member_dim, fields=given.grid.fields)
    return replace(model, network=replace(model.network, grid=grid, clock=clock), summary=summary)


def warmed(model: ModelContents, readings: Any, points: Any = None) -> ModelContents:
    """With the state that these observations leave."""
    estimation = Estimation(model, Inputs.of(model, readings, points), None, Options())
    estimation.warn()
    return replace(model, warm_state=estimation.state())
