"""A basis for a record of stations that is too short to learn patterns from.

Its modes are a level and a lapse rate for each field. All else is left to the covariance.
"""

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.labels.time.clock import Clock
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod

# Fewer steps than this cannot tell a station's own mean from the weather.
_STEPS_FOR_MEANS = 3


def trend_basis(training: TrainingRecord, heights: np.ndarray) -> BasisContents:
    """For a record (step, station) without gaps, whose cells have these ``heights``."""
    grid, records = training.grid.loaded(), [np.asarray(a, float) for a in training.record.arrays]
    parts = list(map(_of_a_field, records, grid.split(heights)))
    means, variances, truncations, shapes, coefficients = zip(*parts, strict=True)
    stops = np.cumsum([len(each) for each in shapes])
    stacks = [
        np.pad(own, [(stop - len(own), stops[-1] - stop), (0, 0)]).astype(field.dtype)
        for own, stop, field in zip(shapes, stops, grid.fields, strict=True)
    ]
    n_steps, variance = training.n_steps, np.concatenate(variances)
    # Each field's modes are taken to hold all the variance that they may have in other steps.
    explained = [
        np.full(len(s), np.sum(v - t) / len(s))
        for s, v, t in zip(shapes, variances, truncations, strict=True)
    ]
    pod = Pod(
        mean=np.concatenate(means),
        variance=variance,
        truncation=np.concatenate(truncations),
        norm_weights=np.ones(len(variance)),
        singular_values=np.sqrt(n_steps * np.concatenate(explained)),
        coefficients=np.hstack(coefficients),
        present=np.ones(n_steps, bool),
    )
    present = training.by_member(pod.present)
    schedule = Clock.fit(training.times, present).training_schedule(training.times, present)
    return BasisContents(grid, pod, Modes(stacks), schedule, None, training.transforms)


def _of_a_field(values: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, the variance and the truncation by station, the modes, and their coefficients."""
    ones = np.ones(len(heights))
    shapes = np.array([ones, heights - heights.mean()][: 1 + bool(np.ptp(heights))])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    mean, freedom = values.mean(axis=0), len(values) - 1
    if len(values) < _STEPS_FOR_MEANS:
        mean, freedom = mean @ shapes.T @ shapes, len(values)
    coefficients = (values - mean) @ shapes.T
    # The level of other steps is unknown, so it is taken to vary as much as anything seen.
    of_the_level = values.var() or 1.0
    truncation = np.sum((values - mean - coefficients @ shapes) ** 2) / freedom / len(heights)
    truncation = max(truncation, 1e-4 * of_the_level)
    return mean, (truncation + of_the_level) * ones, truncation * ones, shapes, coefficients
