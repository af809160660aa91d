"""Find latitude and longitude wherever a model has put them, and correct what it got wrong."""

import itertools
import re
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role, in_radians, is_named, referenced
from xsdeim.labels.grid.decoding.fields import Data

DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_MOST_RADIANS = {"latitude": np.pi / 2, "longitude": 4 * np.pi}


def position_role(name: Hashable, variable: xr.Variable) -> str | None:
    if variable.dtype.kind not in "fiu":
        return None
    return next((role for role in DEGREES if has_role(name, variable, role)), None)


def with_positions(
    data: Data, leading: Sequence[Hashable], fields: Container[Hashable] = ()
) -> Data:
    """Positions as coordinates in space alone, also if they are data variables or repeat in time.

    WRF, and `xarray.open_mfdataset`, repeat them at every step. ``fields`` stay as they are.
    """
    candidates = {n: v for n, v in data.coords.variables.items() if {*v.dims} & {*leading}}
    if isinstance(data, xr.Dataset):
        candidates |= {n: data.variables[n] for n in _among_data_variables(data) if n not in fields}
    fixed = {}
    for name, variable in candidates.items():
        along = [dim for dim in variable.dims if dim in leading]
        if not along:
            fixed[name] = variable
        elif len(along) < variable.ndim and variable.size and position_role(name, variable):
            steps = ({d: int(at * (variable.sizes[d] - 1)) for d in along} for at in (0, 0.5, 1))
            first, middle, last = (variable.isel(step).compute() for step in steps)
            if first.equals(middle) and first.equals(last):
                fixed[name] = first
    return data.assign_coords(fixed) if fixed else data


def corrected_positions(coords: Mapping[Any, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """The coordinates, put right where their values belie their attributes. Reads no dask array."""
    coords = {n: _with_implied_units(n, own.to_base_variable()) for n, own in coords.items()}
    roles = {n: position_role(n, own) for n, own in coords.items() if own.ndim and not own.chunks}
    latitudes, longitudes = ([name for name in roles if roles[name] == role] for role in DEGREES)
    found = dict(coords)
    for names, role in zip((latitudes, longitudes), DEGREES, strict=True):
        # GEOS gives the index axes of its cubed sphere false degrees, beside the true positions.
        spanned = {dim for name in names if coords[name].ndim > 1 for dim in coords[name].dims}
        for name in (name for name in names if name in spanned and not is_named(name, role)):
            found[name] = xr.Variable(coords[name].dims, coords[name].data)
    for pair in itertools.product(latitudes, longitudes):
        latitude, longitude = (coords[name] for name in pair)
        is_curvilinear = latitude.ndim == 2 and latitude.dims == longitude.dims
        if is_curvilinear and (blank := _blank_cells(latitude.values, longitude.values)).any():
            for name in pair:
                found[name] = coords[name].copy(data=np.where(blank, np.nan, coords[name].values))
    # One file has one convention, and only some of its values need be too large for radians.
    in_doubt = {name: role for name, role in roles.items() if role and in_radians(found[name])}
    sizes = [(np.abs(found[name].values), _MOST_RADIANS[role]) for name, role in in_doubt.items()]
    if any(((size > 1.001 * limit) & (size <= 360)).any() for size, limit in sizes):
        found |= {name: _with_units(found[name], DEGREES[role]) for name, role in in_doubt.items()}
    return found


def _with_implied_units(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """MPAS keeps its positions in radians, and older versions do not say so."""
    if "units" not in variable.attrs and re.fullmatch("(lat|lon)(Cell|Edge|Vertex)", str(name)):
        return _with_units(variable, "radian")
    return variable


def _with_units(variable: xr.Variable, units: str) -> xr.Variable:
    copy = variable.copy(deep=False)
    copy.attrs = variable.attrs | {"units": units}
    return copy


def _blank_cells(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """NEMO leaves one constant, such as 0 or -1, over the blocks of land that it does not run."""
    points = latitude + 1j * longitude
    corner = points[:-1, :-1]
    repeated = corner[(corner == points[1:, :-1]) & (corner == points[:-1, 1:])]
    codes = repeated[(repeated.real == repeated.imag) | (np.abs(repeated.real) > 90.001)]
    return np.isin(points, np.unique(codes)) | (np.abs(latitude) > 360)


def _among_data_variables(data: xr.Dataset) -> list[Hashable]:
    """The positions that locate another variable, which has none among its coordinates."""
    variables = data.variables
    roles = {name: position_role(name, each) for name, each in variables.items()}
    bounds = referenced(variables, "bounds")
    others = [set(variables[name].dims) for name in data.data_vars if not roles[name]]
    located = [(roles[name], set(variables[name].dims)) for name in data.coords]
    return [
        name
        for name in data.data_vars
        if roles[name]
        and name not in bounds
        and not str(name).endswith(("_bnds", "_bounds"))
        and (dims := set(variables[name].dims))
        and any(dims <= own for own in others)
        and not any(role == roles[name] and own and own <= dims for role, own in located)
    ]
