"""Read the tables of a text file or a workbook."""

import re
from dataclasses import replace

import pandas as pd

from xsdeim.labels.files import numbers
from xsdeim.labels.files.columns import DATE_PARTS, find, role
from xsdeim.labels.files.options import Options
from xsdeim.labels.files.providers import provider_of
from xsdeim.labels.files.table import (
    HEMISPHERES,
    Table,
    convert_text,
    float_columns,
    in_signed_degrees,
)
from xsdeim.labels.files.text.encoding import as_utf8, sheets_as_text
from xsdeim.labels.files.text.layout import Layout, find_layout
from xsdeim.labels.files.text.rows import find_rows, parse_rows
from xsdeim.labels.files.text.sources import File, is_workbook
from xsdeim.labels.files.times.columns import iso_column


def only_table(tables: list[Table], file: File) -> Table:
    if len(tables) > 1:
        sheets = [table.stem for table in tables]
        raise ValueError(f"{file.name} has tables on the sheets {sheets}. Save one on its own.")
    return tables[0]


def load_tables(file: File, data: bytes, options: Options) -> list[Table]:
    """One table, or one for each sheet of a workbook that has any."""
    if not is_workbook(data):
        data = as_utf8(data, file.name, options.encoding)
        layout = find_layout(data, file.name, options.names)
        return [_load(data, layout, file.name, file.stem, options)]
    found, refusal = [], ValueError(f"{file.name} is empty.")
    for title, text in sheets_as_text(data, file.name).items():
        name = f"{file.name}, sheet {title!r}"
        try:
            found.append((text, find_layout(text, name, options.names), name, title))
        except ValueError as error:
            refusal = error
    if not found:
        raise refusal
    tables = [_load(*each, options) for each in found]
    tables = [each for each in tables if len(each.frame)] or tables[:1]
    # Notes on a sheet of their own may look like a table, but not like one of numbers.
    tables = [each for each in tables if any(map(each.is_numeric, each.frame))] or tables
    return tables if len(tables) > 1 else [replace(tables[0], stem=file.stem)]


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
    floats = set(float_columns(frame))
    for column in names:
        if column not in labels and column not in floats and frame[column].dtype.kind != "M":
            convert_text(table, column, marks, words)
    provider = provider_of(names)
    if station := re.match(provider.station, stem):
        table.stem = station[0]
    roles = {column: role(column) for column in float_columns(frame)}
    for column, own in roles.items():
        if own in HEMISPHERES:
            frame[column] = in_signed_degrees(table, column, codes)
        elif filled := provider.codes_of(column):
            frame[column] = frame[column].mask(frame[column].isin(filled))
    unmeasured = (*HEMISPHERES, "zone", *(DATE_PARTS if "year" in roles.values() else ["hour"]))
    measured = [column for column, own in roles.items() if own not in unmeasured]
    values = frame[measured].to_numpy(float)
    if (kept := numbers.without_codes(values, codes)) is not values:
        masked = pd.DataFrame(kept, frame.index, measured, copy=False)
        table.frame = pd.concat([frame.drop(columns=measured), masked], axis=1)[names]
    return table


def _is_unproven(cells: list[str]) -> bool:
    return (
        numbers.may_be_thousands(cells)
        and not numbers.decimal_marks(cells)
        and (any("." in cell or "," in cell for cell in cells))
    )
