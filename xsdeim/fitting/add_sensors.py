"""Sensors that join a model in service. The RNN never sees them, so their readings are points."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import AddedSensors, ModelContents
from xsdeim.fitting.calibrate import calibrate_added
from xsdeim.fitting.instruments import plausible_range, read_history, site_errors
from xsdeim.fitting.stations.added import with_stations
from xsdeim.labels.readings.reported_sites import sites_and_readings
from xsdeim.labels.sites.lists import SiteList
from xsdeim.labels.sites.stations import Sites, describe_sites, locate_sites
from xsdeim.numerics.instruments.errors import Cycle, Instruments


def add_sensors(model: ModelContents, given: Any) -> ModelContents:
    """From a list of sites, or from readings, which also calibrate the new sensors."""
    grid, known = model.grid, model.all_sensors
    is_alone = known.is_own_record and grid.geographic(grid.fields[0]) is not None
    table, readings = sites_and_readings(grid, known.clock, known.sensor_index, given, is_alone)
    if table is None:
        return model
    before = Sites(known.cells, np.array(known.labels))
    if is_alone and len(grid.fields) == 1:
        # Among stations alone, a reading is the field itself, and has no bias to learn.
        (model, sites), readings = with_stations(model, table), None
    else:
        if is_alone:
            # The record's own column of stations would locate these, and not name them.
            columns = SiteList.of(grid, table, names_are_new=True).columns
            table = xr.Dataset(
                {"name" if n in grid.sizes else n: own for n, own in columns.items()}
            )
        pod, fields = model.basis.pod, list(range(len(grid.fields)))
        sites = locate_sites(grid, table, pod.valid, fields, pod.varies).beyond(before)
    if not len(sites.cells):
        return model
    labels = before.followed_by(sites).labels[len(known.cells) :]
    added = _as_stated(model, sites, describe_sites(model.grid, sites).assign_coords(sensor=labels))
    added = added if model.added is None else model.added.followed_by(added)
    summary = model.summary | {"n_added_sensors": len(added.network.cells)}
    model = replace(model, added=added, summary=summary)
    if readings is None:
        return model
    history = read_history(model.basis, model.all_sensors, readings).split(len(model.network.cells))
    unknown = np.full((*history.values.shape[:-1], len(added.network.cells)), np.nan)
    return calibrate_added(model, history, unknown, None, known.n_added)


def _as_stated(model: ModelContents, sites: Sites, table: xr.Dataset) -> AddedSensors:
    """Each is as good as the typical sensor, but its bias is unknown, and so counts as noise."""
    basis, series, cells = model.basis, model.series, sites.cells
    owners, scale = model.grid.owners(cells), basis.cell_table["scale"][cells]
    bias, variance = site_errors(model.terrain, cells, sites.places(model.grid), sites.off_levels)
    biases = model.estimator.instruments.bias.mean
    variance = (variance + model.point_noise[owners] ** 2) * scale**2
    variance += biases @ biases / max(len(biases), 1)
    instruments = Instruments.of(Cycle.constant(bias * scale), Cycle.constant(variance))
    remembered = series.coefficients @ basis.cells(cells).modes.T
    limits = plausible_range(
        basis,
        np.append(cells, series.cells.numbers),
        np.hstack([remembered, series.values]),
        np.arange(len(cells)),
        (1 + np.sqrt(variance)) / scale,
        model.piles,
    )
    network = replace(model.network, table=table, cells=cells, plausible_range=limits)
    return AddedSensors(network, instruments)
