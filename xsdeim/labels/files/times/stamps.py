"""Parse times that come on their own, and may be text."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsdeim.labels.conventions import portable
from xsdeim.labels.files.frames import frame_table
from xsdeim.labels.files.options import Options, TimeOptions
from xsdeim.labels.files.times.parsing import with_times
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.time.clock import Clock
from xsdeim.labels.time.coordinate import Times


def parse_stamps(stamps: pd.Index, clock: Clock) -> np.ndarray:
    """As a table's column of times is read. The name of the index may state their zone."""
    if isinstance(stamps.dtype, np.dtype) and stamps.dtype.kind in "fiumM" and not stamps.name:
        return stamps.to_numpy()
    options = Options(times=TimeOptions.of(clock, "time"))
    column = pd.DataFrame(index=stamps.rename(stamps.name or "time"))
    table = with_times(frame_table(column, "The list of times", options), options)
    assert table is not None
    if len(table.frame) < len(stamps):
        raise ValueError(f"The time at position {stamps.isna().argmax()} is missing. Drop it.")
    return table.frame["time"].to_numpy()


def times_coordinate(times: Any, grid: Grid, clock: Clock) -> xr.Coordinates:
    """Times in any form, in their own order, on the grid's time dimension. One time is a scalar."""
    dim, attrs, encoding = grid.time_dim, {}, {}
    if isinstance(times, xr.DataArray):
        attrs, encoding = dict(times.attrs), portable(times.variable).encoding
        attrs.pop("bounds", None)
        encoding.pop("bounds", None)
        times = times.values
    shape = np.shape(times)
    if times is None or isinstance(times, slice | xr.Dataset) or len(shape) > 1 or 0 in shape:
        raise ValueError(
            "times must be one time, or a list of at least one, such as the time coordinate of a "
            "field or the result of xr.date_range."
        )
    stamps = pd.Index(times if shape else [times[()] if isinstance(times, np.ndarray) else times])
    if stamps.hasnans:
        raise ValueError(f"times is missing at position {stamps.isna().argmax()}. Drop that one.")
    values = parse_stamps(stamps, clock).reshape(shape)
    coords = xr.Coordinates({dim: xr.Variable((dim,) * len(shape), values, attrs, encoding)})
    kind = Times.of(coords, dim, values.size, distinct=False).kind
    if clock.kind not in (kind, "steps"):
        raise ValueError(
            f"The model was trained on times that are {clock.kind}, and these are {kind}. Give "
            "times of the training data's kind."
        )
    if not attrs and kind == clock.kind:
        coords.variables[dim].attrs = dict(grid.time_attrs)
    return coords
