"""Budgets, active limits, factor limits and real costs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, Objective
from tests.books import AIMS, FEATURES, RATE, Book, assert_optimal, random_book
from tests.estimation.test_risk_models import documented, market
from tests.mandates import TIGHT, force_route, named_returns

RETURNS = named_returns(0, 300, 30)
NEUTRAL = {"min_weight": -0.1, "max_weight": 0.1}


@pytest.mark.parametrize("feature", FEATURES[:4])
@pytest.mark.parametrize("aim", AIMS)
def test_each_feature_alone_agrees_with_clarabel(aim, feature):
    book = Book(RETURNS, aim, (1.0, 1.0), (feature,))
    assert_optimal(book, mvdask.optimize(RETURNS, **book.arguments), book.oracle())


@pytest.mark.parametrize("seed", range(40))
def test_random_books_agree_with_clarabel_by_every_route(seed, monkeypatch):
    book = random_book(RETURNS, seed)
    right = book.oracle()
    assert_optimal(book, mvdask.optimize(RETURNS, **book.arguments), right)
    screened = force_route(monkeypatch, "gram" if seed < 20 else "products")
    assert_optimal(book, mvdask.optimize(RETURNS, **book.arguments, **screened), right)
    rough = mvdask.optimize(RETURNS, **book.arguments, **screened, tolerance=0.3)
    ours, best = book.score(rough.weights.to_numpy()), book.score(right)
    assert (best - ours) / abs(best if book.aim == "sharpe" else ours) <= rough.gap + 1e-7


@pytest.mark.parametrize("route", ["gram", "products", None])
def test_the_best_neutral_sharpe_ratio_grows_to_its_first_limit(route, monkeypatch):
    screened = force_route(monkeypatch, route) if route else {}
    best = mvdask.optimize(
        RETURNS,
        objective=Objective(max_sharpe=True, risk_free_rate=RATE),
        constraints=Constraints(budget=0, max_gross=0.5),
        **NEUTRAL | screened,
    )
    returns = RETURNS.fillna(0.0)
    pulls = np.linalg.solve(returns.cov(), np.c_[returns.mean(), np.ones(30)])
    right = pulls[:, 0] - pulls[:, 1] * pulls[:, 0].sum() / pulls[:, 1].sum()
    right *= min(0.5 / np.abs(right).sum(), 0.1 / np.abs(right).max())
    np.testing.assert_allclose(best.weights, right, atol=1e-7)
    series = returns @ right
    assert best.sharpe_ratio == pytest.approx(
        series.mean() / series.std() * best.periods_per_year**0.5
    )
    assert best.cash == pytest.approx(1)


def test_cash_dilutes_the_tangency_portfolio():
    aim = Objective(max_sharpe=True, risk_free_rate=RATE)
    tangency = mvdask.optimize(RETURNS, objective=aim)
    half = Objective(target_volatility=tangency.annual_volatility / 2, risk_free_rate=RATE)
    best = mvdask.optimize(RETURNS, objective=half, constraints=Constraints(budget="0,100%"))
    np.testing.assert_allclose(best.weights, tangency.weights / 2, atol=1e-7)
    assert best.annual_return == pytest.approx((tangency.annual_return + RATE) / 2)


def test_a_frontier_with_impact_reaches_the_highest_return():
    book = Book(RETURNS, "target", (0.0, 0.0), ("impact", "borrow", "gross"))
    book.arguments.pop("target_return")
    found = mvdask.frontier(RETURNS, points=5, **book.arguments)
    gains = [book.gain(x) for x in found.weights.to_numpy()]
    highest = book.gain(book.oracle(highest_return=True))
    assert found.certified and not found.weights.iloc[0].any()
    np.testing.assert_allclose(gains, np.linspace(gains[0], highest, 5), rtol=1e-4)
    with pytest.raises(mvdask.InputError, match=f"at most {int(1000 * highest) / 10:.1f}"):
        mvdask.optimize(RETURNS, **book.arguments, target_return=2 * highest)


@pytest.mark.parametrize("model", ["factor", "blend"])
@pytest.mark.parametrize("option", ["factor_limits", "active_factor_limits"])
def test_factor_limits_hold_the_models_exposures(model, option):
    import cvxpy as cp

    returns, benchmark = market(1, 400, 25), np.full(25, 0.04)
    best = mvdask.optimize(
        returns,
        objective=Objective(benchmark=pd.Series(benchmark, returns.columns)),
        constraints=Constraints(**{option: {"factor 1": {"max": -0.1}}}),
        estimates=Estimates(risk_model=model),
        min_weight=-1,
    )
    leading = np.linalg.eigh(returns.corr())[1][:, -1] * returns.std().to_numpy()
    leading *= np.sign(leading.sum()) / np.sqrt(np.mean(leading**2))
    x = cp.Variable(25)
    exposure = leading @ (x - benchmark * option.startswith("active"))
    risk = cp.quad_form(x - benchmark, 1e4 * documented(returns, model))
    cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1, exposure <= -0.1]).solve(cp.CLARABEL, **TIGHT)
    np.testing.assert_allclose(best.weights, x.value, atol=1e-7)
    assert best.exposures["value"].item() == pytest.approx(-0.1)


@pytest.mark.parametrize("route", [None, "gram", "products"])
def test_a_neutral_backtest_agrees_with_a_count_of_cash(route, monkeypatch):
    limits = Constraints(budget=0, trading_cost=0.001, impact=0.02, borrow_cost=0.04)
    found = mvdask.backtest(
        RETURNS,
        window=150,
        every=30,
        objective=Objective(risk_aversion=20, risk_free_rate=RATE),
        constraints=replace(limits, max_trade=0.02, previous_weights={}),
        periods_per_year=252,
        **NEUTRAL | (force_route(monkeypatch, route) if route else {}),
    )
    values, cash, fees, fee, wealth = np.zeros(30), 1.0, 0.0, 0.0, []
    targets = found.weights.reindex(columns=RETURNS.columns, fill_value=0.0)
    for date, bar in RETURNS.fillna(0.0).iloc[149:].iterrows():
        if date != targets.index[0]:
            values, cash, fees = values * (1 + bar.to_numpy()), cash * (1 + RATE / 252), fees + fee
            wealth.append(values.sum() + cash - fees)
        if date in targets.index:
            total, x = values.sum() + cash - fees, targets.loc[date].to_numpy()
            traded = np.abs(x - values / total)
            assert 0.0199 < traded.max() <= 0.02 + 1e-9 and abs(x.sum()) < 1e-12
            total *= 1 - 0.001 * traded.sum() - 0.02 * (traded**1.5).sum()
            values, cash, fees, fee = total * x, total, 0.0, 0.04 / 252 * total * -x[x < 0].sum()
    np.testing.assert_allclose(found.wealth["portfolio"].iloc[-150:], wealth, rtol=1e-11)
    assert found.certified


@pytest.mark.parametrize(
    ("limits", "others", "message"),
    [
        ({"budget": 0}, NEUTRAL, "allows an empty book, which has the least risk"),
        ({"budget": (0, 1)}, {}, "allows an empty book"),
        ({"budget": 0}, {}, "needs shorts"),
        ({"budget": (1, 0.5)}, {}, "a low and a high"),
        ({"budget": "some"}, {}, "a low and a high"),
        ({"budget": 2}, {"max_weight": 0.05}, "cannot sum to 2.*to 0.0666667 or more"),
        ({"budget": 0.5, "max_gross": 0.4}, NEUTRAL, "0.5 or more"),
        (
            {"budget": 0, "impact": 0.1, "previous_weights": {}},
            NEUTRAL | {"objective": Objective(max_sharpe=True)},
            "only rises as the book shrinks",
        ),
        ({"impact": 0.1}, {}, "`impact` needs `previous_weights`"),
        ({"max_trade": 0.1}, {}, "`max_trade` needs `previous_weights`"),
        ({"impact": -1, "previous_weights": {}}, {}, "0 or more"),
        ({"borrow_cost": {"a0": 0.01}}, NEUTRAL, "no value for 'a1'"),
        ({"max_trade": 0.1, "previous_weights": {"a2": 1}}, {"max_weight": 0.5}, "'a2' .* 50.0"),
        ({"max_trade": 0.01, "previous_weights": {}}, {}, "`max_trade`"),
        ({"max_active_weight": 0.01}, {}, "from a `benchmark`"),
        ({"factor_limits": {"size": [0, 1]}}, {}, "needs a `risk_model` with factors"),
        (
            {"factor_limits": {"size": [0, 1]}},
            {"estimates": Estimates(risk_model="factor")},
            "not among the factors .'factor 1'",
        ),
    ],
)
def test_a_book_that_makes_no_sense_says_why(limits, others, message):
    with pytest.raises(mvdask.InputError, match=message):
        mvdask.optimize(RETURNS, constraints=Constraints(**limits), **others)
