"""Checksummed chunk files. Zarr reads an absent chunk as its fill value; these readers refuse."""

from __future__ import annotations

import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from crc32c import crc32c

from mvdask.errors import InputError
from mvdask.panel.layout import CHECKSUM_BYTES, Layout, Seal, chunk_key
from mvdask.panel.location import Location


def read_buffer(size: int) -> memoryview:
    """Allocate a buffer that starts on a memory page.

    NumPy's large arrays start 16 bytes into a page, and there AMD's Zen cores copy from the page
    cache at a third of the speed.
    """
    spare = np.empty(size + mmap.PAGESIZE, np.uint8)
    start = -spare.ctypes.data % mmap.PAGESIZE
    return spare[start : start + size].data


def write_checked(location: Location, key: str, payload: bytes | memoryview, length: int) -> Seal:
    """Write a chunk, of which a commit will cover the first `length` bytes."""
    covered, whole = _checksums(memoryview(payload), length)
    location.write(key, payload, whole.to_bytes(CHECKSUM_BYTES, "little"))
    return Seal(length, covered)


def read_checked(
    location: Location, key: str, seal: Seal | None, buffer: memoryview | None = None
) -> memoryview:
    """Read a chunk, and check it against its own checksum and its commit's.

    A `buffer` must be one byte longer than the file.
    """
    try:
        data = memoryview(location.read(key)) if buffer is None else location.read_into(key, buffer)
    except FileNotFoundError:
        raise broken_chunk(location, key, "is missing") from None
    if len(data) <= CHECKSUM_BYTES or (buffer is not None and len(data) != len(buffer) - 1):
        raise broken_chunk(location, key, "is damaged (wrong length)")
    payload, tail = data[:-CHECKSUM_BYTES], data[-CHECKSUM_BYTES:]
    covered, whole = _checksums(payload, seal.length if seal else 0)
    if whole != int.from_bytes(tail, "little"):
        raise broken_chunk(location, key, "is damaged (wrong checksum)")
    if seal and covered != seal.checksum:
        raise stale_chunk(location, key)
    return payload


def _checksums(payload: memoryview, length: int) -> tuple[int, int]:
    """The CRC-32C of the first `length` bytes, and of all. The second continues the first."""
    covered = crc32c(payload[:length])
    return covered, crc32c(payload[length:], covered)


def stale_chunk(location: Location, key: str) -> InputError:
    return InputError(
        f"chunk {key} of {location.name} is not this store's current one (it is older, misplaced "
        "or was replaced while it was being read): run again, and if that fails too, restore the "
        "whole store from one copy or build it again"
    )


def broken_chunk(location: Location, key: str, fault: str) -> InputError:
    return InputError(
        f"chunk {key} of {location.name} {fault}: restore it from a copy, or build the store again"
    )


@dataclass(frozen=True)
class ChunkReader:
    """Reads `returns` straight from its files, into one buffer that stays in the cache."""

    location: Location
    layout: Layout

    def blocks(
        self, start: int, stop: int, lend: Callable[[int], np.ndarray | None] = lambda _: None
    ) -> Iterator[np.ndarray]:
        """`lend(size)` may give the bytes that the next block is to be read into."""
        layout = self.layout
        rows, width = layout.chunk_rows, layout.chunk_columns
        buffer = read_buffer(layout.chunk_bytes + CHECKSUM_BYTES + 1)
        columns = -(-layout.assets // width)
        joined = np.empty((rows, columns * width), np.float32) if columns > 1 else None
        for row in range(start // rows, -(-stop // rows)):
            if joined is None:
                lent = lend(len(buffer))
                block = self._chunk(row, 0, buffer if lent is None else lent.data)
            else:
                lent = lend(joined.nbytes)
                block = joined if lent is None else lent.view(np.float32).reshape(joined.shape)
                for column in range(columns):
                    block[:, column * width : (column + 1) * width] = (
                        self._chunk(row, column, buffer) if layout.holds(row, column) else np.nan
                    )
            yield block[max(start - row * rows, 0) : stop - row * rows]

    def _chunk(self, row: int, column: int, buffer: memoryview) -> np.ndarray:
        seal = self.layout.seal(row, column)
        payload = read_checked(self.location, chunk_key(row, column), seal, buffer)
        return np.frombuffer(payload, "<f4").reshape(self.layout.chunk_rows, -1)
