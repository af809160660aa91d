"""The cells that boxes, polygons, discs and paths cover.

Each function takes one row for each distinct shape, and gives a `Cover`.
"""

from dataclasses import dataclass

import numpy as np

from xsdeim.labels.conventions import has_role
from xsdeim.labels.grid.axes import Axes
from xsdeim.labels.grid.search import CellSearch
from xsdeim.labels.points.nearest import INSIDE
from xsdeim.numerics.footprints import ranges
from xsdeim.numerics.memory import check_memory

# A box that is narrower than so many cells along an axis lies in one cell along that axis.
_SEVERAL_CELLS = 1.5
# A box that covers less than this share of a cell along an axis only touches it.
_SLIVER = 1e-3
# A path is sampled so often in each spacing of the grid.
_SAMPLES_A_CELL = 8


@dataclass(frozen=True)
class Cover:
    """Each entry has its shape's row, one of a `CellSearch`'s cells, and that cell's ``share``.

    ``sticks_out`` marks the shapes that lie partly outside the grid.
    """

    rows: np.ndarray
    cells: np.ndarray
    shares: np.ndarray
    sticks_out: np.ndarray


def boxes(search: CellSearch, axes: Axes, centres: np.ndarray, edges: np.ndarray) -> Cover:
    """``centres`` are (box, axis) and ``edges`` (box, axis, 2), in the order of the geometry.

    Along an axis that is a dimension, a cell counts by its overlap. Otherwise its centre decides.
    """
    geometry, edges = search.geometry, np.sort(edges, axis=-1)
    turns = [
        360 / geometry.degrees_a_unit
        if geometry.radius and has_role(n, axes[n], "longitude")
        else 0
        for n in geometry.names
    ]
    for axis in np.flatnonzero(turns).tolist():
        # Across the date line, the box is the other way round, where its centre lies.
        low, high = edges[:, axis].T.copy()
        edges[:, axis, 1] = high = high - turns[axis] * (high - low > 1.001 * turns[axis])
        is_across = (centres[:, axis] - low + 1e-6) % turns[axis] > high - low + 2e-6
        edges[is_across, axis] = np.column_stack([high, low + turns[axis]])[is_across]
    shares = np.stack(np.meshgrid(*[[0, 0.5, 1]] * len(turns)), axis=-1).reshape(-1, len(turns))
    rim = edges[:, None, :, 0] + shares * np.diff(edges)[:, None, :, 0]
    rim = geometry.points(list(np.moveaxis(rim, -1, 0)))
    rows, cells, sticks_out = _candidates(search, geometry.points(list(centres.T)), rim)
    weights, index = np.ones(len(rows)), np.unravel_index(cells, search.shape)
    for axis, (name, turn) in enumerate(zip(geometry.names, turns, strict=True)):
        own = axes[name].values.astype(float)
        is_dimension = sum(n > 1 for n in own.shape) == 1 and own.size > 1
        is_dimension &= len(turns) == sum(n > 1 for n in search.shape)
        middles, widths = _cell_edges(own, turn) if is_dimension else (own, np.zeros(own.shape))
        middles, widths = (np.broadcast_to(each, search.shape)[index] for each in (middles, widths))
        half, centre = np.diff(edges[rows, axis])[:, 0] / 2, edges[rows, axis].mean(axis=1)
        is_narrow = 2 * half < _SEVERAL_CELLS * widths
        apart = middles - np.where(is_narrow, centres[rows, axis], centre)
        apart = np.abs((apart + turn / 2) % turn - turn / 2 if turn else apart)
        if not is_dimension:
            weights *= apart <= half
            continue
        overlap = np.clip((half - apart) / widths + 0.5, 0, 1)
        if turn:
            # A box that goes all the way round meets a cell from both sides.
            overlap += np.clip((half + apart - turn) / widths + 0.5, 0, 1)
        overlap = np.where(np.abs(overlap - np.rint(overlap)) < _SLIVER, np.rint(overlap), overlap)
        weights *= np.where(is_narrow, apart <= widths / 2, overlap)
    return Cover(rows, cells, weights, sticks_out)


