"""A backtest's books: what is held, how it drifts, and what trades cost."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.universe import Universe
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.trading import Holdings
from mvdask.panel.calendar import label_text
from mvdask.solver.costs import Costs
from mvdask.stream.drift import Drift
from mvdask.walkforward.halts import HaltLog, TradingStatus

STRATEGIES = ["portfolio", "equal_weight"]


def drifted(
    weights: np.ndarray, growth: np.ndarray, carry: float, status: TradingStatus
) -> Holdings:
    """The holdings at the next rebalance, which has this `status`. `carry` is added to the cash."""
    values = weights * growth
    if (wealth := values.sum() + (1 - weights.sum()) + carry) <= 0:
        raise InputError("the portfolio has lost all its value: tighten the limits on shorts")
    return Holdings(values / wealth).cashed(status.is_delisted)


def target_weights(universe: Universe, x: np.ndarray, before: list[Holdings]) -> np.ndarray:
    """Both strategies' new weights over all the panel's assets, with halted holdings kept."""
    frozen = np.where(universe.is_halted, [each.weights for each in before], 0.0)
    can_trade = universe.can_trade
    equal = can_trade * (1 - frozen[1].sum()) / can_trade.sum()
    weights = universe.widened(np.stack([x, equal]))
    assert np.allclose(weights[0, universe.is_halted], frozen[0, universe.is_halted], 0, 1e-8)
    return np.where(universe.is_halted, frozen, weights)


def after_costs(
    weights: np.ndarray, before: Holdings, status: TradingStatus, rates: Costs
) -> np.ndarray:
    """Shares of the wealth that is left after trading to `weights`. Halted holdings pay no part."""
    if not weights[status.is_halted].any():
        return weights
    cost, free = before.trade(weights, rates)[1], weights[~status.is_halted].sum()
    if abs(weights.sum() - 1) > 1e-9 and cost < 1:
        return np.where(status.is_halted, weights / (1 - cost), weights)
    if not 0 < cost < min(free, 1):
        return weights
    return np.where(status.is_halted, weights, weights * (1 - cost / free)) / (1 - cost)


class Ledger:
    """Keeps the accounts of two strategies: the portfolio, and equal weights in its universes."""

    def __init__(self, mandate: AlignedMandate) -> None:
        self._mandate = mandate
        self.rebalances: list[dict[str, Any]] = []
        # For each holding period, its bars × the two strategies.
        self.returns: list[np.ndarray] = []
        self.benchmark_returns: list[np.ndarray] = []
        self.excluded: dict[Any, str] = {}
        self.halts = HaltLog(mandate.assets)
        # The portfolio's non-zero weights after and before each rebalance, by panel column.
        self._after: list[pd.Series] = []
        self._before: list[pd.Series] = []
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @property
    def has_holdings(self) -> bool:
        """False before the first rebalance, unless previous weights were given."""
        return self._last is not None or self._mandate.held is not None

    def held(self, status: TradingStatus) -> list[Holdings]:
        """What each strategy starts from at the next rebalance, which has this `status`."""
        if self._last is None:
            given = self._mandate.held or Holdings(self._mandate.held_weights)
            return [given.cashed(status.is_delisted)] * len(STRATEGIES)
        bought, growth, carry = self._last
        return [drifted(row, growth, gain, status) for row, gain in zip(bought, carry, strict=True)]

    def record(
        self,
        mandate: AlignedMandate,
        window: WindowStatistics,
        status: TradingStatus,
        weights: np.ndarray,
        bought: np.ndarray,
        drift: Drift,
        bars: pd.Index,
        facts: dict[str, Any],
    ) -> None:
        """Book a rebalance to `weights`, which are `bought` after costs and held for these `bars`.

        After the two strategies, `drift` may have the benchmark.
        """
        before, rates, universe = self.held(status), mandate.rates, window.universe
        turnover, cost = np.transpose([before[s].trade(weights[s], rates) for s in range(2)])
        elapsed, per_year = np.arange(len(bars)) + 1, window.periods_per_year
        carry = np.transpose([mandate.carry.after(row, elapsed, per_year) for row in bought])
        values = (1 - cost) * (1 + drift.gains[:, :2] + carry)
        for row, strategy in np.argwhere(values <= 0)[:1]:
            raise InputError(
                f"the strategy {STRATEGIES[strategy]!r} has lost all its value by "
                f"{label_text(bars[row])}: tighten the limits on shorts, or check that bar"
            )
        self.returns.append(values / np.concatenate([np.ones((1, 2)), values[:-1]]) - 1)
        for value in 1 + drift.gains.T[2:]:
            self.benchmark_returns.append(value / np.append(1.0, value[:-1]) - 1)
        self._after.append(_non_zero(weights[0]))
        self._before.append(_non_zero(before[0].weights))
        self._last = bought, drift.growth, carry[-1]
        self.excluded = universe.excluded_given(weights[0])
        frozen = np.flatnonzero(weights[0] * status.is_halted)
        self.halts.note(window.times[-1], frozen, before[0].delisted, drift.growth)
        self.rebalances.append(
            {
                "window_start": window.times[0],
                "assets": len(self._mandate.assets) - len(self.excluded),
                "excluded": len(self.excluded),
                "holdings": len(self._after[-1]),
                **facts,
                "turnover": turnover[0],
                "cost": cost[0],
                "equal_weight_turnover": turnover[1],
                "equal_weight_cost": cost[1],
                "frozen": len(frozen),
                "borrow_cost": mandate.carry.fee(bought[0]) * len(bars) / per_year,
            }
        )

    def tables(self, dates: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The weights after and before each rebalance, over the assets that were ever held."""
        table = pd.concat(self._after + self._before, axis=1).sort_index().fillna(0.0)
        assets, rows = self._mandate.assets[table.index], np.split(table.to_numpy().T, 2)
        after, before = (pd.DataFrame(each, dates, assets) for each in rows)
        if (given := self._mandate.previous) is not None:
            # What is not in the panel at all is sold at the first rebalance.
            others = given[~given.index.isin(self._mandate.assets)].to_frame(dates[0]).T
            if others.size:
                before = before.join(others.reindex(dates, fill_value=0.0))
                after = after.reindex(columns=before.columns, fill_value=0.0)
        return after, before


def _non_zero(weights: np.ndarray) -> pd.Series:
    held = np.flatnonzero(weights)
    return pd.Series(weights[held], held)
