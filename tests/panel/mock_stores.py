"""Object stores in memory that refuse, delay and cache as adlfs and gcsfs do, by their sources."""

import sys
from collections import Counter
from contextlib import asynccontextmanager
from importlib import import_module
from itertools import count
from types import SimpleNamespace
from typing import ClassVar

from fsspec import AbstractFileSystem
from fsspec.asyn import get_loop
from fsspec.spec import AbstractBufferedFile

_GENERATIONS = count(1)
IF_NOT_MODIFIED = object()


class AzureError(Exception):
    __module__ = "azure.core.exceptions"
    status_code = 400


class ResourceNotFoundError(AzureError):
    __module__ = "azure.core.exceptions"
    status_code = 404


class ResourceModifiedError(AzureError):
    __module__ = "azure.core.exceptions"
    status_code = 412


class Blob(bytes):
    """Each write has a generation of its own."""

    def __init__(self, _):
        self.generation = str(next(_GENERATIONS))


class PlainStore(AbstractFileSystem):
    """A store with no conditions but "create"."""

    protocol = ("plain",)
    BUCKET = "desk"
    blobs: ClassVar[dict[str, bytes]] = {}
    requests: ClassVar[Counter] = Counter()

    @classmethod
    def installed(cls, monkeypatch):
        for name in cls.protocol:
            monkeypatch.setitem(import_module("fsspec.registry")._registry, name, cls)
        monkeypatch.setattr(cls, "blobs", {})
        monkeypatch.setattr(cls, "requests", Counter())
        cls().invalidate_cache()
        return cls()

    @staticmethod
    def before_write(path):
        """Called as each write or removal arrives."""

    def generation(self, path):
        return getattr(self.blobs[path], "generation", "given") if path in self.blobs else None

    def cat_file(self, path, start=None, end=None):
        path = self._strip_protocol(path)
        self.requests["GET", path] += 1
        if path not in self.blobs:
            raise FileNotFoundError(path)
        data = self.blobs[path]
        if start is not None and not (0 <= start < len(data) and (end is None or end > start)):
            raise AzureError(f"InvalidRange: bytes={start}-{end}")
        return data[start:end]

    def pipe_file(self, path, value, mode="overwrite"):
        path = self._strip_protocol(path)
        self.before_write(path)
        self._put(path, value, mode)

    def _put(self, path, value, mode="overwrite"):
        if not path.startswith(f"{self.BUCKET}/"):
            raise ResourceNotFoundError("ContainerNotFound")
        if mode == "create" and path in self.blobs:
            raise FileExistsError(path)
        self.blobs[path] = Blob(value)
        self.invalidate_cache(self._parent(path))

    def cp_file(self, source, target):
        self.before_write(target)
        self._put(target, self.cat_file(source))

    def rm_file(self, path):
        self.before_write(path)
        if self.blobs.pop(self._strip_protocol(path), None) is None:
            raise FileNotFoundError(path)
        self.invalidate_cache(self._parent(path))

    def rm(self, path, recursive=False):
        paths = self.expand_path(path, recursive=recursive)
        self.before_write(path)
        for each in paths:
            self.blobs.pop(each, None)
        self.invalidate_cache()

    def makedirs(self, path, exist_ok=False):
        assert self.protocol == ("plain",), "this would create a container"

    def ls(self, path, detail=True):
        path = self._strip_protocol(path)
        if (found := self.dircache.get(path)) is None:
            inside = {
                key[len(path) + 1 :] for key in list(self.blobs) if key.startswith(f"{path}/")
            }
            names = sorted({f"{path}/{key.partition('/')[0]}" for key in inside})
            if not names and path not in self.blobs and path != self.BUCKET:
                raise FileNotFoundError(path)
            found = [self._entry(name) for name in names or self.blobs.keys() & {path}]
            self.dircache[path] = found
        return found if detail else [entry["name"] for entry in found]

    def info(self, path):
        path = self._strip_protocol(path)
        for entry in self.dircache.get(self._parent(path), ()):
            if entry["name"] == path:
                return entry
        self.requests["HEAD", path] += 1
        if path == self.BUCKET or any(f"{key}/".startswith(f"{path}/") for key in list(self.blobs)):
            return self._entry(path)
        raise FileNotFoundError(path)

    def invalidate_cache(self, path=None):
        """Unlike s3fs and gcsfs, it keeps the listings of the folders above."""
        if path is None:
            self.dircache.clear()
        else:
            self.dircache.pop(path, None)

    def _entry(self, name):
        if (data := self.blobs.get(name)) is None:
            return {"name": name, "type": "directory", "size": None}
        version = {"etag": self.generation(name), "generation": self.generation(name)}
        return {"name": name, "type": "file", "size": len(data), **version}

    def _open(self, path, mode="rb", **options):
        assert mode == "rb"
        return AbstractBufferedFile(self, path, mode)


class AzureStore(PlainStore):
    protocol = ("abfs", "az")
    loop = property(lambda self: get_loop())
    service_client = property(lambda self: self)

    @classmethod
    def installed(cls, monkeypatch):
        conditions = SimpleNamespace(IfNotModified=IF_NOT_MODIFIED)
        monkeypatch.setitem(sys.modules, "azure.core", SimpleNamespace(MatchConditions=conditions))
        return super().installed(monkeypatch)

    def pipe_file(self, path, value, mode="overwrite", **condition):
        path = self._strip_protocol(path)
        self.before_write(path)
        if condition:
            self._require(path, **condition)
        self._put(path, value, mode)
        return {"etag": self.generation(path)}

    def cp_file(self, source, target):
        """A copy that is still pending leaves an empty blob."""
        self.pipe_file(target, b"")

    @asynccontextmanager
    async def get_container_client(self, container):
        async def delete_blob(name, **condition):
            await self.loop.run_in_executor(None, self.before_write, f"{container}/{name}")
            if f"{container}/{name}" not in self.blobs:
                raise ResourceNotFoundError("BlobNotFound")
            self._require(f"{container}/{name}", **condition)
            del self.blobs[f"{container}/{name}"]

        yield SimpleNamespace(delete_blob=delete_blob)

    def _require(self, path, etag, match_condition):
        assert match_condition is IF_NOT_MODIFIED
        if etag != self.generation(path):
            raise ResourceModifiedError("ConditionNotMet")


class GoogleStore(PlainStore):
    protocol = ("gs", "gcs")

    def cat_file(self, path, start=None, end=None):
        return super().cat_file(path)[start:end]

    def call(self, method, route, *names, ifGenerationMatch, rewriteToken=None, **_):
        source, target = "/".join(names[:2]), "/".join(names[-2:])
        self.before_write(target)
        if source not in self.blobs:
            raise FileNotFoundError(source)
        if ifGenerationMatch != (self.generation(target) or "0"):
            raise FileExistsError(target)
        if (method, route) == ("DELETE", "b/{}/o/{}"):
            del self.blobs[target]
            return {}, b""
        assert (method, route) == ("POST", "b/{}/o/{}/rewriteTo/b/{}/o/{}")
        if target.endswith("/time/c/0") and rewriteToken is None:
            return {"done": False, "rewriteToken": "more"}
        self._put(target, self.blobs[source])
        return {"done": True}
