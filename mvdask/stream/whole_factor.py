"""The pass that keeps everything: the centred returns themselves, for `full` on one worker."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.stream.reduction import Accumulator, Block, RowRange, Sized
from mvdask.stream.slabs import SLAB_BYTES, Slabs


@dataclass(frozen=True)
class FactorParts(Sized):
    parts: dict[int, np.ndarray]

    def __add__(self, other: FactorParts) -> FactorParts:
        return FactorParts(self.parts | other.parts)

    def rows(self) -> np.ndarray:
        return np.concatenate([self.parts[row] for row in sorted(self.parts)])


@dataclass(frozen=True)
class WholeFactor:
    """A reduction that keeps everything: √w·(R − mean) of `columns`, in float64."""

    columns: np.ndarray
    mean: np.ndarray
    periods: int

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _FactorAccumulator(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 8 * self.periods * len(self.columns)

    def scratch_bytes(self, assets: int) -> int:
        return SLAB_BYTES


class _FactorAccumulator:
    def __init__(self, factor: WholeFactor, row_range: RowRange, backend: Backend) -> None:
        self._start, self._backend = row_range.start, backend
        self._rows = np.empty((row_range.stop - row_range.start, len(factor.columns)))
        self._slabs = Slabs(row_range, backend, factor.columns, factor.mean)

    def add(self, block: Block) -> None:
        for rows, slab in self._slabs.completed_by(block):
            self._rows[rows] = self._backend.to_host(slab)

    def finish(self) -> FactorParts:
        return FactorParts({self._start: self._rows})
