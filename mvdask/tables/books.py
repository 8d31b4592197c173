"""Reads what is to be analysed: one book of weights or many, and lists of trades."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import collecting, warn
from mvdask.options.table import Table, path_of, stating
from mvdask.tables.figures import has_numbers, is_blank, numeric
from mvdask.tables.headings import meaning_of, unit_of
from mvdask.tables.labels import positions, some
from mvdask.tables.reader import Tables
from mvdask.tables.statement import Stated
from mvdask.tables.weight_lists import MOST_PERCENT, ROUNDED_SUM

# Longs and shorts of more than this many times the wealth were meant in another unit.
LIKELY_PERCENT = 20
_SIDES = dict.fromkeys(("buy", "b", "bought", "cover", "buy to cover"), 1.0)
_SIDES |= dict.fromkeys(("sell", "s", "sold", "short", "sell short"), -1.0)


def several(given: Any, tables: Tables, has_columns: bool) -> dict[Any, Any] | None:
    """Each book's table by its name, or None if this is a single book.

    `has_columns` says that the user has chosen the column of weights in a table.
    """
    if not isinstance(given, pd.Series | pd.DataFrame) and hasattr(given, "certified"):
        given = given.weights  # A result of ours.
    if isinstance(given, str | os.PathLike) and (files := _files(os.fspath(given))):
        given = files
    if isinstance(given, list | tuple) and given and not any(isinstance(g, Real) for g in given):
        paths = [path_of(each) for each in given]
        names: list[Any] = [Path(path).stem if path else at for at, path in enumerate(paths)]
        if len(set(names)) < len(names):
            names = [path or at for at, path in enumerate(paths)]
        return dict(zip(names, given, strict=True))
    if isinstance(given, str | os.PathLike) and not has_columns:
        return _in_file(given, tables)
    if isinstance(given, pd.DataFrame):
        return None if has_columns else _in_frame(given, tables)
    if not isinstance(given, Mapping) or any(isinstance(each, Real) for each in given.values()):
        return None
    # A single book may be a dict of rows, or of text such as "5%", by asset.
    is_rows = all(isinstance(each, str | Mapping | list | tuple) for each in given.values())
    if is_rows and not any(_is_book(each, tables) for each in given.values()):
        return None if not given or any(map(bool, given.values())) else dict(given)
    return dict(given)


def _is_book(value: Any, tables: Tables) -> bool:
    if isinstance(value, Mapping):
        return any(str(name) in tables.names for name in value)
    return isinstance(value, str) and re.search(r"\.[A-Za-z]{2,}", value) is not None


def _files(path: str) -> list[str]:
    """The files of a local folder or pattern."""
    if os.path.isdir(path):
        path = os.path.join(glob.escape(path), "*")
    elif os.path.exists(path) or not glob.has_magic(path):
        return []
    return sorted(filter(os.path.isfile, glob.glob(path)))


def _in_file(path: Any, tables: Tables) -> dict[Any, pd.Series] | None:
    """What is wrong with a file is said when it is read as a single book."""
    with suppress(InputError), collecting(is_muted=True):
        frame = tables.frame(path, "weights")
        is_headed = not any(name.isdigit() for name in frame.columns)
        if is_headed and frame.shape[1] > 1 and frame.index.is_unique:
            cells = frame.astype(object).mask(frame.map(is_blank).to_numpy(bool), np.nan)
            return _in_frame(numeric(cells, "weights"), tables)
    return None


def _is_of_one_book(heading: str) -> bool:
    """Whether a column is a list of holdings' own. "Value" may well be a book's name."""
    kind = meaning_of(heading)
    is_figure = kind in ("weight", "amount", "quantity", "figure") or unit_of(heading) != 1
    return is_figure and heading.lower() != "value"


def _in_frame(frame: pd.DataFrame, tables: Tables) -> dict[Any, pd.Series] | None:
    """A frame of numbers has a book in each row, or in each column if none is of weights."""
    if min(frame.shape) < 2 or not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return None
    across, down = (
        np.mean([str(label) in tables.names for label in labels])
        for labels in (frame.columns, frame.index)
    )
    if across > 0.5 and (across > down or frame.index.name == "point"):
        frame = frame.T
    elif not down or any(_is_of_one_book(str(name)) for name in frame.columns):
        return None
    if frame.columns.has_duplicates:
        raise InputError(f"weights has two books called {some(frame.columns)}: rename one")
    return {name: book.dropna() for name, book in frame.items()}


def read_book(table: Any, tables: Tables, what: str, columns: Any, budget: float) -> pd.Series:
    """The weights that are not zero, by their assets' names as text."""
    if not isinstance(table, pd.Series | pd.DataFrame) and hasattr(table, "certified"):
        table = table.weights
    weights = tables.weights(table, what, columns)
    weights = weights[weights != 0]
    if len(weights) and not weights.index.isin(tables.assets).any():
        positions(weights.index, tables.assets, what, complete=False)
    if (total := float(weights.sum())) > max(MOST_PERCENT / 100, budget + 1):
        raise InputError(
            f"{what} add up to {total:.6g}: give shares of wealth, or state their unit, as in "
            f"{stating(unit='amount')} for money"
        )
    if total > max(budget, 1.0) + ROUNDED_SUM and not isinstance(table, pd.Series | Mapping):
        _refuse_accounts(tables.frame(table, what), what, total)
    if (gross := float(weights.abs().sum())) > LIKELY_PERCENT:
        warn(
            f"{what} are {gross:,.0f} times the wealth, long and short: if they are in percent, "
            f"give {stating(unit='percent')}"
        )
    return weights


