"""Find the separator, the header and the first row of data, from the top of a file."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from xsdeim.labels.files.columns import (
    DATE_PARTS,
    PLACING,
    UNNAMED,
    USUAL_UNITS,
    clean,
    key,
    names_and_units,
    role,
    split_units,
)
from xsdeim.labels.files.numbers import is_missing, is_number
from xsdeim.labels.files.providers import provider_of
from xsdeim.labels.time.dates import is_clock, is_date
from xsdeim.labels.time.zones import mentioned_zone

SPACES = " "
# "#N/A" and "#3" are cells.
COMMENT = r"[ \t]*(?:#(?![A-Z/0]+[!?]|N/A|NV\b|\d{1,3}[,;\t|])|//|%|[-=_+| ]{6,}$)"
_SEPARATORS = ("\t", ";", "|", ",")
# Lines to look at: few, since there may be many files, unless the preamble is long.
_DEPTHS = (40, 400, 4000)
_NO_UNITS = re.compile(r"|-+|–|—|n/?a|none|units?|\d+[sdn]", re.IGNORECASE)
_PLAIN_LINE = re.compile(r"[-\w.,;:+/]*", re.ASCII)
_DECIMAL = re.compile(r"-?\d+\.?\d*")
_SETTING = re.compile(r"[#%/\s\"]*([^:=,;\t\"]+)\"?[:=,;\t][\s,;\"]*(.+?)[\s,;\"]*")
_PLACE = re.compile(
    r"(?i)\blat(?:itude)?[ :=]+([-+]?[\d.]+°? ?[NS]?)[ ,;]+"
    r"long?(?:itude)?[ :=]+([-+]?[\d.]+°?(?: ?[EW]\b)?)"
)
# A sentence, or a setting. One that holds a stamp tells when the file was made, not its clock.
_ON_TIMES = re.compile(
    r"(?i)\b(?:(?:times|dates|time ?stamps?|time(?= is| in))\b.*?\b(?:in|are|is) "
    r"|(?:time[ _]?(?:zone|stamp|base|basis|reference|standard)?s?|clock)\b[\s\"]*(?:->|[:=,;\t])"
    r"(?!.*(?<![-+\d])(?:\d\d?:\d\d|\d{4})))[\s,;\"]*(.*?)[\s,;\"]*$"
)
_KEY_ROLES = ("time", "station", "latitude", "longitude", "value", *DATE_PARTS)

Row = list[str]


@dataclass(frozen=True)
class Layout:
    """Lines count from 0. ``described`` holds rows such as "lat" under a wide table's header."""

    separator: str
    header: int
    start: int
    names: list[str]
    units: dict[str, str]
    described: dict[str, dict[str, str]]
    preamble: dict[str, str]
    sample: list[Row]
    in_memory: bool = False


def find_layout(data: bytes, name: str, given: Sequence[str] | None = None) -> Layout:
    """``given`` names the columns, in place of any header."""
    given = [clean(each) for each in given or ()]
    if re.match(rb"\s*(<|\[?\{)", data):
        raise ValueError(f"{name} is HTML, XML or JSON, not a table. Get it as CSV.")
    is_wide = data.count(b"\n", 0, 20_000) < 10
    for depth in (10,) * is_wide + _DEPTHS:
        lines = [line.decode().rstrip("\n") for line in itertools.islice(io.BytesIO(data), depth)]
        lines = _join_quoted(lines)
        declared = re.match(r'"?sep=(.)', lines[0]) if lines else None
        found = [
            layout
            for separator in ([declared[1]] if declared else _SEPARATORS)
            if any(separator in line for line in lines)
            and (layout := _layout(lines, separator, given))
        ]
        is_explained = any(_explains(each, lines) for each in found)
        if not is_explained and (each := _layout(lines, SPACES, given)):
            found = [each] if _explains(each, lines) else [*found, each]
        best = max(found, key=_score, default=None)
        is_whole = len(lines) < depth or depth == _DEPTHS[-1]
        # Above a header without rows, a list of settings may pass for the table.
        if len(lines) < depth and (best is None or not _names_time(best.names)):
            alone = (_without_rows(lines, each, given) for each in (*_SEPARATORS, SPACES))
            best = next(filter(None, alone), best)
        if best is not None and (is_whole or (best.start < depth / 2 and _is_likely(best))):
            return best
        if is_whole:
            break
    if not any(map(str.strip, lines)):
        raise ValueError(f"{name} is empty.")
    raise ValueError(
        f"Found no table in {name}, which begins with {next(filter(str.strip, lines))[:60]!r}. It "
        f"needs {f'the {len(given)} columns of names=' if given else 'a header, or names='} in "
        "open_readings, and rows with a field for each name, separated by commas, semicolons, tabs "
        "or spaces."
    )


