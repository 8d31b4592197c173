"""The warning that names suspect prices, and the tally of moves that an ingest makes for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.notices import is_first_mention, warn
from mvdask.panel.calendar import label_text
from mvdask.stream.large_moves import FALL, NO_MOVES, STRIP_VALUES, LargeMoves
from mvdask.stream.suspects import MovedPanel, find_suspects

SUSPECTS_SHOWN = 4
# Ingest judges an asset's moves only if it writes this many of its returns.
LEAST_RETURNS = 20
_SAID = {"spike": "and back", "split": "like a split", "jump": "and stays there"}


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
