"""The fourth moment that Ledoit-Wolf shrinkage needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.stream.reduction import Accumulator, Block, RowRange
from mvdask.stream.slabs import Slabs, slab_rows

SLAB_ROWS = 128


@dataclass(frozen=True)
class RowNorms:
    """Σ w·‖r − mean‖² and Σ w·‖r − mean‖⁴ over the bars, for the assets `columns`."""

    columns: np.ndarray
    mean: np.ndarray

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _NormAccumulator(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 16

    def scratch_bytes(self, assets: int) -> int:
        return 16 * len(self.columns) * slab_rows(len(self.columns), SLAB_ROWS)


class _NormAccumulator:
    def __init__(self, norms: RowNorms, row_range: RowRange, backend: Backend) -> None:
        self._weights, self._backend = row_range.weights, backend
        self._squares = backend.xp.empty(len(row_range.weights))
        plain = row_range.unweighted()
        self._slabs = Slabs(plain, backend, norms.columns, norms.mean, SLAB_ROWS)

    def add(self, block: Block) -> None:
        for rows, slab in self._slabs.completed_by(block):
            self._squares[rows] = (slab * slab).sum(axis=1)

    def finish(self) -> np.ndarray:
        squares = self._backend.to_host(self._squares)
        return np.array([self._weights @ squares, self._weights @ squares**2])
