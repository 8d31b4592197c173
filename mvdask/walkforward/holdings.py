"""A backtest's books: what is held, how it drifts, and what trades cost."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.statistics import WindowStatistics
from mvdask.mandate.aligned import AlignedMandate, Holdings
from mvdask.panel.calendar import label_text
from mvdask.stream.drift import Drift

STRATEGIES = ["portfolio", "equal_weight"]


def drifted(weights: np.ndarray, growth: np.ndarray, window: WindowStatistics) -> Holdings:
    """The weights by the end of `window`'s window. What has stopped trading there is now cash."""
    values = weights * growth
    if values.sum() <= 0:
        raise InputError("the portfolio has lost all its value: tighten the limits on shorts")
    return Holdings(np.where(window.universe.is_delisted, 0.0, values / values.sum()))


class Accounts:
    """Keeps the accounts of two strategies: the portfolio, and equal weights in its universes."""

    def __init__(self, mandate: AlignedMandate) -> None:
        self._mandate = mandate
        self.rebalances: list[dict[str, Any]] = []
        # For each holding period, its bars × the two strategies.
        self.returns: list[np.ndarray] = []
        self.excluded: dict[Any, str] = {}
        # The portfolio's non-zero weights after and before each rebalance, by panel column.
        self._after: list[pd.Series] = []
        self._before: list[pd.Series] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def held(self, window: WindowStatistics, strategy: int = 0) -> Holdings | None:
        """What the next rebalance, which is `window`'s, starts from; None for cash."""
        if self._last is None:
            return self._mandate.held
        return drifted(self._last[0][strategy], self._last[1], window)

    def record(
        self,
        window: WindowStatistics,
        weights: np.ndarray,
        drift: Drift,
        bars: pd.Index,
        facts: dict[str, Any],
    ) -> None:
        """A rebalance to `weights`, and the `bars` for which they were held."""
        cash = Holdings(np.zeros(weights.shape[1]))
        before = [self.held(window, strategy) or cash for strategy in range(2)]
        rates = self._mandate.rates
        turnover, cost = np.transpose([before[s].trade(weights[s], rates) for s in range(2)])
        values = (1 - cost) * (1 + drift.gains)
        for row, strategy in np.argwhere(values <= 0)[:1]:
            raise InputError(
                f"the strategy {STRATEGIES[strategy]!r} has lost all its value by "
                f"{label_text(bars[row])}: tighten the limits on shorts, or check that bar"
            )
        self.returns.append(values / np.concatenate([np.ones((1, 2)), values[:-1]]) - 1)
        self._after.append(_non_zero(weights[0]))
        self._before.append(_non_zero(before[0].weights))
        self._last, self.excluded = (weights, drift.growth), window.universe.excluded
        self.rebalances.append(
            {
                "window_start": window.times[0],
                "assets": len(window.universe.columns),
                "excluded": len(self.excluded),
                "holdings": len(self._after[-1]),
                **facts,
                "turnover": turnover[0],
                "cost": cost[0],
                "equal_weight_turnover": turnover[1],
                "equal_weight_cost": cost[1],
            }
        )

    def tables(self, dates: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The weights after and before each rebalance, over the assets that were ever held."""
        table = pd.concat(self._after + self._before, axis=1).sort_index().fillna(0.0)
        assets, rows = self._mandate.assets[table.index], np.split(table.to_numpy().T, 2)
        after, before = (pd.DataFrame(each, dates, assets) for each in rows)
        if (given := self._mandate.previous) is not None:
            # What is not in the panel at all is sold at the first rebalance.
            others = given[~given.index.isin(assets)].to_frame(dates[0]).T
            if others.size:
                before = before.join(others.reindex(dates, fill_value=0.0))
                after = after.reindex(columns=before.columns, fill_value=0.0)
        return after, before


def _non_zero(weights: np.ndarray) -> pd.Series:
    held = np.flatnonzero(weights)
    return pd.Series(weights[held], held)
