import datetime as dt

import pandas as pd
import pytest

from mvdask.panel.calendar import periods_per_year, window_rows
from mvdask.panel.market import bar_times


def sessions(days, first, bars, zone=None):
    offsets = pd.timedelta_range(first, periods=bars, freq="5min")
    return pd.DatetimeIndex([day + offset for day in days for offset in offsets], tz=zone)


WEEKS = pd.bdate_range("2024-02-20", periods=18)


@pytest.mark.parametrize(
    ("times", "right"),
    [
        (sessions(WEEKS, "09:35:00", 78), 19_656),
        (sessions(WEEKS.delete(4), "09:35:00", 78, "America/New_York")[30:-50], 19_656),
        (sessions(WEEKS, "09:35:00", 78, "America/New_York").tz_convert("UTC"), 19_656),
        (sessions(WEEKS[:2], "09:35:00", 78)[1:], 19_656),
        (bar_times(48 * 15)[1:], 11_712),
        (bar_times(48 * 900), 11_712),
        (pd.date_range("2024-01-01 13:00", periods=6000, freq="5min"), 105_120),
        (pd.date_range("2024-01-01", periods=30), 365),
        (WEEKS, 252),
        (pd.bdate_range("2015-01-01", periods=2000), 252),
        (pd.date_range("2024-01-05", periods=5, freq="W-FRI"), 52),
        (pd.date_range("2024-01-31", periods=3, freq="ME"), 12),
        (pd.date_range("2020-03-31", periods=9, freq="QE"), 4),
        (pd.RangeIndex(9), 1),
    ],
)
def test_periods_per_year(times, right):
    assert periods_per_year(times) == pytest.approx(right, rel=0.03)


@pytest.mark.parametrize("zone", [None, "Asia/Shanghai", "America/New_York"])
@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2024-03-01", "2024-03-11"),
        ("2024-03-01 10:00", "2024-03-04 10:00"),
        ("2024-02", "2024-02"),
        (dt.date(2024, 3, 1), dt.date(2024, 3, 1)),
        (None, "2024"),
    ],
)
def test_a_window_is_what_pandas_selects(zone, start, end):
    times = sessions(WEEKS, "09:35:00", 78, zone)
    right = times.slice_indexer(start and str(start), str(end))
    assert window_rows(times, start, end) == (right.start or 0, right.stop)


@pytest.mark.parametrize(
    ("bound", "first", "last"),
    [
        ("2024Q2", "2024-04-01", "2024-06-30"),
        (pd.Period("2024Q2"), "2024-04-01", "2024-06-30"),
        (pd.Period("2024-05-08", "W"), "2024-05-06", "2024-05-12"),
        ("2024/05", "2024-05-01", "2024-05-31"),
        ("2024.05", "2024-05-01", "2024-05-31"),
        ("2024-May", "2024-05-01", "2024-05-31"),
        ("2024.05.08", "2024-05-08", "2024-05-08"),
        ("2024-May-08", "2024-05-08", "2024-05-08"),
    ],
)
def test_a_bare_span_is_whole_however_it_is_written(bound, first, last):
    times = pd.date_range("2024-01-01", "2024-12-31", freq="h")
    start, stop = window_rows(times, bound, bound)
    assert (times[start], times[stop - 1]) == (pd.Timestamp(first), pd.Timestamp(f"{last} 23:00"))


@pytest.mark.parametrize(("freq", "expected"), [("B", 252), ("D", 365), ("W", 52), ("ME", 12)])
@pytest.mark.parametrize("later", [1, 60])
def test_a_long_gap_does_not_count(freq, expected, later):
    before = pd.date_range("2010-01-04", periods=80, freq=freq)
    after = pd.date_range("2041-01-07", periods=later, freq=freq)
    assert periods_per_year(before.append(after)) == expected
