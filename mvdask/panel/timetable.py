"""What a backtest's `every` and `lag` mean on a panel's timestamps.

A *stop* is the row after a bar, and so stands for that bar's close.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.calendar import DAY, DAYS_A_YEAR, bound_moment, label_text, wall_clock
from mvdask.panel.durations import Duration, seconds_in

_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")
_DATE = re.compile(r"\d{4}[-/]|\d{8}$")
_SECOND = 10**9


class Every(Protocol):
    """When a backtest rebalances."""

    def stops(self, times: pd.Index, is_possible: np.ndarray) -> np.ndarray:
        """The stops to rebalance at, in order, among those that are possible."""

    def bars(self, times: pd.Index, periods_per_year: float) -> float:
        """The usual number of bars between two rebalances, judged from one window."""


class Lag(Protocol):
    """How long a trade waits."""

    def fills(self, times: pd.Index, stops: np.ndarray) -> np.ndarray:
        """The stop at which each rebalance fills, or `len(times)` or more if it is too late."""


@dataclass(frozen=True)
class Span:
    """A length of time, as a count of bars, dates, weeks, months or years."""

    length: Duration

    def stops(self, times: pd.Index, is_possible: np.ndarray) -> np.ndarray:
        ticks = self.length.ticks(times)
        stops = _among(np.flatnonzero(np.diff(ticks) > 0) + 1, is_possible)
        steps = (ticks[stops] - ticks[stops[:1]]) // int(self.length.count)
        return stops[np.unique(steps, return_index=True)[1]]

    def bars(self, times: pd.Index, periods_per_year: float) -> float:
        return self.length.bars(times, periods_per_year)

    def fills(self, times: pd.Index, stops: np.ndarray) -> np.ndarray:
        ticks = self.length.ticks(times)
        return np.searchsorted(ticks, ticks[stops - 1] + int(self.length.count)) + 1


@dataclass(frozen=True)
class Step:
    """A length of time within a day. As `every`, it is counted from each midnight."""

    nanoseconds: int
    option: str

    def stops(self, times: pd.Index, is_possible: np.ndarray) -> np.ndarray:
        return _among(self._ends(_intraday_clock(times, self.option)), is_possible)

    def bars(self, times: pd.Index, periods_per_year: float) -> float:
        return _usual_gap(self._ends(_clock(times, self.option)), len(times))

    def fills(self, times: pd.Index, stops: np.ndarray) -> np.ndarray:
        _intraday_clock(times, self.option)
        moments = times.as_unit("ns").asi8
        return np.searchsorted(moments, moments[stops - 1] + self.nanoseconds) + 1

    def _ends(self, clock: np.ndarray) -> np.ndarray:
        # A bar at 10:00 ends the step that began at 09:00.
        days, within = np.divmod(clock - 1, DAY)
        return np.flatnonzero(np.diff(days) | np.diff(within // self.nanoseconds)) + 1


@dataclass(frozen=True)
class TimesOfDay:
    """On each date, the last bar by each of these times, in nanoseconds after midnight."""

    nanoseconds: tuple[int, ...]
    option: str

    def stops(self, times: pd.Index, is_possible: np.ndarray) -> np.ndarray:
        return _among(self._all(times), is_possible)

    def bars(self, times: pd.Index, periods_per_year: float) -> float:
        return _usual_gap(self._ends(_clock(times, self.option)), len(times))

    def fills(self, times: pd.Index, stops: np.ndarray) -> np.ndarray:
        ends = self._all(times)
        return np.append(ends, len(times))[np.searchsorted(ends, stops, "right")]

    def _all(self, times: pd.Index) -> np.ndarray:
        clock = _intraday_clock(times, self.option)
        if not len(ends := self._ends(clock)):
            first = pd.Timestamp((clock % DAY).min())
            raise InputError(
                f"{self.option} is before every date's first bar: give {first:%H:%M} or later, "
                "on the panel's own clock"
            )
        return ends

    def _ends(self, clock: np.ndarray) -> np.ndarray:
        midnights = np.unique(clock // DAY)[:, None] * DAY
        ends = np.searchsorted(clock, midnights + self.nanoseconds, "right")
        return np.unique(ends[ends > np.searchsorted(clock, midnights)])


@dataclass(frozen=True)
class Dates:
    """The last bar by each of these moments. One with a length, such as a date, is taken whole."""

    moments: tuple[tuple[pd.Timestamp, pd.DateOffset | None], ...]

    def stops(self, times: pd.Index, is_possible: np.ndarray) -> np.ndarray:
        clock = _clock(times, "`every`")
        stops = np.unique([_stop_at(times, clock, *each) for each in self.moments])
        if not len(found := _among(stops, is_possible)) and is_possible.any():
            first, last = (label_text(times[at - 1]) for at in np.flatnonzero(is_possible)[[0, -1]])
            raise InputError(
                "no date of `every` has both a whole window before it and a bar after it: give "
                f"dates from {first} to {last}, or shorten `window`"
            )
        return found

    def bars(self, times: pd.Index, periods_per_year: float) -> float:
        gaps = np.diff(np.unique([moment.value for moment, _ in self.moments]))
        if not len(gaps):
            return periods_per_year
        if (gap := float(np.median(gaps))) < 0.9 * DAY:
            return max(gap / float(np.median(np.diff(times.as_unit("ns").asi8))), 1.0)
        a_date = Duration(1, "d", "`every`").bars(times, periods_per_year)
        return max(gap / DAY / DAYS_A_YEAR * periods_per_year, a_date)


def parse_every(value: Any) -> Every:
    """Read a span, a step within a day, times of day or dates. Text may list them with commas."""
    is_list = pd.api.types.is_list_like(value) and not isinstance(value, Iterator)
    items = list(value) if is_list else value.split(",") if isinstance(value, str) else [value]
    if not items:
        raise InputError("`every` lists no dates: give one or more")
    if within_day := _within_day(items, "`every`"):
        if isinstance(within_day, Step) and within_day.nanoseconds > DAY:
            raise InputError(f"`every` {value!r} is over a day: give trading dates, such as 2d")
        return within_day
    if len(items) == 1 and not is_list:
        try:
            return Span(Duration.parse(value, "`every`"))
        except InputError as error:
            if not _DATE.match(str(value).strip()):
                more = "a step such as 30min, a time of day such as 14:30, or a list of dates"
                raise InputError(f"{error}; or {more}") from None
    return Dates(tuple(map(_moment, items)))


def parse_lag(value: Any) -> Lag | None:
    """Read a number of bars, a span, a step within a day or a time of day. None is no lag."""
    if value is None or re.fullmatch(r"0+(\.0*)?\s*(s|min|h|d)?", str(value).strip().lower()):
        return None
    try:
        return _within_day([value], "`lag`") or Span(Duration.parse(value, "`lag`"))
    except InputError:
        raise InputError(
            f"`lag` {value!r} is not a delay: give a number of bars, 1d for the next date's first "
            "bar, a step such as 30min, or a time of day such as 10:00"
        ) from None


def _within_day(items: list[Any], option: str) -> Step | TimesOfDay | None:
    if len(items) == 1 and (nanoseconds := round((seconds_in(items[0]) or 0) * _SECOND)):
        return Step(min(nanoseconds, 36_500 * DAY), option)
    matches = [_TIME_OF_DAY.fullmatch(str(item).strip()) for item in items]
    parts = [[int(part) for part in match.groups("0")] for match in matches if match]
    if len(parts) < len(items):
        return None
    return TimesOfDay(tuple((3600 * h + 60 * m + s) * _SECOND for h, m, s in parts), option)


def _moment(item: Any) -> tuple[pd.Timestamp, pd.DateOffset | None]:
    item = pd.Timestamp(item) if isinstance(item, np.datetime64) else item
    # A bare 2000 is more likely a row's number than a year.
    is_doubtful = item is pd.NaT or re.fullmatch(r"\d{4}", str(item).strip())
    if is_doubtful and not isinstance(item, pd.Period):
        raise InputError(f"`every` lists {item}, which is not a date: write it as 2024-03-15")
    return bound_moment(item, "`every`")


def _stop_at(
    times: pd.Index, clock: np.ndarray, moment: pd.Timestamp, length: pd.DateOffset | None
) -> int:
    if moment.tz is not None and times.tz is None:
        raise InputError(f"`every` {moment} has a time zone and the panel has none: leave it out")
    keys = clock if moment.tz is None else times.as_unit("ns").asi8
    stop = int(np.searchsorted(keys, moment.value, "right"))
    # pandas writes a date as its midnight.
    if not length and moment == moment.normalize() and keys[stop - 1] != moment.value:
        length = pd.DateOffset(days=1)
    return int(np.searchsorted(keys, (moment + length).value)) if length else stop


def _among(stops: np.ndarray, is_possible: np.ndarray) -> np.ndarray:
    return stops[is_possible[stops]]


def _usual_gap(stops: np.ndarray, bars: int) -> float:
    return float(np.diff(stops).mean()) if len(stops) > 1 else bars


def _clock(times: pd.Index, option: str) -> np.ndarray:
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(f"the panel has no dates, so give {option} as a number of bars")
    return np.maximum.accumulate(wall_clock(times))


def _intraday_clock(times: pd.Index, option: str) -> np.ndarray:
    clock = _clock(times, option)
    if np.diff(clock // DAY).all():
        raise InputError(
            f"{option} is within a day, and the panel has at most one bar a date: give a number "
            "of bars, or a span such as 1d"
        )
    return clock
