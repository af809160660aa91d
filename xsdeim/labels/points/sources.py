"""Read points from tables, CF Datasets and fields with gaps."""

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import has_role, in_degrees, is_named
from xsdeim.labels.files.cf.ragged import unfolded
from xsdeim.labels.files.cf.variables import is_lead
from xsdeim.labels.files.frames import is_frame, type_name
from xsdeim.labels.files.numbers import as_numbers
from xsdeim.labels.files.table import Table
from xsdeim.labels.files.text.sources import is_path
from xsdeim.labels.files.times.stamps import parse_stamps
from xsdeim.labels.grid.alignment import find_indexers
from xsdeim.labels.grid.axes import stacked_levels
from xsdeim.labels.grid.decoding.fields import decode
from xsdeim.labels.grid.decoding.valid_time import with_valid_times
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.records import read_record
from xsdeim.labels.names import UNITS_NAMES, abridged, as_text, find_column, find_columns
from xsdeim.labels.points.columns import (
    Columns,
    dataset_columns,
    table_columns,
    time_column,
    value_sources,
    variable_column,
)
from xsdeim.labels.points.containers import BY_POINT, NO_POINTS, Images, Points
from xsdeim.labels.points.nearest import containing_cells
from xsdeim.labels.points.opening import open_points
from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.labels.sites.positions import given_positions, position_sources
from xsdeim.labels.time.bounds import coords_with_bounds
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.labels.units import conversion
from xsdeim.labels.units.quantities import dequantified
from xsdeim.messages import warn
from xsdeim.numerics.blocks.snapshots import mask_sentinels


def read_points(grid: Grid, clock: Clock, points: Any) -> Points:
    return points_or_images(grid, clock, points).read()


def points_or_images(grid: Grid, clock: Clock, points: Any) -> Points | Images:
    """One variable on the model's own grid comes as images, whose values have not been read."""
    if is_path(points) or is_frame(points):
        points = open_points(grid, clock, points)
    if isinstance(points, Table):
        return _from_columns(grid, clock, table_columns(grid, points))
    if not isinstance(points, xr.DataArray | xr.Dataset):
        raise TypeError(
            "points must be a pandas DataFrame, a path, a Dataset of points or a field with gaps, "
            f"not {type_name(points)}."
        )
    points = dequantified(points)
    if isinstance(points, xr.DataArray):
        is_field = points.name is not None and points.name in [own.name for own in grid.fields]
        points = points.to_dataset(name=points.name if is_field else "value")
    sources = value_sources(grid, dict(points.data_vars.variables))
    if clock.kind == "dates":
        points = xr.decode_cf(
            points, mask_and_scale=False, decode_coords=False, decode_timedelta=False
        )
    points = with_valid_times(unfolded(points), grid.time_dim, [*grid.sizes, grid.member_dim])
    parts = [
        _from_variable(grid, clock, points, number, source) for number, source in sources.items()
    ]
    return parts[0] if len(parts) == 1 else _joined(grid, [part.read() for part in parts])


def _from_variable(
    grid: Grid, clock: Clock, data: xr.Dataset, number: int, source: Hashable
) -> Points | Images:
    field, array = grid.fields[number], data[source]
    is_on_grid = all(array.sizes.get(dim) == grid.sizes[dim] for dim in field.space)
    if is_on_grid and array.ndim <= len(field.space) + 1 and "featureType" not in data.attrs:
        # A field of the grid's shape may yet lie elsewhere; then its cells count as points.
        with contextlib.suppress(ValueError):
            return _from_field(grid, clock, data, number, source)
    if not grid.geographic(field):
        # This refuses another projection, in which the same x and y mean other places.
        find_indexers(grid, data, [], "The field of points")
    has_levels = any(has_role(n, v, "vertical") for n, v in grid.spatial_coords(field).items())
    for dim in array.dims:
        is_level = not has_levels and has_role(dim, array[dim].variable, "vertical")
        is_member = is_named(dim, "member") or dim == grid.member_dim
        # Runs that overlap give several forecasts of one time.
        overlaps = dim != grid.time_dim and is_lead(dim, array)
        if array.sizes[dim] > 1 and (is_level or overlaps or is_member):
            raise ValueError(
                f"The points vary along {dim!r}, and must be one series on the model's levels. "
                "Select one label."
            )
    columns = dataset_columns(grid, data, source, "value" if field.name is None else field.name)
    return _from_columns(grid, clock, columns)


