"""A JSON manifest and the numeric arrays that it refers to, whatever holds them."""

import copy
import itertools
import json
import math
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.base import tokenize

from xsdeim.numerics.blocks.engine import Array
from xsdeim.numerics.pod import routes
from xsdeim.storage import values

FORMAT_VERSION = 4
_STORED_PREFIX = "xsdeim-stored-"
# What parsers and codecs raise on content that is not what they expect. A store that cannot be
# reached raises an OSError or an error of its own.
MALFORMED = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    EOFError,
    FileNotFoundError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


class StoreExistsError(FileExistsError, ValueError):
    """Saving would replace something that it must not."""


class StoreNotFoundError(FileNotFoundError, ValueError):
    """There is nothing to open."""


class StoreDamagedError(ValueError):
    """What is there is not what a save wrote."""


@dataclass(frozen=True)
class StoredArray:
    """An array to write, chunk by chunk. ``checksums`` grows as the chunks are handed out."""

    data: Array
    chunks: tuple[int, ...]
    checksums: list[int] = field(default_factory=list)

    def blocks(self) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        # Blocks pass through this process, since workers may not see its disk or its stores.
        for region in _regions(self.data.shape, self.chunks):
            block = np.asarray(self.data[region])
            self.checksums.append(_checksum(block))
            yield region, block


class Container(Protocol):
    """A Zarr store or a netCDF file."""

    can_stay_open: bool

    def read_attrs(self) -> dict[str, Any] | None:
        """None if nothing is found there, and empty if what is there has no attributes to read."""
        ...

    def read(self, name: str, region: Any) -> np.ndarray: ...

    def close(self) -> None:
        """Release any file that `read` has left open. A later `read` opens it again."""
        ...

    def replace(
        self,
        header: dict[str, Any],
        arrays: Mapping[str, StoredArray],
        manifest: Callable[[], dict[str, Any]],
    ) -> None:
        """Switch to this content, all at once or not at all.

        ``manifest`` gives the remaining attributes, once the arrays have been written.
        """
        ...


def refuse_foreign(container: Container) -> StoreExistsError:
    return StoreExistsError(
        f"{container} exists and is not a saved model or basis, or is too damaged to tell, so it "
        "is never replaced, even with overwrite=True. Choose another location, or remove it "
        "yourself."
    )


def is_archive(attrs: Mapping[str, Any]) -> bool:
    return str(attrs.get("xsdeim_kind")) in ("basis", "model")


def read_header(
    attrs: Mapping[str, Any], container: Container, *, complete: bool
) -> dict[str, Any]:
    """The manifest. ``complete`` refuses a store whose first save never finished."""
    if not is_archive(attrs):
        raise ValueError(
            f"{container} is not a saved xsdeim model or basis, or is damaged. Check the path."
        )
    version = attrs.get("format_version")
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{container} has format version {version}, and this xsdeim reads up to version "
            f"{FORMAT_VERSION}. Upgrade xsdeim."
        )
    if not complete:
        return {}
    text = str(attrs.get("manifest"))
    is_known = isinstance(version, int | np.integer) and version >= 1
    with expect_intact(container, "its manifest"):
        if not is_known or zlib.crc32(text.encode()) != attrs.get("manifest_crc32"):
            raise ValueError("The version or the checksum is wrong.")
        return dict(json.loads(text))


class Writer:
    """Collects arrays, and hands out the manifest entries that refer to them."""

    def __init__(self) -> None:
        self._arrays: dict[str, StoredArray] = {}
        self._generation, self._prefix = uuid.uuid4().hex[:12], ""

    def within(self, part: str) -> "Writer":
        """A writer to the same store, whose arrays' names begin with that of a part."""
        nested = copy.copy(self)
        nested._prefix = f"{self._prefix}{part}_"
        return nested

    def array(
        self, name: str, data: Array, chunks: tuple[int, ...] | None = None
    ) -> dict[str, Any]:
        if data.dtype.kind not in "fiub" or not data.size or not data.ndim:
            return {"inline": values.encode(np.asarray(data))}
        key, dtype = f"{self._prefix}{name}-{self._generation}", data.dtype.newbyteorder("<")
        if isinstance(data, da.Array) and data.name.startswith(_STORED_PREFIX):
            # Keeping the name keeps an opened model valid when it is saved over its own store.
            key, chunks = (
                data.name.removeprefix(_STORED_PREFIX).partition("@")[0],
                tuple(map(int, data.chunksize)),
            )
        sizes = tuple(map(min, chunks or data.shape, data.shape))
        self._arrays[key] = stored = StoredArray(
            data.astype(_stored_dtype(dtype), copy=False), sizes
        )
        return {
            "name": key,
            "dtype": dtype.str,
            "shape": data.shape,
            "chunks": sizes,
            "crc32": stored.checksums,
        }

    def commit(self, container: Container, kind: str, manifest: dict[str, Any]) -> None:
        def seal() -> dict[str, Any]:
            text = json.dumps(manifest, allow_nan=False)
            return {"manifest": text, "manifest_crc32": zlib.crc32(text.encode())}

        header = {"xsdeim_kind": kind, "format_version": FORMAT_VERSION}
        container.replace(header, self._arrays, seal)


