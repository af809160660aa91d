"""Points as flat arrays, and images that become points when they are read."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.labels.readings.resampling import middles
from xsdeim.labels.time.coordinate import Times, edge_names
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.snapshots import mask_sentinels
from xsdeim.numerics.footprints import NO_FOOTPRINTS, Footprints
from xsdeim.numerics.gaussian_process.observations import Observations

# Plain points share these values, which then take no memory.
_PLAIN = {
    "noise": np.array(np.nan),
    "codes": np.array(0.0),
    "places": np.full(3, np.nan),
    "ends": np.full(4, np.nan),
    "levels": np.array(np.nan),
    "spans": np.array(1, np.int16),
}
BY_POINT = ("rows", "locations", "values", *_PLAIN)


@dataclass(frozen=True)
class Points:
    """Values in the model's units, each at one of the sorted times in ``coords``.

    ``locations`` number cells or ``footprints``, and are -1 outside the domain. A point is the mean
    over its entry in ``spans`` of steps, and its time is that of the last. ``noise`` is NaN where
    none was stated, and ``codes`` are the `fill_codes` among the values as they were given.

    The rest is NaN where the location is all that is known. ``places`` (point, any) are the
    latitude and longitude in degrees, the height in km, and then any columns of covariates.
    ``ends`` (point, 4) are the latitudes and longitudes of a path's ends, and ``levels`` the
    vertical coordinates of points between levels.
    """

    coords: xr.Coordinates
    n_times: int
    rows: np.ndarray
    locations: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    codes: np.ndarray
    places: np.ndarray
    ends: np.ndarray
    levels: np.ndarray
    spans: np.ndarray
    footprints: Footprints = NO_FOOTPRINTS
    is_lazy: bool = False
    is_gridded: bool = False

    @classmethod
    def of(cls, coords: xr.Coordinates, n_times: int, rows: np.ndarray, **given: Any) -> "Points":
        """What is not ``given``, or is None, is as for plain points."""
        plain = {n: np.broadcast_to(own, (len(rows), *own.shape)) for n, own in _PLAIN.items()}
        stated: Any = {name: own for name, own in given.items() if own is not None}
        return cls(coords, n_times, rows, **plain | stated)

    @classmethod
    def none_at(cls, coords: xr.Coordinates, n_times: int) -> "Points":
        nothing = np.empty(0, int)
        return cls.of(coords, n_times, nothing, locations=nothing, values=np.empty(0))

    @classmethod
    def concatenated(cls, parts: Sequence["Points"]) -> "Points":
        """With the times of the first. The rows of any other times lose their meaning."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.places.shape[1] for part in parts)
        parts = [replace(part, places=widened(part.places, width)) for part in parts]
        joined: Any = {n: np.concatenate([getattr(part, n) for part in parts]) for n in BY_POINT}
        footprints = Footprints.joined([part.footprints for part in parts])
        is_lazy = any(part.is_lazy for part in parts)
        return replace(parts[0], **joined, footprints=footprints, is_lazy=is_lazy)

    @cached_property
    def cells(self) -> np.ndarray:
        """See `Footprints.homes`."""
        return self.footprints.homes(self.locations)

    def take(self, which: np.ndarray) -> "Points":
        count = len(self.rows[which])
        taken: dict[str, Any] = {}
        for name in BY_POINT:
            own = getattr(self, name)
            is_shared = len(own) and not own.strides[0]
            taken[name] = (
                np.broadcast_to(own[0], (count, *own.shape[1:])) if is_shared else own[which]
            )
        return replace(self, **taken)

    def observations(self, steps: np.ndarray) -> Observations:
        where = steps, self.locations
        return Observations(*where, self.values, self.noise**2, self.spans, self.footprints)

    def read(self) -> "Points":
        return self


@dataclass(frozen=True)
class Images:
    """``values`` (time, cell) of one field in the model's units, with NaN where nothing was seen.

    The field's cells begin at ``first_cell``. The values were given in units that the ``factor``
    and the ``offset`` have converted.
    """

    coords: xr.Coordinates
    time_dim: Hashable
    values: Array
    noise: Array | None
    first_cell: int
    factor: float
    offset: float

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def times_alone(self) -> Points:
        """No points, at the images' times."""
        nothing = Points.none_at(self.coords, len(self.values))
        return replace(nothing, is_lazy=self.is_lazy, is_gridded=True)

    def take(self, rows: np.ndarray) -> "Images":
        coords = self.coords.to_dataset().isel({self.time_dim: rows}).coords
        noise = None if self.noise is None else self.noise[rows]
        return replace(self, coords=coords, values=self.values[rows], noise=noise)

    def read(self) -> Points:
        values = mask_sentinels(np.asarray(self.values, float))
        rows, cells = where = np.nonzero(~np.isnan(values))
        return Points.of(
            self.coords,
            len(values),
            rows,
            locations=cells + self.first_cell,
            values=values[where],
            noise=None if self.noise is None else np.asarray(self.noise, float)[where],
            codes=fill_codes((values[where] - self.offset) / self.factor),
            is_lazy=self.is_lazy,
            is_gridded=True,
        )


def widened(places: np.ndarray, width: int) -> np.ndarray:
    """`Points.places`, with NaN for the covariates that they lack."""
    return np.pad(places, [(0, 0), (0, width - places.shape[1])], constant_values=np.nan)


def sorted_times(
    dim: Hashable, stamps: np.ndarray, attrs: dict[Any, Any], rows: np.ndarray
) -> tuple[xr.Coordinates, int, np.ndarray]:
    """The distinct stamps in order, their number, and the rows renumbered; -1 stays."""
    stamps, where = np.unique(stamps, return_inverse=True)
    return xr.Coordinates({dim: (dim, stamps, attrs)}), len(stamps), np.append(where, -1)[rows]


def joined(dim: Hashable, parts: Sequence[Points]) -> Points:
    """The points of several variables or sources, on all of their times along ``dim``."""
    parts = [part for part in parts if part.n_times] or [Points.none_at(xr.Coordinates(), 0)]
    whole = Points.concatenated(parts)
    if all(part.coords.equals(whole.coords) and part.n_times == whole.n_times for part in parts):
        return whole
    stamps = [_stamps(dim, part) for part in parts]
    if len({each.dtype.kind.replace("i", "f") for each in stamps}) > 1:
        raise ValueError(
            f"The sources of points have different kinds of times, {[s[0] for s in stamps]}. Give "
            "all of them the kind and the calendar of the training data."
        )
    firsts = np.cumsum([0, *map(len, stamps[:-1])])
    rows = whole.rows + np.repeat(firsts, [len(part.rows) for part in parts])
    attrs = whole.coords[dim].attrs if dim in whole.coords else {}
    coords, n_times, rows = sorted_times(dim, np.concatenate(stamps), attrs, rows)
    return replace(whole, coords=coords, n_times=n_times, rows=rows, is_gridded=False)


def _stamps(dim: Hashable, points: Points) -> np.ndarray:
    """Other sources have no use for an image's time bounds, so its stamps move inside them."""
    labels = Times.of(points.coords, dim, points.n_times).labels
    edges = [np.atleast_1d(points.coords[n].values) for n in edge_names(dim) if n in points.coords]
    return middles(labels, np.stack(edges, axis=-1)) if len(edges) == 2 else labels
