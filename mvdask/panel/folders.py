"""What writers do to whole folders: list, mark, clear and swap them."""

from __future__ import annotations

import ctypes
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

from mvdask.errors import MvdaskError
from mvdask.panel import object_stores
from mvdask.panel.layout import ROOT_DOCUMENT
from mvdask.panel.lease import DRAFT, LEASE, STAGED
from mvdask.panel.location import SCRATCH, Location, sync_folders
from mvdask.panel.lock import beside
from mvdask.panel.revisions import FOLDER

# Present from a new store's first byte until its last.
UNFINISHED = ".unfinished"
FILES_AT_ONCE = 8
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
    """The names in a folder, other than the lease's."""
    filesystem, root = location.filesystem()
    filesystem.invalidate_cache()
    try:
        paths = [path.rstrip("/") for path in filesystem.ls(root, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    names = [path.rpartition("/")[2] for path in paths if path != root]
    return [name for name in names if name not in (LEASE, STAGED)]


def files_in(location: Location, folder: str = "") -> list[str]:
    """The keys of the files in a folder, at any depth. A file's own key finds just that."""
    filesystem, root = location.filesystem()
    filesystem.invalidate_cache()
    return [path[len(root) + 1 :] for path in filesystem.find(f"{root}/{folder}".rstrip("/"))]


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
    lease = location.lease
    conditions = lease and lease.conditions(location)
    present = entries(location) if conditions and keys else []
    for key in keys:
        if not (lease and conditions):
            if lease:
                lease.require()
            _remove_path(location, f"{root}/{key}")
        elif key.partition("/")[0] in present:
            if lease.is_private(location, key):
                # What was listed while the lease was ours is no later writer's.
                inside = _inside(location, key) if key in (SCRATCH, DRAFT) else [key]
                lease.require()
                for each in inside:
                    _remove_path(location, f"{root}/{each}")
            else:
                remove_files(location, files_in(location, key))
            conditions.prune(f"{root}/{key}")


def remove_files(location: Location, keys: Iterable[str]) -> None:
    """Remove files, in any order."""
    if location.lease:
        _for_each(partial(location.lease.remove, location), keys)
        return
    filesystem, root = location.filesystem()
    for key in keys:
        with suppress(FileNotFoundError):
            filesystem.rm_file(f"{root}/{key}")


def remove_own(location: Location, *keys: str) -> None:
    """Remove folders that only this writer uses, which it may do even without its lease."""
    for key in keys:
        _remove_path(location, f"{location.filesystem()[1]}/{key}")


def copy_files(source: Location, target: Location, keys: Iterable[str]) -> None:
    """Copy files between remote folders, in any order, under the target's lease."""
    lease, root = target.lease, source.filesystem()[1]
    assert lease
    _for_each(lambda key: lease.write(target, key, f"{root}/{key}"), keys)


def own_folder(location: Location, name: str) -> str:
    """The key of this writer's scratch or draft folder. Each holder of a lease has its own."""
    return f"{name}/{location.lease.id}" if location.lease else name


def _inside(location: Location, key: str) -> list[str]:
    folder = Location(f"{location.url}/{key}", location.storage_options)
    return [f"{key}/{name}" for name in entries(folder)]


def _remove_path(location: Location, path: str) -> None:
    filesystem = location.filesystem()[0]
    filesystem.invalidate_cache()
    with suppress(FileNotFoundError):
        filesystem.rm(path, recursive=True)


def _for_each(action: Callable[[str], None], keys: Iterable[str]) -> None:
    with ThreadPoolExecutor(FILES_AT_ONCE) as pool:
        list(pool.map(action, keys))


def draft_of(target: Location) -> Location:
    inside = f"{target.url}/{own_folder(target, DRAFT)}"
    url = beside(target, "draft") if target.is_local else inside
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
    mark(target, UNFINISHED)
    remove_files(target, [ROOT_DOCUMENT])
    keys, stays = set(files_in(draft)), (LEASE, STAGED, UNFINISHED, DRAFT)
    old = [key for key in files_in(target) if key.partition("/")[0] not in stays]
    remove_files(target, sorted(set(old) - keys))
    copy_files(draft, target, sorted(keys - {ROOT_DOCUMENT}))
    copy_files(draft, target, [ROOT_DOCUMENT])
    remove(target, *filter(FOLDER.fullmatch, entries(target)), SCRATCH, DRAFT, UNFINISHED)
