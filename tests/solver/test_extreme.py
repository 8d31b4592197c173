"""Awkward mandates are certified as far as float64 allows, and the gap is never too small."""

import warnings

import numpy as np
import pytest

from mvdask.solver.limits import COST, GROSS, TURNOVER
from mvdask.solver.objectives import NoHighestSharpeRatio, Request, solve_objectives
from mvdask.solver.options import SolverOptions
from tests.solver.extreme import extreme_problem


def solved(risk, mandate, goal, **options):
    request = Request(mandate, [goal], 1e-8, SolverOptions(**options), uses_npga=False)
    return solve_objectives(risk, request)[0]


@pytest.mark.parametrize(("decades", "impact"), [(0, False), (0, True), (12, False)])
def test_degenerate_rows_singular_risks_and_wide_variances_are_certified(decades, impact):
    for seed in range(60):
        risk, mandate, goal = extreme_problem(seed, decades, impact)
        try:
            point = solved(risk, mandate, goal)
        except NoHighestSharpeRatio:
            assert mandate.benchmark.any() or not risk.covariance.ridge.any(), seed
        else:
            assert point.gap <= 1e-8 and mandate.allows(point.x, goal.target), seed


def least_by_clarabel(covariance, mandate, return_weight):
    """The least risk − τ·return, written out from the mandate's arrays."""
    import cvxpy as cp

    x, rows, costs = cp.Variable(len(mandate.mean)), mandate.limits, mandate.costs
    traded, unit = cp.abs(x - mandate.previous), covariance.diagonal().mean()
    cost = costs.trading @ traded + costs.impact @ traded**1.5 + costs.borrow @ cp.neg(x)
    totals = {GROSS: cp.norm1(x), TURNOVER: cp.sum(traded), COST: cost}
    limits = [cp.sum(x) == 1, x >= mandate.lower, x <= mandate.upper]
    for linear, on_totals, low, high in zip(*rows.columns, strict=True):
        value = linear @ x + sum(totals[each] for each in np.flatnonzero(on_totals))
        limits += [value <= high] + ([value >= low] if low > -np.inf else [])
    risk = cp.quad_form(x - mandate.benchmark, cp.psd_wrap(covariance / unit))
    aim = cp.Minimize(risk - return_weight / unit * (mandate.mean @ x - cost))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return unit * cp.Problem(aim, limits).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_feas=1e-11)


def test_impact_and_borrowing_agree_with_clarabel_and_an_early_stop_tells_the_truth():
    compared = 0
    for seed in range(90):
        risk, mandate, goal = extreme_problem(seed, impact=True)
        if goal.kind != "utility":
            continue
        assets, weight = np.arange(len(mandate.mean)), 1 / goal.level
        covariance = risk.block(assets) + np.diag(risk.covariance.ridge)
        right, compared = least_by_clarabel(covariance, mandate, weight), compared + 1
        for steps in (2, 10_000):
            point = solved(risk, mandate, goal, max_iterations=steps)
            active = point.x - mandate.benchmark
            ours = active @ covariance @ active - weight * mandate.net_return(point.x)
            assert point.gap == 1 or (ours - right) / abs(ours) <= point.gap + 1e-7, seed
        assert ours == pytest.approx(right, rel=1e-6), seed
    assert compared >= 8
