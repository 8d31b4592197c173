"""Black-Litterman, against the textbook's formula."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression, Estimates, InputError, Objective

DRAWS = np.random.default_rng(0)
RETURNS = pd.DataFrame(
    DRAWS.normal(0, 0.01, (400, 6)) + DRAWS.normal(0, 0.008, (400, 1)),
    pd.bdate_range("2020-01-01", periods=400),
    [*"ABCDEF"],
)
MARKET = pd.Series(np.arange(1, 7) / 21, RETURNS.columns)
PICKS = np.array([[1, 0, 0, 0, 0, 0], [0, 1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0]], float)
VIEWS = {"A": 0.1, "B - C": {"return": 0.02, "confidence": 0.8}}
VIEWS[("B", "D")] = {"return": -0.01, "variance": 0.001}
SHARPE = Objective(max_sharpe=True, risk_free_rate=0.02)
FILES = {
    "pairs": "asset,versus,return,confidence,variance\nA,,10%,,\nB,C,2%,80%,\nB,D,-1%,,0.001\n",
    "picks": "name;Return (%);confidence;variance;A;B;C;D\none;10;;;1;;;\ntwo;2;0,8;;;1;-1;\n"
    "three;-1;;0,001;;1;;-1\n",
}


def textbook(covariance, tau=0.05, aversion=2.5):
    inverse, prior = np.linalg.inv, 0.02 + aversion * covariance @ MARKET.to_numpy()
    own = np.diag(PICKS @ (tau * covariance) @ PICKS.T)
    sure = PICKS.T @ inverse(np.diag([own[0], own[1] / 4, 0.001]))
    precision = inverse(tau * covariance)
    return inverse(precision + sure @ PICKS) @ (precision @ prior + sure @ [0.1, 0.02, -0.01])


def solved(views=VIEWS, returns=RETURNS, **estimates):
    estimates = Estimates(views=views, market_weights=MARKET * 3e9, **estimates)
    return mvdask.optimize(returns, objective=SHARPE, estimates=estimates, periods_per_year=252)


def test_the_posterior_is_the_textbooks_and_is_what_is_optimised():
    found = solved(tau=0.1, market_risk_aversion=3)
    wanted = pd.Series(textbook(252 * RETURNS.cov().to_numpy(), 0.1, 3), RETURNS.columns)
    assert found.expected_returns.to_numpy() == pytest.approx(wanted, abs=1e-12)
    given = Estimates(expected_returns=wanted)
    plain = mvdask.optimize(RETURNS, objective=SHARPE, estimates=given, periods_per_year=252)
    assert found.weights.to_numpy() == pytest.approx(plain.weights, abs=1e-7)
    assert found.passes == plain.passes + 1


@pytest.mark.parametrize("model", ["sample", "factor", "blend"])
def test_with_no_views_the_market_is_optimal(model):
    assert solved(None, risk_model=model).weights.to_numpy() == pytest.approx(MARKET, abs=1e-6)


def test_a_supplied_model_needs_no_panel():
    model = mvdask.risk_model(RETURNS, factors=2, periods_per_year=252)
    wanted = solved(risk_model="factor", factors=2).expected_returns
    assert solved(VIEWS, None, risk_model=model).expected_returns.to_numpy() == pytest.approx(
        wanted
    )


@pytest.mark.parametrize("form", FILES)
def test_a_file_of_views_on_the_benchmark(form, cli, tmp_path):
    RETURNS.to_csv(tmp_path / "returns.csv", index_label="date")
    MARKET.to_csv(tmp_path / "index.csv", index_label="asset", header=["weight"])
    (tmp_path / "views.csv").write_text(FILES[form])
    done = cli(
        *("optimize", tmp_path / "returns.csv", "--benchmark", tmp_path / "index.csv", "--json"),
        *("--views", tmp_path / "views.csv", "--risk-aversion", 5, "--risk-free-rate", 0.02),
        *("--periods-per-year", 252),
    )
    wanted = textbook(252 * RETURNS.cov().to_numpy())
    assert list(done.json["expected_returns"].values()) == pytest.approx(wanted, abs=1e-7)


def test_certain_views_hold_however_they_are_laid_out():
    views = pd.DataFrame({"asset": "A", "versus": [*"BCD"], "return": 0.01, "confidence": 1.0})
    for table in (views, views.set_index("asset").rename_axis(None)):
        found = solved(table).expected_returns
        assert (found["A"] - found[[*"BCD"]]).to_numpy() == pytest.approx(0.01)
    assert solved(pd.Series({"A": 0.3})).expected_returns["A"] > 0.15


@pytest.mark.parametrize("size", [None, 50])
def test_a_backtest_takes_one_more_pass(size):
    options = {"objective": SHARPE, "periods_per_year": 252, "compression": Compression(size=size)}
    views = Estimates(views=VIEWS, market_weights=MARKET)
    found = mvdask.backtest(RETURNS, window=200, every=50, estimates=views, **options)
    for date, weights in found.weights.iterrows():
        wanted = solved(returns=RETURNS[:date][-200:]).weights
        assert weights.to_numpy() == pytest.approx(wanted[weights.index], abs=1e-6)
    equal = Estimates(expected_returns=MARKET)
    plain = mvdask.backtest(RETURNS, window=200, every=50, estimates=equal, **options)
    assert found.passes <= plain.passes + 1


def test_each_rebalance_takes_the_views_and_the_market_of_its_date():
    dates = RETURNS.index[[199, 249, 299, 349]]
    rows = [(date, asset, 0.05 * at) for at, date in enumerate(dates) for asset in "AC"]
    views = pd.DataFrame(rows, columns=["date", "asset", "return"])
    markets = pd.DataFrame([np.roll(MARKET, at) for at in range(4)], dates, MARKET.index)
    options = {"objective": SHARPE, "periods_per_year": 252}
    dated = Estimates(views=views, market_weights=markets)
    found = mvdask.backtest(RETURNS, window=200, every=50, estimates=dated, **options)
    assert list(found.weights.index) == list(dates)
    for at, (date, weights) in enumerate(found.weights.iterrows()):
        plain = Estimates(views=dict.fromkeys("AC", 0.05 * at), market_weights=markets.loc[date])
        wanted = mvdask.optimize(RETURNS[:date][-200:], estimates=plain, **options).weights
        assert weights.to_numpy() == pytest.approx(wanted[weights.index], abs=1e-6)


def test_cross_validation_keeps_the_posterior():
    options = {"objective": SHARPE, "periods_per_year": 252, "cross_validate": True}
    views = Estimates(views=VIEWS, market_weights=MARKET)
    found = mvdask.optimize(RETURNS, estimates=views, **options)
    given = Estimates(expected_returns=found.expected_returns)
    wanted = mvdask.optimize(RETURNS, estimates=given, **options)
    assert found.forecast_volatility == pytest.approx(wanted.forecast_volatility, rel=1e-6)


def test_a_view_on_an_excluded_asset_is_dropped_with_a_warning():
    returns = RETURNS.assign(A=np.nan)
    with pytest.warns(mvdask.MvdaskWarning, match="view on 'A' is not used"):
        found = solved({"A": 0.5, "B": 0.1}, returns)
    assert found.expected_returns.equals(solved({"B": 0.1}, returns).expected_returns)


@pytest.mark.parametrize(
    ("views", "message"),
    [
        ({"Z": 0.1}, "names 'Z', not among"),
        ({"A": 8}, "give 0.08"),
        ({"A - A": 0.1}, "of no portfolio"),
        ({"A": {"return": 0.1, "confidence": 60}}, "confidence from 0 to 1"),
        ({"A": {"return": 0.1, "confidence": 0.5, "variance": 1}}, "keep one"),
        ({"A": {"return": 0.1, "sureness": 0.5}}, "names 'sureness'"),
        ({n: {"return": 0.1, "variance": 0} for n in ("A", "B", "A - B")}, "contradict"),
    ],
)
def test_a_bad_view_is_refused(views, message):
    with pytest.raises(InputError, match=message):
        solved(views)
