"""The steps after a state: the anchors' dynamics, started from the state's own estimate."""

from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.states import read_last, read_tracked
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.following import following_steps
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.estimation.estimator import Memory
from xsdeim.numerics.estimation.moving import maps
from xsdeim.numerics.estimation.moving.fine_part import NO_RESIDUALS, FinePart
from xsdeim.numerics.steps import HORIZON, fading
from xsdeim.pipeline.contents import ModelContents
from xsdeim.pipeline.estimate import Estimate
from xsdeim.pipeline.reconstruct import (
    build_estimate,
    estimate_at,
    label_fields,
    label_standard_error,
    on_cells,
    plan_chunks,
)


def forecast(model: ModelContents, state: Any, n_steps: int, chunks: Any) -> tuple[Any, Any]:
    check_count("n_steps", n_steps)
    if isinstance(state, xr.Dataset) and "age" in state and state["age"].ndim:
        dim = state["age"].dims[0]
        each = [
            forecast(model, state.isel({dim: n}), n_steps, chunks) for n in range(state.sizes[dim])
        ]
        along = state[dim] if dim in state.coords else dim
        fields, errors = (xr.concat(part, along, join="outer") for part in zip(*each, strict=True))
        return fields, errors
    memory, last = read_last(state, model.identity, model.estimator.blank_memory())
    anchors, basis, dim = model.anchors, model.basis, model.grid.time_dim
    coords = following_steps(model.grid, model.network.clock, last, state.time_axis, n_steps)
    seasons = model.network.clock.seasons_at(Times.of(coords, dim, n_steps))
    start, covariance = _start(model, memory)
    change, residuals, silence = np.zeros_like(start), NO_RESIDUALS, memory.silence
    if (tracked := read_tracked(state)) is not None:
        change, covariance = tracked.whitened(anchors.whitening)
        residuals, silence = tracked.residuals, 0

    # History fades as it does in an outage, and after that all steps have one covariance.
    retained = fading(silence + np.arange(1, HORIZON + 2))[:n_steps]
    means, covariances, identity = np.zeros((n_steps, len(anchors))), [], np.eye(len(anchors))
    with limit_blas():
        for step, share in enumerate(retained):
            change = share * anchors.advance(change, 1)
            fixed = model.leads.forecast(start, memory.site_averages, step + 1)
            means[step] = change + retained[: step + 1].prod() * fixed
            covariance = identity + share**2 * (
                anchors.advance_covariance(covariance, 1) - identity
            )
            covariances.append(covariance)
        roots = maps.factors(covariances)
    steps = np.column_stack(
        [np.arange(1, n_steps + 1), np.minimum(np.arange(n_steps), len(roots) - 1)]
    )
    fine_part = FinePart.of(anchors, basis.cells(np.unique(residuals.cells)), residuals, True)
    plan = plan_chunks(basis, {dim: n_steps}, model.chunks, basis.modes.is_lazy, chunks)
    normal = build_estimate(model, Estimate(anchors.prior.climatology.at(seasons)), plan)
    added = on_cells(model, maps.increment, [steps[:, :1], means], [anchors, fine_part], plan)
    series = [steps, np.insert(seasons, 0, 0, axis=1)]
    errors = on_cells(model, maps.standard_error, series, [roots, anchors, fine_part], plan)
    return (
        label_fields(
            model, [one + other for one, other in zip(normal, added, strict=True)], [dim], coords
        ),
        label_standard_error(model, errors, [dim], coords),
    )


def _start(model: ModelContents, memory: Memory) -> tuple[np.ndarray, np.ndarray]:
    """The anchors' state that the fixed sensors give, and its covariance."""
    anchors, prior, basis = model.anchors, model.estimator.prior, model.basis
    coefficients, weights = np.split(memory.last_estimate[None], [basis.n_modes], axis=1)
    numbers = anchors.cells.numbers
    estimate = Estimate(coefficients, weights if weights.size else None)
    values = estimate_at(model, estimate, np.zeros(len(numbers), int), numbers)
    anomalies = (values - basis.pod.mean[numbers]) * basis.cell_table["scale"][numbers]
    gain = model.leads.gain
    known = gain.T @ (prior.among - memory.site_covariance) @ gain
    return anomalies @ anchors.whitening, np.eye(len(anchors)) - known
