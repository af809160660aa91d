"""The S-DEIM formula, on whichever sensors reported."""

from collections.abc import Iterator

import numpy as np

# Two stations in one cell give equal rows; below this, rows count as dependent.
_RANK_TOLERANCE = 1e-10


def outage_patterns(readings: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct set of reporting sensors, with the steps at which it occurs."""
    reported = ~np.isnan(readings)
    if reported.all():
        yield np.ones(readings.shape[1], bool), np.arange(len(readings))
        return
    # Rows as strings of bits are sorted many times faster than rows of an array.
    packed = np.ascontiguousarray(np.packbits(reported, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, which, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    steps = np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1])
    yield from zip(reported[first], steps, strict=True)


def pseudo_inverse(sensor_modes: np.ndarray) -> np.ndarray:
    """Θ⁺, for Θ (sensor, mode) with any number of rows."""
    if not len(sensor_modes):
        return sensor_modes.T
    return np.linalg.pinv(sensor_modes, _RANK_TOLERANCE)


def interpolate(sensor_modes: np.ndarray, readings: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Θ⁺y + ZZᵀâ, the coefficients nearest to the prior â that reproduce the readings y.

    Since ZZᵀ = I - Θ⁺Θ, this is â + Θ⁺(y - Θâ). A prior of zero gives Q-DEIM.
    """
    coefficients = prior.copy()
    for reported, steps in outage_patterns(readings):
        rows = sensor_modes[reported]
        misfit = readings[np.ix_(steps, reported)] - prior[steps] @ rows.T
        coefficients[steps] += misfit @ pseudo_inverse(rows).T
    return coefficients
