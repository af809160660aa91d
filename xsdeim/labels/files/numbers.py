"""Read numbers however they are written, and tell missing ones from data."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xsdeim.labels.cells import CellError, normal
from xsdeim.labels.files.columns import USUAL_UNITS
from xsdeim.labels.names import as_text
from xsdeim.numerics.codes import is_code, is_large_code

_WORDS = (
    *("", "NaN", "-nan", "NA", "N/A", "N.A.", "<NA>", "null", "None", "nil", "missing", "no data"),
    *("nodata", "ND", "n.d.", "M", "MM", "-", "--", "---", "----", "–", "—", ".", "?", "\\N"),
    *("*", "**", "***", "****", "*****", "/", "//", "///", "////", "#N/A", "#NV", "#VALUE!"),
    *("#DIV/0!", "#NUM!", "#REF!"),
)
MISSING_WORDS = frozenset(each for word in _WORDS for each in (word, word.lower(), word.upper()))
# With nothing to compare, these may well be humidities and pressures.
_ALSO_USUAL = np.array([99.99, 999.9, 99999])
_HUGE = 9.9e19
_TRACES = ("t", "tr", "trace")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
    for mark in ".,"
}
_FLAGGED = re.compile(r"[-+]\d{4},\w|\d{5},\w")
_WITH_UNITS = re.compile(rf"(.*\d) ?({USUAL_UNITS})")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+NSEW]?) ?{_PART}(?:[°o: ] ?(?:{_PART}(?:['′’: ] ?(?:{_PART}(?:\"|”|''|′′)?)?)?)?)?"
    r" ?([NSEW]?)"
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def is_plain(cell: str, mark: str) -> bool:
    """Whether pandas reads the cell as it stands."""
    return cell in MISSING_WORDS or _PLAIN[mark].fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    cell = _without_units(normal(cell))[0]
    return any(form.fullmatch(cell) for form in (*_FORMS.values(), _ANGLE))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves. "1,234" proves none."""
    marks: set[str] = set()
    for cell in cells:
        # Only a cell with the other mark, or with both, could prove more.
        if marks and ("," if "." in marks else ".") not in cell:
            continue
        cell = _without_units(normal(cell))[0]
        if len(fits := [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]) == 1:
            marks.add(fits[0])
    return marks


def may_be_thousands(cells: Iterable[str]) -> bool:
    """As in 998 beside 1.013."""
    return any(re.fullmatch(r"-?\d{3}", cell) for cell in cells)


def parse_numbers(
    cells: Sequence[str], file_marks: set[str], separator: str, name: str = ""
) -> tuple[np.ndarray, str | None]:
    """A column's distinct cells as floats, and the units that follow the numbers, if any do."""
    pairs = [("", None) if is_missing(cell) else _without_units(normal(cell)) for cell in cells]
    texts, units = [text for text, _ in pairs], [own for _, own in pairs]
    stated = list(dict.fromkeys(filter(None, units)))
    if len(stated) > 1:
        raise CellError(units.index(stated[1]), f"is not in {stated[0]}. Convert to one unit.")
    # A trace is too little rain to measure. Without its name, rain shows by its dry days.
    if re.search("(?i)precip|prcp|rain|snow", name) or (
        any(re.fullmatch("0[.,]?0*", text) for text in texts)
        and not any(t[:1] == "-" for t in texts)
    ):
        texts = ["0" if text.lower() in _TRACES else text for text in texts]
    given = [text for text in texts if text]
    if (
        separator == ","
        and "." in file_marks
        and given
        and all(_FLAGGED.fullmatch(text) for text in given)
    ):
        raise CellError(
            texts.index(given[0]),
            "is a scaled number and a flag, as in NCEI's hourly files. Split the column.",
        )
    own_marks = decimal_marks(texts)
    values = np.full(len(texts), np.nan)
    is_grouped = may_be_thousands(texts)
    marks = own_marks or file_marks
    for position, text in enumerate(texts):
        if not text:
            continue
        ways = {mark: _float(text, mark) for mark, form in _FORMS.items() if form.fullmatch(text)}
        if text.lower() in _TRACES:
            raise CellError(position, "is not a number. If it is a trace of rain, write 0.")
        if text[0] in "<>≤≥" and is_number(text[1:].strip("= ")):
            raise CellError(
                position,
                "lies beyond a detection limit. Write a number for it, such as half of a lower "
                "limit. As a gap it would bias the field.",
            )
        if not ways:
            raise CellError(
                position,
                f"is not a number. Correct it, or if it marks a gap, pass "
                f"missing={cells[position]!r} to open_readings.",
            )
        if len(set(ways.values())) == 1:
            values[position] = next(iter(ways.values()))
            continue
        written = "." if "." in text else ","
        if len(marks) == 1 and (written in marks or own_marks or is_grouped):
            values[position] = ways[next(iter(marks))]
        elif len(own_marks) < 2 and not is_grouped and _is_usual(written, marks, separator):
            values[position] = ways[written]
        else:
            raise CellError(
                position,
                f"could be {min(ways.values(), key=abs):g} or {max(ways.values(), key=abs):g}. "
                "Save the file with decimal points and without thousands separators.",
            )
    return values, stated[0] if stated else None


