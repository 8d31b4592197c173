"""Limits on holdings, against brute force: one convex solve by Clarabel for each choice of sides."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import mvdask
from mvdask import Constraints, Estimates, InputError, Objective
from mvdask.solver.holdings import search

GOALS = ("risk", "target", "utility", "volatility", "sharpe", "tracking")


class Small:
    def __init__(self, seed, goal, has_shorts, count=6):
        draws = np.random.default_rng(seed)
        self.goal, self.count, self.names = goal, count, [f"A{i}" for i in range(count)]
        loadings = draws.normal(0.08, 0.08, (count, 2))
        self.covariance = loadings @ loadings.T + np.diag(draws.uniform(0.1, 0.25, count) ** 2)
        self.mean = draws.normal(0.07, 0.06, count)
        self.lower, self.most = -0.4 * has_shorts, 3
        self.least = draws.uniform(0.1, 0.3, count) * (seed % 3 > 0)
        self.previous = draws.dirichlet(np.ones(count) / 2)
        self.benchmark = draws.dirichlet(np.ones(count)) * (goal == "tracking")
        self.groups, self.target = np.arange(count) % 2, float(np.quantile(self.mean, 0.5))
        self.impact = 0.02 * (seed % 2) * (goal != "sharpe")

    def solve(self):
        def labelled(values):
            return pd.Series(values, self.names)

        aim = {
            "utility": {"risk_aversion": 3},
            "volatility": {"target_volatility": 0.2},
            "sharpe": {"max_sharpe": True},
            "tracking": {"benchmark": labelled(self.benchmark)},
        }
        limits = Constraints(
            max_holdings=self.most,
            min_position=labelled(self.least),
            groups=labelled(self.groups).astype(str),
            max_group_weight=0.75,
            previous_weights=labelled(self.previous),
            max_turnover=1.5,
            trading_cost=0.004,
            impact=self.impact,
            borrow_cost=0.01,
        )
        found = mvdask.solve(
            labelled(self.mean),
            covariance=self.covariance,
            target_mean=self.target if self.goal == "target" else None,
            min_weight=self.lower,
            max_weight=0.7,
            objective=Objective(**aim.get(self.goal, {})),
            constraints=limits,
        )
        x = found.weights.to_numpy()
        assert np.count_nonzero(x) <= self.most
        assert (np.abs(x) >= self.least)[x != 0].all()
        assert x.sum() == pytest.approx(1)
        assert np.bincount(self.groups, x).max() <= 0.75 + 1e-9
        assert np.abs(x - self.previous).sum() <= 1.5 + 1e-9
        risk, gain = (each.value for each in self._risk_and_gain(cp.Constant(x), 1.0))
        values = {"utility": 3 * risk - gain, "volatility": -gain, "sharpe": -gain / risk**0.5}
        return values.get(self.goal, risk), found.gap

    def _risk_and_gain(self, x, size):
        traded = cp.abs(x - size * self.previous)
        costs = 0.004 * cp.sum(traded) + 0.01 * cp.sum(cp.neg(x))
        costs += self.impact * cp.sum(traded**1.5) if self.impact else 0
        root = np.linalg.cholesky(self.covariance).T
        return cp.sum_squares(root @ (x - self.benchmark)), self.mean @ x - costs

    def brute_force(self):
        x, low, high = cp.Variable(self.count), cp.Parameter(self.count), cp.Parameter(self.count)
        size = cp.Variable(nonneg=True) if self.goal == "sharpe" else 1.0
        risk, gain = self._risk_and_gain(x, size)
        rows = [cp.sum(x) == size, x >= size * low, x <= size * high]
        rows += [cp.sum(x[self.groups == group]) <= 0.75 * size for group in (0, 1)]
        rows.append(cp.norm1(x - size * self.previous) <= 1.5 * size)
        more = {"target": gain >= self.target, "volatility": risk <= 0.04, "sharpe": gain >= 0.1}
        aim = {"utility": 3 * risk - gain, "volatility": -gain}.get(self.goal, risk)
        problem = cp.Problem(cp.Minimize(aim), [*rows, more.get(self.goal, rows[0])])
        best = np.inf
        for sides in itertools.product((0, 1, -1) if self.lower else (0, 1), repeat=self.count):
            sides = np.array(sides)
            if np.count_nonzero(sides) <= self.most and (sides > 0).sum() >= 2:
                low.value = np.select([sides > 0, sides < 0], [self.least, self.lower])
                high.value = np.select([sides > 0, sides < 0], [0.7, -self.least])
                best = min(best, problem.solve(cp.CLARABEL))
        return -0.1 / best**0.5 if self.goal == "sharpe" and best < np.inf else best


@pytest.mark.parametrize("has_shorts", [False, True])
@pytest.mark.parametrize("goal", GOALS)
def test_agrees_with_brute_force(goal, has_shorts, monkeypatch):
    problem = Small(GOALS.index(goal) + 7 * has_shorts, goal, has_shorts)
    best = problem.brute_force()
    value, gap = problem.solve()
    assert value == pytest.approx(best, rel=1e-5)
    assert gap <= 1e-8
    # With no swaps or branching, the gap is the perspective bound's.
    monkeypatch.setattr(search, "SWAP_WORK", 0)
    monkeypatch.setattr(search, "BRANCH_WORK", 0)
    value, gap = problem.solve()
    assert value - best <= (gap + 1e-5) * abs(best if goal == "sharpe" else value)
