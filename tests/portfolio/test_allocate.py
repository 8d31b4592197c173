"""Whole lots, against brute force and plain accounting."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, InputError, Objective
from mvdask.solver import lots

PARITY = Objective(risk_parity=True)


def market(assets, seed=0):
    draws, names = np.random.default_rng(seed), [f"S{i}" for i in range(assets)]
    values = draws.normal(0, 0.01, (200, assets)) + draws.normal(0, 0.01, (200, 1))
    returns = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=200), names)
    return returns, pd.Series(draws.uniform(5, 200, assets).round(2), names)


def tracking_error(returns, best, orders):
    off = orders.weights.sub(best.weights, fill_value=0)[returns.columns]
    return (best.periods_per_year * off @ returns.cov() @ off) ** 0.5


@pytest.mark.parametrize("is_searched", [False, True])
@pytest.mark.parametrize("budget", [1, 0])
def test_the_rounding_is_the_best_that_the_cash_allows(budget, is_searched, monkeypatch):
    if is_searched:
        monkeypatch.setattr(lots, "MOST_ENUMERATED", 0)
    ratios = []
    for seed in range(6):
        returns, prices = market(9, seed)
        aim = {"objective": Objective(risk_aversion=20), "constraints": Constraints(budget=budget)}
        best = mvdask.solve(returns.mean(), covariance=returns.cov(), min_weight=-0.3, **aim)
        orders = mvdask.allocate(best, capital=5e4, prices=prices, lot_size=10)
        lot, target = prices.to_numpy() * 10 / 5e4, best.weights.to_numpy()
        every = (np.floor(target / lot) + np.array([*itertools.product([0, 1], repeat=9)])) * lot
        off = every[every.sum(axis=1) <= 1] - target
        ratios.append(
            orders.tracking_error / (off @ returns.cov().values * off).sum(1).min() ** 0.5
        )
        assert (orders.shares % 10 == 0).all()
        assert 0 <= orders.cash == pytest.approx(5e4 - (orders.shares * prices).sum())
    assert min(ratios) == pytest.approx(1)
    assert max(ratios) < (1.15 if is_searched else 1 + 1e-9)


def test_a_wide_panels_tracking_error_is_exact_in_the_run_and_estimated_after_it(market_store):
    returns = mvdask.open_panel(market_store).to_pandas().astype(float)
    prices = market(1500)[1].set_axis(returns.columns)
    terms = {"capital": 1e6, "prices": prices, "lot_size": 10}
    best = mvdask.optimize(market_store, **terms)
    inside, after = best.allocation, mvdask.allocate(best, **terms)
    assert inside.tracking_error == pytest.approx(tracking_error(returns, best, inside))
    assert after.tracking_error == pytest.approx(inside.tracking_error, rel=0.3)
    assert (inside.tracking_error_estimated, after.tracking_error_estimated) == (False, True)
    assert after.shares.equals(inside.shares)
    assert after.cash >= 0


@pytest.mark.parametrize("model", ["sample", "factor", "blend"])
def test_the_tracking_error_is_the_risk_models(model):
    (returns, prices), estimates = market(20), Estimates(risk_model=model)
    best = mvdask.optimize(returns, objective=PARITY, estimates=estimates)
    orders = mvdask.allocate(best, capital=1e5, prices=prices)
    pinned = mvdask.optimize(
        returns,
        **dict.fromkeys(["min_weight", "max_weight"], orders.weights),
        objective=Objective(benchmark=best.weights),
        constraints=Constraints(budget=(0.5, 1)),
        estimates=estimates,
    )
    assert orders.tracking_error == pytest.approx(pinned.tracking_error)


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("seed", range(4))
def test_from_holdings_it_pays_costs_and_leaves_what_is_halted_or_untraded(seed):
    returns, prices = market(20, seed)
    returns.iloc[-2:, 0] = np.nan
    prices["GONE"] = 10.0
    shares = (4700 / prices).round()
    held = shares * prices / 1e5
    limits = Constraints(previous_weights=held, max_turnover=0.4, trading_cost=0.01)
    best = mvdask.optimize(returns, constraints=limits)
    orders = mvdask.allocate(best, capital=1e5, prices=prices.drop("S0"), lot_size=5)
    untraded = best.weights.index[np.isclose(best.weights, held[best.weights.index], atol=1e-12)]
    assert "S0" in untraded
    assert len(untraded) > 1
    assert not orders.trades.index.isin(untraded).any()
    assert orders.trades["GONE"] == -shares["GONE"]
    assert ((orders.trades % 5 == 0) | (orders.trades == -shares[orders.trades.index])).all()
    assert (orders.shares.dropna() > 0).all()
    assert orders.cost == pytest.approx(0.01 * (orders.trades * prices).abs().sum())
    left = 1e5 * (1 - held.sum()) - orders.cost - (orders.trades * prices).sum()
    assert 0 <= orders.cash == pytest.approx(left)


def test_lots_too_large_for_the_capital_are_warned_of():
    with pytest.warns(mvdask.MvdaskWarning, match="moves 60% of the book"):
        mvdask.allocate({"A": 0.5, "B": 0.5}, capital=100, prices={"A": 40, "B": 200})


def test_exact_lots_spend_everything_and_lots_may_be_fractions():
    terms = {"capital": 1000, "prices": {"A": 0.7, "B": 30_000}, "lot_size": {"A": 100, "B": 0.001}}
    orders = mvdask.allocate({"A": 0.7, "B": 0.3}, **terms)
    assert (orders.shares.to_dict(), orders.cash) == ({"A": 1000, "B": 0.01}, 0)


@pytest.mark.parametrize("prices", [{"A": 5}, *({"A": 5, "B": p} for p in (0, -1, np.nan, np.inf))])
def test_a_needed_price_must_be_positive(prices):
    with pytest.raises(InputError, match="no price above 0 for 'B'"):
        mvdask.allocate({"A": 0.5, "B": 0.5}, capital=100, prices=prices)
    assert mvdask.allocate({"A": 1.0, "B": 0.0}, capital=100, prices=prices).cash == 0


def test_the_command_writes_shares_at_the_panels_last_prices(cli, tmp_path):
    returns, prices = market(5)
    history = (1 + returns).cumprod() * prices
    history.to_csv(file := tmp_path / "prices.csv", index_label="date")
    flags = ["--capital", "1e6", "--prices", file, "--lot-size", 100]
    done = cli("optimize", file, *flags, "--trades", tmp_path / "trades.csv")
    trades = pd.read_csv(tmp_path / "trades.csv", index_col="asset")
    assert trades.price.to_numpy() == pytest.approx(history.iloc[-1][trades.index])
    assert (trades.trade_shares % 100 == 0).all()
    assert f"{1e6 - trades.trade_value.sum():,.2f} of 1,000,000.00" in done.out
    assert "needs --prices" in cli("optimize", file, "--capital", 5).err


def test_a_job_carries_its_shares_from_night_to_night(cli, tmp_path):
    returns, prices = market(5)
    history, before = (1 + returns).cumprod() * prices, None
    (tmp_path / "budgets.csv").write_text("asset,budget\nS0,2\nS1,1\nS2,1\nS3,1\nS4,1\n")
    (tmp_path / "views.csv").write_text("asset,return\nS0,5%\n")
    (tmp_path / "job.toml").write_text(
        'store = "panel.zarr"\n[ingest]\nsources = ["prices.csv"]\n[optimize]\nrisk_parity = true\n'
        'risk_budgets = "budgets.csv"\nviews = "views.csv"\nmarket_weights = { S0 = 1 }\n'
        'carry_weights = true\ncapital = 1e6\nprices = "prices.csv"\ntrades = "trades.csv"\n'
    )
    for bars in (150, 200):
        history[:bars].to_csv(tmp_path / "prices.csv", index_label="date")
        done = cli("run", tmp_path / "job.toml")
        assert done.status == 0, done.err
        trades = pd.read_csv(tmp_path / "trades.csv", index_col="asset").sort_index()
        assert (trades.previous_shares == (0 if before is None else before.shares)).all()
        before = trades
