"""What a POD consists of, and the conventions that its two routes share."""

from dataclasses import dataclass, field

import numpy as np

from xsdeim.numerics.blocks.snapshots import Snapshots
from xsdeim.numerics.pod.moments import CellStatistics
from xsdeim.numerics.ridge import contiguous_folds

# With the number of modes left open, those that add the last millionth of variance are dropped.
_ENOUGH_VARIANCE = 1 - 1e-6
# A block that decides a mode on its own would otherwise make the inflation unbounded.
_MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class PodRequest:
    """With ``at_most``, ``n_modes`` is a ceiling, and the number kept suits ``n_sensors``.

    If the caller ``fills_cells`` that were seldom seen, as many as can be are kept, in silence.
    """

    n_modes: int
    field_names: tuple[str, ...]
    at_most: bool = False
    power_steps: int | None = None
    oversampling: int = 13
    seed: int = 0
    n_sensors: int = 0
    weights: np.ndarray = field(default_factory=lambda: np.ones(0))
    fills_cells: bool = False


@dataclass(frozen=True)
class Pod:
    """Everything about a POD except the modes, which may be too large for one machine.

    A field is ``mean + coefficients @ modes``. The modes are in the field's own units, and
    orthonormal in the inner product with the cell weights ``norm_weights``.
    """

    mean: np.ndarray
    variance: np.ndarray
    truncation: np.ndarray
    norm_weights: np.ndarray
    singular_values: np.ndarray
    coefficients: np.ndarray
    present: np.ndarray

    @property
    def valid(self) -> np.ndarray:
        return ~np.isnan(self.mean)

    @property
    def varies(self) -> np.ndarray:
        return self.variance > 0

    @property
    def mode_variance(self) -> np.ndarray:
        return self.singular_values**2 / len(self.coefficients)

    @property
    def total_variance(self) -> float:
        return float(self.norm_weights @ self.variance)

    def truncation_inflation(self, n_modes: int) -> float:
        """How much larger the variance off the first modes is on snapshots they never saw.

        Each cell's mean and modes are its regression on the coefficients, so the leverage of a
        block of time tells how far its residual would grow if the block were left out.
        """
        n_steps = len(self.coefficients)
        design = np.linalg.qr(np.column_stack([np.ones(n_steps), self.coefficients[:, :n_modes]]))[
            0
        ]
        held_out = fitted = 0.0
        for block in contiguous_folds(n_steps, 10):
            leverage = np.linalg.svd(design[block], compute_uv=False) ** 2
            free = np.maximum(1 - leverage, 1 - _MAX_LEVERAGE)
            untouched = block.stop - block.start - len(leverage)
            held_out += untouched + (1 / free).sum()
            fitted += untouched + free.sum()
        return held_out / fitted


def field_scales(cells: CellStatistics, snapshots: Snapshots, request: PodRequest) -> np.ndarray:
    """The factor on each field's weights: they average one, or give each field unit variance."""
    if cells.present.sum() == 1:
        raise ValueError("The field has only 1 snapshot with data. POD needs at least 2.")
    bounds = np.cumsum(snapshots.tiling.sizes)[:-1]
    scales, varies = [], False
    for name, count, variance, weights in zip(
        request.field_names,
        *(np.split(values, bounds) for values in (cells.count, cells.variance, request.weights)),
        strict=True,
    ):
        if not count.any():
            raise ValueError(f"{name} is all NaN: no cell has data. Check the selection or mask.")
        if np.isnan(weights[count > 0]).any() or not weights[count > 0].any():
            raise ValueError(
                f"The weights are NaN on cells where {name} has data, or zero on all of them. "
                "Give those cells a weight, for example with weights.fillna(0)."
            )
        energy = weights[count > 0] @ variance[count > 0]
        varies |= energy > 0
        alone = len(request.field_names) == 1
        scales.append(1 / weights[count > 0].mean() if alone else 1 / energy if energy else 0.0)
    if not varies:
        raise ValueError(
            f"{' and '.join(request.field_names)} is constant in time, so it has no modes. "
            "Check that the time dimension is the right one."
        )
    return np.array(scales)


def scaled_weights(cells: CellStatistics, snapshots: Snapshots, request: PodRequest) -> np.ndarray:
    scales = np.repeat(field_scales(cells, snapshots, request), snapshots.tiling.sizes)
    return np.where(cells.count > 0, request.weights * scales, 0)


def count_modes(
    singular_values: np.ndarray,
    cells: CellStatistics,
    norm_weights: np.ndarray,
    request: PodRequest,
    *,
    dtype: np.dtype,
    resolution: float,
) -> int:
    """How many modes to keep. Those lost in the rounding of the data or the solver are none."""
    n_steps, varying = int(cells.present.sum()), norm_weights * cells.variance > 0
    power = norm_weights[varying] * (cells.mean[varying] ** 2 + cells.variance[varying])
    rounding = np.finfo(dtype).eps * (np.sqrt(power.sum()) + np.sqrt(n_steps * power.max()))
    rank = int((singular_values > max(rounding, resolution * singular_values[0])).sum())
    rank = min(rank, n_steps - 1)
    if rank == 0:
        raise ValueError(
            "The field is constant in time, up to rounding, so it has no modes. "
            "Check that the time dimension is the right one."
        )
    if request.at_most:
        explained = np.cumsum(singular_values**2) / (n_steps * norm_weights @ cells.variance)
        kept = min(rank, request.n_modes, int(np.searchsorted(explained, _ENOUGH_VARIANCE)) + 1)
        # A square Θ amplifies truncation error. If the snapshots run out first, stay well below.
        if kept == n_steps - 1 < min(varying.sum(), 1.5 * request.n_sensors):
            return min(kept, max(1, request.n_sensors // 2))
        return kept
    if request.n_modes > rank:
        raise ValueError(
            f"n_modes={request.n_modes} is more than the data supports: its {n_steps} snapshots "
            f"of {varying.sum()} varying cells have {rank} modes. Ask for at most {rank}."
        )
    return request.n_modes


def mode_signs(coefficients: np.ndarray) -> np.ndarray:
    """Make each coefficient positive where it was last large.

    This ignores the order of cells, and has no tie on waves, whose extremes are equal.
    """
    size = np.abs(coefficients[::-1])
    from_end = (size > 0.37 * size.max(axis=0)).argmax(axis=0)
    return np.sign(coefficients[-1 - from_end, np.arange(len(from_end))])
