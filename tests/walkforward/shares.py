"""An independent backtest that counts shares and cash bar by bar, and attribution from its log."""

from types import SimpleNamespace

import numpy as np
import pandas as pd


def count_shares(returns, targets, lag, cost=0.0, borrow=0.0, rate=0.0, year=252, delist=None):
    """Trade to each row of `targets`, `lag` bars after its date. A missing return is a halt."""
    prices = (1 + returns.astype(float).fillna(0.0)).cumprod().to_numpy()
    halted = returns.isna().to_numpy()
    chosen = returns.index.get_indexer(targets.index)
    wanted = targets.reindex(columns=returns.columns, fill_value=0.0).to_numpy()
    orders = dict(zip(chosen + lag, zip(chosen, wanted, strict=True), strict=True))
    shares, cash, fee, owed = np.zeros(returns.shape[1]), 1.0, 0.0, 0.0
    wealth, values, gains, apart, filled = [], [], [], [], []
    for row in range(chosen[0], len(returns) - 1):
        price, paid = prices[row], 0.0
        if row in orders:
            then, target = orders[row]
            total = shares @ price + cash - owed
            held, stuck = shares * price / total, halted[row] | halted[then]
            new = np.where(stuck, held, target)
            bought = np.maximum(new - held, 0)
            if bought.any():
                lacking = np.clip(new.sum() - max(target.sum(), 1), 0, bought.sum())
                new = new - bought * lacking / bought.sum()
            paid = total * cost * np.abs(new - held).sum()
            # A fully invested book takes the whole cost from what it can sell.
            payers = new[~stuck].sum() if abs(new.sum() - 1) < 1e-9 else 1.0
            shares = np.where(stuck, shares, new * (total - paid / payers) / price)
            cash, owed = total - paid - shares @ price, 0.0
            fee = borrow / year * np.maximum(-shares, 0) @ price
            filled.append(new)
        if delist and row in chosen:
            is_gone = halted[row + 1 - delist : row + 1].all(axis=0)
            cash, shares = cash + shares[is_gone] @ price[is_gone], shares * ~is_gone
        interest = cash * rate / year
        cash, owed = cash + interest, owed + fee
        values.append(shares * price)
        gains.append(shares * (prices[row + 1] - price))
        apart.append((-paid, -fee, interest))
        wealth.append(shares @ prices[row + 1] + cash - owed)
    bars = returns.index[chosen[0] + 1 :]
    return SimpleNamespace(
        wealth=pd.Series(wealth, bars),
        values=pd.DataFrame(values, bars, returns.columns),
        gains=pd.DataFrame(gains, bars, returns.columns),
        apart=pd.DataFrame(apart, bars, ["costs", "borrow_fees", "cash"]),
        filled=pd.DataFrame(filled, targets.index, returns.columns),
        period=pd.Series(targets.index[targets.index.searchsorted(bars) - 1], bars),
    )


def targets_of(found):
    return found.weights if found.target_weights is None else found.target_weights


def by_bar(returns, book, benchmark):
    """Each bar's gain by asset, and by what stands apart: in money, and linked as active."""
    returns = returns.astype(float).fillna(0.0).loc[book.wealth.index]
    growth = (1 + returns).groupby(book.period).cumprod()
    index_gains = growth.groupby(book.period).shift(fill_value=1.0) * returns * benchmark
    index = (1 + index_gains.sum(axis=1).groupby(book.period).sum()).cumprod()
    later = book.period.map(index.iloc[-1] / index)
    start = book.wealth.shift(fill_value=1.0).groupby(book.period).transform("first")
    active = (book.gains - index_gains.mul(start, axis=0)).mul(later, axis=0)
    return {
        "contribution": (book.gains, book.apart),
        "active_contribution": (active, book.apart.mul(later, axis=0)),
    }


def assert_attributed(found, returns, book, benchmark, groups):
    def close(ours, right):
        assert set(ours.index) <= set(right.index)
        np.testing.assert_allclose(ours.reindex(right.index, fill_value=0.0), right, 0, 1e-10)

    ours, totals = found.attribution, found.statistics.total_return
    for column, (gains, apart) in by_bar(returns, book, benchmark).items():
        close(ours.by_asset[column], gains.sum())
        close(ours.by_group[column]["sector"], gains.sum().groupby(groups).sum())
        sides = {"long": book.values > 0, "short": book.values < 0, "not_held": book.values == 0}
        close(ours.by_side[column], pd.Series({k: gains[v].sum().sum() for k, v in sides.items()}))
        close(ours.parts[column], apart.assign(holdings=gains.sum(axis=1)).sum())
        close(ours.by_period[column], gains.join(apart).sum(axis=1).groupby(book.period).sum())
    close(ours.by_period.short, book.gains[book.values < 0].sum(axis=1).groupby(book.period).sum())
    close(ours.by_period.costs, book.apart.costs.groupby(book.period).sum())
    wanted = [totals["portfolio"], totals["portfolio"] - totals["benchmark"]]
    np.testing.assert_allclose(ours.parts.sum(), wanted, 0, 1e-10)
