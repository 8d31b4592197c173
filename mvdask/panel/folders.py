"""What writers do to whole folders: list, mark, clear and swap them."""

from __future__ import annotations

import ctypes
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mvdask.errors import MvdaskError
from mvdask.panel import object_stores
from mvdask.panel.layout import ROOT_DOCUMENT
from mvdask.panel.location import Location, sync_folders
from mvdask.panel.lock import LEASE, beside, require_lease

# Present from a new store's first byte until its last.
UNFINISHED = ".unfinished"
DRAFT = ".draft"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextmanager
def writing(target: Location) -> Iterator[None]:
    """Turn a storage failure into an error that names the store and cannot leak a signed URL."""
    try:
        yield
    except Exception as error:
        if not (object_stores.is_from_storage(error) or isinstance(error, OSError)):
            raise
        cause = getattr(error, "strerror", None) if target.is_local else None
        raise MvdaskError(
            f"cannot write {target.name} ({cause or type(error).__name__}): check its free space "
            "and your access to it, then run again"
        ) from None


def entries(location: Location) -> list[str]:
    filesystem, root = location.filesystem()
    filesystem.invalidate_cache()
    try:
        paths = [path.rstrip("/") for path in filesystem.ls(root, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [path.rpartition("/")[2] for path in paths if path != root]


def mark(location: Location, key: str) -> None:
    """Create an empty file directly, so that a killed process leaves no partial file."""
    if not location.is_local:
        location.write(key, b"")
        return
    os.makedirs(os.path.dirname(path := f"{location.url}/{key}"), exist_ok=True)
    open(path, "wb").close()


def remove(location: Location, *keys: str) -> None:
    """Remove files or folders, in the order given."""
    filesystem, root = location.filesystem()
    filesystem.invalidate_cache()
    for key in keys:
        with suppress(FileNotFoundError):
            filesystem.rm(f"{root}/{key}", recursive=True)


def draft_of(target: Location) -> Location:
    url = beside(target, "draft") if target.is_local else f"{target.url}/{DRAFT}"
    if target.is_local:
        shutil.rmtree(url, ignore_errors=True)
    draft = Location(url, target.storage_options)
    draft.name, draft.lease = target.name, target.lease
    return draft


def swap_in(draft: Location, target: Location) -> None:
    """Replace a store by a finished draft: in one step, where the storage can."""
    if not target.is_local:
        _copy_over(draft, target)
        return
    path, old = os.path.realpath(target.url), beside(target, "old")
    shutil.copymode(path, draft.url)
    shutil.rmtree(old, ignore_errors=True)
    if not _exchange(draft.url, path):
        os.rename(path, old)
        os.rename(draft.url, path)
    sync_folders(os.path.dirname(path))
    for leftover in (draft.url, old):
        shutil.rmtree(leftover, ignore_errors=True)


def _exchange(first: str, second: str) -> bool:
    """Swap two folders at once, as Linux and macOS can on most local file systems."""
    system = ctypes.CDLL(None) if os.name == "posix" else None
    one, other = os.fsencode(first), os.fsencode(second)
    if rename := getattr(system, "renameat2", None):
        return rename(_AT_FDCWD, one, _AT_FDCWD, other, _RENAME_EXCHANGE) == 0
    if rename := getattr(system, "renamex_np", None):
        return rename(one, other, _RENAME_EXCHANGE) == 0
    return False


def _copy_over(draft: Location, target: Location) -> None:
    """Copy a draft over a store. The root is absent meanwhile, so no reader sees a mixture."""
    filesystem, root = target.filesystem()
    require_lease(target)
    mark(target, UNFINISHED)
    remove(target, ROOT_DOCUMENT)
    remove(target, *set(entries(target)) - {LEASE, UNFINISHED, DRAFT})
    source = draft.filesystem()[1]
    keys = [path[len(source) + 1 :] for path in filesystem.find(source)]
    for key in sorted(keys, key=ROOT_DOCUMENT.__eq__):
        require_lease(target)
        with target.creating(key):
            object_stores.copy(filesystem, f"{source}/{key}", f"{root}/{key}")
    remove(target, DRAFT, UNFINISHED)
