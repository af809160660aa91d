"""Turn a stream state of format version 1 to 3 into one of today.

Those held the estimates of Kalman filters: at the sites, and once there were points, at a few
hundred anchor cells and at the points' own cells. These estimates become observations.
"""

from dataclasses import replace

import numpy as np

from xsdeim.contents.model import ModelContents
from xsdeim.numerics.correction.points import PointDepartures
from xsdeim.numerics.first_guess.sdeim.local_part import LocalPart
from xsdeim.numerics.gaussian_process.locations import spread_out
from xsdeim.numerics.gaussian_process.network.kriging import Gain, Kriging
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.steps import HORIZON
from xsdeim.storage.states import Arrays, SeriesState

# A state of version 2 does not name its anchors. They were so many sites and probes, spread out.
_SITE_ANCHORS, _PROBE_ANCHORS = 300, 256


def upgraded(model: ModelContents, state: SeriesState, old: Arrays) -> SeriesState:
    """The ``state`` has what all versions share, and ``old`` all the arrays that were stored."""
    if "site_averages" not in old:
        return state
    # The first of these averages was the sites' estimate at the last step with readings.
    memory, estimate = state.memory, old["site_averages"][0][model.estimator.instruments.sites]
    memory = replace(
        memory,
        recent_anomalies=np.vstack([memory.recent_anomalies[1:], estimate]),
        recent_ages=np.append(memory.recent_ages[1:], memory.silence).astype(int),
        recent_levels=memory.recent_levels + memory.level[: memory.recent_levels.shape[1]],
        # In a silence, the last estimate was no longer that of the last readings.
        last_degradation=1.0 if memory.silence else memory.rnn_degradation,
    )
    state = replace(state, memory=memory)
    has_points = "anchor_mean" in old and bool(old.get("has_points", True))
    if has_points and old.get("unobserved", np.zeros(())) < HORIZON:
        return replace(state, points=_points(model, state, old))
    return state


def _points(model: ModelContents, state: SeriesState, old: Arrays) -> PointDepartures:
    """The anchors corrected the sensors' estimate, and the points held what that left of them."""
    estimator, memory, prior = model.estimator, state.memory, model.estimator.prior
    numbers = old["anchor_cells"] if "anchor_cells" in old else _unnamed_anchors(model.series)
    is_known = old["point_cells"] < len(model.basis.cell_table)
    steps, cells, residuals, noise, drift = (
        old[f"point_{name}"][is_known] for name in ("steps", "cells", "values", "noise", "drift")
    )
    anchors, seen = (model.basis.cells(each.astype(int)) for each in (numbers, cells))
    gain = Gain(Kriging(prior.covariance, anchors, Neighbourhoods.whole(len(anchors))), seen)
    variances = np.maximum(np.diag(old["anchor_covariance"]), 0)
    # A residual is only as good as the correction that it goes with, and fades with its age.
    weights = gain.matrix()[1] if len(seen) else np.empty((0, len(anchors)))
    of_the_correction = np.einsum("pa,pa->p", weights @ old["anchor_covariance"], weights)
    unresolved = np.maximum(gain.variance - gain.explained, 0)
    noise = noise + np.abs(of_the_correction) + ((steps < 0) + drift) * unresolved

    both = type(anchors).concatenated([anchors, seen])
    innovations = np.append(old["anchor_mean"], weights @ old["anchor_mean"] + residuals)
    coefficients, local = np.split(memory.last_estimate[None], [model.basis.n_modes], axis=1)
    estimate = coefficients @ both.modes.T + estimator.term_at(local, both)
    if estimator.level.rate:
        estimate -= LocalPart(prior.kriging).at(prior.weights(memory.level[None]), both)
    return PointDepartures(
        steps=np.zeros(len(both), int),
        spans=np.ones(len(both), int),
        locations=both.numbers,
        anomalies=estimate[0] + innovations,
        innovations=innovations,
        noise=np.append(variances, noise),
        rnn_degradation=np.full(len(both), memory.rnn_degradation),
    ).merged()


def _unnamed_anchors(series: TrainingSeries) -> np.ndarray:
    sites, probes = np.split(np.arange(len(series.cells)), [series.n_sites])
    rows = spread_out(series.cells, sites[:0], sites, _SITE_ANCHORS)
    return series.cells.numbers[spread_out(series.cells, rows, probes, _PROBE_ANCHORS)]
