"""Read dates and times of day in their usual spellings, without guessing."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xsdeim.labels.cells import CellError, normal
from xsdeim.labels.time.zones import split_zone, utc_offset

_MONTH_NAMES = (
    "january januar janvier enero ene",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])(?:\.?m\.?|$))? ?(.*)",
    re.IGNORECASE,
)
_STAMP = re.compile(
    r"(.*?)(?:(?:(?<=\d)[T_]|,? (?:at )?)(\d\d?(?::\d\d| ?[AaPp]\.?[Mm]).*)"
    r"|(?<=\d)T(\d.*)|(?<=[-/.\d]{8}) (\d.*))?"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)?")
_NO_DATE = "is not a date such as 2024-01-31 12:00. Correct it, or delete the row."


@dataclass(frozen=True)
class Stamps:
    """``dates`` is (n, 3): year, month and day. ``offsets`` from UTC are NaN if not stated."""

    dates: np.ndarray
    seconds: np.ndarray
    offsets: np.ndarray

    def take(self, positions: np.ndarray) -> "Stamps":
        return Stamps(self.dates[positions], self.seconds[positions], self.offsets[positions])

    def at(self, seconds: np.ndarray, offsets: np.ndarray) -> "Stamps":
        return replace(self, seconds=seconds, offsets=np.fmax(offsets, self.offsets))

    def times(self, calendar: str | None) -> np.ndarray:
        """In the model's ``calendar`` if that has all the dates, else in the real one."""
        zoned = ~np.isnan(self.offsets)
        if zoned.any() and not zoned.all():
            raise CellError(zoned.argmin(), "has no time zone, and other times have. Give it one.")
        shifts = np.round((self.seconds - np.nan_to_num(self.offsets)) * 1e6).astype("m8[us]")
        if calendar is not None:
            # The calendar's own subclass, as xarray makes, so that results align with the data.
            date_type: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
            dates, which = np.unique(self.dates, axis=0, return_inverse=True)
            try:
                days = np.array([date_type(*date) for date in dates.tolist()])
            except ValueError:
                pass
            else:
                return days[which.ravel()] + shifts.astype(object)
        year, month, day = self.dates.T
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
        if (wrong := (days.astype("M8[M]") != months) | (month < 1) | (month > 12)).any():
            raise CellError(
                wrong.argmax(),
                f"does not exist in the model's {calendar} calendar, or the real one. Correct it."
                if calendar
                else "is a date that does not exist. Correct it. For a calendar such as 360_day, "
                "give the path straight to a model that was trained on it.",
            )
        return days + shifts


def is_clock(cell: str) -> bool:
    return re.match(r"\d\d?(:\d\d| ?[ap]m$)", cell, re.IGNORECASE) is not None


def is_date(cell: str) -> bool:
    """Whether a cell is a date and could not be a number."""
    if len(cell) < 6 or re.fullmatch(r"[-+]?\d*[.,]?\d*|\d{1,3}([., ]\d{3})+([.,]\d*)?", cell):
        return False
    return bool(_readings(_split(normal(cell))[0]))


def has_clock(stamp: str) -> bool:
    return bool(_split(normal(stamp))[1])


def full_years(years: Any) -> Any:
    """Readings are from the past, which settles the century of a two-digit year."""
    latest = datetime.date.today().year + 1
    return np.where(years < 100, latest - (latest - years) % 100, years)


def parse_iso(cells: np.ndarray) -> pd.DatetimeIndex | None:
    """The quick way for the commonest form, or None if any cell is in another."""
    if not re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        return None
    # Equal lengths rule out a mix of stamps with and without a zone, and words such as "now".
    if len(set(map(len, cells))) > 1:
        return None
    try:
        is_zoned = re.search(r":.*[-+Z]", cells[0]) is not None
        parsed = pd.to_datetime(cells, format="ISO8601", utc=is_zoned, cache=False)
    except ValueError:
        return None
    return parsed.as_unit("us") if isinstance(parsed, pd.DatetimeIndex) else None


def parse_stamps(cells: Sequence[str], dayfirst: bool | None) -> Stamps:
    """Dates and times of day are few, however many their pairs, so each is parsed once."""
    date_texts, clock_texts = zip(*map(_split, map(normal, cells)), strict=True)
    date_of, dates = pd.factorize(np.array(date_texts, object))
    clock_of, clocks = pd.factorize(np.array(clock_texts, object))
    which = date_of
    try:
        parsed = _parse_dates(dates, dayfirst)
        which = clock_of
        seconds, offsets = parse_clocks([clock or "0" for clock in clocks])
    except CellError as error:
        raise CellError((which == error.position).argmax(), str(error)) from None
    return Stamps(parsed[date_of], seconds[clock_of], offsets[clock_of])


