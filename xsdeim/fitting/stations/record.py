"""Fit a model to a record along stations, each of which is a sensor."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents
from xsdeim.contents.record import TrainingRecord
from xsdeim.contents.transforms import SMALL_NEGATIVE, Transforms, kinds_by_field, transform_for
from xsdeim.fitting.trend import Trend, trend_basis, warmed, with_times, without_times
from xsdeim.labels.conventions import find_role, in_degrees, locates
from xsdeim.labels.grid.decoding.fields import Data, describe
from xsdeim.labels.grid.decoding.mappings import map_axes
from xsdeim.labels.grid.geometry import cell_positions
from xsdeim.labels.grid.heights import find_heights
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import UNITS_NAMES, abridged, find_columns
from xsdeim.labels.readings.assembly import ONLY_REPORTING
from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.labels.sites.elevation import own_heights
from xsdeim.labels.sites.record_ids import every_station
from xsdeim.labels.sites.stations import Sites
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.units import conversion, stated_units
from xsdeim.messages import warn
from xsdeim.numerics.blocks.snapshots import mask_sentinels
from xsdeim.numerics.marginals.transform import Transform
from xsdeim.numerics.steps import LEAST_STEPS
from xsdeim.numerics.terrain.sources import Sources
from xsdeim.numerics.terrain.station_records import fill_gaps, gross_errors

# A fill code lies this many times the usual range of the readings away from their median.
_FILL_CODE = 3


def station_dim(data: Data) -> Hashable | None:
    """The one dimension along which the data's positions lie, if it is a record along stations."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    pair = [find_role(variables, role) for role in ("latitude", "longitude")]
    names = list(map_axes(variables)) if None in pair else pair
    dims = {variables[name].dims for name in names}
    return dims.pop()[0] if len(dims) == 1 and len(next(iter(dims))) == 1 else None


def as_record(data: Data, dim: Hashable | None, member_dim: Hashable | None) -> Data:
    """The readings of a network with a time dimension, and in one unit."""
    along = station_dim(data)
    if isinstance(data, xr.DataArray) and (stated := find_columns(data.coords, UNITS_NAMES)):
        units = stated_units(data, along)
        usual = Counter(filter(None, units)).most_common(1)[0][0] if any(units) else None
        maps = [conversion(own, usual, "a station's readings", data.attrs) for own in units]
        factor, offset = (xr.Variable([along], own) for own in np.transpose(maps))
        data = data.copy(data=(data.variable * factor + offset).data).drop_vars(stated)
        data.attrs |= {} if usual is None else {"units": usual}
    if along in data.coords:
        labels = data[along].variable.to_base_variable().copy()
        if labels.attrs.pop(ONLY_REPORTING, None):
            data = data.assign_coords({along: labels})
    if along == "sensor":
        data = data.drop_vars("station", errors="ignore").rename(sensor="station")
    if len({*data.dims} - {member_dim}) > 1:
        return data
    scalars = {n: v for n, v in data.coords.variables.items() if not v.ndim and not locates(n, v)}
    time = dim or find_role(scalars, "time") or "time"
    if isinstance(data, xr.Dataset):
        data = data.set_coords([n for n, v in data.variables.items() if locates(n, v)])
        if len(data) > 1 and (heights := find_heights(data.variables)) is not None:
            data = data.set_coords([heights])
    return data.expand_dims([time])


