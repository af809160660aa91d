"""Find the columns that tell the time, and combine them."""

import contextlib
import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.files import dates
from xsdeim.labels.files.columns import DATE_PARTS, UNNAMED, find, key, role
from xsdeim.labels.files.dates import Stamps
from xsdeim.labels.files.numbers import CellError

_LIMITS = {"year": 9999, "month": 12, "day": 31, "day of year": 366, "hour": 24}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?(\.\d+)?(Z|[-+]\d\d:?\d\d)?)?")
_LOCAL = re.compile(r"(?i:.*local.*|(.*_)?lst)|[A-Z]{1,3}[SDE]T|[A-Z][a-z]+/[A-Z]\w+")


@dataclass(frozen=True)
class TimeOptions:
    """``kind``, ``calendar`` and ``name`` are those of a model's time coordinate."""

    dayfirst: bool | None = None
    zone: Any = None
    kind: str | None = None
    calendar: str | None = None
    name: Any = None


def find_times(
    frame: pd.DataFrame,
    units: dict[str, str],
    stated_zone: str | None,
    stations: list[str],
    options: TimeOptions,
    file: str,
) -> tuple[np.ndarray, list[str]] | None:
    """The time of each row, and the columns that gave it."""
    parts = _choose_columns(frame.drop(columns=stations), units, options, file)
    if not parts:
        return None
    used = list(parts.values())
    try:
        for name in used:
            if frame[name].hasnans:
                raise CellError(frame[name].isna().argmax(), "lacks a time. Delete the row.")
        times, is_settled = _times(frame, parts, units, options)
        if not is_settled:
            zones = [frame[n].dropna().unique().tolist() for n in frame if role(n) == "zone"]
            words = [word for name in used for word in re.split(r"[\s_()]+", name)]
            hints = [*map(units.get, used), *words, stated_zone, *(z for own in zones for z in own)]
            zone = _stated_zone([str(hint) for hint in hints if hint], options.zone)
            times = _in_utc(times, zone, frame[stations])
    except CellError as error:
        cells = frame[used].iloc[error.position].dropna()
        text = " ".join(f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in cells)
        columns = " and ".join(map(repr, used))
        line = frame.index[error.position]
        raise ValueError(f"{file}, line {line}, column {columns}: {text!r} {error}") from None
    return times, used


def iso_column(names: list[str], sample: list[list[str]], options: TimeOptions) -> set[str]:
    """The column of ISO stamps, if it alone tells the time. pandas reads it quickly."""
    if not sample or options.calendar is not None or options.kind not in (None, "dates"):
        return set()
    found = [
        (name, cell)
        for name, cell in zip(names, sample[0], strict=False)
        if role(name) in ("time", *DATE_PARTS) or dates.is_date(cell) or dates.is_clock(cell)
    ]
    return {name for name, cell in found if len(found) == 1 and _ISO.fullmatch(cell)}


def spelled_dates(column: pd.Series) -> np.ndarray | None:
    """A column of text as dates, if it is clearly that."""
    if _mostly(column, dates.is_date):
        with contextlib.suppress(CellError):
            times = dates.parse_stamps(column.cat.categories, None).times(None)
            return np.append(times, np.array("NaT", times.dtype))[column.cat.codes]
    return None


