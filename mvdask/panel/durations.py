"""Lengths of time, such as 500 bars or "6mo"."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.calendar import DAY, wall_clock

_FORM = re.compile(r"(.*?)\s*(d|w|mo|y)?", re.DOTALL)
_WITHIN_DAY = re.compile(r"(\d+\.?\d*)\s*(s|min|h)")
_SECONDS = {"s": 1, "min": 60, "h": 3600}
_A_YEAR = {"w": 52, "mo": 12, "y": 1}


@dataclass(frozen=True)
class Duration:
    """So many bars (no unit), trading dates (d), weeks (w), months (mo) or years (y)."""

    count: float
    unit: str | None
    # The argument that gave it, for messages.
    option: str

    @classmethod
    def parse(cls, value: Any, option: str, whole: bool = True) -> Duration:
        match = _FORM.fullmatch(str(value).strip().lower())
        assert match
        try:
            count = float(match[1])
        except ValueError:
            count = math.nan
        if not 0 < count < 1e12 or (whole and not count.is_integer()):
            raise InputError(
                f"{option} {value!r} is not a length of time: give a number of bars, or a span "
                "such as 20d, 4w, 6mo or 2y"
            )
        return cls(count, match[2], option)

    def bars(self, times: pd.Index, periods_per_year: float) -> float:
        """How many bars that usually is."""
        if self.unit is None:
            return self.count
        days = self._days(times)
        if self.unit == "d":
            return self.count * float(np.median(np.unique(days, return_counts=True)[1]))
        return self.count * periods_per_year / _A_YEAR[self.unit]

    def ticks(self, times: pd.Index) -> np.ndarray:
        """For each bar, the number of the unit that it falls in."""
        if self.unit is None:
            return np.arange(len(times))
        days = self._days(times)
        if self.unit == "d":
            return np.unique(days, return_inverse=True)[1]
        if self.unit == "w":
            return (days + 3) // 7
        return days.astype("M8[D]").astype("M8[M]" if self.unit == "mo" else "M8[Y]").astype(int)

    def starts(self, times: pd.Index, stops: np.ndarray) -> np.ndarray:
        """The first row of the span that ends before each of these rows; negative if too early."""
        count = int(self.count)
        if self.unit is None:
            return stops - count
        if self.unit == "d":
            dates = self.ticks(times)
            first = dates[stops - 1] + 1 - count
            return np.where(first < 0, -1, np.searchsorted(dates, first))
        days = self._days(times)
        if count > (days[-1] - days[0] + 62) / 365 * _A_YEAR[self.unit]:
            return np.full(len(stops), -1)
        length = {"w": "weeks", "mo": "months", "y": "years"}[self.unit]
        ends = pd.DatetimeIndex(days[stops].astype("M8[D]"))
        first = wall_clock(ends - pd.DateOffset(**{length: count})) // DAY
        # A window is whole if the panel starts within a weekend, or one step, of its first day.
        slack = max(4, int(np.median(np.diff(days))) - 1)
        return np.where(first < days[0] - slack, -1, np.searchsorted(days, first))

    def _days(self, times: pd.Index) -> np.ndarray:
        if not isinstance(times, pd.DatetimeIndex):
            raise InputError(f"the panel has no dates, so give {self.option} as a number of bars")
        return np.maximum.accumulate(wall_clock(times)) // DAY


@dataclass(frozen=True)
class Horizon:
    """How long an overlapping return is: a `Duration`, or so many seconds within a day."""

    length: Duration | float

    @classmethod
    def parse(cls, value: Any) -> Horizon:
        if (seconds := seconds_in(value)) is not None:
            return cls(seconds)
        try:
            return cls(Duration.parse(value, "`horizon`"))
        except InputError:
            raise InputError(
                f"`horizon` {value!r} is not a length of time: give a number of bars, or a span "
                "such as 30min, 1h or 5d"
            ) from None

    def bars(self, times: pd.Index, periods_per_year: float) -> int:
        if isinstance(self.length, Duration):
            bars = self.length.bars(times, periods_per_year)
        elif isinstance(times, pd.DatetimeIndex):
            bars = 1e9 * self.length / float(np.median(np.diff(times.as_unit("ns").asi8)))
        else:
            raise InputError("the panel has no dates, so give `horizon` as a number of bars")
        if bars < 0.75:
            raise InputError(f"`horizon` is {bars:.2g} of a bar: give one bar or more")
        if 4 * round(bars) > len(times):
            raise InputError(
                f"`horizon` is {round(bars):,} bars, over a quarter of the window's "
                f"{len(times):,}: shorten it, or lengthen the window"
            )
        return round(bars)


def seconds_in(value: Any) -> float | None:
    """The seconds in a text such as "30min" or "1h". None if it is anything else."""
    match = _WITHIN_DAY.fullmatch(str(value).strip().lower())
    return float(match[1]) * _SECONDS[match[2]] if match else None


def first_of_latest(times: pd.Index, window: int | str) -> int:
    """The first row of a window that ends with `times`, as in a backtest trading the next day.

    It is negative if they do not fill the window.
    """
    stop = len(times)
    if isinstance(times, pd.DatetimeIndex):
        clock = wall_clock(times)
        times = pd.DatetimeIndex(np.append(clock, clock[-1] + DAY))
    return int(Duration.parse(window, "`window`").starts(times, np.array([stop]))[0])
