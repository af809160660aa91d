"""Read points from tables, CF Datasets and fields with gaps."""

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import find_role, has_role, is_named, locates, tells_dates
from xsdeim.labels.files.sources import is_path
from xsdeim.labels.grid.alignment import find_indexers
from xsdeim.labels.grid.fields import decode
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.records import read_record
from xsdeim.labels.names import STATION_NAMES, as_text, find_column, find_columns, find_coordinate
from xsdeim.labels.points.nearest import containing_cells
from xsdeim.labels.points.opening import open_points
from xsdeim.labels.points.ragged import without_ragged_layout
from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.time.parsing import parse_stamps
from xsdeim.labels.units import conversion
from xsdeim.numerics.blocks.snapshots import mask_sentinels

Columns = dict[Any, xr.Variable]
_BY_POINT = ("rows", "cells", "values", "noise", "codes")


@dataclass(frozen=True)
class Points:
    """Values in the model's units, each at one of the sorted times in ``coords``.

    ``cells`` is -1 outside the domain, ``noise`` is NaN where none was stated, and ``codes`` are
    the `fill_codes` among the values as they were given.
    """

    coords: xr.Coordinates
    n_times: int
    rows: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    codes: np.ndarray
    is_lazy: bool = False
    is_gridded: bool = False

    def take(self, which: np.ndarray) -> "Points":
        return replace(self, **{name: getattr(self, name)[which] for name in _BY_POINT})


def read_points(grid: Grid, clock: Clock, points: Any) -> Points:
    if is_path(points):
        points = open_points(grid, clock, points)
    if isinstance(points, Mapping) and not isinstance(points, xr.Dataset):
        flat = {name: np.ravel(each) for name, each in points.items()}
        count = max((len(each) for each in flat.values() if len(each) != 1), default=1)
        points = pd.DataFrame({n: v.repeat(count) if len(v) == 1 else v for n, v in flat.items()})
    if isinstance(points, pd.Series):
        points = points.to_frame("value" if points.name is None else points.name)
    if isinstance(points, pd.DataFrame):
        frame = points.reset_index(
            drop=not any(points.index.names) and points.index.dtype.kind != "M"
        )
        units = points.attrs.get("units")
        stated = units if isinstance(units, Mapping) else {}
        columns = {
            name: xr.Variable(
                "point", _plain(column), {"units": stated[name]} if name in stated else {}
            )
            for name, column in frame.items()
        }
        return _from_columns(grid, clock, columns, None if isinstance(units, Mapping) else units)
    if not isinstance(points, xr.DataArray | xr.Dataset):
        raise TypeError(
            "points must be a DataFrame, a path, a Dataset of points or a field with gaps, not "
            f"{type(points).__name__}."
        )
    name = getattr(points, "name", None) if isinstance(points, xr.DataArray) else None
    if isinstance(points, xr.DataArray):
        is_field = any(name == field.name for field in grid.fields)
        points = points.to_dataset(name=name if is_field and name is not None else "value")
    sources = _value_sources(grid, dict(points.data_vars.variables))
    if clock.kind == "dates":
        points = xr.decode_cf(
            points, mask_and_scale=False, decode_coords=False, decode_timedelta=False
        )
    points = without_ragged_layout(points)
    parts = [
        _from_variable(grid, clock, points, number, source) for number, source in sources.items()
    ]
    return parts[0] if len(parts) == 1 else _joined(grid, parts)


