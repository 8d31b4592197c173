"""Locks that allow one writer of a store at a time."""

from __future__ import annotations

import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from mvdask.documents import parse_json
from mvdask.errors import InputError
from mvdask.panel.location import Location

LEASE = ".lock"
# A remote lease that has not been renewed for this long was its writer's last.
LEASE_SECONDS = 120


def beside(location: Location, suffix: str) -> str:
    """A hidden path next to a local store, the same through any link to it."""
    folder, name = os.path.split(os.path.realpath(location.url))
    return os.path.join(folder, f".{name}.{suffix}")


@contextmanager
def sole_writer(location: Location) -> Iterator[None]:
    with _file_lock(location) if location.is_local else _lease(location):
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


@contextmanager
def _lease(location: Location) -> Iterator[None]:
    """Lock a remote store by creating a file that must not exist, and keep renewing it."""
    filesystem, root = location.filesystem()
    path = f"{root}/{LEASE}"
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}

    def sign(mode: str) -> None:
        filesystem.pipe_file(path, json.dumps({**holder, "time": time.time()}).encode(), mode=mode)

    current = partial(_holder, location)
    if other := current():
        if _is_alive(other):
            raise _busy(location, f", or {LEASE_SECONDS} s if it was killed on another machine")
        with suppress(FileNotFoundError):
            filesystem.rm_file(path)
    try:
        with location.creating(LEASE):
            sign("create")
    except FileExistsError:
        raise _busy(location) from None
    if current().get("id") != holder["id"]:
        raise _busy(location)
    done = threading.Event()

    def renew() -> None:
        while not done.wait(LEASE_SECONDS / 8):
            with suppress(Exception):  # The next renewal may get through.
                if current().get("id") == holder["id"]:
                    sign("overwrite")

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    location.lease = location.url, str(holder["id"])
    try:
        yield
    finally:
        location.lease = None
        done.set()
        thread.join()
        if current().get("id") == holder["id"]:
            filesystem.rm_file(path)


def require_lease(location: Location) -> None:
    """Raise if another writer has taken over the lease under which `location` is written."""
    if location.lease:
        url, ours = location.lease
        if _holder(Location(url, location.storage_options)).get("id") != ours:
            raise InputError(
                f"another process took over writing {location.name}, so this one committed "
                "nothing: wait until it is done, then run again"
            )


def _holder(location: Location) -> dict:
    try:
        return parse_json(location.read(LEASE))
    except (FileNotFoundError, ValueError):
        return {}


def _is_alive(holder: dict) -> bool:
    import psutil

    if holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"]):
        return False
    return time.time() - holder["time"] < LEASE_SECONDS
