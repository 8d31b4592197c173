"""When a backtest rebalances, and when its trades fill."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvdask
from mvdask import Constraints, Estimates, InputError, Objective
from mvdask.panel.durations import Duration
from mvdask.panel.timetable import parse_every, parse_lag
from mvdask.walkforward import walk
from mvdask.walkforward.schedule import schedule
from tests.mandates import force_rounds, named_returns
from tests.walkforward.shares import count_shares

pytestmark = pytest.mark.filterwarnings("ignore:holdings that could not be traded")
slow = pytest.mark.slow


def with_halts():
    """Halts that begin before, at and after the rebalance of row 69, and some that end there."""
    frame = named_returns(7, 112, 10)
    spans = [(70, 73), (67, 70), (68, 84), (80, 82), (60, 62), (71, 95), (91, 92)]
    for column, (first, stop) in enumerate(spans):
        frame.iloc[first:stop, column] = np.nan
    return frame


RETURNS = with_halts()
WALK = {"window": 60, "every": 10, "periods_per_year": 252, "max_weight": 0.4}
COSTS = {"trading_cost": 0.002, "borrow_cost": 0.05}
BOOKS = {
    "long": {"constraints": Constraints(trading_cost=0.002)},
    "short": {"constraints": Constraints(**COSTS), "min_weight": -0.3},
    "neutral": {
        "constraints": Constraints(budget=0, **COSTS),
        "objective": Objective(risk_aversion=20, risk_free_rate=0.04),
        "min_weight": -0.3,
    },
    # An order that lapses leaves more cash than this limit could invest.
    "turnover": {
        "constraints": Constraints(max_turnover=0.05, **COSTS),
        "min_weight": -0.3,
        "min_coverage": 0.5,
    },
}


def assert_counted(found, book, lag):
    rate = 0.04 * (book == "neutral")
    right = count_shares(RETURNS, found.target_weights, lag, 0.002, 0.05, rate)
    assert_allclose(found.wealth.portfolio, right.wealth, 1e-11)
    assert_allclose(found.weights, right.filled[found.weights.columns], 0, 1e-11)
    traded = (found.weights - found.previous_weights).abs().sum(axis=1)
    assert_allclose(found.rebalances.turnover, traded, 0, 1e-12)
    assert found.rebalances.filled_at.tolist() == RETURNS.index[59 + lag : -1 : 10].tolist()
    assert found.rebalances.unfilled.any()


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("lag", [2, *(pytest.param(n, marks=slow) for n in (1, 10, 13, 22))])
def test_a_lagged_backtest_equals_a_count_of_shares(book, lag):
    assert_counted(mvdask.backtest(RETURNS, lag=lag, **WALK, **BOOKS[book]), book, lag)


@slow
@pytest.mark.parametrize("book", ["short", "neutral", "turnover"])
@pytest.mark.parametrize("lag", [2, 13])
def test_batches_and_rounds_change_nothing(book, lag, monkeypatch):
    asked = WALK | BOOKS[book] | {"lag": lag}
    whole = mvdask.backtest(RETURNS, **asked)
    screened = mvdask.backtest(RETURNS, **asked, **force_rounds(monkeypatch))
    monkeypatch.setattr(walk, "MOST_WINDOWS", 1)
    for found in (screened, mvdask.backtest(RETURNS, **asked)):
        assert_counted(found, book, lag)
        assert_allclose(found.returns, whole.returns, 0, 1e-7)


@slow
@pytest.mark.parametrize("lag", [2, 10, 13])
def test_a_holding_becomes_cash_while_orders_wait(lag):
    returns = named_returns(3, 150, 6)
    returns.iloc[80:, 0] = returns.iloc[95:, 1] = np.nan
    costs = Constraints(trading_cost=0.002, max_turnover=0.1)
    with pytest.warns(mvdask.MvdaskWarning, match="turned to cash at their last value: 'a0'"):
        found = mvdask.backtest(returns, lag=lag, delist_after=15, constraints=costs, **WALK)
    right = count_shares(returns, found.target_weights, lag, 0.002, delist=15)
    assert_allclose(found.wealth.portfolio, right.wealth, 1e-11)
    assert found.weights.iloc[-1].loc["a2":].sum() == pytest.approx(1)


def test_an_asset_halted_at_the_fill_is_not_traded_and_is_named():
    with pytest.warns(mvdask.MvdaskWarning, match=r"orders unfilled: 'a4' \(2020-03-25\)"):
        found = mvdask.backtest(RETURNS, lag="1d", **WALK)
    trades = found.weights - found.previous_weights
    assert trades.a4.iloc[0] == 0 and found.target_weights.a4.iloc[0] > 0.01
    assert found.weights.sum(axis=1).max() < 1 + 1e-12 and found.returns.iloc[0].eq(0).all()


def test_rounding_does_not_trade_a_holding_whose_order_lapsed(tmp_path):
    returns = named_returns(7, 75, 4)
    returns.iloc[70, 0] = np.nan
    mvdask.write_trades(mvdask.backtest(returns, lag=1, **WALK), tmp_path / "t.csv", decimals=3)
    trades = pd.read_csv(tmp_path / "t.csv")
    assert trades.asset.value_counts().to_dict() == {"a0": 1, "a1": 2, "a2": 2, "a3": 2}


@slow
def test_a_lag_takes_away_a_signal_that_lasts_one_bar():
    returns = named_returns(1, 90, 4)
    foresight = returns.shift(-1).dropna().mul(252).rename_axis("date")
    asked = {"estimates": Estimates(expected_returns=foresight), "window": 60, "every": 1}
    lags = {lag: {"lag": lag} for lag in (0, 1)}
    with pytest.warns(mvdask.MvdaskWarning):
        found = mvdask.backtest_many(returns, lags, risk_aversion=0.01, **asked)
    best = returns.idxmax(axis=1).shift().iloc[61:]
    assert_allclose(found[0].returns.portfolio, returns.max(axis=1).iloc[60:], 0, 1e-8)
    assert_allclose(
        found[1].returns.portfolio[1:], [returns.at[at] for at in best.items()], 0, 1e-8
    )


CLOCK = ["10:00", "10:30", "11:00", "11:30", "13:30", "14:00", "14:30", "15:00"]
BARS = pd.DatetimeIndex([f"2024-03-{day:02} {time}" for day in (7, 8, 11, 12) for time in CLOCK])


def planned(every, lag=None, times=BARS):
    steps = schedule(times, Duration.parse(8, ""), parse_every(every), False, parse_lag(lag))
    return [[f"{times[row - 1]:%d %H:%M}" for row in (at.stop, at.fill)] for at in steps]


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    ("every", "first"),
    [
        ("1h", ["07 15:00", "08 10:00", "08 11:00", "08 11:30", "08 14:00", "08 15:00"]),
        ("120min", ["07 15:00", "08 10:00", "08 11:30", "08 14:00", "08 15:00", "11 10:00"]),
        ("14:45", ["08 14:30", "11 14:30", "12 14:30"]),
        (dt.time(12), ["08 11:30", "11 11:30", "12 11:30"]),
        ("10:00, 16:00", ["07 15:00", "08 10:00", "08 15:00", "11 10:00", "11 15:00", "12 10:00"]),
        (["2024-03-11 11:10", "2024-03-09", "2024-03-01", "2025-01-01"], ["08 15:00", "11 11:00"]),
        ("2024-03-08,20240311", ["08 15:00", "11 15:00"]),
        ("2024-03-08", ["08 15:00"]),
        (pd.date_range("2024-03-08", "2024-03-11"), ["08 15:00", "11 15:00"]),
        (np.array(["2024-03-11"], "M8[D]"), ["11 15:00"]),
        ([dt.date(2024, 3, 8)], ["08 15:00"]),
    ],
)
def test_the_forms_of_every(every, first, zone):
    assert [at for at, _ in planned(every, times=BARS.tz_localize(zone))][:6] == first


@pytest.mark.parametrize(
    ("lag", "fills"),
    [
        (0, ["08 11:00", "11 11:00", "12 11:00"]),
        ("2", ["08 13:30", "11 13:30", "12 13:30"]),
        ("1d", ["11 10:00", "12 10:00"]),
        ("45min", ["08 13:30", "11 13:30", "12 13:30"]),
        ("10:30", ["11 10:30", "12 10:30"]),
        ("15:00", ["08 15:00", "11 15:00"]),
    ],
)
def test_the_forms_of_lag(lag, fills):
    assert [fill for _, fill in planned("11:00", lag)] == fills


@pytest.mark.parametrize(
    ("every", "bars"), [("1h", 1.6), ("14:30", 8), (list(BARS[::8]), 8), (list(BARS[4:8]), 1)]
)
def test_the_bars_over_which_costs_are_spread(every, bars):
    assert parse_every(every).bars(BARS, 8 * 252) == pytest.approx(bars, rel=0.03)


def test_of_rebalances_that_fill_together_the_last_is_made():
    assert planned("1h", "1d")[1:] == [["08 15:00", "11 10:00"], ["11 15:00", "12 10:00"]]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"lag": -1}, "`lag` -1 is not a delay"),
        ({"lag": True}, "is not a delay"),
        ({"lag": 1.5}, "is not a delay"),
        ({"lag": 60}, "shorten `window`, `every` or `lag`"),
        ({"lag": "1h"}, "at most one bar a date"),
        ({"every": "14:30"}, "at most one bar a date"),
        ({"every": "25:00"}, "a time of day such as"),
        ({"every": "48h"}, "over a day"),
        ({"every": []}, "lists no dates"),
        ({"every": [70, 2000]}, "is not a date"),
        ({"every": ["2020-04-31"]}, "is not a date"),
        ({"every": ["2020-01-10"]}, "give dates from 2020-03-24 to"),
        ({"every": ["2020-04-10 10:00+01:00"]}, "has a time zone"),
    ],
)
def test_bad_timing_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        mvdask.backtest(RETURNS, **WALK | given)


def test_flags_and_job_keys(tmp_path, cli):
    RETURNS.to_csv(panel := tmp_path / "returns.csv")
    (job := tmp_path / "job.toml").write_text(
        'store = "panel.zarr"\n[ingest]\nsources = "returns.csv"\nkind = "returns"\n'
        '[backtest]\nwindow = 60\nevery = [2020-04-07, "2020-05-02"]\nlag = "1d"\n'
    )
    flags = ["--window", "60", "--every", "2020-04-07,2020-05-02", "--lag", "1", "--json"]
    ran = cli("run", job, "--json").json["steps"][-1]["result"]
    record = cli("backtest", panel, "--kind", "returns", *flags).json
    found = [(each["time"], each["filled_at"]) for each in record["rebalances"]]
    assert found == [("2020-04-07", "2020-04-08"), ("2020-05-01", "2020-05-04")]
    held = ran["attribution"]["parts"]["holdings"]["contribution"]
    assert held == pytest.approx(record["statistics"]["portfolio"]["total_return"], 1e-4)
    assert ran["statistics"]["portfolio"] == pytest.approx(record["statistics"]["portfolio"], 1e-4)
