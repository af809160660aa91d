"""Each layer of a model's fields as a `Surface`, from which other places are kriged."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.labels.grid.axes import Axes
from xsdeim.labels.grid.geometry import Geometry
from xsdeim.labels.sites.elevation import own_heights
from xsdeim.labels.sites.places import horizontal_axes, level_dims
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.terrain.sources import Record, Sources
from xsdeim.numerics.terrain.surface import Surface, SurfaceErrors

# The surfaces are tuned on so many random steps of the record.
_STEPS = 192
# A longer list of cells is a mesh, and no network of stations.
_MOST_STATIONS = 50_000
# Stations share this many series of random numbers.
_NOISE_SERIES = 997


@dataclass(frozen=True)
class Layer:
    """The part ``index`` of a field, whose cells have these ``numbers`` in C order.

    The surface's sources are those at the positions ``sources`` among them. A layer that is wholly
    masked has no surface.
    """

    index: tuple[Any, ...]
    numbers: np.ndarray
    sources: np.ndarray
    surface: Surface | None


@dataclass(frozen=True)
class Withholding:
    """Krige some of a ``surface``'s sources from the others. They are these ``cells``."""

    surface: Surface
    cells: np.ndarray

    @property
    def size(self) -> int:
        return len(self.surface.sources.probes)

    def errors(self, record: Callable[[np.ndarray], np.ndarray], first: int = 0) -> np.ndarray:
        """(step, source), for a ``record`` of cells in which the field's begin at ``first``."""
        sources, covariance = self.surface.sources, self.surface.covariance
        return sources.withheld(covariance, lambda rows: record(first + self.cells[rows]))[0]


@dataclass(frozen=True)
class SurfaceFit:
    """One field's ``covariance``, and the ``errors`` of each layer that is not wholly masked."""

    covariance: Covariance
    errors: tuple[SurfaceErrors | None, ...]


