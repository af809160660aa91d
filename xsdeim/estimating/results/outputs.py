"""Where the results of a call lie: on the model's own grid, or at other places.

An analysis is evaluated at an output's `target`, which is always some of the model's cells. The
output turns these arrays into its own, one (*leading, *space) for each field.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np

from xsdeim.contents.model import ModelContents
from xsdeim.contents.targets import AtCells, OnGrid, Target, plan_chunks
from xsdeim.contents.terrain import Layer
from xsdeim.estimating.results.between import points_between
from xsdeim.estimating.results.doubts import doubts_about, is_over_the_sea, stacked_places
from xsdeim.estimating.results.levels import OtherLevels
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.labels.grid.levels import Levels
from xsdeim.labels.points.containers import Points
from xsdeim.labels.sites.places import Places, Positions
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array, Engine, as_dask, limit_blas, pure_task
from xsdeim.numerics.sizes import MOST_VALUES, TILE_VALUES
from xsdeim.numerics.terrain.between import Between
from xsdeim.numerics.terrain.surface import Weights

# Up to so many places need only the cells around them.
_FEW_PLACES = 4096
# A result is lazy by default beyond so many places, whose weights are large.
_MOST_PLACES = 2**17


class OwnGrid:
    """Results on the model's own cells, in memory or in chunks.

    Its methods turn arrays at the ``target`` into results, and here change next to nothing.
    ``sizes`` are those of the leading dimensions, after that of any ``n_samples``.
    """

    def __init__(
        self,
        model: ModelContents,
        sizes: Mapping[Hashable, int],
        is_lazy: bool,
        chunks: Any,
        n_samples: int | None = None,
    ) -> None:
        self.grid = model.grid
        sample: dict[Hashable, int] = {} if n_samples is None else {"sample": n_samples}
        plan = plan_chunks(model.basis, {**sample, **sizes}, model.chunks, is_lazy, chunks)
        self.target: Target = OnGrid(
            model.basis, model.grid, [c and c[len(sample) :] for c in plan]
        )
        self.sample_target: Target = OnGrid(model.basis, model.grid, plan)
        self._plan = plan
        if sample and plan[0]:
            # Each block makes its samples' waves anew, so small chunks are cut from larger blocks.
            blocks = plan_chunks(model.basis, {**sample, **sizes}, model.chunks, True)
            self.sample_target = OnGrid(model.basis, model.grid, blocks)

    def warn(self) -> None:
        """Warn of all that makes the result at these places doubtful."""

    def fields(self, arrays: list[Array]) -> list[Array]:
        return arrays

    def departures(self, arrays: list[Array]) -> list[Array]:
        """As `fields`, for differences between two fields."""
        return arrays

    def with_detail(self, fields: list[Array], guess: FirstGuess) -> list[Array]:
        """Add what the sources of a first guess resolve between the model's cells."""
        return fields

    def take_points(self, points: Callable[[], Points], at: Callable[[Any], list[Array]]) -> None:
        """Let the ``points`` between stations count. ``at`` gives the fields at any places."""

    def with_points(
        self, fields: list[Array], arrays: list[Array], seasons: np.ndarray
    ) -> list[Array]:
        """Add what those points tell to the ``fields``, which were made from these ``arrays``."""
        return fields

    def carry(self, by_cell: np.ndarray) -> np.ndarray:
        """A value for each place from one for each cell."""
        return by_place(self.at_levels(self._carried(by_cell), is_field=False))

    def at_levels(self, arrays: list[Array], *, is_field: bool) -> list[Array]:
        """The last step of all results, from the fields' own levels to any others."""
        return arrays

    def _carried(self, by_cell: np.ndarray) -> list[Array]:
        return self.departures(self.target.take(self.target.basis.grid.split(by_cell)))

    def errors(
        self, arrays: list[Array], seasons: np.ndarray, *, with_points: bool = False
    ) -> list[Array]:
        """``seasons`` (*leading, 1 + season) come behind a column that numbers the rows."""
        return arrays

    def deviations(
        self, arrays: list[Array], seasons: np.ndarray, times: np.ndarray, seed: int
    ) -> list[Array]:
        """Sampled errors (sample, *leading, *space). ``times`` are those of the last dimension."""
        return [as_dask(a, own) if own else a for a, own in zip(arrays, self._plan, strict=True)]


