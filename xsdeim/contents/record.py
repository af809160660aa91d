"""The labelled record that a basis or a model is fitted to."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from xsdeim.contents.basis import SpatialChunks
from xsdeim.contents.transforms import Transforms
from xsdeim.labels.conventions import has_role
from xsdeim.labels.grid.decoding.dimensions import warn_unless_space
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import Record, read_record
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn
from xsdeim.numerics.blocks import tiling
from xsdeim.numerics.blocks.engine import Chunks
from xsdeim.numerics.blocks.snapshots import Snapshots, tile_snapshots
from xsdeim.numerics.sizes import TILE_VALUES

# More chunks than this in one field would make the task graphs of its results slow.
_MAX_SPATIAL_BLOCKS = 1024


@dataclass(frozen=True)
class TrainingRecord:
    """A record whose matrix rows run through time in order, one member after another.

    ``times`` are sorted, and ``positions`` has the matrix row of each step as it is stored. The
    ``transforms`` have been applied to the ``record``.
    """

    grid: Grid
    record: Record
    times: Times
    positions: np.ndarray
    transforms: Transforms

    @classmethod
    def of(cls, grid: Grid, data: Data, *, aligned: bool) -> "TrainingRecord":
        record = read_record(grid, data, aligned=aligned)
        times = Times.of(record.coords, grid.time_dim, record.shape[-1])
        order = np.argsort(times.values)
        rows = np.arange(math.prod(record.shape)).reshape(-1, len(order))
        positions = rows[:, np.argsort(order)].ravel()
        return cls(grid, record, times.take(order), positions, Transforms.none(grid))

    @classmethod
    def from_data(
        cls, data: Data, dim: Hashable | None, member_dim: Hashable | None
    ) -> "TrainingRecord":
        """On a grid of its own."""
        grid = Grid.of(data, dim, member_dim)
        _warn_of_surprises(grid, data)
        return cls.of(grid, data, aligned=True)

    @property
    def n_steps(self) -> int:
        return len(self.positions)

    def transformed(self, transforms: Transforms) -> "TrainingRecord":
        return replace(self, record=transforms.of_record(self.record), transforms=transforms)

    def snapshots(self, n_modes: int, lazy: bool = False) -> Snapshots:
        arrays, n_leading = self.record.arrays, len(self.record.leading)
        return tile_snapshots(arrays, n_leading, n_modes, positions=self.positions, lazy=lazy)

    def by_member(self, present: np.ndarray) -> np.ndarray:
        """A mask of the rows, as (member, step)."""
        return present.reshape(-1, len(self.times.values))

    def label(self, series: np.ndarray) -> xr.DataArray:
        """Series (row, sensor) on the record's own dimensions and times."""
        values = series[self.positions].reshape(*self.record.shape, -1)
        return xr.DataArray(values, self.record.coords, (*self.record.leading, "sensor"))

    def output_chunks(self, n_modes: int) -> SpatialChunks | None:
        """Even chunks like the stored ones, unless those are too many or too large."""
        if not self.record.is_lazy:
            return None
        result = []
        for array, field in zip(self.record.arrays, self.grid.fields, strict=True):
            chunks: Chunks = tuple((size,) for size in field.shape)
            if isinstance(array, da.Array):
                chunks = array.chunks[len(self.record.leading) :]
            chunks = tiling.grow_blocks(chunks, field.size / _MAX_SPATIAL_BLOCKS)
            chunks = tiling.shrink_blocks(chunks, TILE_VALUES // n_modes)
            result.append(tuple(map(max, chunks)))
        return tuple(result)


def _warn_of_surprises(grid: Grid, data: Data) -> None:
    for name, variable in data.coords.variables.items():
        moves = grid.time_dim in variable.dims and not grid.sizes.keys().isdisjoint(variable.dims)
        if moves and name not in grid.static.coords and has_role(name, variable, "latitude"):
            warn(
                f"{name!r} varies along {grid.time_dim!r}, so sites and results will lack it. If "
                "the grid is fixed, assign the first step of each such coordinate in its place."
            )
    units = data[grid.time_dim].attrs.get("units", "") if grid.time_dim in data.coords else ""
    if " as %Y" in str(units):
        warn(
            f"{grid.time_dim!r} spells dates as numbers ({units!r}), so the end of a month looks "
            "like a gap and there are no seasons. Assign real dates, or convert with `cdo -r copy`."
        )
    warn_unless_space(grid.sizes, data)
