"""Tell which variables of a Dataset hold the values, the times and the stations."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import declares, is_named, referenced, tells_dates
from xsdeim.labels.files.cf.samples import is_link
from xsdeim.labels.files.columns import role
from xsdeim.labels.names import abridged, column_key, find_columns, is_elevation, station_variables

Variables = Mapping[Any, xr.Variable]
_NOT_OF_VALUES = ("flag_values", "flag_masks", "flag_meanings", "cf_role", "axis")


def find_values(
    variables: Variables, among: Collection[Any], what: str, remedy: str, standard_name: Any = None
) -> Any:
    """The one ``among`` the variables that holds ``what``, if none is asked for by name."""
    helpers = referenced(variables, "ancillary_variables", "bounds", "coordinates")
    left = {
        name: own
        for name in among
        if (own := variables[name]).dtype.kind in "fiu"
        and name not in helpers
        and not (
            tells_dates(own) or is_elevation(name) or role(str(name)) in ("latitude", "longitude")
        )
        and own.attrs.keys().isdisjoint(_NOT_OF_VALUES)
        and not is_link(own)
    }
    preferences: tuple[Callable[[Any, xr.Variable], Any], ...] = (
        lambda name, _: role(str(name)) not in ("note", "station"),
        # What is held once for each station is no observation.
        lambda _, own: (own.size, own.ndim),
        lambda _, own: (
            standard_name is not None and own.attrs.get("standard_name") == standard_name
        ),
    )
    for rank in preferences:
        best = max((rank(*each) for each in left.items()), default=None)
        left = {name: own for name, own in left.items() if rank(name, own) == best}
    if len(left) != 1:
        unclear = abridged(list(left or variables), 30)
        raise ValueError(f"Cannot tell which of {unclear} holds {what}. {remedy}")
    return next(iter(left))


def likely_times(
    variables: Variables, time_dim: Any = "time", skip: Collection[Any] = ()
) -> list[Any]:
    """The likeliest variables to hold the times. Several are equally likely."""
    # A store may list its variables in any order.
    names = sorted((name for name in variables if name not in skip), key=str)
    dated = [name for name in names if tells_dates(variables[name])]
    named = [name for name in names if is_named(name, "time")]
    tiers = (
        find_columns(dated, ["valid_time"]),
        [
            name
            for name in names
            if name == time_dim and (column_key(name) != "t" or not dated or name in dated)
        ],
        [name for name in names if declares(variables[name], "time")],
        # The date on which each station opened is no axis.
        [name for name in dated if name in variables[name].dims],
        find_columns(names, ["time", "datetime", "date"])[:1],
        [name for name in named if name in dated],
        dated,
        # A variable "t" is as often a temperature.
        [name for name in named if column_key(name) != "t"],
        [name for name in named if variables[name].ndim <= 1],
    )
    return next(filter(None, tiers), [])


def is_lead(dim: Any, array: xr.DataArray) -> bool:
    """Whether a dimension is the lead of forecasts. It is left only where their runs overlap."""
    return is_named(dim, "lead") and array[dim].dtype.kind == "m"


def likeliest_station(
    variables: Variables, skip: Collection[Any] = (), count: Callable[[Any], int] = len
) -> Any:
    """Of a station's number, code and name, that with the highest ``count`` of labels, or None."""
    if len(found := station_variables(variables, skip)) < 2:
        return next(iter(found), None)
    # Going by a counter would match named stations to numbered sensors by position.
    counters = [n for n in found if variables[n].values.tolist() == list(range(variables[n].size))]
    named = [n for n in found if n == "sensor" or n not in counters] or found
    return max(named, key=lambda name: count(pd.unique(variables[name].values.ravel())))
