"""Read a user's list of sites, whatever its form."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import find_role, holds_dates
from xsdeim.labels.files import columns as headings
from xsdeim.labels.files.cf.netcdf import load_dataset, station_coords, station_labels
from xsdeim.labels.files.cf.variables import likeliest_station
from xsdeim.labels.files.columns import COORDINATES
from xsdeim.labels.files.frames import frame_table, of_lists
from xsdeim.labels.files.loading import load_tables, only_table
from xsdeim.labels.files.options import Options, Vocabulary, all_coords
from xsdeim.labels.files.text.sources import File, is_netcdf, is_path, one_file
from xsdeim.labels.grid.decoding.geometries import with_positions_as_columns
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import as_text, find_column, is_elevation, station_variables
from xsdeim.labels.sites.positions import position_sources

_NO_TABLE = "The site list must be a table with at least one row, a row for each site."
# A column such as "wmo" or "location" may only describe sensors that go by their numbers.
_STATION = re.compile("station|stn|site")


def open_sites(path: str | PathLike[str], *, encoding: str | None = None) -> pd.DataFrame:
    """Read a list of sites from a table, or from the stations of a CF netCDF file.

    Tables are read as by `open_readings`. Positions may be written as 12.5, 12,5 W or 12°30'W.

    Parameters
    ----------
    path : path or URL
    encoding : str, optional
        That of a text file, such as ``"cp1250"``. By default it is found from the file.

    Returns
    -------
    DataFrame
        A row for each site. Columns of stations and positions get the names ``station``, ``lat``
        and ``lon``; stations are text. ``attrs["units"]`` has the units that columns state.

    Examples
    --------
    >>> import pathlib, tempfile, xsdeim
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sites.csv")
    ...     _ = path.write_text("Station;Latitude;Longitude\\n007;2,5 S;140 W\\n")
    ...     xsdeim.open_sites(path)
      station  lat    lon
    0     007 -2.5 -140.0
    """
    file = one_file(path)
    if is_netcdf(data := file.read()):
        sites = _stations_of(load_dataset(file, data), file)
    else:
        tables = load_tables(file, data, Options(encoding=encoding))
        placed = [each for each in tables if "latitude" in map(headings.role, each.frame)]
        table = only_table(placed or tables, file)
        sites = table.plain()
    names = _usual_names(sites)
    units = {names[name]: own for name, own in sites.attrs["units"].items()}
    sites = sites.rename(columns=names)
    if "station" in sites:
        # A table of readings repeats its sites.
        keys = [
            n for n in sites if n in ("station", "variable") or headings.role(n) in headings.PLACING
        ]
        sites = sites.drop_duplicates(keys, ignore_index=True) if len(keys) > 1 else sites
    first = [name for name in ("station", "lat", "lon") if name in sites]
    sites = sites[[*first, *sites.columns.drop(first)]]
    sites.attrs = {"units": units}
    return sites


@dataclass(frozen=True)
class SiteList:
    """Columns of equal length, and the stations' names if the list has any."""

    columns: dict[Any, xr.Variable]
    names: np.ndarray | None

    @classmethod
    def of(cls, grid: Grid, table: Any, *, names_are_new: bool = False) -> "SiteList":
        """On a grid along stations, their names locate the sites, unless they are new."""
        if is_path(table):
            table = open_sites(table)
        if isinstance(table, xr.DataArray):
            table = table.coords.to_dataset()
        if isinstance(table, xr.Dataset):
            columns, index = _dataset_columns(grid, table)
        elif isinstance(table, pd.DataFrame | Mapping):
            columns, index = _frame_columns(grid, _as_frame(table))
        else:
            raise TypeError(
                "Sites must be a Dataset, a DataFrame, a path or a dict of coordinate lists, not "
                f"{type(table).__name__}."
            )
        if not columns or any(each.ndim != 1 or not each.size for each in columns.values()):
            raise ValueError(_NO_TABLE)
        positions = {*position_sources(all_coords(grid), columns).values()}
        positions -= {*grid.sizes} if names_are_new else set()
        candidates = station_variables(columns, skip=positions)
        candidates += [
            n
            for n in columns
            if _STATION.match(headings.key(n))
            and headings.role(str(n)) == "station"
            and n not in (*candidates, *positions)
        ]
        if index in columns and index not in positions:
            candidates.append(index)
        # A "sensor" column may give the type of instrument, and not tell the sites apart.
        candidates.sort(key=lambda name: pd.Index(columns[name].values).has_duplicates)
        names = as_labels(columns[candidates[0]].values) if candidates else None
        if names is not None and "" in names.tolist():
            raise ValueError(f"The site in row {(names == '').argmax()} has no name. Give it one.")
        return cls(columns, names)

    def __len__(self) -> int:
        return next(iter(self.columns.values())).size

    def label(self, row: int) -> Any:
        return row if self.names is None else self.names[row].item()

    def variable(self, row: int) -> str | None:
        """The variable that a site measures, if it says."""
        column = find_column(self.columns, "variable")
        value = None if column is None else self.columns[column].values[row]
        return None if pd.isna(value) else as_text(value)


