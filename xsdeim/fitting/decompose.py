"""From labelled data to the contents of a basis."""

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsdeim.contents.model import BasisContents, SpatialChunks
from xsdeim.contents.transforms import Transforms
from xsdeim.labels.conventions import has_role
from xsdeim.labels.grid.decoding.dimensions import warn_unless_space
from xsdeim.labels.grid.decoding.fields import Data, describe
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import Record, read_record
from xsdeim.labels.grid.weights import cell_weights, check_weights
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import warn
from xsdeim.numerics.blocks import tiling
from xsdeim.numerics.blocks.engine import Chunks
from xsdeim.numerics.blocks.snapshots import Snapshots, tile_snapshots
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.memory import check_pod_memory
from xsdeim.numerics.pod import routes
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.one_read import Gathered, Wanted
from xsdeim.numerics.pod.result import PodRequest

# The most modes to keep if their number is left open. More rarely help, and slow every pass.
AUTOMATIC_MODES = 100
# Many sensors raise that number, while the modes stay within this many values: 380 MB in float32.
_MOST_RAISED_VALUES = 2**26.5
# So many sensors resolve the small scales themselves, and are given half as many modes at most.
_DENSE_NETWORK = 1024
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
            chunks = tiling.shrink_blocks(chunks, tiling.MAX_TILE_VALUES // n_modes)
            result.append(tuple(map(max, chunks)))
        return tuple(result)


@dataclass(frozen=True)
class PodPlan:
    """A POD whose arguments have been checked, and which has read nothing yet."""

    training: TrainingRecord
    request: PodRequest
    weights: Any

    @property
    def n_modes(self) -> int:
        return self.request.n_modes

    @classmethod
    def of(
        cls,
        training: TrainingRecord,
        n_modes: int | None,
        *,
        weights: Any,
        seed: int,
        power_steps: int | None = None,
        oversampling: int = 13,
    ) -> "PodPlan":
        grid = training.grid
        check_weights(grid, weights)
        n_steps, n_cells = training.n_steps, int(grid.starts[-1])
        if n_steps < 2:
            raise ValueError("The field has too few snapshots: POD needs at least 2, and it has 1.")
        max_rank = min(n_steps - 1, n_cells)
        request = PodRequest(
            min(AUTOMATIC_MODES, max_rank) if n_modes is None else check_count("n_modes", n_modes),
            tuple(describe(field.name) for field in grid.fields),
            n_modes is None,
            None if power_steps is None else check_count("power_steps", power_steps),
            check_count("oversampling", oversampling, minimum=0),
            check_count("seed", seed, minimum=0),
        )
        # The plan may run after the caller has changed the weights.
        plan = cls(training, request, copy.deepcopy(weights))
        # Small data in memory is decomposed at once, which tells its true rank.
        if plan.n_modes > max_rank and (
            training.record.is_lazy or n_steps * n_cells > routes.EXACT_VALUES
        ):
            raise ValueError(
                f"n_modes={n_modes} is more than the data supports: {n_steps} snapshots of "
                f"{n_cells} cells have at most {max_rank} modes. Ask for fewer."
            )
        return plan._checked_for_memory()

    def for_sensors(self, n_sensors: int) -> "PodPlan":
        """If the number of modes is open, allow up to twice the sensors, as memory permits."""
        if not self.request.at_most:
            return self
        n_cells = int(self.training.grid.starts[-1])
        useful = n_sensors // 2 if n_sensors > _DENSE_NETWORK else 2 * n_sensors
        affordable = int(_MOST_RAISED_VALUES / n_cells)
        n_modes = max(self.n_modes, min(useful, affordable, self.training.n_steps - 1, n_cells))
        return replace(
            self, request=replace(self.request, n_modes=n_modes, n_sensors=n_sensors)
        )._checked_for_memory()

    def _checked_for_memory(self) -> "PodPlan":
        training = self.training
        shape = training.n_steps, int(training.grid.starts[-1])
        width = min(self.n_modes + self.request.oversampling, *shape)
        itemsize = max(field.dtype.itemsize for field in training.grid.fields)
        check_pod_memory(self.n_modes, width, shape, itemsize, training.record.is_lazy)
        return self

    def run(self) -> BasisContents:
        return self.run_gathering(None)[0]

    def run_gathering(self, wanted: Wanted | None) -> tuple[BasisContents, Gathered | None]:
        """The basis, and the series at any ``wanted`` cells if the same read could gather them."""
        training, grid = self.training, self.training.grid.loaded()
        request = self.request
        if not request.weights.size:
            request = replace(request, weights=cell_weights(grid, self.weights))
        pod, stacks, gathered = routes.decompose(training.snapshots(self.n_modes), request, wanted)
        present, modes = training.by_member(pod.present), Modes(stacks)
        schedule = Clock.fit(training.times, present).training_schedule(training.times, present)
        chunks = training.output_chunks(len(modes))
        return BasisContents(grid, pod, modes, schedule, chunks, training.transforms), gathered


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
