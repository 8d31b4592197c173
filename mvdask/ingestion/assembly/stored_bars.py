"""A store's bars, as the prices or returns that it was given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mvdask.ingestion.assembly.mending import Scaling, in_columns, scale
from mvdask.ingestion.assembly.returns import ROUNDING, implied_prices
from mvdask.ingestion.assembly.state import State
from mvdask.ingestion.assembly.stored_rows import StoredRows
from mvdask.ingestion.parsing.bars import local_days


class StoredBand(NamedTuple):
    start: int
    times: np.ndarray
    # In the panel's new columns: the values, and their relative errors.
    values: np.ndarray
    tolerance: np.ndarray
    # In the store's columns: the returns, and the last earlier prices with their errors.
    returns: np.ndarray
    level: np.ndarray
    slack: np.ndarray

    def agrees_with(self, given: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.abs(given - self.values) <= self.tolerance * np.abs(given)


@dataclass(frozen=True)
class StoredBars:
    rows: StoredRows
    # In a panel of prices, the first has no row.
    times: np.ndarray
    # As it was stored.
    state: State
    zone: str
    # The assets after this ingest, and the place among them of each stored one.
    assets: pd.Index
    columns: np.ndarray
    scalings: list[Scaling]

    def first_bar(self, time: int) -> int:
        """The first stored bar of that time's day, or of a later one."""
        day = local_days(np.array([time]), self.zone)[0]
        return int(np.searchsorted(local_days(self.times, self.zone), day))

    def backwards(self, first: int, rows: int, stop: int | None = None) -> Iterator[StoredBand]:
        """Bands from the end back to bar `first`. Only returns can begin at an earlier `stop`."""
        state, prices = self.state, self.state.kind == "prices"
        level, slack = state.last_prices.copy(), state.slack.copy()
        for end in range(len(self.times) if prices or stop is None else stop, first, -rows):
            start = max(end - rows, first)
            times, returns = self.times[start:end], self.returns(start, end)
            values, tolerance = returns, np.array(ROUNDING)
            if prices:
                values, errors = implied_prices(np.nan_to_num(returns), level, slack)
                values[np.isnan(returns) & (times[:, None] != state.first_times)] = np.nan
                tolerance = self.placed(errors, 0.0)
            values = in_columns(values, times, self.columns, self.assets, self.zone)
            values = scale(values, times, self.scalings)
            yield StoredBand(start, times, values, tolerance, returns, level, slack)

    def returns(self, start: int, stop: int, uncut: bool = True) -> np.ndarray:
        """Stored bars [start, stop). If `uncut`, what `max_move` took out is put back."""
        shift, assets = int(self.state.origin is not None), self.rows.layout.assets
        values = np.full((stop - start, assets), np.nan)
        if stop > max(start, shift):
            self.rows.copy_to(values[max(shift - start, 0) :], max(start - shift, 0))
        band, cuts = self.times[start:stop], self.state.cuts
        cuts = cuts[np.isin(cuts["time"], band) & uncut]
        values[np.searchsorted(band, cuts["time"]), cuts["column"]] = cuts["value"]
        return values

    def placed(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """The last axis in the new columns. Where two stored ones join, the larger value."""
        result = np.full((*values.shape[:-1], len(self.assets)), fill)
        places, firsts = np.unique(self.columns, return_index=True)
        result[..., places] = values[..., firsts]
        for column in np.setdiff1d(np.arange(len(self.columns)), firsts):
            place = self.columns[column]
            result[..., place] = np.fmax(result[..., place], values[..., column])
        return result
