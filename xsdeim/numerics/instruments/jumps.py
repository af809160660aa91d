"""Find a lasting jump in a sensor's bias, as when a station is moved or its instrument replaced."""

import numpy as np

from xsdeim.numerics.gaussian_process.leave_one_out import weighted_by_precision
from xsdeim.numerics.gaussian_process.solver import Solver
from xsdeim.numerics.instruments.errors import ASSUMED_NOISE
from xsdeim.numerics.instruments.regions import Region, regions
from xsdeim.numerics.instruments.screening import MEDIAN_OF_NORMAL
from xsdeim.numerics.prior.prior import Prior

# Each side of a jump needs this many readings. A later one is left to screening.
_SHORTEST_SIDE = 20
# In standard deviations of the misfits on either side.
_LEAST_JUMP = 5.0
# A seasonal bias changes as much, but slowly. This share of a jump must show within a few readings.
_ABRUPT_SHARE, _FEW_READINGS = 0.7, 8
# In units of the field's spread. Smaller changes are rounding, however steady the sensor.
_LEAST_SCATTER = 0.01
# A sensor is compared with the field if that is known at this share of its readings.
_KNOWN_SHARE = 0.9
# Each round finds one jump among neighbours.
_MOST_ROUNDS = 5


def steps_after_jumps(
    prior: Prior, sites: np.ndarray, readings: np.ndarray, field: np.ndarray, seasons: np.ndarray
) -> np.ndarray:
    """For each sensor, the first step after its last jump, or zero.

    ``readings`` and ``field`` are (step, sensor). A sensor is compared with the field if that is
    known at nearly all of its readings, and else with what the other sensors imply.
    """
    misfits, counts = readings - field, (~np.isnan(readings)).sum(axis=0)
    is_alone = (~np.isnan(misfits)).sum(axis=0) < _KNOWN_SHARE * counts
    starts = _last_jumps(np.where(is_alone, np.nan, misfits))[0]
    if not is_alone.any():
        return starts
    anomalies = readings - prior.expected(seasons)[:, sites]
    anomalies -= np.nanmedian(np.where(counts > 0, anomalies, 0), axis=0)
    for region in regions(prior, sites):
        found = _among_neighbours(region, anomalies[:, region.sensors], is_alone[region.sensors])
        starts[region.sensors[region.owns]] += found[region.owns]
    return starts


def _among_neighbours(region: Region, anomalies: np.ndarray, is_alone: np.ndarray) -> np.ndarray:
    """The steps after jumps in the leave-one-out errors, of the sensors that lack the field."""
    covariance = region.prior.site_covariance[np.ix_(region.sites, region.sites)]
    solver = Solver.with_noise(covariance, ASSUMED_NOISE * np.diag(covariance))
    starts = np.zeros(len(is_alone), int)
    # A jump shows in the neighbours too, so only the clearest is taken in each round.
    for _ in range(_MOST_ROUNDS * is_alone.any()):
        weights, diagonals = weighted_by_precision(solver, anomalies)
        found, sizes = _last_jumps(np.where(is_alone, weights / diagonals, np.nan))
        if not found.any():
            break
        sensor = sizes.argmax()
        starts[sensor] = found[sensor]
        anomalies[: found[sensor], sensor] = np.nan
        anomalies[:, sensor] -= np.nanmedian(anomalies[:, sensor])
    return starts


def _last_jumps(misfits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For misfits (step, sensor): the step after each one's last jump, and that jump's z-score."""
    starts, sizes = np.zeros(misfits.shape[1], int), np.zeros(misfits.shape[1])
    for sensor, column in enumerate(misfits.T):
        steps = np.flatnonzero(~np.isnan(column))
        while (found := _change_point(column[steps])) is not None:
            steps, sizes[sensor] = steps[found[0] :], found[1]
            starts[sensor] = steps[0]
    return starts, sizes


def _change_point(values: np.ndarray) -> tuple[int, float] | None:
    """Where a CUSUM test of the ranks, as Pettitt's, splits the values, and the z-score
    of their jump. None if they do not jump there.
    """
    count = len(values)
    if count < 2 * _SHORTEST_SIDE:
        return None
    centred_ranks = np.argsort(np.argsort(values)) - (count - 1) / 2
    splits = np.arange(_SHORTEST_SIDE, count - _SHORTEST_SIDE + 1)
    scores = np.cumsum(centred_ranks)[splits - 1] ** 2 / (splits * (count - splits))
    split = int(splits[scores.argmax()])
    before, after = values[:split], values[split:]
    jump = np.median(after) - np.median(before)
    scatter = np.median(np.abs(np.append(before - np.median(before), after - np.median(after))))
    at_once = np.median(after[:_FEW_READINGS]) - np.median(before[-_FEW_READINGS:])
    size = float(abs(jump) * MEDIAN_OF_NORMAL / max(scatter, _LEAST_SCATTER))
    is_abrupt = at_once * jump > _ABRUPT_SHARE * jump**2
    return (split, size) if size > _LEAST_JUMP and is_abrupt else None
