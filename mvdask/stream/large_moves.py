"""Each asset's few largest returns, among which wrong prices are looked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.backends import notes

# A large move multiplies or divides the price by more than this.
LARGE_RATIO = 1.25
RISE, FALL = LARGE_RATIO - 1, 1 / LARGE_RATIO - 1
MOST_PER_ASSET = notes.MOVES
STRIP_VALUES = 2**16


@dataclass(frozen=True)
class LargeMoves:
    """Returns above `RISE` or below `FALL`, sorted by column and then by the reader's row."""

    columns: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    @classmethod
    def largest(cls, columns: Any, rows: Any, values: Any) -> LargeMoves:
        """Each asset's `MOST_PER_ASSET` largest of these moves, without repeats."""
        given = cls(np.asarray(columns, int), np.asarray(rows, int), np.asarray(values, float))
        keys = (given.columns << 32) + given.rows
        # Sorted lists are joined, which a stable sort does in linear time.
        order = np.argsort(keys, kind="stable")
        moves = given.where(order[np.diff(keys[order], prepend=keys.min(initial=0) - 1) != 0])
        crowded = np.flatnonzero(np.bincount(moves.columns)[moves.columns] > MOST_PER_ASSET)
        many, is_kept = moves.where(crowded), np.ones(len(moves.rows), bool)
        by_size = np.lexsort((-np.abs(many.logs), many.columns))
        ranks = np.arange(len(crowded)) - np.searchsorted(many.columns, many.columns)
        is_kept[crowded[by_size]] = ranks < MOST_PER_ASSET
        return moves.where(is_kept)

    @classmethod
    def of(cls, block: np.ndarray, first_row: int, columns: np.ndarray) -> LargeMoves:
        """The large moves in these columns of a (time, asset) block."""
        if len(columns) == 0:
            return NO_MOVES
        chosen: np.ndarray | slice = columns
        if 8 * len(columns) > block.shape[1]:
            # Comparing every column costs less than gathering this many.
            columns, chosen = np.arange(columns[-1] + 1), slice(columns[-1] + 1)
        cells, height = [], max(STRIP_VALUES // len(columns), 1)
        for top in range(0, len(block), height):
            strip = block[top : top + height, chosen]
            cells.append(top * len(columns) + np.flatnonzero((strip > RISE) | (strip < FALL)))
        rows, places = np.divmod(np.concatenate(cells), len(columns))
        # Such moves are the rule for some assets, so they say nothing about those.
        if len(rows) > MOST_PER_ASSET * len(columns):
            is_rare = np.bincount(places)[places] <= max(MOST_PER_ASSET, len(block) // 20)
            rows, places = rows[is_rare], places[is_rare]
        return cls.largest(columns[places], first_row + rows, block[rows, columns[places]])

    @classmethod
    def noted(cls, noted: np.ndarray) -> LargeMoves:
        """The moves that a back end's `note_values` found."""
        bars, values = noted[notes.MOVE_BARS : notes.MOVE_VALUES], noted[notes.MOVE_VALUES :]
        places = np.nonzero(bars)
        return cls.largest(places[1], bars[places] - 1, values[places])

    @classmethod
    def joined(cls, parts: list[LargeMoves]) -> LargeMoves:
        parts = [part for part in parts if len(part.rows)]
        if len(parts) < 2:
            return parts[0] if parts else NO_MOVES
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls.largest(*map(np.concatenate, fields))

    def __add__(self, other: LargeMoves) -> LargeMoves:
        return self.joined([self, other])

    @property
    def logs(self) -> np.ndarray:
        """log(1 + return), finite even for a total loss."""
        return np.log(np.clip(1 + self.values, 1e-300, 1e300))

    def where(self, chosen: np.ndarray) -> LargeMoves:
        return LargeMoves(self.columns[chosen], self.rows[chosen], self.values[chosen])

    def renumbered(self, shift: int, columns: np.ndarray | None) -> LargeMoves:
        """With rows moved by `shift`, in a panel whose column j was `columns[j]` here."""
        places = self.columns
        if columns is not None:
            kept = np.flatnonzero(columns >= 0)
            places = np.append(kept, -1)[pd.Index(columns[kept]).get_indexer(places)]
        moves = self.where(places >= 0)
        return self.largest(places[places >= 0], moves.rows + shift, moves.values)

    def ordinary_deviations(
        self, squares: np.ndarray, counts: np.ndarray, first_row: int, weights: np.ndarray
    ) -> np.ndarray:
        """Each asset's root mean square return without these moves, from Σ w·r² and its count."""
        own = weights[self.rows - first_row] * self.values**2
        rest = squares - np.bincount(self.columns, own, len(squares))
        return np.sqrt(np.maximum(rest, 0.0) / (weights.mean() * np.maximum(counts, 1)))


NO_MOVES = LargeMoves(np.empty(0, int), np.empty(0, int), np.empty(0))
