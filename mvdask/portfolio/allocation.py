"""`Allocation`: weights as whole lots, and how it is worked out."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.held_risk import HeldRisk
from mvdask.estimation.statistics import WindowStatistics
from mvdask.formatting import by_name, counted, records
from mvdask.notices import KeepsWarnings, collecting, warn, warnings_so_far
from mvdask.risk.covariance import whole_times
from mvdask.solver.lots import round_up
from mvdask.tables.labels import some
from mvdask.tables.orders import OrderTerms

# A difference of this share of wealth, or of a lot, is float64 rounding.
ROUNDING, LOT_ROUNDING = 1e-12, 1e-9
# Rounding that moves more than this share of the gross weights gets a warning.
COARSE = 0.2


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Allocation(KeepsWarnings):
    """Weights as whole lots, as `allocate` returns them. Money is in the prices' currency.

    Attributes
    ----------
    table : DataFrame
        A row for each asset held before or after, largest trade first. `previous`, `weight`,
        `trade` and the unrounded `target` are shares of wealth. Then come the `price`,
        `previous_shares`, `shares`, `trade_shares` and `trade_value`.
    capital, cash, cost : float
        The wealth, the cash left after the trades and their cost, and that cost, at the
        portfolio's average rate. Cash includes what short sales bring in.
    tracking_error : float or None
        The volatility of the rounded weights less the targets: annualised, or in the units of
        `solve`. None for bare weights.
    tracking_error_estimated : bool
        Whether that rests on an approximation of the covariance.
    warnings : list of str
        Each warning that the rounding gave.

    Examples
    --------
    >>> orders = mvdask.allocate({"A": 0.6, "B": 0.4}, capital=1000, prices={"A": 70, "B": 40})
    >>> orders.shares.to_dict(), orders.cash
    ({'A': 8.0, 'B': 10.0}, 40.0)
    """

    table: pd.DataFrame
    capital: float
    cash: float
    cost: float
    tracking_error: float | None
    tracking_error_estimated: bool
    warnings: list[str] = field(default_factory=list)

    @property
    def shares(self) -> pd.Series:
        """The shares held after the trades. NaN for a halted holding with no price."""
        return self.table.shares[self.table.weight != 0]

    @property
    def trades(self) -> pd.Series:
        """The shares to buy, or to sell if negative."""
        return self.table.trade_shares[self.table.trade_shares != 0]

    @property
    def weights(self) -> pd.Series:
        """The shares of wealth held after the trades."""
        return self.table.weight[self.table.weight != 0]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        figures = by_name({name: value for name, value in vars(self).items() if name != "table"})
        return figures | {"table": records(self.table.rename(index=str).reset_index())}

    def _figures(self) -> dict[str, str]:
        """For the terminal and reports."""
        counts = counted(len(self.trades), "trade"), counted(len(self.shares), "holding")
        figures = {
            "Whole lots": ", ".join(counts),
            "Cash left": f"{self.cash:,.2f} of {self.capital:,.2f}",
        }
        if self.tracking_error is not None:
            how = " (estimated)" if self.tracking_error_estimated else ""
            figures["Rounding adds"] = f"{self.tracking_error:.3%} of tracking error{how}"
        return figures

    def __repr__(self) -> str:
        risk = "" if self.tracking_error is None else f", tracking error {self.tracking_error:.3%}"
        return f"<Allocation: {counted(len(self.trades), 'trade')}, cash {self.cash:,.2f}{risk}>"


@dataclass(frozen=True)
class Book:
    """What is to be rounded."""

    weights: pd.Series
    previous: pd.Series | None = None
    frozen: Collection[Any] = ()
    cost: float = 0.0
    risk: HeldRisk | None = None
    periods_per_year: float = 1.0


@collecting()
def whole_lots(
    book: Book, terms: OrderTerms, window: WindowStatistics | None = None, scale: float = 1.0
) -> Allocation:
    """Round a book to whole lots. Its `window`, if still open, measures what the rounding adds."""
    table, capital = _before_trading(book, terms), terms.capital
    is_frozen = table.index.isin(list(book.frozen))
    free = table[~is_frozen]
    prices, lots = terms.of(free.index.map(str))
    target, held = free.target.to_numpy(), free.previous_shares.to_numpy()
    if terms.shares is None:
        unit = np.minimum(lots, 1.0)
        held = np.round(free.previous.to_numpy() * capital / prices / unit) * unit
    is_left = np.abs(target - free.previous.to_numpy()) < ROUNDING
    is_left &= (held != 0) | (terms.shares is None)
    per_share, frozen = prices / capital, float(table.target[is_frozen].sum())
    # Only weights that themselves borrow may spend more than the capital.
    most = float(book.weights.sum()) if book.weights.sum() > 1 + 1e-6 else 1.0
    is_held, risk = target != 0, book.risk
    guide = risk or HeldRisk(free.index, np.ones(len(free)), is_exact=False)
    covariance = guide.over(free.index[is_held]) if is_held.any() else None
    # The rounded trades pay the portfolio's average rate, which may take more than was set aside.
    rate, cost = book.cost / (float(np.abs(target - free.previous).sum()) or 1.0), book.cost
    while True:
        spendable = most - cost - frozen
        low, high = _choices(target, held, per_share, lots, is_left, spendable)
        if covariance is not None:
            room = max(spendable - low @ per_share + 1e-15, 0.0)
            steps, errors = (high - low) * per_share, low * per_share - target
            is_up = round_up(covariance, errors[is_held], steps[is_held], room)
            low[is_held] = np.where(is_up, high[is_held], low[is_held])
        set_aside, cost = cost, rate * float(np.abs(low - held) @ per_share)
        if cost <= set_aside or low @ per_share + cost + frozen <= most + ROUNDING:
            break
    table = _after_trading(table, ~is_frozen, held, low, capital)
    off, variance = (table.weight - table.target)[~is_frozen][is_held], None
    is_estimated = bool(risk and not risk.is_exact)
    if is_estimated and window and window.risk.is_exact:
        x, is_estimated = off.reindex(window.universe.assets, fill_value=0.0).to_numpy(), False
        variance = scale**2 * float(x @ window.risk.times(x[None], "rounding")[0])
    elif risk and covariance is not None:
        x = off.to_numpy(copy=True)
        variance = float(x @ whole_times(covariance, x))
    elif risk:
        variance = 0.0
    if (moved := float(off.abs().sum() / (np.abs(target).sum() or 1.0))) > COARSE:
        fault = f"moves {moved:.0%} of the book, and may break its limits"
        warn(
            f"rounding to whole lots {fault if low.any() else 'buys no lot'}: check the `capital` "
            f"of {capital:,.2f}, `prices` and `lot_size`, or hold fewer assets"
        )
    cash = capital * (1 - frozen - cost) - float(low @ prices)
    return Allocation(
        table=table.sort_values("trade", key=abs, ascending=False, kind="stable"),
        capital=capital,
        cash=0.0 if abs(cash) < ROUNDING * capital else cash,
        cost=capital * cost,
        tracking_error=variance and (book.periods_per_year * max(variance, 0.0)) ** 0.5,
        tracking_error_estimated=is_estimated,
        warnings=warnings_so_far(),
    )


def _before_trading(book: Book, terms: OrderTerms) -> pd.DataFrame:
    previous = book.weights[:0] if book.previous is None else book.previous
    labels = {str(name): name for name in [*previous.index, *book.weights.index]}
    columns = {"previous": previous.rename(str), "target": book.weights.rename(str)}
    if terms.shares is not None:
        columns["previous_shares"] = terms.shares
    table = pd.concat(columns, axis=1, sort=False).fillna(0.0)
    table = table[(table != 0).any(axis=1)]
    prices = terms.prices.reindex(table.index)
    table = table.assign(price=prices.where((prices > 0) & np.isfinite(prices)))
    if terms.shares is None:
        table["previous_shares"] = (table.previous * terms.capital / table.price).round()
    elif len(lost := table.index[(table.previous != 0) & (table.previous_shares == 0)]):
        warn(
            f"`previous_shares` has none of {some(lost)}, which the previous weights hold: the "
            "trades start from none, so check its names"
        )
    names = pd.Index([labels.get(name, name) for name in table.index], tupleize_cols=False)
    return table.set_axis(names.rename("asset"))


def _choices(
    target: np.ndarray,
    held: np.ndarray,
    per_share: np.ndarray,
    lots: np.ndarray,
    is_left: np.ndarray,
    spendable: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The shares just below and above each target that whole lots reach. The lower can be paid."""

    def around(aim: np.ndarray, is_kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trades = np.where(is_kept, 0.0, (aim / per_share - held) / lots)
        counts = np.floor(trades + LOT_ROUNDING), np.ceil(trades - LOT_ROUNDING)
        # No position changes its side by rounding. Closing one may take an odd lot.
        sides = np.where(target < 0, -np.inf, 0.0), np.where(target > 0, np.inf, 0.0)
        low, high = (np.clip(np.round(held + lots * each, 10), *sides) + 0.0 for each in counts)
        return low, high

    low, high = around(target, is_left)
    # Costs come out of the longs that are traded anyway, or failing that out of them all.
    for is_kept in (is_left, np.zeros(len(target), bool)):
        if low @ per_share <= spendable + 1e-15:
            return low, high
        aim, longs = np.where(is_kept, held * per_share, target), np.maximum(target, 0) * ~is_kept
        shortfall = max(aim.sum() - spendable, 0.0) + 2 * LOT_ROUNDING * (lots @ per_share)
        if longs.sum() >= shortfall:
            low, high = around(aim - longs * shortfall / longs.sum(), is_kept)
    if low @ per_share > spendable + ROUNDING:
        raise InputError("the holdings that cannot be traded leave no `capital` to pay the costs")
    return low, high


def _after_trading(
    table: pd.DataFrame, is_free: np.ndarray, held: np.ndarray, shares: np.ndarray, capital: float
) -> pd.DataFrame:
    table = table.assign(weight=table.target, shares=table.previous_shares)
    table = table.assign(trade=0.0, trade_shares=0.0, trade_value=0.0)
    prices, trades = table.price.to_numpy()[is_free], np.round(shares - held, 10) + 0.0
    found = {"previous_shares": held + 0.0, "shares": shares, "trade_shares": trades}
    found |= {"previous": held * prices / capital, "weight": shares * prices / capital}
    found |= {"trade": trades * prices / capital, "trade_value": np.round(trades * prices, 8)}
    for name, values in found.items():
        table.loc[is_free, name] = values
    of_wealth = ["previous", "weight", "trade", "target"]
    return table[[*of_wealth, "price", "previous_shares", "shares", "trade_shares", "trade_value"]]
