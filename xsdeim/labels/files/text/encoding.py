"""Turn text in any encoding, and the sheets of a workbook, into UTF-8 with plain line ends."""

import codecs
import csv
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from typing import Any

import charset_normalizer

from xsdeim.messages import require, warn

HEAD = 8192
# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = (b"%PDF", b"GRIB", b"PAR1")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# What text in other code pages looks like in the Western one: symbols in words, runs of accents.
_GARBLED = re.compile(
    r"[À-ÿ]{4}|[a-zà-ÿ][À-ÞŠŽŸŒ]|[^\W\d][¡-©«¬¯±¶¸»-¿†‡ˆ‰‹›˜ƒ‚„…•]|[¡-¬¯¶¸¹¼-¿†‡ˆ‰˜ƒ‚…][^\W\d]"
    r"|\ufffd|[À-ÿ][\u0250-\u1fff\u2e80-\uffff]|[\u0250-\u1fff\u2e80-\uffff][À-ÿ]"
)
# The degree signs of DOS and old Macs, which pass for Western letters.
_DEGREES = {b"\xf8": "cp850", b"\xa1": "mac_roman"}
_DEGREE = re.compile(rb"(?<![A-Za-z\x80-\xff])[\xf8\xa1](?=[CF]\b)")
# A formula whose result is empty text is marked "str".
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*"str")[^>]*><f[^>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>'
)
_OTHER_CODE_PAGES = [
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp850", "mac_roman"),
    *("cp932", "gb18030", "big5", "cp949", "euc_jp", "koi8_r", "cp874"),
]


def refuse_binary(head: bytes, name: str) -> None:
    # A logger that loses power pads its file with zeros.
    text = head.rstrip(b"\0") or head
    is_binary = len(_CONTROL.findall(text)) > max(4, len(text) / 100) or head.startswith(_BINARY)
    if is_binary and _wide_encoding(head) is None:
        raise ValueError(
            f"{name} is a binary file, and neither netCDF nor .xlsx. Save it as one of those, or "
            "as CSV."
        )


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    if encoding := encoding or _wide_encoding(data[:HEAD]):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise ValueError(f"{name} is damaged, or not {encoding}: {error}.") from None
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")
        if not _is_utf8(data):
            data = _from_code_page(data, name)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\0\x1a")
    if b"\0" in data:
        # Fixed-width exports pad their names.
        data = re.sub(rb"(?<=[^\d\0.,;\t\n+-])\0+(?=[,;\t\n\"])", b"", data)
    if (at := data.find(b"\0")) >= 0:
        # pandas would end the cell there, and read the first digits of a number.
        line = data.count(b"\n", 0, at) + 1
        raise ValueError(f"{name}, line {line}: binary data amid the text. Delete that line.")
    return data


def sheets_as_text(data: bytes, name: str) -> dict[str, bytes]:
    """The visible sheets that hold anything, by title."""
    openpyxl = require("openpyxl", extra="excel")
    sheets = {}
    # openpyxl warns of styles that it cannot keep.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except Exception as error:  # from its zip, XML and schema layers
            raise ValueError(f"{name} is a damaged workbook ({error}). Save it again.") from error
        for sheet in book.worksheets:
            # Some programs state a wrong size, which would cut the table short.
            sheet.reset_dimensions()
            rows = [list(map(_cell_text, row)) for row in sheet.iter_rows()]
            if sheet.sheet_state == "visible" and any(map(any, rows)):
                text, width = io.StringIO(), max(map(len, rows))
                writer = csv.writer(text, delimiter="\t", lineterminator="\n")
                writer.writerows(row + [""] * (width - len(row)) for row in rows)
                sheets[sheet.title] = text.getvalue().encode()
    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = (archive.read(each) for each in archive.namelist() if "worksheets/" in each)
    if formula := next(filter(None, map(_UNCALCULATED.search, parts)), None):
        warn(
            f"{name} has formulas that were never calculated, as in {formula[1].decode()}. Reading "
            "them as gaps. To get their values, save the workbook from a spreadsheet program."
        )
    return sheets


@functools.lru_cache(256)
def _format_codes(number_format: str | None) -> str:
    """Without the text that a format merely shows."""
    return re.sub(r'"[^"]*"|[\\_].|\[[^]]*]', "", number_format or "").lower()


def _cell_text(source: Any) -> str:
    """Only its format tells that 0.85 is 85%, or that a midnight is a plain date."""
    cell, codes = source.value, _format_codes(source.number_format)
    if "%" in codes and isinstance(cell, int | float):
        return f"{100 * cell:.15g}%"
    if isinstance(cell, datetime.datetime):
        # Times are stored as fractions of a day, so a filled series drifts off the second.
        nearest = (cell + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
        cell = nearest if abs((cell - nearest).total_seconds()) < 0.01 else cell
        cell = cell if "h" in codes or cell.time() != datetime.time() else cell.date()
    if isinstance(cell, datetime.timedelta) and cell == datetime.timedelta(days=1):
        return "24:00"
    return "" if cell is None else " ".join(str(cell).split())


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, digits and separators leave every other byte zero.
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 3 and len(_CONTROL.findall(head[low::2])) <= (
            len(head) // 200
        ):
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _as_western(data: bytes) -> str:
    """Parts that were added by another program may be UTF-8."""
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        data.decode(errors="surrogateescape"),
    )


def _from_code_page(data: bytes, name: str) -> bytes:
    """A few names are too little for a detector, so the usual code page wins if they look right."""
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    cells = re.split(rb"[,;\t\r\n]", b"".join(itertools.islice(lines, 2000)))
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not _is_utf8(cell)))
    if degree := _DEGREE.search(sample):
        encoding = _DEGREES[degree[0]]
        if _DEGREE.sub(b"", sample).isascii():
            return data.decode(encoding).encode()
    elif not _GARBLED.search(_as_western(sample)):
        return _as_western(data).encode()
    else:
        best = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_CODE_PAGES).best()
        encoding = "cp1252" if best is None else best.encoding
    warn(
        f"{name} does not state its encoding. Reading it as {encoding}, which gives "
        f"{sample.decode(encoding, 'replace')[:40]!r}. If that is wrong, pass encoding=."
    )
    return data.decode(encoding, "replace").encode()
