"""Cut a table's rows out of its file, and have pandas parse them."""

import io
import itertools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.files import numbers
from xsdeim.labels.files.columns import clean, role, split_units
from xsdeim.labels.files.providers import provider_of
from xsdeim.labels.files.text.layout import COMMENT, SPACES, Layout, read_preamble, split_line
from xsdeim.labels.time.dates import is_date

_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|mean|average|count):?", re.IGNORECASE)
_WIDE = 100


def find_rows(data: bytes, layout: Layout, name: str) -> tuple[bytes, int]:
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


def parse_rows(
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
        needed = len(names) - (names[-1] in provider_of(names).optional)
        for line in frame.index[frame.iloc[:, -1].isna()]:
            if len(lines[line - first].split()) < needed:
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
