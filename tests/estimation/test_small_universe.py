"""A small universe of a wide panel takes one pass, and has the answer of the screened route."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, Objective
from mvdask.estimation import small_universe
from tests.oracles import random_returns
from tests.runtime.processes import assert_least_variance

RETURNS = pd.DataFrame(random_returns(3, 400, 1100), pd.bdate_range("2022-01-03", periods=400))
RETURNS = RETURNS.add_prefix("A")
RETURNS.iloc[-3:, 4] = RETURNS.iloc[:20, 31] = np.nan
MEMBERS = list(RETURNS.columns[1::30])
# A4 is halted, and A5 must be sold. Neither is a member, nor is the benchmark's A8.
BOOK = Constraints(universe=MEMBERS, previous_weights={"A4": 0.1, "A5": 0.4, "A31": 0.5})
TRACKING = Objective(benchmark={"A8": 0.3, "A1": 0.7})

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")


def screened(monkeypatch, function, **options):
    with monkeypatch.context() as patch:
        patch.setattr(small_universe, "few_columns", lambda *_: None)
        return function(RETURNS, **options)


def test_its_optimum_takes_one_pass():
    best = mvdask.optimize(RETURNS, constraints=Constraints(universe=MEMBERS), spectrum=True)
    assert best.passes == 1
    assert_least_variance(best.weights, RETURNS[MEMBERS].fillna(0))
    covariance = RETURNS[MEMBERS].fillna(0).cov()
    np.testing.assert_allclose(best.spectrum, np.linalg.eigvalsh(covariance)[::-1], rtol=1e-8)


@pytest.mark.parametrize(
    ("estimates", "passes"),
    [
        (Estimates(half_life=100), 1),
        (Estimates(risk_model="factor"), 1),
        (Estimates(risk_model="blend"), 1),
        (Estimates(shrinkage="ledoit-wolf"), 2),
        (Estimates(horizon=3), 2),
    ],
)
def test_held_and_benchmark_assets_outside_it(estimates, passes, monkeypatch):
    options = {"constraints": BOOK, "objective": TRACKING, "estimates": estimates}
    found, wide = (
        mvdask.optimize(RETURNS, **options),
        screened(monkeypatch, mvdask.optimize, **options),
    )
    assert found.weights["A4"] == 0.1
    # A benchmark's own risk is measured by one more, on a panel of any width.
    assert mvdask.optimize(RETURNS, constraints=BOOK, estimates=estimates).passes == passes
    assert found.tracking_error == pytest.approx(wide.tracking_error, rel=1e-7)
    pd.testing.assert_series_equal(found.weights, wide.weights, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sample", "blend"])
def test_its_forecast(model, monkeypatch):
    options = {
        "constraints": BOOK,
        "estimates": Estimates(risk_model=model),
        "cross_validate": True,
    }
    found, wide = (
        mvdask.optimize(RETURNS, **options),
        screened(monkeypatch, mvdask.optimize, **options),
    )
    assert found.forecast_volatility == pytest.approx(wide.forecast_volatility, rel=1e-4)


@pytest.mark.slow
def test_a_backtest_whose_universe_grows(monkeypatch):
    options = {"window": 200, "every": 70, "max_weight": 0.2}
    found = mvdask.backtest(RETURNS, constraints=Constraints(universe=MEMBERS), **options)
    assert "sketch" not in found.seconds and found.certified
    is_member = [RETURNS.columns.isin(MEMBERS), np.ones(1100, bool)]
    dated = pd.DataFrame(is_member, RETURNS.index[[0, 300]], RETURNS.columns)
    options["constraints"] = Constraints(universe=dated)
    grown, wide = (
        mvdask.backtest(RETURNS, **options),
        screened(monkeypatch, mvdask.backtest, **options),
    )
    np.testing.assert_allclose(grown.weights, wide.weights, atol=1e-5)
    np.testing.assert_allclose(
        grown.weights.reindex(columns=MEMBERS, fill_value=0)[:2],
        found.weights.reindex(columns=MEMBERS, fill_value=0)[:2],
        atol=1e-5,
    )


def test_many_small_universes_share_their_pass():
    others, factor = list(RETURNS.columns[10::25]), Estimates(risk_model="factor")
    mandates = {
        "plain": {"constraints": BOOK},
        "other": {"constraints": Constraints(universe=others)},
        "factor": {"constraints": BOOK, "estimates": factor},
    }
    found = mvdask.optimize_many(RETURNS, mandates)
    assert_least_variance(found["other"].weights, RETURNS[others])
    for name, options in mandates.items():
        alone = mvdask.optimize(RETURNS, **options)
        pd.testing.assert_series_equal(found[name].weights, alone.weights, atol=1e-7)
