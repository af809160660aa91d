"""Positions of cells and sites as points, so that distance is Euclidean."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role, in_degrees
from xsdeim.labels.grid.axes import split_axes
from xsdeim.labels.grid.layout import Field, Grid

EARTH_RADIUS_KM = 6371.0088
_DEGREES_A_RADIAN = 180 / np.pi


@dataclass(frozen=True)
class Geometry:
    """How some coordinates measure distance.

    Latitude and longitude lie on a sphere (km), a lone longitude on a circle (degrees), and
    all else in a plane. Chords rank pairs as arcs do, whatever the longitude convention.
    """

    names: tuple[Hashable, ...]
    radius: float | None = None
    degrees_a_unit: float = 1.0

    @classmethod
    def of(cls, coords: Mapping[Hashable, xr.Variable]) -> "Geometry":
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
    return Geometry(("latitude", "longitude"), EARTH_RADIUS_KM).points([latitude, longitude])


def in_latitude_longitude(points: np.ndarray) -> np.ndarray:
    """The degrees (point, 2) of directions (point, 3) from the Earth's centre."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))


def distances(points: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Infinite where a point has no position."""
    offsets = points - point
    chords = np.sqrt(np.einsum("...k,...k->...", offsets, offsets))
    return np.where(np.isnan(chords), np.inf, chords)


def cell_positions(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Finite points (cell, k) that lie as far apart as the cells do horizontally, and layers.

    Cells share a layer if they are of one variable, and differ only horizontally. The variable
    with the most horizontal axes sets the unit, and those that cannot share it are fitted in.
    """
    axes, own_layers = zip(*(split_axes(grid, field) for field in grid.fields), strict=True)
    main = max(axes, key=lambda own: (Geometry.of(own).is_spherical, len(own)))
    parts = [_points_beside(own, main) for own in axes]
    points = np.zeros((grid.starts[-1], max(part.shape[-1] for part in parts)))
    layers, n_layers = np.empty(len(points), int), 0
    for start, field, own, part in zip(grid.starts, grid.fields, own_layers, parts, strict=False):
        cells = slice(start, start + field.size)
        points[cells].reshape(*field.shape, -1)[..., : part.shape[-1]] = part
        layers[cells].reshape(field.shape)[...] = n_layers + own
        n_layers += own.max() + 1
    return points, layers


def proximity_rule(grid: Grid, min_distance: float) -> Callable[[int, np.ndarray], np.ndarray]:
    """Which cells lie horizontally within ``min_distance`` of one: km, or coordinate units."""
    geometries = [_horizontal(grid, field) for field in grid.fields]
    if len({(geometry.radius, len(geometry.names)) for geometry in geometries}) > 1:
        raise ValueError(
            "min_distance needs horizontal coordinates that all variables share, and they have "
            f"{[geometry.names for geometry in geometries]}. Leave it out, or use allowed."
        )
    parts = []
    for field, geometry in zip(grid.fields, geometries, strict=True):
        points = geometry.cells(field, grid.own_coords(field))
        parts.append(
            np.broadcast_to(points, (*field.shape, points.shape[-1])).reshape(field.size, -1)
        )
    everywhere = np.concatenate(parts)

    def too_close(cell: int, others: np.ndarray) -> np.ndarray:
        apart = geometries[0].length(distances(everywhere[others], everywhere[cell]))
        return apart < min_distance * (1 - 1e-9)

    return too_close


def _horizontal(grid: Grid, field: Field) -> Geometry:
    coords = grid.own_coords(field)
    if pair := grid.geographic(field):
        return Geometry.of({name: coords[name] for name in pair})
    numeric = [name for name, each in coords.items() if each.dtype.kind in "fiu"]
    numeric = [name for name in numeric if not has_role(name, coords[name], "vertical")] or numeric
    labelled = [name for name in numeric if name in grid.static.coords]
    # On a mesh, the dimension's own labels only number the cells.
    planar: list[Hashable] = ["x", "y"] if {"x", "y"} <= set(labelled) else []
    found = planar or [name for name in labelled if name in field.space] or labelled or numeric
    if not found:
        raise ValueError(f"min_distance needs numeric coordinates, and {list(coords)} are not.")
    return Geometry.of({name: coords[name] for name in sorted(found, key=str)})


def _points_beside(
    axes: dict[Hashable, xr.Variable], main: dict[Hashable, xr.Variable]
) -> np.ndarray:
    if axes.keys() < main.keys():
        # A section, such as wind along the equator, runs through the middle of the map.
        middles = {name: _middle(each) for name, each in main.items()}
        return _finite_points(middles | axes, main)
    points = _finite_points(axes, axes)
    if _measure(axes) == _measure(main):
        return points
    ours = points.reshape(-1, points.shape[-1])
    theirs = _finite_points(main, main)
    theirs = theirs.reshape(-1, theirs.shape[-1])
    scale = np.sqrt(theirs.var(axis=0).sum() / (ours.var(axis=0).sum() or 1)) or 1
    width = max(ours.shape[1], theirs.shape[1])
    ours, theirs = (np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in (ours, theirs))
    fitted = (ours - ours.mean(axis=0)) * scale + theirs.mean(axis=0)
    return fitted.reshape(*points.shape[:-1], width)


def _measure(axes: dict[Hashable, xr.Variable]) -> Any:
    """Equal for axes whose points can be compared, as on a staggered grid."""
    return Geometry.of(axes).radius or [str(each.attrs.get("units")) for each in axes.values()]


def _finite_points(
    axes: dict[Hashable, xr.Variable], whole: dict[Hashable, xr.Variable]
) -> np.ndarray:
    """``whole`` has the same axes at their full extent."""
    geometry, values = Geometry.of(whole), []
    is_mixed = geometry.radius is None and len(set(_measure(whole))) > 1
    for name in geometry.names:
        own = axes[name].values.astype(float)
        if not np.isfinite(own).all():
            own = np.where(np.isfinite(own), own, _middle(whole[name]).values)
        gaps = np.diff(_distinct(whole[name])) if is_mixed else np.empty(0)
        values.append(own / np.median(gaps) if len(gaps) else own)
    return geometry.points(values)


def _distinct(axis: xr.Variable) -> np.ndarray:
    values = axis.values.astype(float)
    return np.unique(values[np.isfinite(values)])


def _middle(axis: xr.Variable) -> xr.Variable:
    """A value that occurs, since a mean longitude may lie on the far side of the globe."""
    values = _distinct(axis)
    return xr.Variable((), values[len(values) // 2] if len(values) else 0.0)
