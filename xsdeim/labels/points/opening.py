"""Open points that come as a file or as a table."""

import tempfile
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xsdeim.labels.files.cf.netcdf import decoded
from xsdeim.labels.files.frames import frame_table
from xsdeim.labels.files.loading import load_tables, only_table
from xsdeim.labels.files.options import Options, TimeOptions, Vocabulary
from xsdeim.labels.files.table import Table
from xsdeim.labels.files.text.sources import is_netcdf, is_path, one_file
from xsdeim.labels.files.times.parsing import with_times
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.time.clock import Clock


def open_points(grid: Grid, clock: Clock, source: Any) -> Table | xr.Dataset:
    times = replace(TimeOptions.of(clock, grid.time_dim), may_lack=True)
    options = Options(times=times, model=Vocabulary.of(grid))
    if not is_path(source):
        table = replace(frame_table(source, "The table of points", options), index=None)
    elif not is_netcdf(data := (file := one_file(source)).read()):
        table = only_table(load_tables(file, data, options), file)
    else:
        # The source may be compressed or remote, and not every engine of xarray reads from memory.
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "points.nc")).write_bytes(data)
            # xarray holds its lock only to read values, and the metadata needs it too. So the lock
            # is held here throughout, and xarray gets a spare one.
            with NETCDF4_PYTHON_LOCK:
                raw = xr.load_dataset(path, decode_cf=False, lock=threading.RLock())
        return decoded(raw, clock.kind)
    return with_times(table, options) or table
