"""Points as flat arrays, and images that become points when they are read."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.readings.plausibility import fill_codes
from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.blocks.snapshots import mask_sentinels

BY_POINT = ("rows", "cells", "values", "noise", "codes", "places")
NO_POINTS: Any = (*np.empty((2, 0), int), *np.empty((3, 0)), np.empty((0, 3)))


@dataclass(frozen=True)
class Points:
    """Values in the model's units, each at one of the sorted times in ``coords``.

    ``cells`` is -1 outside the domain, ``noise`` is NaN where none was stated, and ``codes`` are
    the `fill_codes` among the values as they were given. ``places`` (point, 3) are the latitude and
    longitude in degrees and the height in km, or NaN where the cell is all that is known.
    """

    coords: xr.Coordinates
    n_times: int
    rows: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    codes: np.ndarray
    places: np.ndarray
    is_lazy: bool = False
    is_gridded: bool = False

    @classmethod
    def none_at(cls, coords: xr.Coordinates, n_times: int) -> "Points":
        return cls(coords, n_times, *NO_POINTS)

    def followed_by(self, other: "Points") -> "Points":
        """The rows of the other's times lose their meaning."""
        parts = {name: [getattr(each, name) for each in (self, other)] for name in BY_POINT}
        joined: dict[str, Any] = {name: np.concatenate(own) for name, own in parts.items()}
        return replace(self, **joined)

    def take(self, which: np.ndarray) -> "Points":
        return replace(self, **{name: getattr(self, name)[which] for name in BY_POINT})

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
        return replace(
            self.times_alone(),
            rows=rows,
            cells=cells + self.first_cell,
            values=values[where],
            noise=np.full(len(rows), np.nan)
            if self.noise is None
            else np.asarray(self.noise, float)[where],
            codes=fill_codes((values[where] - self.offset) / self.factor),
            places=np.broadcast_to(np.float32("nan"), (len(rows), 3)),
        )