def as_numbers(values: np.ndarray, kind: str, *labels: Any) -> np.ndarray:
    """A float copy of an array that may hold text. Errors name a column by its kind and label."""
    if values.dtype.kind in "fiubO":
        with contextlib.suppress(TypeError, ValueError):
            return values.astype(float)
    codes, distinct = pd.factorize(values.ravel())
    cells = list(map(as_text, distinct))
    try:
        parsed = parse_numbers(cells, {"."}, ",")[0]
    except CellError as error:
        label = labels[(codes == error.position).argmax() % len(labels)]
        raise ValueError(f"{kind} {label!r}: {cells[error.position]!r} {error}") from None
    return np.append(parsed, np.nan)[codes].reshape(values.shape)


def parse_angles(cells: Sequence[str], hemispheres: str) -> np.ndarray:
    """Degrees from "12.5", "12,5 W" or "12°30'W". ``hemispheres`` is "NS" or "EW"."""
    values = np.full(len(cells), np.nan)
    for position, cell in enumerate(cells):
        text = normal(cell).replace(",", ".")
        if _PLAIN["."].fullmatch(text):
            values[position] = float(text)
        elif not is_missing(cell):
            parts = _ANGLE.fullmatch(text)
            sign = "?" if parts is None else parts[1] + parts[5]
            sizes = [float(part or 0) for part in parts.groups()[1:4]] if parts else []
            if sign not in ("", "+", "-", *hemispheres) or max(sizes[1:]) >= 60:
                raise CellError(
                    position, f"is not an angle such as 12.5 or 12°30'{hemispheres[1]}."
                )
            size = sizes[0] + sizes[1] / 60 + sizes[2] / 3600
            values[position] = -size if sign in ("-", hemispheres[1]) else size
    return values


def counts_backwards(heading: str) -> bool:
    """Whether the name or the units of a position say south or west."""
    return re.search(r"(?i)(?:\b|_|deg)(?:s|w|south|west)\b", heading) is not None


def split_missing(missing: Any) -> tuple[set[str], list[float]]:
    """The user's marks for gaps, as words and as numbers."""
    marks = [] if missing is None else [missing] if np.isscalar(missing) else missing
    if isinstance(marks, dict) or not np.iterable(marks) or not all(map(np.isscalar, marks)):
        raise TypeError(f"missing must be a number, a word or a list of them, not {missing!r}.")
    texts = [str(mark).strip() for mark in marks]
    numbers = {t: _float(t, mark) for t in texts for mark in ".," if _PLAIN[mark].fullmatch(t)}
    return set(texts) - numbers.keys(), list(numbers.values())


def without_codes(values: np.ndarray, stated: Sequence[float] = ()) -> np.ndarray:
    """NaN for the stated codes, and for customary ones that no other value comes halfway to.

    Each column of a table is judged on its own.
    """
    ends = np.array([each.reduce(values, initial=np.nan) for each in (np.fmin, np.fmax)])
    if not stated and not (is_code(ends) | (np.abs(ends) >= _HUGE)).any():
        return values
    gaps = np.isin(values, np.array(stated, values.dtype))
    gaps |= np.isfinite(values) & (np.abs(values) >= _HUGE)
    suspects = is_large_code(values) | is_code(np.minimum(values, 0)) | is_code(values, _ALSO_USUAL)
    others = np.where(suspects | gaps, np.nan, values)
    low, high = np.fmin.reduce(others, initial=np.nan), np.fmax.reduce(others, initial=np.nan)
    is_near = np.where(values < 0, low <= values / 2, high >= values / 2)
    is_near |= np.isnan(low) & is_code(values, _ALSO_USUAL)
    gaps |= suspects & ~is_near
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _without_units(cell: str) -> tuple[str, str | None]:
    parts = None if cell[-1:].isdigit() else _WITH_UNITS.fullmatch(cell)
    return (cell, None) if parts is None else (parts[1], parts[2])


def _is_usual(written: str, marks: set[str], separator: str) -> bool:
    """Whether to take the mark in 1.234 or 1,234 as decimal, when its column does not tell."""
    if marks == {".", ","} - {written}:
        return False
    return written == "." or separator == ";"


def _float(text: str, mark: str) -> float:
    digits = re.sub(f"[^-+\\deEdD{mark}]", "", text)
    return float(digits.replace(mark, ".").lower().replace("d", "e"))
