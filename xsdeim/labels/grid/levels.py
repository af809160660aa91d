"""A field's vertical axis, and where other depths, heights or pressures lie on it."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsdeim.labels.conventions import has_role
from xsdeim.labels.grid.layout import Field, Grid
from xsdeim.labels.units import is_convertible

# Within this share of the distance between two levels, a position is on one of them.
_ON_A_LEVEL = 1e-4


@dataclass(frozen=True)
class Levels:
    """The ``coordinate`` of this ``name``. Cells ``stride`` apart are on consecutive levels."""

    name: Hashable
    coordinate: xr.Variable
    stride: int

    @classmethod
    def of(cls, grid: Grid, field: Field) -> "Levels | None":
        """None unless the field has a dimension of several distinct, numeric levels."""
        for name, own in grid.own_coords(field).items():
            if own.ndim != 1 or own.size < 2 or own.dtype.kind not in "fiu":
                continue
            (dim,) = own.dims
            beside = [n for n, v in grid.own_coords(field).items() if v.dims == own.dims]
            # The heights of a list of stations are no levels.
            is_list = dim in grid.stacked or not {*beside}.isdisjoint(grid.geographic(field) or ())
            if name in grid.static.coords and has_role(name, own, "vertical") and not is_list:
                gaps = np.diff(own.values.astype(float))
                if (gaps > 0).all() or (gaps < 0).all():
                    after = field.shape[field.space.index(dim) + 1 :]
                    return cls(name, own.to_base_variable(), int(np.prod(after)))
        return None

    @property
    def dim(self) -> Hashable:
        return self.coordinate.dims[0]

    @property
    def values(self) -> np.ndarray:
        return self.coordinate.values.astype(float)

    @property
    def surface(self) -> int:
        """The index of the level that is nearest to the ground or to the sea's surface."""
        units = self.coordinate.attrs.get("units")
        is_air = is_convertible(units, "Pa") and not str(units).startswith(("dbar", "decibar"))
        return int(self.values.argmax() if is_air else np.abs(self.values).argmin())

    def index_of(self, cells: np.ndarray) -> np.ndarray:
        """The level of each of the field's cells."""
        return cells // self.stride % self.coordinate.size

    def columns(self, cells: np.ndarray) -> np.ndarray:
        """The cells (cell, level) above and below some of the field's cells."""
        others = np.arange(self.coordinate.size) - self.index_of(cells)[:, None]
        return cells[:, None] + self.stride * others

    def off_level(self, given: np.ndarray) -> np.ndarray:
        """The ``given`` positions, with NaN for those that are on a level."""
        values = np.sort(self.values)
        lower = np.searchsorted(values[1:-1], given)
        share = (given - values[lower]) / np.diff(values)[lower]
        return np.where(np.minimum(np.abs(share), np.abs(share - 1)) > _ON_A_LEVEL, given, np.nan)


def between_levels(values: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two levels around each ``given`` position, and their linear weights, each (..., 2).

    Beyond the first or the last of the levels' ``values``, that one has all the weight.
    """
    order = np.argsort(values)
    position = np.interp(np.nan_to_num(given), values[order], np.arange(len(values)))
    is_on = np.abs(position - np.rint(position)) <= _ON_A_LEVEL
    lower, share = np.divmod(np.where(is_on, np.rint(position), position), 1)
    pairs = np.stack([lower, lower + (share > 0)], axis=-1).astype(int)
    return order[pairs], np.stack([1 - share, share], axis=-1)
