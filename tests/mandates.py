"""Random mandates, each as mvdask's arguments and as a CVXPY problem solved by Clarabel."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mvdask import Compression, Constraints, Estimates, Objective
from mvdask.methods.exact import screen
from mvdask.methods.exact.route_costs import RouteCosts
from tests.oracles import random_returns

YEAR = 252
OBJECTIVES = ("variance", "target", "volatility", "utility", "sharpe", "tracking")
FEATURES = ("bounds", "groups", "linear", "gross", "turnover", "costs", "means", "decay", "shrink")
ROUTES = ("gram", "corrected gram", "products", "products, then gram", "gram, then products")
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


@dataclass
class Case:
    """Figures are a year's. Every limit is drawn around one portfolio, so all can hold."""

    returns: pd.DataFrame
    kind: str
    features: tuple
    seed: int = 0
    arguments: dict = field(default_factory=dict)

    def __post_init__(self):
        draws, names = np.random.default_rng(self.seed), self.returns.columns
        count, has = len(names), self.features.__contains__
        self._estimate(draws, has)
        inside = draws.dirichlet(np.full(count, 3.0))
        self.lower, self.upper = np.full(count, -0.2 if has("gross") else 0.0), np.ones(count)
        self.arguments["min_weight"] = self.lower[0]
        self.rows, self.gross, self.turnover, limits = [], None, None, {}
        self.previous, self.costs = inside.copy(), np.zeros(count)
        if has("bounds"):
            self.upper = inside * draws.uniform(1.2, 4, count)
            self.lower = np.where(draws.random(count) < 0.2, inside / 2, self.lower)
            limits["bounds"] = pd.DataFrame({"min": self.lower, "max": self.upper}, names)[::-1]
        if has("groups"):
            sector = draws.integers(0, 5, count)
            self.rows = [
                (row, row @ inside * 0.8, row @ inside * 1.2)
                for row in (1.0 * (sector == each) for each in np.unique(sector))
            ]
            limits["groups"] = pd.Series([f"s{each}" for each in sector], names)[::-1]
            spans = zip(np.unique(sector), self.rows, strict=True)
            limits["group_limits"] = {f"s{each}": row[1:] for each, row in spans}
        if has("linear"):
            terms = draws.standard_normal((3, count)) * [[1], [100], [0.01]]
            low, high = terms @ inside - [0, 2, np.inf], terms @ inside + [0, np.inf, 1e-4]
            self.rows += list(zip(terms, low, high, strict=True))
            table = pd.DataFrame(terms, ["beta", "size", "carbon"], names)
            limits["linear"] = table.iloc[:, ::-1].assign(min=low, max=high)
        if has("gross"):
            self.gross = limits["max_gross"] = draws.uniform(1.05, 1.6)
        if has("turnover") or has("costs"):
            self.previous = np.where(
                draws.random(count) < 0.2, 1e-3 * (inside == inside.max()), inside
            )
            self.previous /= self.previous.sum()
            limits["previous_weights"] = pd.Series(self.previous, names)[::-1]
        if has("turnover"):
            needed = np.abs(self.previous - inside).sum()
            self.turnover = limits["max_turnover"] = needed + draws.uniform(0.02, 0.4)
        if has("costs"):
            rates = draws.uniform(0, 0.01, count)
            self.costs = 2 * rates
            limits |= {"trading_cost": pd.Series(rates, names), "holding_years": 0.5}
        self.arguments |= {"constraints": Constraints(**limits), "periods_per_year": YEAR}
        self._aim(draws, inside)

    def _estimate(self, draws, has):
        frame, given = self.returns.fillna(0.0), {}
        weights = np.ones(len(frame))
        if has("decay"):
            given["half_life"] = len(frame) / 3
            weights = 2 ** (np.arange(len(frame)) / given["half_life"])
        self.mean = YEAR * np.average(frame, axis=0, weights=weights)
        self.covariance = YEAR * np.cov(frame, rowvar=False, aweights=weights)
        if has("shrink"):
            given["shrinkage"] = share = draws.uniform(0.05, 0.6)
            diagonal = self.covariance.diagonal().mean() * np.eye(len(self.mean))
            self.covariance = (1 - share) * self.covariance + share * diagonal
        if has("means"):
            self.mean = draws.normal(0.08, 0.05, len(self.mean))
            given["expected_returns"] = pd.Series(self.mean, frame.columns)[::-1]
        self.arguments["estimates"] = Estimates(**given)

    def _aim(self, draws, inside):
        self.benchmark, self.target, aim = np.zeros(len(inside)), None, {}
        if self.kind == "target":
            self.target = self.arguments["target_return"] = self.gain(inside)
        elif self.kind == "volatility":
            self.level = aim["target_volatility"] = self.risk(inside) ** 0.5 * draws.uniform(1, 1.5)
        elif self.kind == "utility":
            self.level = aim["risk_aversion"] = draws.lognormal(2, 1.5)
        elif self.kind == "sharpe":
            self.level = np.clip(self.gain(inside) - 0.01, -0.9, 0.02)
            aim = {"max_sharpe": True, "risk_free_rate": self.level}
        elif self.kind == "tracking":
            self.benchmark = draws.dirichlet(np.full(len(inside), 0.3))
            aim["benchmark"] = pd.Series(self.benchmark, self.returns.columns)[::-1]
            self.target = self.arguments["target_return"] = self.gain(inside)
        self.arguments["objective"] = Objective(**aim)

    def gain(self, x):
        return self.mean @ x - self.costs @ np.abs(x - self.previous)

    def risk(self, x):
        return (x - self.benchmark) @ self.covariance @ (x - self.benchmark)

    def score(self, x):
        """Higher is better."""
        if self.kind == "volatility":
            return self.gain(x)
        if self.kind == "utility":
            return self.gain(x) - self.level * self.risk(x)
        if self.kind == "sharpe":
            return (self.gain(x) - self.level) / self.risk(x) ** 0.5
        return -self.risk(x)

    def violation(self, x):
        missed = [abs(x.sum() - 1), (self.lower - x).max(), (x - self.upper).max()]
        missed += [max(low - a @ x, a @ x - high) / abs(a).max() for a, low, high in self.rows]
        missed.append(np.abs(x).sum() - (self.gross or np.inf))
        missed.append(np.abs(x - self.previous).sum() - (self.turnover or np.inf))
        missed.append(0 if self.target is None else self.target - self.gain(x))
        missed.append(self.risk(x) ** 0.5 - self.level if self.kind == "volatility" else 0)
        return max(missed)

    def oracle(self, highest_return=False):
        import cvxpy as cp

        x = cp.Variable(len(self.mean))
        # The Sharpe ratio is a QP in weights of free scale (Charnes and Cooper).
        scale = cp.Variable(nonneg=True) if self.kind == "sharpe" else 1.0
        traded = cp.abs(x - scale * self.previous)
        gain = self.mean @ x - (self.costs @ traded if self.costs.any() else 0)
        values, vectors = np.linalg.eigh(self.covariance)
        unit = np.median(self.covariance.diagonal()) / len(self.mean)
        exposure = (vectors * np.sqrt(np.maximum(values, 0) / unit)).T @ (x - self.benchmark)
        limits = [cp.sum(x) == scale, x >= scale * self.lower, x <= scale * self.upper]
        for row, low, high in self.rows:
            if low == high:
                limits.append(row @ x == scale * low)
                continue
            limits += [row @ x >= scale * low] if np.isfinite(low) else []
            limits += [row @ x <= scale * high] if np.isfinite(high) else []
        limits += [cp.norm1(x) <= scale * self.gross] if self.gross else []
        limits += [cp.sum(traded) <= scale * self.turnover] if self.turnover else []
        limits += [] if self.target is None else [gain >= self.target]
        aim = cp.Minimize(cp.sum_squares(exposure))
        if highest_return:
            aim = cp.Maximize(gain)
        elif self.kind == "volatility":
            aim = cp.Maximize(gain)
            limits.append(cp.norm(exposure) <= self.level / unit**0.5)
        elif self.kind == "utility":
            aim = cp.Maximize(gain - self.level * unit * cp.sum_squares(exposure))
        elif self.kind == "sharpe":
            limits.append(gain - scale * self.level >= 0.1)
        with warnings.catch_warnings():
            # It calls an answer inaccurate that misses these tolerances; the caller judges it.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            cp.Problem(aim, limits).solve(solver=cp.CLARABEL, **TIGHT)
        return x.value / x.value.sum()


