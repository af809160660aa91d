"""Find latitude and longitude wherever a model has put them, and correct what it got wrong."""

from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role, in_radians, reference
from xsdeim.labels.grid.fields import Data

_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}


def position_role(name: Hashable, variable: xr.Variable) -> str | None:
    if variable.dtype.kind not in "fiu":
        return None
    return next((role for role in _DEGREES if has_role(name, variable, role)), None)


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
            first, middle, last = (
                variable.isel(
                    {dim: int(share * (variable.sizes[dim] - 1)) for dim in along}
                ).compute()
                for share in (0, 0.5, 1)
            )
            if first.equals(middle) and first.equals(last):
                fixed[name] = first
    return data.assign_coords(fixed) if fixed else data


def corrected_positions(coords: Mapping[Any, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Those whose values belie their attributes, put right. Reads nothing from dask."""
    latitudes, longitudes = (
        {
            name: each.to_base_variable()
            for name, each in coords.items()
            if each.ndim and each.chunks is None and position_role(name, each) == role
        }
        for role in _DEGREES
    )
    found: dict[Hashable, xr.Variable] = {}
    for north, latitude in latitudes.items():
        for east, longitude in longitudes.items():
            if latitude.ndim == 2 and latitude.dims == longitude.dims:
                blank = _blank_cells(latitude.values, longitude.values)
                if blank.any():
                    for name, each in ((north, latitude), (east, longitude)):
                        found[name] = each.copy(data=np.where(blank, np.nan, each.values))
    # One file has one convention, and only some of its values need be too large for radians.
    in_doubt = {
        name: (found.get(name, each), units, limit)
        for group, units, limit in zip(
            (latitudes, longitudes), _DEGREES.values(), (np.pi / 2, 4 * np.pi), strict=True
        )
        for name, each in group.items()
        if in_radians(each)
    }
    sizes = [(np.abs(each.values), limit) for each, _, limit in in_doubt.values()]
    if any(((size > 1.001 * limit) & (size <= 360)).any() for size, limit in sizes):
        for name, (each, units, _) in in_doubt.items():
            found[name] = _with_units(each, units)
    return found


def with_implied_units(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """MPAS keeps its positions in radians, and older versions do not say so."""
    is_mpas = str(name)[:3] in ("lat", "lon") and str(name)[3:] in ("Cell", "Edge", "Vertex")
    return (
        _with_units(variable, "radian") if is_mpas and "units" not in variable.attrs else variable
    )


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
    bounds = {reference(each, "bounds") for each in variables.values()}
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
