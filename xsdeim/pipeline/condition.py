"""Run the second stage along each series, and lay its results out on the readings' steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xsdeim.labels.states import SeriesState
from xsdeim.numerics.blocks.engine import Array, limit_blas
from xsdeim.numerics.estimation.background.interface import Background
from xsdeim.numerics.estimation.fields import Estimate
from xsdeim.numerics.estimation.observations import Observations
from xsdeim.numerics.estimation.posterior import sampling, tiles
from xsdeim.numerics.estimation.posterior.posterior import Options, Posterior
from xsdeim.numerics.estimation.posterior.tiles import Case, Cases, Correction
from xsdeim.numerics.memory import check_memory
from xsdeim.pipeline.error_bars import padded_seasons
from xsdeim.pipeline.estimate import Passes, Series
from xsdeim.pipeline.targets import Target


class Posteriors:
    """A `Posterior` for each series of the passes.

    ``points`` are observations less the background, whose steps are rows of the readings. They
    belong to a single series.
    """

    def __init__(self, passes: Passes, points: Observations, options: Options) -> None:
        self._passes, self._process = passes, passes.model.error_process
        self._climate = self._process.climate
        with limit_blas():
            self._posteriors = [self._condition(each, points, options) for each in passes.series]
        self.is_faulty = self._posteriors[0].is_faulty

    def correct(self, estimate: Estimate) -> Estimate:
        """The background's estimate, plus what the posterior adds."""
        parts = []
        for number, posterior in enumerate(self._posteriors):
            background = posterior.background
            weights = np.full((len(background.rows), 2 + len(self._climate.anchors)), -1.0)
            for row, step in enumerate(background.rows.tolist()):
                if step in posterior.beliefs:
                    weights[row] = number, background.clock[step], *posterior.correction(step)
            parts.append(weights)
        with limit_blas():
            remainders = [posterior.remainder for posterior in self._posteriors]
        return estimate.plus(self._passes.arrange(parts), Correction(self._climate, remainders))

    @cached_property
    def is_forecast(self) -> np.ndarray:
        """The steps (*leading) without readings at which the posterior has taken over."""
        parts = [
            np.array(
                [[step in own.beliefs and not own.background.is_heard[step]] for step in steps]
            )
            for own, steps in self._rows()
        ]
        return self._passes.arrange(parts, False)[..., 0]

    def error_factor(self, target: Target) -> list[Array]:
        """See `tiles.error_factor`."""
        which = []
        cases: list[Case] = []
        for posterior, steps in self._rows():
            which.append(np.full((len(steps), 1), -1))
            for row, step in enumerate(steps):
                if step in posterior.beliefs:
                    which[-1][row] = len(cases)
                    cases.append(posterior.case(step))
        series = [self._passes.arrange(which, -1), self._passes.gather(padded_seasons)]
        return target.on_cells(tiles.error_factor, series, [Cases.of(self._climate, cases)])

    def unit_errors(self, target: Target, n_samples: int, seed: int) -> list[Array]:
        """Errors (sample, *leading, *space) of unit variance."""
        n_steps, climate = math.prod(self._passes.readings.shape), self._climate
        width = len(climate.anchors) + 2 * sampling.N_WAVES * int(climate.remainder.share > 0)
        # Even for lazy samples, the draws of all steps are kept, and copied twice on their way.
        check_memory(
            f"Drawing {n_samples:,} samples of {n_steps:,} steps",
            3 * 4 * n_samples * n_steps * width,
            "Draw fewer at a time, each lot with its own seed.",
        )
        which, draws = [], []
        cases: list[Case] = []
        for number, (posterior, steps) in enumerate(self._rows()):
            times = self._absolute_steps(self._passes.series[number], posterior.background)
            rows, own = set(steps), []
            which.append(len(cases) + np.arange(len(steps))[:, None])
            with limit_blas():
                drawn = sampling.draw_errors(
                    posterior, times, n_samples, sampling.Seed(seed, number)
                )
                for step, values, covariance in drawn:
                    if step in rows:
                        own.append(values.astype(np.float32).ravel())
                        case = posterior.case(step)
                        drawn_from = replace(case.posterior, covariance=covariance)
                        cases.append(replace(case, posterior=drawn_from, prior=drawn_from))
            draws.append(np.array(own))
        by_step = self._passes.arrange(draws)
        by_sample = np.moveaxis(by_step.reshape(*by_step.shape[:-1], n_samples, -1), -2, 0)
        picks = np.broadcast_to(self._passes.arrange(which, -1), (*by_sample.shape[:-1], 1))
        constants = [Cases.of(self._climate, cases), self._process.shifted_share, seed]
        return target.on_cells(sampling.unit_errors, [by_sample, picks], constants)

    def carry(self, ends: Sequence[SeriesState]) -> list[SeriesState]:
        """The series' states, with what their posteriors pass on."""
        with limit_blas():
            pairs = zip(ends, self._posteriors, strict=True)
            return [replace(end, carried=posterior.carried()) for end, posterior in pairs]

    def _rows(self) -> list[tuple[Posterior, list[int]]]:
        return [(posterior, posterior.background.rows.tolist()) for posterior in self._posteriors]

    def _condition(self, series: Series, points: Observations, options: Options) -> Posterior:
        model, before = self._passes.model, series.start.carried
        background = Background(series.runs)
        steps = background.clock[background.rows[np.searchsorted(series.rows, points.steps)]]
        numbers = [points.locations, model.network.cells]
        if before is not None:
            numbers.append(before.numbers)
        return Posterior(
            model.error_process,
            background,
            replace(points, steps=steps),
            model.basis.cells(np.unique(np.concatenate(numbers))),
            before,
            0 if series.settled is None else len(series.settled.is_heard),
            options,
        )

    def _absolute_steps(self, series: Series, background: Background) -> np.ndarray:
        """Numbers for the steps that do not depend on where a call begins."""
        times, clock = self._passes.readings.times, self._passes.model.network.clock
        if "steps" in (times.kind, clock.kind) or not len(series.rows):
            return int(series.start.memory.n_steps) + background.clock
        # Each step counts back from the next one that has a time. Stamps lie at the start or the
        # middle of a step, where rounding would be fickle, so the line is drawn between these.
        following = np.searchsorted(background.rows, np.arange(len(background)))
        numbers = np.floor(times.values[series.rows] / clock.step + 0.25).astype(int)
        return numbers[following] - background.clock[background.rows[following]] + background.clock
