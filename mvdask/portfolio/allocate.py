"""Weights go in, and orders in whole lots come out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import collecting, warnings_so_far
from mvdask.options.declaration import TableLike, check_options
from mvdask.options.orders import OrderOptions
from mvdask.portfolio.allocation import Allocation, Book, whole_lots
from mvdask.portfolio.result import Portfolio
from mvdask.tables.labels import labelled, numbers, refuse_repeats, some
from mvdask.tables.orders import OrderTerms
from mvdask.tables.reader import Tables


@collecting()
def allocate(
    portfolio: Portfolio | pd.Series | Mapping[Any, float],
    *,
    capital: float,
    prices: TableLike,
    lot_size: float | TableLike = 1,
    previous_shares: TableLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Allocation:
    """Turn weights into trades of whole lots, for the least tracking error within the capital.

    Each position is rounded up or down to a lot. Halted holdings, and those that the portfolio
    leaves alone, are not traded. A position that is closed is sold whole, with any odd lot.

    Parameters
    ----------
    portfolio : Portfolio, or Series or dict of weights
        A portfolio brings its previous weights, costs and covariance. Bare weights are rounded
        for the least sum of squared differences.
    capital : float
        All the wealth, in holdings and cash, that the weights are shares of.
    prices : table by asset
        In the capital's currency. Of a table of dates × assets, the latest row is taken.
    lot_size : float, or table by asset
        The shares in a lot. It may be a fraction.
    previous_shares : table by asset, optional
        What is held now. By default, the previous weights to the nearest share.
    storage_options : dict, optional
        fsspec's options for URLs.

    Returns
    -------
    Allocation

    Raises
    ------
    InputError
        If an asset that may be traded has no price or lot above 0.

    Examples
    --------
    >>> best = mvdask.solve({"A": 0.05, "B": 0.1}, covariance=[[0.01, 0], [0, 0.04]])
    >>> orders = mvdask.allocate(best, capital=10_000, prices={"A": 33, "B": 21}, lot_size=10)
    >>> orders.trades.to_dict()
    {'A': 240.0, 'B': 90.0}
    >>> orders
    <Allocation: 2 trades, cash 190.00, tracking error 0.234%>
    """
    options = OrderOptions(
        capital=capital, prices=prices, lot_size=lot_size, previous_shares=previous_shares
    )
    check_options(options)
    options._check_orders()
    book = portfolio._book() if isinstance(portfolio, Portfolio) else Book(_weights(portfolio))
    previous = [] if book.previous is None else book.previous.index
    assets = pd.Index([*book.weights.index, *previous], tupleize_cols=False).unique()
    found = whole_lots(book, OrderTerms.read(options, Tables(assets, storage_options)))
    return replace(found, warnings=warnings_so_far())


def _weights(given: Any) -> pd.Series:
    if (series := labelled(given)) is None:
        raise InputError(
            f"a {type(given).__name__} cannot be allocated: give a Portfolio, or weights by asset"
        )
    refuse_repeats(series.index.map(str), "the weights")
    weights = pd.Series(numbers(series, "the weights"), series.index)
    if len(faulty := weights.index[~np.isfinite(weights)]):
        raise InputError(f"the weights have no finite number for {some(faulty)}: give one")
    if weights.sum() > 10:
        raise InputError(f"the weights add up to {weights.sum():.6g}: give shares of wealth")
    return weights
