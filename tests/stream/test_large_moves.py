"""Every command names the spikes and likely splits among the assets that it uses."""

import warnings

import numpy as np
import pytest

import mvdask
from mvdask import Estimates
from mvdask.panel import arrays
from tests.mandates import named_returns

CLEAN = 50 * (1 + named_returns(7, 200, 40)).cumprod()


def suspects(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(each.message) for each in caught if "suspect" in str(each.message)]


def spoiled():
    prices = CLEAN.copy()
    prices.iloc[64, 1] *= 100
    prices.iloc[190:, 2] /= 2
    # A crash by no whole ratio, and a spike in an asset that lists too late to be used.
    prices.iloc[100:, 3] *= 0.4
    prices.iloc[:185, 4], prices.iloc[195, 4] = np.nan, 5000
    return prices


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (mvdask.optimize, {}),
        (mvdask.optimize, {"method": "sketch", "estimates": Estimates(half_life=40)}),
        (mvdask.optimize, {"test_start": CLEAN.index[150]}),
        (mvdask.frontier, {"points": 2}),
        (mvdask.backtest, {"window": 60, "every": 60}),
    ],
)
def test_a_spike_and_a_split_are_named_and_nothing_else(function, options, monkeypatch):
    # The spike's legs fall in two blocks.
    monkeypatch.setattr(arrays, "rows_per_block", lambda *_: 64)
    prices = spoiled()
    moves = prices.pct_change()
    (message,) = suspects(function, prices, **options)
    assert f"moves {moves.iloc[64, 1]:+,.0%} on {prices.index[64]:%F}, and back" in message
    assert f"moves {moves.iloc[190, 2]:+.0%} on {prices.index[190]:%F}, like a split" in message
    assert [name for name in prices if repr(name) in message] == ["a1", "a2"]
    assert "`max_move`" in message
    assert not suspects(function, CLEAN, **options)


def test_large_moves_are_ordinary_in_a_volatile_panel():
    returns = np.random.default_rng(0).lognormal(0, 0.25, (120, 20)) - 1
    assert not suspects(mvdask.optimize, returns, kind="returns")


def test_the_list_is_short_and_led_by_what_is_held():
    prices = CLEAN.copy()
    prices.iloc[50, :10] *= 10
    prices.loc[prices.index[90], "a20"] *= 1.5
    (message,) = suspects(mvdask.optimize, prices, min_weight={"a20": 0.5})
    assert message.startswith("suspect prices: 'a20' (held)") and "7 more assets" in message


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
def test_a_stored_sketch_keeps_the_moves_of_its_window(tmp_path):
    prices, store, path = spoiled(), tmp_path / "panel.zarr", tmp_path / "panel.sketch"
    assert "'a1' moves" in suspects(mvdask.ingest, prices[:180], store)[0]
    assert "'a1' moves" in suspects(mvdask.sketch, store, path, size=20, window=130)[0]
    (before,) = suspects(mvdask.optimize, store, sketch=path)
    assert "'a1'" in before and f"{prices.index[64]:%F}" in before
    mvdask.ingest(prices[180:], store, append=True)
    mvdask.sketch(store, path, update=True)
    for source in (store, None):
        (after,) = suspects(mvdask.optimize, source, sketch=path, method="sketch")
        assert "'a2'" in after and f"{prices.index[190]:%F}" in after and "'a1'" not in after


def test_the_table_has_every_suspect_and_the_warning_says_how_to_get_it(cli, tmp_path):
    prices = CLEAN.rename(columns={"a1": "=a1"})
    rows = list(range(10, 150, 10))
    prices.iloc[rows, 1] *= 100
    prices.iloc[120:, 2] /= 3
    assert "`mvdask suspects SOURCE`" in suspects(mvdask.ingest, prices, tmp_path / "p.zarr")[0]
    table = mvdask.suspect_prices(prices)
    assert sorted(table["time"][:-1]) == list(prices.index[rows])
    assert table.iloc[-1].tolist()[:4] == [
        "a2",
        prices.index[120],
        pytest.approx(prices.pct_change().iloc[120, 2]),
        "split",
    ]
    assert len(mvdask.suspect_prices(prices, start=prices.index[115])) == 4
    lines = cli("suspects", tmp_path / "p.zarr").out.splitlines()
    assert len(lines) == 16 and lines[1].startswith("'=a1,")


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
def test_total_returns_and_listing_days_are_no_splits(tmp_path):
    prices = CLEAN.copy()
    prices.iloc[120:, 2] /= 2
    prices.pct_change().to_csv(path := tmp_path / "total.csv")
    assert not suspects(mvdask.ingest, path, tmp_path / "total.zarr")
    for source in (path, tmp_path / "total.zarr"):
        assert not suspects(mvdask.optimize, source)
    # The first price is the offer's.
    prices = CLEAN.copy()
    prices.iloc[:10, 2], prices.iloc[10, 2] = np.nan, prices.iloc[11, 2] / 4
    assert not suspects(mvdask.ingest, prices, tmp_path / "listed.zarr")
    assert not suspects(mvdask.optimize, prices) and mvdask.suspect_prices(prices).empty


def test_where_real_jumps_abound_only_clear_splits_are_named():
    rng = np.random.default_rng(2)
    logs = rng.normal(0, 0.04, (300, 400))
    logs[rng.integers(10, 300, 400), np.arange(400)] = -rng.uniform(0.5, 1.3, 400)
    logs[:, 0] = rng.normal(0, 0.015, 300)
    logs[100, 0] = -np.log(4) + 0.005
    assert mvdask.suspect_prices(50 * np.exp(logs.cumsum(axis=0)))["asset"].tolist() == [0]
    # Where splits stand out from the other jumps, a volatile asset's are named too.
    logs[:, 1:] = rng.normal(0, 0.04, (300, 399))
    logs[200, 1:41] -= np.log(2)
    logs[:, 1:41] = np.stack([np.roll(logs[:, c], c) for c in range(1, 41)], axis=1)
    assert len(mvdask.suspect_prices(50 * np.exp(logs.cumsum(axis=0)))) >= 39


def test_a_crash_of_the_market_and_a_doubling_are_no_splits():
    returns = np.random.default_rng(1).normal(0.01, 0.07, (240, 20))
    returns[60] = np.linspace(-0.52, -0.25, 20)
    returns[100, 3], returns[150, 5] = 1.0, -0.5
    (message,) = suspects(mvdask.optimize, returns, kind="returns")
    assert message.count("% on") == 1 and "-50% on 150, like a split: real moves" in message
