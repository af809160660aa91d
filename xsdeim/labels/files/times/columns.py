"""Find the columns of a table that tell the time."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from xsdeim.labels.files.columns import DATE_PARTS, UNNAMED, find, key, role
from xsdeim.labels.files.options import TimeOptions
from xsdeim.labels.files.table import Table, is_parsed, mostly
from xsdeim.labels.time import dates

MIDNIGHT = re.compile(r"(.{8,}?)[T ]00:00(?::00(?:\.0*)?)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?")
# Such a date tells of a station, and does not date its readings.
_OF_THE_STATION = re.compile("station|site|open|clos|install|establish|commission|founded")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?(\.\d+)?(Z|[-+]\d\d:?\d\d)?)?")


def time_columns(table: Table, stations: list[str], options: TimeOptions) -> dict[str, str]:
    """Columns by what they give: "date" and perhaps "clock", or the parts of a date.

    The column that was the index gives the date if no other does.
    """
    frame, layout, fallback = table.frame, table.layout, table.index
    own, parts = find(frame, options.name), {}
    if options.are_dates or not layout.in_memory:
        # An index of dates may be named "hour", and is no part of itself.
        skipped = [*stations, *([fallback] if fallback and is_parsed(frame[fallback]) else [])]
        parts = _date_parts([name for name in frame if name not in skipped])
    if layout.in_memory and (whole := _whole_column(frame, [own, fallback], parts, options)):
        return {"date": whole}
    # Most columns of a wide table are numbers whose names say nothing.
    names = [
        name
        for n, (name, dtype) in enumerate(frame.dtypes.items())
        if (n == 0 or dtype.kind != "f" or name == own or role(name)) and name not in stations
    ]
    chosen = _choose_columns(replace(table, frame=frame[names]), parts, options)
    return chosen or ({} if fallback is None else {"date": fallback})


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


def _date_parts(names: list[str]) -> dict[str, str]:
    """Short names count only in their place: "mm" is also rain, and "min" a minimum."""
    parts: dict[str, str] = {}
    keys, last = [key(name) for name in names], None
    for name, word, before in zip(names, keys, [None, *keys], strict=False):
        part = {("year", "m"): "month", ("month", "d"): "day"}.get((str(last), word), role(name))
        if word == "mm" and before in ("hh", "hr"):
            part = "minute"
        elif word == "min" and (last != "hour" or before == "hhmm" or "max" in keys):
            part = None
        if part is not None and part in DATE_PARTS:
            parts.setdefault(part, name)
        last = part
    return parts


def _whole_column(
    frame: pd.DataFrame, candidates: list[Any], parts: dict[str, str], options: TimeOptions
) -> str | None:
    """In memory, other columns of dates and hours are mostly derived from this one."""
    for name in filter(None, [find(frame, "valid_time"), *candidates]):
        column = frame[name]
        if not is_parsed(column) and not (name == candidates[0] and mostly(column, dates.is_date)):
            continue
        # pandas puts a time of day that it parses alone on this date.
        is_clock = find(frame, "date") not in (None, name) and mostly(
            column, re.compile("1900-01-01").match
        )
        has_hours = "hour" in parts and not options.has_days and frame[parts["hour"]].nunique() > 1
        if (
            not is_clock
            and key(name) != "date"
            and not (has_hours and not has_times_of_day(column))
        ):
            return name
    return None


def _choose_columns(table: Table, parts: dict[str, str], options: TimeOptions) -> dict[str, str]:
    frame, layout, units = table.frame, table.layout, table.layout.units
    clocks = [name for name in frame if mostly(frame[name], dates.is_clock)]
    named = [n for n in frame if role(n) == "time" or n == find(frame, options.name)]
    in_utc = [n for n in frame if re.search("utc|gmt", key(f"{n} {units.get(n)}"))]
    spelled = [n for n in frame if is_parsed(frame[n]) or mostly(frame[n], dates.is_date)]
    own = find(frame, options.name)
    if (valid := find(spelled, "valid_time")) is not None:
        # Any other time is when a forecast began.
        return {"date": valid}
    if options.kind not in (None, "dates", "steps") and named:
        return {"date": own or named[0]}
    if options.kind == "steps" and own is not None and frame[own].dtype.kind in "fium":
        return {"date": own}
    if own in spelled and (key(own) == "date" or find(spelled, "date") is None):
        named = [name for name in named if name == own or name not in spelled]
    named += [name for name in spelled if key(name) == "t" and not named]
    compact = [n for n in named if mostly(frame[n], re.compile(r"\d{8,14}").fullmatch)]
    found = [name for name in spelled if name in named] or compact
    if not found and not {"year", "month"} <= parts.keys():
        found = [name for name in spelled if not _OF_THE_STATION.search(key(name))]
    if not found and "year" not in parts:
        first = [n for n in frame.columns[:1] if key(n) == "t" or " since " in units.get(n, "")]
        found = [name for name in named if name not in clocks] or first
        found = sorted(found, key=lambda name: "dat" not in key(name))[:1]
    if len(found) > 1:
        # pandas puts a parsed time of day on a made-up date, so only text is trusted here.
        timed = [n for n in found if not is_parsed(frame[n])]
        timed = [n for n in timed if mostly(frame[n], re.compile(r"\d:\d\d").search)]
        unnamed = [n for n in found if n.startswith(UNNAMED)]
        starts = [n for n in found if re.search("start|begin", key(n))] if len(found) == 2 else []
        universal = [n for n in found if n in in_utc]
        found = universal or (timed if len(timed) == 1 else unnamed) or starts or found
    if len(found) > 1:
        raise ValueError(
            f"{table.name} has several columns of times, {found}. Name the one that counts 'time', "
            "and the others something else."
        )
    if found:
        date = found[0]
        if has_times_of_day(frame[date]):
            return {"date": date}
        parts = {"date": date} | {p: parts[p] for p in DATE_PARTS[4:] if p in parts}
    elif "year" not in parts:
        return {}
    elif "month" in parts and "day" in parts:
        parts.pop("day of year", None)
    hours = [
        n for n in named if n not in (*parts.values(), *spelled, *compact) and key(n) != "date"
    ]
    clocks = [n for n in clocks if role(n) in ("time", "hour")] or clocks[
        : len(clocks) == 1 and not layout.in_memory
    ]
    if clock := clocks or ([] if "hour" in parts else hours):
        # A file may give both local and universal time.
        clock.sort(key=lambda name: (name in in_utc) != (parts.get("date") in in_utc))
        return {p: n for p, n in parts.items() if p not in DATE_PARTS[4:]} | {"clock": clock[0]}
    for part, needs in (("minute", "hour"), ("second", "minute")):
        if needs not in parts:
            parts.pop(part, None)
    return parts


def has_times_of_day(column: pd.Series) -> bool:
    """Unlike dates, which may be written with midnight and have their hour in another column."""
    if column.dtype.kind == "M":
        return bool((column > column.dt.normalize()).any())
    return mostly(column, lambda cell: re.search(r"\d:\d\d", cell) and not MIDNIGHT.fullmatch(cell))
