"""Calibrate thousands of sensors region by region, each as a small network of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.instruments.calibration import History, learn_errors
from xsdeim.numerics.instruments.errors import Cycle
from xsdeim.numerics.prior.prior import Prior

# The sites of a region, and the share of its radius within which it speaks for them.
_SIZE, _INNER_RADIUS = 128, 0.85
# Without the field, each step costs a matrix in every region.
_MOST_STEPS = 120


@dataclass(frozen=True)
class Region:
    """The ``sensors`` of a region, their ``sites`` in its ``prior``, and those that it ``owns``."""

    prior: Prior
    sensors: np.ndarray
    sites: np.ndarray
    owns: np.ndarray


def regions(prior: Prior, sites: np.ndarray) -> Iterator[Region]:
    """Each sensor has one owner. A network that allows dense matrices is a single region."""
    if not prior.avoids_dense_matrices:
        yield Region(prior, np.arange(len(sites)), sites, np.ones(len(sites), bool))
        return
    patches = Neighbourhoods.covering(prior.sites, len(prior.sites), _SIZE, _INNER_RADIUS)
    for number in np.unique(patches.owners).tolist():
        members = np.sort(patches.members[number])
        sensors = np.flatnonzero(np.isin(sites, members))
        owns = patches.owners[sites[sensors]] == number
        yield Region(prior.region(members), sensors, members.searchsorted(sites[sensors]), owns)


def learn_by_region(
    prior: Prior, sites: np.ndarray, history: History
) -> tuple[Cycle, Cycle, np.ndarray]:
    """As `learn_errors`, for a network of any size."""
    if not prior.avoids_dense_matrices:
        return learn_errors(prior, sites, history)
    bias, variance = (Cycle.constant(np.full(len(sites), start)) for start in (0.0, np.nan))
    faults = np.zeros(history.readings.shape, bool)
    for region in regions(prior, sites):
        sensors, owns, owned = region.sensors, region.owns, region.sensors[region.owns]
        readings, field = history.readings[:, sensors], history.field[:, sensors]
        if np.isnan(readings).all():
            continue
        by_sensor = {name: getattr(history, name)[sensors] for name in ("groups", "is_censored")}
        own = replace(history, readings=readings, field=field, **by_sensor)
        biases, variances, found = learn_errors(region.prior, region.sites, own, _MOST_STEPS)
        bias = bias.with_sensors(owned, biases, owns)
        variance = variance.with_sensors(owned, variances, owns)
        faults[:, owned] = found[:, owns]
    # A region without any history is taken to be as noisy as the others.
    variance.mean[np.isnan(variance.mean)] = np.nanmedian(variance.mean)
    return bias, variance, faults
