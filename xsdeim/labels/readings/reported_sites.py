"""Gather the names and positions that readings give for their stations, and check them."""

import dataclasses
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import holds_dates
from xsdeim.labels.files.cf.variables import likeliest_station
from xsdeim.labels.files.options import all_coords
from xsdeim.labels.grid.decoding.gate import decoded_values
from xsdeim.labels.grid.heights import find_heights
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.search import CellSearch
from xsdeim.labels.names import SensorIndex, abridged, as_text, is_elevation
from xsdeim.labels.readings.assembly import DRIFT, FAR_DRIFT
from xsdeim.labels.readings.forms import as_xarray
from xsdeim.labels.readings.time_series import split_variables, with_stations_as_coords
from xsdeim.labels.sites.positions import given_positions, position_sources
from xsdeim.labels.sites.stations import locate_sites
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn

# Labels that every model hands out, so that equal ones do not prove equal sites.
_GENERATED_LABEL = re.compile(r"(new-)?\d{1,3}(:.*)?")


def _reported_sites(grid: Grid, readings: xr.DataArray | xr.Dataset) -> pd.DataFrame | None:
    """A row for each sensor, in order of appearance, or None if names or positions are lacking."""
    names = [field.name for field in grid.fields] if grid.is_dataset else []
    readings = split_variables(readings, grid)
    dataset = readings if isinstance(readings, xr.Dataset) else readings.to_dataset(name="_")
    variables = with_stations_as_coords(dataset, names).variables
    label = likeliest_station(variables, {*grid.sizes, *grid.static.variables})
    if label is None or not (positions := given_positions(all_coords(grid), variables)):
        return None
    keys = {"sensor": variables[label]}
    if names and "variable" in variables:
        keys["variable"] = variables["variable"]
    others = {n: own for n, own in variables.items() if n not in (*positions, *grid.sizes, *names)}
    columns, heights = positions | keys, find_heights(others)
    name_of_heights = heights if is_elevation(heights) else "elevation"
    columns |= {} if heights is None else {name_of_heights: variables[heights]}
    sizes = {dim: size for own in columns.values() for dim, size in own.sizes.items()}
    rows = pd.DataFrame({name: _flat(own, sizes) for name, own in columns.items()})
    sites = rows.groupby(list(keys), sort=False).first().reset_index()
    sites.attrs["units"] = (
        {} if heights is None else {name_of_heights: variables[heights].attrs.get("units")}
    )
    if sites[list(positions)].isna().all(axis=None):
        return None
    if "variable" in sites:
        known = sites["variable"].map(as_text).isin(list(map(str, names)))
        return sites[known] if known.any() else sites
    held = {
        str(name): _flat(own.notnull().any([dim for dim in own.dims if dim not in sizes]), sizes)
        for name in names
        if (own := variables.get(name)) is not None
    }
    return _for_each_variable(sites, pd.DataFrame(held, rows["sensor"])) if held else sites


def _flat(variable: xr.Variable, sizes: dict[Hashable, int]) -> np.ndarray:
    return decoded_values(None, variable.to_base_variable()).set_dims(sizes).values.ravel()


def _for_each_variable(sites: pd.DataFrame, held: pd.DataFrame) -> pd.DataFrame:
    """``held`` marks the variables that have values, in rows that are labelled by sensor."""
    reports = held.groupby(level=0).any().loc[sites["sensor"]]
    # A station that has been silent so far may yet report anything.
    reports.loc[~reports.any(axis=1)] = True
    stations, variables = reports.to_numpy().nonzero()
    return sites.iloc[stations].assign(variable=reports.columns[variables])


def sites_of_readings(grid: Grid, times: Times, readings: Any) -> pd.DataFrame:
    """A list for `locate_sites`, from the names and positions that readings carry.

    A station is where it first says that it is. On a Dataset's grid, it gets a row for each
    variable that it reports.
    """
    sites = _reported_sites(grid, as_xarray(readings, grid, times))
    if sites is None:
        wanted = [list(grid.geographic(own) or grid.spatial_coords(own)) for own in grid.fields]
        raise ValueError(
            "The readings do not name their stations and say where they are. Give them a "
            f"'station' coordinate or column with {wanted[0]} beside it, or pass sensors=."
        )
    return sites


