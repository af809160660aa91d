"""Find the valid cell nearest to a site."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import direction, has_role
from xsdeim.labels.grid.axes import Axes, stacked_levels
from xsdeim.labels.grid.decoding.mappings import Coords, map_axes
from xsdeim.labels.grid.geometry import distances
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.grid.search import CellSearch
from xsdeim.labels.names import as_text, station_variables
from xsdeim.labels.units import conversion, is_convertible
from xsdeim.messages import warn

# How far, in local grid spacings, a site may lie from any cell, and from a valid one.
_OUTSIDE, _INLAND = 1.0, 2.0
_LONE_CELL_KM = 100.0
# A lone level has no spacing, so it takes what lies within these metres, or this share of it.
_LONE_LEVEL_M, _LONE_LEVEL_SHARE = 10.0, 0.05
_MESH_NEIGHBOURS = 4
# A map must be this many times wider than any range of degrees for them to stand out.
_WIDE = 50


class _Axes(CellSearch):
    """Coordinates that together span some dimensions, with the cells as points.

    A site stays on its nearest level, where horizontally it may move to a cell with data.
    """

    def __init__(self, field: Field, axes: Axes, *, is_level: bool) -> None:
        super().__init__(field, axes, _MESH_NEIGHBOURS if len(axes) > 1 else 1)
        self.is_level, self.reach = is_level, level_reach(*next(iter(axes.items())))

    def locate(
        self, who: str, site: Mapping[Hashable, float]
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The site as a point, the spacing of the grid near it, and the cells that it may take."""
        values = [site[name] for name in self.geometry.names]
        point = self.geometry.points(values)
        _, (apart,), (spacing,) = self.nearest(point[None])
        lone = _LONE_CELL_KM if self.geometry.is_spherical else 1e-6 * np.abs(values).max() + 1e-30
        spacing = spacing or max(lone, self.reach)
        if apart > _OUTSIDE * spacing:
            names = " and ".join(map(str, self.geometry.names))
            raise ValueError(
                f"{who} is outside the domain in {names}. Correct its position, or leave it out."
            )
        if not self.is_level:
            return point, spacing, self.within(point, (_INLAND + 1e-6) * spacing)
        # Halfway between two levels, the site takes the first.
        level = self.flat[self.within(point, apart).argmax()]
        return point, spacing, self.within(level, 0)


class Snapper:
    """Snaps sites that give the coordinates ``given`` to the cells of one field.

    Land may be stored as a constant, so a cell that ``varies`` is preferred to a nearer one.
    """

    def __init__(
        self, grid: Grid, field: Field, given: set[Hashable], valid: np.ndarray, varies: np.ndarray
    ) -> None:
        self._valid, self._varies = valid, varies
        coords = grid.spatial_coords(field)
        self._pair = grid.geographic(field) or mapped_pair(grid, field, given)
        groups = _choose_coordinates(grid, field, given, self._pair)
        identifiers = station_variables(coords)
        self._axes: list[_Axes] = []
        self._exact: dict[Hashable, np.ndarray] = {}
        for group in groups:
            numeric = [n for n in group if coords[n].dtype.kind in "fiu" and n not in identifiers]
            for name in (name for name in group if name not in numeric):
                labels = coords[name].set_dims(field.space).values
                self._exact[name] = np.vectorize(as_text)(labels)
            if numeric:
                is_level = any(axes.geometry.is_spherical for axes in self._axes) or all(
                    has_role(name, coords[name], "vertical") for name in numeric
                )
                self._axes.append(_Axes(field, {n: coords[n] for n in numeric}, is_level=is_level))
        # Some grids repeat a position, at a pole or a seam; other coordinates choose among them.
        self._tie_breakers = {
            name: np.broadcast_to(own.set_dims(field.space).values, field.shape)
            for name, own in coords.items()
            if name in given and own.ndim == 1 and own.dtype.kind in "fiu"
        }
        self._degrees_a_unit = max((axes.geometry.degrees_a_unit for axes in self._axes), default=1)

    def snap(self, label: Any, site: Mapping[Hashable, Any]) -> tuple[int, float]:
        """The cell's number in the field, and its distance: km, or coordinate units."""
        where = ", ".join(f"{name}={value}" for name, value in site.items())
        who = f"The site {label!r} ({where})"
        numbers = self._numbers(who, site)
        usable = self._valid
        for name, labels in self._exact.items():
            if not (same := labels == as_text(site[name])).any():
                raise ValueError(f"{who} is outside the domain: the grid has no such {name!r}.")
            usable = usable & same
        moves = []
        for axes in self._axes:
            point, spacing, is_near = axes.locate(who, numbers)
            usable = usable & is_near
            if not axes.is_level:
                moves.append((axes, point, spacing))
        cells = np.flatnonzero(usable)
        index = np.unravel_index(cells, usable.shape)
        score, in_units = np.zeros((2, len(cells)))
        for axes, point, spacing in moves:
            centres = np.broadcast_to(axes.centres, (*usable.shape, len(point)))
            apart = distances(centres[index], point)
            score = np.hypot(score, apart / spacing)
            in_units = np.hypot(in_units, axes.geometry.length(apart))
        site = {**site, **numbers}
        score += sum(1e-9 * (own[index] != site[n]) for n, own in self._tie_breakers.items())
        is_choice = score <= _INLAND + 1e-6
        if not is_choice.any():
            raise ValueError(
                f"{who} lies in a masked area, such as land, over {_INLAND:g} cells from any cell "
                "with data. Move it, or leave it out."
            )
        if (is_varying := is_choice & self._varies[index]).any():
            is_choice = is_varying
        else:
            warn(
                f"{who} lies where the field never varies, such as land stored as zeros, so "
                "its readings tell nothing. Move it, or leave it out."
            )
        best = np.where(is_choice, score, np.inf).argmin()
        cell, distance = int(cells[best]), float(in_units[best])
        # On a geographic grid distances are in km, which a site on a map's own axes lacks.
        on_map = self._pair and not any(axes.geometry.is_spherical for axes in self._axes)
        return cell, np.nan if on_map and distance else distance

    def _numbers(self, who: str, site: Mapping[Hashable, Any]) -> dict[Hashable, float]:
        try:
            numbers = {
                name: float(site[name]) for axes in self._axes for name in axes.geometry.names
            }
        except (TypeError, ValueError):
            numbers = {None: np.nan}
        if not np.isfinite(list(numbers.values())).all():
            raise ValueError(
                f"{who} has a position that is not a number. Write it as a signed decimal, such "
                "as -12.5."
            )
        latitude, longitude = (
            (numbers.get(name, 0) * self._degrees_a_unit for name in self._pair)
            if self._pair
            else (0, 0)
        )
        if abs(latitude) > 90.001:
            raise ValueError(
                f"{who} has a latitude beyond the pole. Are latitude and longitude swapped, or in "
                "other units than the grid's?"
            )
        if abs(longitude) > 720:
            raise ValueError(f"{who} has an impossible longitude. Give it in degrees east.")
        return numbers