def _from_field(
    grid: Grid, clock: Clock, data: xr.Dataset, number: int, source: Hashable
) -> Images:
    field, array, dim = grid.fields[number], data[source], grid.time_dim
    alone = replace(grid, fields=(replace(field, name=source),), is_dataset=False)
    record = read_record(alone, data)
    values, noise = record.arrays[0].reshape(-1, field.size), None
    coords = coords_with_bounds(clock, record, dim)
    order = np.argsort(Times.of(coords, dim, len(values)).values)
    if record.leading[:1] not in ((), (dim,)):
        raise ValueError(f"The points vary along {record.leading[0]!r}, which is not time.")
    if record.leading:
        coords = coords.to_dataset().isel({dim: order}, missing_dims="ignore").coords
    factor, offset = conversion(
        array.attrs.get("units"), field.units, "the points", array.attrs, field.attrs
    )
    if "noise" in data.variables:
        stated = decode("noise", data["noise"].variable).set_dims(array.sizes)
        bare = data.assign({source: (stated.dims, stated.data)})
        noise = read_record(alone, bare).arrays[0].reshape(values.shape)[order]
        noise = noise * _noise_factor(stated, field, factor)
    return Images(coords, dim, values[order], noise, int(grid.starts[number]), factor, offset)


def _from_columns(grid: Grid, clock: Clock, columns: Columns) -> Points:
    if not any(column.size for column in columns.values()):
        return Points.none_at(xr.Coordinates(), 0)
    time = time_column(grid, columns)
    rows, stamps = pd.factorize(columns[time].values)
    attrs = {k: v for k, v in columns[time].attrs.items() if k in ("units", "calendar")}
    if (zone := columns[time].attrs.get("time_zone", "UTC")) != "UTC":
        raise ValueError(f"The points' times are in the zone {zone!r}. Convert them to UTC.")
    stamps = parse_stamps(pd.Index(stamps), clock)
    coords, n_times, rows = _sorted_times(grid, stamps, attrs, rows)
    sources = value_sources(grid, columns)
    if len({*sources.values()}) > 1 and (stated := find_column(columns, "noise")) is not None:
        units = {grid.fields[number].units for number in sources}
        if len(units) > 1 and "units" not in columns[stated].attrs:
            warn(
                f"The points have one column of noise for values in the units {units}, and it is "
                "taken in each. Give each variable its own rows, with a 'variable' column."
            )
    parts = [_of_field(grid, columns, rows, *each) for each in sources.items()]
    joined: Any = map(np.concatenate, zip(*parts, strict=True))
    return Points(coords, n_times, *joined)


def _of_field(
    grid: Grid, columns: Columns, rows: np.ndarray, number: int, source: Hashable
) -> tuple[np.ndarray, ...]:
    """The arrays ``BY_POINT`` for the field of this number."""
    field = grid.fields[number]
    raw = mask_sentinels(as_numbers(columns[source].values, "The points'", source))
    own = ~np.isnan(raw) & _measures(grid, columns, field)
    if not own.any():
        return NO_POINTS
    if (own & (rows < 0)).any():
        raise ValueError(
            f"Point {(own & (rows < 0)).argmax()} has no time. Give it one, or drop it."
        )
    chosen = {name: column[own] for name, column in columns.items()}
    factor, offset = _conversions(chosen, source, field)
    noise = np.full(own.sum(), np.nan)
    if (stated := find_column(chosen, "noise")) is not None:
        noise = as_numbers(chosen[stated].values, "The points'", stated)
        noise = noise * _noise_factor(chosen[stated], field, factor)
    cells = containing_cells(grid, field, chosen)
    cells[cells >= 0] += grid.starts[number]
    _warn_of_profiles(grid, field, chosen, rows[own])
    values, places = raw[own] * factor + offset, _places(grid, field, chosen, source)
    return rows[own], cells, values, noise, fill_codes(raw[own]), places


