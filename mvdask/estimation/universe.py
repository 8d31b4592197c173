"""Which assets a window may hold, by the rules in docs/data.md."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.halts import halt_reasons
from mvdask.options.settings import Settings
from mvdask.stream.moments import MomentSums

# A model with factors estimates an asset on the bars that it has, if there are this many.
FEWEST_RETURNS = 20
OUTSIDE = "outside the universe"


class Account(NamedTuple):
    """What one mandate asks of a window's universe. The arrays cover the panel's assets."""

    settings: Settings
    # These are kept even if they are halted, as such a holding cannot be sold.
    may_hold: np.ndarray | None = None
    benchmark: np.ndarray | None = None
    is_member: np.ndarray | None = None


@dataclass(frozen=True)
class Universe:
    """The assets that one account's portfolio may have a weight in, for one window."""

    # The assets kept: their columns in the panel, and their names.
    columns: np.ndarray
    assets: pd.Index
    # Asset to reason.
    excluded: dict[Any, str]
    # For each of the panel's assets: it cannot be traded on the window's last date.
    is_halted: np.ndarray
    # The halted assets that are kept because they may be held, each with why it is halted.
    frozen: dict[Any, str]
    # For each of the panel's assets, if the user gave a `universe`. Of the others, only those in
    # the benchmark and the frozen ones are kept.
    is_member: np.ndarray | None = None
    # How many the data rules excluded and why, and how to keep them.
    summary: str = ""
    cure: str = ""

    @property
    def can_trade(self) -> np.ndarray:
        """For each asset kept: it may be bought."""
        return ~self.is_frozen & (True if self.is_member is None else self.is_member[self.columns])

    @property
    def is_frozen(self) -> np.ndarray:
        """For each asset kept: its weight cannot change."""
        return self.is_halted[self.columns]

    def excluded_given(self, held: np.ndarray) -> dict[Any, str]:
        """The excluded assets, counting the frozen ones that these weights do not hold."""
        pairs = zip(self.frozen.items(), held[self.columns[self.is_frozen]], strict=True)
        return self.excluded | dict(item for item, weight in pairs if weight == 0)

    def widened(self, portfolios: np.ndarray) -> np.ndarray:
        """Pad these portfolios, a row each, with zeros to cover all the panel's assets."""
        wide = np.zeros((len(portfolios), len(self.is_halted)))
        wide[:, self.columns] = portfolios
        return wide


def select(
    times: pd.Index, assets: pd.Index, first_row: int, moments: MomentSums, account: Account
) -> Universe:
    """Apply the data rules to a window's moments, and keep the assets that pass."""
    settings, may_hold, benchmark, is_member = account
    last, min_coverage = moments.last, settings.min_coverage
    halts = halt_reasons(times, first_row, last, settings.max_stale)
    is_halted, is_sparse = halts != "", moments.count / len(times) < min_coverage
    is_brief = np.zeros(len(assets), bool)
    if settings.estimates.has_factors:
        is_brief = moments.count < min(FEWEST_RETURNS, 0.9 * len(times))
        is_sparse &= True if benchmark is None else benchmark == 0
    is_member = np.ones(len(assets), bool) if is_member is None else is_member
    is_outside = ~is_member & (True if benchmark is None else benchmark == 0)
    reasons = np.select(
        [is_outside, is_sparse, is_brief, last.changed_row < first_row],
        [
            OUTSIDE,
            f"returns in under {100 * min_coverage:g}% of the bars",
            f"under {FEWEST_RETURNS} returns",
            "constant returns",
        ],
        default=halts,
    )
    is_frozen = is_halted & (False if may_hold is None else may_hold)
    is_kept = (reasons == "") | is_frozen
    columns, dropped = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    excluded = dict(zip(assets[dropped].tolist(), reasons[dropped].tolist(), strict=True))
    frozen = dict(zip(assets[is_frozen].tolist(), halts[is_frozen].tolist(), strict=True))
    is_empty = not (is_kept & is_member & ~is_frozen).any()
    causes = Counter((excluded | frozen if is_empty else excluded).values())
    del causes[OUTSIDE]
    tally = "; ".join(f"{n:,} with {why}" for why, n in causes.items())
    summary = f"excluded {causes.total():,} of {(~is_outside).sum():,} assets ({tally})"
    cure = "lower `min_coverage`, or move `start` and `end` to where they trade"
    if (is_halted & (reasons == halts)).any():
        cure = f"raise `max_stale`, {cure}"
    if is_empty:
        raise InputError(f"no asset is left: {summary}; {cure}")
    return Universe(columns, assets[columns], excluded, is_halted, frozen, is_member, summary, cure)
