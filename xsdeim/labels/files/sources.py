"""Find the files that a source names, and fetch their bytes."""

import bz2
import errno
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, BinaryIO
from urllib.parse import unquote, urlsplit

import fsspec

from xsdeim.labels.files.encoding import HEAD, refuse_binary

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ZIP = b"PK\x03\x04"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# "St.Paul" has no suffix.
_SUFFIXES = re.compile(r"(\.([a-z][a-z\d]{0,4}|[A-Z][A-Z\d]{0,3}))?(?i:\.(gz|bz2|xz|zip))?$")


@dataclass(frozen=True)
class File:
    """``name`` is for messages. ``station`` is the key that a dict gave the file."""

    name: str
    filesystem: Any
    path: str
    station: str | None = None

    @property
    def location(self) -> PurePosixPath:
        return PurePosixPath(unquote(urlsplit(self.path).path) if _is_web(self.path) else self.path)

    @property
    def stem(self) -> str:
        return _SUFFIXES.sub("", self.location.name, count=1)

    def read(self) -> bytes:
        """The contents, decompressed: text, netCDF or a workbook."""
        # Many servers cannot send part of a file, so ask for a stream.
        options = {"block_size": 0} if _is_web(self.path) else {}
        with self.filesystem.open(self.path, "rb", **options) as stream:
            try:
                return _contents(io.BytesIO(stream.read()) if options else stream, self.name)
            except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise ValueError(
                    f"{self.name} is damaged or incomplete ({error}). Fetch it again."
                ) from error


def is_path(obj: Any) -> bool:
    """Whether this is one path, URL or glob."""
    return isinstance(obj, str | os.PathLike)


def names_files(obj: Any) -> bool:
    """Whether this is a path, or a list or a dict of them."""
    if isinstance(obj, Mapping | list | tuple):
        items = obj.values() if isinstance(obj, Mapping) else obj
        return bool(obj) and all(map(names_files, items))
    return is_path(obj)


def is_netcdf(data: bytes) -> bool:
    return data.startswith(_NETCDF)


def is_workbook(data: bytes) -> bool:
    return data.startswith(_ZIP)


def find_files(source: Any, station: str | None = None) -> list[File]:
    if is_path(source):
        return _matches(os.fsdecode(source), station)
    if isinstance(source, Mapping | list | tuple) and not source:
        raise ValueError(f"The {type(source).__name__} of files is empty. Check what made it.")
    if isinstance(source, Mapping):
        return [file for key, each in source.items() for file in find_files(each, str(key))]
    if isinstance(source, list | tuple):
        return [file for each in source for file in find_files(each, station)]
    raise TypeError(
        "Files are given as a path, a URL, a glob, a list of them, or a dict of station to path, "
        f"not as {type(source).__name__}."
    )


def one_file(source: Any) -> File:
    files = find_files(source)
    if len(files) > 1:
        raise ValueError(f"{source} names {len(files)} files, and one is needed here. Choose one.")
    return files[0]


def _is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def _matches(url: str, station: str | None) -> list[File]:
    if "\n" in url:
        raise ValueError("This is the text of a table, not a path. Save it, and give its path.")
    filesystem, path = fsspec.core.url_to_fs(url)
    if url.startswith("file:") and not filesystem.exists(path):
        path = unquote(path)
    # A query's "?" and the brackets in a real name are no wildcards.
    if _is_web(url) or filesystem.isfile(path):
        return [File(url, filesystem, path, station)]
    if filesystem.isdir(path):
        raise ValueError(f"{url} is a folder. Name its files, as in '{url.rstrip('/')}/*.csv'.")
    # Like a shell, pass over hidden files, and the lock files of open workbooks.
    found = [
        File(each, filesystem, each, station)
        for each, details in sorted(filesystem.glob(path, detail=True).items())
        if details["type"] != "directory" and not PurePosixPath(each).name.startswith((".", "~$"))
    ]
    if not found:
        raise FileNotFoundError(errno.ENOENT, "No file has this name or matches it", url)
    return found


def _contents(stream: BinaryIO | Any, name: str) -> bytes:
    head = stream.read(HEAD)
    stream.seek(0)
    for magic, module in _COMPRESSED.items():
        if head.startswith(magic):
            return _contents(module.open(stream), name)
    if head.startswith(_ZIP):
        archive = zipfile.ZipFile(stream)
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(members) == 1:
            return _contents(archive.open(members[0]), name)
        if "xl/workbook.xml" not in members:
            raise ValueError(
                f"{name} is a binary archive of {len(members)} files, not a table. Unpack it, or "
                f"name the tables in it, as in 'zip://*.csv::{name}'."
            )
        stream.seek(0)
    elif not is_netcdf(head):
        refuse_binary(head, name)
    return stream.read()
