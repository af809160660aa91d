"""Open station files as one array of times by stations."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.files.cf.netcdf import dataset_series, load_dataset
from xsdeim.labels.files.columns import role
from xsdeim.labels.files.loading import load_tables
from xsdeim.labels.files.options import Options, TimeOptions
from xsdeim.labels.files.roles import AbsentVariable
from xsdeim.labels.files.series import Series, table_series
from xsdeim.labels.files.table import Table, selected
from xsdeim.labels.files.text.sources import File, find_files, is_netcdf
from xsdeim.labels.files.times.parsing import with_times
from xsdeim.labels.names import abridged
from xsdeim.labels.readings.assembly import assemble
from xsdeim.labels.time.zones import as_zone
from xsdeim.labels.units import conversion, is_convertible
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
    encoding: str | None = None,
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
    encoding : str, optional
        That of a text file, such as ``"cp1250"``. By default it is found from the file.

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
    times = TimeOptions(dayfirst, zone)
    options = Options(value, station, missing, times, headings, where or {}, encoding=encoding)
    files = find_files(source)
    parts = find_series(load(files, options), files, options)
    return assemble([in_units(part, units) for part in parts], options.model)


def load(files: list[File], options: Options, needs_times: bool = True) -> Iterator[_Loaded]:
    for file in files:
        if not (data := file.read()).strip() and len(files) > 1:
            # A transfer that has only begun must not hold up the files that have arrived.
            warn(f"Leaving out {file.name}, which is empty.")
            continue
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


def find_series(
    loaded: Any, files: list[File], options: Options, may_lack: bool = False
) -> list[Series]:
    folders = _station_folders(files) if files else {}
    parts, lacking = [], []
    for file, own in loaded:
        try:
            if isinstance(own, xr.Dataset):
                parts.append(dataset_series(own, file, options, file.station))
            elif file is None:
                parts.append(table_series(own, options, None, True))
            else:
                is_alone = len(files) == 1 and (own.name == file.name or own.stem == file.stem)
                own = replace(own, stem=folders[file.path]) if folders else own
                parts.append(table_series(own, options, file.station, is_alone))
        except AbsentVariable as error:
            lacking.append((file and file.name, error))
    if not parts and not lacking:
        raise ValueError("All the files are empty.")
    if lacking and not may_lack:
        if not parts:
            raise ValueError(str(lacking[0][1]))
        warn(f"Leaving out files without {options.value!r}: {abridged([n for n, _ in lacking])}.")
    # "temp" and "temperature" are one thing, and "temp" and "rh" two.
    held = {p.name[:3].lower(): p.name for p in parts if p.name and role(p.name) == "quantity"}
    if len(held) > 1 and options.value is None:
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


def in_units(part: Series, units: str | None) -> Series:
    if units is not None:
        for own in [own for own in dict.fromkeys(part.units) if _differ(own, units)]:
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


def _differ(one: str | None, other: str) -> bool:
    return is_convertible(one, other) and not np.allclose(conversion(one, other, ""), (1, 0))
