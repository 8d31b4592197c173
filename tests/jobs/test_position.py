"""Carried weights that drift, and a nightly scale of risk."""

import json

import numpy as np
import pandas as pd
import pytest

import mvdask

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
FIRST = 100
JOB = """
store = "data/panel.zarr"
ingest.sources = "vendor"
[optimize]
carry_weights = true
drift = true
calibrate = true
window = 60
min_coverage = 0.6
min_weight = -0.3
max_weight = 0.3
expected_returns = "signal.csv"
target_volatility = 0.05
risk_free_rate = 0.04
trading_cost = 0.002
borrow_cost = 0.03
holding_years = 0.2
delist_after = "8d"
out = "out/{date}.csv"
"""
BOOKS = {"neutral": "budget = 0", "active": 'benchmark = "index.csv"'}


def set_up(desk, book):
    """The job, with two halts, and the same mandate as a backtest's arguments."""
    names = desk.prices.columns
    signal = pd.Series(np.linspace(-0.2, 0.2, len(names)), names, name="return")
    index = pd.Series(1 / 10, names[2:12], name="weight")
    signal.rename_axis("asset").to_csv(desk.folder / "signal.csv")
    index.rename_axis("asset").to_csv(desk.folder / "index.csv")
    desk.prices.iloc[FIRST : FIRST + 4, 0] = np.nan
    desk.prices.iloc[FIRST + 5 :, -1] = np.nan
    desk.write(JOB + BOOKS[book] + "\n")
    return {
        "window": 60,
        "calibrate": True,
        "min_coverage": 0.6,
        "min_weight": -0.3,
        "max_weight": 0.3,
        "delist_after": "8d",
        "start": desk.prices.index[FIRST - 60],
        "estimates": mvdask.Estimates(expected_returns=signal),
        "objective": mvdask.Objective(
            target_volatility=0.05,
            risk_free_rate=0.04,
            benchmark=index if book == "active" else None,
        ),
        "constraints": mvdask.Constraints(
            budget=int(book == "active"), trading_cost=0.002, borrow_cost=0.03, holding_years=0.2
        ),
    }


def replay(desk, stops, reruns):
    """Run the job with the prices up to each of these rows. Returns its weights and scales."""
    weights, scales = [], []
    for start, stop in zip([FIRST, *stops], stops, strict=False):
        if stop > start:
            desk.deliver(start, stop)
        for flags in [[], ["--force"]][: 1 + (stop in reruns)]:
            desk.statuses(*flags)
        weights.append(desk.weights(f"out/{desk.prices.index[stop - 1]:%Y-%m-%d}.csv"))
        scales.append(state_of(desk)["steps"]["optimize"]["result"]["risk_scale"])
    desk.deliver(stops[-1], stops[-1] + 1)
    desk.statuses()
    return pd.DataFrame(weights), scales


def state_of(desk):
    return json.loads((desk.folder / "records/.nightly.state.json").read_text())


@pytest.mark.parametrize(
    ("book", "nights", "every"),
    [
        pytest.param("neutral", 3, 2, marks=pytest.mark.slow),
        pytest.param("neutral", 20, 1, marks=pytest.mark.slow),
        pytest.param("active", 7, 3, marks=pytest.mark.slow),
    ],
)
def test_a_nightly_job_holds_what_the_backtest_holds(desk, book, nights, every):
    mandate, stops = set_up(desk, book), list(range(FIRST, FIRST + nights * every, every))
    weights, scales = replay(desk, stops, reruns=stops[1::5])
    found = mvdask.backtest(desk.folder / "data/panel.zarr", every=every, **mandate)
    wanted = found.weights.reindex(columns=weights.columns, fill_value=0.0)
    assert found.rebalances.frozen.any() and (wanted < 0).any(axis=None)
    np.testing.assert_allclose(scales, found.rebalances.risk_scale, rtol=1e-6)
    np.testing.assert_allclose(weights, wanted, atol=1e-6)
    assert state_of(desk)["format_version"] == 2


def test_weights_that_a_state_of_version_1_carries_drift_as_their_shares_do(desk):
    desk.add('carry_weights = true\ntrades = "trades.csv"')
    desk.statuses()
    assert state_of(desk)["format_version"] == 1
    desk.add("drift = true")
    desk.deliver(100, 103)
    desk.statuses()
    values = desk.weights("out/2024-05-17.csv") * desk.prices.iloc[102] / desk.prices.iloc[99]
    trades = pd.read_csv(desk.folder / "trades.csv", index_col="asset")["trade"]
    before = desk.weights("out/2024-05-22.csv").sub(trades, fill_value=0.0)[values.index]
    np.testing.assert_allclose(before, values / values.sum(), atol=1e-7)


def test_rounding_trades_no_drifted_holding_that_the_solve_left_alone(desk):
    desk.add('carry_weights = true\ndrift = true\ndecimals = 4\ntrades = "trades.csv"')
    desk.edit("max_weight = 0.2", "risk_aversion = 50\ntrading_cost = 0.2")
    desk.statuses()
    desk.deliver(100, 101)
    desk.statuses()
    assert not desk.weights("out/2024-05-17.csv").equals(desk.weights("out/2024-05-20.csv"))
    assert pd.read_csv(desk.folder / "trades.csv").empty


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("drift = true", "set carry_weights"),
        ("calibrate = true", "set carry_weights"),
        ('carry_weights = true\ncalibrate = "soon"', "not a length of time"),
    ],
)
def test_keys_that_cannot_apply_are_refused(desk, keys, message):
    desk.add(keys)
    outcome = desk.run()
    assert outcome.status == 2 and message in outcome.err
