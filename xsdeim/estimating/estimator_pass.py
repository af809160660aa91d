"""One estimator's part of a call: its estimate from the sensors, and the correction to that."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.contents.targets import Target, along_steps, as_observed
from xsdeim.estimating.alerts import Disagreement, warn_of_readings
from xsdeim.estimating.corrections import Corrections, normal_estimate
from xsdeim.estimating.error_bars import error_from_sensors
from xsdeim.estimating.inputs import Options
from xsdeim.estimating.runs import SeriesRuns
from xsdeim.labels.points.binning import lies_within
from xsdeim.labels.points.containers import Points
from xsdeim.labels.readings.network import Readings
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.correction.points import PointDepartures
from xsdeim.numerics.first_guess.sdeim.run import AtSensors
from xsdeim.numerics.gaussian_process.covariance import distinct_periods
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.storage.states import SeriesState


class EstimatorPass:
    """Estimates the residual u - g, where g is the first guess.

    The ``points`` must already have g subtracted, and come with their rows in the readings. The
    pass follows all steps, so that its state goes on, but its results count only at the steps
    (*leading) that it ``serves``. Results are computed when asked for.
    """

    def __init__(
        self,
        model: ModelContents,
        readings: Readings,
        guessed: AtSensors | None,
        points: tuple[Points, np.ndarray] | None,
        starts: Sequence[SeriesState],
        serves: np.ndarray,
        options: Options,
    ) -> None:
        self.model, self.serves, self._options = model, serves, options
        self.runs = SeriesRuns(model, readings, starts, guessed, options)
        self._remembers_points = any(len(each.points) for each in starts)
        if self._remembers_points and readings.extra:
            raise ValueError(
                f"The readings vary along {readings.extra[0]!r}, and the state has seen points, "
                "which belong to one series. Select one label."
            )
        self._disagreement: Disagreement | None = None
        self._points, self._is_used = PointDepartures.none(), np.zeros(0, bool)
        if points is not None:
            self._is_used = np.isin(points[1], self.runs.series[0].rows)
            self._points = self._point_departures(
                points[0].take(self._is_used), points[1][self._is_used]
            )

    def warn(self) -> None:
        """Of faulty readings. The state remembers what has been said."""
        self._disagreement = warn_of_readings(self.runs, self.serves)
        if count := (~self._is_used).sum():
            warn(f"Leaving out {count} points that are outside the steps of the readings.")

    @cached_property
    def estimate(self) -> Estimate:
        if self._options.method != "sdeim" or not self._is_corrected:
            return self._from_sensors
        return self._corrections.corrected(self._from_sensors)

    def fields(self, target: Target, method: str) -> list[Array]:
        is_requested = method == self._options.method
        return self._own(target).expand(
            self.estimate if is_requested else self.runs.estimate(method)
        )

    def errors(self, target: Target, method: str) -> list[Array]:
        """The error from the sensors alone, times the share of it that the correction leaves."""
        target = self._own(target)
        if method != "sdeim" or not self._is_corrected:
            return error_from_sensors(self.runs, method, target)
        factors, is_forecast = self._corrections.error_factor(target), self._corrections.is_forecast
        if is_forecast.all():
            return factors
        pairs = zip(factors, error_from_sensors(self.runs, method, target), strict=True)
        return [f * np.where(along_steps(is_forecast, f), 1, error) for f, error in pairs]

    def unit_errors(self, target: Target, n_samples: int, seed: int) -> list[Array]:
        return self._corrections.unit_errors(self._own(target), n_samples, seed)

    def spread_of_sum(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._corrections.spread_of_sum(cells, weights)

    def good_points(self) -> np.ndarray:
        """Which of the points were used, and passed any screening."""
        is_good = self._is_used.copy()
        if self.runs.screens and len(self._points):
            is_good[self._is_used] = ~self._corrections.is_faulty
        return is_good

    def ends(self) -> list[SeriesState]:
        """Each series' state after its last step."""
        ends = [series.end for series in self.runs.series]
        if (disagreement := self._disagreement) is not None:
            ends = [
                replace(end, memory=disagreement.noted_in(end.memory, n))
                for n, end in enumerate(ends)
            ]
        return self._corrections.carry(ends) if self._is_corrected else ends

    def _own(self, target: Target) -> Target:
        return replace(target, basis=self.model.basis)

    @cached_property
    def _is_corrected(self) -> bool:
        """Whether the estimate from the sensors is corrected in any row."""
        if len(self._points) or self._remembers_points:
            return True
        every = (run for series in self.runs.series for run in series.runs)
        return any(not run.has_readings[run.rows].all() for run in every)

    @cached_property
    def _from_sensors(self) -> Estimate:
        return self.runs.estimate(self._options.method)

    @cached_property
    def _corrections(self) -> Corrections:
        tolerance = self._tolerance if self.runs.screens and not self._options.is_trial else None
        corrections = Corrections(self.runs, self._points, tolerance, self._options)
        if count := (corrections.is_faulty & self.serves.ravel()[self._points.steps]).sum():
            warn(
                f"Screening left out {count} of {len(self._points)} points, which are at odds with "
                "the others and the past. screen=False uses all."
            )
        return corrections

    def _tolerance(self, cells: np.ndarray) -> np.ndarray:
        return self.model.point_tolerance[self.model.grid.owners(cells)]

    def _point_departures(self, points: Points, rows: np.ndarray) -> PointDepartures:
        basis, seen = self.model.basis, points.observations(rows)
        scales, times = basis.cell_table["scale"], self.runs.readings.times
        scale, last_steps = scales[points.cells], replace(seen, spans=np.ones_like(seen.spans))

        def of(estimate: Estimate, observations: Observations) -> np.ndarray:
            return as_observed(
                basis, lambda at: at.expand(estimate), self.serves.size, observations
            )

        normal = of(normal_estimate(self.runs), last_steps) + self._seasonal_change(seen)
        innovations = anomalies = (points.values - normal) * scale
        if len(self.model.network.cells):
            is_within = lies_within(self.model.network.clock, times, rows, seen.spans)
            estimate = of(
                self._from_sensors, replace(seen, spans=np.where(is_within, seen.spans, 1))
            )
            innovations = np.where(is_within, (points.values - estimate) * scale, np.nan)
        footprints, locations = points.footprints, points.locations
        if len(footprints) and self.model.grid.is_dataset:
            # A sum over several variables takes the unit of the one that it weighs most.
            homes = footprints.homes(np.unique(locations))
            footprints, locations = footprints.changed(
                locations, lambda e: (e[0], e[1], e[2] * (scales[homes[e[0]]] / scales[e[1]]))
            )
        values = anomalies, innovations, (points.noise * scale) ** 2, np.zeros(len(rows))
        return PointDepartures(locations, rows, seen.spans.astype(int), *values, footprints)

    def _seasonal_change(self, seen: Observations) -> np.ndarray:
        """For each observation, the climatology's mean over its steps less that at the last one."""
        model, change = self.model, np.zeros(len(seen))
        if not (is_long := seen.spans > 1).any():
            return change
        periods, which = distinct_periods(seen.steps[is_long], seen.spans[is_long])
        seasons, step = row_seasons(model, self.runs.readings), model.series.schedule.season_step
        by_step = (
            model.estimator.prior.climatology.at(seasons[row] - np.arange(span)[:, None] * step)
            for row, span in periods.tolist()
        )
        coefficients = np.array([own.mean(axis=0) - own[0] for own in by_step])
        by_period = replace(seen.take(is_long), steps=which, spans=np.ones_like(which))
        change[is_long] = as_observed(
            model.basis,
            lambda at: [coefficients @ model.basis.modes.at(at.cells).T],
            len(periods),
            by_period,
        )
        return change
