"""A remote writer's lease, and the writes made under it, which fail once it is lost.

A writer may stall between checking its lease and writing. So each write is staged in the lease's
folder, then the lease is checked, and only then is the write made. Whoever takes the lease
revokes all that is staged before it reads anything. A write that passed its check was staged by
then, so it either came before the new holder or never lands.
"""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from mvdask.documents import parse_json
from mvdask.errors import InputError
from mvdask.notices import is_first_mention, warn
from mvdask.panel import object_stores
from mvdask.panel.conditional import Conditions, Conflict, conditions_of
from mvdask.panel.location import SCRATCH, Location
from mvdask.panel.revisions import FOLDER

LEASE, STAGED, DRAFT = ".lock", ".staged", ".draft"
# The one key of the document that takes a file's place just before it is removed.
REMOVED = "mvdask_removed"


@dataclass(frozen=True)
class Lease:
    """One writer's hold on a remote folder. Workers get copies of it."""

    # The folder that holds the lease's file. It has no lease of its own.
    folder: Location
    id: str

    def is_held(self) -> bool:
        return _holder(self.folder).get("id") == self.id

    def require(self) -> None:
        """Raise if another writer has taken the lease over."""
        if not self.is_held():
            raise InputError(
                f"another process took over writing {self.folder.name}, so this one stopped, and "
                "committed nothing after that: wait until it is done, then run again"
            )

    def write(self, location: Location, key: str, content: bytes | str) -> None:
        """Replace a file with these bytes, or with a copy of the file that `content` names."""
        filesystem, root = location.filesystem()
        path = f"{root}/{key}"
        is_private = self.is_private(location, key)
        conditions = None if is_private else self.conditions(location)

        def attempt() -> None:
            with location.creating(key):
                if conditions:
                    self._replace(conditions, path, content)
                    return
                if not is_private:
                    self.require()
                if isinstance(content, str):
                    object_stores.copy(filesystem, content, path)
                else:
                    filesystem.pipe_file(path, content)

        location.retried(key, attempt, "write")

    def remove(self, location: Location, key: str) -> None:
        """Remove a file, if it is there."""
        filesystem, root = location.filesystem()
        path, conditions = f"{root}/{key}", self.conditions(location)

        def attempt() -> None:
            if conditions is None:
                self.require()
                filesystem.rm_file(path)
            elif conditions.version(path) is None:
                return
            elif conditions.replaces_to_remove:
                # No other file ever has these bytes, so the removal can hit no other.
                self._replace(conditions, path, json.dumps({REMOVED: uuid.uuid4().hex}).encode())
                self._delete(conditions, path)
            else:
                with self._staged(conditions, path, b""):
                    self._delete(conditions, path)

        with suppress(FileNotFoundError):
            location.retried(key, attempt, "remove")

    def conditions(self, location: Location) -> Conditions | None:
        """The conditional requests for a place, if it is on the same storage as the lease."""
        filesystem = location.filesystem()[0]
        is_same = type(filesystem) is type(self.folder.filesystem()[0])
        return conditions_of(filesystem) if is_same else None

    def is_private(self, location: Location, key: str) -> bool:
        """Whether a file is in a folder whose name no later writer uses, and so needs no guard."""
        inside = f"{location.url}/{key}".removeprefix(f"{self.folder.url}/").partition("/")[0]
        return inside in (SCRATCH, DRAFT) or bool(FOLDER.fullmatch(inside))

    def _replace(self, conditions: Conditions, path: str, content: bytes | str) -> None:
        with self._staged(conditions, path, content) as staged:
            version = conditions.version(path)
            self.require()
            created = conditions.place(staged, path, content, version)
            if created and not self.is_held():
                # Azure cannot revoke the creation of a file. One that came in time has been
                # written again by the new holder, so this removes only one that came late.
                conditions.delete(path, created)
                self.require()

    def _delete(self, conditions: Conditions, path: str) -> None:
        version = conditions.version(path)
        self.require()
        if version:
            conditions.delete(path, version)

    @contextmanager
    def _staged(self, conditions: Conditions, path: str, content: bytes | str) -> Iterator[str]:
        staged = self._spare_path()
        try:
            conditions.stage(staged, path, content)
            yield staged
        except Exception as error:
            # A request that timed out may still be on its way.
            was_answered = isinstance(error, Conflict | InputError)
            with suppress(Exception):
                (conditions.unstage if was_answered else conditions.revoke)(staged)
            if not isinstance(error, InputError):
                self.require()
            raise
        conditions.unstage(staged)

    def _spare_path(self) -> str:
        return f"{self.folder.filesystem()[1]}/{STAGED}/{uuid.uuid4().hex}"

    def _revoke_earlier(self, conditions: Conditions) -> None:
        filesystem, root = self.folder.filesystem()
        filesystem.invalidate_cache()
        for path in filesystem.find(f"{root}/{STAGED}"):
            self.require()
            conditions.revoke(path)