def _mostly(column: pd.Series, test: Callable[[str], Any]) -> bool:
    cells = column.cat.categories[:9] if column.dtype == "category" else []
    return len(cells) > 0 and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def _choose_columns(
    frame: pd.DataFrame, units: dict[str, str], options: TimeOptions, file: str
) -> dict[str, str]:
    """Columns by what they give: "date" and perhaps "clock", or the parts of a date."""
    if parsed := [name for name, own in frame.dtypes.items() if own.kind == "M"]:
        return {"date": parsed[0]}
    parts: dict[str, str] = {}
    for name in frame:
        # In "YY MM DD hh mm", only the order tells months from minutes.
        is_minute = key(name) == "mm" and ("month" in parts or "hour" in parts)
        if (part := "minute" if is_minute else role(name)) in DATE_PARTS:
            parts.setdefault(str(part), name)
    clocks = [name for name in frame if _mostly(frame[name], dates.is_clock)]
    named = [n for n in frame if role(n) == "time" or n == find(frame, options.name)]
    spelled = [name for name in frame if _mostly(frame[name], dates.is_date)]
    if options.kind not in (None, "dates", "steps") and named:
        return {"date": named[0]}
    compact = [n for n in named if _mostly(frame[n], re.compile(r"\d{8,14}").fullmatch)]
    found = [name for name in spelled if name in named] or compact
    if not found and not {"year", "month"} <= parts.keys():
        found = spelled
    if not found and "year" not in parts:
        first = [n for n in frame.columns[:1] if key(n) == "t" or " since " in units.get(n, "")]
        found = [name for name in named if name not in clocks] or first
        found = sorted(found, key=lambda name: "dat" not in key(name))[:1]
    if len(found) > 1:
        in_utc = [n for n in found if re.search("utc|gmt", key(f"{n} {units.get(n)}"))]
        timed = [n for n in found if _mostly(frame[n], re.compile(r"\d:\d\d").search)]
        unnamed = [n for n in found if n.startswith(UNNAMED)]
        found = in_utc or (timed if len(timed) == 1 else unnamed) or found
    if len(found) > 1:
        raise ValueError(
            f"{file} has several columns of times, {found}. Name the one that counts 'time', and "
            "the others something else."
        )
    if found:
        date = found[0]
        if _mostly(frame[date], re.compile(r"\d:(?!00(:00)?$)\d\d|[1-9]\d?:00(:00)?$").search) and (
            not _mostly(frame[date], re.compile(r"[ T]00:00(:00)?$").search)
        ):
            return {"date": date}
        parts = {"date": date} | {p: parts[p] for p in DATE_PARTS[4:] if p in parts}
    elif "year" not in parts:
        return {}
    elif "month" in parts and "day" in parts:
        parts.pop("day of year", None)
    hours = [n for n in named if n not in parts.values() and n not in spelled]
    clocks = [n for n in clocks if role(n) in ("time", "hour")] or clocks[: len(clocks) == 1]
    if clock := clocks or ([] if "hour" in parts else hours):
        return {p: n for p, n in parts.items() if p not in DATE_PARTS[4:]} | {"clock": clock[0]}
    # "min" without an hour is a minimum.
    for part, needs in (("minute", "hour"), ("second", "minute")):
        if needs not in parts:
            parts.pop(part, None)
    return parts


def _each_distinct(column: pd.Series, parse: Callable[[np.ndarray], Any]) -> tuple[Any, np.ndarray]:
    """The result for the distinct cells, and each row's position among them."""
    if column.dtype == "category":
        codes, cells = column.cat.codes.to_numpy(), column.cat.categories.to_numpy()
    else:
        codes, values = pd.factorize(column)
        cells = np.array([f"{value:.15g}" for value in values], object)
    try:
        return parse(cells), codes
    except CellError as error:
        raise CellError((codes == error.position).argmax(), str(error)) from None


def _times(
    frame: pd.DataFrame, parts: dict[str, str], units: dict[str, str], options: TimeOptions
) -> tuple[np.ndarray, bool]:
    """The times, and whether no time zone remains to be applied."""
    if "date" in parts and (column := frame[parts["date"]]).dtype.kind == "M":
        is_zoned = column.dt.tz is not None
        return (column.dt.tz_convert(None) if is_zoned else column).to_numpy(), is_zoned
    if parts.keys() == {"date"}:
        own = units.get(parts["date"], "")
        (times, is_settled), codes = _each_distinct(
            frame[parts["date"]], lambda cells: _whole_times(cells, own, options)
        )
        return times[codes], is_settled
    values = {
        part: np.take(*_each_distinct(frame[name], lambda cells, p=part: _part(cells, p)))  # type: ignore[misc]
        for part, name in parts.items()
        if part in DATE_PARTS and (part != "hour" or "minute" in parts)
    }
    zeros = np.zeros(len(frame), int)
    if "date" in parts:
        stamps, codes = _each_distinct(
            frame[parts["date"]], lambda cells: dates.parse_stamps(list(cells), options.dayfirst)
        )
        stamps = stamps.take(codes)
    else:
        if "day" in values and "month" not in values:
            values["day of year"] = values.pop("day")
        ymd = [
            dates.full_years(values["year"]),
            *(values.get(p, zeros + 1) for p in DATE_PARTS[1:3]),
        ]
        stamps = Stamps(np.column_stack(ymd).astype(int), zeros, zeros + np.nan)
    seconds = 3600 * values.get("hour", 0) + 60 * values.get("minute", 0) + values.get("second", 0)
    offsets = zeros + np.nan
    if "minute" not in parts and (clock := parts.get("clock", parts.get("hour"))):
        (seconds, offsets), codes = _each_distinct(frame[clock], _clocks)
        seconds, offsets = seconds[codes], offsets[codes]
    if "day of year" in values:
        stamps.dates[:, 1] = 1
        seconds = seconds + 86400 * (values["day of year"] - 1)
    stamps = stamps.at(seconds + zeros, offsets)
    return stamps.times(options.calendar), not np.isnan(stamps.offsets[0])


def _part(cells: np.ndarray, part: str) -> np.ndarray:
    months = dates.MONTHS if part == "month" else {}
    values = pd.to_numeric([months.get(c.lower().rstrip("."), c) for c in cells], errors="coerce")
    lowest = part in DATE_PARTS[1:4]
    right = (values >= lowest) & (values <= _LIMITS.get(part, 60))
    if not (right := right & ((values % 1 == 0) | (part == "second"))).all():
        raise CellError(right.argmin(), f"has no valid {part}. Correct it, or delete the row.")
    return values


