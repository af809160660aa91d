"""Pivot the observations of one or more tables into one array of times by stations."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from xsdeim.labels.files.options import Vocabulary
from xsdeim.labels.files.series import Series
from xsdeim.labels.grid.geometry import on_sphere
from xsdeim.labels.names import abridged, loose
from xsdeim.labels.time.coordinate import edge_names
from xsdeim.labels.units import conversion
from xsdeim.messages import warn
from xsdeim.numerics.memory import local_memory

# An attribute of the stations of a long table: they are those that reported, and others are out.
ONLY_REPORTING = "only_reporting"
# The coordinate of stations that have moved, and the km that are too far on any grid.
DRIFT, FAR_DRIFT = "drift", 111.2
_SMALL_BYTES = 2**20


def _identity(label: str, model: Vocabulary) -> str:
    """The same for the spellings of one station, unless the model tells them apart."""
    number = -1 if model.sensors is None else model.sensors.number(label)
    return loose(label) if number < 0 else f"Sensor {number}"


def assemble(parts: list[Series], model: Vocabulary) -> xr.DataArray:
    """Along ``time`` and ``station``. The ``model`` tells which spellings are one station."""
    parts = [_without_strangers(part, model) for part in parts]
    parts = [part for part in parts if part.times.size] or parts[:1]
    kinds = {part.times.dtype.kind.replace("i", "f"): part.file for part in parts}
    if len(kinds) > 1:
        raise ValueError(
            f"The times of {list(kinds.values())} are of different kinds or calendars. Open them "
            "one by one."
        )
    stamps = (
        np.concatenate([p.times.ravel() for p in parts]) if parts[1:] else parts[0].times.ravel()
    )
    if stamps.size and (stamps[1:] >= stamps[:-1]).all():
        is_new = np.append(True, stamps[1:] != stamps[:-1])
        times, is_new[0] = stamps[is_new], False
        steps = is_new.cumsum()
    else:
        steps, times = pd.factorize(stamps, sort=True)
    ends = np.cumsum([part.times.size for part in parts])[:-1]
    rows = [own.reshape(p.times.shape) for own, p in zip(np.split(steps, ends), parts, strict=True)]
    try:
        readings = _fill(parts, rows, times, lambda label: _identity(label, model))
    except _TwoStations:
        readings = _fill(parts, rows, times, str)
    if not all(part.is_wide for part in parts):
        readings["station"].attrs[ONLY_REPORTING] = 1
    if all(part.bounds is not None for part in parts):
        edges = np.column_stack([times, times])
        for part, own in zip(parts, rows, strict=True):
            edges[own] = part.bounds
        readings.coords.update(
            {n: ("time", e) for n, e in zip(edge_names("time"), edges.T, strict=True)}
        )
    return readings


def _without_strangers(part: Series, model: Vocabulary) -> Series:
    """Rows of stations that the model lacks add no steps. Their labels stay, to be reported."""
    is_known = np.array([model.knows(label) for label in part.labels], bool)
    if part.is_wide or is_known.all() or not is_known.any():
        return part
    rows = is_known[part.owners]
    by_row = {
        name: getattr(part, name) for name in ("owners", "times", "values", "lines", "bounds")
    }
    kept = {name: each[rows] for name, each in by_row.items() if each is not None}
    return replace(part, **kept, tracks={name: own[rows] for name, own in part.tracks.items()})


class _TwoStations(Exception):
    """Labels such as "a" and "A" have different readings at one time."""


def _fill(
    parts: list[Series], rows: list[np.ndarray], times: np.ndarray, key: Callable[[str], str]
) -> xr.DataArray:
    numbers: dict[str, int] = {}
    places = [
        np.array([numbers.setdefault(key(n), len(numbers)) for n in p.labels], int) for p in parts
    ]
    _check_memory(len(times), len(numbers), parts)
    spellings: list[Counter[str]] = [Counter() for _ in numbers]
    units: list[str | None] = [None] * len(numbers)
    coords: dict[str, tuple[dict[int, Any], dict[str, Any]]] = {}
    values = np.full((len(times), len(numbers)), np.nan)
    for part, own_rows, own_places in zip(parts, rows, places, strict=True):
        counts = np.bincount(part.owners.ravel(), minlength=len(part.labels))
        maps = np.tile([1.0, 0.0], (len(part.labels), 1))
        for n, (label, place) in enumerate(zip(part.labels, own_places, strict=True)):
            spellings[place][label] += counts[n]
            units[place] = units[place] or part.units[n]
            if part.units[n] not in (None, units[place]):
                maps[n] = conversion(part.units[n], units[place], f"{label!r} in {part.file}")
        for name, (own, attrs) in part.coords.items():
            known, first = coords.setdefault(name, ({}, attrs))
            if attrs.get("units") != first.get("units") and name not in ("lat", "lon"):
                factor, offset = conversion(attrs.get("units"), first.get("units"), repr(name))
                own = own if (factor, offset) == (1, 0) else own * factor + offset
            for place, each in zip(own_places, own, strict=True):
                if pd.notna(each):
                    known.setdefault(place, each)
        given = part.values
        if (maps != (1, 0)).any():
            given = given * maps[part.owners, 0] + maps[part.owners, 1]
        present = ~np.isnan(given)
        cells, flat = own_places[part.owners] + own_rows * len(numbers), values.reshape(-1)
        cells, given = (x.ravel() if present.all() else x[present] for x in (cells, given))
        other = None if part is parts[0] else flat[cells]
        flat[cells] = given
        if other is None and (cells[1:] > cells[:-1]).all():
            continue
        # Among repeats one is kept, so that the others show up as different from it.
        other = flat[cells] if other is None else np.where(np.isnan(other), flat[cells], other)
        unequal = np.flatnonzero(other != given)
        if (clashes := unequal[~np.isclose(other[unequal], given[unequal], 1e-7, 0)]).size:
            step, place = divmod(cells[at := clashes[0]], len(numbers))
            if len(spellings[place]) > 1:
                raise _TwoStations
            line = "" if part.lines is None else f", line {part.lines[present.nonzero()[0][at]]}"
            raise ValueError(
                f"{part.file}{line}: the station {next(iter(spellings[place]))!r} reads "
                f"{given[at]:g} at {pd.Index(times)[step]}, and elsewhere {other[at]:g}. Keep one. "
                "If they are different stations or variables, name the column with station= or "
                "value= of open_readings; if the clock was put back, pass timezone=."
            )
    labels = np.array([each.most_common(1)[0][0] for each in spellings], str)
    along = {
        name: ("station", pd.Series(known).reindex(range(len(labels))).to_numpy(), attrs)
        for name, (known, attrs) in coords.items()
        if known
    }
    if (drifts := _drifts(parts, places, labels)).any():
        along[DRIFT] = "station", drifts, {"long_name": "span of the positions", "units": "km"}
    attrs = {k: v for k, v in parts[0].attrs.items() if all(p.attrs.get(k) == v for p in parts)}
    if len(set(units)) > 1:
        along["units"] = ("station", np.array([own or "" for own in units]), {})
    elif any(units):
        attrs["units"] = units[0]
    names = {part.name for part in parts}
    return xr.DataArray(
        values,
        {"time": times, "station": ("station", labels, {"cf_role": "timeseries_id"}), **along},
        ("time", "station"),
        names.pop() if len(names) == 1 else None,
        attrs,
    )


def _drifts(parts: list[Series], places: list[np.ndarray], labels: np.ndarray) -> np.ndarray:
    """How far apart each station's positions lie, in km. A model compares this with its grid."""
    low, high = np.full((2, len(labels), 3), np.nan)
    for part, own_places in zip(parts, places, strict=True):
        fixed = {name: own for name, (own, _) in part.coords.items()}
        for given, owners in ((fixed, own_places), (part.tracks, own_places[part.owners])):
            if given.keys() >= {"lat", "lon"}:
                rows = pd.DataFrame({"owner": owners, "lat": given["lat"], "lon": given["lon"]})
                owners, *degrees = rows.drop_duplicates().to_numpy(float).T
                np.fmin.at(low, owners.astype(int), points := on_sphere(*degrees))
                np.fmax.at(high, owners.astype(int), points)
    drifts = np.nan_to_num(np.linalg.norm(high - low, axis=1)).round(2)
    if moved := labels[drifts > FAR_DRIFT].tolist():
        warn(
            f"The station {moved[0]!r} is more than a degree from its first position, which is "
            f"used. {f'So are {abridged(moved[1:])}. ' * (len(moved) > 1)}If a label stands for "
            "two stations, name a column that tells them apart with station=."
        )
    return drifts


def _check_memory(n_times: int, n_stations: int, parts: list[Series]) -> None:
    needed = 8 * n_times * n_stations
    # Looking the limit up would take much of a live step's time.
    if needed > _SMALL_BYTES and needed > (available := local_memory()[0]) / 2:
        files = parts[0].file + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
        raise ValueError(
            f"{files}: {n_times:,} times by {n_stations:,} stations need {format_bytes(needed)} "
            f"of memory, and {format_bytes(available)} is available. Check that station= is the "
            "right column, round the times so that stations share them, or open fewer at once."
        )
