"""A folder of files, local or at any fsspec URL, with retried reads and atomic writes."""

from __future__ import annotations

import errno
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Protocol, TypeVar

from mvdask.errors import InputError, MvdaskError
from mvdask.panel import object_stores
from mvdask.panel.conditional import Conditions

RETRY_DELAYS = (0.1, 0.4, 1.6)
# A folder for a writer's own use. Nothing in it outlives the run, so nothing in it is synced.
SCRATCH = ".scratch"
T = TypeVar("T")


def shown(url: str | os.PathLike[str]) -> str:
    """A path or URL that is safe to show: without its password or query."""
    text = os.fspath(url)
    if "://" not in text:
        return text
    if "::" in text:
        return "::".join(shown(link) for link in text.split("::"))
    scheme, _, rest = text.partition("://")
    # A password may hold any character, "/" and "?" too; a port's digits start none.
    rest = re.sub(r"^[^/:?#]*:(?!\d+(?:[/?#]|$)).*@|^[^/?#]*@", "", rest)
    return f"{scheme}://{re.split('[?#]', rest)[0]}"


class WriteGuard(Protocol):
    """What writers need of the `Lease` that a location is written under."""

    @property
    def id(self) -> str: ...
    def is_held(self) -> bool: ...
    def require(self) -> None: ...
    def write(self, location: Location, key: str, content: bytes | str) -> None: ...
    def remove(self, location: Location, key: str) -> None: ...
    def conditions(self, location: Location) -> Conditions | None: ...
    def is_private(self, location: Location, key: str) -> bool: ...