def _clocks(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Among 0, 30, 100 and 130, 30 is half past midnight.
    if all(cell.isdecimal() for cell in cells) and (width := max(map(len, cells))) > 2:
        cells = np.array([cell.zfill(width + width % 2) for cell in cells])
    for position, cell in enumerate(cells):
        if re.fullmatch(r"\d+[.,]\d+", cell):
            raise CellError(position, "could hold decimal hours or minutes. Write it as 14:30.")
    return dates.parse_clocks(list(cells))


def _whole_times(cells: np.ndarray, units: str, options: TimeOptions) -> tuple[np.ndarray, bool]:
    if options.calendar is None and (quick := dates.parse_iso(cells)) is not None:
        is_zoned = quick.tz is not None
        return (quick.tz_convert(None) if is_zoned else quick).to_numpy(), is_zoned
    if options.kind == "durations" or re.match(r"-?\d+ days? ", cells[0]):
        durations = pd.to_timedelta(cells, errors="coerce")
        if durations.hasnans:
            raise CellError(durations.isna().argmax(), "is not a duration such as '2 days 06:00'.")
        return durations.to_numpy(), True
    if re.fullmatch(r"-?[\d.,]+(e[-+]?\d+)?", cells[0]) and not dates.is_date(cells[0]):
        values = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce")
        if np.isnan(values).any():
            raise CellError(np.isnan(values).argmax(), "is not a number, as the times above are.")
        if (counted := _counted_times(cells, values, units, options)) is not None:
            return counted, True
    stamps = dates.parse_stamps(list(cells), options.dayfirst)
    return stamps.times(options.calendar), not np.isnan(stamps.offsets[0])


def _counted_times(
    cells: np.ndarray, values: np.ndarray, units: str, options: TimeOptions
) -> np.ndarray | None:
    """Times that are numbers, or None for dates such as 20240131."""
    if options.kind == "numbers":
        return values
    if " since " in units:
        attrs = {"units": units, "calendar": options.calendar or "standard"}
        try:
            return xr.decode_cf(xr.Dataset({"t": ("row", values, attrs)}))["t"].values
        except (ValueError, OverflowError):
            raise CellError(0, f"cannot be read as {units!r}. Write the dates out.") from None
    compact = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d([0-2]\d([0-5]\d){0,2})?)?")
    is_compact = [compact.fullmatch(cell) is not None for cell in cells]
    is_years = options.kind == "dates" and all(re.fullmatch(r"\d{4}", cell) for cell in cells)
    # Ten digits are also Unix seconds, which a column of dates is too regular to be.
    if is_years or np.mean(is_compact) > (0.9 if len(cells[0]) == 10 else 0.5):
        return None
    low, high = values.min(), values.max()
    for per_second in (1, 1000):
        if low >= 1e8 * per_second and high < 4.2e9 * per_second:
            return np.round(values * (1e6 / per_second)).astype("int64").astype("M8[us]")
    if low > 15_000 and high < 80_000 and options.kind != "steps":
        raise CellError(
            0,
            "looks like a spreadsheet's serial date, whose origin the file does not give. Format "
            "the column as dates, or head it 'time (days since 1899-12-30)'.",
        )
    if options.kind == "dates":
        raise CellError(0, "is a number, and the model's times are dates. Write the dates out.")
    return values


def _stated_zone(hints: list[str], given: Any) -> Any:
    """From the header, the units row, the preamble or a column of zones, else the user's."""
    zones = set()
    for hint in hints:
        if (offset := dates.utc_offset(hint)) is not None:
            zones.add(datetime.timezone(datetime.timedelta(seconds=offset)))
        elif _LOCAL.fullmatch(hint):
            try:
                zones.add(dates.as_zone(hint if "/" in hint else given))
            except ValueError:
                raise CellError(
                    0, f"is in local time ({hint}). Pass its zone as timezone= to open_readings."
                ) from None
    if len(zones) > 1:
        if given is not None:
            return given
        raise CellError(0, "is among times in several zones. Pass timezone= to open_readings.")
    return next(iter(zones), given)


def _in_utc(times: np.ndarray, zone: Any, stations: pd.DataFrame) -> np.ndarray:
    if zone is None or zone == datetime.UTC:
        return times
    if times.dtype.kind == "M":
        groups = (
            stations.groupby(list(stations), observed=True, dropna=False) if stations.size else None
        )
        return dates.to_utc(times, zone, 0 if groups is None else groups.ngroup().to_numpy())
    if (offset := zone.utcoffset(None)) is None:
        raise CellError(0, f"is in a model's calendar, which {zone} lacks. Give times in UTC.")
    return times - offset
