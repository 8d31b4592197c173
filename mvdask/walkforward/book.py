"""One strategy's book in a backtest: how it drifts, and how its orders wait and fill."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mvdask.errors import InputError
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.trading import Holdings
from mvdask.panel.source import Source
from mvdask.solver.costs import Costs
from mvdask.stream.drift import Drift
from mvdask.walkforward.halts import TradingStatus


class Leg(NamedTuple):
    """Bars in which nothing is traded, under the mandate of the rebalance before them."""

    bars: Source
    drift: Drift
    mandate: AlignedMandate
    periods_per_year: float
    # Under a lag, the assets that cannot be traded at its end.
    is_halted: np.ndarray | None


class Order(NamedTuple):
    """The weights that a rebalance chose, to be traded to just before the reader's row `fill`."""

    weights: np.ndarray
    fill: int
    # The assets that were halted when it chose. They have no order, even if they trade again.
    is_frozen: np.ndarray


class Trade(NamedTuple):
    """An order as it was filled. The figures are shares of wealth."""

    before: np.ndarray
    after: np.ndarray
    turnover: float
    cost: float
    # For each asset, the order that a halt kept from filling.
    unfilled: np.ndarray


@dataclass(frozen=True)
class Book:
    """What a strategy holds at one close, as shares of its wealth then."""

    holdings: Holdings
    # The positions at their value when they were last traded, on which shorts pay their fee.
    basis: np.ndarray
    # The fees since then. They are paid at the next trade, so the cash earns interest until then.
    owed: float = 0.0
    orders: tuple[Order, ...] = ()
    # What was traded at this close. Its cost comes out of the next bar's return.
    trade: Trade | None = None

    @classmethod
    def of(cls, holdings: Holdings) -> Book:
        return cls(holdings, holdings.weights)

    @property
    def cost(self) -> float:
        """What this close's trade cost, as a share of the wealth before it."""
        return self.trade.cost if self.trade else 0.0

    def at(self, status: TradingStatus) -> Book:
        """The book at a rebalance, with the delisted holdings as cash."""
        holdings = self.holdings.cashed(status.is_delisted)
        return replace(self, holdings=holdings, basis=self.basis * ~status.is_delisted)

    def start(self, status: TradingStatus) -> Holdings:
        """What a rebalance starts from. It counts on orders that wait, except in halted assets."""
        held = self.holdings.cashed(status.is_delisted)
        if not self.orders:
            return held
        ordered = self.orders[-1].weights
        weights = np.where(status.is_halted, held.weights, ordered)
        return Holdings(weights, unspent=float(ordered.sum() - weights.sum()))

    def ordering(
        self, weights: np.ndarray, wait: tuple[int, int], status: TradingStatus, rates: Costs
    ) -> Book:
        """The book after a rebalance chose `weights`. `wait` has the rows of it and its fill."""
        book, (now, fill) = self.at(status), wait
        if fill == now:
            return book._traded(weights, status.is_halted, rates, np.zeros(len(weights)), 0.0)
        return replace(book, orders=(*book.orders, Order(weights, fill, status.is_halted)))

    def carry(self, leg: Leg, bars: Any) -> tuple[Any, Any]:
        """The interest on cash, and the fees on shorts, after so many bars of a leg."""
        carry, year = leg.mandate.carry, leg.periods_per_year
        cash = 1 - self.holdings.weights.sum() + self.owed
        return cash * carry.interest(bars, year), carry.fee(self.basis) * bars / year

    def through(self, leg: Leg) -> Book:
        """The book at the leg's end, after any order that is due there."""
        held, (interest, fee) = self.holdings, self.carry(leg, leg.bars.periods)
        weights, wealth = drifted(held.weights, leg.drift.growth, interest - fee)
        held = replace(held, weights=weights, unspent=held.unspent / wealth)
        book = Book(held, self.basis / wealth, (self.owed + fee) / wealth, self.orders)
        if not self.orders or self.orders[0].fill != leg.bars.stop:
            return book
        assert leg.is_halted is not None
        order, book = self.orders[0], replace(book, orders=self.orders[1:])
        is_stuck = order.is_frozen | leg.is_halted
        weights = _filled(order.weights, held.weights, is_stuck)
        unfilled = (order.weights - held.weights) * (leg.is_halted & ~order.is_frozen)
        unspent = float(order.weights.sum() - weights.sum())
        return book._traded(weights, is_stuck, leg.mandate.rates, unfilled, unspent)

    def _traded(
        self,
        weights: np.ndarray,
        is_halted: np.ndarray,
        rates: Costs,
        unfilled: np.ndarray,
        unspent: float,
    ) -> Book:
        turnover, cost = self.holdings.trade(weights, rates)
        bought = after_costs(weights, cost, is_halted)
        trade = Trade(self.holdings.weights, weights, turnover, cost, unfilled)
        return Book(Holdings(bought, unspent=unspent), bought, 0.0, self.orders, trade)


def drifted(weights: np.ndarray, growth: np.ndarray, carry: float) -> tuple[np.ndarray, float]:
    """The weights after this growth, and what 1 of wealth has become. `carry` adds to the cash."""
    values = weights * growth
    if (wealth := values.sum() + (1 - weights.sum()) + carry) <= 0:
        raise InputError("the portfolio has lost all its value: tighten the limits on shorts")
    return values / wealth, wealth


def _filled(target: np.ndarray, held: np.ndarray, is_stuck: np.ndarray) -> np.ndarray:
    """The weights after trading all that can be. A sale that fails is not made up by borrowing."""
    weights = np.where(is_stuck, held, target)
    purchases = np.maximum(weights - held, 0.0)
    if (lacking := weights.sum() - max(target.sum(), 1.0)) > 0 and purchases.any():
        weights -= purchases * min(lacking / purchases.sum(), 1.0)
    return weights


def after_costs(weights: np.ndarray, cost: float, is_halted: np.ndarray) -> np.ndarray:
    """Shares of the wealth that is left after trading to `weights`. Halted holdings pay no part."""
    if not weights[is_halted].any():
        return weights
    free = weights[~is_halted].sum()
    if abs(weights.sum() - 1) > 1e-9 and cost < 1:
        return np.where(is_halted, weights / (1 - cost), weights)
    if not 0 < cost < min(free, 1):
        return weights
    return np.where(is_halted, weights, weights * (1 - cost / free)) / (1 - cost)
