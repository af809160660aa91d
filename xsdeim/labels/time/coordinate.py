"""Time coordinates of every kind, as numbers."""

import contextlib
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import declares, holds_dates, tells_dates
from xsdeim.labels.names import as_text
from xsdeim.labels.time.counting import counts_a_day
from xsdeim.labels.time.zones import split_zone

EPOCH = "2000-01-01"
DAYS_SINCE_EPOCH = f"days since {EPOCH}"
_DAYS_A_YEAR = {"360": 360.0, "365": 365.0, "nol": 365.0, "366": 366.0, "all": 366.0, "jul": 365.25}
_GREGORIAN_YEAR = 365.2425


@dataclass(frozen=True)
class Times:
    """``kind`` is "dates" or "durations" (values in days), "numbers", or "steps" (no labels).

    ``periods`` gives the length of a day and of a year in the values' units, where known.
    ``bounds`` (time, 2) are the start and end of each time's interval, or NaN.
    """

    kind: str
    values: np.ndarray
    labels: np.ndarray
    periods: dict[str, float]
    units: str | None = None
    calendar: str | None = None
    bounds: np.ndarray | None = None

    @classmethod
    def of(
        cls, coords: xr.Coordinates, dim: Hashable, size: int, *, distinct: bool = True
    ) -> "Times":
        variable = _stamps(coords, dim)
        if variable is None or not _holds_times(variable):
            return cls("steps", np.arange(size, dtype=float), np.arange(size), {})
        times = _read(variable)
        if np.isnan(times.values).any():
            position = np.isnan(times.values).argmax()
            raise ValueError(f"{dim!r} is missing at position {position}. Drop that step.")
        order = np.argsort(times.values, kind="stable")
        if distinct and len(repeats := np.flatnonzero(np.diff(times.values[order]) == 0)):
            raise ValueError(
                f"{dim!r} has duplicates, such as {times.labels[order[repeats[0]]]}. Keep one of "
                f"each with .drop_duplicates({dim!r}), or give separate runs their own dimension."
            )
        edges = [coords.variables.get(name) for name in edge_names(dim)]
        stated = [each.values for each in edges if each is not None and each.dims == variable.dims]
        if len(stated) < 2:
            return times
        return times.with_bounds(xr.Variable((*variable.dims, "edge"), np.stack(stated, -1)))

    def take(self, rows: np.ndarray) -> "Times":
        bounds = None if self.bounds is None else self.bounds[rows]
        return replace(self, values=self.values[rows], labels=self.labels[rows], bounds=bounds)

    def with_bounds(self, bounds: xr.Variable | None) -> "Times":
        """``bounds`` (time, 2) are in the order of the times."""
        pairs = _pairs(bounds, self.kind)
        if pairs is None or len(pairs) != len(self.values):
            return self
        is_usable = _are_near(*(pairs.T - self.values))
        return replace(self, bounds=np.where(is_usable[:, None], pairs, np.nan))

    @property
    def axis(self) -> str:
        """Equal for two sets of times whose values can be compared."""
        return f"dates, {self.periods['year']} days a year" if self.kind == "dates" else self.kind


def bounds_around(
    bounds: xr.Variable | None, times: Times, stamp: float
) -> tuple[float, float] | tuple[None, None]:
    """How long after a stamp its interval starts and ends, from bounds (time, 2) in any order."""
    if (pairs := _pairs(bounds, times.kind)) is None or np.isnan(stamp):
        return None, None
    start, end = pairs[np.argsort(pairs[:, 0])][np.searchsorted(times.values, stamp)] - stamp
    return (float(start), float(end)) if _are_near(start, end) else (None, None)


def edge_names(dim: Hashable) -> tuple[str, str]:
    """The coordinates in which a DataArray carries its time bounds."""
    return f"{dim}_interval_start", f"{dim}_interval_end"


def _pairs(bounds: xr.Variable | None, kind: str) -> np.ndarray | None:
    """Each interval's start and end, if they are times of this kind."""
    edges = None if bounds is None else xr.Variable("edge", bounds.values.ravel())
    if edges is None or not _holds_times(edges) or edges.size % 2:
        return None
    read = _read(edges)
    return np.sort(read.values.reshape(-1, 2), axis=1) if read.kind == kind else None


