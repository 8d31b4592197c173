"""The coverage pass: the weight of the bars in which each chosen asset has a return."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.stream.reduction import Accumulator, Block, Reduction, RowRange


@dataclass(frozen=True)
class Presence(Reduction):
    columns: np.ndarray

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _PresenceAccumulator(self.columns, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 8 * len(self.columns)


class _PresenceAccumulator:
    def __init__(self, columns: np.ndarray, row_range: RowRange, backend: Backend) -> None:
        self._backend, self._columns = backend, backend.to_device(columns)
        self._weights = backend.to_device(row_range.weights)
        self._present = backend.xp.zeros(len(columns))

    def add(self, block: Block) -> None:
        is_missing = self._backend.xp.isnan(block.device.take(self._columns, axis=1))
        self._present += self._weights[block.rows] @ (1.0 - is_missing.astype(np.float64))

    def finish(self) -> np.ndarray:
        return self._backend.to_host(self._present)
