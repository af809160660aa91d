"""Site lists: read the user's own, and describe chosen cells in the grid's coordinates."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import find_role
from xsdeim.labels.grid import Grid
from xsdeim.labels.snapping import Snapper

STATION_NAMES = (
    *("sensor", "station", "station_name", "station_id", "site", "site_name", "site_id"),
    *("name", "id", "buoy", "platform"),
)


@dataclass(frozen=True)
class Sites:
    """Cells, each with its station's name (or None for all), and how far the station moved."""

    cells: np.ndarray
    names: np.ndarray | None = None
    distances: np.ndarray | None = None


def find_column(columns: Iterable[Any], candidates: Iterable[str]) -> Any:
    plain = {str(column).strip().lower().replace(" ", "_"): column for column in columns}
    return next((plain[name] for name in candidates if name in plain), None)


def station_variable(variables: Mapping[Any, xr.Variable], skip: Iterable[Any] = ()) -> Any:
    """The name of the variable that identifies stations, if there is one."""
    along = {n: v for n, v in variables.items() if v.ndim <= 1 and n not in skip}
    marked = (name for name, each in along.items() if each.attrs.get("cf_role") == "timeseries_id")
    found = (find_column(along, [candidate]) for candidate in STATION_NAMES)
    named = [name for name in found if name is not None]
    # A dimension that only counts the stations yields to their names.
    named.sort(key=lambda name: name != "sensor" and along[name].dtype.kind in "iu")
    return next(marked, named[0] if named else None)


def measured_fields(grid: Grid, measured: Any) -> list[int]:
    names = [field.name for field in grid.fields]
    if measured is None:
        return list(range(len(names)))
    wanted = [measured] if isinstance(measured, str) else list(measured)
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"measured={measured!r} must name some of the variables {names}.")
    return [number for number, name in enumerate(names) if name in wanted]


def locate_sites(grid: Grid, table: Any, valid: np.ndarray, measured: list[int]) -> Sites:
    """Snap each site to a cell. One that names no variable measures all of ``measured``."""
    columns, names = _columns(grid, table)
    by_name = {str(field.name): number for number, field in enumerate(grid.fields)}
    variables = columns.get("variable") if grid.is_dataset else None
    masks, snappers, found = grid.split(valid), {}, []
    for row in range(len(next(iter(columns.values())))):
        label = row if names is None else names[row : row + 1].tolist()[0]
        numbers = measured
        if variables is not None:
            numbers = [by_name.get(str(variables.values[row]), -1)]
            if numbers[0] not in measured:
                raise ValueError(
                    f"The site {label!r} measures {str(variables.values[row])!r}. Choose from "
                    f"{[grid.fields[number].name for number in measured]}."
                )
        for number in numbers:
            site = _site(grid, number, columns, row)
            if (key := (number, *site)) not in snappers:
                try:
                    snappers[key] = Snapper(grid, grid.fields[number], set(site), masks[number])
                except ValueError as error:
                    raise ValueError(f"Cannot locate the site {label!r}. {error}") from None
            cell, distance = snappers[key].snap(label, site)
            found.append((row, grid.starts[number] + cell, distance))
    rows, cells, moved = map(np.array, zip(*found, strict=True))
    if names is None and len(rows) > rows[-1] + 1:
        names = np.arange(rows[-1] + 1)
    return Sites(cells, None if names is None else names[rows], moved)


def describe_sites(grid: Grid, sites: Sites) -> xr.Dataset:
    """A table along ``sensor``. ``sites`` may name only the first sensors."""
    cells, owners = sites.cells, grid.owners(sites.cells)
    columns: dict[Hashable, pd.Series] = {}
    attrs = {}
    for number in np.unique(owners):
        field, own = grid.fields[number], np.flatnonzero(owners == number)
        index = dict(
            zip(
                field.space,
                np.unravel_index(cells[own] - grid.starts[number], field.shape),
                strict=True,
            )
        )
        for name, coordinate in grid.spatial_coords(field).items():
            values = pd.Series(coordinate.values[tuple(index[dim] for dim in coordinate.dims)], own)
            columns[name] = pd.concat([columns[name], values]) if name in columns else values
            attrs[name] = {key: v for key, v in coordinate.attrs.items() if key != "bounds"}
    coords: dict[Hashable, Any] = {
        name: ("sensor", column.reindex(range(len(cells))).to_numpy(), attrs[name])
        for name, column in columns.items()
    }
    variables = [str(grid.fields[number].name) for number in owners]
    if grid.is_dataset:
        coords["variable"] = ("sensor", variables)
    table = xr.Dataset(coords={"sensor": _labels(sites, variables, grid.is_dataset)} | coords)
    if sites.distances is not None:
        geographic = grid.geographic(grid.fields[owners[0]]) is not None
        moved = np.append(sites.distances, np.zeros(len(cells) - len(sites.distances)))
        described = {"long_name": "distance from the given site to its cell"}
        name = "snap_distance" if "distance" in table.coords else "distance"
        table[name] = ("sensor", moved, described | ({"units": "km"} if geographic else {}))
    return table


