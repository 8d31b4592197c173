"""Gathers chosen columns of blocks into slabs, tall enough for BLAS to run at speed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.stream.reduction import Block, RowRange

SLAB_BYTES = 48_000_000
MOST_ROWS = 2048


def slab_rows(columns: int, most: int = MOST_ROWS) -> int:
    return max(min(SLAB_BYTES // (8 * max(columns, 1)), most), 1)


class Slabs:
    """Regroups a range's blocks into slabs of √w·(returns − shift), with missing values as zero."""

    def __init__(
        self,
        row_range: RowRange,
        backend: Backend,
        columns: np.ndarray,
        shift: np.ndarray,
        most_rows: int = MOST_ROWS,
        real: type = np.float64,
    ) -> None:
        self._backend = backend
        self._columns = backend.to_device(columns.astype(np.int32))
        self._shift = backend.to_device(shift)
        self.scales = backend.to_device(np.sqrt(row_range.weights))
        height = slab_rows(len(columns), min(most_rows, row_range.stop - row_range.start))
        self._slab = backend.xp.empty((height, len(columns)), real)
        self._first = self._filled = 0

    def completed_by(self, block: Block) -> Iterator[tuple[slice, Array]]:
        """Add the next block, and yield each slab that it completes, with its rows in the range.

        The range's last row completes a slab. A slab is valid only until the next one.
        """
        done, height = 0, len(block.device)
        while done < height:
            count = min(height - done, len(self._slab) - self._filled)
            row = self._first + self._filled
            self._backend.gather(
                block.device[done : done + count],
                self._columns,
                self._shift,
                self.scales[row : row + count],
                self._slab[self._filled : self._filled + count],
            )
            done += count
            self._filled += count
            if self._filled == len(self._slab) or row + count == len(self.scales):
                yield slice(self._first, row + count), self._slab[: self._filled]
                self._first, self._filled = row + count, 0
