"""Choose the part of a grid that fits on one pair of axes, and lay its cells out."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.estimating.results.outputs import output_for
from xsdeim.labels.conventions import has_role
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.sites.places import Places

# Points that fill this share of the lattice through them are a regular grid that was stacked.
_LATTICE_FILL = 0.1
_PRESSURE_UNITS = ("Pa", "hPa", "mb", "mbar", "millibar", "millibars", "dbar")


@dataclass(frozen=True)
class Axis:
    """A coordinate along one side of a picture. Longitudes start from ``west``."""

    name: Hashable
    values: np.ndarray
    attrs: Mapping[Any, Any]
    west: float | None = None

    def place(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        return values if self.west is None else (values - self.west) % 360 + self.west

    def take(self, index: np.ndarray) -> "Axis":
        return replace(self, values=self.values[index])

    @property
    def points_down(self) -> bool:
        units, positive = (str(self.attrs.get(key, "")) for key in ("units", "positive"))
        return positive.lower() == "down" or units in _PRESSURE_UNITS or self.name == "depth"


@dataclass(frozen=True)
class Section:
    """``cells`` has the grid's cell numbers, or -1 for none, in the layout to be drawn.

    That is a line (no ``y``), scattered points (1-D cells) or a mesh (2-D cells). A section of
    other places has the model's ``own`` section too, and can ``carry`` values by cell over.
    The field's first cell has the number ``start``.
    """

    field: Field
    cells: np.ndarray
    x: Axis
    y: Axis | None = None
    caption: str = ""
    start: int = 0
    own: "Section | None" = None
    carry: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(cls, grid: Grid, variable: Hashable, sel: Mapping[Any, Any] | None) -> "Section":
        number = _field_number(grid, variable)
        field = grid.fields[number]
        start = int(grid.starts[number])
        numbers = start + np.arange(field.size).reshape(field.shape)
        coords = xr.Coordinates(grid.spatial_coords(field), indexes={})
        cells, captions = xr.DataArray(numbers, coords, field.space), []
        for name, label in (sel or {}).items():
            cells, caption = _select(cells, name, label)
            captions.append(caption)
        if cells.size > 1:
            cells = cells.squeeze()
        cells = cells if cells.ndim else cells.expand_dims("point")
        return replace(_lay_out(grid, field, cells), caption=", ".join(captions), start=start)

    @classmethod
    def at(
        cls, model: ModelContents, variable: Hashable, sel: Mapping[Any, Any] | None, at: Any
    ) -> "Section":
        """Of the places that ``at`` names, or else of the model's grid."""
        own = cls.of(model.grid, variable, sel)
        if at is None:
            return own
        output = output_for(model, {}, False, False, places=Places.of(model.grid, at))
        output.warn()
        return replace(cls.of(output.grid, variable, sel), own=own, carry=output.carry)

    @property
    def is_geographic(self) -> bool:
        return self.y is not None and self.x.west is not None

    def holds(self, cells: np.ndarray) -> np.ndarray:
        """Which of the model's cells belong to the picture."""
        return np.isin(cells, (self.own or self).cells)

    def take(self, by_cell: np.ndarray) -> np.ndarray:
        """From a value for each of the model's cells."""
        return self.lay_out(by_cell if self.carry is None else self.carry(by_cell))

    def lay_out_field(self, values: np.ndarray) -> np.ndarray:
        """From the values of the section's own field."""
        return np.where(self.cells >= 0, values.take(self.cells - self.start, mode="clip"), np.nan)

    def lay_out(self, values: np.ndarray) -> np.ndarray:
        """From a value for each place."""
        return np.where(self.cells >= 0, values[self.cells], np.nan)


def _field_number(grid: Grid, variable: Hashable) -> int:
    names = [field.name for field in grid.fields]
    if variable is None and len(names) == 1:
        return 0
    if variable not in names:
        raise ValueError(f"Choose one of the model's variables {names} with variable=.")
    return names.index(variable)


def _select(cells: xr.DataArray, name: Hashable, label: Any) -> tuple[xr.DataArray, str]:
    """Keep the cells at the nearest label. Along a stacked dimension, many share it."""
    choices = [each for each, coord in cells.coords.items() if coord.ndim == 1]
    if name not in choices:
        raise ValueError(f"sel names {name!r}, which the grid lacks. Choose from {choices}.")
    coord, label = cells[name], np.asarray(label)
    values = coord.values
    if label.ndim:
        raise TypeError(f"sel takes one label for {name!r}, not {label.tolist()}.")
    if _is_numeric(coord) and label.dtype.kind in "fiu":
        label = values[np.nanargmin(np.abs(values - float(label)))]
        units = str(coord.attrs.get("units", ""))
        text = f"{label:g}°" if units.startswith("degree") else f"{label:g} {units}".strip()
    else:
        # numpy casts its strings of variable width to others only by way of objects.
        values, label = (
            (each.astype(object) if each.dtype.kind == "T" else each).astype(str)
            for each in (values, label)
        )
        text = str(label)
    if not len(found := np.flatnonzero(values == label)):
        known = np.array2string(np.unique(coord.values), threshold=10)
        raise ValueError(f"The grid has no {name}={text!r}. Choose from {known}.")
    return cells.isel({coord.dims[0]: found if len(found) > 1 else found[0]}), f"{name} = {text}"


