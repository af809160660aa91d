"""Open station files as one array of times by stations."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.files.columns import role
from xsdeim.labels.files.frames import frame_table, is_frame, type_name
from xsdeim.labels.files.loading import load_tables
from xsdeim.labels.files.netcdf import dataset_series, is_utc, load_dataset
from xsdeim.labels.files.series import AbsentVariable, Choice, Series, table_series
from xsdeim.labels.files.sources import File, find_files, is_netcdf, names_files
from xsdeim.labels.files.table import Options, Table, selected, with_times
from xsdeim.labels.files.times import TimeOptions
from xsdeim.labels.files.vocabulary import Vocabulary
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.valid_time import with_valid_times
from xsdeim.labels.names import SensorIndex, abridged, as_text, station_variables
from xsdeim.labels.readings.assembly import assemble
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times, edge_names
from xsdeim.labels.time.zones import as_zone
from xsdeim.labels.units import conversion
from xsdeim.messages import warn

Path = str | PathLike[str]
_Loaded = tuple[File | None, Table | xr.Dataset]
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
    names: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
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
        The zone of times that state none, such as ``"Europe/Oslo"``. UTC by default. Plain
        dates are never moved.
    names : list of str, optional
        The names of the columns, for files without a header.
    where : dict, optional
        For some columns, the value or the list of values of the rows to keep, such as
        ``{"Q_FLAG": ["", None]}``. Both of those stand for an empty cell.

    Returns
    -------
    DataArray
        Along ``time``, sorted and in UTC, and ``station``, whose labels are text. Gaps are NaN.
        It has ``lat``, ``lon``, ``elevation``, ``units`` and the bounds of the times where the
        files do. Files with a header and no rows give an empty array.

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
    if isinstance(names, str) or not isinstance(where, Mapping | None):
        raise TypeError("names must be a list of names, and where a dict of column to values.")
    headings = None if names is None else tuple(map(str, names))
    options = Options(station, missing, TimeOptions(dayfirst, zone), headings, where or {})
    files = find_files(source)
    parts = _series(_load(files, options), files, Choice(value, station), options)
    return assemble([_in_units(part, units) for part in parts], options.model)


def from_files(source: Any, grid: Grid, clock: Clock | Times) -> Any:
    """Open a path, or a list or a dict of them, for a model. Others pass through."""
    return from_tables(source, grid, clock) if names_files(source) else source


def as_xarray(
    source: Any, grid: Grid, clock: Clock | Times, sensors: SensorIndex | None = None
) -> xr.DataArray | xr.Dataset:
    """Readings in any form."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        return with_valid_times(source, grid.time_dim, [grid.member_dim])  # type: ignore[type-var]
    if sensors is not None and _is_plain_array(source, grid, sensors):
        coords = {grid.time_dim: source.index.to_numpy(), "sensor": list(map(as_text, source))}
        return xr.DataArray(source.to_numpy(), coords, list(coords), attrs=dict(source.attrs))
    if not names_files(source) and not is_frame(source):
        raise TypeError(
            "Readings must be a path, or a DataArray, a Dataset or a pandas DataFrame with labels, "
            f"not {type_name(source)}. Model.observe shows the form."
        )
    return from_tables(source, grid, clock, sensors)


def _is_plain_array(source: Any, grid: Grid, sensors: SensorIndex) -> bool:
    """A frame of floats by dates and sensors leaves nothing to find, so a live step is quick."""
    return (
        isinstance(source, pd.DataFrame)
        and isinstance(source.index, pd.DatetimeIndex)
        and source.index.tz is None
        and source.index.name in (None, grid.time_dim)
        and not source.index.hasnans
        and source.index.is_unique
        and not isinstance(source.attrs.get("units"), Mapping)
        and source.to_numpy().dtype.kind == "f"
        and sensors.count(source.columns) == source.shape[1]
    )