@dataclass(frozen=True)
class StationRecord:
    """The ``given`` record, and the whole one that a model is fitted to in its place.

    ``values`` (row, cell) are the usable readings, with their rows in order of time. A record that
    is too short for a POD brings its own ``basis``.
    """

    given: TrainingRecord
    values: np.ndarray
    training: TrainingRecord
    sites: Sites
    basis: BasisContents | None

    @classmethod
    def of(
        cls,
        given: TrainingRecord,
        heights: np.ndarray | None,
        transform: Any,
        seed: int,
        screen: bool,
    ) -> "StationRecord":
        grid, rng = given.grid.loaded(), np.random.default_rng(seed)
        sites, heights = every_station(grid), own_heights(grid) if heights is None else heights
        _check_positions(grid, sites)
        values = np.empty((given.n_steps, grid.starts[-1]))
        stored = [
            np.asarray(each, float).reshape(given.n_steps, -1) for each in given.record.arrays
        ]
        values[given.positions] = mask_sentinels(np.hstack(stored))
        has_readings = np.isfinite(values).sum(axis=1) > 0
        clock = Clock.fit(given.times, given.by_member(has_readings))
        seasons = np.tile(clock.seasons_at(given.times), (len(given.by_member(has_readings)), 1))
        is_short, points = has_readings.sum() < LEAST_STEPS, cell_positions(grid)[0]
        arrays: list[Any] = []
        known_heights = []
        kinds, transforms = kinds_by_field(grid, transform), []
        for field, kind, own, cells in zip(
            grid.fields, kinds, grid.split(values), grid.split(sites.cells), strict=True
        ):
            if np.isfinite(own).any(axis=0).sum() < 2:
                raise ValueError(
                    f"{describe(field.name)} has readings from fewer than two stations, which make "
                    "no map. Check the selection, or leave it out."
                )
            stations = Sources(np.column_stack([points[cells], _known(heights, cells)]), True)
            rows, is_fault = np.flatnonzero(~np.isnan(own).all(axis=1)), _are_codes(own)
            usable = np.where(is_fault, np.nan, own)
            transforms.append(transform_for(kind, field, usable))
            if screen:
                is_fault[rows] |= _are_gross(usable[rows], transforms[-1], stations, seasons[rows])
            _warn_of_faults(own, is_fault, np.asarray(sites.names)[cells])
            own[is_fault] = np.nan
            own = transforms[-1].forward(own)
            whole = np.full(own.shape, np.nan, field.dtype)
            whole[has_readings] = fill_gaps(own[has_readings], stations, seasons[has_readings], rng)
            as_given = whole[given.positions].reshape(*given.record.shape, -1)
            arrays.append(whole[has_readings] if is_short else as_given)
            known_heights.append(stations.places[:, -1])
        record = replace(given.record, arrays=arrays)
        training = replace(given, record=record, transforms=Transforms(grid, tuple(transforms)))
        if not is_short:
            return cls(given, values, training, sites, None)
        by_field = zip(grid.split(sites.cells), arrays, known_heights, strict=True)
        trends = [
            Trend.of(cells, own.astype(float), km[:, None], by_cell=True)
            for cells, own, km in by_field
        ]
        training = without_times(grid, training)
        return cls(given, values, training, sites, trend_basis(training, trends))

    def finish(self, model: ModelContents) -> ModelContents:
        """Say what kind of record it was. A short one also gives its cadence and its end."""
        given, has_readings = self.given, ~np.isnan(self.values).all(axis=1)
        if self.basis is None:
            return replace(model, summary=model.summary | {"record": "stations"})
        model = with_times(model, given, has_readings, "stations")
        labelled = given.label(self.values).drop_vars("sensor", errors="ignore")
        return warmed(model, labelled.assign_coords(sensor=model.network.labels))


def _check_positions(grid: Grid, sites: Sites) -> None:
    if (names := grid.geographic(grid.fields[0])) is None:
        return
    coords = grid.own_coords(grid.fields[0])
    latitude, longitude = (in_degrees(coords[name].values, coords[name]) for name in names)
    if len(rows := np.flatnonzero(~((np.abs(latitude) <= 90.001) & (np.abs(longitude) <= 720)))):
        raise ValueError(
            f"The stations {abridged(np.asarray(sites.names)[rows].tolist())} have no position, or "
            "a fill code for it. Give them one, or drop them."
        )


def _known(heights: np.ndarray | None, cells: np.ndarray) -> np.ndarray:
    """To fill gaps, a station without a height is put at the network's median."""
    if heights is None or np.isnan(own := heights[cells]).all():
        return np.zeros(len(cells))
    return np.where(np.isnan(own), np.nanmedian(own), own)


def _are_codes(values: np.ndarray) -> np.ndarray:
    is_code = fill_codes(values) != 0
    usual = values[np.isfinite(values) & (~is_code | is_code[np.isfinite(values)].all())]
    low, middle, high = np.quantile(usual, [0.001, 0.5, 0.999])
    return np.isinf(values) | (is_code & (np.abs(values - middle) > _FILL_CODE * (high - low)))


def _are_gross(
    values: np.ndarray, transform: Transform, stations: Sources, seasons: np.ndarray
) -> np.ndarray:
    """Gross errors would otherwise be learnt as patterns. A flood is none in its logarithm."""
    # A transform would pass a negative code off as zero.
    is_negative = (values < -SMALL_NEGATIVE * np.sqrt(np.nanmean(values**2))) & bool(transform)
    transformed = transform.forward(np.where(is_negative, np.nan, values))
    return is_negative | gross_errors(transformed, stations, seasons)


def _warn_of_faults(values: np.ndarray, is_fault: np.ndarray, labels: np.ndarray) -> None:
    if is_fault.any():
        faulty = abridged(labels[is_fault.any(axis=0)].tolist())
        warn(
            f"Leaving {is_fault.sum()} impossible readings out of the record, such as "
            f"{values[is_fault][0]:g}, of the stations {faulty}. Mark missing values as NaN. If "
            "they are real, screen=False keeps all but fill codes."
        )
