"""Each asset's few largest returns, and the warning for those that look like wrong prices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.backends import notes
from mvdask.notices import is_first_mention, warn
from mvdask.panel.calendar import label_text
from mvdask.stream.suspects import MovedPanel, find_suspects

# A large move multiplies or divides the price by more than this.
LARGE_RATIO = 1.25
RISE, FALL = LARGE_RATIO - 1, 1 / LARGE_RATIO - 1
MOST_PER_ASSET = notes.MOVES
SUSPECTS_SHOWN = 4
# Ingest judges an asset's moves only if it writes this many of its returns.
LEAST_RETURNS = 20
STRIP_VALUES = 2**16
_SAID = {"spike": "and back", "split": "like a split", "jump": "and stays there"}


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


@dataclass(frozen=True)
class MoveTally:
    """What tells suspect prices, gathered from returns as they are written."""

    moves: LargeMoves = NO_MOVES
    # For each asset, once a block has been added.
    squares: Any = 0.0
    counts: Any = 0
    # The reader's row of each asset's first return.
    firsts: Any = np.iinfo(int).max

    @classmethod
    def of(cls, block: np.ndarray, first_row: int) -> MoveTally:
        squares, counts = np.zeros(block.shape[1]), np.zeros(block.shape[1], int)
        height = max(STRIP_VALUES // block.shape[1], 1)
        for top in range(0, len(block), height):
            strip = np.square(block[top : top + height], dtype=float)
            counts += len(strip) - np.isnan(strip).sum(axis=0, dtype=np.int32)
            squares += np.fmax(strip, 0.0, out=strip).sum(axis=0)
        moves = LargeMoves.of(block, first_row, np.flatnonzero(squares >= FALL**2))
        firsts = np.where(counts > 0, first_row, cls.firsts)
        late = np.flatnonzero(np.isnan(block[:1]).all(axis=0) & (counts > 0))
        firsts[late] += np.isnan(block[:, late]).argmin(axis=0) if len(late) else 0
        return cls(moves, squares, counts, firsts)

    def __add__(self, other: MoveTally) -> MoveTally:
        squares, counts = self.squares + other.squares, self.counts + other.counts
        firsts = np.minimum(self.firsts, other.firsts)
        return MoveTally(self.moves + other.moves, squares, counts, firsts)

    def deviations(self, first_row: int, rows: int) -> np.ndarray:
        """Each asset's ordinary deviation over the rows added, or NaN if it has too few returns."""
        found = self.moves.ordinary_deviations(self.squares, self.counts, first_row, np.ones(rows))
        return np.where(self.counts < LEAST_RETURNS, np.nan, found)

    def warn(self, times: pd.Index, first_row: int, assets: pd.Index, is_total: bool) -> None:
        """The blocks were the rows of `times` from `first_row` on."""
        if len(self.moves.rows):
            panel = MovedPanel(times, 0, assets, None if first_row else self.firsts, is_total)
            deviations = self.deviations(first_row, len(times) - first_row)
            warn_of_suspect_prices(self.moves, deviations, panel)


def note_named(asset: object, time: str) -> bool:
    """Note that a warning names the asset's move on this date. False if one has done so."""
    return is_first_mention(("move", str(asset), time[:10]))


def warn_of_suspect_prices(
    moves: LargeMoves, deviations: np.ndarray, panel: MovedPanel, held: np.ndarray | None = None
) -> None:
    """Name the spikes and the likely splits among `moves`, those of the largest holdings first.

    `deviations` and `held` cover all the assets. Those with a deviation of NaN are not in use.
    """
    moves, kinds = find_suspects(moves, deviations, panel)
    times, first_row, assets = panel.times, panel.first_row, panel.assets
    weights = np.zeros(len(assets)) if held is None else np.abs(held)
    suspects = np.lexsort((-np.abs(moves.logs), -weights[moves.columns]))
    # One example for each asset.
    suspects = suspects[np.sort(np.unique(moves.columns[suspects], return_index=True)[1])]
    examples = []
    for at in suspects[:SUSPECTS_SHOWN]:
        column, date = moves.columns[at], label_text(times[moves.rows[at] - first_row])
        name = repr(assets[[column]].tolist()[0]) + " (held)" * bool(weights[column])
        kind = _SAID[kinds[at]]
        if note_named(assets[column], date):
            examples.append(f"{name} moves {moves.values[at]:+,.0%} on {date}, {kind}")
    if not examples:
        return
    if more := len(suspects[SUSPECTS_SHOWN:]):
        examples.append(f"{more:,} more {'assets have' if more > 1 else 'asset has'} such moves")
    warn(
        f"suspect prices: {'; '.join(examples)}: real moves can look the same, but if these are "
        "wrong, correct them, or drop them with `max_move` when the files are read; `mvdask "
        "suspects SOURCE` or mvdask.suspect_prices(source) lists them all",
        "suspect prices",
    )
