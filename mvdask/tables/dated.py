"""A table with an entry for each date, and which entry a bar may use, as in docs/dated.md."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.notes import BadCell, ReadContext, quoted
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.parsing.times import NAIVE, AmbiguousDates, is_time, parse_times
from mvdask.notices import warn
from mvdask.options.table import stating
from mvdask.panel.calendar import DAY, label_text, wall_clock

# An entry is stale when it is this many times older than the table's longer gaps.
STALE_GAPS = 1.5
# The days of a closed market that do not age an entry.
LONGEST_CLOSURE = 10
# These dates show when the market closes, if no later bar does.
RECENT_DATES = 5
FRIDAY = 4
_SPANS = {
    "Y": r"\d{4}",
    "Q": r"(?i)\d{4}-?q[1-4]",
    "M": r"(?i)\d{6}|\d{4}[-/m]\d\d?|\d\d?/\d{4}|\d{4}年\d\d?月|[a-z]{3,9}\.?[- /]?\d{4}",
}


class Bar(NamedTuple):
    """The last bar of a window."""

    time: pd.Timestamp
    # The latest date whose last bar has come, as nanoseconds of its midnight.
    closed: int
    # How long the market was closed before the bar's date.
    closure: int
    # The last date before the market opens again, if that is later than `closed`.
    shut_until: int = 0

    @classmethod
    def of(cls, times: pd.DatetimeIndex, time: pd.Timestamp) -> Bar:
        """The bar at `time`, among a panel's `times`."""
        row = int(times.searchsorted(time))
        first = int(times.searchsorted(time - pd.Timedelta(days=2 * LONGEST_CLOSURE)))
        clock = wall_clock(times[max(min(first, row - 1), 0) : row + 2])
        has_later = row + 1 < len(times)
        now = int(clock[-1 - has_later])
        today, earlier = now - now % DAY, clock[clock // DAY < now // DAY]
        closes = earlier[np.diff(earlier // DAY, append=today // DAY) > 0][-RECENT_DATES:] % DAY
        if has_later:
            is_closing = clock[-1] >= today + DAY
        elif len(np.unique(clock // DAY)) == len(clock):
            is_closing = True
        else:
            is_closing = len(closes) > 0 and now % DAY >= closes.max()
        closure = min(now - int(earlier[-1]), LONGEST_CLOSURE * DAY) if len(earlier) else 0
        if not is_closing:
            return cls(time, today - DAY, closure)
        days, shut_until = np.unique(clock // DAY), today
        if has_later and np.median(np.diff(days)) == 1:
            shut_until = min(int(days[-1] - 1) * DAY, today + LONGEST_CLOSURE * DAY)
        elif time.weekday() == FRIDAY and np.is_busday(days.astype("M8[D]")).all():
            shut_until = today + 2 * DAY
        return cls(time, today, closure, shut_until)


class Dated:
    """`load` gives the plain table of each of the `stamps`, or None if it is all blank."""

    def __init__(
        self, what: str, stamps: pd.DatetimeIndex, load: Callable[[int], Any], ages: bool = True
    ) -> None:
        if stamps.has_duplicates:
            twice = label_text(stamps[stamps.duplicated()][0])
            raise InputError(f"{what} has two entries for {twice}: keep one")
        if len(stamps) == 0:
            raise InputError(f"{what} has no entry that is not blank: fill one in")
        order = stamps.argsort()
        self.what, self.stamps, self.ages = what, stamps[order].as_unit("ns"), ages
        self.entry = lru_cache(2)(lambda place: load(int(order[place])))
        self._is_blank = lru_cache(None)(lambda place: self.entry(place) is None)
        # Whether an entry of a day with no bars counts from the last bar before it.
        self.rolls_back = False
        # A check of the entry at a place, as it comes into use.
        self.check: Callable[[int], None] = lambda place: None
        # How many entries are known where there is no bar to go by.
        self.known_today = len(stamps)
        self._has_warned_of_lateness = False
        self._clock = clock = wall_clock(self.stamps)
        # Midnight among other times of its day is a time. Alone, it is a date.
        self._is_date = (clock % DAY == 0) & (np.diff(clock // DAY, append=2**62) > 0)

    def place(self, bar: Bar | None) -> int:
        """The latest entry that is known at the bar. With no bar, the latest of all."""
        known = np.arange(self.known_today) if bar is None else np.flatnonzero(self._known(bar))
        place = next((at for at in map(int, known[::-1]) if not self._is_blank(at)), None)
        if place is not None:
            return place
        if len(known) == len(self.stamps) or bar is None:
            raise InputError(f"{self.what} has no entry that is not blank: fill one in")
        first, close = self.label(len(known)), ""
        if self._is_date[len(known)] and first == str(bar.time.date()):
            close = ", which counts from that day's last bar"
        raise InputError(
            f"{self.what} has no entry yet at {label_text(bar.time)}: its first is of {first}"
            f"{close}; add an earlier one, or move the window later with `start` or `end`"
        )

    def label(self, place: int) -> str:
        stamp = self.stamps[place]
        return str(stamp.date()) if self._is_date[place] else label_text(stamp)

    def warn_if_stale(self, place: int, bar: Bar) -> None:
        """Warn if the entries that should have followed this one are missing."""
        if not self.ages or len(self.stamps) < 2:
            return
        gaps = np.diff(self._clock)
        age = bar.time.tz_localize(None).value - self._clock[place]
        if self._is_date[place]:
            age = bar.closed - self._clock[place]
        elif self.stamps.tz is not None:
            age = bar.time.value - self.stamps[place].value
        if age - bar.closure > STALE_GAPS * np.quantile(gaps, 0.9, method="lower"):
            warn(
                f"{self.what} is stale at {label_text(bar.time)}: its latest entry is of "
                f"{self.label(place)}, {_span(age)} earlier, and its entries are usually "
                f"{_span(np.median(gaps))} apart: add the missing ones",
                ("stale", self.what),
            )

    def warn_if_late(self, place: int, bar: Bar, times: pd.DatetimeIndex) -> None:
        """Warn if a weekend or a holiday keeps the bar from the entry of its month or week."""
        if self._has_warned_of_lateness or not self._is_late(place + 1, bar):
            return
        self._has_warned_of_lateness, clock, days = True, wall_clock(times), []
        for later in range(place + 1, len(self.stamps)):
            last = times[int(np.searchsorted(clock, self._clock[later] + DAY)) - 1]
            if self._is_late(later, Bar.of(times, last)):
                days.append(str(last.date()))
        age = _span(self._clock[place + 1] - self._clock[place])
        more = f" and {len(days) - 4:,} more" * (len(days) > 4)
        warn(
            f"{self.what} has {len(days):,} of its {len(self.stamps):,} entries dated on a weekend "
            f"or holiday just after their period's last bar ({', '.join(days[:4])}{more}), so a "
            f"rebalance there uses the one of {age} before: if they were known by that bar, give "
            f"{stating(roll='preceding')}",
            ("late", self.what),
        )

    def _is_late(self, place: int, bar: Bar) -> bool:
        if not self.ages or self.rolls_back or place >= len(self.stamps):
            return False
        gap = self._clock[place] - self._clock[place - 1]
        ends_period = gap == 7 * DAY or (gap > 20 * DAY and self.stamps[place].is_month_end)
        is_shut = bar.closed < self._clock[place] <= bar.shut_until
        return bool(self._is_date[place] and ends_period and is_shut)

    def _known(self, bar: Bar) -> np.ndarray:
        if self.stamps.tz is None or self._is_date.all():
            is_past = self._clock <= bar.time.tz_localize(None).value
        elif bar.time.tz is None:
            raise InputError(
                f"{self.what} has times in a zone, and the panel has none: give the table's times "
                "on the panel's clock with no zone, or ingest with a `timezone`"
            )
        else:
            is_past = self.stamps.asi8 <= bar.time.value
        closed = max(bar.closed, bar.shut_until) if self.rolls_back else bar.closed
        return np.where(self._is_date, self._clock <= closed, is_past)


def _span(nanoseconds: float) -> str:
    for unit, length in (("day", DAY), ("hour", DAY / 24), ("minute", DAY / 1440)):
        if (count := round(nanoseconds / length)) and nanoseconds >= length:
            return f"{count:,} {unit}{'s' * (count > 1)}"
    return f"{nanoseconds / 1e9:g} s"


def is_stamp(cell: Any, named: bool = False) -> bool:
    """Whether it is a date or a time. More numbers are, under a heading that says so."""
    if isinstance(cell, dt.date | np.datetime64 | pd.Period):
        return True
    return isinstance(cell, str | int | np.integer) and is_time(str(cell).strip(), named)


def stamps_of(cells: Iterable[Any], what: str) -> pd.DatetimeIndex:
    """Dates in any form. A month, quarter or year stands for its last day."""
    index = cells if isinstance(cells, pd.Index) else pd.Index(list(cells))
    if index.hasnans or (index.dtype == object and "" in index):
        raise InputError(f"{what} has a row with no date: give it one")
    if isinstance(index, pd.PeriodIndex):
        ends = index.to_timestamp(how="end")
        return ends.normalize() if (ends.hour == 23).all() else ends
    if isinstance(index, pd.DatetimeIndex):
        return index
    import pyarrow as pa

    texts = [str(cell).strip() for cell in index]
    try:
        times, zone, local = parse_times(pa.array(texts), None, ReadContext(ReadOptions()), what)
    except (BadCell, InputError) as error:
        fault = f"the dates, such as {quoted(texts[0])}, fit no one order of year, month and day"
        cure = "write dates as 2024-01-31"
        if isinstance(error, BadCell):
            fault = f"{quoted(texts[error.row])} is not a time, or is unlike the others"
        elif isinstance(error, AmbiguousDates):
            fault = f"no date settles whether {quoted(texts[0])} has the day or the month first"
            cure = f"say which, as in {stating(date_order='dmy')}"
        raise InputError(f"{what}: {fault}: {cure}") from None
    if local is not None and not (local % DAY).any():
        times, zone = local, NAIVE
    stamps = pd.DatetimeIndex(times.view("M8[ns]"))
    if zone != NAIVE:
        return stamps.tz_localize("UTC").tz_convert(zone)
    for span, form in _SPANS.items():
        if all(re.fullmatch(form, text) for text in texts):
            return stamps.to_period(span).to_timestamp(how="end").normalize()
    return stamps
