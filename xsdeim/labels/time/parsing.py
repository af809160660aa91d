"""Parse the time stamps of readings, which may be text."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import portable
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.zones import split_zone

# Only dates that begin with the year: 01/02/2024 is January to some and February to others.
_DATE = re.compile(
    r"(?P<year>\d{4})(?:[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?)?"
    r"(?:(?:T|\s+)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.0*)?)?)?)?"
    r"\s*(?P<zone>Z|[+-]\d\d:?\d\d)?"
)
_ZONE = re.compile(r"(?:T|:)\d[\d:.]*\s*(?:[AaPp][Mm]\s*)?[+-]\d\d?(?::?\d\d)?$")
# No other words may follow: dateutil drops a zone such as "EST", or takes it for the machine's.
_SPELLED_OUT = (
    r"(?:[A-Za-z]{3,9},? )?(?:\d\d?[ -][A-Za-z]{3,9}|[A-Za-z]{3,9} +\d\d?,?)[ -]\d{4}\b"
    r"(?:[\d\s:.,+hT-]|[AaPp]\.?[Mm]|at)*$"
)
_FIELDS = {"year": 0, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0}


def parse_stamps(stamps: pd.Index, clock: Clock) -> np.ndarray:
    """Stamps with a time zone become UTC, which those without are taken to be.

    The zone may also end the name of the index, as in "time (UTC+2)".
    """
    zone = split_zone(stamps.name)[1] if isinstance(stamps.name, str) else None
    if stamps.dtype == object:
        stamps = stamps.infer_objects()
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    if stamps.hasnans:
        raise ValueError(
            f"Row {stamps.isna().argmax()} of the readings has no time. Give it one, or if it "
            "holds units or remarks, skip it."
        )
    if stamps.dtype.kind in "fium" or not len(stamps) or isinstance(stamps[0], cftime.datetime):
        return stamps.to_numpy()
    if isinstance(stamps[0], str):
        # A long table repeats each stamp for every station.
        rows, distinct = pd.factorize(stamps)
        return _parse_text(distinct.astype(str).str.strip(), clock, zone)[rows]
    if zone and getattr(stamps[0], "tzinfo", None) is None:
        stamps = pd.to_datetime(stamps) - pd.Timedelta(minutes=zone)
    return pd.to_datetime(stamps, utc=True).tz_localize(None).to_numpy()


def times_coordinate(times: Any, grid: Grid, clock: Clock) -> xr.Coordinates:
    """Times in any form, in their own order, on the grid's time dimension. One time is a scalar."""
    dim, attrs, encoding = grid.time_dim, {}, {}
    if isinstance(times, xr.DataArray):
        attrs, encoding = dict(times.attrs), portable(times.variable).encoding
        attrs.pop("bounds", None)
        encoding.pop("bounds", None)
        times = times.values
    shape = np.shape(times)
    if times is None or isinstance(times, slice | xr.Dataset) or len(shape) > 1 or 0 in shape:
        raise ValueError(
            "times must be one time, or a list of at least one, such as the time coordinate of a "
            "field or the result of xr.date_range."
        )
    stamps = pd.Index(times if shape else [times[()] if isinstance(times, np.ndarray) else times])
    if stamps.hasnans:
        raise ValueError(f"times is missing at position {stamps.isna().argmax()}. Drop that one.")
    values = parse_stamps(stamps, clock).reshape(shape)
    coords = xr.Coordinates({dim: xr.Variable((dim,) * len(shape), values, attrs, encoding)})
    kind = Times.of(coords, dim, values.size, distinct=False).kind
    if clock.kind not in (kind, "steps"):
        raise ValueError(
            f"The model was trained on times that are {clock.kind}, and these are {kind}. Give "
            "times of the training data's kind."
        )
    if not attrs and kind == clock.kind:
        coords.variables[dim].attrs = dict(grid.time_attrs)
    return coords


def _parse_text(stamps: pd.Index, clock: Clock, zone: int | None) -> np.ndarray:
    if clock.kind == "durations":
        return pd.to_timedelta(stamps).to_numpy()
    if clock.kind != "dates" and not (numbers := pd.to_numeric(stamps, errors="coerce")).hasnans:
        return numbers.to_numpy()
    local, minutes = stamps, np.full(len(stamps), np.nan)
    if (named := np.asarray(stamps.str.contains("UT|GMT|Z", case=False))).any():
        texts, zones = zip(*map(split_zone, stamps), strict=True)
        local, minutes = pd.Index(texts), np.array(zones, float)
    zoned = (named & ~np.isnan(minutes)) | np.asarray(local.str.contains(_ZONE))
    if zone is None and zoned.any() and not zoned.all():
        raise ValueError(
            f"The time {stamps[zoned.argmax()]!r} has a time zone, and {stamps[zoned.argmin()]!r} "
            "has none. Give one to all or to none."
        )
    ahead = np.where(zoned, np.nan_to_num(minutes), zone or 0).astype(int).astype("m8[m]")
    if clock.calendar is not None:
        return np.array([_in_calendar(stamp, clock.calendar) for stamp in local]) - ahead.astype(
            "O"
        )
    form = "mixed" if np.all(local.str.match(_SPELLED_OUT)) else "ISO8601"
    parsed = pd.to_datetime(local, format=form, utc=True, errors="coerce")
    if parsed.hasnans:
        raise _unreadable(stamps[parsed.isna().argmax()])
    return parsed.tz_localize(None).to_numpy() - ahead


def _in_calendar(stamp: str, calendar: str) -> cftime.datetime:
    if (parts := _DATE.fullmatch(stamp)) is None:
        raise _unreadable(stamp)
    # The calendar's own subclass, as xarray makes, so that the result aligns with the data.
    date_type: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    try:
        date = date_type(*(int(parts[name] or default) for name, default in _FIELDS.items()))
    except ValueError:
        raise ValueError(
            f"The time {stamp!r} does not exist in the model's {calendar} calendar. To use the "
            "real calendar, parse the column first with pd.to_datetime."
        ) from None
    offset = datetime.datetime.strptime(parts["zone"] or "Z", "%z").utcoffset()
    return date - offset


def _unreadable(stamp: str) -> ValueError:
    return ValueError(
        f"The time {stamp!r} is not a date in ISO 8601 form (2024-01-31 12:00), with any "
        "zone as an offset (+02:00 or UTC+2). Parse the "
        "column first with pd.to_datetime(column, format=...), or if this is a title, a second "
        "header or a total, skip its row."
    )
