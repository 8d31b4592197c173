"""Lengths of time, such as 500 bars or "6mo", and the schedule of a walk forward."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.calendar import DAY, wall_clock

_FORM = re.compile(r"(.*?)\s*(d|w|mo|y)?", re.DOTALL)
_A_YEAR = {"w": 52, "mo": 12, "y": 1}


@dataclass(frozen=True)
class Span:
    """So many bars (no unit), trading dates (d), weeks (w), months (mo) or years (y)."""

    count: float
    unit: str | None
    flag: str

    @classmethod
    def parse(cls, value: Any, flag: str, whole: bool = True) -> Span:
        match = _FORM.fullmatch(str(value).strip().lower())
        assert match
        try:
            count = float(match[1])
        except ValueError:
            count = math.nan
        if not 0 < count < 1e12 or (whole and not count.is_integer()):
            raise InputError(
                f"{flag} {value!r} is not a length of time: give a number of bars, or a span such "
                "as 20d, 4w, 6mo or 2y"
            )
        return cls(count, match[2], flag)

    def bars(self, times: pd.Index, yearly: float) -> float:
        """How many bars that usually is."""
        if self.unit is None:
            return self.count
        days = self._days(times)
        if self.unit == "d":
            return self.count * float(np.median(np.unique(days, return_counts=True)[1]))
        return self.count * yearly / _A_YEAR[self.unit]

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
            raise InputError(f"the panel has no dates, so give {self.flag} as a number of bars")
        return np.maximum.accumulate(wall_clock(times)) // DAY


class Step(NamedTuple):
    """Estimate on rows [first, stop), and hold through rows [stop, until)."""

    first: int
    stop: int
    until: int


def schedule(times: pd.Index, window: Span, every: Span, expanding: bool) -> list[Step]:
    """Rebalance when a unit of `every` ends, from the first such time with a whole window."""
    ticks = every.ticks(times)
    stops = np.flatnonzero(np.diff(ticks) > 0) + 1
    starts = window.starts(times, stops)
    stops, starts = stops[starts >= 0], starts[starts >= 0]
    if len(stops) == 0:
        raise InputError(
            f"no bar is left to hold after the first window, in {len(times):,} bars from "
            f"{times[0]} to {times[-1]}: shorten --window or --every"
        )
    chosen = np.unique((ticks[stops] - ticks[stops[0]]) // int(every.count), return_index=True)[1]
    stops, starts = stops[chosen], 0 * starts[chosen] if expanding else starts[chosen]
    if (stops - starts).min() < 2:
        raise InputError("a covariance needs two periods or more: lengthen --window")
    untils = [*stops[1:], len(times)]
    return [Step(*map(int, rows)) for rows in zip(starts, stops, untils, strict=True)]
