"""Prepare the points that lie between the stations of a model, for a map at other places."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.labels.grid.axes import Axes
from xsdeim.labels.grid.geometry import Geometry, in_latitude_longitude, on_sphere
from xsdeim.labels.points.containers import Points, widened
from xsdeim.labels.sites.places import Places
from xsdeim.numerics.blocks.engine import Array, limit_blas
from xsdeim.numerics.footprints import Footprints
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.terrain.between import Between
from xsdeim.numerics.terrain.sources import Sources

# A path is the mean of so many places along it.
_ALONG_A_PATH = 5


def points_between(
    model: ModelContents,
    points: Points,
    number: int,
    axes: Axes,
    with_heights: bool,
    fields_at: Callable[[Places], list[Array]],
) -> dict[int, Between]:
    """For each layer of one field that has any points, by the number of its first cell."""
    points = points.take(
        (model.grid.owners(points.cells) == number)
        & ~np.isnan(points.places[:, 0])
        & (points.spans == 1)
        & np.isnan(points.levels)
    )
    if not len(points.cells) or not Geometry.of(axes).is_spherical:
        return {}
    heights = _heights(model, points, number, axes) if with_heights else np.zeros(len(points.cells))
    owners, positions = _along_paths(points)
    keys = np.column_stack([positions, heights[owners]])
    where, firsts, rows = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    covariates = widened(points.places[owners[firsts]], 3 + len(model.grid.covariate_labels))[:, 3:]
    rows, weights = rows.ravel(), 1 / np.bincount(owners)[owners]
    footprints, locations = Footprints.of((owners, rows, weights), len(points.rows))
    columns = {"lat": (0, "degrees_north"), "lon": (1, "degrees_east"), "elevation": (2, "km")}
    coords = {
        name: ("station", where[:, n], {"units": units}) for name, (n, units) in columns.items()
    }
    table = xr.Dataset(coords=coords).drop_vars([] if with_heights else "elevation")
    at = replace(Places.of(model.grid, table), covariates=[covariates] * len(model.grid.fields))
    layers = model.terrain.layers(number, axes, with_heights)
    mapped = np.asarray(fields_at(at)[number]).reshape(-1, len(layers), len(where))
    places, found = np.column_stack([on_sphere(*where.T[:2]), where[:, 2]]), {}
    for index, layer in enumerate(layers):
        residuals = points.values - np.bincount(
            owners, weights * mapped[points.rows[owners], index, rows]
        )
        own = np.isin(points.cells, layer.numbers) & ~np.isnan(residuals)
        if (surface := layer.surface) is not None and own.any():
            # The covariance has no unit, and its scale makes that of the field.
            noise = points.noise**2 / surface.errors.scale.mean_at(np.zeros(1, int))
            seen = Observations(
                points.rows, locations, residuals, noise, footprints=footprints
            ).take(own)
            with limit_blas():
                found[layer.numbers[0]] = Between.of(
                    surface.sources, surface.covariance, places, seen
                )
    return found


def _along_paths(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The places of which the points are means: each one's point, and its degrees (place, 2)."""
    is_path = ~np.isnan(points.ends[:, 0])
    owners = np.repeat(np.arange(len(is_path)), np.where(is_path, _ALONG_A_PATH, 1))
    positions, ends = points.places[owners, :2].astype(float), points.ends[is_path, None]
    shares = (np.arange(_ALONG_A_PATH)[:, None] + 0.5) / _ALONG_A_PATH
    first, last = on_sphere(ends[..., 0], ends[..., 1]), on_sphere(ends[..., 2], ends[..., 3])
    positions[is_path[owners]] = in_latitude_longitude(
        (first + shares * (last - first)).reshape(-1, 3)
    )
    return owners, positions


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
