"""Positions of cells and sites as points, so that distance is Euclidean."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role, in_degrees
from xsdeim.labels.grid import Field, Grid

EARTH_RADIUS_KM = 6371.0088
_DEGREES_A_RADIAN = 180 / np.pi


@dataclass(frozen=True)
class Metric:
    """How some coordinates measure distance.

    Latitude and longitude lie on a sphere (km), a lone longitude on a circle (degrees), and
    all else in a plane. Chords rank pairs as arcs do, whatever the longitude convention.
    """

    names: tuple[Hashable, ...]
    radius: float | None = None
    degrees_a_unit: float = 1.0

    @classmethod
    def of(cls, coords: Mapping[Hashable, xr.Variable]) -> "Metric":
        latitudes, longitudes = (
            [name for name, each in coords.items() if has_role(name, each, role)]
            for role in ("latitude", "longitude")
        )
        if not longitudes or (not latitudes and len(coords) > 1):
            return cls(tuple(coords))
        radius = EARTH_RADIUS_KM if latitudes else _DEGREES_A_RADIAN
        unit = float(in_degrees(np.ones(()), coords[longitudes[0]]))
        return cls((*latitudes[:1], longitudes[0]), radius, unit)

    @property
    def is_spherical(self) -> bool:
        return self.radius == EARTH_RADIUS_KM

    def points(self, values: Sequence[Any]) -> np.ndarray:
        """Points (..., k) from the values of each coordinate."""
        axes = [np.asarray(each, float) for each in values]
        if self.radius is not None:
            angles = [np.radians(each * self.degrees_a_unit) for each in axes]
            north, east = angles[0] * self.is_spherical, angles[-1]
            unit = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
            axes = [self.radius * each for each in unit]
        return np.stack(np.broadcast_arrays(*axes), axis=-1)

    def cells(self, field: Field, coords: Mapping[Hashable, xr.Variable]) -> np.ndarray:
        """Points (*space, k), with length one along dimensions that the coordinates lack."""
        return self.points([coords[name].set_dims(field.space).values for name in self.names])

    def length(self, chord: np.ndarray) -> np.ndarray:
        if self.radius is None:
            return chord
        arc = 2 * self.radius * np.arcsin(np.minimum(chord / (2 * self.radius), 1))
        return np.where(np.isfinite(chord), arc, np.inf)


def on_sphere(latitude: Any, longitude: Any) -> np.ndarray:
    """Points (..., 3) in km."""
    return Metric(("latitude", "longitude"), EARTH_RADIUS_KM).points([latitude, longitude])


def distances(points: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Infinite where a point has no position."""
    offsets = points - point
    chords = np.sqrt(np.einsum("...k,...k->...", offsets, offsets))
    return np.where(np.isnan(chords), np.inf, chords)


def proximity_rule(grid: Grid, min_distance: float) -> Callable[[int, np.ndarray], np.ndarray]:
    """Which cells lie horizontally within ``min_distance`` of one: km, or coordinate units."""
    metrics = [_horizontal(grid, field) for field in grid.fields]
    if len({(metric.radius, len(metric.names)) for metric in metrics}) > 1:
        raise ValueError(
            "min_distance needs horizontal coordinates that all variables share, and they have "
            f"{[metric.names for metric in metrics]}. Leave it out, or use allowed."
        )
    parts = []
    for field, metric in zip(grid.fields, metrics, strict=True):
        points = metric.cells(field, grid.spatial_coords(field))
        parts.append(
            np.broadcast_to(points, (*field.shape, points.shape[-1])).reshape(field.size, -1)
        )
    everywhere = np.concatenate(parts)

    def too_close(cell: int, others: np.ndarray) -> np.ndarray:
        apart = metrics[0].length(distances(everywhere[others], everywhere[cell]))
        return apart < min_distance * (1 - 1e-9)

    return too_close


def _horizontal(grid: Grid, field: Field) -> Metric:
    coords = grid.spatial_coords(field)
    if pair := grid.geographic(field):
        return Metric.of({name: coords[name] for name in pair})
    numeric = [name for name, each in coords.items() if each.dtype.kind in "fiu"]
    numeric = [name for name in numeric if not has_role(name, coords[name], "vertical")] or numeric
    labelled = [name for name in numeric if name in grid.static.coords]
    # On a mesh, the dimension's own labels only number the cells.
    planar: list[Hashable] = ["x", "y"] if {"x", "y"} <= set(labelled) else []
    found = planar or [name for name in labelled if name in field.space] or labelled or numeric
    if not found:
        raise ValueError(f"min_distance needs numeric coordinates, and {list(coords)} are not.")
    return Metric.of({name: coords[name] for name in sorted(found, key=str)})
