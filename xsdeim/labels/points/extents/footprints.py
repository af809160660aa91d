"""Locate points that are means over areas or along paths, or that lie between levels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import has_role
from xsdeim.labels.files.numbers import as_numbers
from xsdeim.labels.grid.axes import Axes, stacked_levels
from xsdeim.labels.grid.geometry import EARTH_RADIUS_KM, Geometry, in_latitude_longitude, on_sphere
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.levels import Levels, between_levels
from xsdeim.labels.grid.search import CellSearch
from xsdeim.labels.grid.weights import cell_areas
from xsdeim.labels.names import find_column
from xsdeim.labels.points.columns import PATH_ENDS, Bounds, Columns
from xsdeim.labels.points.extents import shapes
from xsdeim.labels.points.nearest import MESH_NEIGHBOURS, containing_cells
from xsdeim.labels.sites.places import horizontal_axes
from xsdeim.labels.sites.positions import given_positions, position_sources
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.messages import warn
from xsdeim.numerics.footprints import NO_FOOTPRINTS, Entries, Footprints, ranges


@dataclass(frozen=True)
class Located:
    """Some points' ``locations``, ``footprints`` and ``levels``, as `Points` holds them."""

    locations: np.ndarray
    footprints: Footprints
    levels: np.ndarray | None
    is_area: np.ndarray


def path_ends(columns: Columns) -> np.ndarray | None:
    """The latitudes and longitudes (point, 4) of both ends, or NaN for a point that is no path."""
    found = [find_column(columns, name) for name in PATH_ENDS]
    if not any(found):
        return None
    if not all(found):
        raise ValueError(
            f"The points lack {PATH_ENDS[found.index(None)]!r}. A path needs all of "
            f"{list(PATH_ENDS)}."
        )
    ends = np.column_stack([as_numbers(columns[n].values, "The points'", n) for n in found]).astype(
        float
    )
    is_path = ~np.isnan(ends).all(axis=1)
    if (is_faulty := is_path & ~(np.abs(ends) <= [90, 720] * 2).all(axis=1)).any():
        raise ValueError(
            f"An end of {is_faulty.sum()} paths is missing or impossible, as in "
            f"{ends[is_faulty][0].tolist()}. Correct or drop them."
        )
    return ends


def at_midpoints(columns: Columns, ends: np.ndarray) -> Columns:
    """The columns with each path's middle as its position, and without its ends."""
    degrees = in_latitude_longitude(on_sphere(*ends.T[:2]) + on_sphere(*ends.T[2:]))
    middles = dict(zip(("latitude", "longitude"), degrees.T, strict=True))
    kept = {n: own for n, own in columns.items() if find_column(PATH_ENDS, n) is None}
    for (role, angles), units in zip(middles.items(), ("north", "east"), strict=True):
        names = [name for name, own in kept.items() if has_role(name, own, role)]
        stated = [kept.pop(name).values for name in names] or [np.array(np.nan)]
        values = np.where(np.isnan(angles), stated[0], angles)
        kept[role] = xr.Variable("point", values, {"units": f"degrees_{units}"})
    return kept


def locate(
    grid: Grid,
    number: int,
    valid: np.ndarray,
    columns: Columns,
    bounds: Bounds,
    ends: np.ndarray | None,
    method: str | None,
) -> Located:
    """On the field of this ``number``. ``method`` is what the values are of their areas.

    A footprint is the mean of its ``valid`` cells. A point whose centre is outside has no location.
    """
    field, first = grid.fields[number], grid.starts[number]
    homes, axis = containing_cells(grid, field, columns), Levels.of(grid, field)
    levels = None
    if axis is not None and (given := given_positions({axis.name: axis.coordinate}, columns)):
        levels = as_numbers(given[axis.name].values, "The points'", axis.name).astype(float)
        levels = np.where(homes >= 0, axis.off_level(levels), np.nan)
    shape_of, (rows, cells, weights), is_area = _covers(
        grid, field, columns, bounds, ends, method, homes
    )
    own = np.flatnonzero((shape_of >= 0) | ~np.isnan(np.nan if levels is None else levels))
    locations = np.where(homes >= 0, first + homes, -1)
    if not len(own):
        return Located(locations, NO_FOOTPRINTS, None, is_area)
    keys = [shape_of[own], homes[own], *([] if levels is None else [levels[own]])]
    firsts, which = _distinct(np.column_stack(keys))
    some = own[firsts]
    # A point without a shape has the last entry, which leaves it in its cell.
    sizes = np.append(np.bincount(rows), 1)
    entries = ranges((np.cumsum(sizes) - sizes)[shape_of[some]], sizes[shape_of[some]])
    rows = np.repeat(np.arange(len(some)), sizes[shape_of[some]])
    cells, weights = (
        homes[some][rows] + np.append(cells, 0)[entries],
        np.append(weights, 1)[entries],
    )
    if axis is not None and levels is not None:
        depths = np.where(np.isnan(levels), axis.values[axis.index_of(homes)], levels)[some]
        around, shares = between_levels(axis.values, depths)
        cells = (
            cells[:, None] + axis.stride * (around[rows] - axis.index_of(cells)[:, None])
        ).ravel()
        rows, weights = np.repeat(rows, 2), (weights[:, None] * shares[rows]).ravel()
    weights = weights * valid[first + cells]
    weights /= np.maximum(np.bincount(rows, weights), np.finfo(float).tiny)[rows]
    footprints, found = Footprints.of((rows, first + cells, weights), len(some))
    locations[own] = np.where(found[which] >= 0, found[which], locations[own])
    return Located(locations, footprints, levels, is_area)


