"""Turn a list of sites into cells, and cells into a list of sites."""

import itertools
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import Roster, abridged, as_text, station_variables
from xsdeim.labels.readings.reported_sites import reported_sites
from xsdeim.labels.readings.time_series import only_counts
from xsdeim.labels.sites.lists import SiteList
from xsdeim.labels.sites.snapping import Snapper
from xsdeim.labels.units import conversion, stated_units


@dataclass(frozen=True)
class Sites:
    """Cells, and for the first of them, which the user gave, names and distances moved."""

    cells: np.ndarray
    names: np.ndarray | None = None
    distances: np.ndarray | None = None


def measured_fields(grid: Grid, measured: Any) -> list[int]:
    names = [field.name for field in grid.fields]
    if measured is None:
        return list(range(len(names)))
    wanted = [measured] if isinstance(measured, str) or np.isscalar(measured) else list(measured)
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"measured={measured!r} must name some of the variables {names}.")
    return [number for number, name in enumerate(names) if name in wanted]


def locate_sites(grid: Grid, table: Any, valid: np.ndarray, measured: list[int]) -> Sites:
    """Snap each site to a cell. One that names no variable measures all of ``measured``."""
    sites, masks = SiteList.of(grid, table), grid.split(valid)
    snappers: dict[tuple[Hashable, ...], Snapper] = {}
    found = []
    for row in range(len(sites)):
        for number in _fields_at(grid, sites, row, measured):
            field, label = grid.fields[number], sites.label(row)
            position = sites.position(grid, field, row)
            if (key := (number, *position)) not in snappers:
                try:
                    snappers[key] = Snapper(grid, field, set(position), masks[number])
                except ValueError as error:
                    raise ValueError(f"Cannot locate the site {label!r}. {error}") from None
            cell, distance = snappers[key].snap(label, position)
            found.append((row, grid.starts[number] + cell, distance))
    rows, cells, moved = map(np.array, zip(*found, strict=True))
    names = (np.arange(len(sites)) if sites.names is None else sites.names)[rows]
    return Sites(cells, _distinct_names(grid, names, cells), moved)


def describe_sites(grid: Grid, sites: Sites) -> xr.Dataset:
    """A table along ``sensor``, with the coordinates of each cell."""
    owners = grid.owners(sites.cells)
    coords = {"sensor": _labels(sites)} | _coordinates(grid, sites.cells)
    if grid.is_dataset:
        coords["variable"] = ("sensor", [str(grid.fields[number].name) for number in owners])
    table = xr.Dataset(coords=coords)
    if sites.distances is not None:
        attrs = {"long_name": "distance from the given site to its cell"}
        if grid.geographic(grid.fields[owners[0]]) is not None:
            attrs["units"] = "km"
        moved = np.pad(sites.distances, (0, len(sites.cells) - len(sites.distances)))
        table["snap_distance" if "distance" in coords else "distance"] = ("sensor", moved, attrs)
    return table


def sites_of_readings(grid: Grid, readings: Any) -> pd.DataFrame:
    """A list for `locate_sites`, from the names and positions that readings carry.

    A station is where it first says that it is. On a Dataset's grid, it gets a row for each
    variable that it reports.
    """
    sites = reported_sites(grid, readings)
    if sites is None:
        wanted = [list(grid.geographic(own) or grid.spatial_coords(own)) for own in grid.fields]
        raise ValueError(
            "The readings do not name their stations and say where they are. Give them a "
            f"'station' coordinate or column with {wanted[0]} beside it, or pass sensors=."
        )
    return sites


def is_noise_by_sensor(grid: Grid, noise: Any) -> bool:
    if isinstance(noise, Mapping):
        return bool(noise) and not any(field.name in noise for field in grid.fields)
    return isinstance(noise, pd.Series | xr.DataArray) and noise.ndim > 0