def polygons(search: CellSearch, centres: np.ndarray, vertices: np.ndarray) -> Cover:
    """Convex ones, from points (polygon, axis) and (polygon, vertex, axis) in order."""
    rows, cells, sticks_out = _candidates(search, centres, vertices)

    def homogeneous(points: np.ndarray) -> np.ndarray:
        """A plane is given a third axis, so that its lines are like great circles."""
        return points if search.geometry.is_spherical else np.insert(points, 2, 1, axis=-1)

    corners = homogeneous(vertices)
    normals = np.cross(corners, np.roll(corners, -1, axis=1))
    normals *= np.sign(np.einsum("pva,pa->pv", normals, homogeneous(centres)))[..., None]
    sides = np.einsum("eva,ea->ev", normals[rows], homogeneous(search.flat[cells]))
    return Cover(rows, cells, (sides >= 0).all(axis=1).astype(float), sticks_out)


def discs(search: CellSearch, centres: np.ndarray, radii: np.ndarray) -> Cover:
    """From points (disc, axis), and radii along the surface in the points' units."""
    radius, n_axes = search.geometry.radius, centres.shape[1]
    directions = np.broadcast_to(
        np.vstack([np.eye(n_axes), -np.eye(n_axes)]), (len(radii), 2 * n_axes, n_axes)
    )
    rim = centres[:, None] + radii[:, None, None] * directions
    if radius is not None:
        up, angles = centres[:, None] / radius, np.minimum(radii / radius, np.pi)[:, None, None]
        directions = directions - up * (directions * up).sum(axis=-1, keepdims=True)
        lengths = np.linalg.norm(directions, axis=-1, keepdims=True)
        directions = np.where(
            lengths > 1e-6, directions / lengths.clip(1e-6), directions.sum(1, keepdims=True)
        )
        rim = radius * (np.cos(angles) * up + np.sin(angles) * directions)
        radii = 2 * radius * np.sin(angles.ravel() / 2)
    rows, cells, sticks_out = _candidates(search, centres, rim)
    is_inside = np.linalg.norm(search.flat[cells] - centres[rows], axis=1) <= radii[rows]
    return Cover(rows, cells, is_inside.astype(float), sticks_out)


def paths(search: CellSearch, starts: np.ndarray, ends: np.ndarray) -> Cover:
    """Arcs of great circles between points (path, axis). A cell counts by the length within it."""
    lengths, spacing = np.linalg.norm(ends - starts, axis=1), search.nearest(starts)[2]
    counts = 1 + (_SAMPLES_A_CELL * lengths / np.where(spacing > 0, spacing, np.inf)).astype(int)
    _check_size(counts.sum())
    rows = np.repeat(np.arange(len(counts)), counts)
    along = ((ranges(0 * counts, counts) + 0.5) / counts[rows])[:, None]
    angles = search.geometry.length(lengths)[rows, None] / np.linalg.norm(starts[0]) / np.pi
    # This is sin(t θ) / sin θ, which stays finite for a path without length.
    first, second = (t * np.sinc(t * angles) / np.sinc(angles) for t in (1 - along, along))
    cells, apart, spacing = search.nearest(first * starts[rows] + second * ends[rows])
    is_inside = apart <= INSIDE * spacing
    return Cover(rows, cells, is_inside.astype(float), np.bincount(rows, ~is_inside) > 0)


def _candidates(
    search: CellSearch, centres: np.ndarray, rim: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells near each shape that is wider than one, and whether its ``rim`` sticks out."""
    reach = np.linalg.norm(rim - centres[:, None], axis=-1).max(axis=1)
    spacing, sticks_out = search.nearest(centres)[2], np.zeros(len(centres), bool)
    wide = np.flatnonzero(2 * reach > spacing)
    where = centres[wide], reach[wide] + INSIDE * spacing[wide]
    _check_size(search.count_around(*where))
    rows, cells = search.around(*where)
    _, apart, spacing = search.nearest(rim[wide].reshape(-1, rim.shape[-1]))
    sticks_out[wide] = (apart > INSIDE * spacing).reshape(len(wide), rim.shape[1]).any(axis=1)
    return wide[rows], cells, sticks_out


def _cell_edges(centres: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the width of each cell along a dimension, whose edges lie halfway."""
    flat = np.unwrap(centres.ravel(), period=turn) if turn else centres.ravel()
    padded = np.pad(flat, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.abs(np.diff(edges))
    return middles.reshape(centres.shape), widths.reshape(centres.shape)


def _check_size(n_entries: int) -> None:
    # An entry is held in about twenty arrays on its way.
    what = f"Covering {n_entries:,} cells with the points' footprints"
    check_memory(what, 160 * n_entries, "Check their sizes and units, or give fewer at a time.")
