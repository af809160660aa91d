"""What the estimates of a model return: an `Analysis` on the grid, with its labels."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.readings.network import NoSteps, Readings
from xsdeim.labels.sites.places import Places
from xsdeim.labels.sources import of_member
from xsdeim.labels.states import time_to_forecast_from
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.following import following_steps
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.memory import check_memory
from xsdeim.pipeline.analyse import Analysis
from xsdeim.pipeline.blocks import BlockAnalysis
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.error_bars import padded_seasons
from xsdeim.pipeline.given import Given, Request
from xsdeim.pipeline.label import label_fields, label_standard_error
from xsdeim.pipeline.marginals import Marginals, climate_spreads, normals
from xsdeim.pipeline.outputs import output_for
from xsdeim.pipeline.predicted import row_seasons


class Results:
    """``n_samples`` is for `samples`, whose dimension may have ``chunks`` of its own."""

    def __init__(
        self, analysis: Analysis, chunks: Any, at: Any, n_samples: int | None = None
    ) -> None:
        self.analysis, self._model, self._n_samples = analysis, analysis.model, n_samples
        self._readings = readings = analysis.readings
        sizes = dict(zip(readings.leading, readings.shape, strict=True))
        self._output = output_for(self._model, sizes, analysis.is_lazy, chunks, n_samples, at)
        self._sizes, self.grid = sizes, self._output.grid
        if len(analysis.point_rows):
            self._output.take_points(analysis.points_at_places, self._from_stations_at)

    @classmethod
    def of(
        cls,
        model: ModelContents,
        readings: Any,
        state: xr.Dataset | None,
        n_samples: int | None = None,
        *,
        points: Any = None,
        predictors: Any = None,
        background: Any = None,
        chunks: Any = None,
        at: Any = None,
        **options: Any,
    ) -> "Results":
        """From what the user gave. The other options are those of a `Request`."""
        request = Request(**options)
        # Screening needs one pass over all points, and samples are coherent over the whole call.
        defers = n_samples is None and not request.screens(model)
        given = Given.of(model, readings, points, predictors, background, defers=defers)
        analysis = (Analysis if given.images is None else BlockAnalysis)(
            model, given, state, request
        )
        results = cls(analysis, chunks, at, n_samples)
        analysis.warn()
        return results

    def field(self) -> Any:
        return self.grid.label(self.means, self._readings.leading, self._readings.coords)

    def standard_error(self) -> Any:
        readings, grid = self._readings, self.grid
        return label_standard_error(grid, self.errors, readings.leading, readings.coords)

    def samples(self, seed: int) -> Any:
        """The field, plus its standard error times errors of unit variance."""
        readings, output, count = self._readings, self._output, self._n_samples or 0
        units = self.analysis.unit_errors(output.sample_target, count, seed)
        deviations = [error * unit for error, unit in zip(self._own_errors, units, strict=True)]
        deviations = output.deviations(deviations, self._seasons, readings.times.values, seed)
        coords = readings.coords.assign(sample=np.arange(count))
        arrays = self.marginals.values(deviations)
        return output.grid.label(arrays, ("sample", *readings.leading), coords)

    def latent(self) -> tuple[Any, Any]:
        """μ and σ of each field's distribution, labelled like the field."""
        readings, grid = self._readings, self.grid
        centres, spreads = self.marginals.latent()
        labels = readings.leading, readings.coords
        return grid.label(centres, *labels), grid.label(spreads, *labels)

    @cached_property
    def means(self) -> list[Array]:
        return self.marginals.means()

    @cached_property
    def errors(self) -> list[Array]:
        return self.marginals.deviations()

    @cached_property
    def marginals(self) -> Marginals:
        model, output = self._model, self._output
        seasons = row_seasons(model, self._readings)
        climate = model, seasons.reshape(*self._readings.shape, seasons.shape[1]), output.target
        return Marginals(
            model,
            self._fields,
            lambda: output.errors(self._own_errors, self._seasons, with_points=True),
            lambda: output.fields(normals(*climate)),
            lambda: output.errors(climate_spreads(*climate), self._seasons),
        )

    def _fields(self) -> list[Array]:
        """Of the transformed field."""
        output, arrays = self._output, self.analysis.fields(self._output.target)
        fields = output.with_detail(output.fields(arrays), self.analysis.guess)
        return (
            output.with_points(fields, arrays, self._seasons)
            if len(self.analysis.point_rows)
            else fields
        )

    def _from_stations_at(self, at: Any) -> list[Array]:
        """The same at other places, before any points between the stations count."""
        with warnings.catch_warnings(action="ignore"):
            output = output_for(self._model, self._sizes, False, False, at=at)
        return output.with_detail(
            output.fields(self.analysis.fields(output.target)), self.analysis.guess
        )

    @cached_property
    def _own_errors(self) -> list[Array]:
        """Of the transformed field, at the model's cells."""
        return self.analysis.errors(self._output.target)

    @property
    def _seasons(self) -> np.ndarray:
        """The seasons (*leading, 1 + season), behind a column that numbers the rows."""
        seasons = self.analysis.gather(padded_seasons)
        seasons[..., 0] = np.arange(seasons[..., 0].size).reshape(seasons.shape[:-1])
        return seasons


