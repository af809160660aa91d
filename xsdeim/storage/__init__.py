"""Save and open bases and models. docs/storage.md describes the format."""

import os
import re
from typing import Any

from xsdeim.pipeline.contents import BasisContents, ModelContents
from xsdeim.storage import schema
from xsdeim.storage.archive import (
    Container,
    Reader,
    StoreExistsError,
    StoreNotFoundError,
    Writer,
    read_header,
    refuse_foreign,
)
from xsdeim.storage.netcdf_file import NETCDF_SUFFIXES, NetcdfFile
from xsdeim.storage.zarr_store import ZarrStore


def writable(store: Any, overwrite: bool, zarr_format: int | None, options: Any) -> Container:
    """The place to save to, once it is known that saving there loses nothing."""
    container = _container(store, zarr_format, options)
    attrs = container.read_attrs()
    if attrs is not None:
        if attrs.get("xsdeim_kind") not in ("basis", "model"):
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
    parts = {
        "basis": schema.write_basis(writer, model.basis),
        "model": schema.write_model(writer, model),
    }
    writer.commit(container, "model", parts)


def load_basis(store: Any, options: Any) -> BasisContents:
    reader = _reader(store, options)
    return schema.read_basis(reader, reader.manifest["basis"])


def load_model(store: Any, options: Any) -> ModelContents:
    reader = _reader(store, options)
    if "model" not in reader.manifest:
        raise ValueError(f"{store} holds a basis, not a model. Open it with xsdeim.open_basis.")
    basis = schema.read_basis(reader, reader.manifest["basis"])
    return schema.read_model(reader, reader.manifest["model"], basis)


def _reader(store: Any, options: Any) -> Reader:
    container = _container(store, None, options)
    attrs = container.read_attrs()
    if attrs is None:
        raise StoreNotFoundError(f"{container} holds no saved model or basis. Check the path.")
    return Reader(container, read_header(attrs, container, complete=True))


def _container(store: Any, zarr_format: int | None, options: Any) -> Container:
    if store is None:
        raise TypeError("store must be a path, a URL or a Zarr store, not None.")
    if hasattr(store, "protocol") and hasattr(store, "joinpath"):
        # A UPath's text is its URL, without the options that it carries.
        store, options = str(store), {**store.storage_options, **(options or {})}
    if isinstance(store, str | os.PathLike):
        # Zarr's local store writes atomically, where fsspec's does not.
        store = os.path.expanduser(re.sub("^(file|local)://", "", os.fsdecode(store)))
        if store.lower().endswith(NETCDF_SUFFIXES):
            if zarr_format is not None or options or "://" in store:
                raise ValueError(
                    f"{store} names a netCDF file, which must be local and takes no zarr_format or "
                    "storage_options. Use a name ending in .zarr."
                )
            return NetcdfFile(store)
    return ZarrStore(store, zarr_format, options)
