"""Weights and trades as files. Each appears whole or not at all."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.formatting import records
from mvdask.ingestion.parsing.cells import to_cell
from mvdask.panel.calendar import label_text
from mvdask.panel.location import write_whole
from mvdask.portfolio.allocation import Allocation
from mvdask.portfolio.performance import Backtest
from mvdask.portfolio.result import Frontier, Portfolio, Result
from mvdask.report.destinations import TABLES, PathLike, check_decimals, destination, suffix

# A smaller trade is float64 rounding.
SMALLEST_TRADE = 1e-12
# Anything else is quoted, since some spreadsheets also split at semicolons and spaces.
_PLAIN_CELL = re.compile(r"[\w.:^/+-]+")
logger = logging.getLogger("mvdask")


def write_weights(result: Result, path: PathLike, decimals: int | None = None) -> None:
    """Write the non-zero weights, as shares of wealth, largest first.

    The columns are `asset` and `weight`, after `point` for a frontier and `time` for a backtest.
    A portfolio's JSON maps asset to weight.

    Parameters
    ----------
    result : Portfolio, Frontier or Backtest
    path : str or path
        A local file that ends in `.csv`, `.parquet` or `.json`. It is replaced if it exists.
    decimals : int, optional
        Round the weights to this many places, from 1 to 12. Their sum is kept, to as many
        places.

    Examples
    --------
    >>> best = mvdask.solve([0.001, 0.002], covariance=[[1e-4, 0], [0, 4e-4]])
    >>> mvdask.write_weights(best, "weights.csv", decimals=4)
    >>> from pathlib import Path
    >>> print(Path("weights.csv").read_text(), end="")
    asset,weight
    0,0.8
    1,0.2
    """
    file = destination(path, TABLES, "the weights file")
    table = _listed(result, decimals, "weight").drop(columns=["previous", "trade"])
    if isinstance(result, Portfolio) and suffix(path) == ".json":
        write_whole(file, _json(dict(zip(table.asset, table.weight, strict=True))))
    else:
        write_whole(file, encoded(table, suffix(path), decimals))


def write_trades(result: Result | Allocation, path: PathLike, decimals: int | None = None) -> None:
    """Write the trades that lead to the weights, as shares of wealth, largest first.

    The columns are `asset`, `previous`, `weight` and `trade`, which is `weight` − `previous`,
    after `point` for a frontier and `time` for a backtest. With no previous weights, everything
    is bought from cash. An allocation, or a portfolio that has one, gives its trades in whole
    lots, with the further columns of `Allocation.table`.

    Parameters
    ----------
    result : Portfolio, Frontier, Backtest or Allocation
    path : str or path
        A local file that ends in `.csv`, `.parquet` or `.json`. It is replaced if it exists.
    decimals : int, optional
        Round the new weights to this many places, from 1 to 12. Their sum is kept, to as many
        places.

    Examples
    --------
    >>> best = mvdask.solve([0.001, 0.002], covariance=[[1e-4, 0], [0, 4e-4]])
    >>> mvdask.write_trades(best, "trades.csv", decimals=4)
    >>> from pathlib import Path
    >>> print(Path("trades.csv").read_text(), end="")
    asset,previous,weight,trade
    0,0,0.8,0.8
    1,0,0.2,0.2
    """
    file = destination(path, TABLES, "the trades file")
    table = trades_table(result, decimals)
    books = (
        {}
        if isinstance(result, Allocation) or "shares" in table
        else _weights_by_portfolio(result)[1]
    )
    if books and all(previous is None for _, previous in books.values()):
        logger.info("there are no previous weights, so the trades buy everything from cash")
    write_whole(file, encoded(table, suffix(path), decimals))


def trades_table(result: Result | Allocation, decimals: int | None = None) -> pd.DataFrame:
    result = result.allocation or result if isinstance(result, Portfolio) else result
    if isinstance(result, Allocation):
        check_decimals(decimals)
        table = result.table[result.table.trade_shares != 0].rename(index=str).reset_index()
        of_wealth = ["previous", "weight", "trade", "target"]
        return table.round(dict.fromkeys(of_wealth, decimals)) if decimals else table
    return _listed(result, decimals, "trade")


def rounded(weights: pd.Series, decimals: int, frozen: Collection[object] = ()) -> pd.Series:
    """Round and keep the sum: the weights with the largest remainders go up, the others down.

    The `frozen` assets are left as they are, since to round one would be to trade it.
    """
    is_free = ~weights.index.isin(list(frozen))
    scaled = weights.to_numpy(float)[is_free] * 10**decimals
    units = np.floor(scaled)
    spare = round(scaled.sum() - units.sum())
    units[np.argsort(units - scaled, kind="stable")[:spare]] += 1
    result = weights.astype(float)
    result[is_free] = units / 10**decimals + 0.0
    return result


def _weights_by_portfolio(
    result: Result,
) -> tuple[str | None, dict[object, tuple[pd.Series, pd.Series | None]]]:
    """The column that tells a result's portfolios apart, and their new and previous weights."""
    if isinstance(result, Portfolio):
        return None, {0: (result.weights, result.previous_weights)}
    if isinstance(result, Frontier):
        pairs = [(point.weights, point.previous_weights) for point in result.portfolios]
        return "point", dict(enumerate(pairs))
    if isinstance(result, Backtest):
        before = result.previous_weights
        return "time", {time: (row, before.loc[time]) for time, row in result.weights.iterrows()}
    raise InputError(
        f"a {type(result).__name__} cannot be written: give a Portfolio, Frontier or Backtest"
    )


