"""Ordinary kriging, for a field whose mean is unknown, as sparse weights that add up to one.

Simple kriging with the gain K leaves the share 1 - K1 to the mean. That goes to the best estimate
of the mean, whose weights are Λ1 / 1ᵀΛ1, and whose variance is 1 / 1ᵀΛ1.
"""

from typing import Any

import numpy as np

from xsdeim.numerics.gaussian_process.leave_one_out import leave_one_out
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Gain, Kriging
from xsdeim.numerics.sizes import WIDE_STRIP_CELLS

# Smaller weights are dropped, which leaves a few dozen for each location.
_LEAST_WEIGHT = 1e-4


def ordinary_weights(kriging: Kriging, locations: Locations) -> tuple[Any, np.ndarray]:
    """The matrix (location, source), and the variance that it leaves. A source is reproduced."""
    from scipy.sparse import csr_array, vstack
    from scipy.spatial import KDTree

    if not len(locations):
        return csr_array((0, len(kriging.sources)), dtype=np.float32), np.empty(0)
    # Strips of close locations touch few patches.
    order = KDTree(locations.points, WIDE_STRIP_CELLS // 2, compact_nodes=False).indices
    strips = np.array_split(order, -(-len(order) // WIDE_STRIP_CELLS))
    matrices, variances = zip(*(_of_strip(kriging, locations.take(s)) for s in strips), strict=True)
    rows = np.argsort(order)
    return csr_array(vstack(matrices))[rows], np.concatenate(variances)[rows]


def ordinary_withholding(kriging: Kriging) -> tuple[Any, np.ndarray]:
    """The `leave_one_out` of the sources, with the precision Λ - Λ11ᵀΛ / 1ᵀΛ1."""

    def without_the_mean(precision: np.ndarray) -> np.ndarray:
        of_the_mean = precision.sum(axis=0)
        return precision - np.outer(of_the_mean, of_the_mean / of_the_mean.sum())

    patches = kriging.owning_patches()
    parts = (
        (each.members, each.owned, without_the_mean(each.solver.precision)) for each in patches
    )
    return leave_one_out(parts, len(kriging.sources))


def _of_strip(kriging: Kriging, locations: Locations) -> tuple[Any, np.ndarray]:
    from scipy.sparse import csr_array

    gain, every = Gain(kriging, locations), np.arange(len(locations))
    is_source, variance = np.isin(every, gain.at_sources[0]), gain.variance.copy()
    entries = [(np.ones(is_source.sum()), *gain.at_sources)]
    for block in gain.blocks:
        solver, rows = block.patch.solver, every[block.rows]
        weights = solver.solve(
            np.vstack([np.ones(len(block.patch.members)), block.cross_covariance])
        )
        of_the_mean, weights = weights[0], weights[1:]
        left = 1 - weights.sum(axis=1)
        explained = np.einsum("lm,lm->l", weights, block.cross_covariance)
        variance[rows] += block.share * (left**2 / of_the_mean.sum() - explained)
        weights += np.outer(left, of_the_mean / of_the_mean.sum())
        weights *= (block.share * ~is_source[rows])[:, None]
        row, column = where = np.nonzero(np.abs(weights) > _LEAST_WEIGHT)
        entries.append((weights[where], rows[row], block.patch.members[column]))
    values, row, column = map(np.concatenate, zip(*entries, strict=True))
    values = (values / np.bincount(row, values)[row]).astype(np.float32)
    matrix = csr_array((values, (row, column)), (len(locations), len(kriging.sources)))
    return matrix, np.where(is_source, 0, np.abs(variance))