@contextmanager
def leased(location: Location, seconds: float, busy: Callable[[str], InputError]) -> Iterator[None]:
    """Lock a remote folder by creating a file that must not exist, and keep renewing it.

    A lease lapses `seconds` after its last renewal. `busy` makes the error for a live one.
    """
    folder = Location(location.url, location.storage_options)
    folder.name = location.name
    filesystem, root = folder.filesystem()
    path, conditions = f"{root}/{LEASE}", conditions_of(filesystem)
    lease, done = Lease(folder, uuid.uuid4().hex), threading.Event()

    def signature() -> bytes:
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "id": lease.id}
        return json.dumps({**holder, "time": time.time()}).encode()

    def renew() -> None:
        while not done.wait(seconds / 8):
            with suppress(Exception):  # The next renewal may get through.
                lease.write(folder, LEASE, signature())

    holder = _remove_lease(folder, lambda other: not _is_alive(other, seconds))
    if holder:
        raise busy(f", or {seconds} s if it was killed on another machine")
    try:
        with folder.creating(LEASE):
            filesystem.pipe_file(path, signature(), mode="create")
    except OSError as error:
        if isinstance(error, FileExistsError) or _holder(folder):
            raise busy("") from None
        raise
    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        if conditions:
            lease._revoke_earlier(conditions)
        if not lease.is_held():
            raise busy("")
        if not (conditions and conditions.are_honoured(lease._spare_path())):
            lease.require()  # A new holder would have spoilt the trial.
            _warn_unguarded(location, filesystem)
        location.lease = lease
        yield
    finally:
        location.lease = None
        done.set()
        thread.join()
        if conditions:
            conditions.prune(f"{root}/{STAGED}")
        _remove_lease(folder, lambda other: other.get("id") == lease.id)


def _remove_lease(folder: Location, may_go: Callable[[dict], bool]) -> dict:
    """Remove the lease's file if its holder passes the test. Otherwise return the holder."""
    filesystem, root = folder.filesystem()
    path, conditions = f"{root}/{LEASE}", conditions_of(filesystem)
    version = conditions and folder.retried(LEASE, partial(conditions.version, path))
    holder = _holder(folder)
    if not holder or not may_go(holder):
        return holder
    with suppress(Conflict, FileNotFoundError):
        if conditions is None:
            filesystem.rm_file(path)
        elif version:
            conditions.delete(path, version)
    return {}


def _warn_unguarded(location: Location, filesystem: Any) -> None:
    topic = ("unguarded", str(filesystem.protocol))
    # Files in memory have no writer on another machine.
    if not object_stores.speaks(filesystem, {"memory"}) and is_first_mention((*topic, "job")):
        warn(
            f"the storage of {location.name} offers no conditional writes, so a writer that "
            "stalls past its lease could undo the next one's commit: make sure that one has "
            "ended before you start another",
            topic,
        )


def _holder(location: Location) -> dict:
    try:
        return parse_json(location.read(LEASE))
    except (FileNotFoundError, ValueError):
        return {}


def _is_alive(holder: dict, seconds: float) -> bool:
    import psutil

    if holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"]):
        return False
    return time.time() - holder["time"] < seconds
