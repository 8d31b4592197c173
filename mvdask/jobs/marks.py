"""Short texts that change when a store or a file does, to tell finished steps by."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from mvdask.errors import InputError
from mvdask.ingestion.discovery.files import File, explained, secrets_of
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.location import Location
from mvdask.panel.store import Store, is_store
from mvdask.sketches.file import SketchFile
from mvdask.sketches.fingerprint import read_checksums

_VERSIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


def digest(value: Any) -> str:
    data = (
        value
        if isinstance(value, bytes)
        else json.dumps(value, default=str, sort_keys=True).encode()
    )
    return hashlib.sha256(data).hexdigest()


def store_mark(location: Location) -> str | None:
    if not is_store(location):
        return None
    store = Store.open(location.url, location.storage_options)
    rows = list(range(store.layout.row_chunks))
    checksums = read_checksums(ChunkReader(location, store.layout), rows)
    keys = store.source().keys().tobytes()
    return digest([digest(keys), str(store.times[0]), store.assets.tolist(), checksums])


def sketch_mark(file: SketchFile) -> str | None:
    try:
        head, matrix = file.read_head()
    except InputError:
        return None
    return digest([matrix.checksum, head.span, head.window, len(head.assets)])


def file_mark(location: Location) -> str | None:
    """The SHA-256 of a small file."""
    if not location.exists():
        return None
    filesystem, path = location.filesystem()
    with explained(location.name, secrets_of(location.url, location.storage_options)):
        return digest(filesystem.cat_file(path))


def source_mark(file: File) -> str | None:
    """A vendor's file is too large to hash. None where its storage tells no version."""
    with explained(file.label, file.secrets):
        if file.filesystem is None:
            return f"{file.size} {os.stat(file.path).st_mtime_ns}"
        details: Mapping[str, Any] = file.filesystem.info(file.path)
    version = next((details[key] for key in _VERSIONS if details.get(key)), None)
    return None if version is None else f"{file.size} {version}"
