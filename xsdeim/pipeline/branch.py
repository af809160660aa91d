"""One estimator's part of an analysis: its background from the sensors, conditioned on the rest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xsdeim.labels.points.sources import Points
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.states import SeriesState
from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.estimation.background.run import AtSensors
from xsdeim.numerics.estimation.fields import Estimate
from xsdeim.numerics.estimation.observations import Observations
from xsdeim.numerics.estimation.posterior.anchors import count_anchors
from xsdeim.numerics.estimation.posterior.posterior import Options
from xsdeim.numerics.memory import check_covariance_memory
from xsdeim.pipeline.alerts import Tally, warn_of_readings
from xsdeim.pipeline.condition import Posteriors
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.error_bars import background_error
from xsdeim.pipeline.estimate import Passes
from xsdeim.pipeline.given import Request
from xsdeim.pipeline.targets import Target, along_steps, at_pairs


class Branch:
    """It estimates the field less any first guess, which has been taken off the ``points``.

    These lie in the ``rows`` of the readings. The branch follows all steps, so that its state goes
    on, and answers for those that it ``serves`` (*leading). Results are computed when asked for.
    """

    def __init__(
        self,
        model: ModelContents,
        readings: Readings,
        guessed: AtSensors | None,
        points: tuple[Points, np.ndarray] | None,
        starts: Sequence[SeriesState],
        serves: np.ndarray,
        request: Request,
    ) -> None:
        self.model, self.serves, self._request = model, serves, request
        uses_errors = request.with_errors or not request.causal or points is not None
        keep_errors = uses_errors and not request.is_forecast
        self.passes = Passes(model, readings, starts, guessed, request.screen, keep_errors)
        self._remembers_points = any(each.carried and each.carried.has_points for each in starts)
        if self._remembers_points and readings.extra:
            raise ValueError(
                f"The readings vary along {readings.extra[0]!r}, and the state has seen points, "
                "which belong to one series. Select one label."
            )
        self._tally: Tally | None = None
        self._points, self._is_used = Observations.none(), np.zeros(0, bool)
        if points is not None:
            self._is_used = np.isin(points[1], self.passes.series[0].rows)
            self._points = self._innovations(
                points[0].take(self._is_used), points[1][self._is_used]
            )
        if request.with_errors and request.causal:
            check_covariance_memory(_n_changes(self._points), count_anchors(model.series), 1)

    def warn(self) -> None:
        """Of faulty readings. The state remembers what has been said."""
        self._tally = warn_of_readings(self.passes, self.serves)
        if count := (~self._is_used).sum():
            warn(f"Leaving out {count} points that are outside the steps of the readings.")

    @cached_property
    def estimate(self) -> Estimate:
        if self._request.method != "sdeim" or not self._has_second_stage:
            return self._background
        return self._posteriors.correct(self._background)

    def fields(self, target: Target, method: str) -> list[Array]:
        is_requested = method == self._request.method
        return self._own(target).expand(
            self.estimate if is_requested else self.passes.estimate(method)
        )

    def errors(self, target: Target, method: str) -> list[Array]:
        """The background's standard error, times the share of it that the posterior leaves."""
        target = self._own(target)
        if method != "sdeim" or not self._has_second_stage:
            return background_error(self.passes, method, target)
        factors, is_forecast = self._posteriors.error_factor(target), self._posteriors.is_forecast
        if is_forecast.all():
            return factors
        pairs = zip(factors, background_error(self.passes, method, target), strict=True)
        return [f * np.where(along_steps(is_forecast, f), 1, error) for f, error in pairs]

    def unit_errors(self, target: Target, n_samples: int, seed: int) -> list[Array]:
        return self._posteriors.unit_errors(self._own(target), n_samples, seed)

    def good_points(self) -> np.ndarray:
        """Which of the points were used, and passed any screening."""
        is_good = self._is_used.copy()
        if self.passes.screens and len(self._points):
            is_good[self._is_used] = ~self._posteriors.is_faulty
        return is_good

    def ends(self) -> list[SeriesState]:
        """Each series' state after its last step."""
        ends = [series.end for series in self.passes.series]
        if (tally := self._tally) is not None:
            ends = [
                replace(end, memory=tally.noted_in(end.memory, n)) for n, end in enumerate(ends)
            ]
        return self._posteriors.carry(ends) if self._has_second_stage else ends

    def _own(self, target: Target) -> Target:
        return replace(target, basis=self.model.basis)

    @property
    def _forecasts(self) -> bool:
        """Whether the posterior takes over in steps without readings."""
        request = self._request
        return self.model.estimator.forecasts_outages or request.is_forecast or not request.causal

    @cached_property
    def _has_second_stage(self) -> bool:
        """Whether the posterior differs from the background in any row."""
        if len(self._points) or self._remembers_points or not self._request.causal:
            return True
        runs = (run for series in self.passes.series for run in series.runs)
        return self._forecasts and any(not run.is_heard[run.rows].all() for run in runs)

    @cached_property
    def _background(self) -> Estimate:
        return self.passes.estimate(self._request.method)

    @cached_property
    def _posteriors(self) -> Posteriors:
        request = self._request
        options = Options(
            forecasts=self._forecasts,
            causal=request.causal,
            tolerance=self._tolerance if self.passes.screens else None,
            keeps_covariances=request.with_errors or not request.causal,
        )
        posteriors = Posteriors(self.passes, self._points, options)
        if count := (posteriors.is_faulty & self.serves.ravel()[self._points.steps]).sum():
            warn(
                f"Screening left out {count} of {len(self._points)} points, which are at odds with "
                "the others and the past. screen=False uses all."
            )
        return posteriors

    def _tolerance(self, cells: np.ndarray) -> np.ndarray:
        return self.model.point_tolerance[self.model.grid.owners(cells)]

    def _innovations(self, points: Points, rows: np.ndarray) -> Observations:
        """The points less the background, in units of their field's spread."""
        basis = self.model.basis
        scale = basis.cell_table["scale"][points.cells]
        expected = at_pairs(
            basis,
            lambda cells: cells.expand(self._background),
            self.serves.size,
            rows,
            points.cells,
        )
        innovations = (points.values - expected) * scale
        return Observations(rows, points.cells, innovations, (points.noise * scale) ** 2)


def _n_changes(points: Observations) -> int:
    """How often the observed cells change. Otherwise the filter settles on one covariance."""
    fingerprints = np.bincount(points.steps, np.sqrt(points.locations + 1))
    return 1 + int(np.count_nonzero(np.diff(fingerprints)))
