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

    @classmethod
    def unknown(cls, assets: int) -> TradingStatus:
        return cls(np.full(assets, -1), np.zeros(assets, bool), np.zeros(assets, bool))

    def following(
        self, panel: Source, window: Source, last: LastValues, settings: BacktestSettings
    ) -> TradingStatus:
        """The status at the next rebalance, from its `window` and that window's last returns."""
        is_halted = halt_reasons(window.times, window.offset, last, settings.max_stale) != ""
        # A new halt that fills the window counts from its start: no earlier bar has been searched.
        earlier = np.where(self.is_halted, self.moved_row, window.offset - 1)
        moved_row = np.where(last.moved_row < window.offset, earlier, last.moved_row)
        row = delisting_row(panel.times[: window.stop - panel.offset], settings.delist_after)
        return TradingStatus(moved_row, is_halted, is_halted & (moved_row < panel.offset + row))


class HaltLog:
    """The portfolio's halted holdings, for one warning of each kind when the backtest ends."""

    def __init__(self, assets: pd.Index) -> None:
        self._assets = assets
        # By column, the first rebalance at which it was frozen, or was turned to cash.
        self._frozen: dict[int, Any] = {}
        self._cashed: dict[int, Any] = {}
        # Those turned to cash whose price moved afterwards.
        self._resumed: dict[int, Any] = {}

    def note(
        self, date: Any, frozen: np.ndarray, cashed: dict[int, float], growth: np.ndarray
    ) -> None:
        """Note one rebalance's halted holdings, and each asset's `growth` until the next."""
        for column in frozen:
            self._frozen.setdefault(column, date)
        self._cashed |= dict.fromkeys(cashed, date)
        self._resumed |= {at: when for at, when in self._cashed.items() if growth[at] != 1}

    def warn(self) -> None:
        parts = []
        if self._frozen:
            parts.append(f"kept as they were at a rebalance: {self._listed(self._frozen)}")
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
