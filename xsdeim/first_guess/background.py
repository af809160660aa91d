"""The first guess from a background: a field that the model never saw, weighed by observations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize

from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.contents.targets import OnGrid
from xsdeim.first_guess.guess import ByField, FirstGuess, extra_labels
from xsdeim.first_guess.regridding import (
    Regridding,
    by_rows,
    in_row_blocks,
    levels_of_source,
    pyramid_of,
)
from xsdeim.first_guess.screening import Screen, range_of_field
from xsdeim.first_guess.stage import Departures, NextParts, Stage, StatePart
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.levels import Levels, between_levels
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.sources import UNNAMED, Source
from xsdeim.labels.units import conversion
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array, as_dask, limit_blas
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.first_guess.background import START_COUNT, BackgroundStatistics, weigh
from xsdeim.numerics.first_guess.pyramid import Pyramid
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.terrain.profiles import at_depths

# Beyond its edge, a background fades out over the radius of this level of the pyramid.
_FADING_LEVEL = 3
# In spreads of the field: a background whose mean is this far off is in other units.
_FAR = 12


@dataclass(frozen=True)
class _OfAField:
    """The ``values`` (row, cell) of one field's background, in the model's units and transformed.

    They lie on its ``own`` grid. ``regridded`` (row, cell) has them on the model's, and is NaN
    where the background is missing.
    """

    source: Source
    own: Grid
    values: Array
    regridded: Array


@dataclass(frozen=True)
class BackgroundStage(Stage):
    """A background for each field that has one, by the field's number."""

    name = "background"
    state_dims: ClassVar = {
        "moments": ("state_field", "state_norm", "state_moment"),
        "totals": ("state_total", "state_cell"),
    }
    model: ModelContents
    readings: Readings
    by_field: dict[int, _OfAField]

    @classmethod
    def for_call(
        cls, model: ModelContents, readings: Readings, sources: Sequence[Source] | None
    ) -> "BackgroundStage | None":
        if not sources:
            return None
        grid, by_field = model.grid, {}
        for number, source in _by_field(grid, sources).items():
            field, own = grid.fields[number], source.grid(readings.extra)
            attrs = own.fields[0].attrs
            factor, offset = conversion(
                attrs.get("units"), field.units, source.what, attrs, field.attrs
            )
            steps = model.network.clock, readings.times, extra_labels(readings)
            values, is_covered = source.on_steps(own, *steps)
            values = in_row_blocks(values, int(grid.starts[-1])) * factor + offset
            pyramid, regridding = _regridding(model, source, own, grid, number)
            used = np.isin(np.arange(values.shape[1]), regridding.nearest[regridding.distance <= 1])
            screen = Screen(source.what, range_of_field(model, number), readings.times.labels, used)
            values = model.transforms[number].forward(screen.applied(values, is_covered))
            regridded = by_rows(_interpolated, values, [], (pyramid, regridding, True), field.size)
            regridded = regridded + _curvature(model, number, source, own)
            by_field[number] = _OfAField(source, own, values, regridded)
        return cls(model, readings, by_field)

    def run(
        self, guess: FirstGuess, departures: Departures, before: Sequence[StatePart | None]
    ) -> tuple[FirstGuess, NextParts]:
        """Add the backgrounds, at the weights that the observations so far have earned them."""
        observed = departures(guess)
        of_backgrounds = {number: self._less_guess(number, guess) for number in self.by_field}
        grid = self.model.grid
        blank = BackgroundStatistics.blank(len(grid.fields), grid.starts[-1])
        records = [
            (BackgroundStatistics(**part) if part else blank).for_cells(grid.starts[-1])
            for part in before
        ]
        nothing: list[Any] = [None] * len(grid.fields)
        terms, factors, weights = nothing.copy(), nothing.copy(), nothing.copy()
        for number, own in of_backgrounds.items():
            start, stop = grid.starts[number : number + 2]
            means = _earlier_means(own, np.array([r.totals[:, start:stop] for r in records]))
            seen = observed.take(grid.owners(observed.homes) == number)
            verdicts = self._weigh(number, seen, own, means, records)
            constant = self._cells_of(number)
            both = by_rows(_weighted, own, [means, verdicts], constant, 2 * (stop - start))
            terms[number], factors[number] = both[:, : stop - start], both[:, stop - start :]
            weights[number] = verdicts[:, :1]
        added = replace(
            FirstGuess.none(guess.basis, guess.shape),
            terms=(terms,),
            factors=(factors,),
            regridded=(partial(self._on, weights),),
        )
        return guess.plus(added), partial(self._next_parts, of_backgrounds, records)

    def _less_guess(self, number: int, guess: FirstGuess) -> Array:
        """b (row, cell), which is one field's background less the climatology and the ``guess``."""
        model, grid, own = self.model, self.model.grid, self.by_field[number]
        climatology = model.estimator.prior.climatology.at(row_seasons(model, self.readings))
        blocks = own.values.chunks[0] if isinstance(own.values, da.Array) else None
        whole = OnGrid(model.basis, grid, [blocks and (blocks, *f.shape) for f in grid.fields])
        expected = whole.expand(Estimate(climatology))[number]
        if guess:
            expected = expected + guess.by_row.at(whole)[number]
        return own.regridded - expected.reshape(len(own.values), -1)

    def _next_parts(
        self, departures: dict[int, Array], records: Sequence[BackgroundStatistics]
    ) -> list[StatePart]:
        """Count these steps into the totals, which reads the whole background."""
        totals, starts = np.array([record.totals for record in records]), self.model.grid.starts
        for number, own in departures.items():
            by_series = own.reshape(len(records), -1, own.shape[1])
            sums = dask.compute(np.nansum(by_series, 1), (~np.isnan(by_series)).sum(1))
            totals[..., starts[number] : starts[number + 1]] += np.stack(sums, axis=1)
        pairs = zip(records, totals, strict=True)
        return [{"moments": record.moments, "totals": own} for record, own in pairs]

    def _weigh(
        self,
        number: int,
        seen: Observations,
        departures: Array,
        means: Array,
        records: Sequence[BackgroundStatistics],
    ) -> np.ndarray:
        """For each row w, v, c in the field's units, and the factor. Updates the ``records``."""
        model, own = self.model, self.by_field[number]
        spread, n_steps = model.basis.field_spread[number], len(means) // len(records)
        rows, cells, weights = seen.footprints.entries(seen.locations)
        weights = np.where(model.grid.owners(cells) == number, weights, np.nan)
        where = seen.steps[rows], (cells - model.grid.starts[number]).clip(0, means.shape[1] - 1)
        at_cells = dask.compute(*(_at(each, *where) for each in (departures, means)))
        there = np.column_stack([np.bincount(rows, weights * each, len(seen)) for each in at_cells])
        # For the norm that weighs the observations, a footprint's heaviest cell stands in for it.
        seen = replace(seen, locations=seen.homes)
        is_covered = ~np.isnan(there[:, 0])
        seen, there = seen.take(is_covered), there[is_covered] / spread
        _warn_if_far(own.source, departures, there[:, 0], spread)
        sampled, covariance = model.series.cells, model.estimator.prior.covariance
        probes = sampled.points[model.grid.owners(sampled.numbers) == number]
        known = model.basis.cells(np.unique(seen.locations)), probes, covariance
        parts, tolerance = [], model.point_tolerance[number]
        for series, record in enumerate(records):
            rows = seen.steps // n_steps == series
            ours = replace(seen.take(rows), steps=seen.steps[rows] % n_steps)
            with limit_blas():
                verdict = weigh(
                    ours, there[rows], *known, record.moments[number], n_steps, tolerance
                )
            record.moments[number] = verdict.moments
            parts.append(np.column_stack([verdict.weights * [1, 1, spread], verdict.factor]))
        return np.vstack(parts)

    def _cells_of(self, number: int) -> tuple[Pyramid, np.ndarray, np.ndarray]:
        """The pyramid on one field's cells, which of these are not masked, and their layers."""
        grid, kept = self.model.grid, self.model.kept
        if (key := ("pyramid", number)) not in kept:
            kept[key] = pyramid_of(replace(grid, fields=(grid.fields[number],)))
        own, basis = slice(*grid.starts[number : number + 2]), self.model.basis
        return kept[key], basis.pod.valid[own], basis.cell_table["layer"][own]

    def _on(self, weights: Sequence[Any], grid: Grid) -> ByField:
        """The weighted backgrounds on any grid. They are NaN where they are missing."""
        arrays: list[Any] = [None] * len(grid.fields)
        for number, each in self.by_field.items():
            values = in_row_blocks(each.values, int(grid.starts[-1]))
            regridding = _regridding(self.model, each.source, each.own, grid, number)
            constant, size = (*regridding, grid is not self.model.grid), grid.fields[number].size
            arrays[number] = weights[number] * by_rows(_interpolated, values, [], constant, size)
        return arrays