def _places(grid: Grid, field: Field, columns: Columns, source: Hashable) -> np.ndarray:
    places, coords = np.full((columns[source].size, 3), np.nan), grid.own_coords(field)
    pair = grid.geographic(field) or ()
    if stacked_levels(grid, coords, pair):
        # Such cells share their positions, so only a point's cell tells its level.
        return places
    given = given_positions({name: coords[name] for name in pair}, columns)
    for axis, name in enumerate(given if len(given) == 2 else ()):
        places[:, axis] = in_degrees(
            as_numbers(given[name].values, "The points'", name), coords[name]
        )
    # On a grid with levels, an altitude may be one of those.
    levels = position_sources({n: v for n, v in coords.items() if n in field.space}, columns)
    others = {n: own for n, own in columns.items() if n not in (source, *levels.values())}
    # Heights that cannot be read are no reason to refuse the points.
    with contextlib.suppress(ValueError):
        if (name := find_heights(others)) is not None:
            places[:, 2] = in_km(name, others[name]).values
    return places


def _measures(grid: Grid, columns: Columns, field: Field) -> np.ndarray | bool:
    """Which rows of a long table are of this field."""
    if (column := variable_column(columns)) is None:
        return True
    which, kinds = pd.factorize(columns[column].values)
    stated, names = list(map(as_text, kinds)), [str(each.name) for each in grid.fields]
    if len(names) == 1 and len(stated) <= 1:
        return True
    is_said = len(names) == 1 or any(find_column(columns, name) is not None for name in names)
    if is_said and find_column([column], "variable") is None and {*names}.isdisjoint(stated):
        # A "datatype" or the like that names no variable only describes the points.
        if len(stated) > 1:
            warn(
                f"Using all the points, whose {column!r} is one of {abridged(stated)}. If those "
                "are different quantities, select the rows of one."
            )
        return True
    if unknown := [kind for kind in stated if kind not in names]:
        raise ValueError(
            f"The points' {column!r} has {unknown}, and the model's variables are {names}. Rename "
            "or drop those rows."
        )
    return np.append(np.array(stated, str) == str(field.name), False)[which]


def _warn_of_profiles(grid: Grid, field: Field, columns: Columns, rows: np.ndarray) -> None:
    coords = grid.spatial_coords(field)
    # Floats and casts give their depth as a pressure.
    levels = find_columns(columns, ["pres", "pres_adjusted", "pressure"])
    levels += [name for name, own in columns.items() if has_role(name, own, "vertical")]
    if not levels or any(has_role(name, own, "vertical") for name, own in coords.items()):
        return
    places = position_sources(coords, columns).values()
    table = pd.DataFrame({n: columns[n].values for n in (*places, *levels)})
    keys = [rows, *(table[name] for name in table if name not in levels)]
    for name in (name for name in levels if name not in ("value", field.name)):
        if table[name].groupby(keys).nunique().max() > 1:
            warn(
                f"The points hold profiles along {name!r}, and the model has no levels, so each "
                "profile is averaged. Select the model's level from them."
            )
            return


def _noise_factor(noise: xr.Variable, field: Field, of_values: Any) -> Any:
    """Without units of its own, noise is in those of the values."""
    if (units := noise.attrs.get("units")) is None or field.units is None:
        return abs(of_values)
    return abs(conversion(units, field.units, "the points' noise", field.attrs)[0])


def _conversions(columns: Columns, source: Hashable, field: Field) -> np.ndarray:
    """The factor and the offset (2, point) to the field's units."""
    units, column = columns[source].attrs.get("units"), find_column(columns, *UNITS_NAMES)
    which, stated = np.full(columns[source].size, -1), np.empty(0)
    if column is not None:
        which, stated = pd.factorize(columns[column].values)
    attrs = columns[source].attrs, field.attrs
    maps = [conversion(each, field.units, "the points", *attrs) for each in (*stated, units)]
    return np.array(maps, float)[which].T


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
        name: np.concatenate([getattr(part, name) for part in parts]) for name in BY_POINT[1:]
    }
    return replace(first, rows=rows, **joined)
