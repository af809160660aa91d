"""Keep a field's time bounds with the series that are taken from it.

A DataArray cannot hold bounds (time, 2), so they go along as two coordinates.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import Record, record_at_cells
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times, edge_names


def read_series(grid: Grid, clock: Clock, data: Data, cells: np.ndarray) -> xr.DataArray:
    """The series (*leading, sensor) at some cells."""
    record = record_at_cells(grid, data, cells)
    return record.as_series(coords_with_bounds(clock, record, grid.time_dim))


def coords_with_bounds(clock: Clock, record: Record, dim: Hashable) -> xr.Coordinates:
    """The record's coordinates, and its bounds if the stamps alone would mean other steps."""
    bounds, monthly = record.time_bounds, clock.monthly
    if bounds is None:
        return record.coords
    # A record has one convention, and reading all its bounds could open every one of its files.
    last = dict.fromkeys(bounds.dims[:-1], -1)
    bare = Times.of(xr.Coordinates({dim: record.coords.variables[dim].isel(last)}), dim, 1)
    if bare.kind != clock.kind:
        return record.coords
    bounded = bare.with_bounds(bounds.isel(last))
    if clock.interval_start is None and monthly is not None and monthly.is_stamp(bare).all():
        # Most likely the training data were stamped in this very way, and came without bounds.
        clock.warn_if_bounds_unknown(bounded)
        return record.coords
    if np.array_equal(clock.own_stamps(bare), clock.own_stamps(bounded)):
        return record.coords
    edges = {
        name: xr.Variable(bounds.dims[:-1], bounds.data[..., side])
        for side, name in enumerate(edge_names(dim))
    }
    return record.coords.assign(edges)
