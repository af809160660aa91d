"""The prior of a few images with gaps. Only the terms that need no record are tuned, on pixels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.gaussian_process.covariance import Covariance, Patterns, Term, distances
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.gaussian_process.tuning import Case, Likelihood, tune
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.prior.prior import Prior

# Where the tuning starts. The "cycle" holds the modes of the trend. The other lengths are powers
# between the spacing of the pixels, at 0, and the extent of the grid, at 1.
_TREND = Term("cycle", 0.1, np.inf, 3)
_FIELDS = (
    Term("spread", 0.1, 0.1, 1),
    Term("spread", 0.3, 0.4, 3, is_rough=True),
    Term("spread", 0.3, 0.6, 10),
    Term("spread", 0.3, 0.8, 10, is_rough=True),
)
_NUGGET = Term("spread", 0.003, 0, 0.5)
_FREE = ("share", "length", "life")
# The likelihood is that of so many clusters of so many values, from up to so many steps.
_N_CASES, _CASE_NODES, _CASE_STEPS = 32, 192, 3


def prior_of_images(
    anomalies: np.ndarray,
    steps: np.ndarray,
    locate: Callable[[np.ndarray], Locations],
    points: np.ndarray,
    mode_variance: np.ndarray,
) -> Prior:
    """From ``anomalies`` (row, cell) with gaps, at these ``steps`` and ``points`` (cell, axis)."""
    patterns = replace(Patterns.none(len(mode_variance)), cycle=np.diag(np.sqrt(mode_variance)))
    rng, cases, spacings = np.random.default_rng(0), [], []
    counts = np.count_nonzero(~np.isnan(anomalies), axis=1)
    for row in rng.choice(len(steps), _N_CASES, p=counts / counts.sum()).tolist():
        centre = points[[rng.choice(np.flatnonzero(~np.isnan(anomalies[row])))]]
        # The image itself, the next in time, and any others.
        others = rng.permutation(len(steps))
        rows = np.unique([row, min(row + 1, len(steps) - 1), *others][:_CASE_STEPS])
        cells, apart = _cluster(
            centre, points, ~np.isnan(anomalies[rows]).all(axis=0), _CASE_NODES // len(rows), rng
        )
        which, columns = np.nonzero(~np.isnan(values := anomalies[np.ix_(rows, cells)]))
        cases.append(
            Case(patterns, locate(cells[columns]), steps[rows[which]], values[None, which, columns])
        )
        spacings.append(apart[apart > 0].min(initial=np.inf))
    extent = float(np.ptp(points, axis=0).max()) or 1.0
    spacing = min(float(np.median(spacings)), extent)
    fields = (replace(t, length=spacing * (extent / spacing) ** t.length) for t in _FIELDS)
    start = Covariance((_TREND, *fields, _NUGGET), patterns, np.empty(0))
    covariance = _anisotropic(tune(start, cases, free=_FREE, fixed=[]), cases)
    climatology = Climatology(np.empty(0, int), 0.0, np.zeros((1, len(mode_variance))))
    sites, scale = locate(np.empty(0, int)), ErrorScale.one()
    return Prior(climatology, covariance, sites, Neighbourhoods.whole(0), scale, scale, np.empty(0))


def _anisotropic(covariance: Covariance, cases: list[Case]) -> Covariance:
    """Stretch distances across the grain of the images, such as their ridges or their fronts.

    The gradient of the likelihood by the stretch is a quadratic form in its direction, so three
    directions in the plane of the map tell the best one.
    """
    points = np.vstack([case.locations.points for case in cases])
    if len(plane := np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][:2]) < 2:
        return covariance

    def along(angle: float) -> Covariance:
        return replace(covariance, direction=np.array([np.cos(angle), np.sin(angle)]) @ plane)

    angles = np.arange(3) * np.pi / 3
    likelihoods = (Likelihood(along(angle), cases) for angle in angles)
    slopes = np.array([each(each.parameters)[1][-1] for each in likelihoods])
    best = float(np.angle(-slopes @ np.exp(2j * angles))) / 2
    return tune(along(best), cases, free=[*_FREE, "stretch"], fixed=[])


def _cluster(
    centre: np.ndarray,
    points: np.ndarray,
    is_seen: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Seen cells whose ranks in distance from a centre are evenly spread in their logarithm.

    So each scale has equally many, as it has among the neighbours that a gap is kriged from. Their
    distances follow.
    """
    cells = np.flatnonzero(is_seen)
    apart = distances(centre, points[cells])[0]
    order = np.argsort(apart, kind="stable")
    # Exponential keys draw without replacement, with chances that fall as one over the rank.
    keys = rng.exponential(size=len(order)) * np.arange(1, len(order) + 1)
    chosen = order[np.argpartition(keys, min(count, len(keys)) - 1)[:count]]
    return cells[chosen], apart[chosen]
