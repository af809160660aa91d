"""One call's estimate: a first guess from other sources, plus the analysis of what it misses.

A model with predictors has two estimators, each a `Branch`. The informed one was fitted to the
errors of their regression, and the plain one stands in at the steps where they are missing.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import AddedSensors, ModelContents
from xsdeim.contents.targets import AtCells, Target, along_steps, at_pairs
from xsdeim.estimating.branch import Branch
from xsdeim.estimating.inputs import Given, Request, added_points, usable_points
from xsdeim.estimating.passes import starting_states
from xsdeim.first_guess.predictors.stage import row_seasons
from xsdeim.labels.points.containers import Points
from xsdeim.labels.readings.network import Readings
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.first_guess.sdeim.run import AtSensors, Run
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.instruments.screening import Flag
from xsdeim.storage.states import informed_part, with_informed_part


class Estimation:
    """Results are computed when asked for, at any `Target`, and are of the transformed field.

    ``points`` are those that can be used, ``point_rows`` their rows in the readings, and
    ``point_numbers`` their positions among the given ones. The readings of added sensors are
    points too, and have the number -1 - k for the kth of these.
    """

    def __init__(
        self, model: ModelContents, given: Given, state: xr.Dataset | None, request: Request
    ) -> None:
        self.model, self.readings, self.is_lazy = model, given.readings, given.is_lazy
        self._state, self._has_points = state, given.points is not None
        self.given, self.request = given, request
        self._check()
        self._starts = starting_states(model, self.readings, state)
        self.points = self._at_places = Points.none_at(xr.Coordinates(), 0)
        self.point_rows = self.point_numbers = np.empty(0, int)
        if given.points is not None:
            self.points, self._at_places, self.point_rows, self.point_numbers = usable_points(
                model, self.readings, given.points, drops_impossible=request.screen is not False
            )
        if self.readings.added is not None and request.method == "sdeim":
            self._take_added_sensors()
        self.guess, self._backgrounds = given.guess, given.backgrounds
        self._track_records = [start.track_record for start in self._starts]
        if self._backgrounds is not None:
            self.guess, self._track_records = self._backgrounds.added_to(
                self.guess, self._departures(), self._track_records
            )
        informed = self.guess.informed
        self._branches = [self._plain] if not informed.all() else []
        self._branches += [self._informed] if informed.any() else []

    @property
    def whole(self) -> "Estimation":
        """The estimation with all its points read, as samples need them."""
        return self

    @property
    def n_unread_images(self) -> int:
        return 0

    def warn(self) -> None:
        for branch in self._branches:
            branch.warn()

    def fields(self, target: Target, method: str | None = None) -> list[Array]:
        """By the request's method, unless another is named, and likewise their `errors`."""
        rest = self._by_row(lambda branch: branch.fields(target, method or self.request.method))
        if not self.guess:
            return rest
        return [a + b for a, b in zip(rest, self.guess.at(target), strict=True)]

    def errors(self, target: Target, method: str | None = None) -> list[Array]:
        errors = self._by_row(lambda branch: branch.errors(target, method or self.request.method))
        if not self.guess:
            return errors
        pairs = zip(errors, self.guess.factor_at(target), strict=True)
        return [error * np.sqrt(factor).astype(error.dtype) for error, factor in pairs]

    def unit_errors(self, target: Target, n_samples: int, seed: int) -> list[Array]:
        return self._by_row(lambda branch: branch.unit_errors(target, n_samples, seed), 1)

    def gather(self, result: Callable[[Run], np.ndarray], padding: float = np.nan) -> np.ndarray:
        """A result (row, column) of the runs that serve each step, as (*leading, column)."""
        (gathered,) = self._by_row(lambda branch: [branch.passes.gather(result, padding)])
        return np.asarray(gathered)

    def by_sensor(self) -> list[np.ndarray]:
        """The flags, the biases and the noise variances, each (row, sensor), of all sensors."""
        flags = self.gather(lambda run: run.flags, int(Flag.MISSING))
        parts = flags, *np.split(self.gather(Run.sensor_errors), 2, axis=-1)
        own = [each.reshape(len(self.guess.informed), flags.shape[-1]) for each in parts]
        if self.model.added is None or self.readings.added is None:
            return own
        added = self._of_added_sensors(self.model.added, self.readings.added)
        return list(map(np.hstack, zip(own, added, strict=True)))

    def good_points(self) -> np.ndarray:
        """Which of the ``points`` pass any screening."""
        is_good = np.zeros(len(self.point_rows), bool)
        for branch in self._branches if self._has_points else ():
            serves = branch.serves.ravel()[self.point_rows]
            is_seen = serves | (branch.model is self.model)
            is_good[serves] = branch.good_points()[serves[is_seen]]
        return is_good

    def points_at_places(self) -> Points:
        """The good points that were given, at their own places, with their rows in the readings."""
        is_given = self.point_numbers >= 0
        points = replace(self._at_places, rows=self.point_rows[is_given])
        return points.take(self.good_points()[is_given]) if is_given.any() else points

    def state(self) -> xr.Dataset:
        records = self._track_records
        if self._backgrounds is not None:
            records = self._backgrounds.counted_in(records)
        pairs = zip(self._plain.ends(), records, strict=True)
        state = self._plain.passes.state([replace(end, track_record=own) for end, own in pairs])
        if self.model.informed is None:
            return state
        return with_informed_part(state, self._informed.passes.state(self._informed.ends()))

    def _take_added_sensors(self) -> None:
        drops = self.request.screen is not False
        points, sensors = added_points(self.model, self.readings, drops_impossible=drops)
        if not len(sensors):
            return
        if self.readings.extra:
            raise ValueError(
                f"The readings vary along {self.readings.extra[0]!r}, and added sensors belong to "
                "one series. Select one label, or fit the model with all its sensors."
            )
        order = np.argsort(rows := np.append(self.point_rows, points.rows), kind="stable")
        self.points, self.point_rows = self.points.followed_by(points).take(order), rows[order]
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
    def _plain(self) -> Branch:
        return self._branch(self.model, self._starts, ~self.guess.informed)

    @cached_property
    def _informed(self) -> Branch:
        model = self.model.informed
        assert model is not None
        state = None if self._state is None else informed_part(self._state, model.identity)
        return self._branch(
            model, starting_states(model, self.readings, state), self.guess.informed
        )

    def _branch(self, model: ModelContents, starts: Any, serves: np.ndarray) -> Branch:
        """At the other's steps, the plain branch has no guess, and the informed one no readings."""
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
        return Branch(
            model, readings, guessed, used, starts, serves.reshape(readings.shape), self.request
        )

    @cached_property
    def _guess_at_sensors(self) -> list[np.ndarray]:
        """The first guess and its factor on the variance, as (row, sensor)."""
        guess, target = self.guess.by_row, AtCells(self.model.basis, self.model.network.cells)
        return [np.asarray(each(target)[0]) for each in (guess.at, guess.factor_at)]

    @cached_property
    def _guess_at_points(self) -> list[np.ndarray]:
        guess, where = self.guess.by_row, (self.point_rows, self.points.cells)
        n_rows = len(guess.informed)
        return [at_pairs(self.model.basis, f, n_rows, *where) for f in (guess.at, guess.factor_at)]

    def _departures(self) -> Observations:
        """Readings and points less the climatology and the guess so far, in units of the spread."""
        model, estimator, readings = self.model, self.model.estimator, self.readings
        seasons, instruments = row_seasons(model, readings), estimator.instruments
        cells = model.network.cells
        impossible = readings.impossible | model.basis.is_negative(readings.values, cells)
        values = np.where(impossible, np.nan, readings.values).reshape(len(seasons), -1)
        values = model.transforms.forward(values, cells)
        values = values - instruments.bias.at(seasons) / estimator.scale
        steps, sensors = np.nonzero(~np.isnan(values))
        noise = (instruments.noise_variance(seasons) / estimator.scale**2)[steps, sensors]
        points = Observations(
            self.point_rows, self.points.cells, self.points.values, self.points.noise**2
        )
        seen = Observations(steps, cells[sensors], values[steps, sensors], noise)
        seen = Observations.concatenated([seen, points])
        seen = seen.take(np.argsort(seen.steps, kind="stable"))
        climatology, guess = Estimate(estimator.prior.climatology.at(seasons)), self.guess.by_row

        def expected(target: Target) -> list[Array]:
            return [target.expand(climatology)[0] + (guess.at(target)[0] if guess else 0)]

        normal = at_pairs(model.basis, expected, len(seasons), seen.steps, seen.locations)
        scale = model.basis.cell_table["scale"][seen.locations]
        return replace(seen, values=(seen.values - normal) * scale, noise=seen.noise * scale**2)

    def _by_row(self, result: Callable[[Branch], list[Array]], n_before: int = 0) -> list[Array]:
        """Each step from the branch that serves it. So many axes come before the leading ones."""
        first, *others = map(result, self._branches)
        if not others:
            return first
        serves = self._branches[0].serves[(None,) * n_before]
        return [np.where(along_steps(serves, a), a, b) for a, b in zip(first, *others, strict=True)]

    def _check(self) -> None:
        request, readings = self.request, self.readings
        if request.method != "sdeim":
            replace(self.model, added=None).require_sensors(f"use with method={request.method!r}")
            if self._has_points or not request.causal:
                raise ValueError(
                    f'points and causal=False need method="sdeim", not {request.method!r}.'
                )
        if self._has_points and readings.extra:
            raise ValueError(
                f"The readings vary along {readings.extra[0]!r}, and points belong to one series. "
                "Select one label."
            )
