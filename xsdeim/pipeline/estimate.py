"""Run the estimator along each series of readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.names import abridged
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.states import read_state, write_state
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import limit_blas_for
from xsdeim.numerics.estimation.estimator import METHODS, Memory
from xsdeim.numerics.estimation.instruments.screening import Flag
from xsdeim.numerics.estimation.run import Run
from xsdeim.numerics.steps import HORIZON, Schedule
from xsdeim.pipeline.contents import ModelContents

# Readings disagree if their misfits are this many times the expected size. A few steps must
# disagree by more, since they may have met unusual weather.
_DISAGREEMENT, _ALLOWANCE = 1.7, 8.0


@dataclass(frozen=True)
class Estimate:
    """Coefficients (*leading, mode), and the weights (*leading, site) of any local part."""

    coefficients: np.ndarray
    weights: np.ndarray | None = None

    def step(self, rows: Any) -> "Estimate":
        """Some steps, counted in C order of the leading dimensions."""
        n_steps = self.coefficients[..., 0].size
        parts = (each for each in (self.coefficients, self.weights) if each is not None)
        return Estimate(*(each.reshape(n_steps, -1)[rows] for each in parts))


def check_method(method: Any) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {METHODS}.")


class Passes:
    """A `Run` along each entry of the readings' extra dimensions."""

    def __init__(
        self,
        model: ModelContents,
        readings: Readings,
        state: xr.Dataset | None,
        *,
        screen: bool | None,
        keep_errors: bool = False,
    ) -> None:
        if screen not in (None, True, False):
            raise TypeError(f"screen must be True, False or None, not {screen!r}.")
        self._model, self._readings = model, readings
        self._runs: list[tuple[tuple[int, ...], np.ndarray, Run]] = []
        self._ends: list[tuple[Memory | Run, float]] = []
        self._starts = read_state(state, model.identity, model.estimator.blank_memory(), readings)
        estimator = model.estimator
        impossible = np.broadcast_to(readings.impossible, readings.values.shape)
        impossible = impossible & (screen is None or bool(screen))
        screens = estimator.instruments.is_calibrated if screen is None else bool(screen)
        reported = ~np.isnan(readings.values).all(axis=-1)
        silent = ~reported.reshape(-1, reported.shape[-1]).any(axis=0)
        for index, (memory, last) in zip(
            np.ndindex(*reported.shape[:-1]), self._starts, strict=True
        ):
            rows, schedule, n_settled, last = self._place(reported[index], silent, memory, last)
            end: Memory | Run = memory
            for part in (slice(n_settled), slice(n_settled, None)):
                if len(own := rows[part]):
                    values, marks = readings.values[index][own], impossible[index][own]
                    with limit_blas_for(len(self._model.network.cells)):
                        before = end.memory if isinstance(end, Run) else end
                        run = Run(
                            estimator,
                            values,
                            marks,
                            schedule.part(part),
                            before,
                            screens,
                            keep_errors,
                        )
                    self._runs.append((index, own, run))
                    end = run if part.start is None else end
            self._ends.append((end, last))
        if not self._runs:
            # There is only padding. A run that fills no row still shows the results' shapes.
            first = readings.times.take(np.arange(1))
            schedule = model.network.clock.place(first, np.ones(1, bool), np.nan)[1]
            nothing = np.full((1, len(estimator.centre)), np.nan)
            run = Run(estimator, nothing, nothing > 0, schedule, memory, screens, keep_errors)
            self._runs.append((index, np.empty(0, int), run))
        self._tallies = [(m.disagreement, m.n_compared, m.has_warned) for m, _ in self._starts]

    def gather(self, result: Callable[[Run], np.ndarray], padding: float = np.nan) -> np.ndarray:
        """A result (row, column) of every run, as (*leading, column)."""
        with limit_blas_for(len(self._model.network.cells)):
            parts = [result(run) for *_, run in self._runs]
        gathered = np.full((*self._readings.values.shape[:-1], parts[0].shape[1]), float(padding))
        for (index, rows, _), part in zip(self._runs, parts, strict=True):
            gathered[index][rows] = part[: len(rows)]
        return gathered.reshape(*self._readings.shape, gathered.shape[-1])

    def estimate(self, method: str) -> Estimate:
        both = self.gather(lambda run: np.hstack(run.estimate(method)))
        coefficients, weights = np.split(both, [self._model.basis.n_modes], axis=-1)
        return Estimate(coefficients, weights if weights.size else None)

    def cases(
        self, describe: Callable[[Run], list[Any]], key: Callable[[Any], Any]
    ) -> tuple[np.ndarray, list[Any]]:
        """For each step an index, negative for padding, into the distinct descriptions."""
        distinct: dict[Any, tuple[int, Any]] = {}

        def number(run: Run) -> np.ndarray:
            found = (
                distinct.setdefault(key(each), (len(distinct), each)) for each in describe(run)
            )
            return np.array([[position] for position, _ in found])

        return self.gather(number, -1).astype(int), [each for _, each in distinct.values()]

    def state(self) -> xr.Dataset:
        readings, ends = self._readings, []
        for (end, last), (total, count, has_warned) in zip(self._ends, self._tallies, strict=True):
            memory = end.memory if isinstance(end, Run) else end
            memory = replace(memory, disagreement=total, n_compared=count, has_warned=has_warned)
            ends.append((memory, last))
        extra = dict(zip(readings.extra, readings.shape, strict=False))
        return write_state(self._model.identity, ends, extra, readings.coords, readings.times.axis)

    def warn(self) -> None:
        """Of readings that were left out, and of a model that needs calibrating."""
        self._warn_of_faults()
        if self._readings.times.kind == "steps" and self._model.follows_seasons:
            warn(
                "The readings have no times, so the model cannot use its climatology, and is less "
                "accurate. Give them a time coordinate."
            )
        low, high = self._model.network.plausible_range
        values = self._readings.values[~np.isnan(self._readings.values).all(axis=-1)]
        # Readings that are mostly out of range have had a warning about their units.
        in_range = 2 * ((values >= low) & (values <= high)).sum() >= (~np.isnan(values)).sum()
        if in_range and values.size and not self._model.estimator.instruments.is_calibrated:
            self._warn_of_disagreement()

    def _warn_of_faults(self) -> None:
        readings, labels = self._readings, self._model.network.labels
        flags = self.gather(lambda run: run.flags, Flag.MISSING).reshape(readings.values.shape)
        if not (faulty := flags > Flag.MISSING).any():
            return
        kinds = {
            Flag.IMPOSSIBLE: "far outside the training range",
            Flag.STUCK: "stuck",
            Flag.OUTLIER: "at odds with the other sensors and the past",
        }
        counts = [f"{n} {text}" for flag, text in kinds.items() if (n := (flags == flag).sum())]
        first = tuple(np.argwhere(faulty)[0])
        suspects = [labels[sensor] for sensor in np.unique(np.nonzero(faulty)[-1])]
        warn(
            f"Screening left out {faulty.sum()} of {(flags != Flag.MISSING).sum()} readings "
            f"({', '.join(counts)}), from the sensors {abridged(suspects)}: sensor "
            f"{labels[first[-1]]!r} reads {readings.values[first]:g} at "
            f"{readings.times.labels[first[-2]]}. Model.screen shows them, and "
            "screen=False uses all."
        )

    def _warn_of_disagreement(self) -> None:
        shape = len(self._tallies), -1, len(self._model.network.cells)
        both = np.nan_to_num(self.gather(lambda run: np.hstack(run.misfits)))
        seen, expected = (each.reshape(shape) for each in np.split(both, 2, axis=-1))
        compared = expected.sum(axis=2) > 0
        # By logarithms, so that a few wild steps do not decide.
        ratios = seen.sum(axis=2) / np.where(compared, expected.sum(axis=2), 1)
        logs = np.log(np.where(compared, np.maximum(ratios, 1e-2), 1)) / 2
        totals, counts, had_warned = np.array(self._tallies, float).T
        totals, counts = totals + logs.sum(axis=1), counts + compared.sum(axis=1)
        factors = np.exp(totals / np.maximum(counts, 1))
        disagrees = factors > _DISAGREEMENT + _ALLOWANCE / np.maximum(counts, 1)
        self._tallies = [
            (total, int(count), int(flag or before))
            for total, count, flag, before in zip(
                totals, counts, disagrees, had_warned, strict=True
            )
        ]
        if not (news := disagrees & (had_warned == 0) & compared.any(axis=1)).any():
            return
        grid, scale = self._model.grid, self._model.estimator.scale
        size = ""
        if not grid.is_dataset:
            misfit = np.sqrt(seen[news].sum() / (expected[news] > 0).sum()) / scale[0]
            size = f" ({misfit:.2g} {grid.fields[0].units or 'in the units of the field'})"
        warn(
            f"The readings disagree with the model {factors[news].max():.1f} times as much as it "
            f"expects{size}, so the field may be far off and its error bars too narrow. Real "
            "instruments have biases and noise: learn them with model = model.calibrate(readings), "
            "adding field= if the grid covers their times."
        )

    def _place(
        self, reported: np.ndarray, silent: np.ndarray, memory: Memory, last: float
    ) -> tuple[np.ndarray, Schedule, int, float]:
        """The rows of a series that are steps, their schedule, how many are settled, and to when.

        The state moves on by the settled rows. In the rest only other series reported, so they may
        yet turn out to be padding, with this series' own reading a moment later.
        """
        times, clock = self._readings.times, self._model.network.clock
        if times.kind != "steps" and times.values[0] <= last:
            raise ValueError(
                f"The reading at {times.labels[0]} is stale: the state has already seen this time "
                "or a later one. Pass only newer readings, or state=None to start afresh."
            )
        # A series that has no history has no beat to keep either.
        beat = last if memory.silence < HORIZON else np.nan
        rows, schedule = clock.place(times, reported, beat)
        n_settled = len(rows)
        if "steps" not in (times.kind, clock.kind):
            own_steps = np.flatnonzero((reported | silent)[rows])
            n_settled = own_steps[-1] + 1 if len(own_steps) else 0
        if times.kind == "steps":
            last = np.nan if clock.kind == "steps" else last + len(rows) * clock.step
        elif n_settled:
            last = times.values[rows[n_settled - 1]]
        return rows, schedule, n_settled, last
