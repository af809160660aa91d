"""Combine the columns that tell the time into times in UTC."""

import datetime
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.cells import CellError
from xsdeim.labels.files.columns import DATE_PARTS, as_label, find, role
from xsdeim.labels.files.options import Options, TimeOptions
from xsdeim.labels.files.table import Table, is_parsed
from xsdeim.labels.files.times.columns import MIDNIGHT, has_times_of_day, time_columns
from xsdeim.labels.time import dates, zones
from xsdeim.labels.time.dates import Stamps
from xsdeim.messages import warn

_LIMITS = {"year": 9999, "month": 12, "day": 31, "day of year": 366, "hour": 24}


def with_times(table: Table, options: Options) -> Table | None:
    """With one column, the first, in place of those that tell the time. None if none does."""
    frame, chosen = table.frame, find(table.frame, options.station)
    if table.layout.in_memory and frame.iloc[:, :1].isna().any(axis=None):
        # Spreadsheets leave empty rows behind. Only in a table without times are they steps.
        frame = frame.dropna(how="all")
    known = [name for name in frame if options.model.knows(name) and name != table.index]
    searched = replace(table, frame=frame.drop(columns=known) if known else frame)
    stations = [name for name in searched.frame if role(name) == "station" or name == chosen]
    if not (parts := time_columns(searched, stations, options.times)):
        return None
    used = list(parts.values())
    if table.index is not None and table.index not in used:
        # An index that only numbers the rows does not fill an empty one.
        filled = frame.drop(columns=table.index).notna().any(axis=1)
        frame, searched = frame[filled], replace(searched, frame=searched.frame[filled])
    times = _row_times(searched, parts, stations, options.times)
    others = frame.drop(columns=used).rename(columns={"time": "time (other)"})
    return replace(
        table,
        frame=pd.concat([pd.Series(times, frame.index, times.dtype, "time"), others], axis=1),
        units={name: own for name, own in table.units.items() if name not in used},
        faults={name: own for name, own in table.faults.items() if name not in used},
    )


def _row_times(
    table: Table, parts: dict[str, str], stations: list[str], options: TimeOptions
) -> np.ndarray:
    frame, used = table.frame, list(parts.values())
    has_time = frame[used].notna().all(axis=1).to_numpy()
    if not has_time.all() and not options.may_lack:
        name = next(name for name in used if frame[name].hasnans)
        raise ValueError(
            f"{table.place(has_time.argmin(), name)}: the row lacks a time. Delete it."
        )
    if not has_time.any():
        return np.full(len(frame), np.datetime64("NaT", "us"))
    timed = table if has_time.all() else replace(table, frame=frame[has_time])
    try:
        times = _universal_times(timed, parts, stations, options)
    except CellError as error:
        text = " ".join(map(as_label, timed.frame[used].iloc[error.position]))
        raise ValueError(f"{timed.place(error.position, *used)}: {text!r} {error}") from None
    if timed is table:
        return times
    return (
        pd.Series(times, np.flatnonzero(has_time), times.dtype)
        .reindex(range(len(frame)))
        .to_numpy()
    )


def _universal_times(
    table: Table, parts: dict[str, str], stations: list[str], options: TimeOptions
) -> np.ndarray:
    frame, layout, units, used = table.frame, table.layout, table.layout.units, list(parts.values())
    headings = [f"{name} ({units[name]})" if name in units else name for name in used]
    order = re.search(r"\b(dd)[-/.]mm[-/.]yy|\bmm[-/.]dd[-/.]yy", " ".join(headings).lower())
    if order and options.dayfirst is None:
        options = replace(options, dayfirst=bool(order[1]))
    times, is_settled = _times(frame, parts, units, options)
    if is_settled or _are_days(times, table, parts, options):
        return times
    epoch = zones.split_epoch(units.get(used[0], ""))[1]
    stated: list[zones.Zone | None]
    stated = [zones.named_zone(epoch)] if epoch else [*map(zones.mentioned_zone, headings)]
    if layout.in_memory and str(stated[0]).lower().startswith("local"):
        # In memory, the training data may well be in local time too.
        warn(
            f"Taking the times in {used[0]!r} for UTC, like the training data's. {zones.IN_MEMORY}"
        )
        return times
    if layout.in_memory and is_parsed(frame[used[0]]):
        # Such a column has as often come with the stations' metadata as it describes the times.
        for name in [name for name in frame if role(name) == "zone"]:
            if {*frame[name].dropna().astype(str).unique()} - {"UTC", "0.0"}:
                warn(
                    f"Ignoring the column {name!r}, and taking the times for UTC. {zones.IN_MEMORY}"
                )
            frame = frame.drop(columns=name)
    above = zones.named_zone(layout.preamble["zone"]) if "zone" in layout.preamble else None
    column = next((name for name in frame if role(name) == "zone"), None)
    codes, cells = (0, [None]) if column is None else pd.factorize(frame[column], False, False)
    own = [None if pd.isna(cell) else zones.named_zone(as_label(cell)) for cell in cells]
    # The headings' word on the zone counts first, then a column of zones, then the preamble.
    chosen = [zones.choose_zone([*stated, each, above], options.zone) for each in own]
    return _in_utc(times, chosen, codes, frame[stations])