def _without_rows(lines: list[str], separator: str, given: Row) -> Layout | None:
    """A header with at most its units under it, as when nothing has arrived."""
    rows = [split_line(line.lstrip("#%/ "), separator) for line in lines]
    filled = [n for n, row in enumerate(rows) if any(row)]
    # In a sentence, some word may happen to be the name of a column.
    headers = [
        n
        for n in filled
        if len(rows[n]) > 1
        and (_known(rows[n]) > 1 or _names_time(rows[n][:1]) or (filled == [n] and not rows[n][0]))
    ]
    header = max(headers, key=lambda n: (not _has_units(rows[n]), _known(rows[n])), default=-1)
    below = [n for n in filled if n > header]
    stated = rows[below[0]] if headers and below else []
    is_units = "UTC" in stated[:1] or ("number" not in map(_kind, stated) and _is_marked(stated))
    stated = stated if is_units or all(map(_NO_UNITS.fullmatch, stated)) else []
    cells = [cell for n in filled for cell in (rows[n] if n >= header else rows[n][:1])]
    is_dated = "date" in map(_kind, cells)
    has_more = not all(re.match(COMMENT, lines[n]) for n in below[bool(stated) :])
    if is_dated or has_more or not (headers or given):
        return None
    names, units = _names(given or rows[header])
    units = dict(zip(names, stated, strict=False)) | units
    units = {n: own for n, own in units.items() if not _NO_UNITS.fullmatch(own)}
    preamble = read_preamble(lines[:header], separator)
    return Layout(separator, max(header, 0), len(lines), names, units, {}, preamble, [])


def split_line(line: str, separator: str) -> Row:
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return cells if _PLAIN_LINE.fullmatch(line) else [clean(cell) for cell in cells]


def _join_quoted(lines: list[str]) -> list[str]:
    """A cell may hold a line break. Its row goes on its first line, so that lines keep numbers."""
    lines = list(lines)
    for first, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', line):
            for last in range(first + 1, min(first + 5, len(lines))):
                if lines[last].count('"') % 2:
                    joined = " ".join(lines[first : last + 1])
                    lines[first : last + 1] = [joined, *[""] * (last - first)]
                    break
    return lines


def _score(layout: Layout) -> tuple[int, int]:
    values = sum(_kind(cell) in ("date", "number") for row in layout.sample[:9] for cell in row)
    return len({role(name) for name in layout.names} & {*_KEY_ROLES}), values


def _is_likely(layout: Layout) -> bool:
    """Unlike a list of settings in a long preamble."""
    return bool(_known(layout.names)) or all("date" in map(_kind, row) for row in layout.sample)


def _explains(layout: Layout, lines: list[str]) -> bool:
    """Unlike a preamble with commas above a table with spaces."""
    rest = [line for line in lines[layout.start :] if line.strip()]
    return 2 * sum(layout.separator in line for line in rest) >= len(rest)


@functools.lru_cache(8192)
def _kind(cell: str) -> str:
    if _DECIMAL.fullmatch(cell):
        return "number"
    if is_missing(cell):
        return "blank"
    return "date" if is_date(cell) else "number" if is_number(cell) or is_clock(cell) else "text"


def _known(row: Row) -> int:
    return len({role(split_units(cell)[0]) for cell in row} & {*_KEY_ROLES})


def _names_time(row: Row) -> bool:
    return any(role(split_units(cell)[0]) in ("time", "year") for cell in row)