def _plain(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    is_nullable = column.dtype.kind in "fiu" and not isinstance(column.dtype, np.dtype)
    return column.to_numpy(float, na_value=np.nan) if is_nullable else column.to_numpy()


def _value_sources(grid: Grid, variables: Columns) -> dict[int, Hashable]:
    """For each field that is observed, the variable with its values."""
    named = {
        number: source
        for number, field in enumerate(grid.fields)
        if field.name is not None and (source := find_column(variables, field.name)) is not None
    }
    if named:
        return named
    source = find_column(variables, "value")
    if source is None:
        spatial = {
            name: v for field in grid.fields for name, v in grid.spatial_coords(field).items()
        }
        known = {find_coordinate(variables, name, own) for name, own in spatial.items()}
        known |= {*find_columns(variables, [grid.time_dim, "noise", "trajectory", *STATION_NAMES])}
        left = [
            name
            for name, own in variables.items()
            if name not in known
            and own.dtype.kind in "fiu"
            and not (
                locates(name, own) or tells_dates(own) or name == _time_column(grid, variables)
            )
            and own.attrs.keys().isdisjoint(
                {"flag_values", "flag_masks", "cf_role", "sample_dimension", "instance_dimension"}
            )
        ]
        # What is held once for each platform is no observation.
        most = max((variables[name].size for name in left), default=0)
        left = [name for name in left if variables[name].size == most]
        wanted = grid.fields[0].attrs.get("standard_name", "")
        left = [
            name for name in left if variables[name].attrs.get("standard_name") == wanted
        ] or left
        if len(left) != 1:
            raise ValueError(
                f"Cannot tell which of {left or list(variables)} holds the points' values. Name it "
                "'value', or like the model's variable."
            )
        (source,) = left
    if len(grid.fields) > 1 and find_column(variables, "variable") is None:
        raise ValueError(
            f"The points do not say which of {[field.name for field in grid.fields]} they measure. "
            "Name their values like it, or add a 'variable' column."
        )
    return dict.fromkeys(range(len(grid.fields)), source)


def _time_column(grid: Grid, columns: Columns) -> Any:
    dated = [name for name, own in columns.items() if tells_dates(own)]
    named = find_column(columns, grid.time_dim, "time", "datetime", "date")
    if named is None and dated:
        return next((name for name in dated if has_role(name, columns[name], "time")), dated[0])
    return find_role(columns, "time") if named is None else named


def _from_variable(
    grid: Grid, clock: Clock, data: xr.Dataset, number: int, source: Hashable
) -> Points:
    field, array = grid.fields[number], data[source]
    is_on_grid = all(array.sizes.get(dim) == grid.sizes[dim] for dim in field.space)
    if is_on_grid and array.ndim <= len(field.space) + 1 and "featureType" not in data.attrs:
        # A field of the grid's shape may yet lie elsewhere; then its cells count as points.
        with contextlib.suppress(ValueError):
            return _from_field(grid, data, number, source)
    if not grid.geographic(field):
        # This refuses another projection, in which the same x and y mean other places.
        find_indexers(grid, data, [], "The field of points")
    has_levels = any(has_role(n, v, "vertical") for n, v in grid.spatial_coords(field).items())
    for dim in array.dims:
        is_level = not has_levels and has_role(dim, array[dim].variable, "vertical")
        if array.sizes[dim] > 1 and (is_level or is_named(dim, "member") or dim == grid.member_dim):
            raise ValueError(
                f"The points vary along {dim!r}, and must be one series on the model's levels. "
                "Select one label."
            )
    variables = {n: v for n, v in data.variables.items() if set(v.dims) <= set(array.dims)}
    variables = {n: v for n, v in variables.items() if n not in {f.name for f in grid.fields}}
    variables["value" if field.name is None else field.name] = decode(source, array.variable)
    columns = {
        name: xr.Variable(
            "point", own.to_base_variable().set_dims(array.sizes).values.ravel(), own.attrs
        )
        for name, own in variables.items()
    }
    return _from_columns(grid, clock, columns, None)


def _from_field(grid: Grid, data: xr.Dataset, number: int, source: Hashable) -> Points:
    field, array, dim = grid.fields[number], data[source], grid.time_dim
    record = read_record(replace(grid, fields=(field,), is_dataset=False), array)
    values = mask_sentinels(np.asarray(record.arrays[0], float).reshape(-1, field.size))
    order, coords = np.argsort(Times.of(record.coords, dim, len(values)).values), record.coords
    if record.leading[:1] not in ((), (dim,)):
        raise ValueError(f"The points vary along {record.leading[0]!r}, which is not time.")
    if record.leading:
        coords = coords.to_dataset().isel({dim: order}, missing_dims="ignore").coords
    rows, cells = np.nonzero(~np.isnan(values[order]))
    seen, noise = values[order[rows], cells], np.full(len(rows), np.nan)
    factor, offset = conversion(
        array.attrs.get("units"), field.units, "the points", array.attrs, field.attrs
    )
    if "noise" in data.variables:
        stated = array.copy(data=data["noise"].variable.set_dims(array.sizes).values).drop_attrs()
        on_grid = read_record(replace(grid, fields=(field,), is_dataset=False), stated).arrays[0]
        noise = abs(factor) * np.reshape(on_grid, values.shape)[order[rows], cells]
    codes = fill_codes((seen - offset) / factor)
    cells += grid.starts[number]
    return Points(coords, len(values), rows, cells, seen, noise, codes, record.is_lazy, True)


def _from_columns(grid: Grid, clock: Clock, columns: Columns, units: Any) -> Points:
    if not any(column.size for column in columns.values()):
        nothing = np.empty(0, int)
        return Points(xr.Coordinates(), 0, nothing, nothing, *np.empty((3, 0)))
    if (time := _time_column(grid, columns)) is None:
        raise ValueError(
            f"The points have no times: their columns are {list(columns)}. Add one named "
            f"{grid.time_dim!r}."
        )
    rows, stamps = pd.factorize(columns[time].values)
    attrs = {k: v for k, v in columns[time].attrs.items() if k in ("units", "calendar")}
    coords, n_times, rows = _sorted_times(grid, parse_stamps(pd.Index(stamps), clock), attrs, rows)
    parts = []
    for number, source in _value_sources(grid, columns).items():
        field = grid.fields[number]
        raw = mask_sentinels(_numbers(columns, source))
        own = ~np.isnan(raw)
        own &= _measures(grid, columns, field)
        if not own.any():
            parts.append((*np.empty((2, 0), int), *np.empty((3, 0))))
            continue
        if (own & (rows < 0)).any():
            raise ValueError(
                f"Point {(own & (rows < 0)).argmax()} has no time. Give it one, or drop it."
            )
        chosen = {name: column[own] for name, column in columns.items()}
        factor, offset = _conversions(chosen, source, units, field)
        stated = find_column(chosen, "noise")
        noise = np.nan * raw[own] if stated is None else _numbers(chosen, stated)
        cells = containing_cells(grid, field, chosen)
        cells[cells >= 0] += grid.starts[number]
        parts.append(
            (
                rows[own],
                cells,
                raw[own] * factor + offset,
                noise * abs(factor),
                fill_codes(raw[own]),
            )
        )
    joined: Any = map(np.concatenate, zip(*parts, strict=True))
    return Points(coords, n_times, *joined)


def _measures(grid: Grid, columns: Columns, field: Field) -> np.ndarray | bool:
    """Which rows of a long table are of this field."""
    if (column := find_column(columns, "variable")) is None:
        return True
    which, kinds = pd.factorize(columns[column].values)
    stated, names = list(map(as_text, kinds)), [str(each.name) for each in grid.fields]
    if len(names) == 1 and len(stated) <= 1:
        return True
    if unknown := [kind for kind in stated if kind not in names]:
        raise ValueError(
            f"The points' {column!r} has {unknown}, and the model's variables are {names}. Rename "
            "or drop those rows."
        )
    return np.append(np.array(stated, str) == str(field.name), False)[which]


def _numbers(columns: Columns, name: Hashable) -> np.ndarray:
    try:
        return pd.to_numeric(columns[name].values).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The points' {name!r} must be numbers, or NaN: {error}") from None


def _conversions(columns: Columns, source: Hashable, units: Any, field: Field) -> np.ndarray:
    """The factor and the offset (2, point) to the field's units."""
    units, column = columns[source].attrs.get("units", units), find_column(columns, "units", "unit")
    which, stated = np.full(columns[source].size, -1), np.empty(0)
    if column is not None:
        which, stated = pd.factorize(columns[column].values)
    spellings = [*map(as_text, stated), units]
    return np.array(
        [
            conversion(each, field.units, "the points", columns[source].attrs, field.attrs)
            for each in spellings
        ],
        float,
    )[which].T


def _sorted_times(
    grid: Grid, stamps: np.ndarray, attrs: dict[Any, Any], rows: np.ndarray
) -> tuple[xr.Coordinates, int, np.ndarray]:
    """The distinct stamps in order, their number, and the rows renumbered; -1 stays."""
    stamps, where = np.unique(stamps, return_inverse=True)
    coords = xr.Coordinates({grid.time_dim: (grid.time_dim, stamps, attrs)})
    return coords, len(stamps), np.append(where, -1)[rows]


def _joined(grid: Grid, parts: list[Points]) -> Points:
    """The points of several variables."""
    first, rows = parts[0], np.concatenate([part.rows for part in parts])
    if not all(part.coords.equals(first.coords) for part in parts):
        stamps = [np.atleast_1d(part.coords[grid.time_dim].values) for part in parts]
        rows += np.repeat(
            np.cumsum([0, *map(len, stamps[:-1])]), [len(part.rows) for part in parts]
        )
        coords, n_times, rows = _sorted_times(
            grid, np.concatenate(stamps), first.coords[grid.time_dim].attrs, rows
        )
        first = replace(first, coords=coords, n_times=n_times, is_gridded=False)
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_POINT[1:]
    }
    return replace(first, rows=rows, **joined)
