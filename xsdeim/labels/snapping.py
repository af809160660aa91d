"""Find the valid cell nearest to a site."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role
from xsdeim.labels.geometry import as_points, distances, great_circle, on_sphere
from xsdeim.labels.grid import Field, Grid

# How far, in local grid spacings, a site may lie from any cell, and from a valid one.
_OUTSIDE, _INLAND = 1.0, 2.0
_LONE_CELL_KM = 100.0


@dataclass(frozen=True)
class _Axes:
    """Coordinates that together span some dimensions, with the cells as points."""

    names: tuple[Hashable, ...]
    points: np.ndarray
    geographic: bool
    is_level: bool

    def measure(self, site: Mapping[Hashable, Any]) -> tuple[np.ndarray, float]:
        """The site's distance to each cell, and the spacing of the grid near it."""
        values = [site[name] for name in self.names]
        apart = distances(self.points, on_sphere(*values) if self.geographic else np.array(values))
        nearest: tuple[Any, ...] = np.unravel_index(apart.argmin(), apart.shape)
        around = distances(self.points, self.points[nearest])
        if len(self.names) > 1 and sum(size > 1 for size in apart.shape) == 1:
            # On a mesh, neighbours in the array need not be neighbours in space.
            neighbours = np.sort(around, axis=None)[1:5]
        else:
            lines = [
                around[(*nearest[:a], slice(max(0, i - 1), i + 2), *nearest[a + 1 :])]
                for a, i in enumerate(nearest)
            ]
            neighbours = np.concatenate(lines)
        spacing = neighbours[np.isfinite(neighbours)].max(initial=0)
        lone = _LONE_CELL_KM if self.geographic else 1e-6 * np.abs(values).max() + 1e-30
        return apart, spacing or lone


class Snapper:
    """Snaps sites that give the coordinates ``given`` to the cells of one field."""

    def __init__(self, grid: Grid, field: Field, given: set[Hashable], valid: np.ndarray) -> None:
        self._field, self._valid = field, valid
        everything = grid.spatial_coords(field)
        coords = {name: each for name, each in everything.items() if name in given}
        pair = grid.geographic(field)
        self.geographic = pair is not None and set(pair) <= given
        groups = [tuple(pair)] if pair and self.geographic else []
        # Each dimension goes to latitude and longitude, else its own labels, else other ones.
        covered = {dim for group in groups for name in group for dim in coords[name].dims}
        self._tie_breakers = {
            n: coords[n].set_dims(field.space).values for n in covered & coords.keys()
        }
        self._exact: dict[Hashable, np.ndarray] = {}
        for name in sorted(coords, key=lambda name: name not in field.space):
            dims = set(coords[name].dims)
            if dims <= covered:
                continue
            covered |= dims
            group = (
                [name] if name in field.space else [n for n in coords if {*coords[n].dims} == dims]
            )
            numeric = tuple(n for n in group if coords[n].dtype.kind in "fiu")
            groups += [numeric] if numeric else []
            for text in set(group) - set(numeric):
                self._exact[text] = coords[text].set_dims(field.space).values.astype(str)
        if open_dims := [
            d for d, n in zip(field.space, field.shape, strict=True) if n > 1 and d not in covered
        ]:
            raise ValueError(
                f"The sites do not say where they lie along {open_dims[0]!r}. Give them the "
                f"grid's coordinates, which are {list(everything)}."
            )
        self._axes = [
            self._make_axes(group, coords, number == 0) for number, group in enumerate(groups)
        ]

    def snap(self, label: Any, site: Mapping[Hashable, Any]) -> tuple[int, float]:
        """The cell's number in the field, and its distance: km, or coordinate units."""
        where = ", ".join(f"{name}={value}" for name, value in site.items())
        who = f"The site {label!r} ({where})"
        site = self._numeric(who, site)
        usable = self._valid
        for name, labels in self._exact.items():
            if not (labels == str(site[name])).any():
                raise ValueError(f"{who} is outside the domain: the grid has no such {name!r}.")
            usable = usable & (labels == str(site[name]))
        in_cells, in_units = np.zeros((2, *[1] * usable.ndim))
        for axes in self._axes:
            apart, spacing = axes.measure(site)
            if apart.min() > _OUTSIDE * spacing:
                raise ValueError(
                    f"{who} is outside the domain in {' and '.join(map(str, axes.names))}. "
                    "Correct its position, or leave it out."
                )
            if axes.is_level:
                usable = usable & (apart == apart.min())
            else:
                in_cells, in_units = np.hypot(in_cells, apart / spacing), np.hypot(in_units, apart)
        # Some curvilinear grids repeat cells; array indices, if given, choose among them.
        score = in_cells + sum(
            1e-9 * (own != site[name]) for name, own in self._tie_breakers.items()
        )
        score = np.where(usable, score, np.inf)
        cell = int(score.argmin())
        if score.flat[cell] > _INLAND + 1e-6:
            raise ValueError(
                f"{who} lies in a masked area, such as land, over {_INLAND:g} cells from any cell "
                "with data. Move it, or leave it out."
            )
        distance = np.broadcast_to(in_units, usable.shape).flat[cell]
        return cell, float(great_circle(distance) if self.geographic else distance)

    def _make_axes(
        self, names: tuple[Hashable, ...], coords: Mapping[Hashable, xr.Variable], first: bool
    ) -> _Axes:
        geographic = self.geographic and first
        points = as_points(self._field, [coords[name] for name in names], geographic)
        vertical = all(has_role(name, coords[name], "vertical") for name in names)
        return _Axes(names, points, geographic, not geographic and (self.geographic or vertical))

    def _numeric(self, who: str, site: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        try:
            numbers = {name: float(site[name]) for axes in self._axes for name in axes.names}
        except (TypeError, ValueError):
            raise ValueError(f"{who} has a position that is not a number. Correct it.") from None
        if self.geographic and abs(numbers[self._axes[0].names[0]]) > 90.001:
            raise ValueError(f"{who} has a latitude beyond 90. Are latitude and longitude swapped?")
        return {**site, **numbers}
