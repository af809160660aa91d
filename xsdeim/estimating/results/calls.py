"""From the arguments of a model's estimates to their results."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.estimating.blocks import BlockEstimation
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.estimating.results.labelled import NoResults, Results
from xsdeim.estimating.results.regional import RegionalResults, grid_of_indices
from xsdeim.first_guess.predictors.stage import static_predictors
from xsdeim.labels.grid.indices import read_indices
from xsdeim.labels.readings.network import NoSteps, Readings
from xsdeim.labels.sites.covariates import with_maps
from xsdeim.labels.sites.places import Places
from xsdeim.labels.sources import of_member
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.following import following_steps
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.memory import check_memory
from xsdeim.storage.states import check_state, last_time_of, time_to_forecast_from

AnyResults = Results | RegionalResults | NoResults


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
    target: Any,
    **others: Any,
) -> AnyResults:
    """Read and check what the user gave, and warn. The ``others`` are the `Options`."""
    options, given = Options(**others), (readings, points, predictors, background)
    if maps := static_predictors(model, predictors)[1]:
        model = replace(model, network=replace(model.network, grid=with_maps(model.grid, maps)))
    try:
        # Screening needs one pass over all points, so it leaves no images unread.
        defers = not options.screens(model)
        inputs = Inputs.of(model, *given, defers=defers, last_time=last_time_of(state))
    except NoSteps:
        if state is None or points is not None:
            raise
        check_state(state, model.identity)
        grid = model.grid if at is None else Places.of(model.grid, at).grid_of_results
        if target is not None:
            grid = grid_of_indices(grid, read_indices(grid, target, np.ones(grid.starts[-1], bool)))
        return NoResults(model, grid, state)
    kind = Estimation if inputs.images is None else BlockEstimation
    results = _results(kind(model, inputs, state, options), chunks, at, target)
    results.estimation.warn()
    return results


def forecast(
    model: ModelContents,
    state: Any,
    n_steps: int,
    *,
    predictors: Any,
    background: Any,
    **where: Any,
) -> tuple[Any, Any]:
    """The field and its standard error in the steps after a state, none of which has a reading.

    ``where`` holds the arguments ``chunks``, ``at`` and ``target``.
    """
    check_count("n_steps", n_steps)
    if isinstance(state, xr.Dataset) and "age" in state and state["age"].ndim:
        # Each series goes on from its own last time.
        dim, by_series = state["age"].dims[0], []
        for n in range(state.sizes[dim]):
            sources = {"predictors": predictors, "background": background}
            own = {name: of_member(source, state[dim], n) for name, source in sources.items()}
            by_series.append(forecast(model, state.isel({dim: n}), n_steps, **own, **where))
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
    inputs = Inputs.of(model, nothing, None, predictors, background, needs_predictors=False)
    results = _results(Estimation(model, inputs, state, Options()), **where)
    return results.field(), results.standard_error()


def _results(
    estimation: Estimation, chunks: Any, at: Any, target: Any
) -> Results | RegionalResults:
    if target is None:
        return Results.at(estimation, chunks, at)
    return RegionalResults(estimation, chunks, at, target)
