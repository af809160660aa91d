"""Date forecasts by when they are valid, and not by when their run began."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import declares, holds_dates, is_named, tells_dates
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.messages import warn

_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)


def with_valid_times(
    data: _Data, time_dim: Hashable | None = None, others: Collection[Hashable] = ()
) -> _Data:
    """One coordinate of valid times in place of a reference time, a lead and a valid time.

    Runs that follow each other become one series. Nothing changes if runs overlap, if ``time_dim``
    is the lead, or if the valid times vary along ``others``, the dimensions of space and members.
    """
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    start, lead, stated = _forecast_names(variables)
    if start is None and lead is not None:
        _warn_if_undated(variables, lead)
    if start is None or (valid := _valid_times(variables, start, lead, stated)) is None:
        return data
    name = next((n for n in (start, stated) if n is not None and is_named(n, "time")), "time")
    runs = variables[start].dims
    dims: list[Hashable] = sorted(valid.dims, key=lambda dim: dim not in runs)
    is_along_run = {start, lead} & {*dims} and time_dim not in dims
    is_meant = (name == stated and len(dims) < 2 and not is_along_run) or valid.equals(
        variables[start]
    )
    if is_meant or {*dims} & {*others} or (time_dim == lead and lead in dims):
        return data
    if len(dims) > 1 and {start, lead} & {*dims}:
        valid = valid.stack({"_valid": dims})
        if not pd.Index(valid.values).is_unique:
            return data
        data = data.stack({"_valid": dims}, create_index=False).transpose("_valid", ...)
    stacked = [dim for dim in valid.dims if dim in data.xindexes and data.xindexes.is_multi(dim)]
    data = data.reset_index(stacked).drop_vars([start, lead, stated], errors="ignore")
    if valid.ndim == 1 and (dim := valid.dims[0]) in (start, lead, stated, "_valid"):
        name = dim if dim in (stated, time_dim) else name
        data = data.swap_dims({dim: name})
        valid = xr.Variable((name,), valid.data, valid.attrs, valid.encoding)
    valid.attrs["standard_name"] = "time"
    return data.assign_coords({name: valid})


def _forecast_names(variables: Mapping[Any, xr.Variable]) -> tuple[Any, Any, Any]:
    """The reference time, the lead and the valid time, each or None."""

    def find(names: list[Any], standard_name: str, role: str) -> Any:
        declared = [n for n in names if variables[n].attrs.get("standard_name") == standard_name]
        return min(declared or [n for n in names if is_named(n, role)], key=str, default=None)

    dated = [name for name, own in variables.items() if tells_dates(own)]
    lead = find([name for name in variables if name not in dated], "forecast_period", "lead")
    start = find(dated, "forecast_reference_time", "start")
    # Without attributes, only the company of cfgrib or WeatherBench shows "time" to be a start.
    is_run = lead == "prediction_timedelta" or (lead is not None and "valid_time" in dated)
    if start is None and is_run and "time" in dated:
        start = None if "standard_name" in variables["time"].attrs else "time"
    if start is None and "valid_time" in dated:
        # Whatever a second axis of dates is called, such as "t0", it can only be the start.
        axes = [dim for dim in variables["valid_time"].dims if dim in dated]
        start = next((dim for dim in axes if not is_named(dim, "time")), None)
    return start, lead, find([name for name in dated if name != start], "time", "time")


def _warn_if_undated(variables: Mapping[Any, xr.Variable], lead: Any) -> None:
    own, times = variables[lead], variables.get("time")
    is_one_lead = own.dtype.kind == "m" and own.size == 1 and own.values.any()
    if is_one_lead and times is not None and holds_dates(times) and not declares(times, "time"):
        warn(
            f"'time' is taken for the valid time, and {lead!r} is not added to it. If it is the "
            f"start of the forecasts, rename it 'init_time'. If not, drop {lead!r}."
        )


def _valid_times(
    variables: Mapping[Any, xr.Variable], start: Any, lead: Any, stated: Any
) -> xr.Variable | None:
    if stated is not None:
        return variables[stated].to_base_variable().copy(deep=False)
    if lead is None or not holds_dates(starts := variables[start].to_base_variable()):
        return None
    leads = variables[lead].to_base_variable()
    if leads.dtype.kind != "m":
        if not is_convertible(units := leads.attrs.get("units"), "us"):
            return None
        leads = (leads.astype(float) * conversion(units, "us", "")[0]).round()
    sizes = {**starts.sizes, **leads.sizes}
    # Dates of other calendars are objects, which add only Python's own durations.
    spans = leads.set_dims(sizes).values.astype("m8[us]")
    spans = spans.astype(object) if starts.dtype == object else spans
    return xr.Variable(tuple(sizes), starts.set_dims(sizes).values + spans)
