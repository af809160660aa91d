"""A netCDF file as a container. A save writes beside it, then renames.

The netCDF and HDF5 libraries crash if two threads call them at once, even for different files. So
every call holds the lock that xarray holds for its own.
"""

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xsdeim.messages import require
from xsdeim.storage.archive import MALFORMED, StoredArray

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


class NetcdfFile:
    # Reading everything at once leaves no handle that a later save could invalidate.
    can_stay_open = False

    def __init__(self, path: str) -> None:
        self._path = Path(path).resolve()
        self._netcdf = require("netCDF4", extra="netcdf")
        # The inode and the time of the last change of the file that is open, if one is.
        self._version: tuple[int, int] | None = None

    def __str__(self) -> str:
        return str(self._path)

    def read_attrs(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        try:
            with NETCDF4_PYTHON_LOCK, self._netcdf.Dataset(self._path) as file:
                return {name: file.getncattr(name) for name in file.ncattrs()}
        except PermissionError:
            raise
        except (OSError, *MALFORMED):
            return {}

    def read(self, name: str, region: Any) -> np.ndarray:
        """A region of an array, from the file that is now at the path.

        Opening a file parses all its variables, so it stays open until it is replaced or closed.
        """
        found = self._path.stat()
        if self._version != (version := (found.st_ino, found.st_mtime_ns)):
            self.close()
            with NETCDF4_PYTHON_LOCK:
                self._file, self._version = self._netcdf.Dataset(self._path), version
                self._file.set_auto_maskandscale(False)
        with NETCDF4_PYTHON_LOCK:
            return self._file[name][region]

    def close(self) -> None:
        if self._version is not None:
            self._version = None
            with NETCDF4_PYTHON_LOCK:
                self._file.close()

    def replace(
        self,
        header: dict[str, Any],
        arrays: Mapping[str, StoredArray],
        manifest: Callable[[], dict[str, Any]],
    ) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # A save that was killed could not remove its draft.
        for left in self._path.parent.glob(f".{glob.escape(self._path.name)}.{'[0-9a-f]' * 32}"):
            with contextlib.suppress(OSError):
                left.unlink()
        draft = self._path.with_name(f".{self._path.name}.{uuid.uuid4().hex}")
        try:
            self._write(draft, arrays, lambda: header | manifest())
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
            if self._path.exists():
                shutil.copymode(self._path, draft)
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)

    def _write(
        self, path: Path, arrays: Mapping[str, StoredArray], attrs: Callable[[], dict[str, Any]]
    ) -> None:
        with NETCDF4_PYTHON_LOCK:
            file = self._netcdf.Dataset(path, "w")
        try:
            for name, array in arrays.items():
                with NETCDF4_PYTHON_LOCK:
                    dims = [
                        file.createDimension(f"{name}_{axis}", size)
                        for axis, size in enumerate(array.data.shape)
                    ]
                    variable = file.createVariable(name, array.data.dtype, dims, fill_value=False)
                # Computing a block may need the lock, so it is held only to write one.
                for region, block in array.blocks():
                    with NETCDF4_PYTHON_LOCK:
                        variable[region] = block
            with NETCDF4_PYTHON_LOCK:
                file.setncatts(attrs())
        finally:
            with NETCDF4_PYTHON_LOCK:
                file.close()