def _holds_times(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "fiumM" or holds_dates(variable)


def _are_near(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Bounds that are far from their stamp are left over from before the times were changed."""
    return (start < end) & (np.maximum(start, -end) <= (end - start) / 2)


def days_a_year(calendar: str | None) -> float:
    return _DAYS_A_YEAR.get(str(calendar)[:3].lower(), _GREGORIAN_YEAR)


def calendar_of(axis: str, usual: str | None) -> str | None:
    """The calendar of times that have this `Times.axis`: the ``usual`` one, if it fits."""
    calendars = (usual, None, "360_day", "noleap", "all_leap", "julian")
    return next((each for each in calendars if f" {days_a_year(each)} " in axis), usual)


def _stamps(coords: xr.Coordinates, dim: Hashable) -> xr.Variable | None:
    """The dimension's own coordinate, or else the one that dates its steps, as in WRF output."""
    if dim in coords.variables:
        return _parsed(coords.variables[dim])
    # Only its values tell whether an array of objects holds dates.
    along = [v for v in coords.variables.values() if v.dims == (dim,)]
    dated = list(filter(tells_dates, (v.compute() if v.dtype == object else v for v in along)))
    dated = [variable for variable in dated if declares(variable, "time")] or dated
    return dated[0] if len(dated) == 1 else None


def _parsed(variable: xr.Variable) -> xr.Variable:
    """ISO 8601 text as dates, zoned dates in UTC, and all else unchanged."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype) and variable.ndim == 1:
        return xr.Variable(variable.dims, pd.DatetimeIndex(variable.to_index()).tz_convert(None))
    first = variable.values.flat[0] if variable.size else None
    if isinstance(first, str | bytes) and re.match(r"\d{4}-\d\d", as_text(first)):
        # WRF puts an underscore between the date and the hour.
        stamps = (re.sub(r"(?<=\d)_(?=\d\d:)", "T", as_text(own)) for own in variable.values.flat)
        texts, zones = zip(*map(split_zone, stamps), strict=True)
        with contextlib.suppress(ValueError):
            dates = np.array(texts, "M8[us]") - np.array([own or 0 for own in zones], "m8[m]")
            return xr.Variable(variable.dims, dates.reshape(variable.shape))
    return variable


def _read(variable: xr.Variable) -> Times:
    labels: Any = np.atleast_1d(variable.values)
    if variable.dtype.kind == "m":
        return Times("durations", labels / np.timedelta64(1, "D"), labels, {})
    if variable.dtype.kind in "fiu":
        units = str(variable.attrs["units"]) if "units" in variable.attrs else None
        periods = _counted_periods(units or "", variable.attrs.get("calendar", ""))
        return Times("numbers", labels.astype(float), labels, periods, units)
    if isinstance(labels[0], cftime.datetime):
        calendar = labels[0].calendar
        days = np.asarray(cftime.date2num(labels, DAYS_SINCE_EPOCH, calendar), float)
        return Times("dates", days, labels, _periods(1, calendar), None, calendar)
    if isinstance(labels[0], pd.Period):
        labels = pd.PeriodIndex(labels).to_timestamp().to_numpy()
    if labels.dtype == object:
        labels = pd.to_datetime(labels, utc=True).tz_localize(None).to_numpy()
    # Microseconds span any record, where a difference in nanoseconds overflows at 292 years.
    days = (labels.astype("M8[us]") - np.datetime64(EPOCH)) / np.timedelta64(1, "D")
    return Times("dates", days, labels, _periods(1, "standard"))


def _counted_periods(units: str, calendar: str) -> dict[str, float]:
    if (day := counts_a_day(units)) is None:
        return {}
    # Months and years are those of the calendar, whatever their length in UDUNITS.
    if day < 1 / 28:
        return {"year": float(round(day * _GREGORIAN_YEAR))} if day > 1 / 367 else {}
    return _periods(day, calendar)


def _periods(day: float, calendar: str) -> dict[str, float]:
    return {"day": day, "year": day * days_a_year(calendar)}
