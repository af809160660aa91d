"""Read a file's table into a DataFrame of numbers, text and times."""

import io
import itertools
import re
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.files import numbers
from xsdeim.labels.files.columns import DATE_PARTS, clean, find, key, role, split_units
from xsdeim.labels.files.dates import is_date
from xsdeim.labels.files.encoding import as_utf8, sheets_as_text
from xsdeim.labels.files.layout import (
    COMMENT,
    SPACES,
    Layout,
    find_layout,
    read_preamble,
    split_line,
)
from xsdeim.labels.files.numbers import CellError
from xsdeim.labels.files.sources import File, is_netcdf, is_workbook, one_file
from xsdeim.labels.files.times import TimeOptions, find_times, iso_column, spelled_dates

_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|mean|average|count):?", re.IGNORECASE)
_WIDE = 100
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
    body = _body(data, layout, name)
    stamps = iso_column(names, layout.sample, options.times) - {find(names, options.station)}
    # pandas is quick where the whole column is as plain as its first rows.
    frame = _parse(body, layout, name, plain, stamps, mark, gaps)
    if frame is None and stamps:
        frame = _parse(body, layout, name, plain, set(), mark, gaps)
    if frame is None:
        frame = _parse(body, layout, name, None, set(), mark, gaps)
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


def _body(data: bytes, layout: Layout, name: str) -> tuple[bytes, int]:
    """The rows, with comments and repeated headers left as empty lines, and no footer.

    They begin at the offset that is returned, which spares most files a copy.
    """
    above = list(itertools.islice(io.BytesIO(data), layout.start))
    body, offset = data, sum(map(len, above))
    for heading in filter(bytes.strip, above[layout.header :]):
        if body.find(b"\n" + heading, offset) >= 0:
            body, offset = body[offset:].replace(b"\n" + heading, b"\n\n"), 0
    # One byte is far quicker to look for than several.
    marks = (b"#", b"%", b"//", b"======")
    if any(body.find(mark[:1], offset) >= 0 and body.find(mark, offset) >= 0 for mark in marks):
        body, offset = body[offset:], 0
        comment = re.compile(f"(?m)\n{COMMENT}.*".encode())
        for found in dict.fromkeys(comment.findall(body)):
            if _starts_another_table(text := found.decode().strip(), layout):
                at = layout.start + 2 + body.count(b"\n", 0, body.index(found))
                raise ValueError(f"{name}, line {at}: {text!r} begins another table. Split them.")
        body = comment.sub(b"\n", body)
    end = len(body)
    while (start := body.rfind(b"\n", offset, end)) >= 0:
        line = body[start + 1 : end].decode()
        row = split_line(line, layout.separator)
        cells = [cell for cell in row if cell]
        above_it = body[body.rfind(b"\n", 0, start) + 1 : start]
        is_apart = not above_it.strip(b" \t" + layout.separator.encode())
        is_note = len(cells) == 1 and (
            len(row) == 1 or is_apart or ": " in line or line.count(" ") > 5
        )
        if layout.separator == SPACES or is_apart:
            is_note |= len(row) != len(layout.names) and not any(map(numbers.is_number, cells))
        is_note |= re.match(COMMENT, line) is not None
        if cells and (cells[0][0].isdigit() or not (is_note or _SUMMARY.fullmatch(cells[0]))):
            break
        if cells and not is_note and any(map(is_date, cells)):
            break
        end = start
    return (body if len(body) - end < 2 and not body[end:].strip() else body[:end]), offset


def _starts_another_table(comment: str, layout: Layout) -> bool:
    """As where files were joined, and the next is of another station or has other columns."""
    stated = read_preamble([comment], layout.separator)
    if any(
        own in ("station", "units", "zone") and layout.preamble.get(own, text) != text
        for own, text in stated.items()
    ):
        return True
    names = [split_units(n)[0] for n in split_line(comment.lstrip("#%/ "), layout.separator)]
    return len(names) == len(layout.names) and names[0] == layout.names[0] and names != layout.names