def _each_distinct(column: pd.Series, parse: Callable[[np.ndarray], Any]) -> tuple[Any, np.ndarray]:
    """The result for the distinct cells, and each row's position among them."""
    if column.dtype == "category":
        # Rows that were left out leave their cells behind.
        if not np.bincount(column.cat.codes, minlength=len(column.cat.categories)).all():
            column = column.cat.remove_unused_categories()
        codes, cells = column.cat.codes.to_numpy(), column.cat.categories.to_numpy()
    else:
        codes, values = pd.factorize(column)
        cells = np.array(list(map(as_label, values)), object)
    try:
        return parse(cells), codes
    except CellError as error:
        raise CellError((codes == error.position).argmax(), str(error)) from None


def _times(
    frame: pd.DataFrame, parts: dict[str, str], units: dict[str, str], options: TimeOptions
) -> tuple[np.ndarray, bool]:
    """The times, and whether no time zone remains to be applied."""
    if parts.keys() == {"date"}:
        column, own = frame[parts["date"]], units.get(parts["date"], "")
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            names_days = options.has_days and not has_times_of_day(column)
            return (column.dt.tz_localize if names_days else column.dt.tz_convert)(
                None
            ).to_numpy(), True
        if column.dtype != "category" and (is_parsed(column) or not options.are_dates):
            return column.to_numpy(), not is_parsed(column)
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
    if options.has_days and all(map(MIDNIGHT.fullmatch, cells)):
        cells = np.array([MIDNIGHT.sub(r"\1", cell) for cell in cells], object)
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
            return counted, " since " not in units or options.kind == "numbers"
    stamps = dates.parse_stamps(list(cells), options.dayfirst)
    return stamps.times(options.calendar), not np.isnan(stamps.offsets[0])


def _counted_times(
    cells: np.ndarray, values: np.ndarray, units: str, options: TimeOptions
) -> np.ndarray | None:
    """Times that are numbers, or None for dates such as 20240131."""
    if options.kind == "numbers":
        return values
    if " since " in units:
        attrs = {"units": zones.split_epoch(units)[0], "calendar": options.calendar or "standard"}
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


def _are_days(times: np.ndarray, table: Table, parts: dict[str, str], options: TimeOptions) -> bool:
    """Plain dates name the same days in any zone. So do midnights, for a model of days."""
    if parts.keys() != {"date"}:
        return parts.keys().isdisjoint({"hour", "clock"})
    frame, layout, name = table.frame, table.layout, parts["date"]
    if options.has_days and times.dtype.kind == "M" and (times == times.astype("M8[D]")).all():
        return True
    cells = frame[name].cat.categories[:40] if frame[name].dtype == "category" else []
    at = layout.names.index(name)
    cells = [row[at] for row in layout.sample if row[at:]] or cells
    is_counted = " since " in layout.units.get(name, "")
    return len(cells) > 0 and not is_counted and not any(map(dates.has_clock, cells))


def _in_utc(times: np.ndarray, chosen: list[Any], codes: Any, stations: pd.DataFrame) -> np.ndarray:
    """Each row is in the zone ``chosen[codes[row]]``."""
    if all(zone in (None, datetime.UTC) for zone in chosen):
        return times
    owners = np.zeros(len(times), int)
    if len(stations.columns):
        owners = stations.groupby(list(stations), observed=True, dropna=False).ngroup().to_numpy()
    result = times.copy()
    for zone in dict.fromkeys(chosen):
        is_in = np.array([each == zone for each in chosen])[codes]
        rows = np.flatnonzero(np.broadcast_to(is_in, len(times)))
        try:
            result[rows] = zones.to_utc(times[rows], zone, owners[rows])
        except CellError as error:
            raise CellError(rows[error.position], str(error)) from None
    return result