@dataclass(frozen=True)
class Terrain:
    """``elevation`` has each cell's height in km, if that was given apart from the record.

    The last ``n_new`` cells are stations without a record, so nothing is tuned on them. A record of
    stations is there in full, as the ``series``. The ``fits`` go by the field's number, and
    by whether heights count.
    """

    basis: BasisContents
    elevation: np.ndarray | None = None
    n_new: int = 0
    series: TrainingSeries | None = None
    fits: Mapping[tuple[int, bool], SurfaceFit] = dataclasses.field(default_factory=dict)

    def given(self, series: TrainingSeries) -> "Terrain":
        """With the series, if it has the very steps of the basis at nearly all cells."""
        is_whole = series.lacks_probes and len(series.values) == len(self.basis.pod.coefficients)
        return replace(self, series=series if is_whole else None)

    def tuned(self) -> "Terrain":
        """With the ``fits`` of all fields that have positions."""
        grid, fits = self.basis.grid, {}
        for number in range(len(grid.fields)):
            for with_heights in {False, self.has_heights(number)}:
                with contextlib.suppress(ValueError), limit_blas():
                    fits[number, with_heights] = self._fit(number, with_heights)
        return replace(self, fits=fits)

    @cached_property
    def heights(self) -> np.ndarray | None:
        return own_heights(self.basis.grid) if self.elevation is None else self.elevation

    def has_heights(self, number: int) -> bool:
        """Whether any cell of this field has one."""
        grid, heights = self.basis.grid, self.heights
        return heights is not None and not np.isnan(grid.split(heights)[number]).all()

    def is_scattered(self, number: int) -> bool:
        """Whether this field lies along stations."""
        field = self.basis.grid.fields[number]
        axes = horizontal_axes(self.basis.grid, field)[0]
        along = {*field.space} - {*level_dims(field, axes)}
        return len(axes) > len(along) == 1 and field.sizes[along.pop()] <= _MOST_STATIONS

    def layers(self, number: int, axes: Axes, with_heights: bool) -> list[Layer]:
        """Those of one field, in C order of its levels."""
        key = number, tuple(axes), with_heights
        if key not in self._layers:
            with limit_blas():
                fit = self.fits[number, with_heights and self.has_heights(number)]
                parts = self._places(number, axes, with_heights)
                self._layers[key] = [
                    self._layer(number, fit.covariance, errors, *part)
                    for errors, part in zip(fit.errors, parts, strict=True)
                ]
        return self._layers[key]

    def offsets(self, cells: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the field at some places less that in their ``cells``.

        ``places`` (place, 3) are latitude and longitude in degrees and the height in km, or NaN. A
        position counts only among stations, since on a grid a cell stands for all of its area.
        """
        grid, (mean, variance) = self.basis.grid, np.zeros((2, len(cells)))
        owners, is_high = grid.owners(cells), ~np.isnan(places[:, 2])
        is_placed = ~np.isnan(places[:, :2]).any(axis=1)
        for number in np.unique(owners[is_high | is_placed]).tolist():
            own, field = owners == number, grid.fields[number]
            axes = horizontal_axes(grid, field)[0]
            geometry = Geometry.of(axes)
            centres = geometry.cells(field, axes)
            centres = np.broadcast_to(centres, (*field.shape, centres.shape[-1]))
            points = np.zeros((len(cells), centres.shape[-1] + 1))
            index = np.unravel_index(cells[own] - grid.starts[number], field.shape)
            points[own, :-1] = centres[index]
            moves = own & is_placed & (self.is_scattered(number) and geometry.is_spherical)
            if moves.any():
                points[moves, :-1] = geometry.points(places[moves, :2].T / geometry.degrees_a_unit)
            climbs = own & is_high & ((own & is_high).any() and self.has_heights(number))
            points[climbs, -1] = places[climbs, 2]
            for chosen, with_heights in ((climbs, True), (moves & ~climbs, False)):
                for layer in self.layers(number, axes, with_heights) if chosen.any() else ():
                    rows = np.flatnonzero(chosen & np.isin(cells, layer.numbers))
                    if len(rows) and layer.surface is not None:
                        mean[rows], variance[rows] = self._offsets(layer, cells[rows], points[rows])
        return mean, variance

    def between_stations(
        self, values: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values (any, cell) kriged to places (place, axis), and the variance that is missed."""
        grid, has_heights = self.basis.grid, self.has_heights(0)
        (layer,) = self.layers(0, horizontal_axes(grid, grid.fields[0])[0], has_heights)
        assert layer.surface is not None
        places = places if has_heights else np.pad(places[:, :-1], [(0, 0), (0, 1)])
        weights, values = layer.surface.at(places, layer.sources), np.nan_to_num(values)
        unseen = weights.standard_error(np.zeros_like(values[:1]), np.zeros((1, 1)))[0]
        return weights.field(values), unseen**2

    def withholding(self, number: int) -> Withholding | None:
        """For the first layer of a field, if that has enough cells."""
        grid = self.basis.grid
        axes = horizontal_axes(grid, grid.fields[number])[0]
        layer = self.layers(number, axes, self.has_heights(number))[0]
        if layer.surface is None or len(layer.sources) < 3:
            return None
        return Withholding(layer.surface, layer.numbers[layer.sources] - grid.starts[number])

    def _offsets(self, layer: Layer, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        assert layer.surface is not None
        distinct, where = np.unique(np.column_stack([cells, places]), axis=0, return_inverse=True)
        needed = layer.surface.needed_for(distinct[:, 1:])
        columns = np.searchsorted(needed, np.arange(len(layer.sources)))
        weights = layer.surface.at(distinct[:, 1:], columns)
        values = self.record(layer.numbers[layer.sources[needed]])
        differences = weights.field(values) - self.record(distinct[:, 0].astype(int))
        unseen = weights.standard_error(np.zeros_like(values[:1]), np.zeros((1, 1)))[0]
        moments = [differences.mean(axis=0), differences.var(axis=0) + unseen**2]
        return np.nan_to_num(moments)[:, where.ravel()]

    @cached_property
    def _layers(self) -> dict[tuple[int, tuple[Hashable, ...], bool], list[Layer]]:
        return {}

    @cached_property
    def steps(self) -> np.ndarray:
        """Those of the basis that the `record` gives."""
        n_steps = len(self.basis.pod.coefficients)
        return np.sort(np.random.default_rng(0).permutation(n_steps)[:_STEPS])

    def record(self, cells: np.ndarray, *, is_noisy: bool = False) -> np.ndarray:
        """Some steps of the training record (step, cell), as the basis remembers it."""
        basis, pod = self.basis, self.basis.pod
        values = pod.mean[cells] + pod.coefficients[self.steps] @ basis.modes.at(cells).T
        if is_noisy:
            # What the modes leave out of a station is its own. On a grid it is smooth, and omitted.
            noise = np.random.default_rng(0).standard_normal((len(values), _NOISE_SERIES))
            values += np.sqrt(pod.truncation[cells]) * noise[:, cells % _NOISE_SERIES]
        if (series := self.series) is not None:
            ours, theirs = basis.cells(cells).matches(series.cells)
            recorded = (
                series.values[np.ix_(self.steps, theirs)] / basis.cell_table["scale"][cells[ours]]
            )
            values[:, ours] = pod.mean[cells[ours]] + recorded
        return values

    def _places(
        self, number: int, axes: Axes, with_heights: bool
    ) -> Iterator[tuple[tuple[Any, ...], np.ndarray, np.ndarray]]:
        """Each layer's index into its field, its cells, and their places."""
        grid = self.basis.grid
        field, levels = grid.fields[number], level_dims(grid.fields[number], axes)
        numbers = grid.starts[number] + np.arange(field.size).reshape(field.shape)
        centres = Geometry.of(axes).cells(field, axes)
        centres = np.broadcast_to(centres, (*field.shape, centres.shape[-1]))
        for position in np.ndindex(*(field.sizes[dim] for dim in levels)):
            chosen = dict(zip(levels, position, strict=True))
            index = tuple(chosen.get(dim, slice(None)) for dim in field.space)
            cells = numbers[index].ravel()
            heights = np.zeros(len(cells))
            if with_heights and self.heights is not None:
                heights = self.heights[cells]
            places = np.column_stack([centres[index].reshape(len(cells), -1), heights])
            yield index, cells, places

    def _rows(self, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self.basis.pod.valid[cells] & np.isfinite(places).all(axis=1))

    def _fit(self, number: int, with_heights: bool) -> SurfaceFit:
        """The covariance is tuned on the fullest layer."""
        grid, are_stations = self.basis.grid, self.is_scattered(number)
        axes, seasons = horizontal_axes(grid, grid.fields[number])[0], self.basis.schedule.seasons
        layers = []
        for _, cells, places in self._places(number, axes, with_heights):
            rows = self._rows(cells, places)
            rows = rows[cells[rows] < len(self.basis.pod.mean) - self.n_new]
            layers.append(
                (Sources(places[rows], are_stations), self._record_of(cells[rows], are_stations))
            )
        fullest, record = max(layers, key=lambda layer: len(layer[0]))
        covariance = fullest.tune(record)
        errors = (
            SurfaceErrors.fit(sources, covariance, record, seasons[self.steps])
            if len(sources)
            else None
            for sources, record in layers
        )
        return SurfaceFit(covariance, tuple(errors))

    def _record_of(self, cells: np.ndarray, is_noisy: bool) -> Record:
        return lambda rows: self.record(cells[rows], is_noisy=is_noisy)

    def _layer(
        self,
        number: int,
        covariance: Covariance,
        errors: SurfaceErrors | None,
        index: tuple[Any, ...],
        cells: np.ndarray,
        places: np.ndarray,
    ) -> Layer:
        rows = self._rows(cells, places)
        if errors is None or not len(rows):
            return Layer(index, cells, rows, None)
        are_stations, is_placed = self.is_scattered(number), np.isfinite(places[:, :-1]).all(axis=1)
        # A station without data says nothing about its surroundings.
        masked = places[~self.basis.pod.valid[cells] & is_placed & (not are_stations), :-1]
        surface = Surface(Sources(places[rows], are_stations), covariance, errors, masked)
        return Layer(index, cells, rows, surface)
