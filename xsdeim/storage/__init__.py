"""Save and open bases and models. docs/storage.md describes the format."""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any, TypeVar
from urllib.request import url2pathname

from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents
from xsdeim.storage import schema
from xsdeim.storage.archive import (
    Container,
    Reader,
    StoreDamagedError,
    StoreExistsError,
    StoreNotFoundError,
    Writer,
    expect_intact,
    is_archive,
    read_header,
    refuse_foreign,
)
from xsdeim.storage.netcdf_file import NETCDF_SUFFIXES, NetcdfFile
from xsdeim.storage.zarr_store import ZarrStore

_Contents = TypeVar("_Contents")
_FILE_URL = re.compile(r"(file|local):(//localhost(?=/)|//|(?=/))", re.IGNORECASE)


def writable(store: Any, overwrite: bool, zarr_format: int | None, options: Any) -> Container:
    """The place to save to, once it is known that saving there loses nothing."""
    container = _container(store, zarr_format, options)
    attrs = container.read_attrs()
    if attrs is not None:
        if not is_archive(attrs):
            raise refuse_foreign(container)
        if not overwrite:
            raise StoreExistsError(f"{container} exists. Pass overwrite=True to replace it.")
        read_header(attrs, container, complete=False)
    return container


def save_basis(container: Container, basis: BasisContents) -> None:
    writer = Writer()
    writer.commit(container, "basis", {"basis": schema.write_basis(writer, basis)})


def save_model(container: Container, model: ModelContents) -> None:
    writer = Writer()
    writer.commit(container, "model", schema.write_whole_model(writer, model))


def load_basis(store: Any, options: Any) -> BasisContents:
    return _load(_container(store, None, options), "basis", _read_basis)


def load_model(store: Any, options: Any) -> ModelContents:
    return _load(_container(store, None, options), "model", _read_model)


def _load(container: Container, kind: str, read: Callable[[Reader], _Contents]) -> _Contents:
    attrs = container.read_attrs()
    while True:
        if attrs is None:
            raise StoreNotFoundError(f"{container} holds no saved model or basis. Check the path.")
        reader = Reader(container, read_header(attrs, container, complete=True))
        if kind == "model" and attrs["xsdeim_kind"] == "basis":
            raise ValueError(
                f"{container} holds a basis, not a model. Open it with xsdeim.open_basis."
            )
        try:
            with closing(container), expect_intact(container, "an entry of its manifest"):
                return read(reader)
        except StoreDamagedError:
            # A save that ended meanwhile has deleted these arrays, and left others to read.
            manifest, attrs = attrs["manifest"], container.read_attrs()
            if not attrs or attrs.get("manifest") == manifest:
                raise


def _read_basis(reader: Reader) -> BasisContents:
    basis = schema.read_basis(reader, reader.manifest["basis"])
    shapes = [(len(basis.pod.singular_values), *field.shape) for field in basis.grid.fields]
    n_cells = sum(field.size for field in basis.grid.fields)
    if [stack.shape for stack in basis.modes.stacks] != shapes or len(basis.pod.mean) != n_cells:
        raise ValueError("The modes or the mean do not fit the grid.")
    return basis


def _read_model(reader: Reader) -> ModelContents:
    return schema.read_model(reader, reader.manifest["model"], _read_basis(reader))


def _container(store: Any, zarr_format: int | None, options: Any) -> Container:
    """Local folders go by their paths: Zarr's store writes atomically, where fsspec's does not."""
    if store is None:
        raise TypeError("store must be a path, a URL or a Zarr store, not None.")
    if hasattr(store, "protocol") and hasattr(store, "joinpath"):
        # A UPath's text is its URL, not percent-encoded, and without the options that it carries.
        is_local = store.protocol in ("", "file", "local")
        options = None if is_local else {**store.storage_options, **(options or {})}
        store = store.path if is_local else str(store)
    elif isinstance(store, str) and (scheme := _FILE_URL.match(store)):
        # No option of fsspec's local file system changes what is read or written.
        path, options = store[scheme.end() :], None
        store = url2pathname(path) if scheme[1].lower() == "file" else path
    if isinstance(store, str | bytes | os.PathLike):
        store = os.path.expanduser(os.fsdecode(store))
    is_url = isinstance(store, str) and "://" in store
    if options and not is_url and set(options) != {"auto_mkdir"}:
        raise ValueError(
            "storage_options go with a URL, and this store is a local path or an open store. "
            "Give the whole URL, such as s3://bucket/model.zarr, or leave storage_options out."
        )
    if isinstance(store, str) and store.lower().endswith(NETCDF_SUFFIXES):
        if zarr_format is not None or is_url:
            raise ValueError(
                f"{store} names a netCDF file, which must be local and takes no zarr_format. "
                "Use a name ending in .zarr."
            )
        return NetcdfFile(store)
    return ZarrStore(_local_folder(store) or store, zarr_format, options if is_url else None)


def _local_folder(store: Any) -> str | None:
    """The folder behind an fsspec mapper or a writable FsspecStore, if it is on this machine."""
    if not hasattr(store, "fs") or getattr(store, "read_only", False):
        return None
    path = store.root if isinstance(store, Mapping) else store.path  # type: ignore[attr-defined]
    # Zarr wraps a file system that is not asynchronous.
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    while isinstance(filesystem, DirFileSystem):
        filesystem, path = filesystem.fs, f"{filesystem.path}/{path}"
    return path if isinstance(filesystem, LocalFileSystem) else None