def _curvature(model: ModelContents, number: int, source: Source, own: Grid) -> np.ndarray | int:
    """By cell, what interpolating between a background's levels misses of the mean profile."""
    grid, field = model.grid, model.grid.fields[number]
    if (axis := Levels.of(grid, field)) is None:
        return 0
    if (theirs := levels_of_source(own, axis)) is None:
        warn(
            f"{source.what} does not say where it lies along {axis.name!r}, and is taken for the "
            f"surface, at {axis.values[axis.surface]:g}. Give it that coordinate."
        )
    if (
        theirs is None
        or len(levels := theirs.values.ravel().astype(float)) < 2
        or (np.isnan(axis.off_level(levels)).all() and len(levels) == len(axis.values))
    ):
        return 0
    mean = grid.split(model.basis.pod.mean)[number].ravel()
    cells = axis.columns(np.flatnonzero(axis.index_of(np.arange(field.size)) == 0))
    columns = np.repeat(np.arange(len(cells)), len(levels))
    there = at_depths(axis.values, mean[cells][None], columns, np.tile(levels, len(cells)))[0]
    around, weights = between_levels(levels, axis.values)
    missed = np.zeros(field.size)
    missed[cells] = mean[cells] - (there.reshape(len(cells), -1)[:, around] * weights).sum(axis=-1)
    return np.nan_to_num(missed)


