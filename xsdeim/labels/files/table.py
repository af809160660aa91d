"""A table of numbers, text and times, whether it came from a file or from memory."""

import contextlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.cells import CellError, normal
from xsdeim.labels.files import numbers
from xsdeim.labels.files.columns import PLACING, as_label, find, key, role
from xsdeim.labels.files.text.layout import Layout
from xsdeim.labels.names import abridged
from xsdeim.labels.time.dates import is_date, parse_stamps

HEMISPHERES = {"latitude": "NS", "longitude": "EW"}


@dataclass
class Table:
    """The index of ``frame`` is the line in the file, and its text is categorical.

    ``faults`` tells, for each column that is numbers but for some cell, what is wrong with it.
    ``stem`` stands in for the name of a station. A table from memory has none, counts rows in
    place of lines, and may have ``attrs`` and a column that was its ``index``.
    """

    name: str
    stem: str
    frame: pd.DataFrame
    layout: Layout
    units: dict[str, str]
    faults: dict[str, str] = field(default_factory=dict)
    index: str | None = None
    attrs: dict[Any, Any] = field(default_factory=dict)

    def place(self, row: int, *columns: Any) -> str:
        line = f"{'row' if self.layout.in_memory else 'line'} {self.frame.index[row]}"
        return f"{self.name}, {line}, column {' and '.join(map(repr, columns))}"

    @property
    def header(self) -> str:
        return self.name if self.layout.in_memory else f"{self.name}, line {self.layout.header + 1}"

    @cached_property
    def _floats(self) -> set[str]:
        return set(float_columns(self.frame))

    def is_numeric(self, column: str) -> bool:
        return column in self.faults or column in self._floats

    def numbers(self, column: str, used: np.ndarray | None = None) -> np.ndarray:
        """The column as floats, or an error that names a cell of text in a ``used`` row."""
        if column in self.faults and used is not None:
            cells = self.frame[column].where(used).cat.remove_unused_categories()
            convert_text(
                part := replace(self, frame=cells.to_frame(), faults={}), column, set(), set()
            )
            return part.numbers(column)
        if column in self.faults:
            raise ValueError(self.faults[column])
        if not self.is_numeric(column):
            row = self.frame[column].notna().argmax()
            cell = self.frame[column].iloc[row]
            raise ValueError(f"{self.place(row, column)}: {cell!r} is not a number. Correct it.")
        return self.frame[column].to_numpy()

    def units_of(self, column: str) -> str | None:
        """For values, which are in the units of the whole table if they state none."""
        return self.units.get(column, self.layout.preamble.get("units"))

    def columns(self, dim: str) -> dict[Any, xr.Variable]:
        """Each column as a variable along ``dim``, with any units as an attribute."""
        attrs = {name: {"units": own} for name, own in self.units.items()}
        return {
            n: xr.Variable(dim, own.to_numpy(), attrs.get(n)) for n, own in self.plain().items()
        }

    def plain(self) -> pd.DataFrame:
        for name in self.faults:
            if role(name) in PLACING:
                self.numbers(name)
        frame = self.frame.reset_index(drop=True)
        for name in frame.select_dtypes("datetimetz"):
            frame[name] = frame[name].dt.tz_convert(None)
        for name in frame.select_dtypes("category"):
            dates = None if role(name) == "station" else _spelled_dates(frame[name])
            frame[name] = frame[name].to_numpy() if dates is None else dates
        frame.attrs["units"] = {name: own for name, own in self.units.items() if name in frame}
        return frame


def selected(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows whose cells are among the values to keep."""
    is_kept = np.ones(len(table.frame), bool)
    for name, kept in where.items():
        if (column := find(table.frame, name)) is None:
            raise ValueError(
                f"{table.name} has no column {name!r} for where=, only "
                f"{abridged(list(table.frame), 30)}."
            )
        is_kept &= is_among(table.frame[column], kept)
    return table if is_kept.all() else replace(table, frame=table.frame[is_kept])


def is_among(cells: Any, kept: Any) -> np.ndarray:
    """Mark the cells that equal a ``kept`` value. None is an empty cell, and 1 equals "1"."""
    kept = list(kept) if pd.api.types.is_list_like(kept) else [kept]
    wanted = {"" if pd.isna(each) else _comparable(each) for each in kept}
    codes, distinct = pd.factorize(cells)
    return np.array([*(_comparable(each) in wanted for each in distinct), "" in wanted])[codes]


def _comparable(cell: Any) -> str | float:
    text = as_label(cell)
    return (
        float(text)
        if text and numbers.is_plain(text, ".") and not numbers.is_missing(text)
        else text
    )


def float_columns(frame: pd.DataFrame) -> list[Any]:
    return [name for name, dtype in frame.dtypes.items() if dtype.kind == "f"]


def in_signed_degrees(table: Table, name: str, codes: list[float]) -> np.ndarray:
    """North or east, with any minutes, seconds and hemisphere from the columns that follow."""
    frame, hemispheres = table.frame, HEMISPHERES[str(role(name))]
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


def convert_text(table: Table, name: str, marks: set[str], words: set[str]) -> None:
    """Make numbers of a column of text, if that is what it mostly holds."""
    column = table.frame[name].array
    cells = ["" if cell in words else cell for cell in column.categories]
    try:
        if role(name) in HEMISPHERES:
            values = numbers.parse_angles(cells, HEMISPHERES[role(name) or ""])
        elif role(name) in ("units", "variable") and any(cells):
            return
        else:
            values, units = numbers.parse_numbers(cells, marks, table.layout.separator, name)
            table.units.update({name: units} if units else {})
    except CellError as error:
        given = [cell for cell in cells[:200] if not numbers.is_missing(cell)]
        numeric = [c for c in given if re.match(r"[<>~(]?[-+]?\d", normal(c)) and not is_date(c)]
        is_expected = role(name) in ("value", *HEMISPHERES)
        if is_expected or (numeric and 3 * len(numeric) >= len(given) and role(name) != "note"):
            place = table.place((column.codes == error.position).argmax(), name)
            table.faults[name] = f"{place}: {cells[error.position]!r} {error}"
    else:
        table.frame[name] = np.append(values, np.nan)[column.codes]


def _spelled_dates(column: pd.Series) -> np.ndarray | None:
    """A column of text as dates, if it is clearly that."""
    if mostly(column, is_date):
        with contextlib.suppress(CellError):
            times = parse_stamps(column.cat.categories, None).times(None)
            return np.append(times, np.array("NaT", times.dtype))[column.cat.codes]
    return None


def mostly(column: pd.Series, test: Callable[[str], Any]) -> bool:
    """Whether most of the first distinct cells of text or dates pass the test."""
    cells = column.cat.categories[:9] if column.dtype == "category" else []
    if is_parsed(column):
        cells = list(map(str, column.dropna()[:1000].drop_duplicates()[:9]))
    return len(cells) > 0 and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def is_parsed(column: pd.Series) -> bool:
    is_cftime = column.dtype == object and any(isinstance(c, cftime.datetime) for c in column[:1])
    return column.dtype.kind == "M" or is_cftime
