"""Locks that allow one writer of a store at a time."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from mvdask.errors import InputError
from mvdask.panel.lease import leased
from mvdask.panel.location import Location

# A remote lease that has not been renewed for this long was its writer's last.
LEASE_SECONDS = 120


def beside(location: Location, suffix: str) -> str:
    """A hidden path next to a local store, the same through any link to it."""
    folder, name = os.path.split(os.path.realpath(location.url))
    return os.path.join(folder, f".{name}.{suffix}")


@contextmanager
def sole_writer(location: Location) -> Iterator[None]:
    """Lock a folder. A remote `location` is written under its lease until this ends."""
    busy = partial(_busy, location)
    with _file_lock(location) if location.is_local else leased(location, LEASE_SECONDS, busy):
        yield


def _busy(location: Location, more: str = "") -> InputError:
    return InputError(f"another process is writing {location.name}: wait until it is done{more}")


@contextmanager
def _file_lock(location: Location) -> Iterator[None]:
    """Lock a local store. The operating system releases the lock if its holder dies."""
    path = beside(location, "lock")
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if sys.platform == "win32":
        from filelock import FileLock, Timeout

        try:
            with FileLock(path, blocking=False):
                yield
        except Timeout:
            raise _busy(location) from None
        return
    import fcntl

    with open(path, "ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder removes its file, perhaps after we opened it.
            held = os.path.samestat(os.fstat(file.fileno()), os.stat(path))
        except (BlockingIOError, FileNotFoundError):
            held = False
        if not held:
            raise _busy(location)
        try:
            yield
        finally:
            os.unlink(path)


def require_lease(location: Location) -> None:
    """Raise if another writer has taken over the lease under which `location` is written."""
    if location.lease:
        location.lease.require()
