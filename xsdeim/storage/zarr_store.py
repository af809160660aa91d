"""Zarr as a container.

Object stores cannot rename, but they write one key atomically. So a save adds arrays under new
names, then switches the root's attributes to them, and only then deletes the old ones.
"""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xsdeim.extras import require
from xsdeim.storage.archive import StoredArray

_OWN_ARRAY = re.compile(r"[a-z0-9_]+-[0-9a-f]{12}")


class ZarrStore:
    can_stay_open = True

    def __init__(self, store: Any, zarr_format: int | None, storage_options: Any) -> None:
        if zarr_format not in (None, 2, 3):
            raise ValueError(f"zarr_format must be 2, 3 or None, not {zarr_format!r}.")
        self._is_local = isinstance(store, str) and "://" not in store
        if isinstance(store, str) and store.startswith("s3://"):
            require("s3fs", extra="s3")
        # Workers, and this process later, may have another working directory.
        self._store = str(Path(store).absolute()) if self._is_local else store
        self._format, self._options = zarr_format, storage_options or None

    def __str__(self) -> str:
        return self._store if isinstance(self._store, str) else f"The {type(self._store).__name__}"

    def read_attrs(self) -> dict[str, Any] | None:
        if self._is_local and not Path(self._store).is_dir():
            return {} if Path(self._store).exists() else None
        group = self._existing()
        if group is not None:
            return dict(group.attrs)
        return None if self._is_empty() else {}

    def read(self, name: str, region: Any) -> np.ndarray:
        import zarr

        array = zarr.open_array(self._store, path=name, mode="r", storage_options=self._options)
        return np.asarray(array[region])

    def replace(self, attrs: dict[str, Any], arrays: Mapping[str, StoredArray]) -> None:
        group = self._writable_group(attrs)
        before = set(group.array_keys())
        current = group.attrs.get("manifest", "")
        # An array that the store's manifest already names is this very one.
        new = {
            name: array
            for name, array in arrays.items()
            if not (name in before and name in current)
        }
        try:
            for name, array in new.items():
                _write_array(group, name, array)
        except BaseException:
            _delete(group, set(new))
            raise
        kept = {key: value for key, value in group.attrs.items() if key not in attrs}
        group.attrs.put(kept | attrs)
        _delete(group, {name for name in before - arrays.keys() if _OWN_ARRAY.fullmatch(name)})

    def _existing(self, mode: Any = "r") -> Any:
        import zarr
        from zarr.errors import ContainsArrayError

        try:
            return zarr.open_group(
                self._store, mode=mode, storage_options=self._options, use_consolidated=False
            )
        except (FileNotFoundError, ContainsArrayError, ValueError):
            return None

    def _is_empty(self) -> bool:
        if self._is_local:
            return not any(Path(self._store).iterdir())
        from zarr.core.sync import sync
        from zarr.storage._common import make_store_path

        try:
            return sync(
                sync(
                    make_store_path(self._store, mode="r", storage_options=self._options)
                ).is_empty()
            )
        except FileNotFoundError:
            return True

    def _writable_group(self, attrs: dict[str, Any]) -> Any:
        import zarr

        if self.read_attrs() is None:
            # Marked first, so that an interrupted save can be recognised and replaced.
            marker = {key: attrs[key] for key in ("xsdeim_kind", "format_version")}
            options: dict[str, Any] = {
                "zarr_format": self._format,
                "storage_options": self._options,
            }
            return zarr.create_group(self._store, attributes=marker, **options)
        group = self._existing("r+")
        if group is None:
            raise ValueError(f"{self} cannot be written to. Open the store for writing.")
        if self._format not in (None, group.metadata.zarr_format):
            raise ValueError(
                f"{self} has Zarr format {group.metadata.zarr_format}, which cannot be changed "
                "safely in place. Save to a new location."
            )
        return group


def _write_array(group: Any, name: str, array: StoredArray) -> None:
    dims = [f"{name}_{axis}" for axis in range(array.data.ndim)]
    # Dimension names let xarray open the store too, and each format has its own place for them.
    naming = (
        {"dimension_names": dims}
        if group.metadata.zarr_format == 3
        else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
    )
    target = group.create_array(
        name,
        shape=array.data.shape,
        dtype=array.data.dtype,
        chunks=array.chunks,
        overwrite=True,
        config={"write_empty_chunks": True},
        **naming,
    )
    for region, block in array.blocks():
        target[region] = block


def _delete(group: Any, names: set[str]) -> None:
    """Leftovers do no harm, and the next save removes them."""
    for name in names:
        with contextlib.suppress(KeyError, OSError):
            del group[name]