def _parse(
    body: tuple[bytes, int],
    layout: Layout,
    name: str,
    plain: set[str] | None,
    stamps: set[str],
    mark: str,
    gaps: list[str],
) -> pd.DataFrame | None:
    """None if the ``plain`` numbers or the ``stamps`` are not that. Without ``plain``, all text."""
    names, first = layout.names, layout.start + 1
    (stream := io.BytesIO(body[0])).seek(body[1])
    # Spare columns catch what pandas would drop, or take for an index.
    width = max([len(names), *map(len, layout.sample)]) + 1
    dated = [names.index(each) for each in stamps]
    types: dict[int, Any] = {n: object for n in range(width) if n not in dated}
    for n in types if plain is not None else ():
        if n >= len(names) or names[n] in (plain or ()):
            types[n] = float if n < len(names) else np.float32
        elif role(names[n]) == "station" and width < _WIDE and _has_words(layout, n):
            types[n] = "category"
    floats = {n for n, own in types.items() if own in (float, np.float32)}
    reading: dict[str, Any] = {
        "dtype": types,
        "na_values": {n: [""] for n in range(width)} | dict.fromkeys(floats, gaps),
    }
    # pandas spends longer on a column's own settings than on some thousand cells.
    if is_wide := len(floats) > _WIDE:
        texts = dict.fromkeys(types.keys() - floats, lambda cell: cell or None)
        reading = {"converters": texts, "na_values": gaps, "low_memory": False}
    too_many = (
        f"more fields than the header's {len(names)}. Name every column, and put quotes around "
        "cells that hold the separator, such as numbers with a decimal comma."
    )
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            # Older pandas warns of stamps in several zones, which are then read as text.
            warnings.simplefilter("ignore", FutureWarning)
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if layout.separator == SPACES else layout.separator,
                names=range(width),
                index_col=False,
                parse_dates=dated,
                date_format="ISO8601",
                keep_default_na=False,
                decimal=mark,
                skipinitialspace=True,
                skip_blank_lines=False,
                **reading,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        if where := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            line, problem = first + int(where[1]), "a quote is never closed. Close it."
        else:
            where = re.search(r"in line (\d+)", str(error))
            line, problem = first + (int(where[1]) - 1 if where else 0), too_many
        raise ValueError(f"{name}, line {line}: {problem}") from None
    except (TypeError, ValueError):
        if plain is None:
            raise
        return None
    kinds = [dtype.kind for dtype in frame.dtypes]
    if any(kinds[n] != "M" for n in dated) or any(kinds[n] not in "fiu" for n in floats):
        return None
    # Before version 3, pandas gives a stamp without a zone that of the row above.
    if pd.__version__.startswith("2.") and any(frame[n].dt.tz is not None for n in dated):
        return None
    # pandas may make numbers of categories, and lose their leading zeros.
    named = [frame[n].cat.categories for n, own in types.items() if own == "category"]
    if any(each.inferred_type != "string" for each in named):
        return None
    if is_wide:
        # As one block, which later steps pass on without a look at each column.
        others = [frame.pop(n) for n in (*dated, *texts)]
        block = pd.DataFrame(frame.to_numpy(float), None, frame.columns, copy=False)
        frame = pd.concat([*others, block], axis=1).sort_index(axis=1)
    for n in types.keys() - floats:
        frame[n] = _categories(frame[n], name, first)
    frame.index = pd.RangeIndex(first, first + len(frame))
    if (spare := frame.iloc[:, len(names) :].notna().any(axis=1)).any():
        raise ValueError(f"{name}, line {spare.idxmax()}: {too_many}")
    frame = frame.iloc[:, : len(names)].set_axis(names, axis=1)
    if frame.iloc[:, 0].hasnans:
        frame = frame.dropna(how="all")
    if layout.separator == SPACES and frame.iloc[:, -1].hasnans:
        lines = body[0][body[1] :].split(b"\n")
        for line in frame.index[frame.iloc[:, -1].isna()]:
            if len(lines[line - first].split()) < len(names):
                raise ValueError(
                    f"{name}, line {line}: fewer fields than the header's {len(names)}, and spaces "
                    "do not show which is absent. Write NaN for it."
                )
    return frame.copy(deep=False)


def _has_words(layout: Layout, column: int) -> bool:
    cells = (row[column] for row in layout.sample if row[column:])
    return any(cell and not numbers.is_number(cell) for cell in cells)


def _categories(column: pd.Series, name: str, first: int) -> pd.Categorical:
    """Cleaned text. The work is done once for each distinct cell."""
    if column.dtype == "category":
        codes, cells = column.cat.codes.to_numpy(), column.cat.categories.to_numpy(object)
    else:
        codes, cells = pd.factorize(column.to_numpy())
    joined = "\0".join(cells)
    if "\n" in joined:
        for position, cell in enumerate(cells):
            if "\n" in cell and re.search(r"\n.*\d[,;\t|]|\n.*[,;\t|]-?\d", cell):
                raise ValueError(
                    f"{name}, line {first + (codes == position).argmax()}: a quote runs on over "
                    "the next rows. Close it, or delete it."
                )
    if not joined.isascii() or any(s in f"{joined}\0" for s in (" \0", "  ", *"\t\n\"'\x1b")):
        merged, cells = pd.factorize(np.array([clean(cell) or None for cell in cells], object))
        codes = np.append(merged, -1)[codes]
    return pd.Categorical.from_codes(codes, pd.Index(cells, object), validate=False)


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
