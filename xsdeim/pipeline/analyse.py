"""One call's estimate: from the fixed sensors, then corrected by points and by later readings."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.points.binning import rows_of_points, steps_of_points
from xsdeim.labels.points.sources import Points, read_points
from xsdeim.labels.points.usable import find_usable
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.states import Tracked, read_tracked, write_tracked
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array, limit_blas
from xsdeim.numerics.estimation.moving import maps
from xsdeim.numerics.estimation.moving.fine_part import (
    NO_RESIDUALS,
    FinePart,
    Residuals,
    carry_forward,
    memory_steps,
)
from xsdeim.numerics.estimation.moving.tracking import NO_OBSERVATIONS, Observations, Track, Tracker
from xsdeim.numerics.memory import check_track_memory
from xsdeim.numerics.steps import HORIZON
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.estimate import Estimate, Passes, check_method
from xsdeim.pipeline.reconstruct import (
    build_estimate,
    build_standard_error,
    estimate_at,
    label_fields,
    label_standard_error,
    on_cells,
    plan_chunks,
)
from xsdeim.pipeline.validate import require_sensors


class Analysis:
    """Results are computed when asked for. Only ``with_errors`` are error bars possible."""

    def __init__(
        self,
        model: ModelContents,
        readings: Any,
        points: Any,
        state: xr.Dataset | None,
        *,
        method: str = "sdeim",
        screen: bool | None = None,
        causal: bool = True,
        chunks: Any = None,
        with_errors: bool = False,
        n_samples: int = 0,
    ) -> None:
        check_method(method)
        if causal not in (True, False):
            raise TypeError(f"causal must be True or False, not {causal!r}.")
        network = model.network
        given = points
        if not isinstance(points, Points | None):
            given = read_points(model.grid, network.clock, points)
        if isinstance(readings, Readings):
            parsed = readings
        elif readings is not None:
            # What observe gives for no sensors still names the steps.
            if getattr(readings, "sizes", {}).get("sensor") != 0:
                require_sensors(model, "take readings from")
            parsed = network.read(readings)
        elif given is not None:
            parsed = steps_of_points(network, given)
        else:
            raise TypeError("Give readings, points, or both.")
        if method != "sdeim":
            require_sensors(model, f"use with method={method!r}")
        if method != "sdeim" and (given is not None or not causal):
            raise ValueError(f'points and causal=False need method="sdeim", not {method!r}.')
        if given is not None and parsed.extra:
            raise ValueError(
                f"The readings vary along {parsed.extra[0]!r}, and points belong to one series. "
                "Select one label."
            )
        self._model, self._readings, self._method, self._causal = model, parsed, method, causal
        self._n_samples, self._with_errors = n_samples, with_errors
        sizes = dict(zip(parsed.leading, parsed.shape, strict=True))
        lazy = parsed.is_lazy or model.basis.modes.is_lazy or bool(given and given.is_lazy)
        sizes = {"sample": n_samples} | sizes if n_samples else sizes
        self._sample_chunks = plan_chunks(model.basis, sizes, model.chunks, lazy, chunks)
        self._chunks = [own and own[bool(n_samples) :] for own in self._sample_chunks]
        self._passes = Passes(model, parsed, state, screen=screen, keep_errors=with_errors)
        self._passes.warn()
        self._before = None if state is None else read_tracked(state)
        if self._before is not None and parsed.extra:
            raise ValueError(
                f"The readings vary along {parsed.extra[0]!r}, and the state has seen points, "
                "which belong to one series. Select one label."
            )
        self._last = np.nan if state is None or self._before is None else state["last_time"].item()
        self._screens = model.estimator.instruments.is_calibrated if screen is None else screen
        self._points = (
            NO_OBSERVATIONS if given is None else self._usable(given, screen is not False)
        )
        self._is_tracked = self._before is not None or len(self._points.steps) > 0

    def field(self) -> Any:
        return label_fields(
            self._model, self._fields(), self._readings.leading, self._readings.coords
        )

    def snapshot(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """One step of a single series, by cell, and the cells that points observed then."""
        model, step = self._model, self._clock[row]
        chunks = plan_chunks(model.basis, {}, None, model.basis.modes.is_lazy)
        arrays = self._fields(row, chunks)
        values = np.concatenate([np.asarray(array, float).ravel() for array in arrays])
        bounded = values.clip(*map(model.basis.by_cell, model.bounds.T))
        return bounded, self._points.cells[self._points.between(step, step)]

    def standard_error(self) -> Any:
        return label_standard_error(
            self._model, self._errors(), self._readings.leading, self._readings.coords
        )

    def samples(self, seed: int) -> Any:
        readings, count = self._readings, self._n_samples
        # Steps before the first point need a covariance too.
        is_whole = self._corrects and np.array_equal(self._is_followed, self._is_step)
        tracks = self._tracks if is_whole else self._follow_all(self._is_step)
        actual = self._model.anchors.empirical_covariance(self._model.series)
        roots, which = _roots(tracks, self._is_step, actual)
        fine_part = (
            self._fine_part if self._corrects else self._fine_part_of(self._residuals_of(tracks))
        )
        shape = (count, *readings.values.shape[:-1])
        series = np.arange(which.size // shape[-1]).reshape(*shape[1:-1], 1)
        columns = (
            np.arange(count).reshape(-1, *[1] * series.ndim),
            series,
            self._clock,
            np.maximum(which, 0),
        )
        draws = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(count, *readings.shape, 4)
        constants = [roots, self._model.anchors, fine_part, seed]
        errors = on_cells(self._model, maps.unit_errors, [draws], constants, self._sample_chunks)
        arrays = [a + b * c for a, b, c in zip(self._fields(), self._errors(), errors, strict=True)]
        coords = readings.coords.assign(sample=np.arange(count))
        return label_fields(self._model, arrays, ("sample", *readings.leading), coords)

    def state(self) -> xr.Dataset:
        state = self._passes.state()
        if not self._is_tracked:
            return state
        anchors, (track,), now = self._model.anchors, self._tracks, int(self._clock.max())
        recent = self._residuals.latest(now + 1 - memory_steps(anchors), now)
        mean, covariance = track.means[-1], track.covariances[-1]
        # At the anchors, since the state's own axes depend on the signs of eigenvectors.
        mean, covariance = (
            mean @ anchors.colouring,
            anchors.colouring.T @ covariance @ anchors.colouring,
        )
        return write_tracked(
            state, Tracked(mean, covariance, replace(recent, steps=recent.steps - now))
        )

    @property
    def _corrects(self) -> bool:
        return (self._is_tracked and self._method == "sdeim") or not self._causal

    def _fields(self, row: int | None = None, chunks: Any = None) -> list[Array]:
        """All steps, or one row in its own chunks."""
        estimate = self._estimate if row is None else self._estimate.step(row)
        chunks = chunks or self._chunks
        arrays = build_estimate(self._model, estimate, chunks)
        if not self._corrects:
            return arrays
        states = np.zeros((*self._clock.shape, len(self._model.anchors)))
        states[self._is_followed] = np.concatenate([track.means for track in self._tracks])
        series = [
            self._by_step(each) if row is None else each[row]
            for each in (self._clock[..., None], states)
        ]
        constants = [self._model.anchors, self._fine_part]
        added = on_cells(self._model, maps.increment, series, constants, chunks)
        return [one + other for one, other in zip(arrays, added, strict=True)]

    def _errors(self) -> list[Array]:
        arrays = build_standard_error(self._model, self._passes, self._method, self._chunks)
        if not self._corrects:
            return arrays
        roots, which = _roots(self._tracks, self._is_followed)
        seasons = self._passes.gather(lambda run: np.insert(run.seasons, 0, 0, axis=1))
        series = [self._by_step(np.stack([self._clock, which], axis=-1)), seasons]
        constants = [roots, self._model.anchors, self._fine_part]
        tracked = on_cells(self._model, maps.standard_error, series, constants, self._chunks)
        # The anchors do not know what the RNN gains, and observations never raise the error.
        return [np.minimum(one, other) for one, other in zip(arrays, tracked, strict=True)]

    def _by_step(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self._readings.shape, -1)

    @cached_property
    def _estimate(self) -> Estimate:
        return self._passes.estimate(self._method)

    @cached_property
    def _clock(self) -> np.ndarray:
        """Steps (*extra, time) since the state; padding repeats the step before."""
        intervals = self._passes.gather(lambda run: run.intervals[:, None], 0).astype(int)
        intervals = intervals.reshape(self._readings.values.shape[:-1])
        times, clock = self._readings.times, self._model.network.clock
        if np.isfinite(self._last) and "steps" not in (times.kind, clock.kind) and intervals.any():
            # Silent sensors have no history, so they lose count of the steps since the state.
            first = (intervals > 0).argmax()
            (gap,) = clock.gaps(np.array([self._last, times.values[first]]), times.calendar)
            intervals[first] = np.clip(np.rint(gap / clock.step), 1, HORIZON + 1)
        return np.cumsum(intervals, axis=-1)

    @cached_property
    def _is_step(self) -> np.ndarray:
        return np.diff(self._clock, prepend=0) > 0

    @cached_property
    def _is_followed(self) -> np.ndarray:
        """A stream starts to follow the anchors at its first point, so one call does too."""
        if self._before is not None or not self._causal:
            return self._is_step
        return self._is_step & (self._clock >= self._points.steps[0])

    def _usable(self, points: Points, drops_impossible: bool) -> Observations:
        """The points less the fixed sensors' estimate, in units of their field's spread."""
        model, pod = self._model, self._model.basis.pod
        rows = rows_of_points(model.grid, model.network.clock, points, self._readings.times)
        rows = np.where(self._is_step[rows], rows, -1)
        cells, scale = points.cells, model.basis.cell_table["scale"][points.cells]
        spread = np.fmax(np.sqrt(pod.variance[cells]), 1 / np.where(scale > 0, scale, 1))
        kept = find_usable(points, rows, pod.mean[cells], spread, scale == 0, drops_impossible)
        rows, cells, scale = rows[kept], cells[kept], scale[kept]
        noise = np.where(
            np.isnan(points.noise[kept]),
            model.point_noise[model.grid.owners(cells)],
            points.noise[kept],
        )
        misfits = points.values[kept] - estimate_at(
            model, self._passes.estimate("sdeim"), rows, cells
        )
        return Observations.combined(
            self._clock[rows], cells, misfits * scale, (noise * scale) ** 2
        )

    @cached_property
    def _cells(self) -> Any:
        earlier = (self._before.residuals if self._before else NO_RESIDUALS).cells
        numbers = np.concatenate([self._model.network.cells, self._points.cells, earlier])
        return self._model.basis.cells(np.unique(numbers))

    @cached_property
    def _tracks(self) -> list[Track]:
        tracks = self._follow_all(self._is_followed)
        if count := sum(track.outliers.sum() for track in tracks):
            warn(
                f"Screening left out {count} of {len(self._points.steps)} observed cells, which "
                "are at odds with the others and the past. screen=False uses all."
            )
        return tracks

    def _follow_all(self, is_followed: np.ndarray) -> list[Track]:
        model, shape = self._model, (*self._clock.shape, len(self._model.network.cells))
        keep_all = self._with_errors or not self._causal
        both = self._passes.gather(lambda run: np.hstack(run.anomalies()))
        anomalies, noise = (each.reshape(shape) for each in np.split(both, 2, axis=-1))
        series = []
        for index in np.ndindex(*shape[:-2]):
            followed = is_followed[index]
            clock, values = self._clock[index][followed], anomalies[index][followed]
            rows, sensors = np.nonzero(~np.isnan(values))
            cells, variance = model.network.cells[sensors], noise[index][followed][rows, sensors]
            fixed = Observations.combined(clock[rows], cells, values[rows, sensors], variance)
            series.append((clock, fixed))
        if keep_all:
            count = sum(self._n_covariances(*each) for each in series)
            check_track_memory(count, len(model.anchors), self._with_errors)
        with limit_blas():
            return [
                self._follow(Tracker(model.anchors, self._cells, clock), fixed, keep_all)
                for clock, fixed in series
            ]

    def _n_covariances(self, clock: np.ndarray, fixed: Observations) -> int:
        """While the same cells are observed, the filter settles on one; the smoother does not."""
        if not self._causal:
            return len(clock)
        marks = np.zeros(len(clock))
        for each in (fixed, self._points):
            marks += np.bincount(
                np.searchsorted(clock, each.steps), np.sqrt(each.cells + 1), len(clock)
            )
        return 1 + int(np.count_nonzero(np.diff(marks)))

    def _follow(self, tracker: Tracker, fixed: Observations, keep_all: bool) -> Track:
        """The error of the fixed sensors' estimate, which their own readings put at zero."""
        anchors = self._model.anchors
        mean, covariance = np.zeros(len(anchors)), np.eye(len(anchors))
        both = replace(fixed, values=0 * fixed.values).join(self._points)
        smoothing: Any = 0
        if not self._causal and len(fixed.steps):
            track = tracker.filter(fixed, mean, covariance, keep_all=True)
            smoothing = tracker.smooth(track).means - track.means
            del track  # Its covariances would double the memory.
            both = replace(both, values=both.values - tracker.at(smoothing, both))
        if self._before is not None:
            mean, covariance = self._before.whitened(anchors.whitening)
        screened = None
        if self._screens:
            # What a fixed sensor reports has been screened already.
            n_cells = len(self._model.basis.pod.mean)
            screened = ~np.isin(*(each.steps * n_cells + each.cells for each in (both, fixed)))
        track = tracker.filter(both, mean, covariance, screened=screened, keep_all=keep_all)
        track = track if self._causal else tracker.smooth(track)
        return replace(track, means=track.means + smoothing)

    @cached_property
    def _residuals(self) -> Residuals:
        return self._residuals_of(self._tracks)

    def _residuals_of(self, tracks: list[Track]) -> Residuals:
        if len(tracks) > 1:
            # Several series have only fixed sensors, whose cells the anchors hold.
            return NO_RESIDUALS
        earlier = self._before.residuals if self._before else NO_RESIDUALS
        if not self._causal:
            return Residuals.chained([earlier, Residuals.of(tracks[0].residuals)])
        with limit_blas():
            return carry_forward(self._model.anchors, self._cells, earlier, tracks[0].residuals)

    @cached_property
    def _fine_part(self) -> FinePart:
        return self._fine_part_of(self._residuals)

    def _fine_part_of(self, residuals: Residuals) -> FinePart:
        return FinePart.of(self._model.anchors, self._cells, residuals, self._causal)


def _roots(
    tracks: list[Track], is_followed: np.ndarray, actual: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the distinct covariances, and each step's row among them, or -1."""
    covariances = [each for track in tracks for each in track.covariances[: len(track.means)]]
    _, firsts, rows = np.unique(list(map(id, covariances)), return_index=True, return_inverse=True)
    order, which = np.argsort(firsts), np.full(is_followed.shape, -1)
    which[is_followed] = np.argsort(order)[rows]
    return maps.factors([covariances[first] for first in firsts[order]], actual), which
