"""A backtest from cash weighs what its first portfolio costs to buy."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, Objective

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
TIMES = pd.bdate_range("2021-01-04", periods=120)
RETURNS = pd.DataFrame(np.random.default_rng(3).normal(0, 0.01, (120, 6)), TIMES).add_prefix("a")
EXPECTED = pd.Series(np.linspace(0.03, 0.2, 6), RETURNS.columns)


def walk(limits, objective=Objective(risk_aversion=2), **options):  # noqa: B008
    options |= {"objective": objective, "estimates": Estimates(expected_returns=EXPECTED)}
    return mvdask.backtest(RETURNS, window=80, every=20, constraints=limits, **options)


def test_the_first_weights_are_the_best_after_costs_within_max_trade():
    import cvxpy as cp

    limits = Constraints(budget=(0, 1), trading_cost=0.004, max_trade=0.2, max_turnover=0.05)
    found = walk(limits)
    x, covariance = cp.Variable(6), 252 * RETURNS[:80].cov().to_numpy()
    gain = EXPECTED.to_numpy() @ x - 0.004 * 252 / 20 * cp.sum(x) - 2 * cp.quad_form(x, covariance)
    cp.Problem(cp.Maximize(gain), [x >= 0, x <= 0.2, cp.sum(x) <= 1]).solve(cp.CLARABEL)
    first = found.weights.iloc[0].reindex(RETURNS.columns, fill_value=0.0)
    np.testing.assert_allclose(first, x.value, atol=1e-5)
    assert found.rebalances["turnover"].iloc[1] <= 0.05 + 1e-9 and not found.warnings


@pytest.mark.parametrize(
    ("limits", "options"),
    [({"max_trade": 0.1}, {}), ({"max_trade": 0.2}, {"objective": None, "target_return": 0.15})],
)
def test_a_first_book_that_max_trade_rules_out_is_bought_with_a_warning(limits, options):
    options = {k: v or Objective() for k, v in options.items()}
    found = walk(Constraints(**limits), **options)
    np.testing.assert_allclose(
        found.weights.iloc[0][lambda x: x > 1e-9],
        walk(Constraints(), **options).weights.iloc[0][lambda x: x > 1e-9],
        atol=1e-5,
    )
    assert any("`max_trade`" in each for each in found.warnings)
    assert (found.weights - found.previous_weights).iloc[1].abs().max() <= limits[
        "max_trade"
    ] + 1e-9


def test_a_target_that_the_first_costs_put_out_of_reach_is_met_before_them():
    limits = Constraints(trading_cost=0.01, max_trade=0.3)
    found = walk(limits, Objective(), target_return=0.15, end=TIMES[95])
    assert found.weights.max(axis=None) <= 0.3 + 1e-9
    assert found.rebalances["cost"].iloc[0] == pytest.approx(0.01)
    assert ["before them" in each for each in found.warnings] == [True]


def test_a_holding_cashed_at_the_first_rebalance_is_not_shown_as_sold():
    frame, held = RETURNS.assign(a0=RETURNS["a0"][:5]), dict.fromkeys(["a0", "a1"], 0.5)
    found = mvdask.backtest(
        frame, window=80, every=20, constraints=Constraints(previous_weights=held)
    )
    traded = (found.weights - found.previous_weights).abs().sum(axis=1)
    np.testing.assert_allclose(traded, found.rebalances["turnover"])
