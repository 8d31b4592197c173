"""What a pass needs of a panel: its labels, and readers that tasks can carry to workers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from hashlib import sha1
from typing import Protocol

import numpy as np
import pandas as pd

from mvdask.panel import calendar

BLOCK_BYTES = 12_000_000


def rows_per_block(assets: int, itemsize: int = 4) -> int:
    """A power of two that keeps a block near the size of a core's share of the cache."""
    rows = max(BLOCK_BYTES // (max(assets, 1) * itemsize), 16)
    return min(1 << (rows.bit_length() - 1), 8192)


class Reader(Protocol):
    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Rows [start, stop) in order, as C-contiguous float32 or float64 (time, asset) blocks.

        A block may have padding columns after the last asset, and is valid until the next one.
        """
        ...


@dataclass(frozen=True)
class Source:
    """A window of a panel. Row i of the window is row `offset + i` of the reader."""

    reader: Reader
    # A DatetimeIndex, zoned or not; any other index means that the panel is undated.
    times: pd.Index
    assets: pd.Index
    # Tasks split the reader's rows at multiples of this, so that no chunk is read twice.
    chunk_rows: int
    itemsize: int
    offset: int = 0
    # What reading takes beyond one block, such as a foreign chunk being decoded.
    read_overhead: int = 0
    # Each bar's weight in the mean and covariance; equal if None.
    weights: np.ndarray | None = None
    # Above 1, each row is the sum of this many of the reader's that end in it, over its root.
    horizon: int = 1
    # Only if the returns were made from prices, so that each spans any gap before it: for each
    # asset, the reader's row after its first price.
    listed: np.ndarray | None = None
    # The returns came as such from a vendor's files, and so count splits already.
    is_total: bool = False
    # The time of the earliest price, as `keys` has it, if the returns were made from prices.
    first_price: int | None = None
    # If this is a view: the whole panel that it is made of, and its options in words.
    base: Source | None = None
    view: str | None = None
    # What the timestamps of a stored view no longer show: its market's trading days a year, and
    # that its overnight returns are left out.
    days_a_year: float | None = None
    lacks_nights: bool = False

    @property
    def periods(self) -> int:
        return len(self.times)

    @property
    def stop(self) -> int:
        """The reader's row after the window's last."""
        return self.offset + self.periods

    @property
    def row_bytes(self) -> int:
        return len(self.assets) * self.itemsize

    @property
    def size(self) -> int:
        return self.periods * len(self.assets)

    @property
    def nbytes(self) -> int:
        return self.periods * self.row_bytes

    def priced_from(self, first_prices: pd.Series | None) -> Source:
        """The same panel, told when each asset was first priced, as `Store.first_prices` has it."""
        if first_prices is None or not self.assets.isin(first_prices.index).all():
            return self
        labels = self.keys() if isinstance(self.times, pd.DatetimeIndex) else self.times
        rows = np.searchsorted(labels, first_prices.reindex(self.assets).to_numpy(), "right")
        return replace(self, listed=self.offset + rows, first_price=int(first_prices.min()))

    def trading_days(self) -> float | None:
        """The trading days a year of a view: those of its base, over the same dates."""
        if self.days_a_year or self.base is None:
            return self.days_a_year
        ends = self.times[[0, -1]]
        midnights = ends.asi8 - calendar.wall_clock(ends) % calendar.DAY
        rows = np.searchsorted(self.base.keys(), midnights + np.array([0, calendar.DAY]))
        return calendar.days_a_year(self.base.times[slice(*rows)])

    def rows(self, start: int, stop: int) -> Source:
        weights = None if self.weights is None else self.weights[start:stop]
        times = self.times[start:stop]
        return replace(self, times=times, offset=self.offset + start, weights=weights)

    def over(self, horizon: int) -> Source:
        """The overlapping sums of this many bars that lie wholly within the window."""
        # The carried rows, and a block in float64 as read, as totals and as sums.
        overhead = 24 * len(self.assets) * (horizon + rows_per_block(len(self.assets)))
        summed = self.rows(horizon - 1, self.periods)
        return replace(summed, horizon=horizon, read_overhead=self.read_overhead + overhead)

    @property
    def effective_periods(self) -> float:
        """How many independent bars of equal weight would give a covariance as precise."""
        weights, overlap = self.bar_weights(), (2 * self.horizon + 1 / self.horizon) / 3
        return float(weights.sum() ** 2 / np.square(weights).sum() / overlap)

    def bar_weights(self) -> np.ndarray:
        return np.ones(self.periods) if self.weights is None else self.weights

    @property
    def divisor(self) -> float:
        """What a covariance divides by: T − 1, or its unbiased form under weights."""
        weights = self.bar_weights()
        # Not a dot product: a long one wakes BLAS threads, which then spin against the pass.
        return float(weights.sum() - np.square(weights).sum() / weights.sum())

    def rows_key(self) -> tuple[int, int, int, int, bytes | None]:
        """Equal for two sources that have the same rows of one open panel, weighted alike."""
        weights = None if self.weights is None else sha1(self.weights.tobytes()).digest()
        return id(self.reader), self.offset, self.periods, self.horizon, weights

    def keys(self) -> np.ndarray:
        """Each bar's identity: its timestamp in nanoseconds, or its row number if undated."""
        if isinstance(self.times, pd.DatetimeIndex):
            return self.times.as_unit("ns").asi8
        return np.arange(self.offset, self.stop)
