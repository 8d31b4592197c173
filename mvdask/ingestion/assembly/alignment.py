"""Puts daily and coarser bars from different calendars on shared dates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvdask.ingestion.notes import Notes
from mvdask.ingestion.options import DAY
from mvdask.ingestion.parsing.bars import Bars, local_days, wall_clock
from mvdask.ingestion.parsing.times import NAIVE, UNDATED

_HOUR = DAY // 24
_FRIDAY, _SATURDAY, _SUNDAY = 4, 5, 6
# Stores keep these sentences in their summaries, which is how an append knows to do the same.
_BY_PERIOD = {
    "month": "bars of the same month are aligned on its latest date",
    "week": "bars of the same week, Monday to Sunday, are aligned on its latest date",
}
_BY_WEEKDAY = [
    f"most assets never trade on {day}s, which fold into the next shared date"
    for day in ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
]
_UNFINISHED = "last dates that have no shared date to fold into yet"
# Yields the (time, asset) values at some times, in bands of rows.
Bands = Callable[[np.ndarray], Iterator[np.ndarray]]


def own_clock(bars: Bars) -> np.ndarray:
    """The times on the clock of the exchange that stamped them."""
    return wall_clock(bars.times, bars.zone) if bars.clock is None else bars.clock


def own_dates(bars: Bars) -> np.ndarray:
    """Each bar's local date, in days since 1970."""
    days, of_day = np.divmod(own_clock(bars), DAY)
    if bars.zone == "UTC" and bars.clock is None:
        # In UTC, an eastern midnight is on the day before, so its weeks run Sunday to Thursday.
        for stamp in range(13 * _HOUR, DAY, _HOUR // 2):
            stamped = of_day == stamp
            weekdays = _weekdays(days[stamped])
            if _SUNDAY in weekdays and _FRIDAY not in weekdays:
                days[stamped] += 1
    return days


def is_daily(bars: Bars) -> bool:
    """Whether no asset has values at two times of one date."""
    if bars.zone == UNDATED:
        return False
    clock = own_clock(bars)
    if not (clock % DAY).any():
        return True
    times = pd.unique(clock)
    dates = len(pd.unique(times // DAY))
    if len(times) == dates:
        return True
    if len(times) > min(len(bars.assets), 24) * dates:
        return False
    rows, codes = np.arange(len(clock)), bars.codes
    if codes is None:
        rows, codes = np.nonzero(~np.isnan(bars.values))
    cells = pd.DataFrame({"asset": codes, "time": clock[rows]}).drop_duplicates()
    return not cells.assign(time=cells["time"] // DAY).duplicated().any()


def are_daily(samples: Sequence[Bars]) -> bool:
    """Whether the samples show a panel of daily or coarser bars."""
    if not all(map(is_daily, samples)):
        return False
    clocks = [own_clock(bars) for bars in samples]
    at_midnight = not any((clock % DAY).any() for clock in clocks)
    return at_midnight or any(len(pd.unique(clock // DAY)) >= 3 for clock in clocks)


def stamps_differ(samples: Sequence[Bars]) -> bool:
    """Whether daily bars of one date have different timestamps."""
    times = np.concatenate([bars.times for bars in samples])
    dates = np.concatenate([own_dates(bars) for bars in samples])
    return len(pd.unique(times)) > len(pd.unique(dates))


def midnights(days: np.ndarray, zone: str) -> np.ndarray:
    """The time at which each date begins in the zone."""
    if zone == NAIVE:
        return days * DAY
    index = pd.DatetimeIndex((days * DAY).view("M8[ns]"))
    first = np.ones(len(index), bool)
    return index.tz_localize(zone, ambiguous=first, nonexistent="shift_forward").asi8


@dataclass(frozen=True)
class Merges:
    """The sorted times that were read, and the time of the bar that each one joins."""

    times: np.ndarray
    targets: np.ndarray
    kind: str

    def matrix(self, targets: np.ndarray, read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The bars at `targets`: each asset's last price, or its returns compounded."""
        wanted = np.isin(self.targets, targets)
        values, rows = read(self.times[wanted]), np.searchsorted(targets, self.targets[wanted])
        merged = np.full((len(targets), values.shape[1]), np.nan)
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        for place in range(places.max(initial=-1) + 1):
            old, new = merged[rows[places == place]], values[places == place]
            if self.kind == "returns":
                new = np.where(np.isnan(old), new, old + new + old * new)
            merged[rows[places == place]] = np.where(np.isnan(new), old, new)
        return merged


@dataclass(frozen=True)
class StoredCalendar:
    """In an append: the store's times, its summary's guesses, and its last day's assets."""

    times: np.ndarray
    guesses: Sequence[str]
    assets: int


def find_merges(
    times: np.ndarray,
    bands: Bands,
    kind: str,
    zone: str,
    notes: Notes,
    stored: StoredCalendar | None = None,
) -> Merges | None:
    """How bars of different calendars join, or None if they stay as they are."""
    if zone == UNDATED or not len(times):
        return None
    days = local_days(times, zone)
    if not np.diff(days).all():
        return None
    if not stored:
        sparse = len(days) < 0.45 * (days[-1] - days[0])
        if not sparse and (_weekdays(days) >= _SATURDAY).sum() < 3:
            return None
    elif len(stored.times) < 2:
        return None
    # Only the presence of values is held, at a byte each.
    present = np.concatenate([~np.isnan(band) for band in bands(times)])
    filled = present.any(axis=1)
    times, days, present = times[filled], days[filled], present[filled]
    if not len(times):
        return None
    if unit := _shared_period(days, present, zone, stored):
        known = stored.times if stored and _BY_PERIOD[unit] in stored.guesses else times[:0]
        # A period that is stored already keeps its date.
        labels = np.concatenate([times, known])
        latest = dict(zip(_periods(local_days(labels, zone), unit), labels, strict=True))
        notes.guesses[_BY_PERIOD[unit]] = None
        return Merges(times, np.array([latest[period] for period in _periods(days, unit)]), kind)
    closed = _stored_closed(days, present, zone, stored) if stored else _closed(days, present)
    merges = np.isin(_weekdays(days), closed)
    if not merges.any() or (merges.all() and not stored):
        return None
    notes.guesses.update(dict.fromkeys(_BY_WEEKDAY[weekday] for weekday in closed))
    shared = np.union1d(times[~merges], stored.times if stored else times[:0])
    following = np.searchsorted(shared, times)
    targets = shared[np.minimum(following, len(shared) - 1)]
    unfinished = following == len(shared)
    notes.drop(_UNFINISHED, unfinished.sum())
    if unfinished.any() and kind == "returns" and stored:
        notes.warn(
            "the last returns are of a weekday on which most assets never trade, and are not "
            "stored: append them again with the next shared date's"
        )
    kept = ~unfinished & np.isin(targets, times)
    return Merges(times[kept], targets[kept], kind)


def _weekdays(days: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (days + 3) % 7


def _periods(days: np.ndarray, unit: str) -> np.ndarray:
    return (days + 3) // 7 if unit == "week" else days.astype("M8[D]").astype("M8[M]").view("i8")


def _shared_period(
    days: np.ndarray, present: np.ndarray, zone: str, stored: StoredCalendar | None
) -> str | None:
    """The month or week, if assets have one bar in each but date it differently."""
    for unit, guess in _BY_PERIOD.items():
        if stored and guess in stored.guesses:
            return unit
    for unit, length in (("month", 28), ("week", 7)):
        _, starts, dates = np.unique(_periods(days, unit), return_index=True, return_counts=True)
        if stored:
            earlier = local_days(stored.times, zone)
            coarse = (
                np.median(np.diff(earlier)) >= length and np.diff(_periods(earlier, unit)).all()
            )
        else:
            coarse = len(starts) >= 3
        if not coarse or not (split := (dates > 1).sum()):
            continue
        repeats = present.sum() - np.logical_or.reduceat(present, starts).sum()
        # A vendor may add the latest price to its monthly bars.
        if not repeats or (split >= 3 and repeats <= 0.05 * present.sum() and split > repeats):
            return unit
    return None


def _closed(days: np.ndarray, present: np.ndarray) -> list[int]:
    """The weekdays on which half of the assets or more never trade, or as good as never."""
    first, last = present.argmax(axis=0), len(present) - present[::-1].argmax(axis=0)
    closed = []
    for weekday in range(7):
        rows = np.flatnonzero(_weekdays(days) == weekday)
        # An asset has a say only if it was listed on several such dates.
        chances = np.searchsorted(rows, last) - np.searchsorted(rows, first)
        listed = (chances >= 3) & present.any(axis=0)
        never = listed & (present[rows].sum(axis=0) < 0.1 * chances)
        if 2 * never.sum() >= listed.sum() > 0:
            closed.append(weekday)
    return closed


def _stored_closed(
    days: np.ndarray, present: np.ndarray, zone: str, stored: StoredCalendar
) -> list[int]:
    """The weekdays that the store merges, and a weekend that only a few new bars fall on."""
    closed = {weekday for weekday, guess in enumerate(_BY_WEEKDAY) if guess in stored.guesses}
    earlier = _weekdays(local_days(stored.times, zone))
    for weekday in (_SATURDAY, _SUNDAY) if len(set(earlier)) >= 5 else ():
        counts = present[_weekdays(days) == weekday].sum(axis=1)
        if weekday not in earlier and len(counts) and 2 * counts.max() <= stored.assets:
            closed.add(weekday)
    return sorted(closed)
