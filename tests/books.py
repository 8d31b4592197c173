"""Random long-short books with budgets, active limits and real costs, and their CVXPY twins."""

import warnings

import numpy as np
import pandas as pd
import pytest

from mvdask import Constraints, Estimates, Objective
from tests.mandates import TIGHT, YEAR

AIMS = ("target", "volatility", "utility", "sharpe")
BUDGETS = [(0.0, 0.0), (0.0, 1.0), (0.6, 0.9), (1.0, 1.0), (-0.1, 0.1)]
FEATURES = ("impact", "borrow", "max_trade", "active", "groups", "gross", "turnover", "trading")
RATE = 0.03


class Book:
    """Figures are a year's. Every limit is drawn around one portfolio, so all can hold."""

    def __init__(self, returns, aim, budget, features, seed=0):
        draws, names, has = np.random.default_rng(seed), returns.columns, features.__contains__
        count, zeros = len(names), np.zeros(len(names))
        self.aim, self.budget, self.rows = aim, budget, []
        self.covariance = YEAR * returns.fillna(0.0).cov().to_numpy()
        self.mean = draws.normal(0.06, 0.08, count)
        inside = 0.2 * (self.mean - self.mean.mean()) + draws.normal(0, 0.005, count)
        inside = np.clip(inside, -0.04, 0.04)
        inside += (np.mean(budget) - inside.sum()) / count
        self.lower, self.upper = zeros - 0.08, zeros + 0.12
        limits, goal = {"budget": budget[0] if budget[0] == budget[1] else budget}, {}
        self.previous, self.benchmark = zeros, zeros
        if has("impact") or has("max_trade") or has("turnover") or draws.random() < 0.3:
            self.previous = inside + draws.normal(0, 0.01, count)
            self.previous -= max(self.previous.sum() - 1, 0) / count
        limits["previous_weights"] = pd.Series(self.previous, names)[::-1]
        self.trading = has("trading") * draws.uniform(0, 0.005, count)
        self.impact = has("impact") * draws.uniform(0.01, 0.1, count)
        self.borrow = has("borrow") * draws.uniform(0, 0.03, count)
        rates = {"trading_cost": self.trading, "impact": self.impact, "borrow_cost": self.borrow}
        limits |= {name: pd.Series(each, names)[::-1] for name, each in rates.items() if each.any()}
        if has("max_trade"):
            most = np.abs(inside - self.previous) + draws.uniform(0, 0.02, count)
            limits["max_trade"] = pd.Series(most, names)[::-1]
            self._within(self.previous, most)
        if has("active") and aim != "sharpe":
            self.benchmark = draws.dirichlet(np.full(count, 5.0))
            goal["benchmark"] = pd.Series(self.benchmark, names)
            limits["max_active_weight"] = most = np.abs(inside - self.benchmark).max() + 0.001
            self._within(self.benchmark, most)
        if has("groups"):
            sector = np.arange(count) % 3
            limits["groups"] = pd.Series(sector, names).map("s{}".format)
            spans = {}
            for each in range(3):
                row = 1.0 * (sector == each)
                centre = row @ (inside - self.benchmark)
                spans[f"s{each}"] = low, high = min(centre, 0) - 0.01, max(centre, 0) + 0.01
                self.rows.append((row, low + row @ self.benchmark, high + row @ self.benchmark))
            limits["active_group_limits" if goal else "group_limits"] = spans
        self.gross = limits["max_gross"] = np.abs(inside).sum() + 0.2 if has("gross") else None
        needed = np.abs(inside - self.previous).sum()
        self.turnover = limits["max_turnover"] = needed + 0.1 if has("turnover") else None
        self.level = {
            "target": self.gain(inside),
            "volatility": 1.1 * self.risk(inside) ** 0.5,
            "utility": draws.lognormal(2, 1),
            "sharpe": RATE,
        }[aim]
        goal |= {
            "volatility": {"target_volatility": self.level},
            "utility": {"risk_aversion": self.level},
            "sharpe": {"max_sharpe": True},
        }.get(aim, {})
        self.arguments = {
            "min_weight": -0.08,
            "max_weight": 0.12,
            "target_return": self.level if aim == "target" else None,
            "periods_per_year": YEAR,
            "objective": Objective(risk_free_rate=RATE, **goal),
            "constraints": Constraints(**limits),
            "estimates": Estimates(expected_returns=pd.Series(self.mean, names)),
        }

    def _within(self, centre, most):
        self.lower = np.maximum(self.lower, centre - most)
        self.upper = np.minimum(self.upper, centre + most)

    def gain(self, x):
        traded = np.abs(x - self.previous)
        costs = self.trading @ traded + self.impact @ traded**1.5 + self.borrow @ np.maximum(-x, 0)
        return self.mean @ x + RATE * (1 - x.sum()) - costs

    def risk(self, x):
        return (x - self.benchmark) @ self.covariance @ (x - self.benchmark)

    def score(self, x):
        """Higher is better."""
        if self.aim == "sharpe":
            return (self.gain(x) - RATE) / self.risk(x) ** 0.5
        if self.aim == "target":
            return -self.risk(x)
        return self.gain(x) - (self.level * self.risk(x) if self.aim == "utility" else 0)

    def violation(self, x):
        missed = [(self.lower - x).max(), (x - self.upper).max()]
        rows = [(1 + 0 * x, *self.budget), *self.rows]
        missed += [max(low - row @ x, row @ x - high) for row, low, high in rows]
        missed.append(np.abs(x).sum() - (self.gross or np.inf))
        missed.append(np.abs(x - self.previous).sum() - (self.turnover or np.inf))
        missed.append(self.level - self.gain(x) if self.aim == "target" else 0)
        missed.append(self.risk(x) ** 0.5 - self.level if self.aim == "volatility" else 0)
        return max(missed)

    def oracle(self, highest_return=False):
        import cvxpy as cp

        x = cp.Variable(len(self.mean))
        traded = cp.abs(x - self.previous)
        gain = self.mean @ x + RATE * (1 - cp.sum(x)) - self.trading @ traded
        gain -= self.borrow @ cp.neg(x) + (self.impact @ traded**1.5 if self.impact.any() else 0)
        limits = [x >= self.lower, x <= self.upper]
        for row, low, high in [(np.ones(len(self.mean)), *self.budget), *self.rows]:
            limits += [row @ x == low] if low == high else [row @ x >= low, row @ x <= high]
        limits += [cp.norm1(x) <= self.gross] if self.gross else []
        limits += [cp.sum(traded) <= self.turnover] if self.turnover else []
        exposure = 10 * np.linalg.cholesky(self.covariance).T @ (x - self.benchmark)

        def best(aim, *more):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem = cp.Problem(cp.Maximize(aim), [*limits, *more])
                try:
                    problem.solve(solver=cp.CLARABEL, **TIGHT)
                except cp.SolverError:  # On a few cones it stalls short of those tolerances.
                    problem.solve(solver=cp.CLARABEL, **dict.fromkeys(TIGHT, 1e-9))
            return x.value

        if highest_return:
            return best(gain)
        if self.aim == "volatility":
            return best(gain, cp.norm(exposure) <= 10 * self.level)
        if self.aim == "utility":
            return best(100 * gain - self.level * cp.sum_squares(exposure))
        if self.aim == "target":
            return best(-cp.sum_squares(exposure), gain >= self.level)
        # Dinkelbach's method. A book of no size has no ratio, so some return is required.
        found = best(gain)
        some = gain >= RATE + 0.02 * (self.gain(found) - RATE)
        while True:
            before, found = found, best(10 * gain - self.score(found) * cp.norm(exposure), some)
            if self.score(found) <= self.score(before) * (1 + 1e-9):
                return max(before, found, key=self.score)


def random_book(returns, seed):
    draws = np.random.default_rng([seed, 2])
    features = tuple(name for name in FEATURES if draws.random() < 0.4)
    return Book(returns, AIMS[seed % 4], BUDGETS[seed % 5], features, seed)


def assert_optimal(book, portfolio, right):
    x = portfolio.weights.to_numpy()
    ours, best = book.score(x), book.score(right)
    assert portfolio.certified and book.violation(x) <= 1e-10
    assert ours == pytest.approx(best, rel=1e-6)
    # Clarabel's own answer is feasible, and so optimal, only to about this.
    assert (best - ours) / abs(best) <= portfolio.gap + 2e-9 + 1e3 * max(book.violation(right), 0)
