"""Means of a field that has a transform, as observations of the transformed field.

With z = f(u), the mean y of u over an area or a period does not give the mean z̄ of z. By Jensen's
inequality, f(y) exceeds it by a gap δ that grows with the variation within the footprint. An
estimate of the field tells δ, and an analysis of z̄ = f(y) - δ gives a better estimate. At the fixed
point of this, the analysis of an exact mean has that mean.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.contents.targets import Target, as_observed
from xsdeim.estimating.marginals import climate_spreads, normals, of_latent
from xsdeim.labels.points.containers import Points
from xsdeim.labels.readings.network import Readings
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.marginals.censored import Censored

# A fixed number of rounds lets a stream equal one call.
_ROUNDS = 4


class Trial(Protocol):
    """An estimate of the transformed field."""

    def fields(self, target: Target) -> list[Array]: ...

    def errors(self, target: Target) -> list[Array]: ...


def are_nonlinear(model: ModelContents, points: Points) -> np.ndarray:
    """Marks the means of transformed fields. Between levels, z itself is interpolated."""
    if not model.transforms:
        return np.zeros(len(points.rows), bool)
    n_levels = np.where(np.isnan(points.levels), 1, 2)
    is_mean = (points.footprints.sizes(points.locations) > n_levels) | (points.spans > 1)
    return is_mean & model.transforms.applies[model.grid.owners(points.cells)]


def linearised(
    model: ModelContents,
    readings: Readings,
    points: Points,
    rows: np.ndarray,
    is_seen_whole: np.ndarray,
    trial: Callable[[Points], Trial],
) -> Points:
    """The points with z̄ in place of f(y). ``trial`` estimates the field from some points.

    That estimate tells δ where it has taken in a point at all of its steps, which ``is_seen_whole``
    marks. Within the period of any other, the field is taken to vary as much as in its climate.
    """
    seasons, n_rows = row_seasons(model, readings), len(readings.times.values)
    climate = [partial(each, model, seasons) for each in (normals, climate_spreads)]
    owners, is_nonlinear = model.grid.owners(points.cells), are_nonlinear(model, points)
    given, seen = points.values, points.observations(rows)

    def from_estimate(law: Censored, estimate: Trial, own: Observations) -> np.ndarray:
        def moments(target: Target) -> list[Array]:
            parts: list[Callable[[Target], list[Array]]] = [
                estimate.fields,
                estimate.errors,
                *climate,
            ]
            return [_moments(law, *(part(target)[0] for part in parts))]

        return as_observed(model.basis, moments, n_rows, own, n_series=2)

    def from_climate(law: Censored, means: np.ndarray, own: Observations) -> np.ndarray:
        last_steps = replace(own, spans=np.ones_like(own.spans))
        normal, spread = (as_observed(model.basis, each, n_rows, last_steps) for each in climate)
        return _moments(law, means, spread, normal, spread)

    for _ in range(_ROUNDS):
        estimate, values = trial(points), points.values.copy()
        for number in np.unique(owners[is_nonlinear]).tolist():
            law, moments = model.distributions[number], np.zeros((2, len(rows)))
            own = is_nonlinear & (owners == number)
            if (whole := own & is_seen_whole).any():
                moments[:, whole] = from_estimate(law, estimate, seen.take(whole))
            if (others := own & ~is_seen_whole).any():
                moments[:, others] = from_climate(law, values[others], seen.take(others))
            values[own] = given[own] - (law.transform.forward(moments[0, own]) - moments[1, own])
        points = replace(points, values=values)
    return points


def _moments(law: Censored, *analysed: Array) -> np.ndarray:
    """The mean of u, and then that of z above its floor, from the four arrays of an `Analysed`."""
    floor = law.transform.forward(law.low)
    return np.stack([of_latent(law, Censored.mean, *analysed), np.maximum(analysed[0], floor)])
