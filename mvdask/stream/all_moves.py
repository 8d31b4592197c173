"""A pass that keeps every large move, where other passes keep each asset's largest few."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.stream.large_moves import FALL, RISE, LargeMoves
from mvdask.stream.move_warning import MoveTally
from mvdask.stream.reduction import Accumulator, Block, Reduction, RowRange, Sized, on_host
from mvdask.stream.suspects import WILD_SPIKE


@dataclass(frozen=True)
class FoundMoves(Sized):
    tally: MoveTally = field(default_factory=MoveTally)
    parts: tuple[LargeMoves, ...] = ()

    def __add__(self, other: FoundMoves) -> FoundMoves:
        return FoundMoves(self.tally + other.tally, self.parts + other.parts)

    @property
    def moves(self) -> LargeMoves:
        fields = zip(*(vars(part).values() for part in self.parts), strict=True)
        moves = LargeMoves(*map(np.concatenate, fields))
        return moves.where(np.lexsort((moves.rows, moves.columns)))

    def deviations(self, first_row: int, rows: int) -> np.ndarray:
        """As the tally's, but without any wild move, however many of them an asset has."""
        moves, largest = self.moves, self.tally.moves
        keys = [(each.columns << 32) + each.rows for each in (moves, largest)]
        apart = np.isin(*keys) | (np.abs(moves.logs) > np.log(WILD_SPIKE))
        return replace(self.tally, moves=moves.where(apart)).deviations(first_row, rows)


class AllMoves(Reduction):
    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _Collector(row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 400 * assets


@dataclass
class _Collector:
    row_range: RowRange
    backend: Backend
    found: FoundMoves = field(default_factory=FoundMoves)

    def add(self, block: Block) -> None:
        values = on_host(block.host, self.backend)[:, : self.row_range.assets]
        first = self.row_range.start + block.rows.start
        rows, columns = np.nonzero((values > RISE) | (values < FALL))
        moves = LargeMoves(columns, first + rows, values[rows, columns].astype(float))
        self.found += FoundMoves(MoveTally.of(values, first), (moves,))

    def finish(self) -> FoundMoves:
        return self.found
