"""One call's estimate: the background from the fixed sensors, conditioned on the rest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.points.binning import rows_of_points, steps_of_points
from xsdeim.labels.points.sources import Points, read_points
from xsdeim.labels.points.usable import find_usable
from xsdeim.labels.readings.network import Readings
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.estimation.fields import Estimate
from xsdeim.numerics.estimation.observations import Observations
from xsdeim.numerics.estimation.posterior.anchors import count_anchors
from xsdeim.numerics.estimation.posterior.posterior import Options
from xsdeim.numerics.memory import check_covariance_memory
from xsdeim.pipeline.alerts import warn_of_readings
from xsdeim.pipeline.condition import Posteriors
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.error_bars import background_error
from xsdeim.pipeline.estimate import Passes, check_method
from xsdeim.pipeline.targets import Target, at_pairs


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of a call. Only one ``with_errors`` can give error bars and samples.

    A forecast has no readings, so its background has no errors to keep.
    """

    method: str = "sdeim"
    screen: bool | None = None
    causal: bool = True
    with_errors: bool = False
    is_forecast: bool = False

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.causal not in (True, False):
            raise TypeError(f"causal must be True or False, not {self.causal!r}.")


def read_observations(
    model: ModelContents, readings: Any, points: Any
) -> tuple[Readings, Points | None]:
    """Without readings, the steps are those that the points span."""
    network = model.network
    if not isinstance(points, Points | None):
        points = read_points(model.grid, network.clock, points)
    if isinstance(readings, Readings):
        return readings, points
    if readings is None:
        if points is None:
            raise TypeError("Give readings, points, or both.")
        return steps_of_points(network, points), points
    # What observe gives for no sensors still names the steps.
    if getattr(readings, "sizes", {}).get("sensor") != 0:
        model.require_sensors("take readings from")
    return network.read(readings), points


