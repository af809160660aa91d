"""Change a Zarr store all at once or not at all, with one writer at a time.

An Icechunk repository has transactions of its own. A local folder is changed in a copy, which then
takes its place. The copy consists of hard links, so it takes no space, and since Zarr replaces a
file and never writes into it, the original stays as it was.
"""

import contextlib
import ctypes
import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_BRANCH = "main"
# The C library's marks for a path that is relative to the working directory, and for an exchange.
_AT_FDCWD, _EXCHANGE = -100, 2


@contextlib.contextmanager
def reading(store: Any) -> Iterator[Any]:
    """The present version, which no writer replaces meanwhile."""
    if _is_repository(store):
        yield store.readonly_session(_BRANCH).store
        return
    with _locked(store) as folder:
        yield folder


@contextlib.contextmanager
def changing(store: Any, message: str) -> Iterator[tuple[Any, Any]]:
    """The present version, to read, and a draft of the next, which counts if nothing is raised."""
    if _is_repository(store):
        session = store.writable_session(_BRANCH)
        yield store.readonly_session(snapshot_id=session.snapshot_id).store, session.store
        # This raises a ConflictError if another writer has committed since.
        session.commit(message)
        return
    import zarr

    with _locked(store) as folder:
        draft = _beside(folder, "draft")
        shutil.rmtree(draft, ignore_errors=True)
        try:
            if folder.exists():
                shutil.copytree(folder, draft, copy_function=os.link)
            yield folder, draft
            # With all shapes in one file, a reader cannot see parts of two versions.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                zarr.consolidate_metadata(draft)
            _put_in_place(draft, folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _is_repository(store: Any) -> bool:
    return "icechunk" in sys.modules and isinstance(store, sys.modules["icechunk"].Repository)


@contextlib.contextmanager
def _locked(store: Any) -> Iterator[Path]:
    """Waits for any other writer. The system frees the lock of one that is killed."""
    from filelock import FileLock

    if not isinstance(store, str | os.PathLike) or "://" in str(store):
        raise TypeError(
            "store must be a local path or an icechunk.Repository, since no other Zarr store can "
            f"be changed safely while it is read, and not {store!r}. For a bucket, use Icechunk."
        )
    folder = Path(store).expanduser().resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(_beside(folder, "lock")):
        if (previous := _beside(folder, "previous")).exists() and not folder.exists():
            previous.rename(folder)
        shutil.rmtree(previous, ignore_errors=True)
        yield folder


def _beside(folder: Path, purpose: str) -> Path:
    return folder.with_name(f".{folder.name}.{purpose}")


def _put_in_place(draft: Path, folder: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
    elif not _exchange(draft, folder):
        # If the writer is killed between these two, the next one puts the previous version back.
        previous = folder.rename(_beside(folder, "previous"))
        draft.rename(folder)
        shutil.rmtree(previous)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step. Python has no call for it, and Windows and NFS cannot do it."""
    library = ctypes.CDLL(None) if os.name == "posix" else None
    if (on_linux := getattr(library, "renameat2", None)) is not None:
        return bool(on_linux(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _EXCHANGE) == 0)
    on_macos = getattr(library, "renamex_np", None)
    return on_macos is not None and on_macos(bytes(one), bytes(other), _EXCHANGE) == 0
