"""Give a model of format version 1 what screening, validation and calibration need.

Its fields from complete readings use none of this, and stay as they were.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.probes import SampledCells
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.time.clock import Clock
from xsdeim.numerics.blocks.engine import limit_blas
from xsdeim.numerics.instruments.errors import Instruments
from xsdeim.numerics.instruments.tolerances import stated_instruments
from xsdeim.numerics.pod.projection import Projection
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.prior.prior import Prior, fit_prior


def upgrade(
    basis: BasisContents, network: SensorNetwork, noise_by_field: np.ndarray, warm_state: xr.Dataset
) -> tuple[SensorNetwork, np.ndarray, Prior, Instruments, TrainingSeries]:
    """Tune a prior on the record as the basis remembers it, with noise for what it left out."""
    pod, schedule, clock = basis.pod, basis.schedule, network.clock
    sample = SampledCells(basis, network.cells, len(pod.coefficients))
    values = pod.mean[sample.cells] + pod.coefficients @ basis.modes.at(sample.cells).T
    values += np.random.default_rng(0).normal(
        0, np.sqrt(pod.truncation[sample.cells]), values.shape
    )
    # The basis may come from another record than the model, with other cycles.
    steps = clock.step / np.array(list(clock.cycles.values()))
    agree = steps.shape == schedule.phase_step.shape and np.allclose(
        steps, schedule.phase_step, 0.1
    )
    kept = slice(None if agree else 0)
    schedule = replace(
        schedule, seasons=schedule.phases[:, kept], season_step=schedule.phase_step[kept]
    )
    anchor = float(np.fmax.reduce(warm_state["last_time"].values, axis=None))
    clock = replace(clock, seasons=dict(clock.cycles) if agree else {}, anchor=anchor)

    record = Projection(pod.coefficients, (pod.coefficients**2).sum(axis=1), values)
    series = sample.series(record, schedule, np.array([len(values)]))
    owners = network.grid.owners(network.cells)
    noise = noise_by_field[owners]
    with limit_blas():
        prior = fit_prior(series)[0]
    instruments = stated_instruments(
        prior, series, sample.sites, noise / basis.field_spread[owners]
    )
    return replace(network, clock=clock), noise, prior, instruments, series


def with_cycles_of(clock: Clock, series: TrainingSeries) -> TrainingSeries:
    """The series with the cycles that the RNN expects, which those of its basis need not be."""
    schedule, phase_step = series.schedule, clock.step / np.array(list(clock.cycles.values()))
    if schedule.phase_step.shape == phase_step.shape:
        return series
    phases = np.cumsum(schedule.intervals)[:, None] * phase_step
    return replace(series, schedule=replace(schedule, phases=phases, phase_step=phase_step))
