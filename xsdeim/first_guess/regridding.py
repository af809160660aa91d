"""Carry a source from its own grid to the cells of another, block by block of steps."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsdeim.labels.grid.alignment import find_indexers
from xsdeim.labels.grid.geometry import Geometry, cell_positions
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.levels import Levels, between_levels
from xsdeim.labels.sites.places import Positions, level_dims
from xsdeim.labels.sites.positions import given_positions
from xsdeim.labels.sites.snapping import level_reach
from xsdeim.numerics.blocks.engine import Array, Engine, as_dask, limit_blas
from xsdeim.numerics.first_guess.pyramid import Pyramid
from xsdeim.numerics.gaussian_process.covariance import Term
from xsdeim.numerics.sizes import BLOCK_VALUES, HELD_VALUES
from xsdeim.numerics.terrain.sources import Sources, plain_covariance

# In spacings of the source: how far a cell of a grid reaches, and how far a station.
_REACH_OF_A_CELL, _REACH_OF_A_STATION = 0.75, 2.0
# Kriging with a smooth covariance, whose length is some spacings, interpolates like a spline.
_SMOOTH = plain_covariance(Term("spread", 0.9, 7, 0), Term("spread", 0.1, 7, 0, is_rough=True))


@dataclass(frozen=True)
class Regridding:
    """The sparse ``matrix`` (cell, source's cell), and each cell's ``nearest`` in the source.

    ``distance`` is that to the nearest, in units of its reach, so the source ends at one. A source
    that is finer than the cells should first be smoothed to this ``level`` of its `Pyramid`.
    """

    matrix: Any
    nearest: np.ndarray
    distance: np.ndarray
    level: int

    @classmethod
    def of(
        cls, source: Grid, grid: Grid, field: Field, what: str, *, for_all_levels: bool = False
    ) -> "Regridding":
        """Raises a ValueError if the source has no positions, or levels of another kind.

        A source covers the levels within its own. One without any is of the surface. A predictor of
        one level may tell of any other, and so can be taken ``for_all_levels``.
        """
        from scipy.sparse import csr_array, kron

        (own,) = source.fields
        static = source.static.drop_dims(set(source.static.dims) - {*own.space})
        labels = {dim: np.arange(n) for dim, n in own.sizes.items() if dim not in static.coords}
        positions = Positions.of(grid, field, static.assign_coords(labels), what)
        levels = [dim for dim in own.space if dim not in positions.sizes and own.sizes[dim] > 1]
        our_levels = level_dims(field, positions.axes)
        axis, by_layer = Levels.of(grid, field), None
        if axis is not None and our_levels == (axis.dim,) and (levels or not for_all_levels):
            by_layer = _vertical(source, axis, levels)
        if not positions.sizes or (by_layer is None and levels and {*levels} != {*our_levels}):
            raise ValueError(
                f"{what} has the dimensions {own.space}, and the field has {field.space}. Give it "
                "the field's positions and levels."
            )
        horizontal = [dim for dim in field.space if dim not in our_levels]
        theirs = _numbers(own)
        if by_layer is None:
            theirs, levels = (
                theirs.isel(find_indexers(grid, static, levels, what)),
                [*our_levels] if levels else [],
            )
        theirs = theirs.transpose(*levels, ..., *positions.sizes)
        ours = _numbers(field).transpose(*our_levels, *horizontal)
        centres = Geometry.of(positions.axes).cells(field, positions.axes)
        centres = np.broadcast_to(centres, (*field.shape, centres.shape[-1])).reshape(
            field.size, -1
        )
        n_layers = math.prod(field.sizes[dim] for dim in our_levels)
        places = centres[ours.values.reshape(n_layers, -1)[0]]
        with limit_blas():
            flat = _horizontal(positions.points(), places, len(positions.shape), len(horizontal))

        # The same weights serve each layer. Rows and columns then go into the order of the cells.
        if by_layer is None:
            by_layer = np.eye(n_layers) if levels else np.ones((n_layers, 1))
        layered, rows = (
            csr_array(kron(csr_array(by_layer), flat.matrix)),
            np.argsort(ours.values.ravel()),
        )
        numbers = theirs.values.reshape(by_layer.shape[1], -1)
        parts = layered.data, numbers.ravel()[layered.indices], layered.indptr
        nearest = numbers[by_layer.argmax(axis=1)][:, flat.nearest].ravel()
        distance = np.where(by_layer.any(axis=1, keepdims=True), flat.distance, np.inf).ravel()[
            rows
        ]
        return cls(csr_array(parts, layered.shape)[rows], nearest[rows], distance, flat.level)


def levels_of_source(source: Grid, axis: Levels) -> xr.Variable | None:
    """A source's vertical coordinate in the units of our ``axis``, if it has one."""
    coords = {n: own for n, own in source.static.coords.variables.items() if own.ndim < 2}
    given = given_positions({axis.name: axis.coordinate}, coords).get(axis.name)
    return given if given is not None and given.dtype.kind in "fiu" else None


def _vertical(source: Grid, axis: Levels, dims: Sequence[Hashable]) -> np.ndarray | None:
    """Linear weights (our level, its level), for a source whose levels lie along these ``dims``."""
    given, ours = levels_of_source(source, axis), axis.values
    if given is None and not dims:
        return np.eye(len(ours))[:, [axis.surface]]
    if given is None or [dim for dim, size in given.sizes.items() if size > 1] != [*dims]:
        return None
    theirs = given.values.ravel().astype(float)
    is_covered = (theirs.min() <= ours) & (ours <= theirs.max())
    for end in (theirs.min(), theirs.max()):
        nearest = np.abs(ours - end).argmin()
        is_covered[nearest] |= abs(ours[nearest] - end) <= level_reach(
            axis.name, axis.coordinate[[nearest]]
        )
    around, weights = between_levels(theirs, ours)
    return (np.eye(len(theirs))[around] * weights[..., None]).sum(axis=1) * is_covered[:, None]


def pyramid_of(grid: Grid, order: np.ndarray | None = None) -> Pyramid:
    return Pyramid.of(*cell_positions(grid), order)


def in_row_blocks(values: Array, n_cells: int) -> Array:
    """Values (row, cell) in memory if they and a result of ``n_cells`` are small, else lazy."""
    width = max(n_cells, values.shape[1])
    if len(values) * width <= HELD_VALUES:
        return np.asarray(values)
    return as_dask(values, (max(1, BLOCK_VALUES // width), -1))


def by_rows(
    function: Callable[..., np.ndarray],
    values: Array,
    series: Sequence[Array],
    constant: Any,
    n_columns: int,
) -> Array:
    """``function(constant, values, *series)``, on arrays (row, any) or on blocks of their rows."""
    if not isinstance(values, da.Array):
        return function(constant, values, *map(np.asarray, series))
    arguments: list[Any] = [Engine(lazy=True).share_object(constant), None]
    for number, each in enumerate([values, *series]):
        arguments += [as_dask(each, (values.chunks[0], -1)), ("row", f"column-{number}")]
    return da.blockwise(
        function,
        ("row", "result"),
        *arguments,
        new_axes={"result": n_columns},
        concatenate=True,
        meta=np.empty((0, 0)),
    )


def _numbers(field: Field) -> xr.Variable:
    space: tuple[Hashable, ...] = field.space
    return xr.Variable(space, np.arange(field.size).reshape(field.shape))


def _horizontal(points: np.ndarray, places: np.ndarray, n_dims: int, n_own: int) -> Regridding:
    """By kriging, for one layer. The two sides have so many dimensions; a list has one."""
    from scipy.sparse import csr_array

    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    sources = Sources(np.pad(points[rows], [(0, 0), (0, 1)]), are_stations=False)
    is_placed = np.isfinite(places).all(axis=1)
    places = np.pad(np.where(is_placed[:, None], places, points[rows[0]]), [(0, 0), (0, 1)])
    apart, nearest = sources.tree.query(places[:, :-1])
    shape = len(places), len(points)
    if (apart <= 1e-3 * sources.spacing).all():
        matrix = csr_array((np.ones(len(places)), rows[nearest], np.arange(len(places) + 1)), shape)
        return Regridding(
            matrix, rows[nearest], np.where(is_placed, 0, np.inf), _level(sources, places, n_own)
        )
    # A finer source has been smoothed, so some of its cells tell all.
    level = _level(sources, places, n_own)
    kept = sources.tree.indices[:: 4 ** (level - 1)] if level > 1 else np.arange(len(rows))
    thinned = Sources(sources.places[kept], are_stations=n_dims == 1)
    weights = thinned.weights(_SMOOTH, places)[0].astype(float)
    distinct, where = np.unique(nearest, return_inverse=True)
    reach = np.maximum(sources.spacing_at(distinct), sources.spacing)[where]
    reach *= _REACH_OF_A_CELL if n_dims > 1 else _REACH_OF_A_STATION
    matrix = csr_array((weights.data, rows[kept[weights.indices]], weights.indptr), shape)
    distance = np.where(is_placed, apart / reach, np.inf)
    return Regridding(matrix, rows[nearest], distance, level)


def _level(sources: Sources, places: np.ndarray, n_dims: int) -> int:
    """A cell of a map is a mean over its area, and a station is not."""
    ratio = Sources(places, are_stations=False).spacing / sources.spacing if n_dims > 1 else 1
    return int(max(0, np.log2(ratio) - 0.5))