def parse_clocks(cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since midnight, and offsets from UTC."""
    seconds, offsets = np.full((2, len(cells)), np.nan)
    for position, cell in enumerate(cells):
        parts = _CLOCK.fullmatch(normal(cell))
        if parts is not None and parts[5].isalpha() and utc_offset(parts[5]) is None:
            raise CellError(
                position,
                f"is in the zone {parts[5]!r}, and such abbreviations are ambiguous. Write its "
                "offset, or delete it and pass timezone= to open_readings.",
            )
        if parts is not None and (not parts[5] or utc_offset(parts[5]) is not None):
            hour, minute = int(parts[1]), int(parts[2] or 0)
            second = float((parts[3] or "0").replace(",", "."))
            if parts[4]:
                hour = hour % 12 + 12 * (parts[4].lower() == "p") if hour <= 12 else 99
            if minute < 60 and second < 61:
                seconds[position] = 3600 * hour + 60 * minute + second
            offsets[position] = utc_offset(parts[5]) if parts[5] else np.nan
        if not seconds[position] <= 86400:
            raise CellError(position, "has no time of day such as 14:30. Correct it.")
    return seconds, offsets


def _split(cell: str) -> tuple[str, str]:
    """The date, and the time of day with any zone."""
    if "ut" in cell.lower() or "gmt" in cell.lower():
        local, minutes = split_zone(cell)
        if minutes is not None and not re.search(r":.*[-+]\d+:?\d*$", local):
            date, clock = _split(local)
            hours, rest = divmod(abs(minutes), 60)
            return date, f"{clock or '00:00'}{'-' if minutes < 0 else '+'}{hours:02}:{rest:02}"
    if re.fullmatch(r"\d{10}((\d\d){0,2}|:\d\d)", cell):
        return cell[:8], cell[8:]
    parts = _STAMP.fullmatch(cell)
    return (cell, "") if parts is None else (parts[1], parts[2] or parts[3] or parts[4] or "")


def _readings(text: str) -> dict[str, tuple[int, int, int]]:
    """Each date that the text could be, by the order of its parts, or under "" if that is sure."""
    text = _WEEKDAY.sub("", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de) ", "", text.lower()))
    if compact := _COMPACT.fullmatch(text):
        words = [part for part in compact.groups() if part]
    elif re.fullmatch(
        r"\w+([-/., ]+\w+){0,2}\.?", text := re.sub("[年月]", "-", text).rstrip("日")
    ):
        words = re.findall(r"\d+|[^\W\d]+", text)
    else:
        return {}
    digits = [word for word in words if word.isdecimal()]
    named = [MONTHS.get(word, 0) for word in words if not word.isdecimal()]
    lengths, numbers = [len(word) for word in digits], [int(word) for word in digits]
    if len(named) > 1 or len(words) > 3 or not digits or {*lengths} - {1, 2, 4}:
        return {}
    if 4 in lengths:
        year = numbers.pop(at := lengths.index(4))
        month, day, *_ = (*named, *numbers, 1, 1)
        found = {"": (year, month, day)}
        if len(numbers) == 2 and at:
            found = {"mdy": (year, month, day), "dmy": (year, day, month)} if at == 2 else {}
    elif len(words) == 3 and lengths[-1] == 2:
        first, last = int(full_years(numbers[0])), int(full_years(numbers[-1]))
        if named:
            found = {"": (last, named[0], numbers[0])}
        else:
            a, b, c = numbers
            found = {"dmy": (last, b, a), "mdy": (last, a, b)}
            found |= {"ymd": (first, b, c)} if lengths == [2, 2, 2] else {}
    else:
        return {}
    return {order: d for order, d in found.items() if 1 <= d[1] <= 12 and 1 <= d[2] <= 31}


def _parse_dates(texts: Sequence[str], dayfirst: bool | None) -> np.ndarray:
    """One order of day and month must fit the whole column."""
    readings = [_readings(text) for text in texts]
    orders = {None: {"dmy", "mdy", "ymd"}, True: {"dmy"}, False: {"mdy", "ymd"}}[dayfirst]
    for position, own in enumerate(readings):
        if not own:
            raise CellError(position, _NO_DATE)
        if "" not in own and not (orders := orders & own.keys()):
            against = "the dates above it" if dayfirst is None else f"dayfirst={dayfirst}"
            raise CellError(position, f"has its day and month in an order against {against}.")
    if dayfirst is False and "mdy" in orders:
        orders = {"mdy"}
    ways = np.array([[own.get("") or own[order] for own in readings] for order in sorted(orders)])
    if (differs := (ways != ways[0]).any(axis=(0, 2))).any():
        dates = ["{}-{:02}-{:02}".format(*date) for date in ways[:, differs.argmax()]]
        raise CellError(
            differs.argmax(),
            f"could be {' or '.join(dict.fromkeys(dates))}, and no other date settles it. Pass "
            "dayfirst=True or dayfirst=False to open_readings, or parse a DataFrame's dates.",
        )
    return ways[0]
