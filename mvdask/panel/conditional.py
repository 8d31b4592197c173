"""The requests by which each object store takes a write only if nothing has overtaken it.

A write is first staged: a file for it is put where the next holder of the lease will find it.
That holder revokes it, and the store then refuses the write, however late it comes. The target's
version is a second condition. It cannot be the only one, since a file that is removed is absent
as it was before, and on S3 a file that gets its old bytes back gets its old ETag too.
"""

from __future__ import annotations

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from mvdask.panel import object_stores

# S3 copies no more than this in one request.
_MOST_COPIED = 5 * 2**30
_S3_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey", "412")


class Conflict(Exception):
    """The store refused a write: its target has changed, or it was revoked."""


@dataclass(frozen=True)
class Conditions(ABC):
    """One kind of store's conditional requests. A version of None means an absent file."""

    filesystem: Any
    # Whether a removal must first replace the file, since only a replacement can be revoked.
    replaces_to_remove = True

    @abstractmethod
    def version_in(self, info: dict[str, Any]) -> str:
        """The version among a file's details."""

    @abstractmethod
    def place(self, staged: str, path: str, content: bytes | str, version: str | None) -> Any:
        """Carry out a staged write. Returns the new version, if the write may need undoing."""

    @abstractmethod
    def delete(self, path: str, version: str) -> None:
        """Remove a file if it has that version."""

    def version(self, path: str) -> str | None:
        self.filesystem.invalidate_cache()
        try:
            info = self.filesystem.info(path)
        except FileNotFoundError:
            return None
        return self.version_in(info) if info["type"] == "file" else None

    def stage(self, staged: str, path: str, content: bytes | str) -> None:
        """Announce a write to `path`, of these bytes or of the file that `content` names."""
        if isinstance(content, str):
            self.filesystem.cp_file(content, staged)
        else:
            self.filesystem.pipe_file(staged, content)

    def unstage(self, staged: str) -> None:
        with suppress(FileNotFoundError):
            self.filesystem.rm_file(staged)

    def revoke(self, staged: str) -> None:
        """Make a staged write fail, unless it is done already."""
        self.unstage(staged)

    def are_honoured(self, spare: str) -> bool:
        """Whether the server keeps to conditions. The path `spare` may be used to find out."""
        return True

    def prune(self, folder: str) -> None:  # noqa: B027
        """Remove what is left of a folder whose files are gone."""


