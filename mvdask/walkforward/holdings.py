"""A backtest's books: what is held, how it drifts, and what trades cost."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.first_pass import Scan
from mvdask.mandate.aligned import Held, Terms
from mvdask.panel.calendar import label_text
from mvdask.portfolio.performance import STRATEGIES
from mvdask.stream.drift import Drift


def drifted(weights: np.ndarray, growth: np.ndarray, scan: Scan) -> Held:
    """The weights by the end of `scan`'s window. What has stopped trading there is now cash."""
    values = weights * growth
    if values.sum() <= 0:
        raise InputError("the portfolio has lost all its value: tighten the limits on shorts")
    return Held(np.where(scan.universe.is_delisted, 0.0, values / values.sum()))


class Ledger:
    """Of the portfolio, and of equal weights in the same universes, in that order."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self.rebalances: list[dict[str, Any]] = []
        # For each holding period, its bars × the two strategies.
        self.returns: list[np.ndarray] = []
        self.excluded: dict[Any, str] = {}
        # The portfolio's non-zero weights after and before each rebalance, by panel column.
        self._after: list[pd.Series] = []
        self._before: list[pd.Series] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def held(self, scan: Scan, strategy: int = 0) -> Held | None:
        """What the next rebalance, which is `scan`'s, starts from; None for cash."""
        if self._last is None:
            return self._terms.held
        return drifted(self._last[0][strategy], self._last[1], scan)

    def record(
        self, scan: Scan, weights: np.ndarray, drift: Drift, bars: pd.Index, facts: dict[str, Any]
    ) -> None:
        """A rebalance to `weights`, and the `bars` for which they were held."""
        cash = Held(np.zeros(weights.shape[1]))
        before = [self.held(scan, strategy) or cash for strategy in range(2)]
        rates = self._terms.rates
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
        self._last, self.excluded = (weights, drift.growth), scan.universe.excluded
        self.rebalances.append(
            {
                "window_start": scan.source.times[0],
                "assets": len(scan.universe.columns),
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
        assets, rows = self._terms.assets[table.index], np.split(table.to_numpy().T, 2)
        after, before = (pd.DataFrame(each, dates, assets) for each in rows)
        if (given := self._terms.previous) is not None:
            # What is not in the panel at all is sold at the first rebalance.
            others = given[~given.index.isin(assets)].to_frame(dates[0]).T
            if others.size:
                before = before.join(others.reindex(dates, fill_value=0.0))
                after = after.reindex(columns=before.columns, fill_value=0.0)
        return after, before


def _non_zero(weights: np.ndarray) -> pd.Series:
    held = np.flatnonzero(weights)
    return pd.Series(weights[held], held)
