"""Checks that a store still holds the returns that a sketch was made from, without reading them.

An append never changes a full chunk, so the checksum at the end of its file identifies it. An
append does rewrite the last, partly filled chunk, so there only the sketched rows and assets are
checksummed.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from crc32c import crc32c

from mvdask.errors import InputError
from mvdask.panel.chunks import ChunkReader, broken_chunk, stale_chunk
from mvdask.panel.layout import CHECKSUM_BYTES, chunk_key

ABSENT = -1
REMOTE_REQUESTS_AT_ONCE = 32


class PartialChunkChecksum(NamedTuple):
    """The checksum of the first `assets` in rows [start, stop), which lie in one chunk."""

    start: int
    stop: int
    assets: int
    checksum: int = ABSENT

    def of(self, rows: np.ndarray) -> PartialChunkChecksum:
        """Compute the checksum of these returns. It is ABSENT if a later-listed asset has any."""
        if not np.isnan(rows[:, self.assets :]).all():
            return self._replace(checksum=ABSENT)
        covered = np.ascontiguousarray(rows[:, : self.assets])
        return self._replace(checksum=crc32c(covered.data.cast("B")))


@dataclass(frozen=True)
class Fingerprint:
    """The checksums of a store's returns over a sketch's window."""

    chunk_shape: tuple[int, int]
    # For each row of full chunks, the checksums of its files.
    chunks: dict[int, list[int]]
    # The checksums of the partial chunks. The name is part of the file format.
    seals: tuple[PartialChunkChecksum, ...] = ()

    def applies_to(self, reader: object) -> bool:
        return isinstance(reader, ChunkReader) and self.chunk_shape == chunk_shape(reader)

    def first_changed_row(self, reader: ChunkReader) -> int | None:
        """The first row of the first full chunk that differs from the store's, if any."""
        rows = self.chunk_shape[0]
        now = read_checksums(reader, [row for row in self.chunks if _is_full(reader, row)])
        changed = [row for row, checksums in self.chunks.items() if now.get(row) != checksums]
        return min(changed) * rows if changed else None

    def joined(self, other: Fingerprint) -> Fingerprint | None:
        """The fingerprint of both windows, or None if they come from different stores."""
        shared = self.chunks.keys() & other.chunks.keys()
        if self.chunk_shape != other.chunk_shape or any(
            self.chunks[row] != other.chunks[row] for row in shared
        ):
            return None
        seals = tuple(dict.fromkeys(self.seals + other.seals))
        return Fingerprint(self.chunk_shape, self.chunks | other.chunks, seals)

    def from_row(self, first: int) -> Fingerprint:
        rows = self.chunk_shape[0]
        chunks = {row: sums for row, sums in self.chunks.items() if row >= first // rows}
        return Fingerprint(self.chunk_shape, chunks, tuple(s for s in self.seals if s.stop > first))


def chunk_shape(reader: ChunkReader) -> tuple[int, int]:
    return reader.layout.chunk_rows, reader.layout.chunk_columns


def full_chunks(reader: ChunkReader, first: int, stop: int) -> list[int]:
    """The numbers of the rows of full chunks that overlap bars [first, stop)."""
    rows = reader.layout.chunk_rows
    return [row for row in range(first // rows, -(-stop // rows)) if _is_full(reader, row)]


def partial_chunk(reader: ChunkReader, stop: int) -> tuple[PartialChunkChecksum, ...]:
    """The part of the last chunk to checksum for a window ending at `stop`: none if it is full."""
    row, layout = (stop - 1) // reader.layout.chunk_rows, reader.layout
    return (
        ()
        if _is_full(reader, row)
        else (PartialChunkChecksum(row * layout.chunk_rows, stop, layout.assets),)
    )


def read_checksums(reader: ChunkReader, rows: list[int]) -> dict[int, list[int]]:
    location, layout = reader.location, reader.layout

    def checksum(key: str) -> int:
        try:
            return int.from_bytes(location.read(key, -CHECKSUM_BYTES), "little")
        except FileNotFoundError:
            raise broken_chunk(location, key, "is missing") from None

    def of_row(row: int) -> list[int]:
        return [checksum(chunk_key(row, each)) for each in layout.columns_in(row)]

    if location.is_local:
        return {row: of_row(row) for row in rows}
    with ThreadPoolExecutor(REMOTE_REQUESTS_AT_ONCE) as pool:
        return dict(zip(rows, pool.map(of_row, rows), strict=True))


def read_partial_checksums(
    reader: ChunkReader, seals: tuple[PartialChunkChecksum, ...]
) -> list[PartialChunkChecksum]:
    return [part.of(next(iter(reader.blocks(part.start, part.stop)))) for part in seals]


def stale_chunk_at(reader: object, bar: int) -> InputError | None:
    """The error for a full chunk at this bar that is not the one that the store committed."""
    if isinstance(reader, ChunkReader) and _is_full(reader, row := bar // reader.layout.chunk_rows):
        for column, checksum in enumerate(read_checksums(reader, [row])[row]):
            if (seal := reader.layout.seal(row, column)) and seal.checksum != checksum:
                return stale_chunk(reader.location, chunk_key(row, column))
    return None


def _is_full(reader: ChunkReader, row: int) -> bool:
    return (row + 1) * reader.layout.chunk_rows <= reader.layout.periods
