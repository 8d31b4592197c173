"""An object store in memory that refuses, delays and caches as adlfs and Azure do."""

from collections import Counter
from typing import ClassVar

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile


class AzureError(Exception):
    __module__ = "azure.core.exceptions"


class ResourceNotFoundError(AzureError):
    __module__ = "azure.core.exceptions"


class StrictStore(AbstractFileSystem):
    protocol = ("abfs", "az")
    BUCKET = "desk"
    blobs: ClassVar[dict[str, bytes]] = {}
    requests: ClassVar[Counter] = Counter()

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
        if not path.startswith(f"{self.BUCKET}/"):
            raise ResourceNotFoundError("ContainerNotFound")
        if mode == "create" and path in self.blobs:
            raise FileExistsError(path)
        self.blobs[path] = bytes(value)
        self.invalidate_cache(self._parent(path))

    def cp_file(self, source, target):
        """A copy that is still pending leaves an empty blob."""
        self.pipe_file(target, b"")

    def rm_file(self, path):
        if self.blobs.pop(self._strip_protocol(path), None) is None:
            raise FileNotFoundError(path)
        self.invalidate_cache(self._parent(path))

    def rm(self, path, recursive=False):
        for each in self.expand_path(path, recursive=recursive):
            self.blobs.pop(each, None)
        self.invalidate_cache()

    def makedirs(self, path, exist_ok=False):
        raise AssertionError("this would create a container")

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
        return {"name": name, "type": "file", "size": len(data), "etag": str(hash(data))}

    def _open(self, path, mode="rb", **options):
        assert mode == "rb"
        return AbstractBufferedFile(self, path, mode)
