"""One pass that takes mode coefficients, norms and sensor series from snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from xsdeim.numerics.blocks.engine import fold, pure_task
from xsdeim.numerics.blocks.snapshots import Snapshots, centred, strips
from xsdeim.numerics.pod.result import Pod

_NO_SENSORS = np.empty(0, int)
# About this share of a truncated mode passes for a kept one, once some cells are hidden.
_ALIASED_SHARE = 0.2
# Of the most modes that a record can have. Weaker ones would fit any guess at its gaps.
_TRUSTED_SHARE = 0.25


@dataclass(frozen=True)
class Projection:
    """Per step: best-fit coefficients (NaN without data), squared norm, values at the sensors."""

    coefficients: np.ndarray
    energy: np.ndarray
    readings: np.ndarray

    def take(self, steps: np.ndarray) -> "Projection":
        return Projection(self.coefficients[steps], self.energy[steps], self.readings[steps])


@dataclass(frozen=True)
class _Partial:
    products: np.ndarray
    energy: np.ndarray
    cells_seen: np.ndarray
    readings: np.ndarray
    # For each step with gaps, the Gram matrix of the modes over its missing cells.
    hidden: dict[int, np.ndarray]

    def merge(self, other: "_Partial") -> "_Partial":
        both = self.hidden.keys() & other.hidden.keys()
        return _Partial(
            self.products + other.products,
            self.energy + other.energy,
            self.cells_seen + other.cells_seen,
            np.fmax(self.readings, other.readings),
            self.hidden
            | other.hidden
            | {step: self.hidden[step] + other.hidden[step] for step in both},
        )


def project_lazily(
    snapshots: Snapshots,
    modes: Sequence[Delayed],
    pod: Pod,
    sensors: np.ndarray = _NO_SENSORS,
    noise: float | None = None,
) -> list[Delayed]:
    """One `Projection` for each row of blocks. The ``noise`` is by default the `gap_noise`."""
    tiling, engine = snapshots.tiling, snapshots.engine
    place, owner = np.empty((2, snapshots.shape[1]), int)
    for tile, cells in enumerate(tiling.cells):
        place[cells], owner[cells] = np.arange(len(cells)), tile
    columns = [np.where(owner[sensors] == tile, place[sensors], -1) for tile in range(len(modes))]
    mean = tiling.split_vector(pod.mean, engine)
    norm_weights = tiling.split_vector(pod.norm_weights, engine)
    parts = snapshots.map(_project_block, by_column=[modes, mean, norm_weights, columns])
    shrinkage = (gap_noise(pod) if noise is None else noise) / pod.mode_variance
    return [pure_task(_finish)(fold(_Partial.merge, row), shrinkage) for row in parts]


def gap_noise(pod: Pod) -> float:
    """The variance of the noise against which the modes are fitted to a step with gaps."""
    variance = pod.mode_variance
    # No truncated mode is stronger than the last one kept, or than all of them together.
    truncated = min(float(variance[-1]), float(pod.norm_weights @ pod.truncation))
    n_trusted = int(_TRUSTED_SHARE * min(len(pod.coefficients), int(np.count_nonzero(pod.varies))))
    untrusted = variance[n_trusted] if n_trusted < len(variance) else 0
    return float(np.max([_ALIASED_SHARE * truncated, untrusted, 1e-6 * variance[-1]]))


def project(
    snapshots: Snapshots,
    modes: Sequence[Delayed],
    pod: Pod,
    sensors: np.ndarray = _NO_SENSORS,
    noise: float | None = None,
) -> Projection:
    rows = snapshots.engine.compute(project_lazily(snapshots, modes, pod, sensors, noise))
    return Projection(
        snapshots.join_series([row.coefficients for row in rows]),
        snapshots.join_series([row.energy for row in rows]),
        snapshots.join_series([row.readings for row in rows]),
    )


def _project_block(
    block: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    norm_weights: np.ndarray,
    columns: np.ndarray,
) -> _Partial:
    n_steps = len(block)
    products, energy = np.zeros((n_steps, len(modes))), np.zeros(n_steps)
    cells_seen = np.zeros(n_steps, int)
    hidden: dict[int, np.ndarray] = {}
    invalid = np.isnan(mean)
    root = np.sqrt(norm_weights).astype(block.dtype)
    is_weighted = (root[~invalid] != 1).any()
    for strip in strips(block):
        values = centred(block[:, strip], mean[strip])
        missing = np.isnan(values)
        np.copyto(values, 0, where=missing)
        weighted = modes[:, strip]
        if is_weighted:
            values *= root[strip]
            weighted = weighted * root[strip]
        products += values @ weighted.T
        energy += np.einsum("tc,tc->t", values, values)
        cells_seen += np.count_nonzero(~invalid[strip])
        if np.count_nonzero(missing) > n_steps * np.count_nonzero(invalid[strip]):
            missing &= ~invalid[strip]
            cells_seen -= missing.sum(axis=1)
            for step in np.flatnonzero(missing.any(axis=1)).tolist():
                unseen = weighted[:, missing[step]]
                hidden[step] = hidden.get(step, 0) + unseen @ unseen.T
    readings = np.where(columns >= 0, block[:, columns], np.nan).astype(float)
    return _Partial(products, energy, cells_seen, readings, hidden)


def _finish(partial: _Partial, shrinkage: np.ndarray) -> Projection:
    coefficients = np.where(partial.cells_seen[:, None] > 0, partial.products, np.nan)
    identity = np.eye(len(shrinkage))
    for step, hidden in partial.hidden.items():
        if partial.cells_seen[step]:
            # The hidden cells get their conditional mean, by ridge regression on the visible ones,
            # and the filled snapshot is projected.
            fitted = np.linalg.solve(identity - hidden + np.diag(shrinkage), partial.products[step])
            coefficients[step] += hidden @ fitted
    return Projection(coefficients, partial.energy, partial.readings)
