"""Read points from tables, CF Datasets and fields with gaps."""

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import bounds_of, find_role, has_role, in_degrees, is_named
from xsdeim.labels.files.cf.samples import unfolded
from xsdeim.labels.files.cf.variables import is_lead
from xsdeim.labels.files.frames import is_frame, type_name
from xsdeim.labels.files.numbers import as_numbers
from xsdeim.labels.files.table import Table
from xsdeim.labels.files.text.sources import is_path
from xsdeim.labels.grid.alignment import find_indexers
from xsdeim.labels.grid.axes import stacked_levels
from xsdeim.labels.grid.decoding.gate import decoded_values, placed, through_gate
from xsdeim.labels.grid.heights import find_heights, in_km
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.records import read_record
from xsdeim.labels.names import (
    PRESSURE_NAMES,
    UNITS_NAMES,
    abridged,
    as_text,
    find_column,
    find_columns,
)
from xsdeim.labels.points.columns import (
    Bounds,
    Columns,
    dataset_columns,
    table_columns,
    value_sources,
    variable_column,
)
from xsdeim.labels.points.containers import Images, Points, joined
from xsdeim.labels.points.extents.bounds import absent_bounds, bounds_of_points, method_in_space
from xsdeim.labels.points.extents.footprints import at_midpoints, locate, path_ends
from xsdeim.labels.points.extents.periods import Periods, is_single_step, methods_in_time
from xsdeim.labels.points.opening import open_points
from xsdeim.labels.points.quantities import check_linear, check_quantity
from xsdeim.labels.points.sums import WeightedSums, read_sums
from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.labels.readings.resampling import declared_how
from xsdeim.labels.sites.places import covariates_of_rows
from xsdeim.labels.sites.positions import given_positions, position_sources
from xsdeim.labels.time.bounds import coords_with_bounds
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times, edge_names
from xsdeim.labels.units import conversion
from xsdeim.labels.units.quantities import dequantified
from xsdeim.messages import warn
from xsdeim.numerics.blocks.snapshots import mask_sentinels
from xsdeim.numerics.footprints import FIRST_FOOTPRINT


def read_points(grid: Grid, clock: Clock, points: Any, valid: np.ndarray | None = None) -> Points:
    return points_or_images(grid, clock, points, valid).read()


def points_or_images(
    grid: Grid, clock: Clock, points: Any, valid: np.ndarray | None = None
) -> Points | Images:
    """One variable on the model's own grid comes as images, whose values have not been read.

    Footprints weigh only the ``valid`` cells, which by default are all.
    """
    valid = np.broadcast_to(True, grid.starts[-1]) if valid is None else valid
    if isinstance(points, list | tuple):
        return _joined(grid, [points_or_images(grid, clock, each, valid) for each in points])
    if isinstance(points, WeightedSums):
        return read_sums(grid, clock, valid, points)
    if is_path(points) or is_frame(points):
        points = open_points(grid, clock, points)
    if isinstance(points, Table):
        return _from_columns(grid, clock, valid, table_columns(grid, points), {})
    if not isinstance(points, xr.DataArray | xr.Dataset):
        raise TypeError(
            "points must be a pandas DataFrame, a path, a Dataset of points, a field with gaps, "
            f"WeightedSums or a list of these, not {type_name(points)}."
        )
    points = dequantified(points)
    if is_array := isinstance(points, xr.DataArray):
        is_field = points.name is not None and points.name in [own.name for own in grid.fields]
        points = points.to_dataset(name=points.name if is_field else "value")
    sources = value_sources(grid, dict(points.data_vars.variables))
    if clock.kind == "dates":
        points = xr.decode_cf(
            points, mask_and_scale=False, decode_coords=False, decode_timedelta=False
        )
    points = through_gate(unfolded(points), grid.time_dim, [*grid.sizes, grid.member_dim])
    for number, source in sources.items():
        check_quantity(grid.fields[number], points[source].attrs)
        _check_bounds_are_there(grid, clock, points, source, is_array)
    return _joined(
        grid, [_from_variable(grid, clock, valid, points, *each) for each in sources.items()]
    )


