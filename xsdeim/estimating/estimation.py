"""One call's estimate of the transformed field: a first guess, plus an estimate of its residual.

A model whose stages have learnt something has two estimators, and each makes an `EstimatorPass`.
That of the residual model was fitted to what the stages leave. The plain one stands in at the steps
where their sources are missing.
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import AddedSensors, ModelContents, row_seasons
from xsdeim.contents.targets import AtCells, Target, along_steps, as_observed, at_pairs
from xsdeim.estimating.estimator_pass import EstimatorPass
from xsdeim.estimating.inputs import Inputs, Options, added_points, usable_points
from xsdeim.estimating.linearisation import are_nonlinear, linearised
from xsdeim.estimating.runs import starting_states
from xsdeim.first_guess.guess import FirstGuess
from xsdeim.first_guess.stages import run_stages
from xsdeim.labels.points.binning import lies_within
from xsdeim.labels.points.containers import Points
from xsdeim.labels.points.open_means import split_open_means
from xsdeim.labels.readings.network import Readings
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.first_guess.sdeim.run import AtSensors, Run
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.instruments.screening import Flag
from xsdeim.storage.states import residual_part, with_residual_part


class Estimation:
    """The posterior of the transformed field u, given one call's inputs and the state before it.

    It runs the stages for the first guess g, and adds g to an estimate of u - g. Fields, errors and
    samples are computed when they are asked for, at any `Target`.

    ``points`` are those that can be used, ``point_rows`` their rows in the readings, and
    ``point_numbers`` their positions among the ``given`` ones. The readings of added sensors are
    points too, and have the number -1 - k for the kth of these. ``open_means`` wait for a
    later call.
    """

    def __init__(
        self, model: ModelContents, inputs: Inputs, state: xr.Dataset | None, options: Options
    ) -> None:
        self.model, self.readings, self.is_lazy = model, inputs.readings, inputs.is_lazy
        self._state, self._has_points = state, inputs.points is not None
        self.inputs, self.options = inputs, options
        self._check()
        self._starts = starting_states(model, self.readings, state)
        self.points = self._at_places = Points.none_at(xr.Coordinates(), 0)
        self.point_rows = self.point_numbers = np.empty(0, int)
        self.given, self.open_means = inputs.points, self._starts[0].open_means
        if options.method == "sdeim":
            self.given, self.open_means = split_open_means(
                model.network, self.readings.times, self.given, self.open_means
            )
        if self.given is not None:
            self._has_points = True
            self.points, self._at_places, self.point_rows, self.point_numbers = usable_points(
                model, inputs, self.given, drops_impossible=options.drops_impossible
            )
        if self.readings.added is not None and options.method == "sdeim":
            self._take_added_sensors()
        parts = [start.stages for start in self._starts]
        nothing = FirstGuess.none(model.basis, self.readings.shape)
        self.guess, self._next_parts = run_stages(
            inputs.stages, nothing, self._observed_less_guess, parts
        )
        if are_nonlinear(model, self.points).any():
            self._linearise()
        self._passes = self._needed_passes()

    @property
    def whole(self) -> "Estimation":
        """The estimation with all its points read, as samples need them."""
        return self

    @property
    def n_unread_images(self) -> int:
        return 0

    def warn(self) -> None:
        for each in self._passes:
            each.warn()
        if self.open_means is not None and not self.options.causal:
            warn(
                f"{len(self.open_means.times)} means over time end after the last step, and are "
                "not used yet. To use them, extend the readings with NaN to their end."
            )

    def fields(self, target: Target, method: str | None = None) -> list[Array]:
        """By the call's method, unless another is named, and likewise their `errors`."""
        rest = self._by_row(lambda each: each.fields(target, method or self.options.method))
        if not self.guess:
            return rest
        return [a + b for a, b in zip(rest, self.guess.at(target), strict=True)]

    def errors(self, target: Target, method: str | None = None) -> list[Array]:
        errors = self._by_row(lambda each: each.errors(target, method or self.options.method))
        if not self.guess:
            return errors
        pairs = zip(errors, self.guess.factor_at(target), strict=True)
        return [error * np.sqrt(factor).astype(error.dtype) for error, factor in pairs]

    def unit_errors(self, target: Target, n_samples: int, seed: int) -> list[Array]:
        return self._by_row(lambda each: each.unit_errors(target, n_samples, seed), 1)

    def spread_of_sum(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """See `Corrections.spread_of_sum`."""
        return np.asarray(self._by_row(lambda each: [each.spread_of_sum(cells, weights)])[0])

    def gather(self, result: Callable[[Run], np.ndarray], padding: float = np.nan) -> np.ndarray:
        """A result (row, column) of the runs that serve each step, as (*leading, column)."""
        (gathered,) = self._by_row(lambda each: [each.runs.gather(result, padding)])
        return np.asarray(gathered)

    def by_sensor(self) -> list[np.ndarray]:
        """The flags, the biases and the noise variances, each (row, sensor), of all sensors."""
        flags = self.gather(lambda run: run.flags, int(Flag.MISSING))
        parts = flags, *np.split(self.gather(Run.sensor_errors), 2, axis=-1)
        own = [each.reshape(len(self.guess.uses_residual_model), flags.shape[-1]) for each in parts]
        if self.model.added is None or self.readings.added is None:
            return own
        added = self._of_added_sensors(self.model.added, self.readings.added)
        return list(map(np.hstack, zip(own, added, strict=True)))

    def good_points(self) -> np.ndarray:
        """Which of the ``points`` pass any screening."""
        is_good = np.zeros(len(self.point_rows), bool)
        for each in self._passes if self._has_points else ():
            serves = each.serves.ravel()[self.point_rows]
            is_seen = serves | (each.model is self.model)
            is_good[serves] = each.good_points()[serves[is_seen]]
        return is_good

    def points_at_places(self) -> Points:
        """The good points that were given, at their own places, with their rows in the readings."""
        is_given = self.point_numbers >= 0
        points = replace(self._at_places, rows=self.point_rows[is_given])
        return points.take(self.good_points()[is_given]) if is_given.any() else points

    def state(self) -> xr.Dataset:
        if not self.options.causal and are_nonlinear(self.model, self.points).any():
            # The state is the causal one, and hindsight has linearised about another estimate.
            with warnings.catch_warnings(action="ignore"):
                causal = Estimation(
                    self.model, self.inputs, self._state, replace(self.options, causal=True)
                )
                causal.warn()
                return causal.state()
        parts = {name: give() for name, give in self._next_parts.items()}
        ends = [
            replace(end, stages={**start.stages, **{name: own[n] for name, own in parts.items()}})
            for n, (start, end) in enumerate(zip(self._starts, self._plain.ends(), strict=True))
        ]
        ends = [replace(end, open_means=self.open_means) for end in ends]
        state = self._plain.runs.state(ends)
        if self.model.residual_model is None:
            return state
        return with_residual_part(state, self._residual.runs.state(self._residual.ends()))

    def _needed_passes(self) -> list[EstimatorPass]:
        uses_residual = self.guess.uses_residual_model
        passes = [self._plain] if not uses_residual.all() else []
        return passes + ([self._residual] if uses_residual.any() else [])

    def _linearise(self) -> None:
        def trial(points: Points) -> Estimation:
            other = copy.copy(self)
            other.points, other.options = points, replace(self.options, is_trial=True)
            other._passes = other._needed_passes()
            return other

        points, rows, clock = self.points, self.point_rows, self.model.network.clock
        is_whole = lies_within(clock, self.readings.times, rows, points.spans)
        is_whole &= (points.spans == 1) | (not self.options.causal)
        self.points = linearised(self.model, self.readings, points, rows, is_whole, trial)

    def _take_added_sensors(self) -> None:
        drops = self.options.drops_impossible
        points, sensors = added_points(self.model, self.readings, drops_impossible=drops)
        if not len(sensors):
            return
        if self.readings.extra:
            raise ValueError(
                f"The readings vary along {self.readings.extra[0]!r}, and added sensors belong to "
                "one series. Select one label, or fit the model with all its sensors."
            )
        order = np.argsort(rows := np.append(self.point_rows, points.rows), kind="stable")
        self.points, self.point_rows = (
            Points.concatenated([self.points, points]).take(order),
            rows[order],
        )
        self.point_numbers = np.append(self.point_numbers, -1 - sensors)[order]
        self._has_points = True

    def _of_added_sensors(self, added: AddedSensors, own: Readings) -> list[np.ndarray]:
        model = self.model
        seasons, instruments = row_seasons(model, self.readings), added.instruments
        flags = np.where(np.isnan(own.values), Flag.MISSING, Flag.IMPOSSIBLE).reshape(
            len(seasons), -1
        )
        is_added = self.point_numbers < 0
        where = self.point_rows[is_added], -1 - self.point_numbers[is_added]
        flags[where] = np.where(self.good_points()[is_added], Flag.GOOD, Flag.OUTLIER)
        scale = model.basis.cell_table["scale"][added.network.cells]
        return [
            flags,
            instruments.bias.at(seasons) / scale,
            instruments.noise_variance(seasons) / scale**2,
        ]

    @cached_property
    def _plain(self) -> EstimatorPass:
        return self._pass(self.model, self._starts, ~self.guess.uses_residual_model)

    @cached_property
    def _residual(self) -> EstimatorPass:
        model = self.model.residual_model
        assert model is not None
        state = None if self._state is None else residual_part(self._state, model.identity)
        return self._pass(
            model, starting_states(model, self.readings, state), self.guess.uses_residual_model
        )

    def _pass(self, model: ModelContents, starts: Any, serves: np.ndarray) -> EstimatorPass:
        """One ``model``'s estimate of u - g, from the observations less the first guess.

        Both passes cover all steps, so that both states go on. Where it does not serve, the plain
        pass gets no guess, and the residual one no observations.
        """
        readings, points, rows, guessed = self.readings, self.points, self.point_rows, None
        if self.guess:
            by_sensor, shape = self._guess_at_sensors, readings.values.shape
            values, factors = (
                np.where(serves[:, None], *p) for p in zip(by_sensor, (0, 1), strict=True)
            )
            guessed = AtSensors(values.reshape(shape), factors.reshape(shape))
            values, factors = (
                np.where(serves[rows], *p) for p in zip(self._guess_at_points, (0, 1), strict=True)
            )
            points = replace(
                points, values=points.values - values, noise=points.noise / factors**0.5
            )
        if model is not self.model:
            values = np.where(
                serves.reshape(*readings.values.shape[:-1], 1), readings.values, np.nan
            )
            readings, points, rows = (
                replace(readings, values=values),
                points.take(serves[rows]),
                rows[serves[rows]],
            )
        used = (points, rows) if self._has_points else None
        return EstimatorPass(
            model, readings, guessed, used, starts, serves.reshape(readings.shape), self.options
        )

    @cached_property
    def _guess_at_sensors(self) -> list[np.ndarray]:
        """The first guess and its factor on the variance, as (row, sensor)."""
        guess, target = self.guess.by_row, AtCells(self.model.basis, self.model.network.cells)
        return [np.asarray(each(target)[0]) for each in (guess.at, guess.factor_at)]

    @cached_property
    def _guess_at_points(self) -> list[np.ndarray]:
        """The first guess as each point would see it, and its factor on the variance there."""
        basis, guess, rows = self.model.basis, self.guess.by_row, self.point_rows
        n_rows = len(guess.uses_residual_model)
        return [
            as_observed(basis, guess.at, n_rows, self.points.observations(rows)),
            at_pairs(basis, guess.factor_at, n_rows, rows, self.points.cells),
        ]

    def _observed_less_guess(self, guess: FirstGuess) -> Observations:
        """Those of single steps less the climatology and a first guess, in units of the spread."""
        model, estimator, readings = self.model, self.model.estimator, self.readings
        seasons, instruments = row_seasons(model, readings), estimator.instruments
        cells = model.network.cells
        impossible = readings.impossible | model.basis.is_negative(readings.values, cells)
        values = np.where(impossible, np.nan, readings.values).reshape(len(seasons), -1)
        values = model.transforms.forward(values, cells)
        values = values - instruments.bias.at(seasons) / estimator.scale
        steps, sensors = np.nonzero(~np.isnan(values))
        noise = (instruments.noise_variance(seasons) / estimator.scale**2)[steps, sensors]
        points = self.points.observations(self.point_rows).take(self.points.spans == 1)
        seen = Observations(steps, cells[sensors], values[steps, sensors], noise)
        seen = Observations.concatenated([seen, points])
        seen = seen.take(np.argsort(seen.steps, kind="stable"))
        climatology, guess = Estimate(estimator.prior.climatology.at(seasons)), guess.by_row

        def expected(target: Target) -> list[Array]:
            return [target.expand(climatology)[0] + (guess.at(target)[0] if guess else 0)]

        normal = as_observed(model.basis, expected, len(seasons), seen)
        scale = model.basis.cell_table["scale"][seen.homes]
        return replace(seen, values=(seen.values - normal) * scale, noise=seen.noise * scale**2)

    def _by_row(
        self, result: Callable[[EstimatorPass], list[Array]], n_before: int = 0
    ) -> list[Array]:
        """Each step from the pass that serves it. ``n_before`` axes precede the steps."""
        first, *others = map(result, self._passes)
        if not others:
            return first
        serves = self._passes[0].serves[(None,) * n_before]
        return [np.where(along_steps(serves, a), a, b) for a, b in zip(first, *others, strict=True)]

    def _check(self) -> None:
        options, readings = self.options, self.readings
        if options.method != "sdeim":
            replace(self.model, added=None).require_sensors(f"use with method={options.method!r}")
            if self._has_points or not options.causal:
                raise ValueError(
                    f'points and causal=False need method="sdeim", not {options.method!r}.'
                )
        if self._has_points and readings.extra:
            raise ValueError(
                f"The readings vary along {readings.extra[0]!r}, and points belong to one series. "
                "Select one label."
            )
