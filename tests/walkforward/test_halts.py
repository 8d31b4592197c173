"""What cannot be traded is not bought, and a holding of it stays as it is."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, MvdaskWarning, Objective
from mvdask.estimation.halts import delisting_row
from tests.mandates import force_rounds, named_returns
from tests.oracles import centred_factor, least_variance

RETURNS = named_returns(3, 120, 12)
RETURNS.iloc[-1:, 0] = RETURNS.iloc[-40:, 1] = RETURNS.iloc[:, 2] = np.nan
RETURNS.iloc[-10:, 3] = RETURNS.iloc[-9:, 4] = 0.0
BOOK = {"a0": 0.3, "a1": 0.1, "a2": 0.05, "a5": 0.55}
tolerates_halts = pytest.mark.filterwarnings("ignore:.*(be traded|traded again|excluded)")


@pytest.mark.parametrize(
    ("max_stale", "excluded"),
    [(0, "a0 a1 a2 a3"), (1, "a1 a2 a3"), (39, "a1 a2"), (40, "a2")],
)
def test_an_asset_with_no_recent_price_is_not_bought(max_stale, excluded):
    best = mvdask.optimize(RETURNS, max_stale=max_stale, min_coverage=0.5)
    assert list(best.excluded) == excluded.split()
    right = least_variance(centred_factor(RETURNS.drop(columns=excluded.split()))[0])[0]
    np.testing.assert_allclose(best.weights, right, atol=1e-6)


@pytest.mark.parametrize("route", ["whole", "screened", "full", "stored sketch"])
def test_a_halted_holding_stays_and_counts_in_the_risk(route, monkeypatch):
    options = {"method": "full"} if route == "full" else {}
    if route == "screened":
        options = force_rounds(monkeypatch)
    if route == "stored sketch":
        options = {"sketch": mvdask.sketch(RETURNS, size=30)}
    limits = Constraints(previous_weights=BOOK)
    with pytest.warns(MvdaskWarning, match="'a0', 'a1', 'a2' cannot be traded.*45.00%"):
        best = mvdask.optimize(RETURNS, max_weight=0.2, constraints=limits, **options)
    lower, upper = np.zeros(11), np.full(11, 0.2)
    lower[:3] = upper[:3] = 0.3, 0.1, 0.05
    factor = centred_factor(RETURNS.drop(columns="a3"))[0]
    weights, variance = least_variance(factor, lower=lower, upper=upper)
    np.testing.assert_allclose(best.weights, weights, atol=1e-5)
    assert best.variance == pytest.approx(variance, rel=1e-7)
    assert best.weights[:3].tolist() == [0.3, 0.1, 0.05]
    assert (best.frozen, list(best.excluded)) == (("a0", "a1", "a2"), ["a3"])


@tolerates_halts
def test_a_halted_holding_counts_in_its_group():
    groups = {name: "first" if name in ("a0", "a6", "a7") else name for name in RETURNS}

    def optimize(cap):
        limits = Constraints(previous_weights=BOOK, groups=groups, max_group_weight=cap)
        return mvdask.optimize(RETURNS, constraints=limits)

    assert optimize(0.3).weights[["a6", "a7"]].sum() == pytest.approx(0, abs=1e-8)
    with pytest.raises(mvdask.InputError, match=r"'first'.*45.00% held in 'a0', 'a1', 'a2'"):
        optimize(0.25)


def halted_prices():
    prices = 50 * (1 + named_returns(5, 241, 10)).cumprod()
    short, long, dead, padded = prices.pct_change().std().nsmallest(4).index
    # Each reopens lower. The long halt outlasts a window, and the dead asset never reopens.
    for name, first, stop in ((short, 58, 63), (long, 75, 125)):
        prices.loc[prices.index[stop:], name] *= 0.4
        prices.loc[prices.index[first:stop], name] = np.nan
    prices.loc[prices.index[135:], dead] = np.nan
    prices.loc[prices.index[165:205], padded] = prices[padded].iloc[164]
    return prices, long, dead


def share_count(prices, dates, targets, cost):
    """Wealth by bar. `targets(date, names)` gives the proportions of the assets that can trade."""
    marks, shares, cash, wealth = prices.ffill(), pd.Series(0.0, prices.columns), 1.0, {}
    for date, mark in marks[dates[0] :].iterrows():
        wealth[date] = cash + shares @ mark
        if date in dates:
            can_trade = prices.loc[date].notna() & (marks[:date].tail(11).nunique() > 1)
            is_gone = marks[: date - pd.DateOffset(months=3)].tail(1).eq(mark).any() & ~can_trade
            shares[is_gone] = 0.0
            free = wealth[date] - shares[~can_trade] @ mark[~can_trade]
            split = targets(date, can_trade) / targets(date, can_trade).sum()
            paid = cost * (free * split - shares * mark)[can_trade].abs().sum()
            shares, cash = ((free - paid) * split / mark).where(can_trade, shares), 0.0
    return pd.Series(wealth)[1:]


@pytest.mark.parametrize("route", ["whole", "screened", "full", "turnover", "benchmark"])
def test_a_backtest_agrees_with_a_count_of_shares(route, monkeypatch):
    prices, long, dead = halted_prices()
    options = {"method": "full"} if route == "full" else {}
    if route == "screened":
        options = force_rounds(monkeypatch) | {"estimates": Estimates(shrinkage=0.2)}
    if route == "benchmark":
        options = {"objective": Objective(benchmark=dict.fromkeys(prices, 0.1))}
    limits = Constraints(trading_cost=0.01, max_turnover=0.6 if route == "turnover" else None)
    with pytest.warns(MvdaskWarning) as caught:
        found = mvdask.backtest(prices, window=40, every=20, constraints=limits, **options)
    said = "\n".join(str(each.message) for each in caught)
    assert f"{long!r} (2020-04-22)" in said and f"their last value: {dead!r} (2020-10-07)" in said
    weights = found.weights.reindex(columns=prices.columns, fill_value=0.0)
    covered = prices.notna().rolling(40).mean() >= 0.9
    for name, targets in {
        "portfolio": lambda date, can_trade: weights.loc[date] * can_trade,
        "equal_weight": lambda date, can_trade: 1.0 * (covered.loc[date] & can_trade),
    }.items():
        right = share_count(prices, weights.index, targets, 0.01)
        np.testing.assert_allclose(found.wealth[name], right, rtol=1e-9)
    assert found.certified and found.rebalances["frozen"].max() >= 1


@tolerates_halts
def test_windows_with_halts_still_share_their_passes_on_a_cluster(client):
    prices = halted_prices()[0]
    options = {"target_quantile": 0.2, "estimates": Estimates(shrinkage=0.2)}
    found = mvdask.backtest(prices, window=40, every=20, **options)
    assert found.passes < 5
    date = found.rebalances["frozen"].idxmax()
    limits = Constraints(previous_weights=found.previous_weights.loc[date])
    alone = mvdask.optimize(prices[:date].tail(41), constraints=limits, **options).holdings
    np.testing.assert_allclose(found.weights.loc[date, alone.index], alone, atol=1e-7)


def test_turning_to_cash_uses_nothing_later_and_a_return_to_trading_is_told():
    prices, long, _ = halted_prices()
    options = {"window": 40, "every": 20, "delist_after": "1mo"}
    with pytest.warns(MvdaskWarning) as caught:
        found = mvdask.backtest(prices, **options)
        early = mvdask.backtest(prices[:122], **options)
    assert any(f"turned to cash: {long!r}" in str(each.message) for each in caught)
    assert found.weights[long].iloc[2] > 0 and found.previous_weights[long].iloc[3] == 0
    np.testing.assert_allclose(found.returns[: len(early.returns)], early.returns, atol=1e-12)


@tolerates_halts
def test_a_delisting_too_large_for_the_turnover_limit_is_still_invested():
    frame = named_returns(1, 100, 3)
    frame.iloc[45:, 0] = np.nan
    limits = Constraints(previous_weights={"a0": 0.5, "a1": 0.5}, max_turnover=0.02)
    found = mvdask.backtest(frame, window=40, every=20, delist_after=20, constraints=limits)
    cash = 1 - found.previous_weights.iloc[2].sum()
    assert 0.4 < cash <= found.rebalances["turnover"].iloc[2] <= cash + 0.02 + 1e-8


@pytest.mark.parametrize(
    ("times", "span", "first"),
    [
        (pd.bdate_range("2024-01-01", "2024-06-14"), None, "2024-03-15"),
        (pd.bdate_range("2024-01-01", "2024-06-14"), "2w", "2024-06-03"),
        (pd.date_range("2024-01-01", periods=12, freq="6h"), "2d", "2024-01-02"),
        (pd.date_range("2024-01-01", periods=12, freq="ME"), None, "2024-08-31"),
        (pd.RangeIndex(100), None, 40),
    ],
)
def test_the_bars_without_a_move_that_mean_a_delisting(times, span, first):
    assert delisting_row(times, span) == times.searchsorted(first)
    assert delisting_row(times[:2], span) == -1


@pytest.mark.filterwarnings("ignore:suspect prices")
def test_a_single_split_stops_at_ruin(tmp_path):
    frame = named_returns(2, 60, 2)
    frame.iloc[50, 0] = 4.2
    bounds = {"min_weight": {"a0": -0.5}, "max_weight": {"a0": -0.5, "a1": 2}}
    with pytest.warns(MvdaskWarning, match=f"lost all its value by {frame.index[50]:%F}"):
        best = mvdask.optimize(frame, kind="returns", test_start=frame.index[40], **bounds)
    wealth = (1 + frame[40:50] @ [-0.5, 1.5]).cumprod()
    np.testing.assert_allclose(best.test.wealth["portfolio"], [*wealth, 0.0])
    figures = best.test.statistics.loc["portfolio"]
    assert (figures.total_return, figures.max_drawdown) == (-1, 1)
    mvdask.write_report(best, tmp_path / "report.html")
    assert "100.0" in (tmp_path / "report.html").read_text(encoding="utf-8")


@tolerates_halts
def test_rounding_a_backtest_does_not_trade_a_frozen_holding(tmp_path):
    returns = named_returns(5, 120, 4)
    returns.iloc[75:85, 0] = np.nan
    result = mvdask.backtest(returns, window=60, every=20, min_weight=0.1)
    mvdask.write_trades(result, tmp_path / "trades.csv", decimals=2)
    traded = pd.read_csv(tmp_path / "trades.csv").groupby("time").asset.agg(set)
    assert ["a0" in names for names in traded] == [True, False, True]