def noise_by_sensor(
    grid: Grid, table: xr.Dataset, cells: np.ndarray, noise: Any
) -> np.ndarray | None:
    """Each sensor's standard deviation in its field's units, or None if noise is not by sensor."""
    if not is_noise_by_sensor(grid, noise):
        return None
    labels, fields = table["sensor"].values.tolist(), [grid.fields[n] for n in grid.owners(cells)]
    roster = Roster(labels, [field.name for field in fields])
    offered, values, units = _labelled_noise(noise, roster)
    rows: dict[int, int] = {}
    for row, number in enumerate(map(roster.number, offered)):
        if number >= 0 and rows.setdefault(number, row) != row:
            raise ValueError(f"noise has duplicates of the sensor {labels[number]!r}. Keep one.")
    if not rows:
        raise ValueError(
            f"noise names {abridged(offered)}, but the variables are "
            f"{[field.name for field in grid.fields]} and the sensors {abridged(labels)}. Label it "
            "by one or the other."
        )
    if absent := [label for number, label in enumerate(labels) if number not in rows]:
        raise ValueError(f"noise lacks the sensors {abridged(absent)}. Give a value for each.")
    result = np.empty(len(labels))
    for number, row in rows.items():
        what = f"the noise of sensor {labels[number]!r}"
        try:
            value = float(values[row])
        except (TypeError, ValueError):
            value = np.nan
        if not 0 <= value < np.inf:
            raise ValueError(
                f"noise is {values[row]} for the sensor {labels[number]!r}. Give a standard "
                "deviation: a finite number that is not negative."
            )
        # A spread is a difference, so the offset between two scales of temperature drops out.
        result[number] = value * abs(conversion(units[row], fields[number].units, what)[0])
    return result


def _labelled_noise(noise: Any, roster: Roster) -> tuple[list[Any], list[Any], list[Any]]:
    """Labels, values and units."""
    if not isinstance(noise, xr.DataArray):
        keys, values = map(list, zip(*noise.items(), strict=True)) if len(noise) else ([], [])
        labels = [":".join(map(as_text, key)) if isinstance(key, tuple) else key for key in keys]
        units = [getattr(each, "attrs", {}).get("units") for each in (noise, *values)]
        return labels, values, [own or units[0] for own in units[1:]]
    along = {name: own for name, own in noise.coords.variables.items() if own.ndim == 1}
    names = station_variables(along) or [dim for dim in noise.dims if dim in along]
    if noise.ndim > 1 or not names:
        raise ValueError(
            f"noise has the dimensions {noise.dims} and the coordinates {list(noise.coords)}. Give "
            "it one dimension, labelled by 'sensor' or 'station'."
        )
    # Going by a counter would match named stations to numbered sensors by position.
    names = [n for n in names if n == "sensor" or not only_counts(along[n])] or names
    labels = max((along[name].values.tolist() for name in names), key=roster.count)
    return labels, noise.values.tolist(), stated_units(noise, noise.dims[0])


def _fields_at(grid: Grid, sites: SiteList, row: int, measured: list[int]) -> list[int]:
    variable = sites.variable(row) if grid.is_dataset else None
    if variable is None:
        return measured
    choices = {str(grid.fields[number].name): number for number in measured}
    if variable not in choices:
        raise ValueError(
            f"The site {sites.label(row)!r} measures {variable!r}. Choose from {list(choices)}."
        )
    return [choices[variable]]


def _distinct_names(grid: Grid, names: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """If a station measures several variables, the names become "station:variable"."""
    variables = [grid.fields[number].name for number in grid.owners(cells)]
    pairs = list(zip(names.tolist(), variables, strict=True))
    (name, _), count = Counter(pairs).most_common(1)[0]
    if count > 1:
        raise ValueError(f"Two sites are named {name!r}. Give each its own name.")
    if len(np.unique(names)) == len(names):
        return names
    return np.array([f"{name}:{variable}" for name, variable in pairs])


def _labels(sites: Sites) -> np.ndarray:
    if sites.names is None or sites.names.tolist() == list(range(len(sites.names))):
        return np.arange(len(sites.cells))
    if len(sites.names) == len(sites.cells):
        return sites.names
    # Counting on from a station's number could give that of a real station elsewhere.
    given = sites.names.astype(str).tolist()
    fresh = (label for n in itertools.count(1) if (label := f"new-{n}") not in given)
    return np.array([*given, *itertools.islice(fresh, len(sites.cells) - len(given))])


def _coordinates(grid: Grid, cells: np.ndarray) -> dict[Hashable, Any]:
    """NaN where a cell's variable lacks a coordinate, as a surface field lacks depth."""
    owners = grid.owners(cells)
    parts: dict[Hashable, list[pd.Series]] = {}
    attrs = {}
    for number in np.unique(owners):
        field, rows = grid.fields[number], np.flatnonzero(owners == number)
        index = np.unravel_index(cells[rows] - grid.starts[number], field.shape)
        for name, coordinate in grid.spatial_coords(field).items():
            values = coordinate.values[tuple(index[field.space.index(d)] for d in coordinate.dims)]
            parts.setdefault(name, []).append(pd.Series(values, rows))
            attrs[name] = {key: value for key, value in coordinate.attrs.items() if key != "bounds"}
    return {
        name: ("sensor", pd.concat(each).reindex(range(len(cells))).to_numpy(), attrs[name])
        for name, each in parts.items()
    }