def _listed(result: Result, decimals: int | None, column: str) -> pd.DataFrame:
    """A row for each portfolio and asset whose `column` is not zero."""
    check_decimals(decimals)
    key, books = _weights_by_portfolio(result)
    one = result.portfolios[0] if isinstance(result, Frontier) else result
    frozen = [str(asset) for asset in one.frozen] if isinstance(one, Portfolio) else []
    parts = []
    for label, (weights, previous) in books.items():
        weights = _by_text(weights)
        previous = weights[:0] if previous is None else _by_text(previous)
        if isinstance(result, Backtest):
            # A backtest counts its frozen holdings. They are among those that it left alone.
            is_untraded = (weights - previous.reindex(weights.index)).abs() < SMALLEST_TRADE
            has_frozen = result.rebalances.filter(["frozen", "unfilled"]).loc[label].any()
            frozen = list(weights.index[is_untraded]) if has_frozen else []
        weights = weights if decimals is None else rounded(weights, decimals, frozen)
        part = pd.concat({"previous": previous, "weight": weights}, axis=1, sort=False).fillna(0.0)
        trade = part.weight - part.previous
        part["trade"] = trade.where(trade.abs() >= SMALLEST_TRADE, 0.0)
        part = part[part[column] != 0].sort_values(column, key=abs, ascending=False, kind="stable")
        part = part.rename_axis("asset").reset_index()
        if key:
            part.insert(0, key, label)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _by_text(weights: pd.Series) -> pd.Series:
    held = weights[weights != 0]
    names = pd.Index([str(name) for name in held.index], dtype="str")
    if names.has_duplicates:
        raise InputError(
            f"two assets would be written as {names[names.duplicated()][0]!r}: rename one"
        )
    return held.set_axis(names)


def encoded(table: pd.DataFrame, form: str, decimals: int | None) -> bytes:
    if form == ".parquet":
        return table.to_parquet(index=False)
    if form == ".json":
        return _json(records(table))
    rows = [",".join(_cell(value, decimals) for value in row) for row in table.itertuples(False)]
    return "\n".join([",".join(table.columns), *rows, ""]).encode()


def _cell(value: object, decimals: int | None) -> str:
    if isinstance(value, float):
        # With rounding asked for, 0.3 − 0.1 should read 0.2.
        return np.format_float_positional(value, decimals and 15, trim="-")
    text = to_cell(value) if isinstance(value, str) else label_text(value)
    return text if _PLAIN_CELL.fullmatch(text) else '"' + text.replace('"', '""') + '"'


def _json(value: object) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()
