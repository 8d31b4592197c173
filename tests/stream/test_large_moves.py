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


def test_a_crash_of_the_market_and_a_doubling_are_no_splits():
    returns = np.random.default_rng(1).normal(0.01, 0.07, (240, 20))
    returns[60] = np.linspace(-0.52, -0.25, 20)
    returns[100, 3], returns[150, 5] = 1.0, -0.5
    (message,) = suspects(mvdask.optimize, returns, kind="returns")
    assert message.count("% on") == 1 and "-50% on 150, like a split: real moves" in message