def _labels(sites: Sites, variables: list[str], is_dataset: bool) -> np.ndarray:
    if sites.names is None:
        return np.arange(len(sites.cells))
    labels, n_new = sites.names.tolist(), len(sites.cells) - len(sites.names)
    if is_dataset and len(set(labels)) < len(labels):
        labels = [f"{name}:{variable}" for name, variable in zip(labels, variables, strict=False)]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"Two sites are named {repeated[0]!r}. Give each its own name.")
    if all(isinstance(label, int) for label in labels):
        return np.array(labels + [max(labels) + 1 + number for number in range(n_new)])
    fresh = (f"new-{n}" for n in range(1, len(sites.cells) + 1) if f"new-{n}" not in labels)
    return np.array([*map(str, labels), *(next(fresh) for _ in range(n_new))])


def _columns(grid: Grid, table: Any) -> tuple[dict[Any, xr.Variable], np.ndarray | None]:
    """Every column of a site list, and the stations' names."""
    if isinstance(table, xr.DataArray):
        table = table.coords.to_dataset()
    if isinstance(table, xr.Dataset):
        variables = table.variables
        position = find_role(variables, "latitude") or next(
            (d for d in variables if d in grid.sizes), None
        )
        dims = variables[position].dims if position else tuple(table.dims)[:1]
        columns = {n: v.set_dims(dims or ["site"]) for n, v in variables.items() if v.dims == dims}
        index = dims[0] if dims else None
    elif isinstance(table, pd.DataFrame | Mapping):
        try:
            frame = pd.DataFrame({name: np.atleast_1d(v) for name, v in table.items()})
        except ValueError:
            raise ValueError("The sites' coordinate lists must all have the same length.") from None
        columns = {name: xr.Variable("site", frame[name].to_numpy()) for name in frame}
        index = None
        if isinstance(table, pd.DataFrame) and (table.index.name or table.index.dtype.kind == "O"):
            index = table.index.name or "index"
            columns[index] = xr.Variable("site", table.index.to_numpy())
    else:
        raise TypeError(
            "Sites must be a Dataset, a DataFrame or a dict of coordinate lists, not "
            f"{type(table).__name__}."
        )
    if (
        not columns
        or {column.ndim for column in columns.values()} != {1}
        or not len(next(iter(columns.values())))
    ):
        raise ValueError(
            "The site list must be a table with at least one row, a row for each site."
        )
    spatial = {*grid.sizes, *grid.static.coords}
    label = station_variable(columns, skip=spatial)
    label = index if label is None and index in columns else label
    if label is None:
        return columns, None
    names = [name.decode() if isinstance(name, bytes) else name for name in columns[label].values]
    return columns, np.array([name.strip() if isinstance(name, str) else name for name in names])


def _site(
    grid: Grid, number: int, columns: dict[Any, xr.Variable], row: int
) -> dict[Hashable, Any]:
    """The coordinates that one row gives for a field, under the grid's names."""
    field = grid.fields[number]
    sources = {
        name: name if name in columns else find_column(columns, [str(name).lower()])
        for name in grid.spatial_coords(field)
    }
    for name, role in zip(grid.geographic(field) or (), ("latitude", "longitude"), strict=False):
        if sources[name] is None:
            sources[name] = find_role(columns, role)
    values = {
        name: columns[source].values[row] for name, source in sources.items() if source is not None
    }
    return {name: value for name, value in values.items() if not pd.isna(value)}
