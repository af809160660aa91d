"""What each sensor is worth: how far the error of optimal interpolation rises without it.

Let Λ be the precision of the sites' readings, and K the gain. If the noise variance of the site s
grows by δ, the Sherman-Morrison formula raises the error covariance by KₛKₛᵀ / (Λₛₛ + 1/δ). A site
that loses its only sensor has an infinite δ. The gains of history are left aside.
"""

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.kriging import Gain, Kriging
from xsdeim.numerics.gaussian_process.observations import NO_NOISE
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.sizes import STRIP_CELLS


def site_precisions(sites: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each sensor's noise variance: its site's variance, and 1/δ if the sensor is lost."""
    precision = 1 / np.maximum(noise, NO_NOISE)
    total = np.bincount(sites, precision)
    return 1 / total, (total[sites] - precision) * total[sites] / precision


def loss_and_sensitivity(
    kriging: Kriging, scale: ErrorScale, cells: Locations, weights: np.ndarray, *, is_index: bool
) -> tuple[float, np.ndarray]:
    """The mean loss of a `Goal`, and that of each source's Kₛ. Both are calibrated by the scale."""
    loss, by_source = 0.0, np.zeros(len(kriging.sources))
    factors = scale.mean_at(cells.layers)
    for start in range(0, len(cells), STRIP_CELLS):
        rows = slice(start, start + STRIP_CELLS)
        gain = Gain(kriging, cells.take(rows))
        sources, matrix = gain.matrix()
        if is_index:
            by_source[sources] += weights[rows] @ matrix
        else:
            by_source[sources] += (weights * factors)[rows] @ matrix**2
            loss += (weights * factors)[rows] @ np.maximum(gain.variance - gain.explained, 0)
    if not is_index:
        return loss, by_source
    # The index errs by Σ w u - Σ K (u + noise), a weighted sum over its cells and the sources.
    used = np.flatnonzero(by_source)
    both = Locations.concatenated([cells, kriging.sources.take(used)])
    loss = _variance_of_sum(kriging.covariance, both, np.append(weights, -by_source[used]))
    loss += 0 if kriging.noise is None else by_source**2 @ kriging.noise
    factor = np.average(factors, weights=np.abs(weights))
    return factor * max(loss, 0), factor * by_source**2


def _variance_of_sum(covariance: Covariance, cells: Locations, weights: np.ndarray) -> float:
    loadings = covariance.loadings(cells)
    strips = (slice(start, start + STRIP_CELLS) for start in range(0, len(cells), STRIP_CELLS))
    return sum(
        weights[s] @ covariance.between(loadings.take(s), loadings) @ weights for s in strips
    )
