"""What a track of the anchors' state gives on one tile of the grid.

Each function takes series (*leading, column), the tile's modes, its mean and its table of cells.
"""

import contextlib

import numpy as np

from xsdeim.numerics.estimation.moving.anchors import Anchors
from xsdeim.numerics.estimation.moving.fine_part import FinePart

_WAVES = 96


def factors(covariances: list[np.ndarray], actual: np.ndarray | None = None) -> np.ndarray:
    """Their Cholesky factors, in single precision.

    If the states have the covariance ``actual`` where the filter assumed the identity, an error
    of P becomes P·actual·P + P - P².
    """
    roots = np.zeros((len(covariances), *covariances[0].shape), np.float32)
    for root, covariance in zip(roots, covariances, strict=True):
        if actual is not None:
            covariance = covariance + covariance @ (actual - np.eye(len(root))) @ covariance
        # Perfect sensors leave a covariance singular, and rounding a little beyond.
        for jitter in 10.0 ** np.arange(-10, 1, 2):
            with contextlib.suppress(np.linalg.LinAlgError):
                root[:] = np.linalg.cholesky(covariance + jitter * np.eye(len(root)))
                break
    return roots


def increment(
    steps: np.ndarray,
    states: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    anchors: Anchors,
    fine_part: FinePart,
) -> np.ndarray:
    """The anomaly that the states and the residuals add, in the field's units."""
    result = np.zeros((steps.size, mean.size), mean.dtype)
    for strip, cells in anchors.strips(modes, table):
        features, _, total = anchors.describe(cells)
        added = states.reshape(steps.size, -1) @ features.T
        for row, step in zip(added, steps.ravel().tolist(), strict=True):
            row += np.sqrt(anchors.fine_share * total) * fine_part.at(step, cells)[0]
        result[:, strip] = added / table.ravel()["scale"][strip]
    return result.reshape(steps.shape[:-1] + mean.shape)


def standard_error(
    steps: np.ndarray,
    seasons: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    roots: np.ndarray,
    anchors: Anchors,
    fine_part: FinePart,
) -> np.ndarray:
    """``steps`` holds each step's number and its row of ``roots``, the covariances' factors.

    A negative row gives an infinite error.
    """
    numbers, which = steps.reshape(-1, 2).T
    result = np.full((len(which), mean.size), np.nan, mean.dtype)
    for strip, cells in anchors.strips(modes, table):
        features, fine, _ = anchors.describe(cells)
        features, variance = features.astype(roots.dtype), np.full((len(which), len(strip)), np.inf)
        for case in np.unique(which[which >= 0]).tolist():
            coarse = np.square(features @ roots[case]).sum(axis=1)
            for row in np.flatnonzero(which == case).tolist():
                variance[row] = coarse + fine * fine_part.at(numbers[row], cells)[1]
        scale = anchors.prior.error_scale.at(cells, seasons.reshape(len(which), -1)[:, 1:])
        result[:, strip] = np.sqrt(variance * scale) / table.ravel()["scale"][strip]
    return result.reshape(steps.shape[:-1] + mean.shape)


def unit_errors(
    draws: np.ndarray,
    modes: np.ndarray,
    mean: np.ndarray,
    table: np.ndarray,
    roots: np.ndarray,
    anchors: Anchors,
    fine_part: FinePart,
    seed: int,
) -> np.ndarray:
    """Errors with a variance of one, and the correlations that the state's covariance implies.

    ``draws`` holds for each field the number of its sample, its series and its step, and its row of
    ``roots``. A field's random numbers depend on these alone, and so not on the tiles.
    """
    rows = draws.reshape(-1, 4)
    result = np.full((len(rows), mean.size), np.nan, mean.dtype)
    steps, which = np.unique(rows[:, 1:], axis=0, return_inverse=True)
    for strip, cells in anchors.strips(modes, table):
        features, fine, _ = anchors.describe(cells)
        features = features.astype(roots.dtype)
        # The fine part is a sum of random waves, with other phases in each layer.
        rng = np.random.default_rng(seed)
        numbers = rng.normal(0, np.sqrt(2) / anchors.fine_length, (cells.points.shape[1], _WAVES))
        angles = cells.points @ numbers + cells.layers[:, None] * rng.uniform(0, 2 * np.pi, _WAVES)
        waves = (np.hstack([np.cos(angles), np.sin(angles)]) / np.sqrt(_WAVES)).astype(roots.dtype)
        for number, (series, step, case) in enumerate(steps.tolist()):
            own, coarse = np.flatnonzero(which.ravel() == number), features @ roots[case]
            left = fine * fine_part.at(step, cells)[1]
            shape = rows[own, 0].max() + 1, 1 + len(anchors) + 2 * _WAVES
            normal = np.random.default_rng([seed, series, step]).standard_normal(shape, np.float32)
            shift, of_state, of_waves = np.hsplit(normal[rows[own, 0]], [1, 1 + len(anchors)])
            errors = of_state @ coarse.T + of_waves @ waves.T * np.sqrt(left)
            errors *= np.sqrt((1 - anchors.common) / (np.square(coarse).sum(axis=1) + left + 1e-30))
            result[np.ix_(own, strip)] = errors + np.sqrt(anchors.common) * shift
    return result.reshape(draws.shape[:-1] + mean.shape)