def _lay_out(grid: Grid, field: Field, cells: xr.DataArray) -> Section:
    names = _choose_coords(grid, field, cells)
    axes = [_axis(cells, name) for name in names]
    if len(axes) == 1:
        order = np.argsort(axes[0].values)
        return Section(field, cells.values[order], axes[0].take(order))
    y, x = axes
    if tuple(names) == grid.geographic(field):
        x = _wrap(x)
    known = np.isfinite(x.values + y.values)
    # A curvilinear mesh needs every cell's position, and some files leave land without one.
    if any(cells[name].ndim == 2 for name in names) and known.all():
        return Section(field, cells.values, x, y)
    numbers, x, y = cells.values[known], x.take(known), y.take(known)
    spare = [n for n in grid.stacked.get(cells.dims[0], []) if n not in names and _varies(cells[n])]
    if spare and len(np.unique(x.values + 1j * y.values)) < len(numbers):
        raise _too_many(spare)

    (xs, columns), (ys, rows) = (_ticks(axis.values, cells.ndim == 1) for axis in (x, y))
    n_x, n_y = len(xs), len(ys)
    if _LATTICE_FILL * n_x * n_y > len(numbers) or 2 * min(n_x, n_y) > len(numbers):
        return Section(field, numbers, x, y)
    mesh = np.full((n_y, n_x), -1)
    mesh[rows, columns] = numbers
    return Section(field, mesh, replace(x, values=xs), replace(y, values=ys))


def _choose_coords(grid: Grid, field: Field, cells: xr.DataArray) -> list[Hashable]:
    """The name of the one coordinate to plot along, or those of y and x."""
    pair = grid.geographic(field)
    if pair and all(_varies(cells[name]) for name in pair):
        spanned = {dim for name in pair for dim in cells[name].dims}
        if spare := [dim for dim in cells.dims if dim not in spanned]:
            raise _too_many(spare)
        return list(pair)
    names = list(cells.dims) if cells.ndim > 1 else _point_coords(grid, cells)
    names.sort(key=lambda name: (not _is_vertical(cells, name), _is_along(cells, name, "x")))
    if len(names) > 2:
        raise _too_many(names)
    return names


def _point_coords(grid: Grid, cells: xr.DataArray) -> list[Hashable]:
    """The coordinates that locate cells which lie along a single dimension."""
    (dim,) = cells.dims
    varying = [n for n in cells.coords if n in grid.static.coords and _varies(cells[n])]
    levels = [name for name in grid.stacked.get(dim, []) if name in varying]
    planar = [n for n in varying if _is_along(cells, n, "x") or _is_along(cells, n, "y")]
    if levels or len(planar) == 2:
        return levels or planar
    return varying if len(varying) == 1 else [dim]


def _axis(cells: xr.DataArray, name: Hashable) -> Axis:
    """The coordinate of every cell. Labels that are not numbers count by position."""
    coord = cells[name].variable.to_base_variable()
    if not _is_numeric(coord):
        coord, name = xr.Variable(coord.dims, np.arange(coord.size)), f"position along {name}"
    return Axis(name, coord.set_dims(cells.sizes).values.astype(float), coord.attrs)


def _wrap(x: Axis) -> Axis:
    """Put the seam in the widest gap, so that a region across the date line stays whole."""
    around = np.unique(x.values[np.isfinite(x.values)] % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    lowest, highest = np.nanmin(x.values), np.nanmax(x.values)
    own_gap = lowest + 360 - highest
    if gaps.max() < max(1.5 * own_gap, 10):
        west = lowest - max(own_gap, 0) / 2
    else:
        first = around[gaps.argmax()]
        west = first - 360 * (first > 180) - gaps.max() / 2
    x = replace(x, west=float(west))
    return replace(x, values=x.place(x.values))


def _ticks(values: np.ndarray, may_have_gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and each value's place among them."""
    ticks, places = np.unique(values, return_inverse=True)
    if may_have_gaps and len(ticks) > 2:
        # Dropping land from a stacked grid can drop whole columns, which must stay empty.
        steps = np.diff(ticks) / np.median(np.diff(ticks))
        counts = np.append(0, np.rint(steps).cumsum()).astype(int)
        is_even = np.allclose(steps, np.rint(steps).clip(min=1), rtol=0.01)
        if is_even and _LATTICE_FILL * counts[-1] < len(ticks):
            return np.interp(np.arange(counts[-1] + 1), counts, ticks), counts[places]
    return ticks, places


def _varies(coord: xr.DataArray) -> bool:
    return _is_numeric(coord) and bool(coord.min() < coord.max())


def _is_numeric(coord: xr.DataArray | xr.Variable) -> bool:
    return coord.dtype.kind in "fiu"


def _is_vertical(cells: xr.DataArray, name: Hashable) -> bool:
    return has_role(name, cells[name].variable, "vertical") or _is_along(cells, name, "z")


def _is_along(cells: xr.DataArray, name: Hashable, axis: str) -> bool:
    return axis in (str(name).lower(), str(cells[name].attrs.get("axis")).lower())


def _too_many(names: list[Any]) -> ValueError:
    return ValueError(
        f"The field has too many dimensions for one picture. Choose a label along {names[0]!r} "
        f"with sel={{{names[0]!r}: ...}}."
    )
