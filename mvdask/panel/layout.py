"""The store's format: a Zarr 3 group whose root document alone says what the panel is.

    zarr.json            attributes, and every array's metadata (consolidated)
    returns/c/ROW/COL    little-endian float32, C order, then a CRC-32C
    time/c/K, asset/c/K  the labels

Writers put chunks first and the root document last, so that one replacement commits a change.

From format 2 on, the root document also lists the CRC-32C of what it commits of each chunk. An
append only adds to the end of the last chunks, so an earlier commit's list stays true of them.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

FORMAT_VERSION = 2
ATTRIBUTE = "mvdask"
ROOT_DOCUMENT = "zarr.json"
CHECKSUM_BYTES = 4
TIME_CHUNK = 65_536
ASSET_CHUNK = 8_192
TIME_UNITS = "nanoseconds since 1970-01-01"


class Seal(NamedTuple):
    """What a commit says of a chunk: the CRC-32C of its first `length` bytes."""

    length: int
    checksum: int


@dataclass(frozen=True)
class Layout:
    """The grid of chunks of `returns`."""

    periods: int
    assets: int
    chunk_rows: int
    # At least the number of assets at creation. Spare columns take later listings for free.
    chunk_columns: int
    # The first row of chunks in each column of chunks. Above it, its assets were not yet
    # listed and no file exists; everywhere else an absent file is damage.
    first_chunk_rows: tuple[int, ...] = (0,)
    # For each row of chunks, the checksum of each chunk's committed bars. None in format 1.
    checksums: tuple[tuple[int, ...], ...] | None = field(default=(), repr=False)
    # For a run that ends inside a row of chunks: by place, what those hold up to its last bar.
    end_seals: tuple[tuple[tuple[int, int], Seal], ...] = field(default=(), repr=False)

    @property
    def chunk_bytes(self) -> int:
        return self.chunk_rows * self.chunk_columns * 4

    @property
    def row_chunks(self) -> int:
        return -(-self.periods // self.chunk_rows)

    def holds(self, row: int, column: int) -> bool:
        return row >= self.first_chunk_rows[column]

    def columns_in(self, row: int) -> list[int]:
        """The columns of chunks that have a file in this row of chunks."""
        return [each for each in range(len(self.first_chunk_rows)) if self.holds(row, each)]

    def committed_bytes(self, row: int) -> int:
        """How much of a chunk in this row holds the panel's bars. The rest is padding."""
        return min(self.periods - row * self.chunk_rows, self.chunk_rows) * self.chunk_columns * 4

    def is_sealed_whole(self, row: int) -> bool:
        """Whether all of a row of chunks must stay as it is, for as long as it is being read."""
        is_cut = any(place[0] == row for place, _ in self.end_seals)
        return row < self.periods // self.chunk_rows and not is_cut

    def seal(self, row: int, column: int) -> Seal | None:
        if seal := dict(self.end_seals).get((row, column)):
            return seal
        if self.checksums is None:
            return None
        return Seal(self.committed_bytes(row), self.checksums[row][column])


def chunk_key(row: int, column: int) -> str:
    return f"returns/c/{row}/{column}"