class Location:
    def __init__(
        self, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        text = os.fspath(url).removeprefix("file://").rstrip("/") or "/"
        self.name = shown(text)
        self.is_local = "://" not in text
        # Workers have working directories of their own.
        self.url = os.path.abspath(os.path.expanduser(text)) if self.is_local else text
        self.storage_options = dict(storage_options or {})
        # The remote lease that this folder is being written under, if any.
        self.lease: WriteGuard | None = None

    def __repr__(self) -> str:
        return f"Location({self.name!r})"

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this folder's path on it."""
        import fsspec

        try:
            return fsspec.core.url_to_fs(self.url, **self.storage_options)
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot open {self.name}: {error}") from None
        except TypeError as error:
            _refuse_unknown_option(error, self.storage_options)
            raise

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        filesystem, root = self.filesystem()
        filesystem.invalidate_cache()
        return bool(self.retried("", lambda: filesystem.exists(root)))

    def read(self, key: str, start: int | None = None) -> bytes:
        """The file from `start` on (negative: from its end). FileNotFoundError if absent."""

        def attempt() -> bytes:
            if not self.is_local:
                filesystem, root = self.filesystem()
                if start:
                    return object_stores.read_from(filesystem, f"{root}/{key}", start)
                return object_stores.read_whole(filesystem, f"{root}/{key}")
            with open(f"{self.url}/{key}", "rb") as file:
                if start:
                    size = os.fstat(file.fileno()).st_size
                    file.seek(start if start > 0 else max(size + start, 0))
                return file.read()

        return self.retried(key, attempt)

    def read_into(self, key: str, buffer: memoryview) -> memoryview:
        """The file's bytes. A local one lands in `buffer`, which saves the page faults."""
        if not self.is_local:
            filesystem, root = self.filesystem()
            is_large = len(buffer) > object_stores.PART_BYTES
            read = partial(object_stores.read_whole, filesystem, f"{root}/{key}", is_large)
            return memoryview(self.retried(key, read))

        def attempt() -> memoryview:
            with open(f"{self.url}/{key}", "rb") as file:
                return buffer[: file.readinto(buffer)]

        return self.retried(key, attempt)

    def write(self, key: str, *parts: bytes | memoryview) -> None:
        """Replace a file in one step: a reader sees the old bytes or the new."""
        if self.lease and self.is_local:
            self.lease.require()
        elif self.lease:
            self.lease.write(self, key, b"".join(parts))
            return
        if not self.is_local:
            filesystem, root = self.filesystem()

            def attempt() -> None:
                with self.creating(key):
                    filesystem.pipe_file(f"{root}/{key}", b"".join(parts))

            self.retried(key, attempt, "write")
            return
        write_whole(f"{self.url}/{key}", *parts)

    @contextmanager
    def creating(self, key: str) -> Iterator[None]:
        """Wrap the creation of a remote file: make its folder, but never a bucket."""
        filesystem, root = self.filesystem()
        if not object_stores.speaks(filesystem, object_stores.BUCKETS):
            filesystem.makedirs(f"{root}/{key}".rpartition("/")[0], exist_ok=True)
            yield
            return
        try:
            yield
        except Exception as error:
            bucket = root.partition("/")[0]
            if not object_stores.is_absence(error) or filesystem.exists(bucket):
                raise
            raise InputError(
                f"cannot write {self.name}, as there is no bucket {bucket!r}: correct its name, "
                "or create it"
            ) from None

    def retried(self, key: str, attempt: Callable[[], T], verb: str = "read") -> T:
        """`attempt()`, tried again if it fails; the last failure names `key`."""
        for delay in (*RETRY_DELAYS, None):
            try:
                return attempt()
            except (FileNotFoundError, NotADirectoryError):
                raise FileNotFoundError(f"{self.name}/{key}") from None
            except MvdaskError:
                raise
            except Exception as error:  # Each remote file system has errors of its own.
                _refuse_unknown_option(error, self.storage_options)
                if delay is None:
                    raise MvdaskError(
                        f"cannot {verb} {self.name}/{key} after {len(RETRY_DELAYS) + 1} tries "
                        f"({cause_of(error)}): check the storage and its credentials, then "
                        "run again"
                    ) from None
                time.sleep(delay)
        raise AssertionError("unreachable")


def file_in(location: Location) -> tuple[Location, str]:
    """A single file, as the folder and the key by which `Location` reads and writes it."""
    path = os.path.realpath(location.url) if location.is_local else location.url
    # On Windows the root of a drive keeps its separator: C: alone is the current folder there.
    parent, key = os.path.split(path) if location.is_local else path.rpartition("/")[::2]
    folder = Location(parent, location.storage_options)
    folder.lease = location.lease
    folder.name = location.name.replace(os.sep, "/").rpartition("/")[0] or "."
    return folder, key


def _refuse_unknown_option(error: Exception, storage_options: Mapping[str, Any]) -> None:
    """Raise if the error comes from an unknown storage option, as it may on first connecting."""
    found = re.search(r"unexpected keyword argument '(\w+)'", str(error))
    if isinstance(error, TypeError) and found and storage_options:
        raise InputError(f"storage option {found[1]!r} is unknown: correct or drop it") from None


def cause_of(error: Exception) -> str:
    """Describe an error without its own text, which may hold a key or a signed URL."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if isinstance(number, int) and number > 0 else type(error).__name__


def write_whole(path: str | os.PathLike[str], *parts: bytes | memoryview) -> None:
    """Write a local file that appears whole or not at all, even after a power cut."""
    folder, name = os.path.split(os.path.abspath(path))
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(draft, "wb") as file:
            file.writelines(parts)
            if not _is_scratch(folder):
                file.flush()
                _sync(file.fileno())
        os.replace(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)


def sync_folders(*paths: str) -> None:
    """Put on disk the names that were added to local folders, or replaced in them."""
    for path in paths:
        if os.name == "posix" and not _is_scratch(path):
            with suppress(PermissionError):  # A folder may be writable and yet not readable.
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    _sync(descriptor)
                finally:
                    os.close(descriptor)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot.
            raise


def _is_scratch(folder: str) -> bool:
    return SCRATCH in folder.replace(os.sep, "/").split("/")
