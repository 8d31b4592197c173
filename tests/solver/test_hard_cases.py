"""Mandates at an edge: very many rows, a target next to the least risk, a singular covariance."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.solver import linear
from mvdask.solver.newton import dual

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")


def with_rows(count, assets=40):
    draws = np.random.default_rng(3)
    factor, mean = draws.normal(0, 0.03, (assets, 60)), draws.normal(0.05, 0.05, assets)
    terms = draws.normal(size=(count, assets))
    table = pd.DataFrame(terms).rename(index="row {}".format)
    table["min"], table["max"] = terms.mean(axis=1) - 0.1, terms.mean(axis=1) + 0.1
    return mean, factor, terms, table


def test_the_work_follows_the_rows_that_bind(monkeypatch):
    mean, factor, terms, table = with_rows(1500)
    live, given, step, program = [], [], dual.multiplier_step, linear._cheapest_within
    monkeypatch.setattr(dual, "multiplier_step", lambda *a: live.append(len(a[0])) or step(*a))
    monkeypatch.setattr(
        linear, "_cheapest_within", lambda *a: given.append(sum(a[2])) or program(*a)
    )
    x = cp.Variable(40)
    rows = [x >= 0, cp.sum(x) == 1, cp.abs(terms @ (x - 1 / 40)) <= 0.1, mean @ x >= 0.045]
    goal = cp.Minimize(cp.sum_squares(factor.T @ x))
    least = cp.Problem(goal, rows).solve(cp.CLARABEL, tol_gap_abs=1e-12)
    limits = mvdask.Constraints(linear=table)
    best = mvdask.solve(mean, factor=factor, target_mean=0.045, constraints=limits)
    assert best.certified and best.variance == pytest.approx(least, rel=1e-6)
    assert max(live) < 150 and max(given) < 500


def test_a_conflict_among_many_rows_is_named():
    mean, factor, terms, table = with_rows(1500)
    table.loc["row 7", ["min", "max"]] = 2.0, 3.0
    x, others = cp.Variable(40), np.delete(terms, 7, axis=0)
    rows = [x >= 0, cp.sum(x) == 1, cp.abs(others @ (x - 1 / 40)) <= 0.1]
    most = cp.Problem(cp.Maximize(terms[7] @ x), rows).solve(cp.CLARABEL)
    with pytest.raises(mvdask.InputError, match="conflict: row 'row 7' from 2 to 3") as refusal:
        mvdask.solve(mean, factor=factor, constraints=mvdask.Constraints(linear=table))
    shown = str(refusal.value).split("allow at most ")[1].split(":")[0]
    assert float(shown) == pytest.approx(most, abs=1e-6)


@pytest.mark.parametrize("above", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("seed", range(3))
def test_a_target_just_above_the_least_risk_is_certified(seed, above):
    draws = np.random.default_rng(seed)
    variances, mean = draws.uniform(0.02, 0.1, 6), draws.normal(0.02, 0.1, 6)
    # With no bound in play, the frontier is Merton's hyperbola.
    a, b, c = (np.sum(mean**power / variances) for power in range(3))
    target = (1 + above) / a**0.5
    best = mvdask.solve(
        mean, covariance=np.diag(variances), objective=mvdask.Objective(target_volatility=target)
    )
    assert best.certified
    assert best.mean == pytest.approx(b / a + ((c - b * b / a) * (target**2 - 1 / a)) ** 0.5, 1e-7)


def test_few_holdings_have_a_sharpe_ratio_where_all_together_are_riskless():
    bars = np.random.default_rng(4).normal(0.003, 0.01, (4, 6))
    mean, covariance = bars.mean(axis=0), np.cov(bars.T)
    options = {"covariance": covariance, "min_weight": -1, "max_weight": 2}
    options["objective"] = mvdask.Objective(max_sharpe=True)
    for limits in (None, mvdask.Constraints(max_holdings=5)):
        with pytest.raises(mvdask.InputError, match="no maximum"):
            mvdask.solve(mean, constraints=limits, **options)
    best = mvdask.solve(mean, constraints=mvdask.Constraints(max_holdings=2), **options)
    share, highest = np.linspace(-1, 2, 3001), 0
    for first, second in combinations(bars.T, 2):
        earned = np.outer(share, first) + np.outer(1 - share, second)
        highest = max(highest, (earned.mean(axis=1) / earned.std(axis=1, ddof=1)).max())
    assert len(best.holdings) == 2
    assert best.mean / best.variance**0.5 == pytest.approx(highest, rel=1e-4)
