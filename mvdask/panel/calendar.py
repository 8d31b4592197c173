"""Reads the calendar from timestamps: periods per year, a window's rows, and the last dates."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError

DAY = 86_400 * 10**9
DAYS_A_YEAR = 365.25
US_TRADING_DAYS = 252
A_SHARE_TRADING_DAYS = 244
# In days. A longer gap is missing history, not part of the calendar.
_LONGEST_HOLIDAY = 20
_STEPS = {"1min": 60, "5min": 300, "15min": 900, "30min": 1800, "1h": 3600}


def wall_clock(times: pd.DatetimeIndex) -> np.ndarray:
    """The times as nanoseconds of local time, ignoring the zone."""
    local = times if times.tz is None else times.tz_localize(None)
    return local.as_unit("ns").asi8


def label_text(label: Any) -> str:
    """A row's label; a timestamp at midnight is its date."""
    if not isinstance(label, pd.Timestamp):
        return str(label)
    is_date = label.tz is None and label == label.normalize()
    return label.date().isoformat() if is_date else label.isoformat()


def periods_per_year(times: pd.Index, trading_days: float | None = None) -> float:
    """Bars a day times trading days a year, or a count by the spacing above a day; 1 if undated.

    Long gaps do not count, nor does a lone date beyond one. A view gives its `trading_days`.
    """
    return _year(times, trading_days)[0]


def days_a_year(times: pd.Index) -> float | None:
    """The trading days a year that `periods_per_year` counts. None if bars are over a day apart."""
    periods, bars_a_day = _year(times, None)
    return periods / bars_a_day if bars_a_day else None


def _year(times: pd.Index, trading_days: float | None) -> tuple[float, float | None]:
    """The bars of a year, and of a usual day."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return 1.0, None
    stretches = _stretches(wall_clock(times))
    clock = np.concatenate(stretches)
    days, bars = np.unique(clock // DAY, return_counts=True)
    gaps = np.concatenate([np.diff(np.unique(stretch // DAY)) for stretch in stretches])
    spacing = float(np.median(gaps)) if len(gaps) else 1.0
    if np.median(bars) == 1 and spacing > 3.5:
        for usual in (52, 26, 12, 4, 2, 1):
            if abs(DAYS_A_YEAR / spacing / usual - 1) < 0.12:
                return float(usual), None
        return DAYS_A_YEAR / float(gaps.mean()), None
    # The window may cut the first and last days short.
    whole = slice(1, -1) if len(days) > 2 else slice(None)
    on_weekend = (days + 3) % 7 >= 5
    weekday_bars = bars[whole][~on_weekend[whole]]
    usual_bars = float(np.median(weekday_bars) if len(weekday_bars) > 2 else bars.max())
    span = gaps.sum() + len(stretches)
    if bars[on_weekend].sum() > 0.02 * len(clock):
        # Weekend trading: around the clock, or a week that is not Monday to Friday.
        if len(days) == span and np.median(bars[on_weekend]) >= 0.9 * usual_bars:
            return usual_bars * 365, usual_bars
        return _by_whole_weeks(stretches, usual_bars), usual_bars
    if trading_days:
        return usual_bars * trading_days, usual_bars
    if not on_weekend.any() and _fills_the_day(clock, usual_bars):
        return usual_bars * (260 if span > 6 and len(days) < span else 365), usual_bars
    if span > 2 * DAYS_A_YEAR:
        # Long enough to show a market with more holidays than the convention has.
        counted = len(days) / span * DAYS_A_YEAR
        if counted < 0.975 * _trading_days(clock, usual_bars):
            return usual_bars * round(counted), usual_bars
    return usual_bars * _trading_days(clock, usual_bars), usual_bars


def _stretches(clock: np.ndarray) -> list[np.ndarray]:
    """The runs of times between gaps that are longer than any holiday."""
    gaps = np.diff(clock // DAY)
    if not (gaps > 0).any():
        return [clock]
    usual = np.quantile(gaps[gaps > 0], 0.5, method="lower")
    runs = np.split(clock, np.flatnonzero(gaps > max(_LONGEST_HOLIDAY, 4 * usual)) + 1)
    return [run for run in runs if run[-1] // DAY > run[0] // DAY] or [clock]


def _by_whole_weeks(stretches: list[np.ndarray], usual: float) -> float:
    weeks = [int((run[-1] - run[0]) // (7 * DAY)) for run in stretches]
    if not sum(weeks):
        return usual * 365
    ends = zip(stretches, weeks, strict=True)
    bars = sum(np.searchsorted(run, run[0] + count * 7 * DAY) for run, count in ends)
    return float(round(bars / sum(weeks) * 365 / 7))


def _fills_the_day(clock: np.ndarray, bars: float) -> bool:
    return bars > 1 and bars * float(np.median(np.diff(clock))) >= 0.99 * DAY


def _trading_days(clock: np.ndarray, bars: float) -> int:
    """Trading days a year: mainland China's for four hours with a lunch break, or else the US's."""
    steps = np.diff(clock)
    step = float(np.median(steps))
    within_day = steps[np.diff(clock // DAY) == 0]
    has_lunch = (within_day > step + DAY / 24).sum() * bars > 0.5 * len(clock)
    # Each day may lack its first bar, which users drop for the night that it spans.
    is_four_hours = 3.9 - step / (DAY / 24) <= bars * step / (DAY / 24) <= 4.6
    return A_SHARE_TRADING_DAYS if has_lunch and is_four_hours else US_TRADING_DAYS


def grid_advice(times: np.ndarray, filled: float) -> str | None:
    """What to do if assets do not share their times; None if they do.

    `times` are sorted nanoseconds, and a usual asset has a value at the share `filled` of them.
    """
    second = DAY // 86_400
    if not 0 < filled < 0.75 or len(times) < 20 or np.mean(times % (60 * second) != 0) < 0.2:
        return None
    steps = np.diff(times)
    if np.mean(np.abs(steps / np.median(steps) - 1) < 0.2) > 0.7 or np.median(steps) > DAY / 2:
        return None
    apart = min(round(1 / filled), len(times) - 1)
    own = np.median(times[apart:] - times[:-apart]) / second
    step = next((name for name, seconds in _STEPS.items() if seconds > 0.9 * own), "1d")
    return (
        "the assets do not share their timestamps: put them on a grid as the files are read, with "
        f'`ReadOptions.every="{step}"`'
    )


def first_recent_row(times: pd.Index, dates: int) -> int:
    """The first row of the last `dates` dates, or of as many rows if undated."""
    if not isinstance(times, pd.DatetimeIndex):
        return max(len(times) - dates, 0)
    days = wall_clock(times) // DAY
    firsts = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
    return int(firsts[-dates:][0])


def window_rows(times: pd.Index, start: Any = None, end: Any = None) -> tuple[int, int]:
    """Rows [first, stop) from `start` to `end`, both included. A bare date is its whole day."""
    first = 0 if start is None else bound_row(times, start, "start")
    stop = len(times) if end is None else bound_row(times, end, "end")
    if stop - first < 2:
        held = f"; the panel runs from {times[0]} to {times[-1]}" if len(times) else ""
        cure = "widen `start` and `end`" if len(times) >= 2 else "give a longer panel"
        raise InputError(
            f"a covariance needs two periods or more, and there are {max(stop - first, 0)}{held}: "
            f"{cure}"
        )
    return first, stop


def check_bounds(start: Any, end: Any) -> None:
    """Refuse text that is no date, before there is a panel. A number may be a row's label."""
    for side, bound in (("start", start), ("end", end)):
        if bound is not None and not str(bound).isdigit():
            bound_moment(bound, side)


