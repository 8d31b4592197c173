"""The store's format: a Zarr 3 group whose root document alone says what the panel is.

    zarr.json            attributes, and every array's metadata (consolidated)
    returns/c/ROW/COL    little-endian float32, C order, then a CRC-32C
    time/c/K, asset/c/K  the labels

Writers put chunks first and the root document last, so that one replacement commits a change.
"""

from __future__ import annotations

from dataclasses import dataclass

FORMAT_VERSION = 1
ATTRIBUTE = "mvdask"
ROOT_DOCUMENT = "zarr.json"
CHECKSUM_BYTES = 4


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

    @property
    def chunk_bytes(self) -> int:
        return self.chunk_rows * self.chunk_columns * 4

    @property
    def row_chunks(self) -> int:
        return -(-self.periods // self.chunk_rows)

    def holds(self, row: int, column: int) -> bool:
        return row >= self.first_chunk_rows[column]


def chunk_key(row: int, column: int) -> str:
    return f"returns/c/{row}/{column}"
