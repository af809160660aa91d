"""A model's network as the kriging of its goals: in its cells, or in the map between its stations.

The gains of history are left aside. A model with predictors is judged on what they leave.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.contents.model import ModelContents
from xsdeim.contents.terrain import Layer
from xsdeim.design.goals import Purpose
from xsdeim.labels.sites.places import Places
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Kriging
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.gaussian_process.solver import ROUNDING
from xsdeim.numerics.placement.additions import Aim
from xsdeim.numerics.placement.impact import site_precisions
from xsdeim.numerics.terrain.sources import UNKNOWN_LEVEL


@dataclass(frozen=True)
class Served:
    """One goal as an ``aim``, whose errors are in ``unit`` of the field's.

    Each sensor has one of the kriging's sources among the ``sites``, or -1, and its ``stiffness``
    is as `site_precisions` gives it. The map of a record of stations has a ``layer``.
    """

    aim: Aim
    unit: float
    sites: np.ndarray
    stiffness: np.ndarray
    layer: Layer | None = None


def served_goals(
    model: ModelContents, at: Places | None, target: Any, most_cells: int
) -> tuple[Purpose, list[Served]]:
    """On a gridded model, a place stands for its nearest cell."""
    if at is None:
        purpose = Purpose.of(model.basis, target, most_cells)
        return purpose, list(_in_cells(model, purpose))
    layers, places = zip(*(layers_at(model, at, n) for n in range(len(at.positions))), strict=True)
    valid = [
        np.zeros(len(where), bool) if layer.surface is None else layer.surface.has_value(where)
        for own, where in zip(layers, places, strict=True)
        for layer in own
    ]
    if not (has_value := np.concatenate(valid)).any():
        raise ValueError("None of the places has a value: all are masked, or lack a height.")
    purpose = Purpose.of(model.basis, target, most_cells, (at.grid, has_value))
    goals, served = [], []
    for goal, number in zip(purpose.goals, purpose.fields, strict=True):
        levels, rows = np.divmod(goal.cells - at.grid.starts[number], len(places[number]))
        where = places[number][rows]
        if model.is_of_stations:
            served.append(_between(model, layers[number][0], where, goal.weights, goal.is_index))
            continue
        cells = np.empty(len(rows), int)
        for level, layer in enumerate(layers[number]):
            if layer.surface is not None and (own := levels == level).any():
                nearest = layer.surface.sources.tree.query(where[own, :-1])[1]
                cells[own] = layer.numbers[layer.sources[nearest]]
        distinct, which = np.unique(cells, return_inverse=True)
        goals.append(replace(goal, cells=distinct, weights=np.bincount(which, goal.weights)))
    return purpose, served or list(_in_cells(model, replace(purpose, goals=goals)))


def layers_at(model: ModelContents, at: Places, number: int) -> tuple[list[Layer], np.ndarray]:
    """One field's layers, and the places (place, axis) as their surfaces take them."""
    positions = at.positions[number]
    heights, points = np.zeros(positions.shape), positions.points()
    if has_heights := at.heights is not None and model.terrain.has_heights(number):
        heights = at.heights.set_dims(positions.sizes).values  # type: ignore[union-attr]
    layers = model.terrain.layers(number, positions.axes, has_heights)
    return layers, np.column_stack([points, heights.ravel()])


def _noise_variances(model: ModelContents) -> np.ndarray:
    """Of all sensors, in the fields' units."""
    parts = [model.estimator.instruments, *([model.added.instruments] if model.added else [])]
    scale = model.basis.cell_table["scale"][model.all_sensors.cells]
    return np.concatenate([each.variance.mean for each in parts]) / scale**2


def _in_cells(model: ModelContents, purpose: Purpose) -> Iterator[Served]:
    own, cells = model.residual_model or model, model.all_sensors.cells
    basis, prior = own.basis, own.estimator.prior
    sites, distinct = pd.factorize(cells)
    sources, neighbourhoods = basis.cells(distinct), prior.neighbourhoods
    if model.added is not None:
        with_probes = Locations.concatenated([sources, own.series.cells])
        neighbourhoods = Neighbourhoods.for_grid(with_probes, len(sources), basis.pod.valid.sum())
    noise, stiffness = site_precisions(
        sites, _noise_variances(model) * basis.cell_table["scale"][cells] ** 2
    )
    kriging = Kriging(prior.covariance, sources, neighbourhoods, noise)
    for goal, number in zip(purpose.goals, purpose.fields, strict=True):
        aim = Aim(kriging, prior.error_scale, basis.cells(goal.cells), goal.weights, goal.is_index)
        yield Served(aim, basis.field_spread[number], sites, stiffness)


def _between(
    model: ModelContents, layer: Layer, places: np.ndarray, weights: np.ndarray, is_index: bool
) -> Served:
    assert layer.surface is not None
    sources, covariance, scale = (
        layer.surface.sources,
        layer.surface.covariance,
        layer.surface.errors.scale,
    )
    cells = layer.numbers[layer.sources]
    sites = pd.Index(cells).get_indexer(model.all_sensors.cells)
    noise = _noise_variances(model)[sites >= 0] / scale.mean_at(np.zeros(1, int))
    noise = noise + ROUNDING * covariance.variance(covariance.loadings(sources.locations))
    ordinary = replace(covariance, terms=(*covariance.terms, UNKNOWN_LEVEL))
    kriging = Kriging(ordinary, sources.locations, sources.neighbourhoods, noise)
    aim = Aim(kriging, scale, sources.locate(places), weights, is_index)
    return Served(aim, 1.0, sites, np.zeros(len(sites)), layer)
