"""Reads the capital, prices, lots and shares that turn weights into orders."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.vocabulary import is_adjusted, rank_of, role_of
from mvdask.options.orders import OrderOptions
from mvdask.options.table import stating
from mvdask.tables.dated_tables import dated
from mvdask.tables.dates import refuse_dated_rows
from mvdask.tables.figures import has_numbers, is_blank, numeric
from mvdask.tables.headings import meaning_of
from mvdask.tables.keys import refuse_repeated_rows
from mvdask.tables.labels import refuse_repeats, some
from mvdask.tables.reader import Tables
from mvdask.tables.readings import note_column


@dataclass(frozen=True)
class OrderTerms:
    """Series are by the assets' names as text, with NaN where a table has no figure."""

    capital: float
    prices: pd.Series
    lots: float | pd.Series
    shares: pd.Series | None

    @classmethod
    def read(cls, options: OrderOptions, tables: Tables) -> OrderTerms:
        assert options.capital is not None
        lots: Any = 1.0 if options.lot_size is None else options.lot_size
        if not isinstance(lots, Real):
            lots = read_figures(lots, "lot_size", tables)
        elif not 0 < float(lots) < np.inf:
            raise InputError("`lot_size` must be above 0")
        shares = None
        if options.previous_shares is not None:
            shares = read_figures(options.previous_shares, "previous_shares", tables)
            # Lines of cash and totals have none.
            shares = shares[shares.notna() | shares.index.isin(tables.assets)]
            if len(faulty := shares.index[~np.isfinite(shares)]):
                raise InputError(f"`previous_shares` has no number for {some(faulty)}: give one")
        return cls(
            float(options.capital), read_figures(options.prices, "prices", tables), lots, shares
        )

    def of(self, names: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """The prices and lots of the assets that may be traded."""
        lots = self.lots if isinstance(self.lots, pd.Series) else pd.Series(self.lots, names, float)
        return _positive(self.prices, names, "prices"), _positive(lots, names, "lot_size")


def _positive(figures: pd.Series, names: pd.Index, option: str) -> np.ndarray:
    values = figures.reindex(names).to_numpy(float)
    if len(faulty := names[~((values > 0) & np.isfinite(values))]):
        noun = "price" if option == "prices" else "lot"
        raise InputError(
            f"`{option}` has no {noun} above 0 for {some(faulty)}, held before or after the "
            "trades: give one"
        )
    return values


def read_figures(table: Any, option: str, tables: Tables) -> pd.Series:
    """Unlike `Tables.values`, it allows gaps, as most of a vendor's list is not needed."""
    if option == "prices" and (history := dated(table, option, tables)):
        table = history.entry(history.place(None))
    stated = tables.open(table, option)
    frame = tables.frame(stated, option)
    if len(frame) == 0:
        return pd.Series([], pd.Index([], dtype=object), float)
    refuse_dated_rows(frame, option)
    refuse_repeats(frame.columns, option)
    cells = frame[[stated.column("value") or _column(frame, option)]].astype(object)
    note_column(cells.columns[0], "value")
    refuse_repeated_rows(frame[frame.index.isin(tables.assets)], option)
    cells = cells[~cells.index.duplicated(keep=False)]
    cells = cells.mask(cells.map(is_blank).to_numpy(bool), np.nan)
    return numeric(cells, option, frame).iloc[:, 0] / (stated.divisor or 1)


def _column(frame: pd.DataFrame, option: str) -> str:
    numbers = [name for name in frame if has_numbers(frame[name])]
    if option == "prices":
        # Orders are filled at the quoted price, not at an adjusted one.
        ranks = {n: (is_adjusted(n), rank_of(n)) for n in numbers if role_of(n) == "price"}
        found = [name for name in ranks if ranks[name] == min(ranks.values())]
    elif option == "lot_size":
        found = [name for name in numbers if re.search(r"(?i)(?<![a-z])lot|lot$", name)]
    else:
        found = [name for name in numbers if meaning_of(name) == "quantity"]
    found = found or (list(frame.columns) if frame.shape[1] == 1 else numbers)
    if len(found) != 1:
        heading = {"prices": "price", "lot_size": "lot"}.get(option, "shares")
        raise InputError(
            f"`{option}` has the columns {some(frame.columns, 12)} besides the assets' names: "
            f"head just one {heading!r}, or choose one, as in "
            f"{stating(value=[*found, *frame.columns, heading][0])}"
        )
    return found[0]