class Elsewhere(OwnGrid):
    """The places that ``at`` names. Each layer of each field is kriged there by its `Surface`."""

    def __init__(
        self,
        model: ModelContents,
        sizes: Mapping[Hashable, int],
        is_lazy: bool,
        chunks: Any,
        n_samples: int | None,
        places: Places,
    ) -> None:
        self._model, self._places = model, places
        self._heights = [self._usable_heights(number) for number in range(len(model.grid.fields))]
        self._layers = [
            model.terrain.layers(number, positions.axes, heights is not None)
            for number, (positions, heights) in enumerate(self._by_field())
        ]
        leading = ({} if n_samples is None else {"sample": n_samples}) | dict(sizes)
        n_rows, n_cells = math.prod(leading.values()), int(model.grid.starts[-1])
        n_places, cells = int(self._places.grid.starts[-1]), self._needed_cells()
        is_lazy |= self._places.is_lazy or model.chunks is not None or n_places > _MOST_PLACES
        is_lazy |= n_rows * max(n_places, n_cells if cells is None else len(cells)) > MOST_VALUES
        most_steps = TILE_VALUES // max(len(layer.numbers) for layer, *_ in self._layers)
        plan = plan_chunks(
            model.basis, leading, None, is_lazy, chunks, self._places.grid, most_steps
        )
        if cells is not None and n_rows * len(cells) <= MOST_VALUES:
            self.target = self.sample_target = AtCells(model.basis, cells)
        else:
            is_small = n_rows * n_cells <= TILE_VALUES and model.chunks is None
            super().__init__(model, sizes, True, not is_small and bool(plan[0]), n_samples)
        self.grid, self._plan = places.grid_of_results, plan
        self._kept: dict[Any, Any] = {}
        self._between: dict[int, Between] = {}

    def fields(self, arrays: list[Array]) -> list[Array]:
        return self._apply(Weights.field, arrays, lambda number: [])

    def departures(self, arrays: list[Array]) -> list[Array]:
        return self._apply(Weights.departure, arrays, lambda number: [])

    def with_detail(self, fields: list[Array], guess: FirstGuess) -> list[Array]:
        for regridded in guess.regridded:
            if all(each is None for each in regridded(self._model.grid)):
                continue
            on_cells, at_places = (
                guess.on_grid(g, regridded(g), 0) for g in (self._model.grid, self._places.grid)
            )
            kriged = self.departures(self.target.take(on_cells))
            for number, (plan, field) in enumerate(zip(self._plan, fields, strict=True)):
                there = (
                    as_dask(at_places[number], plan[-field.ndim :])
                    if plan
                    else np.asarray(at_places[number])
                )
                fields[number] = field + np.nan_to_num(there - kriged[number]).astype(field.dtype)
        return fields

    def take_points(self, points: Callable[[], Points], at: Callable[[Any], list[Array]]) -> None:
        for number, (positions, heights) in enumerate(self._by_field()):
            if self._model.terrain.is_scattered(number):
                where = number, positions.axes, heights is not None
                self._between |= points_between(self._model, points(), *where, at)

    def with_points(
        self, fields: list[Array], arrays: list[Array], seasons: np.ndarray
    ) -> list[Array]:
        if not self._between:
            return fields
        added = self._apply(Weights.from_points, arrays, lambda number: [seasons], with_points=True)
        return [field + own for field, own in zip(fields, added, strict=True)]

    def errors(
        self, arrays: list[Array], seasons: np.ndarray, *, with_points: bool = False
    ) -> list[Array]:
        return self._apply(
            Weights.standard_error, arrays, lambda number: [seasons], with_points=with_points
        )

    def deviations(
        self, arrays: list[Array], seasons: np.ndarray, times: np.ndarray, seed: int
    ) -> list[Array]:
        shape = (len(arrays[0]), *seasons.shape[:-1])
        # A step's random numbers belong to its sample, its series and its time.
        series = np.arange(math.prod(shape)).reshape(shape) // len(times)
        stamps = np.resize(np.asarray(times, float).view(np.uint64), shape)

        def by_row(number: int) -> list[np.ndarray]:
            keys = [
                np.broadcast_to(np.uint64(each), shape) for each in (seed, number, series, stamps)
            ]
            return [np.broadcast_to(seasons, (*shape, seasons.shape[-1])), np.stack(keys, axis=-1)]

        return self._apply(Weights.deviations, arrays, by_row, with_points=True)

    def at_levels(self, arrays: list[Array], *, is_field: bool) -> list[Array]:
        others = self._other_levels
        return [
            others[number].applied(array, is_field=is_field) if number in others else array
            for number, array in enumerate(arrays)
        ]

    @cached_property
    def _other_levels(self) -> dict[int, OtherLevels]:
        grid, found = self._places.grid, {}
        for number, (field, levels) in enumerate(
            zip(grid.fields, self._places.levels, strict=True)
        ):
            if levels is not None and (axis := Levels.of(grid, field)) is not None:
                mean = np.asarray(self._carried(self._model.basis.pod.mean)[number], float)
                found[number] = OtherLevels.of(field, axis, levels, mean)
        return found

    def _by_field(self) -> list[tuple[Positions, np.ndarray | None]]:
        return list(zip(self._places.positions, self._heights, strict=True))

    def _usable_heights(self, number: int) -> np.ndarray | None:
        heights, sizes = self._places.heights, self._places.positions[number].sizes
        if heights is None or not {*heights.dims} <= {*sizes}:
            return None
        if not self._model.terrain.has_heights(number):
            return None
        values = heights.set_dims(sizes).values
        return np.maximum(values, 0) if is_over_the_sea(self._model.terrain, values) else values

    def _needed_cells(self) -> np.ndarray | None:
        """None if the places are many, or need most of the grid."""
        if any(math.prod(own.shape) > _FEW_PLACES for own in self._places.positions):
            return None
        cells = [
            layer.numbers[layer.sources[layer.surface.needed_for(stacked_places(*where))]]
            for layers, where in zip(self._layers, self._by_field(), strict=True)
            for layer in layers
            if layer.surface is not None
        ]
        needed = np.unique(np.concatenate(cells))
        return needed if 0 < 2 * len(needed) < self._model.grid.starts[-1] else None

    def _apply(
        self,
        method: Callable[..., np.ndarray],
        arrays: list[Array],
        series: Callable[[int], list[np.ndarray]],
        *,
        with_points: bool = False,
    ) -> list[Array]:
        """``method(weights, values, *series)`` for each layer, on arrays (row, column)."""
        results = []
        for number, (field, layers) in enumerate(
            zip(self._places.grid.fields, self._layers, strict=True)
        ):
            shape, plan = self._places.positions[number].shape, self._plan[number]
            is_whole = isinstance(self.target, OnGrid)
            source = arrays[number if is_whole else 0].astype(field.dtype)
            n_leading = source.ndim - (len(layers[0].index) if is_whole else 1)
            leading, plan = source.shape[:n_leading], plan and plan[-n_leading - len(field.shape) :]
            chunks = plan and (*plan[:n_leading], *plan[-len(shape) :])
            parts = []
            for layer in layers:
                if layer.surface is None:
                    parts.append((da if plan else np).full((*leading, *shape), np.nan, field.dtype))
                    continue
                values = source[(..., *layer.index)] if is_whole else source
                given, own = (values, series(number), n_leading), method
                if with_points and (between := self._between.get(layer.numbers[0])) is not None:
                    own = partial(method, between=between)
                parts.append(self._on_layer(own, number, layer, *given, chunks))
            stacked = parts[0] if len(parts) == 1 else np.stack(parts, axis=n_leading)
            stacked = stacked.reshape(*leading, *field.shape)
            results.append(as_dask(stacked, plan) if plan else stacked)
        return results

    def _on_layer(
        self,
        method: Callable[..., np.ndarray],
        number: int,
        layer: Layer,
        values: Array,
        series: Sequence[np.ndarray],
        n_leading: int,
        chunks: tuple[Any, ...] | None,
    ) -> Array:
        shape = self._places.positions[number].shape
        if chunks is None:
            (weights,) = self._weights(number, layer, None)
            return _kriged(method, n_leading, shape, weights, np.asarray(values), *series)
        leading, tiles = chunks[:n_leading], chunks[n_leading:]
        axes = [f"axis-{n}" for n in range(len(chunks))]
        arguments: list[Any] = []
        for count, each in enumerate([values, *series]):
            own = [f"column-{count}-{n}" for n in range(each.ndim - n_leading)]
            columns = each.chunks[n_leading:] if isinstance(each, da.Array) else [-1] * len(own)
            arguments += [as_dask(each, (*leading, *columns)), (*axes[:n_leading], *own)]
        blocks = np.empty([len(own) for own in tiles], object)
        meta = np.empty((0,) * len(axes), values.dtype)
        tiled = zip(np.ndindex(blocks.shape), self._weights(number, layer, tiles), strict=True)
        for index, weights in tiled:
            tile = tuple(own[n] for own, n in zip(tiles, index, strict=True))
            constants = [a for each in (method, n_leading, tile, weights) for a in (each, None)]
            new_axes = dict(zip(axes[n_leading:], tile, strict=True))
            blocks[index] = da.blockwise(
                _kriged,
                axes,
                *constants,
                *arguments,
                new_axes=new_axes,
                concatenate=True,
                meta=meta,
            )
        return da.block(blocks.tolist())

    def _weights(self, number: int, layer: Layer, tiles: tuple[Any, ...] | None) -> list[Any]:
        """Those of all places, or a task for each tile, which all its steps then share."""
        if (key := layer.numbers[0]) in self._kept:
            return self._kept[key]
        positions, heights = self._by_field()[number]
        columns, covariates = layer.sources, self._places.covariates[number]
        if isinstance(self.target, AtCells):
            columns = np.searchsorted(self.target.cells, layer.numbers[columns])
        if tiles is None:
            weights = [_weights_at((layer.surface, columns), (positions, heights, covariates))]
        else:
            share = Engine(lazy=True).share_object
            shared, regions = share((layer.surface, columns)), da.core.slices_from_chunks(tiles)
            parts = [
                (positions.part(r), None if heights is None else heights[r], covariates[r])
                for r in regions
            ]
            weights = [pure_task(_weights_at)(shared, share(part)) for part in parts]
        return self._kept.setdefault(key, weights)

    def warn(self) -> None:
        surface = next(filter(None, (layer.surface for layer in self._layers[0])), None)
        problems = doubts_about(self._model, self._places, self._heights[0], surface)
        if count := max((each.n_outside for each in self._other_levels.values()), default=0):
            problems.append(
                f"{count} levels of at= are missing or beyond the model's, and are NaN."
            )
        if problems:
            warn(" ".join(problems))


