"""The moments pass: each asset's count, sum, sum of squares, and last and largest returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends import notes
from mvdask.backends.interface import Backend
from mvdask.stream.large_moves import FALL, NO_MOVES, RISE, LargeMoves
from mvdask.stream.reduction import Block, Reduction, RowRange

# To join large moves costs as much as all that were found so far, so it is not done for each block.
BLOCKS_PER_JOIN = 64


@dataclass(frozen=True)
class LastValues:
    """Each asset's last return and its row, and the last row with another return; -1 for none.

    Rows are the reader's. Unlike a minimum and maximum, these stay true as a window's start moves.
    """

    row: np.ndarray
    value: np.ndarray
    changed_row: np.ndarray

    @classmethod
    def none(cls, assets: int) -> LastValues:
        return cls(np.full(assets, -1), np.zeros(assets), np.full(assets, -1))

    @classmethod
    def of(cls, block: np.ndarray, first_row: int, assets: int) -> LastValues:
        from mvdask.backends.cpu.passes import find_last_values

        found = cls.none(assets)
        find_last_values(block, first_row, assets, found.row, found.value, found.changed_row)
        return found

    @classmethod
    def noted(cls, noted: np.ndarray) -> LastValues:
        """The last values that a back end's `note_values` found."""
        row, changed_row = noted[[notes.LAST_BAR, notes.CHANGED_BAR]].astype(int) - 1
        return cls(row, noted[notes.LAST_VALUE].copy(), changed_row)

    @property
    def moved_row(self) -> np.ndarray:
        """The row of the last return other than zero."""
        return np.where(self.value == 0, self.changed_row, self.row)

    def __add__(self, other: LastValues) -> LastValues:
        value = np.where(self.row > other.row, self.value, other.value)
        changed = [
            np.where(side.value == value, side.changed_row, side.row) for side in (self, other)
        ]
        return LastValues(np.maximum(self.row, other.row), value, np.maximum(*changed))


@dataclass(frozen=True)
class MomentSums:
    # Rows: the count of returns, Σ w·r and Σ w·r².
    sums: np.ndarray
    # Σ w over the bars.
    weight: float
    last: LastValues
    moves: LargeMoves = NO_MOVES

    def __add__(self, other: MomentSums) -> MomentSums:
        sums, weight = self.sums + other.sums, self.weight + other.weight
        return MomentSums(sums, weight, self.last + other.last, self.moves + other.moves)

    @property
    def count(self) -> np.ndarray:
        return self.sums[0]

    @property
    def mean(self) -> np.ndarray:
        return self.sums[1] / self.weight

    def variances(self, divisor: float) -> np.ndarray:
        """Variances from raw sums: enough to scale and rank. The Gram pass is more accurate."""
        squares = self.sums[2]
        return np.maximum(squares - self.sums[1] * self.mean, 1e-16 * squares) / divisor


class Moments(Reduction):
    def start(self, row_range: RowRange, backend: Backend) -> MomentAccumulator:
        return MomentAccumulator(row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 6 * 8 * assets


class MomentAccumulator:
    def __init__(self, row_range: RowRange, backend: Backend) -> None:
        self._range, self._backend = row_range, backend
        self.weights = backend.to_device(row_range.weights)
        self.sums = backend.xp.zeros((3, row_range.assets))
        is_on_host = isinstance(self.sums, np.ndarray)
        self._notes = _HostNotes(row_range, self.sums) if is_on_host else _Notes(row_range, backend)

    def add(self, block: Block) -> None:
        self._backend.add_moments(block.device, self.weights[block.rows], self.sums)
        self.note_values(block)

    def note_values(self, block: Block) -> None:
        """Find the last and the largest returns of a block that has just been added to `sums`."""
        self._notes.add(block)

    def finish(self) -> MomentSums:
        weight = float(self._range.weights.sum())
        return MomentSums(self._backend.to_host(self.sums), weight, *self._notes.finish())


class _Notes:
    """On a GPU: one more kernel for each block, which neither waits nor downloads."""

    def __init__(self, row_range: RowRange, backend: Backend) -> None:
        self._start, self._backend = row_range.start, backend
        self._noted = backend.xp.zeros((notes.ROWS, row_range.assets))

    def add(self, block: Block) -> None:
        first_row = self._start + block.rows.start
        self._backend.note_values(block.device, first_row, FALL, RISE, self._noted)

    def finish(self) -> tuple[LastValues, LargeMoves]:
        noted = self._backend.to_host(self._noted)
        return LastValues.noted(noted), LargeMoves.noted(noted)


class _HostNotes:
    """On the CPU, which looks again at as little of a block as it can."""

    def __init__(self, row_range: RowRange, sums: np.ndarray) -> None:
        self._range, self._sums = row_range, sums
        self._last = LastValues.none(row_range.assets)
        self._moves, self._squares = [NO_MOVES], np.zeros(row_range.assets)

    def add(self, block: Block) -> None:
        first_row = self._range.start + block.rows.start
        self._last += LastValues.of(block.host, first_row, self._range.assets)
        self._moves.append(LargeMoves.of(block.host, first_row, self._columns_to_search(block)))
        if len(self._moves) > BLOCKS_PER_JOIN:
            self._moves = [LargeMoves.joined(self._moves)]

    def _columns_to_search(self, block: Block) -> np.ndarray:
        """A large move shows in the sum of squares, so most columns need no second look."""
        before, self._squares = self._squares, self._sums[2].copy()
        least = FALL**2 * self._range.weights[block.rows].min(initial=1.0) - 1e-12 * self._squares
        return np.flatnonzero(self._squares - before >= least)

    def finish(self) -> tuple[LastValues, LargeMoves]:
        return self._last, LargeMoves.joined(self._moves)