def _covers(
    grid: Grid,
    field: Field,
    columns: Columns,
    bounds: Bounds,
    ends: np.ndarray | None,
    method: str | None,
    homes: np.ndarray,
) -> tuple[np.ndarray, Entries, np.ndarray]:
    """Each point's shape or -1, the shapes' entries in order, and marks for the points with areas.

    An entry's cell counts from the cell that holds the shape's centre.
    """
    shape_of, is_area = np.full(len(homes), -1), np.zeros(len(homes), bool)
    parts, n_sticking_out = [(np.empty(0, int), np.empty(0, int), np.empty(0))], 0
    for search, points, table, cover_of, has_area in _shapes(
        grid, field, columns, bounds, ends, method
    ):
        if not len(points := np.flatnonzero(points & (homes >= 0) & (shape_of < 0))):
            continue
        firsts, which = _distinct(table[points])
        cover = cover_of(table[points[firsts]])
        is_wide = np.bincount(cover.rows, cover.shares > 0, len(firsts)) > 1
        kept = is_wide[cover.rows] & (cover.shares > 0)
        # On a field with levels, any of them tells the areas.
        home = np.array(np.unravel_index(homes[points[firsts]], field.shape))[:, cover.rows[kept]]
        spanned = np.array(search.shape)[:, None] > 1
        index = np.where(spanned, np.unravel_index(cover.cells[kept], search.shape), home)
        cells: Any = np.ravel_multi_index(index, field.shape)
        weights = cover.shares[kept] * (cell_areas(grid, field)[cells] if has_area else 1)
        numbers = np.where(is_wide, shape_of.max() + np.cumsum(is_wide), -1)
        parts.append(
            (numbers[cover.rows[kept]], cells - np.ravel_multi_index(home, field.shape), weights)
        )
        shape_of[points], is_area[points] = numbers[which], has_area & is_wide[which]
        n_sticking_out += (cover.sticks_out & is_wide)[which].sum()
    rows, cells, weights = map(np.concatenate, zip(*parts, strict=True))
    if len(rows):
        _check_kind(grid, field, method)
    if n_sticking_out:
        warn(
            f"The footprints of {n_sticking_out} points lie partly outside the grid. Each is taken "
            "for the mean over its part inside. If the rest differs, drop them or give them "
            "more noise."
        )
    return shape_of, (rows, cells, weights), is_area


def _shapes(
    grid: Grid,
    field: Field,
    columns: Columns,
    bounds: Bounds,
    ends: np.ndarray | None,
    method: str | None,
) -> Iterator[tuple[CellSearch, np.ndarray, np.ndarray, Any, bool]]:
    """For each kind of shape: a search, marks for its points, a table (point, any) that describes
    them, a function from rows of that table to their `Cover`, and whether it has an area.
    """
    radius = find_column(columns, "radius")
    if ends is None and radius is None and (not bounds or method == "point"):
        return
    choices = [
        axes
        for axes in horizontal_axes(grid, field)
        if len(position_sources(axes, columns)) == len(axes)
        and all(v.dtype.kind in "fiu" for v in axes.values())
    ]
    if ends is not None:
        if not (choices and Geometry.of(choices[0]).is_spherical):
            raise ValueError(
                "Paths need a model with latitudes and longitudes. Give its grid those."
            )
        search = _search(field, choices[0])
        table = np.hstack([on_sphere(*ends.T[:2]), on_sphere(*ends.T[2:])])
        yield (
            search,
            ~np.isnan(ends[:, 0]),
            table,
            lambda own: shapes.paths(search, *np.hsplit(own, 2)),
            False,
        )
    if radius is not None and choices:
        search = _search(field, choices[0])
        radii, centres = (
            _radii(columns[radius], choices[0]),
            search.geometry.points(list(_positions(choices[0], columns).T)),
        )
        table = np.column_stack([centres, radii])
        yield (
            search,
            radii > 0,
            table,
            lambda own: shapes.discs(search, own[:, :-1], own[:, -1]),
            True,
        )
    bounded = [
        axes for axes in choices if bounds.keys() & {*position_sources(axes, columns).values()}
    ]
    if bounded and method != "point":
        axes, search = bounded[0], _search(field, bounded[0])
        centres, vertices = _positions(axes, columns), _vertices(axes, columns, bounds)
        is_valid = _checked(
            search,
            centres,
            vertices,
            [position_sources(axes, columns)[n] in bounds for n in search.geometry.names],
            method,
        )
        table = np.concatenate([centres[..., None], vertices], axis=-1).reshape(len(centres), -1)

        def cover(rows: np.ndarray) -> shapes.Cover:
            own = rows.reshape(len(rows), centres.shape[1], -1)
            if own.shape[-1] == 3:
                return shapes.boxes(
                    search,
                    {n: v.set_dims(field.space) for n, v in axes.items()},
                    own[..., 0],
                    own[..., 1:],
                )
            points = search.geometry.points(list(own.swapaxes(0, 1)))
            return shapes.polygons(search, points[:, 0], points[:, 1:])

        yield search, is_valid, table, cover, True