@dataclass(frozen=True)
class Reader:
    container: Container
    manifest: dict[str, Any]

    def array(self, entry: dict[str, Any]) -> np.ndarray:
        if "inline" in entry:
            return values.decode(entry["inline"])
        blocks = (_read_block(*arguments) for arguments in self._reads(entry))
        # Nothing is allocated until the store has confirmed the size of a block.
        first = next(blocks)
        result = np.empty(entry["shape"], entry["dtype"])
        regions = _regions(entry["shape"], entry["chunks"])
        for region, block in zip(regions, itertools.chain([first], blocks), strict=True):
            result[region] = block
        return result

    def stacks(self, entries: list[dict[str, Any]]) -> list[Array]:
        """Modes, left in the store if they are large."""
        size = sum(math.prod(e["shape"]) * np.dtype(e["dtype"]).itemsize for e in entries)
        if size <= routes.LOCAL_MODE_BYTES or not self.container.can_stay_open:
            return [self.array(entry) for entry in entries]
        return [self._lazy(entry) for entry in entries]

    def _lazy(self, entry: dict[str, Any]) -> da.Array:
        reads = self._reads(entry)
        chunks = da.core.normalize_chunks(tuple(entry["chunks"]), tuple(entry["shape"]))
        name = f"{_STORED_PREFIX}{entry['name']}@{tokenize(str(self.container), entry)}"
        graph = {
            (name, *position): (_read_block, *arguments)
            for position, arguments in zip(np.ndindex(*map(len, chunks)), reads, strict=True)
        }
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), entry["dtype"]))

    def _reads(self, entry: dict[str, Any]) -> list[tuple[Any, ...]]:
        """The arguments of `_read_block` for each chunk."""
        shape, chunks, checksums = entry["shape"], entry["chunks"], entry["crc32"]
        # Counted first, since listing the chunks of a false shape could take hours.
        counts = [-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True)]
        if min(*shape, *chunks) < 1 or math.prod(counts) != len(checksums):
            raise ValueError("The chunks do not match the checksums.")
        dtype = _stored_dtype(np.dtype(entry["dtype"]))
        return [
            (self.container, entry["name"], region, dtype, checksum)
            for region, checksum in zip(_regions(shape, chunks), checksums, strict=True)
        ]


def _stored_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype("u1" if dtype.kind == "b" else "<f4" if dtype == np.float16 else dtype)


def _regions(shape: Any, chunks: Any) -> list[tuple[slice, ...]]:
    return da.core.slices_from_chunks(da.core.normalize_chunks(tuple(chunks), tuple(shape)))


def _checksum(block: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(block, block.dtype.newbyteorder("<")).data)


def _read_block(
    container: Container, name: str, region: Any, dtype: np.dtype, checksum: int
) -> np.ndarray:
    """Zarr fills a lost chunk with zeros, which only a checksum tells from data."""
    with expect_intact(container, f"the array {name!r}"):
        block = container.read(name, region)
        shape = tuple(part.stop - part.start for part in region)
        found = (block.shape, block.dtype.newbyteorder("<"), _checksum(block))
        if found != (shape, dtype, checksum):
            raise ValueError("The shape, the type or the checksum is not the manifest's.")
    return block


@contextmanager
def expect_intact(container: Container, part: str) -> Iterator[None]:
    """Report any failure to make sense of this part as damage."""
    try:
        yield
    except StoreDamagedError:
        raise
    except MALFORMED as error:
        raise StoreDamagedError(
            f"{container} is incomplete or damaged: {part} is missing or has changed. A save or a "
            "copy may have been interrupted: copy it again, or save again with overwrite=True. If "
            "it was replaced after you opened it, open it again. The read failed with "
            f"{type(error).__name__}: {error}"
        ) from error