def _regridding(
    model: ModelContents, source: Source, own: Grid, grid: Grid, number: int
) -> tuple[Pyramid, Regridding]:
    """The pyramid on a source's ``own`` grid, and the weights from there to a field of ``grid``.

    A stream brings the same grid at every step, so they are kept.
    """
    field = grid.fields[number]
    key = ("background", number, grid is model.grid)
    token = tokenize(own.static, own.fields[0].space, None if key[-1] else grid.static)
    if model.kept.get(key, (None,))[0] != token:
        model.kept[key] = token, (pyramid_of(own), Regridding.of(own, grid, field, source.what))
    pyramid, regridding = model.kept[key][1]
    if grid is model.grid and not (regridding.distance <= 1).any():
        raise ValueError(f"{source.what} covers none of the model's cells. Check its coordinates.")
    return pyramid, regridding


def _interpolated(constant: tuple[Pyramid, Regridding, bool], values: np.ndarray) -> np.ndarray:
    pyramid, regridding, masks = constant
    result = (regridding.matrix @ pyramid.smoothed(pyramid.filled(values.T), regridding.level)).T
    if masks:
        result[np.isnan(values)[:, regridding.nearest] | (regridding.distance > 1)] = np.nan
    return result


def _weighted(
    constant: tuple[Pyramid, np.ndarray, np.ndarray],
    departures: np.ndarray,
    means: np.ndarray,
    verdicts: np.ndarray,
) -> np.ndarray:
    """The term w b + v b̄ + c and then the factor on the variance, as (step, 2 × cell).

    Where the background ends it is continued, and fades out, so that it leaves no seam. It
    is not continued to the levels that it lacks.
    """
    (pyramid, valid, layers), (weight, of_the_mean, offset, factor) = (
        constant,
        verdicts.T[..., None],
    )
    is_covered = ~np.isnan(departures)
    term, share = weight * departures + of_the_mean * means + offset, is_covered.astype(float)
    if len(rows := np.flatnonzero(is_covered.any(axis=1) & (~is_covered & valid).any(axis=1))):
        covered = pyramid.filled(np.where(valid, share[rows], np.nan).T)
        nearby = np.minimum(2 * pyramid.smoothed(covered, _FADING_LEVEL).T, 1)
        for own in (layers == layer for layer in np.unique(layers)):
            nearby[:, own] *= is_covered[rows][:, own].any(axis=1, keepdims=True)
        term[rows] = pyramid.filled(term[rows].T).T * np.maximum(share[rows], nearby)
    return np.hstack([np.nan_to_num(term), 1 + share * (factor - 1)])


def _earlier_means(departures: Array, totals: np.ndarray) -> Array:
    """b̄ (row, cell), from b and each series' ``totals`` (series, 2, cell) before the first row.

    The mean of a few steps is weather and no bias, so it starts from some steps of zero.
    """
    by_series = departures.reshape(len(totals), -1, departures.shape[1])
    terms = np.nan_to_num(by_series), ~np.isnan(by_series)
    befores: Sequence[Array] = totals[:, :1], totals[:, 1:]
    if isinstance(by_series, da.Array):
        befores = tuple(as_dask(each, (by_series.chunks[0], 1, -1)) for each in befores)
    total, count = (b + own.cumsum(axis=1) - own for b, own in zip(befores, terms, strict=True))
    return (total / (count + START_COUNT)).reshape(departures.shape)


def _at(values: Array, rows: np.ndarray, cells: np.ndarray) -> Array:
    if not len(rows):
        return np.empty(0)
    return (values.vindex if isinstance(values, da.Array) else values)[rows, cells]


def _by_field(grid: Grid, given: Sequence[Source]) -> dict[int, Source]:
    """By name, unless each side has one variable. Further variables of a file are ignored."""
    if len(grid.fields) == len(given) == 1:
        return {0: given[0]}
    names = [field.name for field in grid.fields]
    ours = [source for source in given if source.name in names]
    found = {names.index(source.name): source for source in ours}
    if len(found) < len(ours) or (given and not found):
        offered = [source.name for source in given if source.name != UNNAMED]
        raise ValueError(
            f"background= has the variables {offered}, and the model has {names}. Give one "
            "background for a variable, under its name."
        )
    return found


def _warn_if_far(source: Source, departures: Array, observed: np.ndarray, spread: float) -> None:
    """Judged at the observations, or else at the first step, in units of the ``spread``."""
    sample = observed if len(observed) else np.asarray(departures[0]) / spread
    if len(sample := sample[~np.isnan(sample)]) and abs(np.median(sample)) > _FAR:
        warn(
            f"{source.what} lies {spread * np.median(sample):.3g} from the climatology, far "
            "outside the training range. Check its units."
        )