def _search(field: Field, axes: Axes) -> CellSearch:
    return CellSearch(field, axes, MESH_NEIGHBOURS if len(axes) > 1 else 0)


def _positions(axes: Axes, columns: Columns) -> np.ndarray:
    """(point, axis), in the order of the geometry and the units of the grid."""
    given = given_positions(axes, columns)
    values = [as_numbers(given[n].values, "The points'", n) for n in Geometry.of(axes).names]
    return np.column_stack(values).astype(float)


def _vertices(axes: Axes, columns: Columns, bounds: Bounds) -> np.ndarray:
    """(point, axis, vertex). Along an axis without bounds, they are at the point itself."""
    names = [name for name in position_sources(axes, columns).values() if name in bounds]
    if len(counts := {bounds[name].shape[1] for name in names}) > 1:
        raise ValueError(f"The bounds of {names} have {counts} vertices. Give both equally many.")
    by_vertex = [
        _positions(axes, columns | {n: columns[n].copy(data=bounds[n][:, vertex]) for n in names})
        for vertex in range(counts.pop())
    ]
    vertices = np.stack(by_vertex, axis=-1)
    # A mesh of mixed polygons leaves the spare vertices missing.
    vertices[..., 3:] = np.where(np.isnan(vertices[..., 3:]), vertices[..., :1], vertices[..., 3:])
    return vertices


def _checked(
    search: CellSearch,
    centres: np.ndarray,
    vertices: np.ndarray,
    has_bounds: list[bool],
    method: str | None,
) -> np.ndarray:
    """Marks the points whose bounds are usable. Others are refused, if any point is a wide mean."""
    widths = np.ptp(vertices[:, has_bounds], axis=-1)
    faults = {"missing": np.isnan(widths).any(axis=1), "empty": (widths == 0).any(axis=1)}
    is_valid, is_placed = ~(faults["missing"] | faults["empty"]), ~np.isnan(centres).any(axis=1)
    if (is_valid | ~is_placed).all():
        return is_valid
    points = search.geometry.points(list(centres[is_valid & is_placed].T))
    corners = search.geometry.points(list(vertices[is_valid & is_placed, :, 0].T))
    is_wide = np.linalg.norm(corners - points, axis=1) > search.nearest(points)[2]
    for fault, applies in faults.items() if method == "mean" or is_wide.any() else ():
        if (applies := applies & is_placed).any():
            raise ValueError(
                f"The bounds in space of {applies.sum()} points are {fault}, as of the one at "
                f"{centres[applies][0].tolist()}. Give each the edges of its area, or drop it."
            )
    return is_valid


def _radii(given: xr.Variable, axes: Axes) -> np.ndarray:
    """In the units of the geometry's points."""
    radii, geometry = as_numbers(given.values, "The points'", "radius"), Geometry.of(axes)
    ours = (
        "km" if geometry.radius == EARTH_RADIUS_KM else next(iter(axes.values())).attrs.get("units")
    )
    if not is_convertible(ours, "km"):
        raise ValueError(
            f"A radius is in km, and the grid's {list(axes)} have no units of length. Give them "
            "units, or give the points bounds."
        )
    if (radii < 0).any() or np.isinf(radii).any():
        raise ValueError("The points' radius must be finite and not negative. Correct it.")
    return radii * conversion(given.attrs.get("units", "km"), ours, "the points' radius")[0]


def _check_kind(grid: Grid, field: Field, method: str | None) -> None:
    if method not in (None, "mean", "point"):
        raise ValueError(
            f"The points are the {method} over their areas, by their cell_methods, and only means "
            "are known. For a sum, use xsdeim.WeightedSums."
        )
    if stacked := stacked_levels(grid, grid.own_coords(field), horizontal_axes(grid, field)[0]):
        raise ValueError(
            f"Footprints need {stacked[0]!r} as a dimension. Unstack it, and fit again."
        )


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row, and each row's number among those. NaN equals NaN."""
    numbers = pd.DataFrame(table).groupby(list(range(table.shape[1])), dropna=False).ngroup()
    return np.unique(numbers.to_numpy(), return_index=True)[1], numbers.to_numpy()
