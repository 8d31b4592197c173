"""Limits on holdings, against brute force: a solve by Clarabel for each choice of sides."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mvdask
from benchmarks import buy_in
from mvdask import Compression, Constraints, Estimates, InputError, Objective
from mvdask.methods import cardinality
from mvdask.solver.cardinality import search
from tests.mandates import named_returns
from tests.needs import shared_data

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


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("goal", "has_shorts", "seed"),
    [
        *((goal, True, 2 if goal == "volatility" else 3) for goal in GOALS),
        ("risk", False, 2),
        ("utility", False, 5),
        ("sharpe", False, 4),
    ],
)
def test_agrees_with_brute_force(goal, has_shorts, seed, monkeypatch):
    problem = Small(seed, goal, has_shorts, 5 if has_shorts else 7)
    best = problem.brute_force()
    value, gap = problem.solve()
    assert value == pytest.approx(best, rel=1e-5)
    assert gap <= 1e-8
    # With no swaps or branching, the gap is the perspective bound's.
    monkeypatch.setattr(search, "SWAP_WORK", 0)
    monkeypatch.setattr(search, "BRANCH_WORK", 0)
    value, gap = problem.solve()
    assert value - best <= (gap + 1e-5) * abs(best if goal == "sharpe" else value)


RETURNS = named_returns(3, 300, 12)


def least_variance_of_pairs(covariance):
    """Long only, with two holdings at most."""
    first, second = np.triu_indices(len(covariance), 1)
    a, b, c = covariance[first, first], covariance[second, second], covariance[first, second]
    share = np.clip((b - c) / (a + b - 2 * c), 0, 1)
    return (share**2 * a + (1 - share) ** 2 * b + 2 * share * (1 - share) * c).min()


@pytest.mark.parametrize("shrinkage", [0, 0.5])
def test_a_streamed_covariance_is_searched_on_candidates(shrinkage, monkeypatch):
    monkeypatch.setattr(cardinality, "SPARE", 10)
    monkeypatch.setattr(search, "BRANCH_WORK", 0)
    monkeypatch.setattr(search, "PATIENCE", 3)
    returns = named_returns(4, 300, 60)
    sample = returns.astype(np.float32).cov().to_numpy()
    covariance = (1 - shrinkage) * sample + shrinkage * sample.diagonal().mean() * np.eye(60)
    options = {"compression": Compression(size=64), "estimates": Estimates(shrinkage=shrinkage)}
    convex = mvdask.optimize(returns, **options)
    found = mvdask.optimize(returns, constraints=Constraints(max_holdings=2), **options)
    best = least_variance_of_pairs(covariance)
    assert len(found.holdings) == 2 and found.passes <= convex.passes + 2
    assert found.variance == pytest.approx(best, rel=1e-6)
    bound = found.variance * (1 - found.gap)
    # A diagonal under the covariance lifts the bound above the convex one.
    assert convex.variance * (1.05 if shrinkage else 1 - 1e-7) <= bound <= best * (1 + 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"estimates": Estimates(risk_model="factor")},
        {"estimates": Estimates(risk_model="blend")},
        {"method": "full"},
        {"method": "str"},
    ],
)
def test_every_risk_model_and_method_keeps_the_limits(options):
    limits = Constraints(max_holdings=3, min_position=0.25)
    found = mvdask.optimize(RETURNS, constraints=limits, **options)
    assert len(found.holdings) <= 3 and found.holdings.min() >= 0.25
    assert found.weights.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:the return in sample")
def test_a_frontier_ends_at_the_highest_return_within_the_limits():
    limits = Constraints(max_holdings=3, min_position=0.3)
    found = mvdask.frontier(RETURNS, points=3, max_weight=0.45, constraints=limits)
    assert ((found.weights == 0) | (found.weights >= 0.3)).all(axis=None)
    top = np.sort(RETURNS.mean())[-3:] @ [0.3, 0.3, 0.4]
    assert found.portfolios[-1].mean == pytest.approx(top, rel=1e-5)


def test_a_backtest_counts_a_frozen_holding():
    returns, limits = RETURNS.copy(), Constraints(max_holdings=2, min_position=0.3)
    halted = mvdask.optimize(returns[:200], constraints=limits).weights.idxmax()
    returns.loc[returns.index[220:], halted] = np.nan
    with pytest.warns(mvdask.MvdaskWarning, match=halted):
        found = mvdask.backtest(returns, window=200, every=50, constraints=limits)
    assert found.rebalances.frozen.tolist() == [0, 1]
    assert (found.weights != 0).sum(axis=1).tolist() == [2, 2]
    assert found.weights[halted].iloc[1] == pytest.approx(found.previous_weights[halted].iloc[1])


def test_an_open_gap_is_a_normal_result(cli, tmp_path):
    named_returns(4, 300, 60).to_csv(tmp_path / "returns.csv")
    flags = ["optimize", tmp_path / "returns.csv", "--max-holdings", 3]
    flags += ["--min-position", "5%", "--time-limit", 1e-6]
    outcome = cli(*flags, "--report", tmp_path / "report.html")
    assert outcome.status == 0 and "best found" in outcome.out and "arning" not in outcome.err
    assert "Best found" in (tmp_path / "report.html").read_text()
    record = cli(*flags, "--json").json
    assert record["gap"] > 0.01 and record["limits_holdings"] and not record["certified"]
    assert len(record["weights"]) <= 3


def test_the_search_is_repeatable(monkeypatch):
    monkeypatch.setattr(search, "SWAP_WORK", 600)
    problem = buy_in.generated(200, 0)
    assert problem.solve().weights.equals(problem.solve().weights)


def test_a_published_problem():
    problem = next(buy_in.published(shared_data() / "buy_in"))
    found = problem.solve()
    assert found.variance * (1 - found.gap) <= problem.best_known
    assert found.variance <= 1.001 * problem.best_known


@pytest.mark.parametrize(
    ("limits", "options", "said"),
    [
        ({"max_holdings": 3}, {"max_weight": 0.3}, "add up to 0.9"),
        ({"max_holdings": 3}, {"min_weight": 0.01}, "12 assets cannot have a weight of zero"),
        ({"min_position": 5}, {}, "above every asset's bounds"),
        ({"min_position": 0.4}, {"max_weight": 0.45}, "no portfolio can meet `min_position`"),
        ({"time_limit": 5}, {}, "`time_limit` bounds the search"),
    ],
)
def test_what_is_proven_impossible_says_so(limits, options, said):
    with pytest.raises(InputError, match=said):
        mvdask.optimize(RETURNS, constraints=Constraints(**limits), **options)


def test_none_found_is_not_called_impossible():
    options = {"covariance": np.eye(40), "objective": Objective(target_volatility=0.3)}
    with pytest.raises(InputError, match="though one may exist"):
        limits = Constraints(max_holdings=5, time_limit=1e-6)
        mvdask.solve(np.linspace(0, 1, 40), constraints=limits, **options)


def test_cross_validation_keeps_the_limits_when_streamed():
    options = {"constraints": Constraints(max_holdings=1), "cross_validate": True}
    whole = mvdask.optimize(RETURNS, **options)
    streamed = mvdask.optimize(RETURNS, compression=Compression(size=64), **options)
    assert streamed.forecast_volatility == pytest.approx(whole.forecast_volatility, rel=1e-5)
    assert whole.shadow_prices is None


@pytest.mark.parametrize("least", [None, 0.01])
def test_a_neutral_book_of_one_holding_is_refused(least):
    limits = Constraints(budget=0, max_holdings=1, min_position=least)
    asked = {"min_weight": -0.3, "objective": Objective(target_volatility=0.05)}
    with pytest.raises(InputError, match="but the empty one"):
        mvdask.solve([0.1, 0, 0.05], covariance=np.eye(3) / 25, constraints=limits, **asked)
