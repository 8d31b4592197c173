"""Follows halts from one rebalance to the next, since a halt may be longer than a window."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.estimation.halts import delisting_row, halt_reasons
from mvdask.notices import warn
from mvdask.options.settings import BacktestSettings
from mvdask.panel.calendar import label_text
from mvdask.panel.source import Source
from mvdask.stream.moments import LastValues

NAMES_SHOWN = 3


@dataclass(frozen=True)
class TradingStatus:
    """For each of the panel's assets, as known at one rebalance."""

    # The reader's row of its last change of price.
    moved_row: np.ndarray
    is_halted: np.ndarray
    # Halted for so long that a holding counts as cash.
    is_delisted: np.ndarray
    # Its last returns in the window.
    last: LastValues

    @classmethod
    def unknown(cls, assets: int) -> TradingStatus:
        none = np.zeros(assets, bool)
        return cls(np.full(assets, -1), none, none, LastValues.none(assets))

    def following(
        self, panel: Source, window: Source, last: LastValues, settings: BacktestSettings
    ) -> TradingStatus:
        """The status at the next rebalance, from its `window` and that window's last returns."""
        is_halted = halt_reasons(window.times, window.offset, last, settings.max_stale) != ""
        # A new halt that fills the window counts from its start: no earlier bar has been searched.
        earlier = np.where(self.is_halted, self.moved_row, window.offset - 1)
        moved_row = np.where(last.moved_row < window.offset, earlier, last.moved_row)
        row = delisting_row(panel.times[: window.stop - panel.offset], settings.delist_after)
        is_delisted = is_halted & (moved_row < panel.offset + row)
        return TradingStatus(moved_row, is_halted, is_delisted, last)


def halted_at_fill(bars: Source, last: LastValues, max_stale: int) -> np.ndarray:
    """For each asset, whether an order cannot fill at the close of these bars' last.

    Unless `max_stale` allows old prices, a fill needs a return on that very bar.
    """
    is_halted = halt_reasons(bars.times, bars.offset, last, max_stale) != ""
    return is_halted if max_stale else is_halted | (last.row < bars.stop - 1)


class HaltLog:
    """The portfolio's halted holdings, for one warning of each kind when the backtest ends."""

    def __init__(self, assets: pd.Index) -> None:
        self._assets = assets
        # By column, the first rebalance at which it was frozen, or was turned to cash.
        self._frozen: dict[int, Any] = {}
        self._cashed: dict[int, Any] = {}
        # Those turned to cash whose price moved afterwards.
        self._resumed: dict[int, Any] = {}
        # By column, the first fill at which its order lapsed.
        self._unfilled: dict[int, Any] = {}

    def note(
        self, date: Any, frozen: np.ndarray, cashed: dict[int, float], growth: np.ndarray
    ) -> None:
        """Note one rebalance's halted holdings, and each asset's `growth` until the next."""
        for column in frozen:
            self._frozen.setdefault(column, date)
        self._cashed |= dict.fromkeys(cashed, date)
        self._resumed |= {at: when for at, when in self._cashed.items() if growth[at] != 1}

    def note_unfilled(self, date: Any, columns: np.ndarray) -> None:
        for column in columns:
            self._unfilled.setdefault(column, date)

    def warn(self) -> None:
        parts = []
        if self._frozen:
            parts.append(f"kept as they were at a rebalance: {self._listed(self._frozen)}")
        if self._unfilled:
            parts.append(f"left with their orders unfilled: {self._listed(self._unfilled)}")
        if self._cashed:
            parts.append(f"turned to cash at their last value: {self._listed(self._cashed)}")
        if parts:
            message = f"holdings that could not be traded were {'; and '.join(parts)}"
            warn(f"{message}: see `max_stale` and `delist_after`")
        if self._resumed:
            warn(
                "the returns lack the move of holdings that traded again after they were turned "
                f"to cash: {self._listed(self._resumed)}: lengthen `delist_after`"
            )

    def _listed(self, dates: dict[int, Any]) -> str:
        shown = list(dates)[:NAMES_SHOWN]
        pairs = zip(self._assets[shown].tolist(), shown, strict=True)
        more = f" and {len(dates) - len(shown):,} more" if len(dates) > len(shown) else ""
        return ", ".join(f"{name!r} ({label_text(dates[at])})" for name, at in pairs) + more
