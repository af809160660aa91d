"""POD of a snapshot matrix: choose the route, and fill gaps if the first pass finds any."""

from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from xsdeim.messages import warn
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.snapshots import Snapshots
from xsdeim.numerics.pod.exact import exact_pod
from xsdeim.numerics.pod.moments import CellStatistics
from xsdeim.numerics.pod.one_read import Gathered, Wanted, one_read_pod, suits_one_read
from xsdeim.numerics.pod.projection import gap_noise, project
from xsdeim.numerics.pod.randomized import modes_in_span, randomized_pod, sketch_snapshots
from xsdeim.numerics.pod.result import Pod, PodRequest
from xsdeim.numerics.pod.short import gather_series, hold_anomalies, is_short

# A matrix up to this size is read once and decomposed exactly.
EXACT_VALUES = 2**23
# Larger modes stay on the cluster that computed them.
LOCAL_MODE_BYTES = 2**28
# Gaps are filled in at most so many rounds, from so many modes and then twice as many each time.
_FILL_ROUNDS, _FIRST_MODES = 8, 4
# The filling has converged once it changes by less than this share of the variance.
_FILL_TOLERANCE = 1e-3
# With fewer values than this, a cell's neighbours tell its mean better than it does itself.
_FEWEST_VALUES = 8
# A mode needs so many values in a cell, times the share of gaps. Further modes fit the filling.
_VALUES_A_MODE = 7


def decompose(
    snapshots: Snapshots, request: PodRequest, wanted: Wanted | None = None
) -> tuple[Pod, list[Array], Gathered | None]:
    """The decomposition, and each field's modes (mode, *space), zero on missing cells.

    A route that can also gathers the series of the ``wanted`` cells.
    """
    found = gathered = None
    if is_short(snapshots, request):
        cells, tiles = hold_anomalies(snapshots)
        if not cells.has_gaps:
            # With the identity for Z, the span is that of all steps and ZᵀX is X.
            found = modes_in_span(snapshots, request, cells, np.eye(snapshots.shape[0]), tiles)[:2]
            gathered = gather_series(snapshots, cells, tiles, wanted(cells)) if wanted else None
        del tiles
    elif suits_one_read(snapshots, request) and (once := one_read_pod(snapshots, request, wanted)):
        return once[0], [*once[1]], once[2]
    elif _is_small(snapshots):
        snapshots = snapshots.loaded()
        cells = CellStatistics.of(snapshots.to_numpy())
        found = None if cells.has_gaps else exact_pod(snapshots, request)
    else:
        sketch = sketch_snapshots(snapshots, request)
        cells = sketch.cells
        found = None if cells.has_gaps else randomized_pod(snapshots, request, sketch)
        del sketch
    pod, modes = found or _pod_with_gaps(snapshots, request, cells)
    n_modes = len(pod.singular_values)
    mode_bytes = n_modes * snapshots.shape[1] * snapshots.dtype.itemsize
    if snapshots.engine.client is None or mode_bytes <= LOCAL_MODE_BYTES:
        return pod, [*snapshots.tiling.gather(modes, snapshots.engine)], gathered
    return pod, [*snapshots.tiling.join(modes, n_modes, snapshots.dtype)], gathered


def _is_small(snapshots: Snapshots) -> bool:
    return snapshots.shape[0] * snapshots.shape[1] <= EXACT_VALUES


def _complete_pod(snapshots: Snapshots, request: PodRequest) -> tuple[Pod, list[Delayed]]:
    if _is_small(snapshots):
        return exact_pod(snapshots, request)
    return randomized_pod(snapshots, request, sketch_snapshots(snapshots, request))


def _pod_with_gaps(
    snapshots: Snapshots, request: PodRequest, cells: CellStatistics
) -> tuple[Pod, list[Delayed]]:
    """Alternate between fitting modes to the visible cells and decomposing the filled matrix."""
    seen = cells.count / cells.present.sum()
    kept = (seen >= 0.5) | (request.fills_cells & (cells.count >= _FEWEST_VALUES))
    if not kept.any():
        raise ValueError(
            "Every cell is missing at most time steps. Say where the field exists with "
            "fit(mask=), average it over a longer interval, or select a period with more data."
        )
    if not request.fills_cells and (n_masked := np.count_nonzero(~kept & (seen > 0))):
        warn(
            f"{n_masked} cells are missing at most time steps, and are masked. To keep them, "
            "say where the field exists with fit(mask=)."
        )
    if request.fills_cells and request.at_most and (missing := 1 - seen[kept].mean()):
        supported = np.median(cells.count[kept]) / (_VALUES_A_MODE * missing)
        request = replace(request, n_modes=int(np.clip(supported, 1, request.n_modes)))
    tiling, engine = snapshots.tiling, snapshots.engine

    def filled(mean: np.ndarray, coefficients: np.ndarray, modes: list) -> Snapshots:
        by_column = [tiling.split_vector(mean.astype(snapshots.dtype), engine), modes]
        blocks = snapshots.map(_fill, [snapshots.split_series(coefficients)], by_column)
        return replace(snapshots, blocks=blocks)

    # Start from each cell's mean: one mode of zeros, with NaN on the steps to skip.
    zeros = tiling.split_vector(np.zeros(len(seen), snapshots.dtype), engine)
    coefficients = np.where(cells.present, 0.0, np.nan)[:, None]
    mean = np.where(kept, cells.mean, np.nan)
    pod, modes = _complete_pod(filled(mean, coefficients, zeros), request)
    for number in range(_FILL_ROUNDS if (seen[kept] < 1).any() else 0):
        before = pod
        # Weak modes hold the errors of the last fill, so they join in only round by round.
        n_trusted, least = _FIRST_MODES * 2**number, gap_noise(before)
        noise = max([least, *before.mode_variance[n_trusted : n_trusted + 1]])
        coefficients = project(snapshots, modes, before, noise=noise).coefficients
        pod, modes = _complete_pod(filled(before.mean, coefficients, modes), request)
        change = np.abs(pod.variance - before.variance)
        if (
            noise == least
            and before.norm_weights @ change < _FILL_TOLERANCE * before.total_variance
        ):
            break
    # Filled values lie on the modes, so they hide their share of the truncation error.
    return replace(pod, truncation=pod.truncation / np.where(kept, seen, 1)), modes


def _fill(
    block: np.ndarray, coefficients: np.ndarray, mean: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    estimate = mean + coefficients.astype(block.dtype) @ np.atleast_2d(modes)
    return np.where(np.isnan(block) | np.isnan(estimate), estimate, block)
