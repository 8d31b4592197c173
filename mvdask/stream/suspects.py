"""Tells which large moves look like wrong prices: spikes, and splits that were not adjusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvdask.panel.calendar import DAY, wall_clock
from mvdask.panel.source import Source
from mvdask.stream.large_moves import LargeMoves

# A suspect move is at least this many of the asset's ordinary standard deviations.
LEAST_DEVIATIONS = 6
# Markets often move a price by less than this ratio, so such a move needs twice as many.
COMMON_RATIO = 1.55
# They seldom move it by this one and back, or by this one for good.
WILD_SPIKE, WILD_JUMP = 3, 8
# A spike is undone within this many bars.
SPIKE_BARS = 5
LISTING_DATES = 5
# Where real jumps abound, only an asset as calm as this can show a split.
CALM = 0.035
_LEAST_DECOYS = 5


@dataclass(frozen=True)
class MovedPanel:
    """The panel that some moves are of. Row 0 of `times` is the reader's `first_row`."""

    times: pd.Index
    first_row: int
    assets: pd.Index
    # The reader's row of each asset's first return, if that is known.
    listed: np.ndarray | None = None
    # A vendor gave these as returns, which count splits already.
    is_total: bool = False

    @classmethod
    def of(cls, panel: Source) -> MovedPanel:
        return cls(panel.times, panel.offset, panel.assets, panel.listed, panel.is_total)

    def ages(self, moves: LargeMoves) -> np.ndarray:
        """For each move, the dates since its asset listed. Infinite if it was there all along."""
        if self.listed is None:
            return np.full(len(moves.rows), np.inf)
        dates = np.arange(len(self.times))
        if isinstance(self.times, pd.DatetimeIndex):
            dates = np.unique(wall_clock(self.times) // DAY, return_inverse=True)[1]
        firsts = np.clip(self.listed[moves.columns] - self.first_row, 0, len(dates) - 1)
        return np.where(firsts > 0, dates[moves.rows - self.first_row] - dates[firsts], np.inf)


def find_suspects(
    moves: LargeMoves, deviations: np.ndarray, panel: MovedPanel
) -> tuple[LargeMoves, np.ndarray]:
    """The suspect moves, and the kind of each: "spike", "split", or in total returns "jump".

    `deviations` covers all the assets. Those with NaN are not in use.
    """
    moves = moves.where(~np.isnan(deviations[moves.columns]) & (moves.values > -1))
    if not len(moves.rows):
        return moves, np.empty(0, str)
    logs, usual, ages = moves.logs, deviations[moves.columns], panel.ages(moves)
    sizes = np.abs(logs)
    is_extreme = sizes > 2 * LEAST_DEVIATIONS * usual
    company, assets = _company(moves), np.count_nonzero(~np.isnan(deviations))
    is_shared = company > max(2, assets // 10)
    is_clear = (sizes > LEAST_DEVIATIONS * usual) & (sizes > np.log(COMMON_RATIO)) & ~is_shared
    is_clear = (is_clear | is_extreme) & (ages > 0)
    is_settled = ages >= LISTING_DATES
    # The asset has no other move of half the size, or has three or more.
    is_lone, is_habit = 2 * _ranked_size(moves, 2) <= sizes, 2 * _ranked_size(moves, 4) > sizes

    # Each move's distance in bars from the asset's next, and what the two come to.
    apart = np.append(np.where(np.diff(moves.columns), np.inf, np.diff(moves.rows)), np.inf)
    net, is_followed = np.abs(logs + np.roll(logs, -1)), apart <= SPIKE_BARS
    is_undone = is_followed & (net < sizes / 4)
    is_second_leg = np.roll(is_undone, 1)
    # After a bad price the asset is where ordinary bars would have taken it. A real leap fades.
    noise = usual * np.sqrt(np.minimum(apart, SPIKE_BARS) + 1)
    is_exact = net < np.maximum(np.where(is_habit, 1, 3) * noise, 0.002)

    is_turmoil = is_followed & (2 * np.roll(sizes, -1) > sizes)
    is_turmoil |= np.roll(is_followed, 1) & (2 * np.roll(sizes, 1) > sizes)
    # Prices do double in a bar, and splits that raise them are rare.
    may_split = is_clear & is_settled & ~(is_turmoil | is_habit)
    may_split &= is_extreme | (logs < 0) | (sizes > np.log(3.5))
    may_split &= sizes < np.log(WILD_JUMP)
    slack = np.clip(3 * usual, 0.03, 0.1)
    is_split = may_split & _is_whole(logs, slack)
    # As many moves beside the ratios of splits as at them show that those at them are chance.
    beside = [_is_whole(logs + shift * slack * np.sign(logs), slack) for shift in (-2, 2)]
    decoys = sum(np.count_nonzero(may_split & ~is_split & each) for each in beside) / 2
    if decoys >= max(_LEAST_DECOYS, np.count_nonzero(is_split) / 3):
        is_split &= is_lone & is_extreme & (usual < CALM) & _is_whole(logs, np.maximum(usual, 0.01))
        is_ordinary_bar = company <= max(2, assets // 50)
        is_split &= is_ordinary_bar
        is_exact &= is_ordinary_bar & ~is_habit & (net < np.maximum(noise, 0.002))

    is_spike = is_undone & ((is_exact & is_settled) | (sizes > np.log(WILD_SPIKE)))
    is_wild = (sizes > np.log(WILD_JUMP)) & ~is_undone & ~is_second_leg
    is_suspect = is_clear & (is_spike | is_wild | (is_split & (not panel.is_total)))
    kinds = np.where(is_spike[is_suspect], "spike", "jump" if panel.is_total else "split")
    return moves.where(is_suspect), kinds


def _company(moves: LargeMoves) -> np.ndarray:
    """For each move, how many assets make a large one the same way in that bar."""
    _, bars, counts = np.unique(
        2 * moves.rows + (moves.values > 0), return_inverse=True, return_counts=True
    )
    return counts[bars]


def _ranked_size(moves: LargeMoves, rank: int) -> np.ndarray:
    """For each move, the size of its asset's `rank`-th largest, or 0 if there are fewer."""
    sizes = np.abs(moves.logs)
    ranked = np.append(sizes[np.lexsort((-sizes, moves.columns))], 0.0)
    places = np.searchsorted(moves.columns, moves.columns) + rank - 1
    return ranked[
        np.where(places < np.searchsorted(moves.columns, moves.columns, "right"), places, -1)
    ]


def _is_whole(logs: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Whether the price changes by a whole ratio, or falls as in 3 for 2, give or take `slack`."""
    sizes = np.abs(logs)
    whole = np.log(np.maximum(np.round(np.exp(sizes)), 2))
    return (np.abs(sizes - whole) < slack) | (np.abs(logs + np.log(1.5)) < slack / 2)
