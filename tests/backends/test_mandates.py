"""Mandates, frontiers and backtests use the device through the same passes and solver."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.estimation import statistical_factors
from mvdask.methods.exact import method as exact
from mvdask.options.estimates import Estimates
from mvdask.options.mandate import Constraints, Objective
from tests.oracles import random_returns

RETURNS = pd.DataFrame(random_returns(5, 200, 40, 0.02), pd.bdate_range("2024-01-01", periods=200))
EVEN = dict.fromkeys(RETURNS.columns, 1 / 40)
MANDATES = [
    {"objective": Objective(max_sharpe=True)},
    {"objective": Objective(risk_aversion=5, benchmark=EVEN)},
    {"estimates": Estimates(half_life=60, shrinkage="ledoit-wolf")},
    {"constraints": Constraints(groups={a: a % 4 for a in EVEN}, max_group_weight=0.27)},
    {"constraints": Constraints(previous_weights=EVEN, max_turnover=0.5)},
]


def on_both(verb, **asked):
    return (verb(RETURNS, kind="returns", device=device, **asked) for device in ("cuda", "cpu"))


@pytest.mark.parametrize("one_pass_assets", [10, 1000], ids=["screened", "in one pass"])
def test_each_verb_gives_the_cpus_weights(cuda, monkeypatch, one_pass_assets):
    monkeypatch.setattr(exact, "WHOLE_ASSETS", one_pass_assets)
    runs = [(mvdask.optimize, asked) for asked in MANDATES]
    runs += [(mvdask.frontier, {"points": 3}), (mvdask.backtest, {"window": 120, "every": 30})]
    for verb, asked in runs:
        ours, right = on_both(verb, **asked)
        np.testing.assert_allclose(ours.weights, right.weights, atol=1e-5, err_msg=str(asked))


@pytest.mark.parametrize("whole_assets", [10, 1000], ids=["from the sketch", "from the Gram"])
@pytest.mark.parametrize(
    "estimates",
    [
        Estimates(risk_model="factor", half_life=60),
        Estimates(risk_model="blend", horizon=3),
        Estimates(horizon=3),
    ],
    ids=["factor", "blend", "sample"],
)
def test_each_risk_model_gives_the_cpus_weights(cuda, monkeypatch, whole_assets, estimates):
    monkeypatch.setattr(exact, "WHOLE_ASSETS", whole_assets)
    monkeypatch.setattr(statistical_factors, "WHOLE_ASSETS", whole_assets)
    ours, right = on_both(mvdask.optimize, estimates=estimates, min_weight=-0.1, max_weight=0.1)
    assert ours.certified and ours.device != right.device
    assert ("refine" in ours.seconds) == (estimates.has_factors and whole_assets == 10)
    np.testing.assert_allclose(ours.weights, right.weights, atol=1e-5)


@pytest.mark.parametrize("size", [None, 30], ids=["whole", "screened"])
def test_the_forecast_is_the_cpus(cuda, size):
    for estimates in (Estimates(), Estimates(risk_model="blend", half_life=90, horizon=2)):
        asked = {"estimates": estimates, "compression": mvdask.Compression(size=size)}
        ours, right = on_both(mvdask.optimize, cross_validate=True, **asked)
        assert ours.forecast_volatility == pytest.approx(right.forecast_volatility, rel=1e-4)


@pytest.mark.parametrize("whole_assets", [10, 1000], ids=["from the sketch", "from the Gram"])
def test_windows_that_share_their_factors_passes_give_the_cpus_weights(
    cuda, monkeypatch, whole_assets
):
    monkeypatch.setattr(statistical_factors, "WHOLE_ASSETS", whole_assets)
    blend = Estimates(risk_model="blend", half_life=60)
    ours, right = on_both(mvdask.backtest, window=160, every=8, estimates=blend, min_weight=-0.1)
    assert ours.certified and ours.device != right.device
    np.testing.assert_allclose(ours.weights, right.weights, atol=1e-5)