def output_for(
    model: ModelContents,
    sizes: Mapping[Hashable, int],
    is_lazy: bool,
    chunks: Any,
    n_samples: int | None = None,
    places: Places | None = None,
) -> OwnGrid:
    given = model, sizes, is_lazy or model.basis.modes.is_lazy, chunks, n_samples
    return OwnGrid(*given) if places is None else Elsewhere(*given, places)


def by_place(arrays: Sequence[Array]) -> np.ndarray:
    """One step's fields, one after another."""
    return np.concatenate([np.asarray(array, float).ravel() for array in arrays])


def _weights_at(layer: tuple[Any, np.ndarray], where: tuple[Positions, Any, Any]) -> Weights:
    (surface, columns), (positions, heights, covariates) = layer, where
    covariates = covariates.reshape(math.prod(positions.shape), covariates.shape[-1])
    with limit_blas():
        return surface.at(stacked_places(positions, heights), columns, covariates)


def _kriged(
    method: Callable[..., np.ndarray],
    n_leading: int,
    shape: tuple[int, ...],
    weights: Weights,
    *arrays: np.ndarray,
) -> np.ndarray:
    leading = arrays[0].shape[:n_leading]
    rows = (each.reshape(math.prod(leading), -1) for each in arrays)
    return method(weights, *rows).astype(arrays[0].dtype, copy=False).reshape(*leading, *shape)
