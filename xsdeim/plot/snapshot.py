"""The truth and its reconstruction at one time, from the history up to it."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options, check_method
from xsdeim.estimating.results.labelled import Results
from xsdeim.estimating.results.outputs import by_place
from xsdeim.labels.conventions import holds_dates
from xsdeim.labels.grid.decoding.fields import Data, find_time_dim
from xsdeim.labels.grid.records import read_cells, read_record
from xsdeim.labels.points.binning import points_within, rows_of_points
from xsdeim.labels.points.containers import Points
from xsdeim.labels.points.sources import read_points
from xsdeim.labels.readings.network import Readings
from xsdeim.labels.time.coordinate import Times
from xsdeim.numerics.blocks.snapshots import mask_fill_values


@dataclass(frozen=True)
class Snapshot:
    """One ``row`` of some ``results``, by place. The ``truth`` is by the model's own cells.

    The ``readings`` (sensor) and the ``points`` are those of this step, in the field's units.
    """

    truth: np.ndarray
    results: Results
    row: tuple[int, ...]
    readings: np.ndarray
    points: Points
    caption: str

    @property
    def estimate(self) -> np.ndarray:
        return by_place([each[self.row] for each in self.results.means])

    @property
    def standard_error(self) -> np.ndarray:
        return by_place([each[self.row] for each in self.results.errors])

    @classmethod
    def of(
        cls,
        model: ModelContents,
        field: Data,
        readings: Any,
        points: Any,
        time: Any,
        method: str,
        at: Any,
        *sources: Any,
    ) -> "Snapshot":
        """Reads one step of the field, and of earlier steps only the sensors' cells.

        The ``sources`` are the predictors and the background.
        """
        grid, network = model.grid, model.all_sensors
        check_method(method)
        history, now = _until(model, field, time)
        record = read_record(grid, now)
        if readings is None:
            readings = read_cells(grid, history, network.cells).assign_coords(sensor=network.labels)
        parsed = model.read(readings)
        if extra := [*record.leading, *parsed.extra]:
            raise ValueError(
                f"The data also varies along {extra[0]!r}. Choose one label with "
                f"sel={{{extra[0]!r}: ...}}."
            )
        if points is not None:
            # Later points are no mistake here, so they go without a warning.
            points = read_points(grid, network.clock, points, network.valid)
            points = points_within(grid, network.clock, points, parsed.times)
        options = Options(method=method)
        estimation = Estimation(model, Inputs.of(model, parsed, points, *sources), None, options)
        estimation.warn()
        dim = _time_dim(model, history) or grid.time_dim
        row = -1 if dim not in now.coords else _row(parsed, Times.of(now.coords, dim, 1))
        row %= len(parsed.times.values)
        # With a chunk for each step, only the one that is shown gets computed.
        results = Results.at(estimation, dict.fromkeys(parsed.leading, 1), at)
        seen = Points.none_at(xr.Coordinates(), 0)
        if points is not None:
            rows = rows_of_points(grid, network.clock, points, parsed.times)
            seen = points.take((rows == row) & (points.locations >= 0))
        values = np.where(parsed.impossible, np.nan, parsed.values)[row]
        values = np.append(values, parsed.added.values[row] if parsed.added else [])
        truth = mask_fill_values(by_place(record.arrays))
        caption = _caption(now, dim)
        if dim in now.coords and holds_dates(now[dim].variable):
            caption = _brief(now[dim])
        return cls(truth, results, (row,) * len(parsed.leading), values, seen, caption)


def one_step(model: ModelContents, field: Data, time: Any) -> tuple[Data, str]:
    """The step at a time, or else the last, and its caption."""
    dim = model.grid.time_dim
    if dim not in field.dims and time is None:
        return field, _caption(field, dim)
    now = _until(model, field, time)[1]
    return now, _caption(now, dim)


def _caption(now: Data, dim: Hashable) -> str:
    return f"{dim} = {_brief(now[dim])}" if dim in now.coords else ""


def select_runs(data: Any, labels: Mapping[Hashable, Any]) -> Any:
    """Apply those labels that name a dimension of the data, such as an ensemble's."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return data
    for dim in labels.keys() & set(data.dims):
        try:
            data = data.sel({dim: labels[dim]})
        except (KeyError, IndexError):
            known = np.array2string(data[dim].values, threshold=10)
            raise ValueError(
                f"The data has no {dim}={labels[dim]!r}. Choose from {known}."
            ) from None
    return data


def _time_dim(model: ModelContents, field: Data) -> Hashable | None:
    grid = model.grid
    if grid.time_dim in field.dims:
        return grid.time_dim
    extra = [dim for dim in field.dims if dim not in grid.sizes]
    return (
        find_time_dim(field, None, extra) if extra and grid.time_dim not in field.coords else None
    )


def _until(model: ModelContents, field: Data, time: Any) -> tuple[Data, Data]:
    """The steps up to a time, and the step at it."""
    if not isinstance(field, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"The field must be a DataArray or a Dataset, not {type(field).__name__}. Open a file "
            "with xarray or xsdeim.open_readings first."
        )
    dim = _time_dim(model, field)
    if dim is None:
        if time is not None:
            raise ValueError("The field is a single snapshot. Leave time out, or pass the record.")
        return field, field
    if not field.sizes[dim]:
        raise ValueError("The field is empty. Check the selection that made it.")
    values = Times.of(field.coords, dim, field.sizes[dim]).values
    step = int(values.argmax()) if time is None else _find_step(field[dim], time)
    earlier = np.flatnonzero(values <= values[step])
    in_order = earlier[-1] + 1 == len(earlier)
    return field.isel({dim: slice(len(earlier)) if in_order else earlier}), field.isel({dim: step})


def _find_step(times: xr.DataArray, time: Any) -> int:
    steps = times.copy(data=np.arange(times.size))
    try:
        if times.dtype.kind in "fiu":
            # 0.6 should find 3 * 0.2.
            apart = np.abs(times.values - float(time))
            found = np.flatnonzero(apart <= 1e-3 * np.diff(np.sort(times.values)).min(initial=1))
        else:
            found = np.atleast_1d(steps.sortby(times.dims[0]).sel({times.dims[0]: time}))
    except (KeyError, TypeError, ValueError):
        found = np.empty(0, int)
    if len(found) != 1:
        raise ValueError(
            f"time={time!r} matches {len(found)} steps of the field, which runs from "
            f"{_brief(times[0])} to {_brief(times[-1])}. Give the label of one step."
        )
    return int(found[0])


def _row(readings: Readings, now: Times) -> int:
    if "steps" in (readings.times.kind, now.kind):
        return -1
    (rows,) = np.nonzero(readings.times.values == now.values[0])
    if not len(rows):
        raise ValueError(
            f"The readings lack the time {now.labels[0]}. Choose a time that they have."
        )
    return int(rows[0])


def _brief(time: xr.DataArray) -> str:
    value: Any = time.values[()]
    if time.dtype.kind == "f":
        return f"{value:.10g}"
    if time.dtype.kind == "M":
        value = str(np.datetime64(value, "s")).replace("T", " ")
    return re.sub(r"( 00:00)?:00$", "", str(value))
