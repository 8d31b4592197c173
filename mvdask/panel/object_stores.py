"""Reads and copies that mean the same on every fsspec file system, though these differ."""

from __future__ import annotations

import inspect
from typing import Any

AZURE = {"abfs", "az"}
# These have no folders, and `makedirs` would create a bucket whose name was misspelt.
BUCKETS = {"s3", "gs", "gcs", *AZURE}
# These turn a negative offset into a range counted from the end. adlfs sends it as it is.
_COUNT_FROM_END = {"s3", "gs", "gcs", "http", "https"}
# s3fs reads an object of more than this in parallel parts, once it has asked for its size.
PART_BYTES = 50 * 2**20


def speaks(filesystem: Any, protocols: set[str]) -> bool:
    names = filesystem.protocol
    return not protocols.isdisjoint([names] if isinstance(names, str) else names)


def read_whole(filesystem: Any, path: str, is_large: bool = False) -> bytes:
    """A file's bytes, in one request unless it is known to be large."""
    filesystem.invalidate_cache()
    if not is_large and speaks(filesystem, {"s3"}) and _reads_in_parts(filesystem):
        return filesystem.cat_file(path, max_concurrency=1)
    return filesystem.cat_file(path)


def read_from(filesystem: Any, path: str, start: int) -> bytes:
    """What `data[start:]` would give. A range that selects no byte is an error on these stores."""
    # All of it: adlfs would keep the listings of the folders above a path, and the sizes in them.
    filesystem.invalidate_cache()
    if start < 0 and speaks(filesystem, _COUNT_FROM_END):
        try:
            # A web server may ignore the range, and send the whole file.
            return filesystem.cat_file(path, start=start)[start:]
        except FileNotFoundError:
            raise
        except Exception:
            if filesystem.size(path) != 0:
                raise
            return b""
    size = filesystem.size(path)
    first = slice(start, None).indices(size)[0]
    if first == size:
        return b""
    data = filesystem.cat_file(path, start=first)
    if len(data) != size - first:
        raise OSError("the file was replaced between two requests")
    return data


def copy(filesystem: Any, source: str, target: str) -> None:
    """Copy a file, and return only once the copy is complete."""
    if speaks(filesystem, AZURE):
        # adlfs only starts a copy, which would fail if its source were removed meanwhile.
        filesystem.pipe_file(target, filesystem.cat_file(source))
    else:
        filesystem.cp_file(source, target)


def is_absence(error: BaseException) -> bool:
    """Whether a key or bucket is missing. In a write, adlfs passes on Azure's own error."""
    return isinstance(error, FileNotFoundError) or type(error).__name__ == "ResourceNotFoundError"


def is_from_storage(error: BaseException | None) -> bool:
    """Whether a storage client raised this, or what caused it: adlfs wraps some errors."""
    clients = ("botocore", "aiohttp", "google", "gcsfs", "requests", "azure")
    return error is not None and (
        type(error).__module__.startswith(clients)
        or (type(error) is RuntimeError and is_from_storage(error.__cause__))
    )


def _reads_in_parts(filesystem: Any) -> bool:
    read = getattr(filesystem, "_cat_file", filesystem.cat_file)
    return "max_concurrency" in inspect.signature(read).parameters