def sites_and_readings(
    grid: Grid, clock: Clock, known: SensorIndex, given: Any, is_own_record: bool
) -> tuple[Any, Any]:
    """Tell readings, which have times, from a list of sites, for which the second is None.

    The sites of readings are those that are not ``known``, or None if there is none.
    """
    try:
        readings = as_xarray(given, grid, clock)
    except (TypeError, ValueError):
        return given, None
    variables = readings.coords.variables.values()
    if grid.time_dim not in (*readings.dims, *readings.coords) and not any(
        map(holds_dates, variables)
    ):
        return given, None
    if is_own_record:
        # The dimension of the record's stations names the readings, and does not locate them.
        grid = dataclasses.replace(grid, static=grid.static.drop_vars(grid.sizes, errors="ignore"))
        readings = readings.rename({dim: "sensor" for dim in grid.sizes if dim in readings.dims})
    if (sites := _reported_sites(grid, readings)) is None:
        raise ValueError(
            "The readings do not name their stations and say where they are. Add the list of "
            "sites first, and then call calibrate with the readings."
        )
    is_new = ~sites["sensor"].map(known.knows)
    return sites[is_new] if is_new.any() else None, given


@dataclasses.dataclass(frozen=True)
class SensorSites:
    """Where a model's sensors are."""

    grid: Grid
    table: xr.Dataset
    cells: np.ndarray
    valid: np.ndarray
    varies: np.ndarray | None
    # Each sensor's last position that snapped to its cell, so that a stream snaps once.
    _confirmed: dict[int, dict[Hashable, Any]] = dataclasses.field(default_factory=dict)

    def check(self, readings: xr.DataArray, columns: np.ndarray) -> None:
        """Readings that say where they were taken must come from the sensors' cells."""
        along = {n: v for n, v in readings.coords.variables.items() if v.dims == ("sensor",)}
        del along["sensor"]
        if not along:
            return
        if DRIFT in along:
            self._warn_of_drifts(np.where(columns >= 0, along.pop(DRIFT).values[columns], 0))
        ours = {n: v for n, v in self.table.coords.variables.items() if n != "sensor"}
        given = {name: own.values[columns] for name, own in given_positions(ours, along).items()}
        differs = np.zeros(len(columns), bool)
        for name, values in given.items():
            stated = pd.notna(values)
            differs[stated] |= values[stated] != ours[name].values[stated]
        labels = self.table["sensor"].values.tolist()
        moved = [
            labels[sensor]
            for sensor in np.flatnonzero(differs & (columns >= 0)).tolist()
            if not self._snaps_home(sensor, {n: v[sensor] for n, v in given.items()})
        ]
        if not moved:
            return
        problem = (
            f"The readings labelled {abridged(moved)} were taken at other sites than "
            "Model.sensors lists."
        )
        sources = list(position_sources(ours, along).values())
        remedy = f"If the offset is intended, drop {sources} from them."
        if all(_GENERATED_LABEL.fullmatch(str(label)) for label in moved):
            raise ValueError(f"{problem} Do they belong to another model? {remedy}")
        warn(f"{problem} If a station has moved, fit again. {remedy}")

    def _warn_of_drifts(self, drifts: np.ndarray) -> None:
        """Those beyond `FAR_DRIFT` were reported when the file was read."""
        field = self.grid.fields[0]
        axes = {n: self.grid.own_coords(field)[n] for n in self.grid.geographic(field) or ()}
        if not axes:
            return
        search = CellSearch(field, axes, mesh_neighbours=4)
        sites = search.geometry.points([self.table[name].values for name in axes])
        is_moved = (drifts > search.nearest(np.nan_to_num(sites))[2]) & (drifts <= FAR_DRIFT)
        if moved := self.table["sensor"].values[is_moved].tolist():
            warn(
                f"The position of the stations {abridged(moved)} changes by more than a cell of "
                "the grid, and the first is used. Give the readings of what moves as points=."
            )

    def _snaps_home(self, sensor: int, given: dict[Hashable, Any]) -> bool:
        if self._confirmed.get(sensor) == given:
            return True
        number = int(self.grid.owners(self.cells)[sensor])
        coords = self.grid.spatial_coords(self.grid.fields[number])
        site = {name: value for name, value in given.items() if not pd.isna(value)}
        # What the readings leave open, such as the level, is taken to be right.
        settled = {dim for name in site.keys() & coords.keys() for dim in coords[name].dims}
        for name, coordinate in coords.items():
            if name in self.table.coords and settled.isdisjoint(coordinate.dims):
                site[name] = self.table[name].values[sensor]
        varies = (self.valid if self.varies is None else self.varies).copy()
        varies[self.cells[sensor]] = True
        try:
            (cell,) = locate_sites(self.grid, site, self.valid, [number], varies).cells
        except ValueError:
            return False
        if cell == self.cells[sensor]:
            self._confirmed[sensor] = given
        return bool(cell == self.cells[sensor])
