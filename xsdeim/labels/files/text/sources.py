"""Find the files that a source names, and fetch their bytes."""

import bz2
import errno
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO
from urllib.parse import parse_qsl, unquote, urlsplit

import fsspec
from fsspec.implementations.local import LocalFileSystem

from xsdeim.labels.files.columns import role
from xsdeim.labels.files.text.encoding import HEAD, refuse_binary
from xsdeim.labels.time.dates import is_date
from xsdeim.messages import require

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ZIP = b"PK\x03\x04"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# "St.Paul" has no suffix.
_SUFFIXES = re.compile(r"(\.([a-z][a-z\d]{0,4}|[A-Z][A-Z\d]{0,3}))?(?i:\.(gz|bz2|xz|zip))?$")
# Parts of a query that differ between requests for one station.
_INCIDENTAL = re.compile(
    r"(?i)x-|.*(sig|token|key|expires|page|offset|limit|start|begin|end|month|day)"
)
# Like a shell, pass over what is hidden, and also the lock files of open workbooks.
_HIDDEN = (".", "~$", "__MACOSX")


@dataclass(frozen=True)
class File:
    """``name`` is for messages. ``station`` is the key that a dict gave the file.

    In an archive, ``path`` goes through it as through a folder, and ``member`` is what to open.
    """

    name: str
    filesystem: Any
    path: str
    station: str | None = None
    member: str | None = None

    @property
    def location(self) -> PurePosixPath:
        """A path for all that tells this file from others, such as the host and query of a URL."""
        if not _is_web(self.path):
            return PurePosixPath(self.path)
        url = urlsplit(self.path)
        query = {k: v.strip('"') for k, v in parse_qsl(url.query)}
        named = [v for k, v in query.items() if role(k) == "station" or k in ("file", "filename")]
        folders = [v for k, v in query.items() if not (_INCIDENTAL.match(k) or is_date(v))]
        return PurePosixPath(
            "/".join([url.hostname or "", *folders, unquote(url.path), *named[:1]])
        )

    @property
    def stem(self) -> str:
        return _SUFFIXES.sub("", self.location.name, count=1)

    def read(self) -> bytes:
        """The contents, decompressed: text, netCDF or a workbook."""
        with self._open() as stream:
            try:
                return _contents(stream, self.name)
            except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise ValueError(
                    f"{self.name} is damaged or incomplete ({error}). Fetch it again."
                ) from error

    def _open(self) -> Any:
        if not _is_web(self.path):
            return self.filesystem.open(self.member or self.path, "rb")
        # Many servers cannot send part of a file, and fsspec's open calls every failure absence.
        try:
            return io.BytesIO(self.filesystem.cat_file(self.path))
        except require("aiohttp", extra="http").ClientError as error:
            raise OSError(
                f"{self.name} could not be fetched ({error}). Check the address and your access "
                "to it, or download the file and give its path."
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
    if _is_web(url.rpartition("::")[2]) or _is_web(url):
        require("aiohttp", extra="http")
    if not (chained := re.fullmatch("((?:zip|tar)://.*?)::(.*)", url)):
        return _in_filesystem(url, station)
    return [
        File(
            f"{each.path} in {own.name}",
            each.filesystem,
            f"{folder}/{each.path}",
            station,
            each.path,
        )
        for own in _matches(chained[2], None)
        for folder in [own.location.with_name(own.stem)]
        for each in _in_filesystem(f"{chained[1]}::{own.name}", None)
    ]


def _in_filesystem(url: str, station: str | None) -> list[File]:
    filesystem, path = fsspec.core.url_to_fs(url)
    if url.startswith("file:") and not filesystem.exists(path):
        path = unquote(path)
    # A query's "?" and the brackets in a real name are no wildcards.
    if _is_web(url) or filesystem.isfile(path):
        return [File(url, filesystem, path, station)]
    if filesystem.isdir(path):
        raise ValueError(f"{url} is a folder. Name its files, as in '{url.rstrip('/')}/*.csv'.")
    if is_local := isinstance(filesystem, LocalFileSystem):
        # fsspec follows no links, and takes brackets in the name of a real folder for wildcards.
        root = next(filter(Path.is_dir, Path(path).parents), Path())
        matches = glob.glob(str(Path(path).relative_to(root)), root_dir=root, recursive=True)
        paths = [(root / each).as_posix() for each in matches if not (root / each).is_dir()]
    else:
        paths = [
            n for n, own in filesystem.glob(path, detail=True).items() if own["type"] != "directory"
        ]
    found = [
        File(each if is_local else filesystem.unstrip_protocol(each), filesystem, each, station)
        for each in sorted(paths)
        if not any(part.startswith(_HIDDEN) for part in {*each.split("/")} - {*path.split("/")})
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