class Analysis:
    """Results are computed when asked for, at any `Target`.

    ``points`` are those that can be used, as values less the background, by row of the readings.
    """

    def __init__(
        self,
        model: ModelContents,
        readings: Readings,
        points: Points | None,
        state: xr.Dataset | None,
        request: Request,
    ) -> None:
        self.model, self.readings, self._request = model, readings, request
        self.is_lazy = readings.is_lazy or bool(points and points.is_lazy)
        self._check(points)
        uses_errors = request.with_errors or not request.causal or points is not None
        keep_errors = uses_errors and not request.is_forecast
        self.passes = Passes(model, readings, state, screen=request.screen, keep_errors=keep_errors)
        self._remembers_points = any(
            series.start.carried and series.start.carried.has_points
            for series in self.passes.series
        )
        if self._remembers_points and readings.extra:
            raise ValueError(
                f"The readings vary along {readings.extra[0]!r}, and the state has seen points, "
                "which belong to one series. Select one label."
            )
        self.points = Observations.none()
        if points is not None:
            self._usable, rows = self._usable_points(points)
            self.points = self._innovations(self._usable, rows)
        if request.with_errors and request.causal:
            check_covariance_memory(_n_changes(self.points), count_anchors(model.series), 1)

    def warn(self) -> None:
        """Of faulty readings. The state remembers what has been said."""
        self._tally = warn_of_readings(self.passes)

    @cached_property
    def estimate(self) -> Estimate:
        if self._request.method != "sdeim" or not self._has_second_stage:
            return self._background
        return self._posteriors.correct(self._background)

    def fields(self, target: Target) -> list[Array]:
        return target.expand(self.estimate)

    def errors(self, target: Target) -> list[Array]:
        """The background's standard error, times the share of it that the posterior leaves."""
        method = self._request.method
        if method != "sdeim" or not self._has_second_stage:
            return background_error(self.passes, method, target)
        factors, is_forecast = self._posteriors.error_factor(target), self._posteriors.is_forecast
        if is_forecast.all():
            return factors
        pairs = zip(factors, background_error(self.passes, method, target), strict=True)
        return [f * np.where(_along_steps(is_forecast, f), 1, error) for f, error in pairs]

    def unit_errors(self, target: Target, n_samples: int, seed: int) -> list[Array]:
        return self._posteriors.unit_errors(target, n_samples, seed)

    def good_points(self) -> tuple[Points, np.ndarray]:
        """The usable points that pass any screening, with their noise stated, and their rows."""
        is_good = np.ones(len(self.points), bool)
        if self.passes.screens and len(self.points):
            is_good = ~self._posteriors.is_faulty
        return self._usable.take(is_good), self.points.steps[is_good]

    def state(self) -> xr.Dataset:
        ends = [series.end for series in self.passes.series]
        ends = [
            replace(end, memory=self._tally.noted_in(end.memory, n)) for n, end in enumerate(ends)
        ]
        return self.passes.state(self._posteriors.carry(ends) if self._has_second_stage else ends)

    def _check(self, points: Points | None) -> None:
        request, readings = self._request, self.readings
        if request.method != "sdeim":
            self.model.require_sensors(f"use with method={request.method!r}")
            if points is not None or not request.causal:
                raise ValueError(
                    f'points and causal=False need method="sdeim", not {request.method!r}.'
                )
        if points is not None and readings.extra:
            raise ValueError(
                f"The readings vary along {readings.extra[0]!r}, and points belong to one series. "
                "Select one label."
            )
        if not request.causal:
            # Each step has its filtered covariance and its smoothed one.
            n_steps = int(np.prod(readings.values.shape[:-1]))
            check_covariance_memory(n_steps, count_anchors(self.model.series), 2)

    @property
    def _forecasts(self) -> bool:
        """Whether the posterior takes over in steps without readings."""
        request = self._request
        return self.model.estimator.forecasts_outages or request.is_forecast or not request.causal

    @cached_property
    def _has_second_stage(self) -> bool:
        """Whether the posterior differs from the background in any row."""
        if len(self.points) or self._remembers_points or not self._request.causal:
            return True
        runs = (run for series in self.passes.series for run in series.runs)
        return self._forecasts and any(not run.is_heard[run.rows].all() for run in runs)

    @cached_property
    def _background(self) -> Estimate:
        return self.passes.estimate(self._request.method)

    @cached_property
    def _posteriors(self) -> Posteriors:
        request = self._request
        keeps_covariances = request.with_errors or not request.causal
        options = Options(
            forecasts=self._forecasts,
            causal=request.causal,
            screens=self.passes.screens,
            keeps_covariances=keeps_covariances,
        )
        return Posteriors(self.passes, self.points, options)

    def _usable_points(self, points: Points) -> tuple[Points, np.ndarray]:
        """Sorted by their rows in the readings, which are returned too."""
        model, pod, (series,) = self.model, self.model.basis.pod, self.passes.series
        rows = rows_of_points(model.grid, model.network.clock, points, self.readings.times)
        rows = np.where(np.isin(rows, series.rows), rows, -1)
        cells, scale = points.cells, model.basis.cell_table["scale"][points.cells]
        spread = np.fmax(np.sqrt(pod.variance[cells]), 1 / np.where(scale > 0, scale, 1))
        drops_impossible = self._request.screen is not False
        owners = model.grid.owners(np.maximum(cells, 0))
        noise = np.where(np.isnan(points.noise), model.point_noise[owners], points.noise)
        points, bounds = replace(points, noise=noise), model.bounds[owners]
        is_usable = find_usable(
            points, rows, pod.mean[cells], spread, bounds, scale == 0, drops_impossible
        )
        kept = np.flatnonzero(is_usable)[np.argsort(rows[is_usable], kind="stable")]
        points = points.take(kept)
        # A point stands for its cell once the difference between their places is taken off.
        offset, variance = model.terrain.offsets(points.cells, points.places)
        moved = {
            "values": points.values - offset,
            "noise": np.hypot(points.noise, np.sqrt(variance)),
        }
        return replace(points, **moved, places=np.full_like(points.places, np.nan)), rows[kept]

    def _innovations(self, points: Points, rows: np.ndarray) -> Observations:
        """The points less the background, in units of their field's spread."""
        model, n_steps = self.model, len(self.readings.times.values)
        scale = model.basis.cell_table["scale"][points.cells]
        expected = at_pairs(
            model.basis, lambda cells: cells.expand(self._background), n_steps, rows, points.cells
        )
        innovations = (points.values - expected) * scale
        return Observations(rows, points.cells, innovations, (points.noise * scale) ** 2)


def _along_steps(by_step: np.ndarray, array: Array) -> np.ndarray:
    """(*leading), with further axes to broadcast against an array (*leading, *space)."""
    return by_step.reshape(by_step.shape + (1,) * (array.ndim - by_step.ndim))


def _n_changes(points: Observations) -> int:
    """How often the observed cells change. Otherwise the filter settles on one covariance."""
    fingerprints = np.bincount(points.steps, np.sqrt(points.locations + 1))
    return 1 + int(np.count_nonzero(np.diff(fingerprints)))
