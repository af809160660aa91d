"""Recognise stations and columns by name, however a file has respelled them."""

import functools
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from xsdeim.labels.conventions import declares, direction, find_role, has_role

STATION_NAMES = (
    *("sensor", "station", "station_name", "station_id", "site", "site_name", "site_id"),
    *("sensor_name", "sensor_id", "name", "id", "buoy", "buoy_id", "platform", "platform_id"),
)
UNITS_NAMES = ("units", "unit")
_ELEVATION = re.compile(
    r"(station_|site_)?(elev(ation)?|alt(itude)?|orog(raphy)?)(_m(_?asl|eters|etres)?|_ft)?"
)
_LENGTH = re.compile(r"[ck]?m|(centi|kilo)?met(er|re)s?|ft|feet", re.IGNORECASE)
PRESSURE_NAMES = ("pres_adjusted", "pres", "pressure")
_PRESSURE = re.compile(r"[hkM]?Pa|(m|d|milli|deci)?bars?|mb|(hecto|kilo)?pascals?", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"(?<![^:])0*(\d+)(?:\.0*)?(?![^:])")


def as_text(label: Any) -> str:
    if isinstance(label, bytes):
        try:
            label = label.decode()
        except UnicodeDecodeError:
            # netCDF's characters have no stated encoding.
            label = label.decode("latin-1")
    return str(label).lstrip("\ufeff").strip()


def abridged(labels: list[Any], limit: int = 12) -> str:
    more = f" and {len(labels) - limit} more" if len(labels) > limit else ""
    return f"{labels[:limit]}{more}"


@functools.lru_cache(typed=True)
def column_key(column: Any) -> str:
    return "_".join(as_text(column).lower().split())


def find_columns(columns: Iterable[Any], candidates: Iterable[Any]) -> list[Any]:
    """The columns named like a candidate, in the candidates' order. "t" beats "T" for "t"."""
    exact = {column: column for column in columns}
    by_key = {column_key(column): column for column in exact}
    return [exact.get(own, by_key[key]) for own in candidates if (key := column_key(own)) in by_key]


def find_column(columns: Iterable[Any], *candidates: Any) -> Any:
    return next(iter(find_columns(columns, candidates)), None)


def find_coordinate(columns: Mapping[Any, xr.Variable], name: Hashable, own: xr.Variable) -> Any:
    """The column that gives the grid's coordinate ``name``, or None."""
    found = name if name in columns else find_column(columns, name)
    for role in ("latitude", "longitude"):
        if found is None and columns and has_role(name, own, role):
            found = find_role(columns, role)
    if found is None and own.ndim == 1 and direction(name, own) and _is_length(own, ""):
        found = next((n for n, each in columns.items() if _is_level(n, each, name, own)), None)
    if found is None and own.ndim == 1 and own.size > 1 and has_role(name, own, "vertical"):
        found = _other_vertical(columns, name, own)
    return found


def is_pressure(name: Hashable, variable: xr.Variable) -> bool:
    """Floats and casts give their depth as a pressure, and soundings their height."""
    if (units := variable.attrs.get("units")) is None:
        return column_key(name) in PRESSURE_NAMES
    return bool(_PRESSURE.fullmatch(str(units)))


def is_sea_pressure(name: Hashable, variable: xr.Variable) -> bool:
    attrs = variable.attrs
    is_of_sea = str(attrs.get("standard_name")).startswith("sea_water_pressure")
    return is_of_sea or bool(re.match("d(eci)?bar", str(attrs.get("units"))))


def _other_vertical(columns: Mapping[Any, xr.Variable], name: Hashable, own: xr.Variable) -> Any:
    """A pressure for levels of pressure or depth, or a depth for levels of the sea's pressure."""
    named = find_columns(columns, PRESSURE_NAMES)
    named += [n for n, each in columns.items() if has_role(n, each, "vertical")]
    named += [n for n, each in columns.items() if is_sea_pressure(n, each)]
    found = [n for n in named if is_pressure(n, columns[n])]
    if is_sea_pressure(name, own):
        found += find_columns(columns, ["depth"])
    is_depth = direction(name, own) is not None and _is_length(own, "m")
    is_depth &= direction(name, own) == "down" or bool((own.values <= 0).all())
    return next(iter(found), None) if is_depth or is_pressure(name, own) else None


def _is_length(variable: xr.Variable, default: str) -> bool:
    return bool(_LENGTH.fullmatch(str(variable.attrs.get("units", default))))


def _is_level(column: Hashable, given: xr.Variable, name: Hashable, own: xr.Variable) -> bool:
    """A station's altitude is no height above the ground, nor the depth of a lone level."""
    theirs = direction(column, given)
    if not (
        theirs
        and _is_length(given, "m")
        and (declares(given, "vertical") or column_key(column) == "depth")
    ):
        return False
    is_alike = given.attrs.get("standard_name", column) == own.attrs.get("standard_name", name)
    return is_alike or theirs == "down" or (direction(name, own) == "down" and own.size > 1)


def is_elevation(name: Any) -> bool:
    """Whether a column gives the ground's height. It holds the values only if asked for by name."""
    return _ELEVATION.fullmatch(column_key(name)) is not None


def station_variables(variables: Mapping[Any, xr.Variable], skip: Iterable[Any] = ()) -> list[Any]:
    """The variables that may identify stations, the likeliest first."""
    along = {name: each for name, each in variables.items() if each.ndim <= 1 and name not in skip}
    marked = [name for name, each in along.items() if each.attrs.get("cf_role") == "timeseries_id"]
    # A store may list its variables in any order.
    marked.sort(key=str)
    # A dimension that only counts the stations yields to their names.
    named = sorted(find_columns(along, STATION_NAMES), key=lambda n: along[n].dtype.kind in "iu")
    return list(dict.fromkeys(marked + named))


class SensorIndex:
    """Finds a model's sensors by label, which may be followed by ":" and the variable."""

    def __init__(self, labels: Sequence[Any], variables: Sequence[Hashable]) -> None:
        # Case and leading zeros count only where the sensors could not be told apart otherwise.
        self._key = loose if len(set(map(loose, labels))) == len(labels) else as_text
        self._numbers: dict[str, int] = {}
        self._stations = set()
        for number, (label, variable) in enumerate(zip(labels, variables, strict=True)):
            self._numbers[self._key(label)] = number
            self._numbers.setdefault(self._key(f"{label}:{variable}"), number)
            self._stations.add(self._key(str(label).removesuffix(f":{variable}")))

    def number(self, label: Any) -> int:
        """The sensor's position in the model, or -1."""
        return self._numbers.get(self._key(label), -1)

    def knows(self, label: Any) -> bool:
        """Whether this names a sensor, a station, or any variable at a station."""
        key = self._key(label)
        return key in self._numbers or not self._stations.isdisjoint({key, key.rpartition(":")[0]})

    def count(self, labels: Iterable[Any]) -> int:
        return sum(map(self.knows, set(labels)))


def loose(label: Any) -> str:
    """The same for "007", 7 and 7.0, and whatever the case, Unicode form or final full stop."""
    text = " ".join(unicodedata.normalize("NFKC", as_text(label)).casefold().split())
    return _WHOLE_NUMBER.sub(r"\1", text).rstrip(".")
