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
from xsdeim.labels.points.containers import widened
from xsdeim.labels.sites.elevation import own_heights
from xsdeim.labels.sites.places import horizontal_axes, level_dims
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.terrain.drift import Drift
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
    """One field's ``covariance``, and for each layer that is not wholly masked the rest."""

    covariance: Covariance
    errors: tuple[SurfaceErrors | None, ...]
    drifts: tuple[Drift | None, ...]


@dataclass(frozen=True)
class Terrain:
    """``elevation`` has each cell's height in km, if that was given apart from the record.

    The last ``n_new`` cells are stations without a record, so nothing is tuned on them. A record of
    stations is there in full, as the ``series``. The ``fits`` go by the field's number, and
    by whether heights count.

    ``covariates`` (cell, column) have no gaps, and ``covariate_numbers`` tell each column's
    covariate. ``withheld`` cells are no sources, and teach the drifts nothing.
    """

    basis: BasisContents
    elevation: np.ndarray | None = None
    n_new: int = 0
    series: TrainingSeries | None = None
    fits: Mapping[tuple[int, bool], SurfaceFit] = dataclasses.field(default_factory=dict)
    covariates: np.ndarray | None = None
    covariate_numbers: tuple[int, ...] = ()
    withheld: tuple[int, ...] = ()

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
                    self._layer(number, fit.covariance, errors, drift, *part)
                    for errors, drift, part in zip(fit.errors, fit.drifts, parts, strict=True)
                ]
        return self._layers[key]

    def offsets(self, cells: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the field at some places less that in their ``cells``.

        ``places`` are as `Points.places`. A position counts only among stations, since on a grid a
        cell stands for all of its area.
        """
        grid, (mean, variance) = self.basis.grid, np.zeros((2, len(cells)))
        owners, is_high = grid.owners(cells), ~np.isnan(places[:, 2])
        is_placed = ~np.isnan(places[:, :2]).any(axis=1)
        covariates = widened(places, 3 + len(self.covariate_numbers))[:, 3:]
        differs = ~np.isnan(covariates).all(axis=1)
        for number in np.unique(owners[is_high | is_placed | differs]).tolist():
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
            for chosen, with_heights in (
                (climbs, True),
                ((moves | own & differs) & ~climbs, False),
            ):
                for layer in self.layers(number, axes, with_heights) if chosen.any() else ():
                    rows = np.flatnonzero(chosen & np.isin(cells, layer.numbers))
                    if len(rows) and layer.surface is not None:
                        mean[rows], variance[rows] = self._offsets(
                            layer, cells[rows], points[rows], covariates[rows]
                        )
        return mean, variance

    def between_stations(
        self, mean: np.ndarray, modes: np.ndarray, places: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the modes (mode, cell) kriged to places, and the variance that is missed."""
        (layer,) = self.own_layers(0)
        assert layer.surface is not None
        places = places if self.has_heights(0) else np.pad(places[:, :-1], [(0, 0), (0, 1)])
        weights, mean = (
            layer.surface.at(places, layer.sources, covariates),
            np.nan_to_num(mean)[None],
        )
        unseen = weights.standard_error(np.zeros_like(mean), np.zeros((1, 1)))[0]
        return weights.field(mean)[0], weights.departure(modes), unseen**2

    def own_layers(self, number: int, *, with_heights: bool = True) -> list[Layer]:
        """The `layers` along the field's best axes, with any heights that it has."""
        axes = horizontal_axes(self.basis.grid, self.basis.grid.fields[number])[0]
        return self.layers(number, axes, with_heights and self.has_heights(number))

    def withheld_errors(self, number: int, *, with_heights: bool = True) -> np.ndarray:
        """Mean squares (2) over a field: of the map at withheld cells, and of their anomalies."""
        squares = []
        for layer in self.own_layers(number, with_heights=with_heights):
            if layer.surface is not None and len(layer.sources) > 1:
                cells = layer.numbers[layer.sources]
                record = self._record_of(cells, self.is_scattered(number))
                probes = layer.surface.sources.probes
                anomalies = record(probes) - self.basis.pod.mean[cells[probes]]
                squares.append([np.mean(a**2) for a in (layer.surface.withheld(record), anomalies)])
        return np.mean(squares or [[0, 0]], axis=0)

    def covariates_of(self, cells: np.ndarray) -> np.ndarray:
        return np.empty((len(cells), 0)) if self.covariates is None else self.covariates[cells]

    def withholding(self, number: int) -> Withholding | None:
        """For the first layer of a field, if that has enough cells."""
        grid, layer = self.basis.grid, self.own_layers(number)[0]
        if layer.surface is None or len(layer.sources) < 3:
            return None
        return Withholding(layer.surface, layer.numbers[layer.sources] - grid.starts[number])

    def _offsets(
        self, layer: Layer, cells: np.ndarray, places: np.ndarray, covariates: np.ndarray
    ) -> np.ndarray:
        assert layer.surface is not None
        keys = np.column_stack([cells, places, np.nan_to_num(covariates, nan=np.inf)])
        _, firsts, where = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        needed = layer.surface.needed_for(places[firsts])
        columns = np.searchsorted(needed, np.arange(len(layer.sources)))
        weights = layer.surface.at(places[firsts], columns, covariates[firsts])
        values = self.record(layer.numbers[layer.sources[needed]])
        differences = weights.field(values) - self.record(cells[firsts])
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
        is_source = self.basis.pod.valid[cells] & ~np.isin(cells, self.withheld)
        return np.flatnonzero(is_source & np.isfinite(places).all(axis=1))

    def _fit(self, number: int, with_heights: bool) -> SurfaceFit:
        """The covariance is tuned on the fullest layer."""
        grid, are_stations = self.basis.grid, self.is_scattered(number)
        axes, seasons = horizontal_axes(grid, grid.fields[number])[0], self.basis.schedule.seasons
        layers = []
        for _, cells, places in self._places(number, axes, with_heights):
            rows = self._rows(cells, places)
            rows = rows[cells[rows] < len(self.basis.pod.mean) - self.n_new]
            layers.append((Sources(places[rows], are_stations), cells[rows]))
        fullest, cells = max(layers, key=lambda layer: len(layer[0]))
        covariance = fullest.tune(record := self._record_of(cells, are_stations))
        if (drift := self._drift(fullest, covariance, cells, are_stations)) is not None:
            covariance = fullest.tune(drift.taken_off(record, self.covariates_of(cells)))
        drifts = [self._drift(each, covariance, cells, are_stations) for each, cells in layers]
        errors: list[SurfaceErrors | None] = []
        for (sources, cells), drift in zip(layers, drifts, strict=True):
            record, optimism = self._record_of(cells, are_stations), 1.0
            if drift is not None:
                record, optimism = (
                    drift.taken_off(record, self.covariates_of(cells)),
                    drift.optimism,
                )
            known = sources, covariance, record, seasons[self.steps], optimism
            errors.append(SurfaceErrors.fit(*known) if len(sources) else None)
        return SurfaceFit(covariance, tuple(errors), tuple(drifts))

    def _drift(
        self, sources: Sources, covariance: Covariance, cells: np.ndarray, is_noisy: bool
    ) -> Drift | None:
        if self.covariates is None or len(sources) < 3:
            return None
        record, numbers = self._record_of(cells, is_noisy), np.array(self.covariate_numbers)
        return Drift.fit(sources, covariance, record, self.covariates[cells], numbers)

    def _record_of(self, cells: np.ndarray, is_noisy: bool) -> Record:
        return lambda rows: self.record(cells[rows], is_noisy=is_noisy)

    def _layer(
        self,
        number: int,
        covariance: Covariance,
        errors: SurfaceErrors | None,
        drift: Drift | None,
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
        sources, covariates = Sources(places[rows], are_stations), self.covariates_of(cells[rows])
        if self.withheld:
            drift = self._drift(sources, covariance, cells[rows], are_stations)
        surface = Surface(sources, covariance, errors, masked, covariates, drift)
        return Layer(index, cells, rows, surface)
