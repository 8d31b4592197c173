"""A backtest's accounts: each bar's return, each rebalance's trades, and what they cost."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.universe import Universe
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.trading import Holdings
from mvdask.panel.calendar import label_text
from mvdask.walkforward.book import Book, Leg
from mvdask.walkforward.contributions import Contributions
from mvdask.walkforward.halts import HaltLog, TradingStatus
from mvdask.walkforward.periods import Period

STRATEGIES = ["portfolio", "equal_weight"]
# A smaller order is the solver's rounding.
SMALLEST_ORDER = 1e-9


def target_weights(universe: Universe, x: np.ndarray, before: list[Holdings]) -> np.ndarray:
    """Both strategies' new weights over all the panel's assets, with halted holdings kept."""
    frozen = np.where(universe.is_halted, [each.weights for each in before], 0.0)
    can_trade = universe.can_trade
    equal = can_trade * (1 - frozen[1].sum()) / can_trade.sum()
    weights = universe.widened(np.stack([x, equal]))
    assert np.allclose(weights[0, universe.is_halted], frozen[0, universe.is_halted], 0, 1e-8)
    return np.where(universe.is_halted, frozen, weights)


class Ledger:
    """Keeps the accounts of two strategies: the portfolio, and equal weights in its universes."""

    def __init__(self, mandate: AlignedMandate) -> None:
        self._mandate = mandate
        self.rebalances: list[dict[str, Any]] = []
        # For each leg, its bars × the two strategies.
        self.returns: list[np.ndarray] = []
        self.benchmark_returns: list[np.ndarray] = []
        self.excluded: dict[Any, str] = {}
        self.halts = HaltLog(mandate.assets)
        self.contributions = Contributions(len(mandate.assets))
        self.books = [Book.of(mandate.held or Holdings(mandate.held_weights))] * len(STRATEGIES)
        # The portfolio's non-zero weights as chosen, and after and before each fill, by column.
        self._chosen: list[pd.Series] = []
        self._after: list[pd.Series] = []
        self._before: list[pd.Series] = []

    @property
    def has_holdings(self) -> bool:
        """False before the first rebalance, unless previous weights were given."""
        return bool(self.rebalances) or self._mandate.held is not None

    def held(self, status: TradingStatus) -> list[Holdings]:
        """What each strategy starts from at the next rebalance, which has this `status`."""
        return [book.start(status) for book in self.books]

    def may_hold(self, status: TradingStatus) -> np.ndarray:
        """For each asset, whether the portfolio holds it or has it on order."""
        book = self.books[0]
        rows = [book.holdings.weights, *(order.weights for order in book.orders)]
        return np.any(rows, axis=0) & ~status.is_delisted

    def record(
        self, period: Period, weights: np.ndarray, legs: list[Leg], facts: dict[str, Any]
    ) -> None:
        """Book a rebalance that chose `weights`, and the `legs` until the next.

        After the two strategies, the legs' gains may have the benchmark.
        """
        (mandate, window), status = period.question, period.status
        cashed = self.books[0].at(status).holdings.delisted
        self.books = list(map(period.ordering, self.books, weights))
        self.excluded = window.universe.excluded_given(weights[0])
        frozen = np.flatnonzero(weights[0] * status.is_halted)
        growth = np.prod([leg.drift.growth for leg in legs], axis=0)
        self.halts.note(window.times[-1], frozen, cashed, growth)
        if period.is_lagged:
            self._chosen.append(_non_zero(weights[0]))
        self.rebalances.append(
            {
                "window_start": window.times[0],
                "assets": len(self._mandate.assets) - len(self.excluded),
                "excluded": len(self.excluded),
                "holdings": 0,
                **facts,
                # These wait for the fill, as does the count of holdings.
                **dict.fromkeys(["turnover", "cost", "equal_weight_turnover", "equal_weight_cost"]),
                "frozen": len(frozen),
                "borrow_cost": 0.0,
            }
        )
        steps = []
        for leg, (first, _) in zip(legs, period.rows.legs, strict=True):
            self._note_trades(period.panel.times[first - 1], period.is_lagged)
            self._note_returns(leg)
            steps.append((self.books[0], leg))
            self.books = [book.through(leg) for book in self.books]
        self.contributions.add(mandate, window, steps)

    def _note_trades(self, time: Any, is_lagged: bool) -> None:
        """Book what was traded at this close, under the rebalance that ordered it."""
        own, equal = (book.trade for book in self.books)
        if own is None or equal is None:
            return
        row = self.rebalances[len(self._after)]
        self._after.append(_non_zero(own.after))
        self._before.append(_non_zero(own.before))
        row |= {"holdings": len(self._after[-1]), "turnover": own.turnover, "cost": own.cost}
        row |= {"equal_weight_turnover": equal.turnover, "equal_weight_cost": equal.cost}
        if is_lagged:
            row |= {"filled_at": time, "unfilled": float(np.abs(own.unfilled).sum())}
            self.halts.note_unfilled(time, np.flatnonzero(np.abs(own.unfilled) > SMALLEST_ORDER))

    def _note_returns(self, leg: Leg) -> None:
        elapsed, gains = np.arange(leg.bars.periods) + 1, leg.drift.gains
        interest, fees = np.transpose([book.carry(leg, elapsed) for book in self.books], (1, 2, 0))
        cost = np.array([book.cost for book in self.books])
        values = (1 - cost) * (1 + gains[:, :2] + (interest - fees))
        for row, strategy in np.argwhere(values <= 0)[:1]:
            raise InputError(
                f"the strategy {STRATEGIES[strategy]!r} has lost all its value by "
                f"{label_text(leg.bars.times[row])}: tighten the limits on shorts, or check "
                "that bar"
            )
        self.returns.append(values / np.concatenate([np.ones((1, 2)), values[:-1]]) - 1)
        for value in 1 + gains.T[2:]:
            self.benchmark_returns.append(value / np.append(1.0, value[:-1]) - 1)
        self.rebalances[-1]["borrow_cost"] += fees[-1, 0]

    def target_weights(self, dates: pd.Index) -> pd.DataFrame | None:
        """Under a lag, the weights that each rebalance chose, over the assets ever chosen."""
        return self._table(self._chosen).set_axis(dates) if self._chosen else None

    def _table(self, rows: list[pd.Series]) -> pd.DataFrame:
        table = pd.concat(rows, axis=1).sort_index().fillna(0.0)
        return pd.DataFrame(table.to_numpy().T, columns=self._mandate.assets[table.index])

    def tables(self, dates: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The weights after and before each rebalance, over the assets that were ever held."""
        table = self._table(self._after + self._before)
        rows = np.split(table.to_numpy(), 2)
        after, before = (pd.DataFrame(each, dates, table.columns) for each in rows)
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
