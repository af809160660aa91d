"""Turn a list of sites into cells, and cells into a list of sites."""

import itertools
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import in_degrees
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.levels import Levels
from xsdeim.labels.names import SensorIndex, abridged, column_key, find_column
from xsdeim.labels.sites.lists import SiteList
from xsdeim.labels.sites.places import covariates_of_rows
from xsdeim.labels.sites.positions import given_positions
from xsdeim.labels.sites.snapping import Snapper, mapped_pair, warn_if_degrees

# Attributes of a coordinate that do not hold for a few of its values.
_OF_THE_GRID = ("bounds", "actual_range")
_SITE_LEVEL = "site_level"


@dataclass(frozen=True)
class Sites:
    """Cells, and for the first of them, which the user gave, names, distances and elevations.

    ``positions`` are as given, under the names of the grid's coordinates. Unless the sites
    ``are_named``, their names only count the rows of their list. ``levels`` are the vertical
    coordinates of those between two levels, and NaN for the others. ``covariates`` are (site,
    column).
    """

    cells: np.ndarray
    names: np.ndarray | None = None
    distances: np.ndarray | None = None
    in_km: bool = False
    elevations: xr.Variable | None = None
    positions: pd.DataFrame | None = None
    are_named: bool = True
    levels: np.ndarray | None = None
    covariates: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray:
        if self.names is None or self.names.tolist() == list(range(len(self.names))):
            return np.arange(len(self.cells))
        if len(self.names) == len(self.cells):
            return self.names
        # Counting on from a station's number could give that of a real station elsewhere.
        given = self.names.astype(str).tolist()
        fresh = (label for n in itertools.count(1) if (label := f"new-{n}") not in given)
        return np.array([*given, *itertools.islice(fresh, len(self.cells) - len(given))])

    def take(self, rows: np.ndarray) -> "Sites":
        by_site = {
            name: getattr(self, name)
            for name in ("cells", "names", "distances", "elevations", "levels", "covariates")
        }
        taken = {name: own[rows] for name, own in by_site.items() if own is not None}
        positions = None if self.positions is None else self.positions.iloc[rows]
        return replace(self, **taken, positions=positions)

    def beyond(self, known: "Sites") -> "Sites":
        """Those that are not among the ``known`` ones, by name or else by cell."""
        if known.names is None or self.names is None:
            return self
        if not (self.are_named and known.are_named):
            return self.take(np.flatnonzero(~np.isin(self.cells, known.cells)))
        index = SensorIndex(known.names.tolist(), [None] * len(known.names))
        numbers = np.array([index.number(name) for name in self.names.tolist()])
        if (moved := (numbers >= 0) & (np.append(known.cells, -1)[numbers] != self.cells)).any():
            raise ValueError(
                f"The names {abridged(self.names[moved].tolist())} already belong to sensors at "
                "other sites. Give the new ones other names."
            )
        return self.take(np.flatnonzero(numbers < 0))

    def followed_by(self, other: "Sites") -> "Sites":
        """Sites without names of their own get those of newly placed ones."""
        if not len(self.cells):
            return other
        cells = np.append(self.cells, other.cells)
        names = np.asarray(self.names)
        if other.are_named:
            both = names, np.asarray(other.names)
            are_numbers = all(each.dtype.kind in "iu" for each in both)
            names = np.concatenate([each if are_numbers else each.astype(str) for each in both])
        distances = (
            None
            if self.distances is None
            else np.append(self.distances, np.asarray(other.distances))
        )
        heights = None
        if self.elevations is not None or other.elevations is not None:
            metres = 1000 * np.append(self._heights(), other._heights())
            heights = xr.Variable("sensor", metres, {"units": "m"})
        levels = np.append(self.off_levels, other.off_levels)
        return Sites(cells, names, distances, self.in_km, heights, levels=levels)

    @property
    def off_levels(self) -> np.ndarray:
        """The ``levels`` of all cells."""
        given = np.empty(0) if self.levels is None else self.levels
        return np.append(given, np.full(len(self.cells) - len(given), np.nan))

    def places(self, grid: Grid) -> np.ndarray:
        """As `Points.places`, with NaN for what was not given."""
        places = np.column_stack([np.full((len(self.cells), 2), np.nan), self._heights()])
        coords = grid.spatial_coords(grid.fields[0])
        for column, name in enumerate(grid.geographic(grid.fields[0]) or ()):
            if self.positions is not None and name in self.positions:
                places[:, column] = in_degrees(self.positions[name].to_numpy(float), coords[name])
        return places if self.covariates is None else np.hstack([places, self.covariates])

    def _heights(self) -> np.ndarray:
        """In km."""
        if self.elevations is None:
            return np.full(len(self.cells), np.nan)
        return in_km("elevation", self.elevations).values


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
    given_at = pd.DataFrame(positions)
    warn_if_degrees(grid.own_coords(field), dict(given_at.items()), "sites")
    rows, cells, moved = map(np.array, zip(*found, strict=True))
    names = (np.arange(len(sites)) if sites.names is None else sites.names)[rows]
    elevations = None
    offered = {n: own for n, own in sites.columns.items() if find_column(grid.sizes, n) is None}
    if (column := find_heights(offered)) is not None:
        given = sites.columns[column]
        values = pd.to_numeric(given.values[rows], errors="coerce").astype(float)
        attrs = {key: own for key, own in given.attrs.items() if key not in _OF_THE_GRID}
        if column_key(column).endswith("_ft"):
            attrs.setdefault("units", "ft")
        elevations = xr.Variable("sensor", values, attrs)
    is_in_km = bool(mapped_pair(grid, field, position))
    names = distinct_names(grid, names, cells)
    levels = _off_levels(grid, cells, given_at)
    if _SITE_LEVEL in sites.columns:
        levels = np.where(np.isnan(levels), sites.columns[_SITE_LEVEL].values[rows], levels).astype(
            float
        )
    covariates = covariates_of_rows(grid, field, sites.columns)[rows] if grid.covariates else None
    are_named = sites.names is not None
    return Sites(cells, names, moved, is_in_km, elevations, given_at, are_named, levels, covariates)


def _off_levels(grid: Grid, cells: np.ndarray, positions: pd.DataFrame) -> np.ndarray:
    levels, owners = np.full(len(cells), np.nan), grid.owners(cells)
    for number in np.unique(owners).tolist():
        if (axis := Levels.of(grid, grid.fields[number])) is not None and axis.name in positions:
            given = positions[axis.name][owners == number].to_numpy(float)
            levels[owners == number] = axis.off_level(given)
    return levels


def levels_of_table(table: xr.Dataset) -> np.ndarray:
    """The `Sites.levels` that `describe_sites` wrote."""
    if _SITE_LEVEL not in table:
        return np.full(table.sizes["sensor"], np.nan)
    return table[_SITE_LEVEL].values


def describe_sites(grid: Grid, sites: Sites) -> xr.Dataset:
    """A table along ``sensor``, with the coordinates of each cell."""
    owners = grid.owners(sites.cells)
    coords = {"sensor": sites.labels} | cell_coordinates(grid, sites.cells)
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
    if sites.covariates is not None:
        for label, column in zip(grid.covariate_labels, sites.covariates.T, strict=True):
            table[f"site_{label}"] = "sensor", column
    if not np.isnan(sites.off_levels).all():
        long_name = "vertical coordinate of a site between levels"
        table[_SITE_LEVEL] = "sensor", sites.off_levels, {"long_name": long_name}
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
