"""Zarr as a container.

Object stores cannot rename, but they write one key atomically. So a save adds arrays under new
names, then switches the root's attributes to them, and only then deletes the old ones.
"""

import contextlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xsdeim.messages import require
from xsdeim.storage.archive import MALFORMED, StoredArray, refuse_foreign

_OWN_ARRAY = re.compile(r"[a-z0-9_]+-[0-9a-f]{12}")


def refuse_icechunk_handles(store: Any) -> None:
    kind = type(store)
    if kind.__module__.startswith("icechunk") and kind.__name__ != "IcechunkStore":
        raise TypeError(
            f"An Icechunk {kind.__name__} is not a store. Pass session.store, from "
            'repository.writable_session("main") or repository.readonly_session("main"), and '
            "commit the session after saving."
        )


class ZarrStore:
    def __init__(self, store: Any, zarr_format: int | None, storage_options: Any) -> None:
        if zarr_format not in (None, 2, 3):
            raise ValueError(f"zarr_format must be 2, 3 or None, not {zarr_format!r}.")
        refuse_icechunk_handles(store)
        self._is_local = isinstance(store, str) and "://" not in store
        if isinstance(store, str) and store.startswith("s3://"):
            require("s3fs", extra="s3")
        if hasattr(store, "fs") and isinstance(store, Mapping):
            from zarr.storage import FsspecStore

            # Zarr opens only the root of an fsspec mapper.
            store = FsspecStore.from_mapper(store)
        # Workers, and this process later, may have another working directory. Zarr would take
        # text with "::" in it for a chain of URLs.
        self._store = Path(store).absolute() if self._is_local else store
        self._format, self._options = zarr_format, storage_options or None
        # A zip file is its owner's to close.
        self.can_stay_open = type(store).__name__ != "ZipStore"

    def __str__(self) -> str:
        store = self._store
        return str(store) if isinstance(store, str | Path) else f"The {type(store).__name__}"

    def read_attrs(self) -> dict[str, Any] | None:
        try:
            group = _with_a_retry(lambda: self._open(self._reading_mode))
            # A bare group is what a first save in Zarr format 2 may have got as far as.
            return dict(group.attrs) if group.attrs or _members(group) else None
        except (FileNotFoundError, NotADirectoryError, FileExistsError):
            # Remote files that are not Zarr show only when a save tries to create the group.
            return {} if self._is_local and _is_occupied(self._store) else None
        except MALFORMED:
            # Bad metadata and a bad store raise the same types. Only the store fails at any path.
            with contextlib.suppress(FileNotFoundError):
                self._open(self._reading_mode, path="xsdeim-absent")
            return {}

    def read(self, name: str, region: Any) -> np.ndarray:
        import zarr

        options = {"path": name, "mode": self._reading_mode, "storage_options": self._options}
        return np.asarray(_with_a_retry(lambda: zarr.open_array(self._store, **options)[region]))

    def close(self) -> None:
        """Reads leave nothing open here."""

    def replace(
        self,
        header: dict[str, Any],
        arrays: Mapping[str, StoredArray],
        manifest: Callable[[], dict[str, Any]],
    ) -> None:
        group = self._writable_group(header)
        before, sealed = _members(group), None
        try:
            for name, array in arrays.items():
                # A name that is there already holds these very values, and may be their source.
                prepare = _reuse_array if name in before else _create_array
                target = prepare(group, name, array)
                for region, block in array.blocks():
                    target[region] = block
            sealed = dict(group.attrs) | header | manifest()
            group.attrs.put(sealed)
        except BaseException:
            # A write that reports a failure may have arrived, and then its arrays must stay.
            with contextlib.suppress(Exception):
                if sealed is None or dict(self._open("r+").attrs) != sealed:
                    _delete(group, arrays.keys() - before)
            raise
        _delete(group, {name for name in before - arrays.keys() if _OWN_ARRAY.fullmatch(name)})

    @property
    def _reading_mode(self) -> Any:
        # Not every store that is open for writing can make a read-only copy of itself.
        return "r" if getattr(self._store, "read_only", True) else "r+"

    def _open(self, mode: Any, **options: Any) -> Any:
        import zarr

        # Consolidated metadata, if someone has added it, may describe an earlier save.
        return zarr.open_group(
            self._store, mode=mode, storage_options=self._options, use_consolidated=False, **options
        )

    def _writable_group(self, header: dict[str, Any]) -> Any:
        """A new group is marked at once, so that an interrupted save can be recognised."""
        if getattr(self._store, "read_only", False):
            raise ValueError(f"{self} is read-only. Open the store for writing.")
        try:
            group = self._open("r+")
        except FileNotFoundError:
            try:
                return self._open("w-", zarr_format=self._format, attributes=header)
            except FileExistsError:
                raise refuse_foreign(self) from None
        if self._format not in (None, group.metadata.zarr_format):
            raise ValueError(
                f"{self} has Zarr format {group.metadata.zarr_format}, which cannot be changed "
                "safely in place. Save to a new location."
            )
        return group if group.attrs else group.update_attributes(header)


def _with_a_retry(read: Callable[[], Any]) -> Any:
    """A store's passing failure may raise the same types as damage does, but damage repeats."""
    try:
        return read()
    except FileNotFoundError:
        raise
    except MALFORMED:
        return read()


def _is_occupied(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else path.exists()


def _members(group: Any) -> set[str]:
    """Unlike the group's keys, these include arrays whose metadata is damaged or lost."""
    from zarr.core.sync import sync

    async def listed() -> list[str]:
        # Some stores need a running event loop even to begin a listing.
        return [name async for name in group.store.list_dir(group.path)]

    return {name for name in sync(listed()) if name and name != "zarr.json" and name[0] != "."}


def _reuse_array(group: Any, name: str, array: StoredArray) -> Any:
    """Damaged metadata is written anew. The chunks stay, since they may be the only copy."""
    from zarr.core.sync import sync

    with contextlib.suppress(*MALFORMED):
        found = group[name]
        if (found.shape, found.dtype) == (array.data.shape, array.data.dtype):
            return found
    for key in ("zarr.json", ".zarray", ".zattrs"):
        sync((group.store_path / name / key).delete())
    return _create_array(group, name, array)


def _create_array(group: Any, name: str, array: StoredArray) -> Any:
    dims = [f"{name}_{axis}" for axis in range(array.data.ndim)]
    # What xarray needs to open the store too. In format 2 it would mask Zarr's default fill value.
    for_xarray = (
        {"dimension_names": dims}
        if group.metadata.zarr_format == 3
        else {"attributes": {"_ARRAY_DIMENSIONS": dims}, "fill_value": None}
    )
    return group.create_array(
        name,
        shape=array.data.shape,
        dtype=array.data.dtype,
        chunks=array.chunks,
        config={"write_empty_chunks": True},
        **for_xarray,
    )


def _delete(group: Any, names: set[str]) -> None:
    """Leftovers do no harm, and the next save removes them."""
    for name in names:
        with contextlib.suppress(Exception):
            del group[name]
