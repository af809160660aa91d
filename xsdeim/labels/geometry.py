"""Positions of cells and sites as points, so that distance is Euclidean."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role
from xsdeim.labels.grid import Field, Grid

EARTH_RADIUS_KM = 6371.0088


def on_sphere(latitude: Any, longitude: Any) -> np.ndarray:
    """Points (..., 3) in km. Chords rank pairs as great circles do, whatever the longitudes."""
    north, east = np.radians(np.asarray(latitude, float)), np.radians(np.asarray(longitude, float))
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return EARTH_RADIUS_KM * np.stack(np.broadcast_arrays(*axes), axis=-1)


def great_circle(chord: Any) -> Any:
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))


def distances(points: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Infinite where a point has no position."""
    offsets = points - point
    return np.nan_to_num(np.sqrt(np.einsum("...k,...k->...", offsets, offsets)), nan=np.inf)


def as_points(field: Field, coords: Sequence[xr.Variable], geographic: bool) -> np.ndarray:
    """Points (*space, k), with length one along dimensions that the coordinates lack."""
    values = np.broadcast_arrays(*(each.set_dims(field.space).values for each in coords))
    return on_sphere(*values) if geographic else np.stack(values, axis=-1).astype(float)


def proximity_rule(grid: Grid, min_distance: float) -> Callable[[int, np.ndarray], np.ndarray]:
    """Which cells lie horizontally within ``min_distance`` of one: km, or coordinate units."""
    names = [grid.geographic(field) for field in grid.fields]
    geographic = None not in names
    parts = []
    for field, pair in zip(grid.fields, names, strict=True):
        coords = grid.spatial_coords(field)
        used = pair if geographic and pair else _horizontal(grid, field, coords)
        points = as_points(field, [coords[name] for name in used], geographic)
        parts.append(
            np.broadcast_to(points, (*field.shape, points.shape[-1])).reshape(field.size, -1)
        )
    if len({part.shape[1] for part in parts}) > 1:
        raise ValueError("min_distance needs horizontal coordinates that all variables share.")
    everywhere = np.concatenate(parts)

    def too_close(cell: int, others: np.ndarray) -> np.ndarray:
        apart = distances(everywhere[others], everywhere[cell])
        return (great_circle(apart) if geographic else apart) < min_distance * (1 - 1e-9)

    return too_close


def _horizontal(grid: Grid, field: Field, coords: dict[Hashable, xr.Variable]) -> list[Hashable]:
    numeric = [name for name, each in coords.items() if each.dtype.kind in "fiu"]
    numeric = [name for name in numeric if not has_role(name, coords[name], "vertical")] or numeric
    labelled = [name for name in numeric if name in grid.static.coords]
    found = [name for name in labelled if name in field.space] or labelled or numeric
    if not found:
        raise ValueError(f"min_distance needs numeric coordinates, and {list(coords)} are not.")
    return sorted(found, key=str)
