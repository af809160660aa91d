"""What the estimates of a model return: an `Estimation` at its places, with its labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.labelling import label_standard_error
from xsdeim.contents.model import ModelContents, row_seasons
from xsdeim.estimating.blocks import BlockEstimation
from xsdeim.estimating.error_bars import padded_seasons
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.estimating.marginals import Marginals, climate_spreads, normals
from xsdeim.estimating.results.outputs import output_for
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.readings.network import NoSteps, Readings
from xsdeim.labels.sites.places import Places
from xsdeim.labels.sources import of_member
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.following import following_steps
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.memory import check_memory
from xsdeim.storage.states import check_state, time_to_forecast_from


def analyse(
    model: ModelContents,
    readings: Any,
    state: xr.Dataset | None,
    *,
    points: Any,
    predictors: Any,
    background: Any,
    chunks: Any,
    at: Any,
    **others: Any,
) -> "Results | NoResults":
    """Read and check what the user gave, and warn. The ``others`` are the `Options`."""
    options = Options(**others)
    try:
        # Screening needs one pass over all points, so it leaves no images unread.
        defers = not options.screens(model)
        inputs = Inputs.of(model, readings, points, predictors, background, defers=defers)
    except NoSteps:
        if state is None or points is not None:
            raise
        check_state(state, model.identity)
        return NoResults(model, model.grid if at is None else Places.of(model.grid, at).grid, state)
    kind = Estimation if inputs.images is None else BlockEstimation
    results = Results.at(kind(model, inputs, state, options), chunks, at)
    results.estimation.warn()
    return results


class Results:
    """An estimation on its own grid or at other ``places``, in the field's units and labelled.

    Samples have ``chunks`` of their own, so they come from further results with ``n_samples``.
    """

    def __init__(
        self,
        estimation: Estimation,
        chunks: Any,
        places: Places | None,
        n_samples: int | None = None,
    ) -> None:
        self.estimation, self.model = estimation, estimation.model
        self._readings, self._chunks, self._places = estimation.readings, chunks, places
        self._sizes = dict(zip(self._readings.leading, self._readings.shape, strict=True))
        if isinstance(chunks, Mapping) and n_samples is None and not self._has_dim("sample"):
            chunks = {dim: size for dim, size in chunks.items() if dim != "sample"}
        self._output = output_for(
            self.model, self._sizes, estimation.is_lazy, chunks, n_samples, places
        )
        self.grid = self._output.grid
        if len(estimation.point_rows):
            self._output.take_points(estimation.points_at_places, self._from_stations_at)

    @classmethod
    def at(cls, estimation: Estimation, chunks: Any, at: Any) -> "Results":
        """At the places that the user named, if any, with a warning of any that are doubtful."""
        places = None if at is None else Places.of(estimation.model.grid, at)
        results = cls(estimation, chunks, places)
        results._output.warn()
        return results

    def state(self) -> xr.Dataset:
        return self.estimation.state()

    def field(self) -> Any:
        return self.grid.label(self.means, self._readings.leading, self._readings.coords)

    def standard_error(self) -> Any:
        readings, grid = self._readings, self.grid
        return label_standard_error(grid, self.errors, readings.leading, readings.coords)

    def samples(self, n_samples: int, seed: int) -> Any:
        count, seed = check_count("n_samples", n_samples), check_count("seed", seed, minimum=0)
        if self._has_dim("sample"):
            raise ValueError(
                "Samples lie along 'sample', and so does the training data or the readings. Rename "
                "that dimension with .rename."
            )
        if (method := self.estimation.options.method) != "sdeim":
            raise ValueError(f'Samples need method="sdeim", not {method!r}.')
        return Results(self.estimation.whole, self._chunks, self._places, count)._drawn(count, seed)

    def _drawn(self, count: int, seed: int) -> Any:
        """The field, plus its standard error times errors of unit variance."""
        readings, output = self._readings, self._output
        units = self.estimation.unit_errors(output.sample_target, count, seed)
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
        model, output = self.model, self._output
        seasons = row_seasons(model, self._readings)
        climate = model, seasons.reshape(*self._readings.shape, seasons.shape[1]), output.target
        return Marginals(
            model,
            self._fields,
            lambda: output.errors(self._own_errors, self._seasons, with_points=True),
            lambda: output.fields(normals(*climate)),
            lambda: output.errors(climate_spreads(*climate), self._seasons),
        )

    def _has_dim(self, name: str) -> bool:
        return name in (*self.model.grid.sizes, self.model.grid.time_dim, *self._sizes)

    def _fields(self) -> list[Array]:
        """Of the transformed field."""
        output, arrays = self._output, self.estimation.fields(self._output.target)
        fields = output.with_detail(output.fields(arrays), self.estimation.guess)
        return (
            output.with_points(fields, arrays, self._seasons)
            if len(self.estimation.point_rows)
            else fields
        )

    def _from_stations_at(self, at: Any) -> list[Array]:
        """The same at other places, before any points between the stations count."""
        places = Places.of(self.model.grid, at)
        output = output_for(self.model, self._sizes, False, False, places=places)
        return output.with_detail(
            output.fields(self.estimation.fields(output.target)), self.estimation.guess
        )

    @cached_property
    def _own_errors(self) -> list[Array]:
        """Of the transformed field, at the model's cells."""
        return self.estimation.errors(self._output.target)

    @property
    def _seasons(self) -> np.ndarray:
        """The seasons (*leading, 1 + season), behind a column that numbers the rows."""
        seasons = self.estimation.gather(padded_seasons)
        seasons[..., 0] = np.arange(seasons[..., 0].size).reshape(seasons.shape[:-1])
        return seasons


@dataclass(frozen=True)
class NoResults:
    """The results of a stream to which nothing has arrived. It keeps the state from ``before``.

    Its field can be joined to those of other calls.
    """

    model: ModelContents
    grid: Grid
    before: xr.Dataset

    def field(self) -> Any:
        return self.grid.label(*self._nothing())

    def standard_error(self) -> Any:
        return label_standard_error(self.grid, *self._nothing())

    def state(self) -> xr.Dataset:
        return self.before

    def latent(self) -> tuple[Any, Any]:
        return self.field(), self.field()

    def samples(self, n_samples: int, seed: int) -> Any:
        return self.field().expand_dims(sample=np.arange(check_count("n_samples", n_samples)))

    def _nothing(self) -> tuple[list[np.ndarray], tuple[Any], xr.Coordinates]:
        grid, clock = self.grid, self.model.network.clock
        arrays = [np.empty((0, *field.shape), field.dtype) for field in grid.fields]
        return arrays, (grid.time_dim,), following_steps(grid, clock, clock.anchor, "", 0)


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
    inputs = Inputs.of(model, nothing, None, *sources, needs_predictors=False)
    results = Results.at(Estimation(model, inputs, state, Options()), chunks, at)
    return results.field(), results.standard_error()
