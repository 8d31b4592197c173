"""Reads a local store's chunks where they lie in the page cache, checking each once a run."""

from __future__ import annotations

import mmap
import os
import time
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from crc32c import crc32c

from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import CHECKSUM_BYTES, chunk_key

# A smaller chunk is quicker to copy than to map.
LEAST_MAPPED_BYTES = 500_000
# A file's times move in ticks, so one that changed this lately could change again unseen.
SETTLED_NS = 50_000_000
_FLAGS = getattr(mmap, "MAP_SHARED", 0) | getattr(mmap, "MAP_POPULATE", 0)


@dataclass(frozen=True)
class MappedChunks(ChunkReader):
    """A `ChunkReader` that copies nothing. Mapped pages count as memory, so it maps one at a time.

    Whatever is not as the store's commit says is left to `ChunkReader`, which names the fault.
    """

    run: str

    def _chunk(self, row: int, column: int, buffer: memoryview) -> np.ndarray:
        try:
            payload = self._mapped(row, column)
        except (OSError, ValueError):
            payload = None
        if payload is None:
            return super()._chunk(row, column, buffer)
        return np.frombuffer(payload, "<f4").reshape(self.layout.chunk_rows, -1)

    def _mapped(self, row: int, column: int) -> memoryview | None:
        path, seal = f"{self.location.url}/{chunk_key(row, column)}", self.layout.seal(row, column)
        with open(path, "rb", buffering=0) as file:
            now, stat = time.time_ns(), os.fstat(file.fileno())
            if stat.st_size != self.layout.chunk_bytes + CHECKSUM_BYTES:
                return None
            data = memoryview(mmap.mmap(file.fileno(), stat.st_size, _FLAGS, mmap.PROT_READ))
        payload, checked = data[:-CHECKSUM_BYTES], _checked(self.run)
        identity = seal, stat.st_dev, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns
        if checked.get(path) == identity:
            return payload
        length = seal.length if seal else 0
        covered, stated = crc32c(payload[:length]), int.from_bytes(data[-CHECKSUM_BYTES:], "little")
        if crc32c(payload[length:], covered) != stated or (seal and covered != seal.checksum):
            return None
        if now - stat.st_ctime_ns > SETTLED_NS:
            checked[path] = identity
        return payload


@lru_cache(16)
def _checked(run: str) -> dict[str, object]:
    """The files that this process has found sound in a run, each with what identifies it."""
    return {}
