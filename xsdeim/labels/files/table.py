"""Read a file's table into a DataFrame of numbers, text and times."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.files import numbers
from xsdeim.labels.files.columns import DATE_PARTS, find, key, role
from xsdeim.labels.files.dates import is_date
from xsdeim.labels.files.encoding import as_utf8, sheets_as_text
from xsdeim.labels.files.layout import Layout, find_layout
from xsdeim.labels.files.numbers import CellError
from xsdeim.labels.files.rows import find_rows, parse_rows
from xsdeim.labels.files.sources import File, is_netcdf, is_workbook, one_file
from xsdeim.labels.files.times import TimeOptions, find_times, iso_column, spelled_dates

_HEMISPHERES = {"latitude": "NS", "longitude": "EW"}


@dataclass(frozen=True)
class Options:
    """What the user, or a model, says about the files."""

    station: Any = None
    missing: Any = None
    times: TimeOptions = field(default_factory=TimeOptions)


@dataclass
class Table:
    """The index of ``frame`` is the line in the file, and its text is categorical.

    ``faults`` tells, for each column that is numbers but for some cell, what is wrong with it.
    ``stem`` stands in for the name of a station.
    """

    name: str
    stem: str
    frame: pd.DataFrame
    layout: Layout
    units: dict[str, str]
    faults: dict[str, str] = field(default_factory=dict)

    def place(self, row: int, column: Any) -> str:
        return f"{self.name}, line {self.frame.index[row]}, column {column!r}"

    @cached_property
    def _floats(self) -> set[str]:
        return set(_float_columns(self.frame))

    def is_numeric(self, column: str) -> bool:
        return column in self.faults or column in self._floats

    def numbers(self, column: str) -> np.ndarray:
        if column in self.faults:
            raise ValueError(self.faults[column])
        if not self.is_numeric(column):
            row = self.frame[column].notna().argmax()
            cell = self.frame[column].iloc[row]
            raise ValueError(f"{self.place(row, column)}: {cell!r} is not a number. Correct it.")
        return self.frame[column].to_numpy()

    def plain(self) -> pd.DataFrame:
        frame = self.frame.reset_index(drop=True)
        for name in frame.select_dtypes("datetimetz"):
            frame[name] = frame[name].dt.tz_convert(None)
        for name in frame.select_dtypes("category"):
            dates = None if role(name) == "station" else spelled_dates(frame[name])
            frame[name] = frame[name].to_numpy() if dates is None else dates
        frame.attrs["units"] = {name: own for name, own in self.units.items() if name in frame}
        return frame


def read_table(source: Any, options: Options | None = None) -> pd.DataFrame:
    """One file's table, with the units of its columns in ``attrs["units"]``.

    The columns that tell the time become one, named "time", in UTC. Missing values are NaN.
    Columns of stations stay text. A column of numbers with a cell that is none is an error.
    """
    file, options = one_file(source), options or Options()
    table = only_table(load_tables(file, file.read(), options), file)
    table = with_times(table, options) or table
    for name in table.faults:
        if role(name) != "note":
            table.numbers(name)
    return table.plain()


def only_table(tables: list[Table], file: File) -> Table:
    if len(tables) > 1:
        sheets = [table.stem for table in tables]
        raise ValueError(f"{file.name} has tables on the sheets {sheets}. Save one on its own.")
    return tables[0]


def load_tables(file: File, data: bytes, options: Options) -> list[Table]:
    """One table, or one for each sheet of a workbook that has any."""
    if is_netcdf(data):
        raise ValueError(f"{file.name} is netCDF, not a table. Open it with xarray.")
    if not is_workbook(data):
        data = as_utf8(data, file.name)
        return [_load(data, find_layout(data, file.name), file.name, file.stem, options)]
    found, refusal = [], ValueError(f"{file.name} is empty.")
    for title, text in sheets_as_text(data, file.name).items():
        name = f"{file.name}, sheet {title!r}"
        try:
            found.append((text, find_layout(text, name), name, title))
        except ValueError as error:
            refusal = error
    if not found:
        raise refusal
    tables = [_load(*each, options) for each in found]
    # Notes on a sheet of their own may look like a table, but not like one of numbers.
    tables = [each for each in tables if any(map(each.is_numeric, each.frame))] or tables
    return tables if len(tables) > 1 else [replace(tables[0], stem=file.stem)]


def with_times(table: Table, options: Options) -> Table | None:
    """With one column, the first, in place of those that tell the time. None if none does."""
    frame, chosen = table.frame, find(table.frame, options.station)
    stations = [name for name in frame if role(name) == "station" or name == chosen]
    if (found := find_times(frame, table.layout, stations, options.times, table.name)) is None:
        return None
    times, used = found
    others = frame.drop(columns=used).rename(columns={"time": "time (other)"})
    return replace(
        table,
        frame=pd.concat([pd.Series(times, frame.index, times.dtype, "time"), others], axis=1),
        units={name: own for name, own in table.units.items() if name not in used},
        faults={name: own for name, own in table.faults.items() if name not in used},
    )


def _float_columns(frame: pd.DataFrame) -> list[Any]:
    return [name for name, dtype in frame.dtypes.items() if dtype.kind == "f"]


def _load(data: bytes, layout: Layout, name: str, stem: str, options: Options) -> Table:
    names = layout.names
    if len(set(names)) < len(names):
        repeated = next(each for each in names if names.count(each) > 1)
        raise ValueError(
            f"{name}, line {layout.header + 1}: two columns are named {repeated!r}. Rename one."
        )
    words, codes = numbers.split_missing(options.missing)
    own_words, own_codes = numbers.split_missing(layout.preamble.get("missing"))
    words, codes = words | own_words, codes + own_codes
    labels = {n for n in names if role(n) in ("station", "time")}
    labels |= {find(names, options.station)}
    sample = {
        each: [row[n] for row in layout.sample if n < len(row) and row[n] not in words]
        for n, each in enumerate(names)
        if each not in labels
    }
    distinct = set().union(*sample.values())
    marks = numbers.decimal_marks(distinct)
    mark = "," if marks == {","} and layout.separator != "," else "."
    readable = {cell for cell in distinct if numbers.is_plain(cell, mark)}
    plain = {
        each
        for each, cells in sample.items()
        if set(cells) <= readable
        and (role(each) not in ("note", "units", "variable") or any(cells))
        and not (layout.separator == ";" and _is_unproven(cells))
    }
    gaps = [*words, *numbers.MISSING_WORDS]
    body = find_rows(data, layout, name)
    stamps = iso_column(names, layout.sample, options.times) - {find(names, options.station)}
    # pandas is quick where the whole column is as plain as its first rows.
    frame = parse_rows(body, layout, name, plain, stamps, mark, gaps)
    if frame is None and stamps:
        frame = parse_rows(body, layout, name, plain, set(), mark, gaps)
    if frame is None:
        frame = parse_rows(body, layout, name, None, set(), mark, gaps)
    assert frame is not None
    table = Table(name, stem, frame, layout, dict(layout.units))
    floats = set(_float_columns(frame))
    for column in names:
        if column not in labels and column not in floats and frame[column].dtype.kind != "M":
            _convert(table, column, marks, words)
    ndbc_codes = numbers.ndbc_codes(names)
    if ndbc_codes and re.match(r"[a-zA-Z\d]{5}([a-z]\d{4}|\d{5}|_|\.)", stem):
        table.stem = stem[:5]
    roles = {column: role(column) for column in _float_columns(frame)}
    for column, own in roles.items():
        if own in _HEMISPHERES:
            frame[column] = _degrees(table, column, codes)
        elif column in ndbc_codes:
            frame[column] = frame[column].where(frame[column] != ndbc_codes[column])
    unmeasured = (*_HEMISPHERES, "zone", *(DATE_PARTS if "year" in roles.values() else ["hour"]))
    measured = [column for column, own in roles.items() if own not in unmeasured]
    values = frame[measured].to_numpy(float)
    if (kept := numbers.without_codes(values, codes)) is not values:
        masked = pd.DataFrame(kept, frame.index, measured, copy=False)
        table.frame = pd.concat([frame.drop(columns=measured), masked], axis=1)[names]
    return table


def _degrees(table: Table, name: str, codes: list[float]) -> np.ndarray:
    """North or east, with any minutes, seconds and hemisphere from the columns that follow."""
    frame, hemispheres = table.frame, _HEMISPHERES[str(role(name))]
    values = frame[name].to_numpy()
    # A code for the readings, such as 0 or -99, may be a true position.
    is_beyond = np.abs(values) > (90 if hemispheres == "NS" else 360)
    values = np.where(is_beyond & np.isnan(numbers.without_codes(values, codes)), np.nan, values)
    is_turned: Any = False
    for other in frame.columns[frame.columns.get_loc(name) + 1 :][:3]:
        if part := re.fullmatch(
            rf"{key(name)[:2]}[a-z]*_(?:(min)(?:utes)?|sec(?:onds)?)", key(other)
        ):
            if key(name).endswith(("deg", "degrees")):
                extra = np.nan_to_num(table.numbers(other)) / (60 if part[1] else 3600)
                values = values + np.copysign(extra, values)
        elif frame[other].dtype == "category" and {*frame[other].cat.categories} <= {*hemispheres}:
            is_turned = (frame[other] == hemispheres[1]).to_numpy()
        else:
            break
    if numbers.counts_backwards(f"{name} {table.units.get(name, '')}"):
        table.units.pop(name, None)
        # Under "°W", some write 77 and some -77. Only beside positive ones is -77 east.
        return -values if (values > 0).any() else values
    return np.where(is_turned, -np.abs(values), values)


def _is_unproven(cells: list[str]) -> bool:
    return (
        numbers.may_be_thousands(cells)
        and not numbers.decimal_marks(cells)
        and (any("." in cell or "," in cell for cell in cells))
    )


def _convert(table: Table, name: str, marks: set[str], words: set[str]) -> None:
    """Make numbers of a column of text, if that is what it mostly holds."""
    column = table.frame[name].array
    cells = ["" if cell in words else cell for cell in column.categories]
    try:
        if role(name) in _HEMISPHERES:
            values = numbers.parse_angles(cells, _HEMISPHERES[role(name) or ""])
        elif role(name) in ("units", "variable") and any(cells):
            return
        else:
            values, units = numbers.parse_numbers(cells, marks, table.layout.separator)
            table.units.update({name: units} if units else {})
    except CellError as error:
        given = [cell for cell in cells[:200] if not numbers.is_missing(cell)]
        numeric = [
            c for c in given if re.match(r"[<>~(]?[-+]?\d", numbers.normal(c)) and not is_date(c)
        ]
        is_expected = role(name) in ("value", *_HEMISPHERES)
        if is_expected or (numeric and 3 * len(numeric) >= len(given) and role(name) != "note"):
            place = table.place((column.codes == error.position).argmax(), name)
            table.faults[name] = f"{place}: {cells[error.position]!r} {error}"
    else:
        table.frame[name] = np.append(values, np.nan)[column.codes]