def _joined(grid: Grid, parts: list[Points | Images]) -> Points | Images:
    return parts[0] if len(parts) == 1 else joined(grid.time_dim, [part.read() for part in parts])


def _from_variable(
    grid: Grid, clock: Clock, valid: np.ndarray, data: xr.Dataset, number: int, source: Hashable
) -> Points | Images:
    field, array = grid.fields[number], data[source]
    is_on_grid = all(array.sizes.get(dim) == grid.sizes[dim] for dim in field.space)
    is_on_grid &= array.ndim <= len(field.space) + 1 and "featureType" not in data.attrs
    if is_on_grid and _has_single_steps(grid, clock, data, source):
        # A field of the grid's shape may yet lie elsewhere; then its cells count as points.
        with contextlib.suppress(ValueError):
            return _from_field(grid, clock, data, number, source)
    if not grid.geographic(field):
        # This refuses another projection, in which the same x and y mean other places.
        find_indexers(grid, data, [], "The field of points")
    else:
        variables = placed(data)
        data = data.drop_vars(data.variables.keys() - variables.keys())
        data = data.assign_coords({n: v for n, v in variables.items() if n not in data.variables})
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
    return _from_columns(grid, clock, valid, columns, bounds_of_points(data, source))


def _is_mean_in_time(grid: Grid, values: xr.DataArray) -> bool:
    return declared_how(values.attrs, grid.time_dim) in ("mean", "sum")


def _has_single_steps(grid: Grid, clock: Clock, data: xr.Dataset, source: Hashable) -> bool:
    """Judged by the last step, since reading all bounds could open every file of an archive."""
    dim, variables = grid.time_dim, data.variables
    if find_columns(variables, ["time_start", "time_end", "radius"]):
        return False
    stated = bounds_of(variables, dim), *map(variables.get, edge_names(dim))
    if not (edges := [each for each in stated if each is not None]) or not data[source].size:
        return True
    last = [each.isel({dim: -1}, missing_dims="ignore").values.ravel() for each in edges]
    return is_single_step(
        clock, np.concatenate(last)[[0, -1]], _is_mean_in_time(grid, data[source])
    )


def _check_bounds_are_there(
    grid: Grid, clock: Clock, data: xr.Dataset, source: Hashable, is_array: bool
) -> None:
    """Means that have lost their bounds would pass for single cells or single steps."""
    values, dim, lost = data[source], grid.time_dim, []
    if dim in values.indexes and values.sizes[dim] > 1 and _is_mean_in_time(grid, values):
        times = Times.of(values.coords, dim, values.sizes[dim], distinct=False)
        if times.kind == clock.kind and np.abs(np.diff(times.values)).min() > clock.longest_gap:
            lost += absent_bounds(data, [dim])
    pair = [find_role(data.variables, role) for role in ("latitude", "longitude")]
    is_list = all(pair) and len({d for n in pair for d in data.variables[n].dims}) < 2
    is_list &= not {*values.dims} >= {*grid.fields[0].space}
    if is_list and method_in_space(values.variable) == "mean":
        lost += absent_bounds(data, pair)
    if not lost:
        return
    problem = f"The points are means, by their cell_methods, and their bounds {lost} are missing"
    if not is_array:
        raise ValueError(f"{problem}. Keep them in the Dataset, or drop the cell_methods.")
    warn(f"{problem}, so each is taken for one cell at one step. Give the Dataset that holds them.")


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
        stated = decoded_values("noise", data["noise"].variable).set_dims(array.sizes)
        bare = data.assign({source: (stated.dims, stated.data)})
        noise = read_record(alone, bare).arrays[0].reshape(values.shape)[order]
        noise = noise * _noise_factor(stated, field, factor)
    return Images(coords, dim, values[order], noise, int(grid.starts[number]), factor, offset)


