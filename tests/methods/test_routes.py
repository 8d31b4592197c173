"""Every route of `exact` gives Clarabel's answer, and `exact` takes the one that costs least."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression, Constraints, SolverOptions
from tests.mandates import (
    OBJECTIVES,
    ROUTES,
    Case,
    assert_optimal,
    force_route,
    named_returns,
    random_case,
)
from tests.oracles import centred_factor, least_variance

RETURNS = named_returns(3, 400, 40)


@pytest.mark.parametrize("seed", range(48))
def test_random_mandates_agree_with_clarabel_by_every_route(seed, monkeypatch):
    case = random_case(named_returns(seed, 120, 40), seed)
    right = case.oracle()
    assert_optimal(case, mvdask.optimize(case.returns, **case.arguments, method="full"), right)
    # The plain routes for each mandate, and one of those that change over.
    for route in ("gram", "products", ROUTES[[1, 3, 4][seed // 6 % 3]]):
        screened = force_route(monkeypatch, route)
        assert_optimal(case, mvdask.optimize(case.returns, **case.arguments, **screened), right)


@pytest.mark.parametrize(
    ("route", "told"),
    [
        ("gram", ["forming"]),
        ("corrected gram", ["forming"]),
        ("products", ["solving by products"]),
        ("products, then gram", ["solving by products", "forming"]),
        ("gram, then products", ["forming", "changing to products"]),
    ],
)
def test_the_log_tells_each_route_taken(route, told, monkeypatch, caplog):
    with caplog.at_level("INFO", "mvdask"):
        best = mvdask.optimize(RETURNS, min_weight=-0.002, **force_route(monkeypatch, route))
    lines = [line for line in caplog.messages if "products" in line or "forming" in line]
    assert [line[: len(start)] for line, start in zip(lines, told, strict=True)] == told
    assert ("gram" in best.seconds) == ("gram" in route)


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_products_stopped_early_never_understate_the_gap(kind, monkeypatch):
    case = Case(RETURNS, kind, ("groups", "gross", "turnover", "costs"))
    right, screened = case.score(case.oracle()), force_route(monkeypatch, "products")
    gaps = []
    for steps in (1, 2, 4, 7):
        stop = SolverOptions(max_iterations=steps, stop="residual")
        found = mvdask.optimize(RETURNS, **case.arguments, **screened, solver=stop)
        ours = case.score(found.weights.to_numpy())
        assert (right - ours) / abs(right if kind == "sharpe" else ours) <= found.gap + 2e-9
        gaps.append(found.gap)
    assert gaps[0] > 1e-6


@pytest.mark.parametrize("route", ROUTES)
def test_a_frontier_shares_its_passes(route, monkeypatch):
    screened = force_route(monkeypatch, route)
    found = mvdask.frontier(RETURNS, points=8, min_weight=-0.05, max_weight=0.2, **screened)
    factor, mean = centred_factor(RETURNS)
    for point in found.portfolios[:-1]:
        right = least_variance(factor, mean, point.mean, -0.05, 0.2)[1]
        assert point.certified and point.variance == pytest.approx(right, rel=1e-6)
    alone = mvdask.optimize(RETURNS, min_weight=-0.05, max_weight=0.2, **screened)
    assert found.portfolios[0].passes <= 3 * alone.passes


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("turnover", [None, 0.3])
def test_a_backtests_windows_share_their_passes(route, turnover, monkeypatch):
    equal = pd.Series(1 / 40, RETURNS.columns)
    limits = Constraints(previous_weights=equal, max_turnover=turnover)
    asked = {"window": 200, "every": 40, "min_weight": -0.05, "constraints": limits}
    # So few assets have their whole covariance formed, which other tests compare with Clarabel.
    right = mvdask.backtest(RETURNS, **asked)
    screened = force_route(monkeypatch, route)
    found = mvdask.backtest(RETURNS, **asked, **screened)
    np.testing.assert_allclose(found.weights, right.weights, atol=2e-5)
    one = mvdask.optimize(RETURNS[:200], min_weight=-0.05, constraints=limits, **screened)
    assert found.gap <= 1e-8 and found.passes <= 2.5 * one.passes + 4


def test_slow_storage_gets_few_passes(monkeypatch):
    """A long panel with every weight free: products when it reads fast, and the Gram when not."""
    returns = named_returns(0, 3000, 300).to_numpy()
    asked = {"min_weight": -1, "compression": Compression(size=200)}
    monkeypatch.setattr("mvdask.methods.exact.route_costs.PER_PASS", 0.0)
    monkeypatch.setattr("mvdask.methods.exact.route_costs.PER_STEP", 0.0)
    monkeypatch.setattr("mvdask.methods.exact.route_costs.PER_DENSE_SOLVE", 300.0)
    fast = mvdask.optimize(returns, **asked)
    # Beside this local speed, any that is measured is slow.
    monkeypatch.setattr("mvdask.methods.exact.route_costs.LEAST_TIMED_SECONDS", 1e-9)
    monkeypatch.setattr("mvdask.methods.exact.route_costs.LOCAL_SPEED", 1e15)
    slow = mvdask.optimize(returns, **asked)
    assert "gram" not in fast.seconds and slow.passes == 2
    assert slow.variance == pytest.approx(fast.variance, rel=1e-8)