class _S3(Conditions):
    def version_in(self, info: dict[str, Any]) -> str:
        return info["ETag"]

    def place(self, staged: str, path: str, content: bytes | str, version: str | None) -> None:
        with self._conflicts():
            if len(content) > _MOST_COPIED:
                self.filesystem.cp_file(staged, path)
                return
            bucket, _, key = staged.partition("/")
            condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
            self._call("copy_object", path, condition, CopySource={"Bucket": bucket, "Key": key})

    def delete(self, path: str, version: str) -> None:
        with self._conflicts():
            self._call("delete_object", path, {"IfMatch": version})

    def are_honoured(self, spare: str) -> bool:
        """Other servers speak S3 too, and older ones ignore conditions, as old clients do."""
        self.filesystem.pipe_file(spare, b"")
        try:
            with suppress(Conflict), self._conflicts():
                self.filesystem.pipe_file(spare, b"", mode="create")
                return False
            with suppress(Conflict):
                self.delete(spare, f'"{"0" * 32}"')
                return False
            return True
        finally:
            self.unstage(spare)

    def _call(self, method: str, path: str, condition: dict[str, str], **more: Any) -> None:
        bucket, _, key = path.partition("/")
        try:
            self.filesystem.call_s3(method, Bucket=bucket, Key=key, **condition, **more)
        except OSError as error:
            if error.errno != errno.ENOSYS:  # The server's "not implemented".
                raise
            self.filesystem.call_s3(method, Bucket=bucket, Key=key, **more)

    @contextmanager
    def _conflicts(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # s3fs turns botocore's error into an OSError, and keeps it as the cause.
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code in _S3_CONFLICTS:
                raise Conflict from None
            raise


class _Google(Conditions):
    """gcsfs passes no condition on a copy or a removal, so these go through its `call`."""

    def version_in(self, info: dict[str, Any]) -> str:
        return str(info["generation"])

    def place(self, staged: str, path: str, content: bytes | str, version: str | None) -> None:
        names, answer = (*staged.split("/", 1), *path.split("/", 1)), dict[str, Any]()
        while not answer.get("done"):
            answer = self._call(
                "POST",
                "b/{}/o/{}/rewriteTo/b/{}/o/{}",
                *names,
                headers={"Content-Type": "application/json"},
                json_out=True,
                rewriteToken=answer.get("rewriteToken"),
                ifGenerationMatch=version or "0",
            )

    def delete(self, path: str, version: str) -> None:
        self._call("DELETE", "b/{}/o/{}", *path.split("/", 1), ifGenerationMatch=version)

    def _call(self, *request: str, **options: Any) -> Any:
        try:
            return self.filesystem.call(*request, **options)
        except (FileExistsError, FileNotFoundError):  # How gcsfs reports 412 and 404.
            raise Conflict from None


class _Azure(Conditions):
    """Azure's copies may end later, so the staged file only names its target.

    Every write gives a new ETag here, so a write is revoked by writing its target again.
    """

    replaces_to_remove = False

    def version_in(self, info: dict[str, Any]) -> str:
        return info["etag"]

    def stage(self, staged: str, path: str, content: bytes | str) -> None:
        self.filesystem.pipe_file(staged, path.encode())

    def place(self, staged: str, path: str, content: bytes | str, version: str | None) -> Any:
        data = self._read(content) if isinstance(content, str) else content
        condition = self._matching(version) if version else {"mode": "create"}
        with self._conflicts():
            written = self.filesystem.pipe_file(path, data, **condition)
        return None if version else written["etag"]

    def delete(self, path: str, version: str) -> None:
        from fsspec.asyn import sync

        async def request() -> None:
            # adlfs passes no condition on a removal, so this goes through its client.
            container, _, name = path.partition("/")
            async with self.filesystem.service_client.get_container_client(container) as client:
                await client.delete_blob(name, **self._matching(version))

        with self._conflicts():
            sync(self.filesystem.loop, request)

    def revoke(self, staged: str) -> None:
        with suppress(FileNotFoundError, Conflict):
            path = self._read(staged).decode()
            if version := self.version(path):
                self.place(staged, path, path, version)
        self.unstage(staged)

    def prune(self, folder: str) -> None:
        """An account with a hierarchical namespace has folders. It removes only empty ones."""
        with suppress(Exception):
            for path, info in sorted(
                self.filesystem.find(folder, withdirs=True, detail=True).items(), reverse=True
            ):
                if info["type"] == "directory":
                    self.filesystem.rm_file(path.rstrip("/"))

    def _read(self, path: str) -> bytes:
        return object_stores.read_whole(self.filesystem, path)

    def _matching(self, version: str) -> dict[str, Any]:
        from azure.core import MatchConditions

        return {"etag": version, "match_condition": MatchConditions.IfNotModified}

    @contextmanager
    def _conflicts(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            status = getattr(error, "status_code", None)
            if isinstance(error, FileExistsError) or status in (404, 412):
                raise Conflict from None
            raise


def conditions_of(filesystem: Any) -> Conditions | None:
    """The conditional requests of a file system, or None if it has none that we know."""
    for protocols, needs, kind in (
        ({"s3"}, "call_s3", _S3),
        ({"gs", "gcs"}, "call", _Google),
        (object_stores.AZURE, "service_client", _Azure),
    ):
        if object_stores.speaks(filesystem, protocols) and hasattr(filesystem, needs):
            return kind(filesystem)
    return None
