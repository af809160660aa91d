"""POD of a matrix that fits in memory."""

import numpy as np
from dask.delayed import Delayed

from xsdeim.numerics.blocks.snapshots import Snapshots, anomaly
from xsdeim.numerics.pod.moments import CellStatistics
from xsdeim.numerics.pod.result import (
    Pod,
    PodRequest,
    count_modes,
    mode_signs,
    scaled_weights,
)

# Modes this weak, against the first, are lost in a Gram matrix and need the slower SVD.
_GRAM_RESOLUTION = 1e-4


def exact_pod(snapshots: Snapshots, request: PodRequest) -> tuple[Pod, list[Delayed]]:
    matrix = snapshots.to_numpy()
    cells = CellStatistics.of(matrix)
    norm_weights = scaled_weights(cells, snapshots, request)
    anomalies = anomaly(matrix[cells.present], cells.mean)
    series, singular_values = _leading_series(anomalies * np.sqrt(norm_weights), request.n_modes)
    resolution = max(matrix.shape) * float(np.finfo(float).eps)
    n_modes = count_modes(
        singular_values, cells, norm_weights, request, dtype=snapshots.dtype, resolution=resolution
    )
    series, singular_values = series[:, :n_modes], singular_values[:n_modes]
    series = series * mode_signs(series)
    modes = series.T @ anomalies / singular_values[:, None]
    coefficients = series * singular_values
    truncation = np.mean((anomalies - coefficients @ modes) ** 2, axis=0)
    pod = Pod(
        cells.mean,
        cells.variance,
        truncation,
        norm_weights,
        singular_values,
        coefficients,
        cells.present,
    )
    modes = modes.astype(snapshots.dtype)
    tiles = [snapshots.engine.share(modes[:, tile]) for tile in snapshots.tiling.cells]
    return pod, tiles


def _leading_series(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least ``count`` left singular vectors and values, if there are that many."""
    import scipy.linalg

    wide = matrix.shape[0] <= matrix.shape[1]
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    lowest = max(0, len(gram) - count)
    energies, vectors = scipy.linalg.eigh(gram, subset_by_index=[lowest, len(gram) - 1])
    if energies[0] <= _GRAM_RESOLUTION**2 * energies[-1]:
        return np.linalg.svd(matrix, full_matrices=False)[:2]
    singular_values, vectors = np.sqrt(energies[::-1]), vectors[:, ::-1]
    return (vectors if wide else matrix @ vectors / singular_values), singular_values
