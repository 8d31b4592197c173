"""Reads a store's returns for an append, with as little traffic as their checks allow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from crc32c import crc32c

from mvdask.errors import InputError
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import Layout, chunk_key
from mvdask.panel.location import Location


@dataclass(frozen=True)
class StoredRows:
    """Several steps need the last chunks, so a process reads them once, without their padding."""

    location: Location
    layout: Layout
    # What to add to the error if the last chunks are damaged.
    cure: str = ""
    # Damaged rows of chunks that are being dropped. They read as missing.
    lost: frozenset[int] = frozenset()
    _last: list[np.ndarray] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": []}

    def copy_to(self, values: np.ndarray, start: int) -> None:
        """Fill `values`, which has a column for each asset, with the rows from `start` on."""
        rows, stop = self.layout.chunk_rows, start + len(values)
        for row in range(start // rows, -(-stop // rows)):
            first, last = max(start, row * rows), min(stop, (row + 1) * rows)
            block = None if row in self.lost else self.chunk_row(row)[first - row * rows :]
            values[first - start : last - start] = (
                np.nan if block is None else block[: last - first, : values.shape[1]]
            )

    def chunk_row(self, row: int) -> np.ndarray:
        """The bars of a row of chunks, checked."""
        if row < self.layout.row_chunks - 1:
            return self._whole(row)
        if not self._last:
            try:
                committed = self._committed(row)
                self._last.append(self._whole(row) if committed is None else committed)
            except InputError as error:
                raise InputError(f"{error}{self.cure}") from None
        return self._last[0]

    def _whole(self, row: int) -> np.ndarray:
        start = row * self.layout.chunk_rows
        stop = min(start + self.layout.chunk_rows, self.layout.periods)
        blocks = ChunkReader(self.location, self.layout).blocks(start, stop)
        return np.array(next(iter(blocks))[:, : self.layout.assets])

    def _committed(self, row: int) -> np.ndarray | None:
        """Read only what the commit's checksums cover. None if they cannot vouch for it."""
        layout, (filesystem, root) = self.layout, self.location.filesystem()
        width, length = layout.chunk_columns, layout.committed_bytes(row)
        shape = length // (4 * width), width * len(layout.first_chunk_rows)
        values = np.full(shape, np.nan, np.float32)
        for column in layout.columns_in(row):
            if (seal := layout.seal(row, column)) is None:
                return None
            key = chunk_key(row, column)
            try:
                data = filesystem.cat_file(f"{root}/{key}", start=0, end=length)
            except Exception:  # Reading all of it tries again, and says what is wrong.
                return None
            if len(data) != length or crc32c(data) != seal.checksum:
                return None
            part = np.frombuffer(data, "<f4").reshape(-1, width)
            values[:, column * width : (column + 1) * width] = part
        return values[:, : layout.assets]