def from_tables(
    source: Any, grid: Grid, clock: Clock | Times, sensors: SensorIndex | None = None
) -> Any:
    """Files, a DataFrame, a Series or a dict as xarray, with a variable for each of the model's.

    The model's variables, coordinates, calendar and ``sensors`` stand in for the arguments of
    `open_readings`.
    """
    model = Vocabulary.of(grid, sensors)
    options = Options(times=TimeOptions.of(clock, grid.time_dim), model=model)
    if names_files(source):
        files = find_files(source)
        loaded = list(_load(files, options, needs_times=len(files) > 1 or clock.kind != "steps"))
    else:
        table = frame_table(source, "The table", options)
        files, loaded = [], [(None, with_times(table, options) or table)]
    file, first = loaded[0]
    is_whole = len(loaded) == 1 and file is not None and file.station is None
    if (
        is_whole
        and isinstance(first, xr.Dataset)
        and station_variables(first.variables)
        and is_utc(first)
    ):
        return as_xarray(first, grid, clock)
    has_times = isinstance(first, xr.Dataset) or "time" in first.frame
    if not has_times and isinstance(first, Table):
        counted = first.frame.assign(time=np.arange(len(first.frame)))[["time", *first.frame]]
        loaded = [(file, replace(first, frame=counted))]

    def read(name: Any) -> xr.DataArray | None:
        parts = _series(loaded, files, Choice(name, model=model), options, name is not None)
        if not has_times and any(part.labels and not part.is_wide for part in parts):
            raise ValueError(f"A long table needs a column of times. Name it {grid.time_dim!r}.")
        # A wide table names any variable in its headings.
        if not parts or (name is not None and parts[0].is_wide):
            return None
        if name is not None:
            # The sensors of several variables are labelled "station:variable".
            parts = [
                replace(p, labels=[n.removesuffix(f":{name}") for n in p.labels]) for p in parts
            ]
        readings = assemble([_in_units(part, None) for part in parts], model)
        renamed = dict(
            zip(
                ["time", *edge_names("time")],
                [grid.time_dim, *edge_names(grid.time_dim)],
                strict=True,
            )
        )
        renamed = {
            old: new for old, new in renamed.items() if old in readings.coords and old != new
        }
        readings = readings.rename(renamed | {"station": "sensor"})
        return readings if has_times else readings.drop_vars([grid.time_dim])

    several = grid.fields if len(model.variables) > 1 else ()
    held = {f.name: _in_one_unit(own, f) for f in several if (own := read(f.name)) is not None}
    if not held:
        readings = read(None)
        return (
            readings
            if readings is None or readings.name in model.variables
            else readings.rename(None)
        )
    return xr.merge([own.rename(name) for name, own in held.items()], "no_conflicts", "outer")


def _in_one_unit(readings: xr.DataArray, field: Field) -> xr.DataArray:
    """The variables of a Dataset cannot each have units that vary between the stations."""
    if "units" not in readings.coords:
        return readings
    stated = readings["units"].values
    maps = [conversion(own or None, field.units, "the readings", {}, field.attrs) for own in stated]
    factors, offsets = np.transpose(maps)
    return readings.copy(data=readings.values * factors + offsets).drop_vars("units")


def _load(files: list[File], options: Options, needs_times: bool = True) -> Iterator[_Loaded]:
    for file in files:
        data = file.read()
        if is_netcdf(data):
            yield file, load_dataset(file, data)
            continue
        tables = [selected(table, options.where) for table in load_tables(file, data, options)]
        del data
        timed = [own for table in tables if (own := with_times(table, options))]
        if needs_times and not timed:
            raise ValueError(
                f"{tables[0].header}: none of the columns {abridged(tables[0].layout.names)} "
                "holds times. Give each time a row, and name their column 'time'."
            )
        yield from ((file, table) for table in timed or tables)


def _series(
    loaded: Any, files: list[File], choice: Choice, options: Options, may_lack: bool = False
) -> list[Series]:
    folders = _station_folders(files) if files else {}
    parts, lacking = [], []
    for file, own in loaded:
        try:
            if isinstance(own, xr.Dataset):
                parts.append(dataset_series(own, file, choice, options, file.station))
            elif file is None:
                parts.append(table_series(own, choice, None, True))
            else:
                is_alone = len(files) == 1 and (own.name == file.name or own.stem == file.stem)
                own = replace(own, stem=folders[file.path]) if folders else own
                parts.append(table_series(own, choice, file.station, is_alone))
        except AbsentVariable as error:
            lacking.append((file and file.name, error))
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
