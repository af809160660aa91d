"""Turn a list of sites into cells, and cells into a list of sites."""

import itertools
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import column_key, find_column, is_elevation
from xsdeim.labels.sites.lists import SiteList
from xsdeim.labels.sites.positions import given_positions
from xsdeim.labels.sites.snapping import Snapper, mapped_pair, warn_if_degrees

# Attributes of a coordinate that do not hold for a few of its values.
_OF_THE_GRID = ("bounds", "actual_range")


@dataclass(frozen=True)
class Sites:
    """Cells, and for the first of them, which the user gave, names, distances and elevations."""

    cells: np.ndarray
    names: np.ndarray | None = None
    distances: np.ndarray | None = None
    in_km: bool = False
    elevations: xr.Variable | None = None


def measured_fields(grid: Grid, measured: Any) -> list[int]:
    names = [field.name for field in grid.fields]
    if measured is None:
        return list(range(len(names)))
    wanted = [measured] if isinstance(measured, str) or np.isscalar(measured) else list(measured)
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"measured={measured!r} must name some of the variables {names}.")
    return [number for number, name in enumerate(names) if name in wanted]


def locate_sites(
    grid: Grid,
    table: Any,
    valid: np.ndarray,
    measured: list[int],
    varies: np.ndarray | None = None,
) -> Sites:
    """Snap each site to a cell. One that names no variable measures all of ``measured``."""
    sites, masks = SiteList.of(grid, table), grid.split(valid)
    placed = [given_positions(grid.spatial_coords(own), sites.columns) for own in grid.fields]
    varying = masks if varies is None else grid.split(varies)
    snappers: dict[tuple[Hashable, ...], Snapper] = {}
    found, positions = [], []
    for row in range(len(sites)):
        for number in _fields_at(grid, sites, row, measured):
            field, label = grid.fields[number], sites.label(row)
            position = {n: v for n, own in placed[number].items() if pd.notna(v := own.values[row])}
            if (key := (number, *position)) not in snappers:
                try:
                    snappers[key] = Snapper(
                        grid, field, set(position), masks[number], varying[number]
                    )
                except ValueError as error:
                    raise ValueError(f"Cannot locate the site {label!r}. {error}") from None
            cell, distance = snappers[key].snap(label, position)
            positions.append(position)
            found.append((row, grid.starts[number] + cell, distance))
    warn_if_degrees(grid.own_coords(field), dict(pd.DataFrame(positions).items()), "sites")
    rows, cells, moved = map(np.array, zip(*found, strict=True))
    names = (np.arange(len(sites)) if sites.names is None else sites.names)[rows]
    elevations = None
    heights = [n for n in sites.columns if is_elevation(n) and find_column(grid.sizes, n) is None]
    if (column := next(iter(heights), None)) is not None:
        given = sites.columns[column]
        values = pd.to_numeric(given.values[rows], errors="coerce").astype(float)
        attrs = {key: own for key, own in given.attrs.items() if key not in _OF_THE_GRID}
        if column_key(column).endswith("_ft"):
            attrs.setdefault("units", "ft")
        elevations = xr.Variable("sensor", values, attrs)
    in_km = bool(mapped_pair(grid, field, position))
    return Sites(cells, distinct_names(grid, names, cells), moved, in_km, elevations)


def describe_sites(grid: Grid, sites: Sites) -> xr.Dataset:
    """A table along ``sensor``, with the coordinates of each cell."""
    owners = grid.owners(sites.cells)
    coords = {"sensor": _labels(sites)} | cell_coordinates(grid, sites.cells)
    if grid.is_dataset:
        coords["variable"] = ("sensor", [str(grid.fields[number].name) for number in owners])
    table = xr.Dataset(coords=coords)
    if sites.distances is not None:
        attrs = {"long_name": "distance from the given site to its cell"}
        if grid.geographic(grid.fields[owners[0]]) or sites.in_km:
            attrs["units"] = "km"
        moved = np.pad(sites.distances, (0, len(sites.cells) - len(sites.distances)))
        table["snap_distance" if "distance" in coords else "distance"] = ("sensor", moved, attrs)
    if (given := sites.elevations) is not None:
        padded = given.pad(sensor=(0, len(sites.cells) - given.size), keep_attrs=True)
        table["site_elevation" if "elevation" in coords else "elevation"] = padded
    return table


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


def distinct_names(grid: Grid, names: np.ndarray, cells: np.ndarray) -> np.ndarray:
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


def cell_coordinates(grid: Grid, cells: np.ndarray) -> dict[Hashable, Any]:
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
            attrs[name] = {k: v for k, v in coordinate.attrs.items() if k not in _OF_THE_GRID}
    return {
        name: ("sensor", pd.concat(each).reindex(range(len(cells))).to_numpy(), attrs[name])
        for name, each in parts.items()
    }
