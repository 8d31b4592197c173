import json

import numpy as np
import pytest

import mvdask
from tests.mandates import Case, assert_optimal, force_rounds, named_returns

RETURNS = named_returns(2, 150, 50)
MANDATES = [(), ("bounds", "decay", "shrink"), ("groups", "gross"), ("linear", "turnover", "costs")]


@pytest.mark.parametrize("screened", [False, True])
@pytest.mark.parametrize("features", MANDATES, ids=str)
def test_every_point_is_the_optimum_for_an_equal_step(features, screened, monkeypatch):
    case = Case(RETURNS, "variance", features)
    route = force_rounds(monkeypatch) if screened else {}
    found = mvdask.frontier(RETURNS, points=9, **case.arguments, **route)
    gains = [case.gain(x) for x in found.weights.to_numpy()]
    ends = case.gain(case.oracle()), case.gain(case.oracle(highest_return=True))
    np.testing.assert_allclose(gains, np.linspace(*ends, 9), rtol=1e-6)
    for place in (0, 1, 4, 7):
        case.target = gains[place]
        assert_optimal(case, found.portfolios[place])
    assert found.certified and (np.diff(found.table["annual_volatility"]) > 0).all()
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["points"]) == 9


def test_the_points_share_their_passes_on_a_cluster(market_store, client):
    found = mvdask.frontier(market_store, points=12, max_weight=0.05)
    middle = found.portfolios[5]
    alone = mvdask.optimize(market_store, max_weight=0.05, target_return=middle.annual_return)
    assert found.certified and found.passes <= 5
    assert middle.variance == pytest.approx(alone.variance, rel=1e-8, abs=0)


def test_equal_means_make_a_frontier_of_one_portfolio():
    estimates = mvdask.Estimates(expected_returns=dict.fromkeys(RETURNS, 0.05))
    found = mvdask.frontier(RETURNS, points=3, estimates=estimates)
    np.testing.assert_allclose(found.weights, [mvdask.optimize(RETURNS).weights] * 3, atol=1e-9)


@pytest.mark.parametrize(
    "options", [{"points": 1}, {"objective": mvdask.Objective(risk_aversion=1)}]
)
def test_what_makes_no_frontier_is_refused(options):
    with pytest.raises(mvdask.InputError):
        mvdask.frontier(RETURNS, **options)
