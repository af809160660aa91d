"""What the record says of the field between its levels."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xsdeim.contents.terrain import Terrain
from xsdeim.labels.grid.levels import Levels, between_levels
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.sites.stations import levels_of_table
from xsdeim.labels.time.bounds import read_series
from xsdeim.numerics.sizes import STRIP_CELLS
from xsdeim.numerics.terrain.profiles import at_depths


def offsets_at_levels(
    terrain: Terrain, cells: np.ndarray, levels: np.ndarray, *, from_cells: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the field at some ``levels``, less its linear interpolation.

    The levels lie in the columns of the ``cells``, and are NaN where they are the cell's own.
    ``from_cells`` takes off the value in the cell itself, as for a sensor.
    """
    mean, variance = np.zeros((2, len(cells)))
    for axis, first, rows in _by_field(terrain, cells, levels):
        for own in np.array_split(rows, -(-len(rows) // STRIP_CELLS)):
            distinct, where = np.unique(cells[own] - first, return_inverse=True)
            columns = first + axis.columns(distinct)
            profiles = terrain.record(columns.ravel()).reshape(-1, *columns.shape)
            smooth, linear = at_depths(axis.values, profiles, where, levels[own])
            departures = smooth - (terrain.record(cells[own]) if from_cells else linear)
            mean[own], variance[own] = departures.mean(axis=0), departures.var(axis=0)
            # Beyond the last level, the slope of the profile is a guess.
            known = np.where(np.isnan(profiles[0]), np.nan, axis.values)[where]
            is_beyond = (levels[own] < np.fmin.reduce(known, 1)) | (
                levels[own] > np.fmax.reduce(known, 1)
            )
            variance[own] += is_beyond * mean[own] ** 2
    return np.nan_to_num(mean), np.nan_to_num(variance)


def series_at_sensors(
    terrain: Terrain, network: SensorNetwork, field: xr.DataArray | xr.Dataset
) -> xr.DataArray:
    """The series (*leading, sensor) of a field, interpolated for the sensors between its levels."""
    grid, cells, levels = network.grid, network.cells, levels_of_table(network.table)
    series = read_series(grid, network.clock, field, cells)
    if np.isnan(levels).all():
        return series
    others, shares = cells.copy(), np.zeros(len(cells))
    for axis, first, rows in _by_field(terrain, cells, levels):
        around, weights = between_levels(axis.values, levels[rows])
        is_other = around != axis.index_of(cells[rows] - first)[:, None]
        others[rows] = (
            first
            + axis.columns(cells[rows] - first)[
                np.arange(len(rows)), (around * is_other).max(axis=1)
            ]
        )
        shares[rows] = (weights * is_other).sum(axis=1) * network.valid[others[rows]]
    beside = read_series(grid, network.clock, field, np.where(shares > 0, others, cells))
    # The curvature is that of the transformed field, where there is a transform.
    curvature = (
        offsets_at_levels(terrain, cells, levels)[0]
        * ~terrain.basis.transforms.applies[grid.owners(cells)]
    )
    values = series.data + shares * (beside.data - series.data) + curvature
    return series.copy(data=values.astype(series.dtype))


def _by_field(
    terrain: Terrain, cells: np.ndarray, levels: np.ndarray
) -> Iterator[tuple[Levels, int, np.ndarray]]:
    """For each field with positions off its levels: its axis, its first cell, and those rows."""
    grid, rows = terrain.basis.grid, np.flatnonzero(~np.isnan(levels))
    owners = grid.owners(cells[rows])
    for number in np.unique(owners).tolist():
        if (axis := Levels.of(grid, grid.fields[number])) is not None:
            yield axis, int(grid.starts[number]), rows[owners == number]