def _dataset_columns(grid: Grid, table: xr.Dataset) -> tuple[dict[Any, xr.Variable], Any]:
    variables = table.variables
    positions = [find_role(variables, "latitude"), find_role(variables, "longitude"), *grid.sizes]
    known = [variables[name].dims for name in positions if name in variables]
    dims = max(known, key=len, default=tuple(table.dims)[:1])
    if len(dims) > 1 or len({each for each in known if each}) > 1:
        raise ValueError(f"{_NO_TABLE} Give each coordinate along the same single dimension.")
    sizes = {dim: table.sizes[dim] for dim in dims} or {"site": 1}
    columns = {
        name: variable.to_base_variable().set_dims(sizes)
        for name, variable in variables.items()
        if variable.dims in (dims, ())
    }
    return columns, dims[0] if dims else None


def _frame_columns(grid: Grid, table: pd.DataFrame) -> tuple[dict[Any, xr.Variable], Any]:
    """Positions are read as in any table. Labels stay as they are, since they name the sensors."""
    columns = {name: column.to_numpy() for name, column in table.items()}
    index = None
    for level, name in enumerate(table.index.names):
        values = table.index.get_level_values(level)
        if name is not None or values.dtype.kind == "O":
            index = "index" if name is None else name
            columns.setdefault(index, values.to_numpy())
    # Spreadsheets leave empty rows behind.
    used = pd.DataFrame(columns).notna().any(axis=1).to_numpy()
    bare = {name: headings.split_units(str(name))[0] for name in columns}
    names = [
        name
        for name, own in bare.items()
        if headings.role(own) in headings.PLACING or (own != name and is_elevation(own))
    ]
    placed = pd.DataFrame({name: columns.pop(name)[used] for name in names if name != index})
    units = table.attrs.get("units")
    placed.attrs["units"] = units = units if isinstance(units, Mapping) else {}
    others = {
        n: xr.Variable("site", own[used], {"units": units[n]} if n in units else {})
        for n, own in columns.items()
    }
    read = frame_table(placed, "The site list", Options(model=Vocabulary.of(grid)))
    # A column such as "height" may only describe the sites, and then it may hold words.
    read.faults = {n: own for n, own in read.faults.items() if headings.role(n) in COORDINATES}
    return others | read.columns("site"), index


def _as_frame(table: pd.DataFrame | Mapping[Any, Any]) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return with_positions_as_columns(table, "The site list")
    # As objects, gaps among text stay gaps.
    lists = {name: np.asarray(values, object) for name, values in table.items()}
    if any(values.ndim > 1 for values in lists.values()):
        raise ValueError(_NO_TABLE)
    return of_lists(lists, "The site list", is_strict=True)


def _stations_of(dataset: xr.Dataset, file: File) -> pd.DataFrame:
    variables = dataset.variables
    anchor = find_role(variables, "latitude") or likeliest_station(variables)
    if anchor is None or len(dims := variables[anchor].dims) > 1:
        raise ValueError(f"{file.name} lists no stations: it needs positions along one dimension.")
    # A lone station may have a dimension for each coordinate.
    is_lone = all(dataset.sizes[dim] == 1 for dim in dims)
    along = {
        name: xr.Variable("site", own.values.ravel(), own.attrs)
        for name, own in variables.items()
        if own.dims == dims or (is_lone and own.shape in ((), (1,)) and not holds_dates(own))
    }
    label = likeliest_station(along)
    coords = station_coords(along, "site", skip=(label,))
    sites = pd.DataFrame({name: values for name, (values, _) in coords.items()})
    for name in station_variables(along, skip=(label, "station")):
        sites[name] = sites[name].map(headings.as_label)
    if label is not None or is_lone:
        sites["station"] = station_labels(dataset, label, dataset[anchor].size, file)
    sites.attrs["units"] = {n: own["units"] for n, (_, own) in coords.items() if "units" in own}
    return sites


def _usual_names(sites: pd.DataFrame) -> dict[Any, Any]:
    """The same names whatever the case of the header, or its word for stations and positions."""
    lower = Counter(name.lower() for name in sites)
    names = {name: name.lower() if lower[name.lower()] == 1 else name for name in sites}
    for role, usual in (COORDINATES | {"station": "station"}).items():
        found = [name for name in sites if headings.role(name) == role]
        if role == "station":
            texts = [n for n in sites if headings.role(n) is None and sites[n].dtype.kind == "O"]
            found = found or [n for n in texts[:1] if sites[n].is_unique and not sites[n].hasnans]
            # A "sensor" column may give the type of instrument, and an "id" may number the rows.
            found.sort(key=lambda n: (sites[n].duplicated().any(), headings.key(n) == "id"))
        if found and usual not in names.values():
            names[found[0]] = usual
    return names


def as_labels(values: np.ndarray) -> np.ndarray:
    """Whole numbers, or else text, which is empty for a gap."""
    numbers = pd.Series(values).infer_objects()
    if numbers.dtype.kind in "iuf" and (numbers % 1 == 0).all():
        return numbers.to_numpy(np.int64)
    return np.array(["" if pd.isna(value) else as_text(value) for value in values])
