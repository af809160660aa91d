"""Run an estimator along each series of readings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.estimating.inputs import Options
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.time.intervals import Intervals
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.first_guess.sdeim.run import AtSensors, Run
from xsdeim.numerics.footprints import Entries
from xsdeim.numerics.steps import HORIZON, Schedule
from xsdeim.storage.migrations.states import upgraded
from xsdeim.storage.states import SeriesState, read_state, write_state


def starting_states(
    model: ModelContents, readings: Readings, state: xr.Dataset | None
) -> list[SeriesState]:
    """Without a state, readings that come after the training record begin at its last level."""
    estimator, times = model.estimator, readings.times
    blank = estimator.blank_memory()
    if times.kind != "steps" and times.values[0] > model.network.clock.anchor:
        blank = replace(blank, level=estimator.level.ends.mean(axis=0))
    starts = read_state(state, model.identity, blank, readings, partial(upgraded, model))
    return [_with_own_cells(model, each) for each in starts]


def _with_own_cells(model: ModelContents, state: SeriesState) -> SeriesState:
    """Number the points of added stations as this model does, and drop those that it lacks."""
    if state.added_positions is None:
        return state
    points, ours = state.points, model.added_positions
    first = len(model.basis.cell_table) - len(ours)
    numbers = {position.tobytes(): first + n for n, position in enumerate(ours)}
    theirs = np.array([numbers.get(position.tobytes(), -1) for position in state.added_positions])

    def renumbered(entries: Entries) -> Entries:
        rows, cells, weights = entries
        cells = np.where(cells < first, cells, theirs.take(cells - first, mode="clip"))
        return rows, cells.clip(0), weights * ~np.isin(rows, rows[cells < 0])

    footprints, locations = points.footprints.changed(points.locations, renumbered)
    points = (
        replace(points, locations=locations, footprints=footprints).take(locations >= 0).merged()
    )
    if (means := state.open_means) is not None:
        footprints, locations = means.points.footprints.changed(means.points.locations, renumbered)
        moved = replace(means.points, locations=locations, footprints=footprints)
        state = replace(state, open_means=replace(means, points=moved))
    return replace(state, points=points, added_positions=None)


@dataclass(frozen=True)
class Series:
    """One entry of the readings' extra dimensions, at this ``index``.

    ``rows`` are the readings' rows that are its steps, and the ``runs`` cover them in order. The
    state moves on to ``last_time`` by the ``settled`` run, if there is one. In any further rows
    only other series reported, so they may yet turn out to be padding, with this series' own
    reading a moment later.
    """

    index: tuple[int, ...]
    start: SeriesState
    rows: np.ndarray
    runs: list[Run]
    settled: Run | None
    last_time: float

    @property
    def end(self) -> SeriesState:
        if self.settled is None:
            return self.start
        return SeriesState(self.settled.memory, self.last_time)


class SeriesRuns:
    """The runs of the estimator, for all series of some readings."""

    def __init__(
        self,
        model: ModelContents,
        readings: Readings,
        starts: Sequence[SeriesState],
        guessed: AtSensors | None,
        options: Options,
    ) -> None:
        self.model, self.readings, self._guessed = model, readings, guessed
        self.screens, self._causal = options.screens(model), options.causal
        impossible = readings.impossible | self._beyond_bounds()
        self._impossible = impossible & options.drops_impossible
        self._reported = ~np.isnan(readings.values).all(axis=-1)
        self._is_silent = ~self._reported.reshape(-1, self._reported.shape[-1]).any(axis=0)
        indices = np.ndindex(*self._reported.shape[:-1])
        with limit_blas():
            self.series = [self._run(*each) for each in zip(indices, starts, strict=True)]

    def gather(self, result: Callable[[Run], np.ndarray], padding: float = np.nan) -> np.ndarray:
        """A result (row, column) of every run, as (*leading, column)."""
        with limit_blas():
            parts = [np.vstack([result(run) for run in series.runs]) for series in self.series]
        return self.arrange(parts, padding)

    def arrange(self, parts: Sequence[np.ndarray], padding: float = np.nan) -> np.ndarray:
        """An array (row, column) for each series, as (*leading, column)."""
        readings, n_columns = self.readings, parts[0].shape[-1]
        dtype = np.result_type(parts[0], padding)
        arranged = np.full((*readings.values.shape[:-1], n_columns), padding, dtype)
        for series, part in zip(self.series, parts, strict=True):
            arranged[series.index][series.rows] = part[: len(series.rows)]
        return arranged.reshape(*readings.shape, n_columns)

    def estimate(self, method: str) -> Estimate:
        both = self.gather(lambda run: np.hstack(run.estimate(method, run.rows)))
        coefficients, weights = np.split(both, [self.model.basis.n_modes], axis=-1)
        if not weights.size:
            return Estimate(coefficients)
        return Estimate(coefficients, weights, self.model.estimator.term)

    def cases(
        self, describe: Callable[[Run], list[Any]], key: Callable[[Any], Any]
    ) -> tuple[np.ndarray, list[Any]]:
        """For each step an index, -1 for padding, into the distinct descriptions."""
        distinct: dict[Any, tuple[int, Any]] = {}

        def number(run: Run) -> np.ndarray:
            found = (
                distinct.setdefault(key(each), (len(distinct), each)) for each in describe(run)
            )
            return np.array([[position] for position, _ in found])

        return self.gather(number, -1), [each for _, each in distinct.values()]

    def state(self, ends: Sequence[SeriesState]) -> xr.Dataset:
        readings = self.readings
        extra = dict(zip(readings.extra, readings.shape, strict=False))
        if len(added := self.model.added_positions):
            ends = [replace(end, added_positions=added) for end in ends]
        return write_state(self.model.identity, ends, extra, readings.coords, readings.times.axis)

    def _beyond_bounds(self) -> np.ndarray:
        model, instruments = self.model, self.model.estimator.instruments
        error = np.sqrt(instruments.variance.mean + instruments.bias.mean**2)
        cells, scale = model.network.cells, model.estimator.scale
        return model.beyond_bounds(self.readings.values, cells, 1 / scale, error / scale)

    def _run(self, index: tuple[int, ...], start: SeriesState) -> Series:
        estimator, times, clock = (
            self.model.estimator,
            self.readings.times,
            self.model.network.clock,
        )
        rows, schedule, n_settled, last_time = self._place(self._reported[index], start)
        values, impossible = self.readings.values[index][rows], self._impossible[index][rows]
        values = self.model.transforms.forward(values, self.model.network.cells)
        parts = [p for p in (slice(n_settled), slice(n_settled, None)) if len(rows[p])]
        if not parts:
            # There is only padding. A run that fills no row still shows the results' shapes.
            schedule = clock.place(times.take(np.arange(1)), np.ones(1, bool), np.nan)[1]
            values = np.full((1, len(estimator.centre)), np.nan)
            impossible, parts = np.zeros(values.shape, bool), [slice(None)]
        runs: list[Run] = []
        for part in parts:
            before = runs[-1].memory if runs else start.memory
            own = values[part], impossible[part], schedule.part(part)
            guessed = (
                self._guessed.take((*index, rows[part])) if self._guessed and len(rows) else None
            )
            runs.append(Run(estimator, *own, before, self.screens, guessed, self._causal))
        return Series(index, start, rows, runs, runs[0] if n_settled else None, last_time)

    def _place(
        self, reported: np.ndarray, start: SeriesState
    ) -> tuple[np.ndarray, Schedule, int, float]:
        """The rows that are steps, their schedule, how many are settled, and to when."""
        times, clock, last = self.readings.times, self.model.network.clock, start.last_time
        if times.kind != "steps" and times.values[0] <= last:
            stamp = np.array([last])
            (seen,) = Intervals(stamp, stamp, stamp, np.inf).labels(times)
            raise ValueError(
                f"The reading at {times.labels[0]} is stale: the state has already seen this time "
                f"or a later one, up to {seen}. Pass only newer readings. If a mistyped time moved "
                "the state there, go on from an earlier state, or start afresh with state=None."
            )
        # Sensors that have no history have no beat to keep either.
        keeps_beat = start.memory.silence < HORIZON
        rows, schedule = clock.place(times, reported, last if keeps_beat else np.nan)
        n_settled = len(rows)
        if "steps" not in (times.kind, clock.kind):
            own_steps = np.flatnonzero((reported | self._is_silent)[rows])
            n_settled = own_steps[-1] + 1 if len(own_steps) else 0
            if not keeps_beat and len(start.points) and len(rows) and np.isfinite(last):
                # The points that the state remembers still age.
                (gap,) = clock.gaps(np.array([last, times.values[rows[0]]]), times.calendar)
                schedule.intervals[0] = np.clip(np.rint(gap / clock.step), 1, HORIZON + 1)
        if times.kind == "steps":
            last = np.nan if clock.kind == "steps" else last + len(rows) * clock.step
        elif n_settled:
            last = times.values[rows[n_settled - 1]]
        return rows, schedule, n_settled, last