def _refuse_accounts(frame: pd.DataFrame, what: str, total: float) -> None:
    """Several accounts' weights, each of its own wealth, would pass for one leveraged book."""
    for name, cells in frame.items():
        is_owner = re.match(r"(?i)acc|book|client|depot|fund|konto|portfolio", str(name))
        if is_owner and meaning_of(str(name)) not in ("weight", "amount") and cells.nunique() > 1:
            raise InputError(
                f"{what} add up to {total:.6g} over several accounts in {name!r}: give each as a "
                f"book of its own, as in {stating(where={name: str(cells.iloc[0])})}"
            )


def read_trades(table: Any, tables: Tables) -> pd.Series:
    """Each asset's change of weight. A column of buys and sells gives the signs."""
    stated = tables.open(table, "trades")
    frame = tables.frame(stated, "trades")
    if frame.empty:
        return pd.Series([], pd.Index([], dtype=object), float)
    column = stated.column("value") or _trade_column(frame)
    # An asset may be traded in several rows, so each row is read under its number.
    rows = frame[[column]].set_axis([f"row {at + 1}" for at in range(len(frame))])
    trades = tables.values(Stated(rows, stated.table), "trades").set_axis(frame.index)
    for name, cells in frame.items():
        words = [" ".join(str(cell).lower().split()) for cell in cells]
        if name == column or has_numbers(cells):
            continue
        if all(word in _SIDES for word in words):
            trades = trades.abs() * np.array([_SIDES[word] for word in words])
        elif re.search(r"(?i)\b(side|action|buy|direction)", str(name)):
            raise InputError(f"trades: {name!r} must say buy or sell in every row: correct it")
    if trades.abs().max() > MOST_PERCENT / 100:
        raise InputError(
            f"trades has a change of {trades.abs().max():,.6g} times the wealth: give shares of "
            f"wealth, or state their unit, as in {stating(unit='percent')}"
        )
    if any(map(is_blank, trades.index.difference(tables.assets))):
        raise InputError("trades has a row with no asset: name it, or remove it")
    trades = trades.groupby(level=0, sort=False).sum()
    return trades[trades != 0]


def _trade_column(frame: pd.DataFrame) -> str:
    numbers = [name for name in frame.columns if has_numbers(frame[name])]
    called = [name for name in numbers if re.search(r"(?i)trade|change|delta", name)]
    found = ["trade"] if "trade" in numbers else called or numbers
    if len(found) != 1:
        raise InputError(
            f"trades could be in any of the columns {some(frame.columns, 12)}: head just one "
            f"'trade', or name it, as in {stating(value='COLUMN')}"
        )
    counts = re.search(r"(?i)shares|qty|quantity|lots", found[0]) and unit_of(found[0]) == 1
    if counts or meaning_of(found[0]) == "quantity":
        raise InputError(f"trades: {found[0]!r} counts shares: give changes of weight")
    return found[0]


def is_table(given: Any) -> bool:
    """Whether this is one table of trades, and not a dict of them by book."""
    kinds = Mapping | pd.Series | pd.DataFrame | Table | os.PathLike
    return not isinstance(given, Mapping) or not any(
        isinstance(each, kinds) or (isinstance(each, str) and re.search(r"\.[A-Za-z]{2,}", each))
        for each in given.values()
    )
