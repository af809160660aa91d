"""Open the file that holds points."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xsdeim.labels.files.loading import read_table
from xsdeim.labels.files.sources import is_netcdf, one_file
from xsdeim.labels.files.table import Options
from xsdeim.labels.files.times import TimeOptions
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.time.clock import Clock


def open_points(grid: Grid, clock: Clock, source: Any) -> pd.DataFrame | xr.Dataset:
    if not is_netcdf(data := one_file(source).read()):
        times = TimeOptions(kind=clock.kind, calendar=clock.calendar, name=grid.time_dim)
        return read_table(source, Options(times=times))
    # The source may be compressed or remote, and not every engine of xarray reads from memory.
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "points.nc")).write_bytes(data)
        return xr.load_dataset(
            path, decode_times=clock.kind != "numbers", decode_timedelta=clock.kind == "durations"
        )