def _from_columns(
    grid: Grid, clock: Clock, valid: np.ndarray, columns: Columns, bounds: Bounds
) -> Points:
    if not any(column.size for column in columns.values()):
        return Points.none_at(xr.Coordinates(), 0)
    sources = value_sources(grid, columns)
    if len({*sources.values()}) > 1 and (stated := find_column(columns, "noise")) is not None:
        units = {grid.fields[number].units for number in sources}
        if len(units) > 1 and "units" not in columns[stated].attrs:
            warn(
                f"The points have one column of noise for values in the units {units}, and it is "
                "taken in each. Give each variable its own rows, with a 'variable' column."
            )
    parts = [_of_field(grid, clock, valid, columns, bounds, *each) for each in sources.items()]
    return joined(grid.time_dim, parts)


def _of_field(
    grid: Grid,
    clock: Clock,
    valid: np.ndarray,
    columns: Columns,
    bounds: Bounds,
    number: int,
    source: Hashable,
) -> Points:
    """The points of the field of this number, whose values are in the column ``source``."""
    field = grid.fields[number]
    raw = mask_sentinels(as_numbers(columns[source].values, "The points'", source))
    own = ~np.isnan(raw) & _measures(grid, columns, field)
    how = methods_in_time(grid, field, columns, source)
    periods = Periods.read(grid, clock, columns, bounds, how, own)
    if not own.any():
        return Points.none_at(periods.coords, periods.n_times)
    if (own & (periods.rows < 0)).any():
        raise ValueError(
            f"Point {(own & (periods.rows < 0)).argmax()} has no time. Give it one, or drop it."
        )
    chosen, rows, spans = (
        {n: column[own] for n, column in columns.items()},
        periods.rows[own],
        periods.spans[own],
    )
    check_linear(grid, field, how[own][spans > 1])
    sums = np.where(how[own] == "sum", spans, 1), periods.lengths[own]
    factor, offset = _conversions(chosen, source, field, *sums)
    noise = None
    if (stated := find_column(chosen, "noise")) is not None:
        noise = as_numbers(chosen[stated].values, "The points'", stated)
        if chosen[stated].attrs.get("units") is None or field.units is None:
            noise = noise * np.abs(factor)
        else:
            noise = noise * np.abs(_conversions({stated: chosen[stated]}, stated, field, *sums)[0])
    if (ends := path_ends(chosen)) is not None:
        chosen = at_midpoints(chosen, ends)
    edges, method = {n: each[own] for n, each in bounds.items()}, method_in_space(chosen[source])
    located = locate(grid, number, valid, chosen, edges, ends, method)
    _warn_of_profiles(grid, field, chosen, rows)
    places = _places(grid, field, chosen, source)
    # The height of a path's middle, and the middle of an area, are not where it was measured.
    places[located.locations >= FIRST_FOOTPRINT, 2] = places[located.is_area] = np.nan
    if grid.covariates:
        is_wide = located.locations[:, None] >= FIRST_FOOTPRINT
        covariates = np.where(is_wide, np.nan, covariates_of_rows(grid, field, chosen))
        places = np.hstack([places, covariates])
    return Points.of(
        periods.coords,
        periods.n_times,
        rows,
        locations=located.locations,
        values=raw[own] * factor + offset,
        noise=noise,
        codes=fill_codes(raw[own]),
        places=places,
        ends=ends,
        levels=located.levels,
        spans=spans,
        footprints=located.footprints,
    )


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
    levels = find_columns(columns, PRESSURE_NAMES)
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


def _conversions(
    columns: Columns, source: Hashable, field: Field, n_terms: np.ndarray, days: np.ndarray
) -> np.ndarray:
    """The factor and the offset (2, point) to a mean in the field's units.

    A sum has so many terms. If the field is a rate, a sum may be its total over so many ``days``.
    """
    units, column = columns[source].attrs.get("units"), find_column(columns, *UNITS_NAMES)
    which, stated = np.full(columns[source].size, -1), np.empty(0)
    if column is not None:
        which, stated = pd.factorize(columns[column].values)
    attrs, maps = (columns[source].attrs, field.attrs), []
    for each in (*stated, units):
        try:
            maps.append((*conversion(each, field.units, "the points", *attrs), False))
        except ValueError:
            if (n_terms == 1).all():
                raise
            maps.append((*conversion(f"{each} day-1", field.units, "the points", *attrs), True))
    factor, offset, is_total = np.array(maps, float)[which].T
    return np.array([factor / np.where(is_total, days, n_terms), offset])
