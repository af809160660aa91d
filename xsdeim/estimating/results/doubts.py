"""What the user should know about the places of ``at=``, before trusting the results there."""

import math

import numpy as np

from xsdeim.contents.heights import disagreements, has_sea_floor
from xsdeim.contents.model import ModelContents
from xsdeim.contents.terrain import Terrain
from xsdeim.labels.grid.geometry import Geometry
from xsdeim.labels.names import abridged
from xsdeim.labels.sites.places import Places, Positions
from xsdeim.numerics.terrain.surface import Surface

# A place is remote from this `Surface.remoteness` on, horizontally and in height.
_FAR, _HIGH = 0.5, 0.25
# The checks look at about so many of the places, and at so many to find the terrain at stations.
_SAMPLED, _MOST_COMPARED = 2**14, 2**16


def doubts_about(
    model: ModelContents, places: Places, heights: np.ndarray | None, surface: Surface | None
) -> list[str]:
    """Sentences on places that lack heights or covariates, are remote, or contradict the stations.

    ``heights`` are those that the results use, and ``surface`` kriges the first layer.
    """
    terrain, positions, problems = model.terrain, places.positions[0], []
    is_list = len(positions.shape) == 1
    if places.heights is not None and terrain.heights is None:
        problems.append(
            "The model knows no heights, so those of at= are ignored. Fit it with elevation=."
        )
    elif places.heights is None and terrain.heights is not None and is_list:
        problems.append(
            "The sites have no 'elevation', so each is taken to lie as high as its "
            "surroundings. Give them one."
        )
    elif places.heights is None and terrain.heights is not None and terrain.is_scattered(0):
        problems.append(
            "at= has no heights, so the map ignores the terrain. If its values are heights, "
            "name it 'elevation'."
        )
    sample, stride = _thinned(positions, heights, _SAMPLED)
    if is_list and len(rows := np.flatnonzero(np.isnan(sample).any(axis=1))):
        labels = places.grid.static[next(iter(positions.sizes))].values[rows * stride].tolist()
        problems.append(f"The sites {abridged(labels)} lack a height or a position, and are NaN.")
    problems += places.lacking_covariates()
    unknown = False if heights is None or terrain.heights is None else np.isnan(terrain.heights)
    if count := (unknown & model.basis.pod.valid).sum():
        problems.append(f"{count} of the model's cells lack a height, and are not used.")
    if surface is not None:
        problems += _remote(surface, sample[surface.has_value(sample)], heights)
    if places.heights is not None and heights is not None:
        if is_over_the_sea(terrain, places.heights.values):
            problems.append(
                "The heights of at= include the sea floor. The model knows only land, so places "
                "below sea level are taken at 0 m."
            )
        if terrain.is_scattered(0) and not is_list:
            problems += _against_the_map(model, positions, heights)
    return problems


def is_over_the_sea(terrain: Terrain, heights: np.ndarray) -> bool:
    """Whether the heights include the sea floor, which the model's own do not."""
    return (
        has_sea_floor(heights)
        and terrain.heights is not None
        and not has_sea_floor(terrain.heights)
    )


def _against_the_map(model: ModelContents, positions: Positions, heights: np.ndarray) -> list[str]:
    """Compare the heights of the model's stations with those of the nearest places."""
    from scipy.spatial import KDTree

    field, own = model.grid.fields[0], model.terrain.heights
    assert own is not None
    places = _thinned(positions, heights, _MOST_COMPARED)[0]
    places = places[np.isfinite(places).all(axis=1)]
    stations = (
        Geometry.of(positions.axes).cells(field, positions.axes).reshape(-1, places.shape[1] - 1)
    )
    if len(places) < 2 or len(stations) != field.size:
        return []
    tree = KDTree(places[:, :-1], balanced_tree=False)
    apart, nearest = tree.query(np.nan_to_num(stations))
    is_inside = apart <= tree.query(tree.data[nearest], [2])[0][:, 0]
    labels = (
        model.grid.static[field.space[0]].values
        if field.space[0] in model.grid.static
        else np.arange(field.size)
    )
    return disagreements(
        own[: field.size], np.where(is_inside, places[nearest, -1], np.nan), labels
    )


def _remote(surface: Surface, sample: np.ndarray, heights: np.ndarray | None) -> list[str]:
    """A ``sample`` of the places may miss a summit, so the extremes of all ``heights`` count."""
    if not len(sample):
        return ["None of the places has a value: all are masked, or lack a height."]
    extremes = sample[[0, 0]]
    if heights is not None and not len(surface.masked):
        extremes[:, -1] = np.nanmin(heights), np.nanmax(heights)
    far, high = surface.remoteness(np.vstack([sample, extremes]))
    known = 1000 * surface.sources.places[:, -1]
    found = {
        "far outside the area that the model knows": (far > _FAR).any(),
        f"far outside the known heights of {known.min():.0f} to {known.max():.0f} m": (
            high > _HIGH
        ).any(),
    }
    where = " or ".join(text for text, holds in found.items() if holds)
    return [f"Some places lie {where}. They are extrapolated, with wide error bars."] * bool(where)


def _thinned(positions: Positions, heights: np.ndarray | None, most: int) -> tuple[np.ndarray, int]:
    """About ``most`` places of a map, as `stacked_places`, and the stride along each axis."""
    stride = math.ceil((math.prod(positions.shape) / most) ** 0.5)
    region = (slice(None, None, stride),) * len(positions.shape)
    kept = None if heights is None else heights[region]
    return stacked_places(positions.part(region), kept), stride


def stacked_places(positions: Positions, heights: np.ndarray | None) -> np.ndarray:
    points = positions.points()
    return np.column_stack([points, np.zeros(len(points)) if heights is None else heights.ravel()])
