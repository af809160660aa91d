"""Prepare the points that lie between the stations of a model, for a map at other places."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.labels.grid.axes import Axes
from xsdeim.labels.grid.geometry import Geometry, on_sphere
from xsdeim.labels.points.containers import Points
from xsdeim.numerics.blocks.engine import Array, limit_blas
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.terrain.between import Between
from xsdeim.numerics.terrain.sources import Sources


def points_between(
    model: ModelContents,
    points: Points,
    number: int,
    axes: Axes,
    with_heights: bool,
    fields_at: Callable[[Any], list[Array]],
) -> dict[int, Between]:
    """For each layer of one field that has any points, by the number of its first cell."""
    points = points.take(
        (model.grid.owners(points.cells) == number) & ~np.isnan(points.places[:, 0])
    )
    if not len(points.cells) or not Geometry.of(axes).is_spherical:
        return {}
    heights = _heights(model, points, number, axes) if with_heights else np.zeros(len(points.cells))
    where, rows = np.unique(
        np.column_stack([points.places[:, :2], heights]), axis=0, return_inverse=True
    )
    columns = {"lat": (0, "degrees_north"), "lon": (1, "degrees_east"), "elevation": (2, "km")}
    coords = {
        name: ("station", where[:, n], {"units": units}) for name, (n, units) in columns.items()
    }
    at = xr.Dataset(coords=coords).drop_vars([] if with_heights else "elevation")
    layers = model.terrain.layers(number, axes, with_heights)
    mapped = np.asarray(fields_at(at)[number]).reshape(-1, len(layers), len(where))
    places, found = np.column_stack([on_sphere(*where.T[:2]), where[:, 2]]), {}
    for index, layer in enumerate(layers):
        residuals = points.values - mapped[points.rows, index, rows.ravel()]
        own = np.isin(points.cells, layer.numbers) & ~np.isnan(residuals)
        if (surface := layer.surface) is not None and own.any():
            # The covariance has no unit, and its scale makes that of the field.
            noise = points.noise**2 / surface.errors.scale.mean_at(np.zeros(1, int))
            seen = Observations(points.rows, rows.ravel(), residuals, noise).take(own)
            with limit_blas():
                found[layer.numbers[0]] = Between.of(
                    surface.sources, surface.covariance, places, seen
                )
    return found


def _heights(model: ModelContents, points: Points, number: int, axes: Axes) -> np.ndarray:
    """A point without a height is taken to lie as high as its surroundings."""
    heights, terrain = points.places[:, 2].astype(float), model.terrain
    layer = next(each for each in terrain.layers(number, axes, True) if each.surface is not None)
    assert layer.surface is not None
    if (lacks := np.isnan(heights)).any():
        known = layer.surface.sources.places
        flat = Sources(known * (np.arange(4) < 3), are_stations=True)
        places = np.pad(on_sphere(*points.places[lacks, :2].T), [(0, 0), (0, 1)])
        heights[lacks] = (
            flat.weights(terrain.fits[number, False].covariance, places)[0] @ known[:, -1]
        )
    return heights