def level_reach(name: Hashable, own: xr.Variable) -> float:
    """How far a grid's only level reaches, in its units. Zero for any other coordinate."""
    if own.size > 1 or own.dtype.kind not in "fiu" or not has_role(name, own, "vertical"):
        return 0.0
    units = own.attrs.get("units", "m" if direction(name, own) else None)
    near = _LONE_LEVEL_M * conversion("m", units, "")[0] if is_convertible("m", units) else 0.0
    return max(near, _LONE_LEVEL_SHARE * abs(own.values.item()))


def mapped_pair(grid: Grid, field: Field, given: Collection[Hashable]) -> tuple[Hashable, ...]:
    """The latitude and longitude of a grid mapping, unless the map's own axes are ``given``."""
    axes = map_axes(grid.own_coords(field), rotated=True) or field.space
    return () if all(name in given for name in axes) else tuple(grid.mapped_coords(field))


def warn_if_degrees(coords: Coords, given: Mapping[Hashable, Any], what: str) -> None:
    """On a map in metres, degrees all lie within a stone's throw of its origin."""
    axes = map_axes({name: own for name, own in coords.items() if name in given})
    sizes = [np.abs(np.nan_to_num(np.asarray(given[name], float))).max(initial=0) for name in axes]
    is_wide = all(np.ptp(own.values) > 360 * _WIDE for own in axes.values())
    if axes and is_wide and 0 < max(sizes) <= 360:
        warn(
            f"The {what} all lie at the origin of {list(axes)}. If these are degrees, name them "
            "'lon' and 'lat', and give the grid those coordinates or a grid mapping."
        )


def _choose_coordinates(
    grid: Grid, field: Field, given: set[Hashable], pair: Any
) -> list[list[Hashable]]:
    """Groups of the given coordinates that settle every dimension.

    Latitude and longitude come first, then a dimension's own labels, then other coordinates.
    """
    coords = grid.spatial_coords(field) if pair else grid.own_coords(field)
    levels = [n for n in stacked_levels(grid, coords, pair or ()) if len({*coords[n].values}) > 1]
    usable = [name for name in coords if name in given and name not in levels]
    for both in (pair or (), ("x", "y")):
        if set(both) <= coords.keys() and not set(both) <= given:
            # Half a position says nothing, unless it labels a dimension.
            usable = [name for name in usable if name not in both or name in field.space]
    groups = [list(pair)] if pair and set(pair) <= given else []
    covered = {dim for group in groups for name in group for dim in coords[name].dims}
    for name in usable:
        dims = set(coords[name].dims)
        group = [name] if name in field.space else [n for n in usable if {*coords[n].dims} == dims]
        if not dims <= covered and len(group) >= len(dims - covered):
            groups.append(group)
            covered |= dims
    unknown = [dim for dim in field.space if grid.sizes[dim] > 1 and dim not in covered]
    unknown += [name for name in levels if name not in given]
    if unknown:
        raise ValueError(
            f"It does not say where it lies along {unknown[0]!r}. Give it the grid's "
            f"coordinates, which are {list(coords)}."
        )
    return groups + [[name] for name in levels]
