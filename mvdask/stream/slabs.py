"""Gathers chosen columns of blocks into float64 slabs, tall enough for BLAS to run at speed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.stream.reduction import Block, RowRange

SLAB_BYTES = 48_000_000
MOST_ROWS = 2048


def slab_rows(columns: int, most: int = MOST_ROWS) -> int:
    return max(min(SLAB_BYTES // (8 * max(columns, 1)), most), 1)


class Slabs:
    """Calls `consume(rows, slab)` with slab = √w·(returns − shift), and zero for missing."""

    def __init__(
        self,
        row_range: RowRange,
        backend: Backend,
        columns: np.ndarray,
        shift: np.ndarray,
        consume: Callable[[slice, Array], None],
        most_rows: int = MOST_ROWS,
    ) -> None:
        self._backend = backend
        self._consume: Callable[[slice, Array], None] | None = consume
        self._columns = backend.to_device(columns.astype(np.int32))
        self._shift = backend.to_device(shift)
        self.scales = backend.to_device(np.sqrt(row_range.weights))
        height = slab_rows(len(columns), min(most_rows, row_range.stop - row_range.start))
        self._slab = backend.xp.empty((height, len(columns)))
        self._first = self._filled = 0

    def add(self, block: Block) -> None:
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
            if self._filled == len(self._slab):
                self._hand_over()

    def flush(self) -> None:
        """Hand over the last rows. Nothing may be added after it."""
        self._hand_over()
        # The consumer is our owner's method: a cycle that would keep its arrays alive.
        self._consume = None

    def _hand_over(self) -> None:
        if self._filled and self._consume:
            self._consume(
                slice(self._first, self._first + self._filled), self._slab[: self._filled]
            )
        self._first += self._filled
        self._filled = 0
