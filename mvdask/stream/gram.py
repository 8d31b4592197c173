"""The Gram pass: the exact covariance of chosen assets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.stream.reduction import Accumulator, Block, RowRange, Sized
from mvdask.stream.slabs import Slabs, slab_rows

SHIFT_ROWS = 64


@dataclass(frozen=True)
class GramSums(Sized):
    """Cross products about their own mean, so that no digits cancel however large the means are."""

    weight: float
    mean: np.ndarray
    # Σ w·(r − mean)(r − mean)', for the last len(cross) assets against them all.
    cross: np.ndarray

    def __add__(self, other: GramSums) -> GramSums:
        weight, apart = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        cross = np.outer(apart[-len(self.cross) :], apart * (self.weight * share))
        cross += self.cross
        cross += other.cross
        return GramSums(weight, self.mean + share * apart, cross)


@dataclass(frozen=True)
class Gram:
    """Rows of the covariance of `columns`: all but the first `known`, which the caller has."""

    columns: np.ndarray
    known: int = 0

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _GramAccumulator(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 8 * len(self.columns) * (len(self.columns) - self.known + 1)

    def scratch_bytes(self, assets: int) -> int:
        return 8 * len(self.columns) * slab_rows(len(self.columns))


class _GramAccumulator:
    def __init__(self, gram: Gram, row_range: RowRange, backend: Backend) -> None:
        self._gram, self._range, self._backend = gram, row_range, backend
        size = len(gram.columns)
        self._total = backend.xp.zeros(size)
        self._cross = backend.xp.zeros((size - gram.known, size))
        self._slabs: Slabs | None = None

    def add(self, block: Block) -> None:
        if self._slabs is None:
            # Any shift near the mean will do; `finish` corrects for it.
            self._shift = _typical(block.device, self._gram.columns, self._backend)
            self._slabs = Slabs(self._range, self._backend, self._gram.columns, self._shift)
        for rows, slab in self._slabs.completed_by(block):
            self._total += self._slabs.scales[rows] @ slab
            self._cross += slab[:, self._gram.known :].T @ slab

    def finish(self) -> GramSums:
        total, cross = self._backend.to_host(self._total), self._backend.to_host(self._cross)
        weight = float(self._range.weights.sum())
        drift = total / weight if weight else total
        cross -= np.outer(drift[self._gram.known :], total)
        return GramSums(weight, self._shift + drift, cross)


def _typical(block: Array, columns: np.ndarray, backend: Backend) -> np.ndarray:
    head = backend.to_host(block[:SHIFT_ROWS].take(backend.to_device(columns), axis=1))
    return np.nan_to_num(head.astype(float, order="F"), posinf=0, neginf=0).mean(axis=0)