def assimilate(
    model: ModelContents, readings: Any, state: Any, **options: Any
) -> tuple[Any, xr.Dataset]:
    """The field and the next state. A stream to which nothing has arrived stays where it is."""
    try:
        results = Results.of(model, readings, state, **options)
    except NoSteps:
        if state is None or options["points"] is not None:
            raise
        return _without_steps(model, options["at"]), state
    return results.field(), results.analysis.state()


def _without_steps(model: ModelContents, at: Any) -> Any:
    """A field that can be joined to those of other calls."""
    grid, clock = model.grid if at is None else Places.of(model.grid, at).grid, model.network.clock
    coords = following_steps(grid, clock, clock.anchor, "", 0)
    arrays = [np.empty((0, *field.shape), field.dtype) for field in grid.fields]
    return label_fields(model, arrays, (grid.time_dim,), coords, grid)


def forecast(
    model: ModelContents, state: Any, n_steps: int, chunks: Any, at: Any, *sources: Any
) -> tuple[Any, Any]:
    """The field and its standard error in the steps after a state, none of which has a reading.

    The ``sources`` are the predictors and the background.
    """
    check_count("n_steps", n_steps)
    if isinstance(state, xr.Dataset) and "age" in state and state["age"].ndim:
        # Each series goes on from its own last time.
        dim, by_series = state["age"].dims[0], []
        for n in range(state.sizes[dim]):
            own = (of_member(source, state[dim], n) for source in sources)
            by_series.append(forecast(model, state.isel({dim: n}), n_steps, chunks, at, *own))
        along = state[dim] if dim in state.coords else dim
        fields, errors = (xr.concat(a, along, join="outer") for a in zip(*by_series, strict=True))
        return fields, errors
    last, grid = time_to_forecast_from(state, model.identity), model.grid
    # Even a lazy forecast holds a few copies of its series, and runs through them at once.
    width = len(model.network.cells) + model.basis.n_modes
    check_memory(f"A forecast of {n_steps:,} steps", 4 * 8 * n_steps * width, "Ask for fewer.")
    coords = following_steps(grid, model.network.clock, last, state.time_axis, n_steps)
    values = np.full((n_steps, len(model.network.cells)), np.nan)
    times = Times.of(coords, grid.time_dim, n_steps)
    nothing = Readings(values, times, (), (grid.time_dim,), coords, is_lazy=False)
    given = Given.of(model, nothing, None, *sources, needs_predictors=False)
    results = Results(Analysis(model, given, state, Request()), chunks, at)
    return results.field(), results.standard_error()
