"""Open station files as one array of times by stations."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from dask.utils import format_bytes

from xsdeim.labels.files.columns import role
from xsdeim.labels.files.loading import load_tables
from xsdeim.labels.files.netcdf import dataset_series, is_utc, load_dataset
from xsdeim.labels.files.series import AbsentVariable, Choice, Series, table_series
from xsdeim.labels.files.sources import File, find_files, is_netcdf, names_files
from xsdeim.labels.files.table import Options, Table, with_times
from xsdeim.labels.files.times import TimeOptions
from xsdeim.labels.files.zones import as_zone
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.names import abridged, find_coordinate, loose, station_variables
from xsdeim.labels.sites.lists import coordinate_values
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.units import conversion
from xsdeim.messages import warn

Path = str | PathLike[str]
_Loaded = tuple[File, Table | xr.Dataset]
_PERIOD = re.compile(r"(19|20)\d\d([-_]?\d\d){0,2}|\d\d")
_SCALED_UNITS = re.compile(r"(0\.0*1) ?([^\d\s].*)")


def open_readings(
    source: Path | Sequence[Path] | Mapping[Any, Path | Sequence[Path]],
    *,
    value: str | None = None,
    station: str | None = None,
    units: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    dayfirst: bool | None = None,
    timezone: Any = None,
) -> xr.DataArray:
    """Read station files: wide or long tables, a file for each station, or CF netCDF.

    The encoding, separator, decimal mark, header and form of the dates are found from the file.
    Where it could mean two things, the error names the argument that settles it.

    Parameters
    ----------
    source : path, URL or glob, a list of them, or a dict of station to them
        Text or netCDF, which may be compressed, or ``.xlsx`` with the ``excel`` extra.
    value : str, optional
        The column or variable with the readings, or an entry of a ``variable`` column.
    station : str, optional
        The column or variable that names the stations, or else the name of a lone file's only
        station. A file that names no station is named after itself.
    units : str, optional
        The units that the values are in, in place of the file's. Tenths are ``"0.1 degC"``.
    missing : number, str or a list of them, optional
        Marks for a gap, besides the usual words and codes such as -9999.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the file shows it.
    timezone : str or tzinfo, optional
        The zone of times that state none, such as ``"Europe/Oslo"``. UTC by default.

    Returns
    -------
    DataArray
        Along ``time``, sorted and in UTC, and ``station``, whose labels are text. Gaps are NaN.
        It has ``lat``, ``lon`` and ``units`` where the files do.

    Examples
    --------
    >>> import pathlib, tempfile, xsdeim
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "buoys.csv")
    ...     _ = path.write_text("Date;West [degC];East [degC]\\n16.04.2010;29,6;-9999\\n")
    ...     readings = xsdeim.open_readings(path)
    >>> readings.station.values.tolist(), readings.values.tolist(), readings.units
    (['West', 'East'], [[29.6, nan]], 'degC')
    """
    if dayfirst not in (None, True, False):
        raise TypeError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    for name, given in {"value": value, "station": station, "units": units}.items():
        if not isinstance(given, str | int | None):
            raise TypeError(f"{name} must be one name, not {given!r}.")
    zone = None if timezone is None else as_zone(timezone)
    options = Options(station, missing, TimeOptions(dayfirst, zone))
    files = find_files(source)
    parts = _series(_load(files, options), files, Choice(value, station), options)
    return _assemble([_in_units(part, units) for part in parts])


def from_files(source: Any, grid: Grid, clock: Clock | Times) -> Any:
    """What `SensorNetwork.read` takes, from a path or a list or dict of them. Others pass through.

    The model's variables, coordinates and calendar stand in for the arguments of `open_readings`.
    """
    if not names_files(source):
        return source
    times = TimeOptions(kind=clock.kind, calendar=clock.calendar, name=grid.time_dim)
    options, files = Options(times=times), find_files(source)
    names = tuple(field.name for field in grid.fields if field.name is not None)
    positions = tuple(dict.fromkeys(n for field in grid.fields for n in grid.spatial_coords(field)))
    choice = Choice(variables=names, positions=positions)
    loaded = list(_load(files, options, needs_times=len(files) > 1 or clock.kind != "steps"))
    file, first = loaded[0]
    if len(loaded) == 1 and file.station is None:
        if isinstance(first, xr.Dataset) and station_variables(first.variables) and is_utc(first):
            return first
        if isinstance(first, Table) and "time" not in first.frame:
            return first.plain()
    by_variable = {}
    for name in names if len(names) > 1 else ():
        parts = _series(loaded, files, replace(choice, value=name), options, may_lack=True)
        if parts:
            readings = _assemble([_in_units(part, None) for part in parts])
            by_variable[name] = _as_list(readings, grid).assign(variable=str(name))
    if by_variable:
        return pd.concat(by_variable.values(), ignore_index=True)
    parts = _series(loaded, files, choice, options)
    readings = _assemble([_in_units(part, None) for part in parts])
    if all(part.is_wide for part in parts):
        return readings.rename(time=grid.time_dim)
    return _as_list(readings, grid)


def _load(files: list[File], options: Options, needs_times: bool = True) -> Iterator[_Loaded]:
    for file in files:
        data = file.read()
        if is_netcdf(data):
            yield file, load_dataset(file, data)
            continue
        tables = load_tables(file, data, options)
        del data
        timed = [own for table in tables if (own := with_times(table, options))]
        if needs_times and not timed:
            raise ValueError(
                f"{tables[0].name}, line {tables[0].layout.header + 1}: none of the columns "
                f"{abridged(tables[0].layout.names)} holds times. Give each time a row, and name "
                "their column 'time'."
            )
        tables = timed or tables
        yield from ((file, table) for table in tables)


def _series(
    loaded: Any, files: list[File], choice: Choice, options: Options, may_lack: bool = False
) -> list[Series]:
    folders = _station_folders(files)
    parts, lacking = [], []
    for file, own in loaded:
        try:
            if isinstance(own, xr.Dataset):
                parts.append(dataset_series(own, file, choice, options, file.station))
            else:
                is_alone = len(files) == 1 and (own.name == file.name or own.stem == file.stem)
                own = replace(own, stem=folders[file.path]) if folders else own
                parts.append(table_series(own, choice, file.station, is_alone))
        except AbsentVariable as error:
            lacking.append((file.name, error))
    if lacking and not may_lack:
        if not parts:
            raise ValueError(str(lacking[0][1]))
        warn(f"Leaving out files without {choice.value!r}: {abridged([n for n, _ in lacking])}.")
    # "temp" and "temperature" are one thing, and "temp" and "rh" two.
    held = {p.name[:3].lower(): p.name for p in parts if p.name and role(p.name) == "quantity"}
    if len(held) > 1 and choice.value is None:
        warn(f"Taking the files' {list(held.values())} for one variable. If not, pass value=.")
    return parts


def _station_folders(files: list[File]) -> dict[str, str]:
    """With a folder for each station, the files all have one name, or are named for their dates."""
    stems = {file.stem for file in files}
    if len(stems) == 1 or all(map(_PERIOD.fullmatch, stems)):
        for level in range(min(len(file.location.parents) for file in files)):
            names = {file.path: file.location.parents[level].name for file in files}
            if len({*names.values()}) > 1 and not all(map(_PERIOD.fullmatch, names.values())):
                return names
    return {}


def _in_units(part: Series, units: str | None) -> Series:
    if units is not None:
        for own in [own for own in dict.fromkeys(part.units) if own and _differ(own, units)]:
            warn(
                f"{part.file} gives its units as {own!r}. Taking the values to be in {units!r}, as "
                "told, without converting them."
            )
        part = replace(part, units=[units] * len(part.labels))
    scaled = [_SCALED_UNITS.fullmatch(own or "") for own in part.units]
    if not any(scaled):
        return part
    # Dividing gives 12.8 from 128 exactly, and multiplying does not.
    divisors = np.array([round(1 / float(each[1])) if each else 1 for each in scaled])
    plain = [each[2] if each else own for each, own in zip(scaled, part.units, strict=True)]
    return replace(part, values=part.values / divisors[part.owners], units=plain)


def _differ(one: str, other: str) -> bool:
    try:
        return not np.allclose(conversion(one, other, "the file"), (1, 0))
    except ValueError:
        return False


def _spelling(label: str) -> str:
    return loose(label).rstrip(".")


def _assemble(parts: list[Series]) -> xr.DataArray:
    kinds = {part.times.dtype.kind.replace("i", "f"): part.file for part in parts}
    if len(kinds) > 1:
        raise ValueError(
            f"The times of {list(kinds.values())} are of different kinds or calendars. Open them "
            "one by one."
        )
    stamps = (
        np.concatenate([p.times.ravel() for p in parts]) if parts[1:] else parts[0].times.ravel()
    )
    if not stamps.size:
        raise ValueError(f"{parts[0].file} holds no readings.")
    if (stamps[1:] >= stamps[:-1]).all():
        is_new = np.append(True, stamps[1:] != stamps[:-1])
        times, is_new[0] = stamps[is_new], False
        steps = is_new.cumsum()
    else:
        steps, times = pd.factorize(stamps, sort=True)
    ends = np.cumsum([part.times.size for part in parts])[:-1]
    rows = [own.reshape(p.times.shape) for own, p in zip(np.split(steps, ends), parts, strict=True)]
    try:
        return _fill(parts, rows, times, _spelling)
    except _TwoStations:
        return _fill(parts, rows, times, str)


class _TwoStations(Exception):
    """Labels such as "a" and "A" have different readings at one time."""


def _fill(
    parts: list[Series], rows: list[np.ndarray], times: np.ndarray, key: Callable[[str], str]
) -> xr.DataArray:
    numbers: dict[str, int] = {}
    places = [np.array([numbers.setdefault(key(n), len(numbers)) for n in p.labels]) for p in parts]
    _check_memory(len(times), len(numbers), parts)
    spellings: list[Counter[str]] = [Counter() for _ in numbers]
    units: list[str | None] = [None] * len(numbers)
    coords: dict[str, tuple[dict[int, Any], dict[str, Any]]] = {}
    values = np.full((len(times), len(numbers)), np.nan)
    for part, own_rows, own_places in zip(parts, rows, places, strict=True):
        counts = np.bincount(part.owners.ravel(), minlength=len(part.labels))
        maps = np.tile([1.0, 0.0], (len(part.labels), 1))
        for n, (label, place) in enumerate(zip(part.labels, own_places, strict=True)):
            spellings[place][label] += counts[n]
            units[place] = units[place] or part.units[n]
            if part.units[n] not in (None, units[place]):
                maps[n] = conversion(part.units[n], units[place], f"{label!r} in {part.file}")
        for name, (own, attrs) in part.coords.items():
            known, first = coords.setdefault(name, ({}, attrs))
            if attrs.get("units") != first.get("units") and name not in ("lat", "lon"):
                factor, offset = conversion(attrs.get("units"), first.get("units"), repr(name))
                own = own if (factor, offset) == (1, 0) else own * factor + offset
            for place, each in zip(own_places, own, strict=True):
                if pd.notna(each):
                    known.setdefault(place, each)
        given = part.values
        if (maps != (1, 0)).any():
            given = given * maps[part.owners, 0] + maps[part.owners, 1]
        present = ~np.isnan(given)
        cells, flat = own_places[part.owners] + own_rows * len(numbers), values.reshape(-1)
        cells, given = (x.ravel() if present.all() else x[present] for x in (cells, given))
        other = None if part is parts[0] else flat[cells]
        flat[cells] = given
        if other is None and (cells[1:] > cells[:-1]).all():
            continue
        # Among repeats one is kept, so that the others show up as different from it.
        other = flat[cells] if other is None else np.where(np.isnan(other), flat[cells], other)
        unequal = np.flatnonzero(other != given)
        if (clashes := unequal[~np.isclose(other[unequal], given[unequal], 1e-7, 0)]).size:
            step, place = divmod(cells[at := clashes[0]], len(numbers))
            if len(spellings[place]) > 1:
                raise _TwoStations
            line = "" if part.lines is None else f", line {part.lines[present.nonzero()[0][at]]}"
            raise ValueError(
                f"{part.file}{line}: the station {next(iter(spellings[place]))!r} reads "
                f"{given[at]:g} at {pd.Index(times)[step]}, and elsewhere {other[at]:g}. Keep one. "
                "If they are different stations or variables, name the column with station= or "
                "value= of open_readings; if the clock was put back, pass timezone=."
            )
    labels = np.array([each.most_common(1)[0][0] for each in spellings])
    along = {
        name: ("station", pd.Series(known).reindex(range(len(labels))).to_numpy(), attrs)
        for name, (known, attrs) in coords.items()
        if known
    }
    attrs = {k: v for k, v in parts[0].attrs.items() if all(p.attrs.get(k) == v for p in parts)}
    if len(set(units)) > 1:
        along["units"] = ("station", np.array([own or "" for own in units]), {})
    elif units[0] is not None:
        attrs["units"] = units[0]
    names = {part.name for part in parts}
    return xr.DataArray(
        values,
        {"time": times, "station": ("station", labels, {"cf_role": "timeseries_id"}), **along},
        ("time", "station"),
        names.pop() if len(names) == 1 else None,
        attrs,
    )


def _check_memory(n_times: int, n_stations: int, parts: list[Series]) -> None:
    needed, available = 8 * n_times * n_stations, psutil.virtual_memory().available
    if needed > available / 2:
        files = parts[0].file + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
        raise ValueError(
            f"{files}: {n_times:,} times by {n_stations:,} stations need {format_bytes(needed)} "
            f"of memory, and {format_bytes(available)} is free. Check that station= is the right "
            "column, round the times so that stations share them, or open fewer at once."
        )


def _as_list(readings: xr.DataArray, grid: Grid) -> pd.DataFrame:
    """A long table, in which a sensor that is never mentioned is an outage."""
    kept = readings.notnull().values
    kept[0], kept[:, 0] = True, kept[:, 0] | ~kept.any(axis=1)
    rows, columns = kept.nonzero()
    table = {grid.time_dim: readings["time"].values[rows], "value": readings.values[kept]}
    along = {n: v for n, v in readings.coords.variables.items() if v.dims == ("station",)}
    table |= {name: each.values[columns] for name, each in along.items()}
    # A column has no attributes, so levels must be in the grid's units.
    for field in grid.fields:
        for name, own in grid.spatial_coords(field).items():
            if (found := find_coordinate(along, name, own)) not in (None, "lat", "lon"):
                table[found] = coordinate_values(along, found, name, own)[columns]
    if "units" in readings.attrs:
        table["units"] = readings.attrs["units"]
    return pd.DataFrame(table)