def bound_row(times: pd.Index, bound: Any, side: str) -> int:
    """The first row from a "start" on, or the row after an "end"."""
    if not isinstance(times, pd.DatetimeIndex):
        found = np.flatnonzero(times.astype(str) == str(bound))
        if len(found) != 1:
            raise InputError(
                f"{side} {bound!r} is not the label of one row, and the panel has no dates: "
                f"give a label such as {times[0]}"
            )
        return int(found[0]) + (side == "end")
    moment, length = bound_moment(bound, side)
    if side == "end":
        moment = moment + length if length else moment + pd.Timedelta(1, "ns")
    if moment.tz is None:
        return int(np.searchsorted(np.maximum.accumulate(wall_clock(times)), moment.value))
    if times.tz is None:
        raise InputError(f"{side} {bound} has a time zone and the panel has none: leave it out")
    return int(np.searchsorted(times.as_unit("ns").asi8, moment.value))


def bound_moment(bound: Any, side: str) -> tuple[pd.Timestamp, pd.DateOffset | None]:
    """When a bound begins, and how long it lasts if it is a bare year, quarter, month or day."""
    if isinstance(bound, dt.datetime):
        return pd.Timestamp(bound), None
    if isinstance(bound, pd.Period):
        length = (bound + 1).start_time - bound.start_time
        return bound.start_time.as_unit("ns"), pd.DateOffset(seconds=length.total_seconds())
    text = str(bound).strip()
    lengths = {
        r"\d{4}": "years",
        r"\d{4}[-/. ](\d\d?|[A-Za-z]{3,9})": "months",
        r"\d{4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d\d?|\d{8}": "days",
    }
    unit = next((unit for form, unit in lengths.items() if re.fullmatch(form, text)), None)
    try:
        if quarter := re.fullmatch(r"(\d{4})-?[Qq]([1-4])", text):
            first = pd.Timestamp(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
            return first.as_unit("ns"), pd.DateOffset(months=3)
        # Year first only: 01/02/2024 would be a guess. Any other form must state a time of day.
        if not re.match(r"\d{4}", text) or not (unit or re.search(r"\d[ T]\d|:|\d{12}", text)):
            raise ValueError(text)
        text = re.sub(r"[/. ]", "-", text) if unit else text
        return pd.Timestamp(text).as_unit("ns"), pd.DateOffset(**{unit: 1}) if unit else None
    except ValueError:
        raise InputError(
            f"{side} {bound!r} is not a date: write it as 2024-03-15 or '2024-03-15 10:30'"
        ) from None