def _has_units(row: Row) -> bool:
    # A station may be called "C", and NDBC's minutes are "mm".
    return any(len(cell) > 2 and re.fullmatch(USUAL_UNITS, cell) for cell in row)


def _is_marked(row: Row) -> bool:
    """As a row of units."""
    return _has_units(row) or any(re.match("(?i)utc|deg|unit", cell) for cell in row)


def _layout(lines: list[str], separator: str, given: Row) -> Layout | None:
    comments = [re.match(COMMENT, line) is not None for line in lines]
    # The header may be the last comment.
    rows = [
        split_line(line.lstrip("#%/ ") if is_comment else line, separator)
        for line, is_comment in zip(lines, comments, strict=True)
    ]
    kinds = [[] if c else list(map(_kind, row)) for row, c in zip(rows, comments, strict=True)]
    valued = [n for n, own in enumerate(kinds) if len(own) > 1 and {"date", "number"} & {*own}]
    if not valued:
        return None
    # Titles are at the top, so judge the columns by the lower rows.
    lower = [kinds[n] for n in valued[len(valued) // 2 - (len(valued) > 3) :]]
    width = Counter(map(len, reversed(lower))).most_common(1)[0][0]
    lower = [own for own in lower if len(own) == width]
    usual = [
        Counter(kind for kind in column[::-1] if kind != "blank").most_common(1) or [("blank", 0)]
        for column in zip(*lower, strict=True)
    ]
    dated = [n for n, each in enumerate(usual) if each[0][0] == "date"]
    numeric = {n for n, each in enumerate(usual) if each[0][0] in ("date", "number")}

    def is_data(line: int) -> bool:
        own = kinds[line] + ["blank"] * width
        if _known([cell for n, cell in enumerate(rows[line]) if n in numeric and own[n] == "text"]):
            return False
        if dated and own[dated[0]] != "blank":
            return own[dated[0]] == "date" and len(rows[line]) > 1
        is_header = dated[:1] == [0] and own[0] == "blank"
        return not is_header and any(own[n] in ("date", "number") for n in numeric)

    # With spaces, a date and its time of day are two fields under one name.
    stamp = dated[0] + 1 if separator == SPACES and dated else width
    is_split = stamp < width and is_clock("".join(rows[valued[-1]][stamp : stamp + 1]))

    def heading(row: Row) -> Row | None:
        if is_split and len(row) == width - 1:
            row = [*row[:stamp], "time of day", *row[stamp:]]
        is_full = len(row) == width or (
            len(row) == width + 1 and row[-1] in provider_of(row).optional
        )
        if len(row) < 2 or (separator == SPACES and not is_full):
            return None
        named = [n < len(row) and bool(row[n]) for n in numeric if n]
        return row if all(named) or (_known(row) > 1 and 2 * sum(named) >= len(named)) else None

    if given:
        # A faulty first row must be reported, not skipped.
        whole = (n for n in valued if is_data(n) or (len(rows[n]) == width and not _known(rows[n])))
        start, row = next(whole, None), heading(given)
        if start is None or row is None or len(given) > max(len(rows[n]) for n in valued):
            return None
        sample = [rows[n] for n in range(start, len(rows)) if is_data(n)]
        preamble = read_preamble(lines[:start], separator)
        return Layout(separator, start, start, *_names(row), {}, preamble, sample)
    # A small table about the station may come before that of its readings.
    timed = (
        n
        for n, own in enumerate(kinds[: valued[-1]])
        if len(rows[n]) >= width and not {"date", "number"} & {*own} and _names_time(rows[n])
    )
    top = next(timed, 0)
    top = top if any(n < top and len(rows[n]) > 2 for n in valued) else 0
    chosen = None
    above: list[int] = []
    for line in range(top, len(rows)):
        if not is_data(line):
            above.append(line)
            continue
        headers = [n for n in above if heading(rows[n]) is not None]
        if headers:
            first = next((n for n in headers if _known(rows[n])), headers[0])
            headers = [n for n in headers if n <= first or not _has_units(rows[n])]
            # Of equals, the first that is no comment: what follows it gives units.
            best = max(headers, key=lambda n: (_known(rows[n]), not comments[n], -n))
            if not _known(rows[best]):
                best = next((n for n in headers if not comments[n]), headers[-1])
            if chosen is None or _known(rows[best]):
                chosen = best, line
            if _known(rows[best]) or dated:
                break
        elif dated and len(rows[line]) == width and "blank" not in kinds[line]:
            # A whole row of data with no header above it.
            break
        above = []
    if chosen is None:
        return None
    header, start = chosen
    names, units = _names(heading(rows[header]) or [])
    described: dict[str, dict[str, str]] = {}
    stated: dict[str, str] = {}
    for line in range(header + 1, start):
        row = rows[line]
        if not any(row) or (comments[line] and (not comments[header] or len(row) != len(names))):
            continue
        cells = dict(zip(names, row, strict=False))
        if separator == SPACES and len(row) < len(names):
            # Spaces do not show which cells are empty, but dates and stations have no units.
            measured = [n for n in names if role(n) not in ("time", "station", *DATE_PARTS)]
            cells = dict(zip(measured, row, strict=True)) if len(row) == len(measured) else {}
        if dated[:1] == [0] and role(split_units(row[0])[0]) in PLACING:
            described[row[0]] = dict(zip(names, row, strict=False))
        elif comments[line] or _gives_units(row, kinds[line], numeric):
            stated = stated or {n: re.sub(r"^[(\[](.*)[)\]]$", r"\1", c) for n, c in cells.items()}
        elif len(row) > 1:
            # A faulty first row must be reported, not skipped.
            start = line
            break
    units = {n: own for n, own in (stated | units).items() if not _NO_UNITS.fullmatch(own)}
    sample = [rows[n] for n in range(start, len(rows)) if is_data(n)]
    preamble = read_preamble(lines[:header], separator)
    return Layout(separator, header, start, names, units, described, preamble, sample)


def _gives_units(row: Row, kinds: list[str], numeric: set[int]) -> bool:
    cells = [(row[n], kinds[n]) for n in numeric if n < len(row)]
    # "1" is a unit of CF, but only beside others.
    for cell, kind in cells:
        is_power = re.fullmatch(r"1(\.0)?([eE][-+]?\d+)?|0\.0*1", cell) and _is_marked(row)
        is_unit = is_power or re.fullmatch(r"0\.1 ?\D+", cell)
        if kind in ("date", "number") and not is_unit:
            return False
    is_named = any(kind == "text" for n, kind in enumerate(kinds) if n not in numeric)
    return any(kind == "text" for _, kind in cells) or not is_named or role(row[0]) == "units"


def _names(headings: Row) -> tuple[list[str], dict[str, str]]:
    while headings and not headings[-1]:
        headings = headings[:-1]
    parts = [split_units(each or f"{UNNAMED}{n}") for n, each in enumerate(headings)]
    return names_and_units(headings, parts)


def read_preamble(lines: list[str], separator: str) -> dict[str, str]:
    """Lines such as "# Latitude: 60.4", or a row of names over a row of values, by role."""
    settings: list[tuple[str, str]] = []
    rows = [split_line(line, separator) if separator != SPACES else [] for line in lines]
    is_taken = False
    for line, row, below in zip(lines, rows, [*rows[1:], []], strict=False):
        if is_taken:
            is_taken = False
        elif len(row) == len(below) > 2 and all(row) and sum(bool(role(n)) for n in row) > 1:
            settings += zip(row, below, strict=True)
            is_taken = True
        elif place := _PLACE.search(line):
            settings += [("lat", place[1]), ("lon", place[2])]
        elif (said := _ON_TIMES.search(line)) and mentioned_zone(said[1]) is not None:
            settings.append(("tz", said[1]))
        elif setting := _SETTING.fullmatch(line):
            settings.append((setting[1], setting[2]))
    found: dict[str, str] = {}
    for name, value in settings:
        is_code = re.fullmatch(r"(missing|fill|no_?data)(_?(value|data|code)s?)?", key(name))
        if own := "missing" if is_code else role(split_units(name)[0]):
            found.setdefault(own, clean(value))
    return found