def random_case(returns, seed):
    draws = np.random.default_rng([seed, 1])
    features = tuple(name for name in FEATURES if draws.random() < 0.45)
    return Case(returns, OBJECTIVES[seed % len(OBJECTIVES)], features, seed)


def assert_optimal(case, portfolio, right=None):
    x = portfolio.weights[case.returns.columns].to_numpy()
    ours, right = case.score(x), case.score(case.oracle() if right is None else right)
    assert portfolio.certified and case.violation(x) <= 1e-10 and abs(x.sum() - 1) <= 1e-12
    size = max(abs(right), 1e-9)
    assert abs(ours - right) <= 1e-6 * size
    # Clarabel's own answer is feasible, and so optimal, only to about this.
    assert (right - ours) / size <= portfolio.gap + 2e-9
    assert not ((x != 0) & (x != case.benchmark) & (np.abs(x) < 1e-11)).any()


def named_returns(seed, periods, assets):
    dates = pd.bdate_range("2020-01-01", periods=periods)
    return pd.DataFrame(random_returns(seed, periods, assets), dates).add_prefix("a")


def force_rounds(monkeypatch):
    """The arguments that screen a small panel, into working sets too small at first."""
    return force_route(monkeypatch, "gram")


def force_route(monkeypatch, route):
    """The arguments that screen a small panel, once the estimated costs favour this route."""
    spares = {"FIRST_SPARE": 0, "CORRECTED_SPARE": 0, "LATER_SPARE": 2, "MOST_OF": 1.0}
    # The costs of a Gram pass, of the whole products route, and of the rest of it once under way.
    costs = {
        "gram": (lambda size, known=0: 1.0, 1e99, 1e99),
        "corrected gram": (lambda size, known=0: 1e30 * size, 1e99, 1e99),
        "products": (lambda size, known=0: np.inf, 1.0, 1.0),
        "products, then gram": (lambda size, known=0: 1e30, 1.0, 1e99),
        "gram, then products": (lambda size, known=0: np.inf if known else 1.0, 2.0, 1.0),
    }
    gram, products, remaining = costs[route]
    if route == "corrected gram":
        spares |= {"FIRST_SPARE": 1000}
    for name, value in spares.items():
        monkeypatch.setattr(screen, name, value)
    monkeypatch.setattr(RouteCosts, "gram", staticmethod(gram))
    monkeypatch.setattr(RouteCosts, "products", lambda *_: products)
    monkeypatch.setattr(RouteCosts, "remaining", lambda *_: remaining)
    return {"compression": Compression(size=20)}
