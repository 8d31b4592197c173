"""Every verb under every risk model, with halted, short, delisted and dated holdings.

Each seed draws a panel and a mandate. pandas and CVXPY say what may be held, whether any weights
meet the limits, and which are best. `factor` and `blend` have their own oracles elsewhere, so
here their weights need only meet the limits.
"""

from dataclasses import dataclass, replace
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mvdask

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
NAMES, TIMES = pd.Index([*"ABCDEFGH"]), pd.bdate_range("2023-01-02", periods=150)
YEAR, WINDOW, EVERY, AVERSION, DELIST_AFTER = 252, 60, 30, 3.0, 40
GROUPS = pd.Series([*"xyxyxyxy"], NAMES)
ON_BARS = ["sample", "factor", "blend", "supplied", "dated"]
CROSSED = [
    *product(["optimize", "frontier", "backtest", "estimator"], ON_BARS),
    *product(["optimize", "frontier", "solve"], ["alone"]),
]


def entry(table, date):
    return table[:date].iloc[-1]


@dataclass
class Case:
    model: str
    bars: pd.DataFrame
    held: pd.Series
    # These three have a row for each of two dates.
    floors: pd.DataFrame
    signal: pd.DataFrame
    members: pd.DataFrame
    models: dict
    borrow: pd.Series
    limits: dict

    @classmethod
    def drawn(cls, seed, model):
        draws = np.random.default_rng(seed)
        values = draws.normal(0, 0.01, (150, 8)) + draws.normal(0, 0.007, (150, 1))
        bars, order = pd.DataFrame(values, TIMES, NAMES), draws.permutation(8)
        for column, stop in zip(order[:2], draws.choice([60, 90, 120, 150], 2), strict=True):
            bars.iloc[stop - draws.choice([1, 4, 15]) : stop + 3, column] = np.nan  # Halted.
        bars.iloc[-2:, order[0]] = np.nan
        bars.iloc[draws.choice([10, 50, 75]) :, order[2]] = np.nan  # Delisted.
        held = pd.Series(draws.dirichlet(np.full(8, 4)), NAMES)
        held.iloc[order[draws.integers(4)]] = -0.1
        dates, budget = TIMES[[0, 100]], [(1, 1), (0.6, 1), (0.8, 0.8)][draws.integers(3)]
        limits = {"max_gross": 1.25, "max_turnover": 0.9, "max_trade": 0.2, "max_group_weight": 0.6}
        limits = {name: value for name, value in limits.items() if draws.random() < 0.5}
        models = {
            date: mvdask.FactorModel(
                pd.DataFrame({"m": draws.normal(1, 0.3, 8)}, NAMES),
                pd.DataFrame({"m": {"m": 0.02}}),
                pd.Series(draws.uniform(0.02, 0.08, 8), NAMES),
                halted=NAMES[bars.iloc[-1].isna()],
            )
            for date in (dates if model == "dated" else dates[:1])
        }
        return cls(
            model,
            bars,
            held / held.sum() * budget[1],
            pd.DataFrame(draws.choice([0, -0.15], (2, 1)) * np.ones(8), dates, NAMES),
            pd.DataFrame(draws.normal(0.05, 0.1, (2, 8)), dates, NAMES),
            pd.DataFrame([np.ones(8, bool), np.arange(8) != draws.integers(12)], dates, NAMES),
            models,
            pd.Series(draws.uniform(0, 0.05, 8), NAMES),
            limits | {"budget": budget, "trading_cost": draws.choice([0, 0.004])},
        )

    def options(self):
        given = {"dated": self.models} | dict.fromkeys(["supplied", "alone"], self.models[TIMES[0]])
        model = given.get(self.model, self.model)
        more = {"groups": GROUPS, "borrow_cost": self.borrow, "holding_years": 1}
        more |= {"previous_weights": self.held, "universe": self.members}
        return {
            "min_weight": self.floors,
            "max_weight": 0.5,
            "periods_per_year": YEAR,
            "constraints": mvdask.Constraints(**self.limits, **more),
            "estimates": mvdask.Estimates(risk_model=model, expected_returns=self.signal),
        }

    def covariance(self, window):
        if self.model in ("factor", "blend"):
            return None
        if self.model == "sample":
            return YEAR * window.fillna(0).cov().to_numpy()
        model = [each for date, each in self.models.items() if date <= window.index[-1]][-1]
        betas = model.exposures["m"].to_numpy()
        return 0.02 * np.outer(betas, betas) + np.diag(model.specific_variance)

    def require_right(self, window, held, found, goal="utility"):
        """`found` are the weights, or None if the run was refused."""
        date, limits, x = window.index[-1], self.limits, cp.Variable(8)
        is_halted = window.iloc[-1].isna()
        is_covered = (window.notna().mean() >= 0.9) | (self.model == "alone")
        is_free = (~is_halted & is_covered & entry(self.members, date)).to_numpy()
        fixed, traded = (held * is_halted).to_numpy(), cp.abs(x - held.to_numpy())
        rows = [
            x >= np.where(is_free, entry(self.floors, date), fixed),
            x <= np.where(is_free, 0.5, fixed),
            cp.sum(x) >= limits["budget"][0],
            cp.sum(x) <= limits["budget"][1],
            cp.norm1(x) <= limits.get("max_gross", 9),
            cp.sum(traded) <= limits.get("max_turnover", 9),
            traded[is_free] <= limits.get("max_trade", 9),
            pd.get_dummies(GROUPS).T.to_numpy(float) @ x <= limits.get("max_group_weight", 9),
        ]
        gain = entry(self.signal, date).to_numpy() @ x - limits["trading_cost"] * cp.sum(traded)
        gain -= self.borrow.to_numpy() @ cp.neg(x)
        if found is not None:
            x.value = found.reindex(NAMES, fill_value=0).to_numpy()
            assert max(np.max(row.violation()) for row in rows) < 1e-8
        sigma = self.covariance(window)
        if found is None:
            assert cp.Problem(cp.Minimize(0), rows).solve(cp.CLARABEL) == np.inf
        elif sigma is not None:
            risk = cp.quad_form(x, cp.psd_wrap(sigma))
            value = {"utility": AVERSION * risk - gain, "return": -gain}.get(goal, risk)
            rows += [gain >= gain.value] * (goal == "risk for its return")
            ours = value.value
            assert ours <= cp.Problem(cp.Minimize(value), rows).solve(cp.CLARABEL) + 1e-7


def once(case, verb):
    options, aim = case.options(), mvdask.Objective(risk_aversion=AVERSION)
    source = None if case.model == "alone" else case.bars
    if verb == "optimize":
        return [mvdask.optimize(source, objective=aim, **options).weights]
    if verb == "frontier":
        return [each.weights for each in mvdask.frontier(source, points=3, **options).portfolios]
    if verb == "estimator":
        return [
            pd.Series(mvdask.MeanVariance(objective=aim, **options).fit(source).weights_, NAMES)
        ]
    given = {"covariance": case.models[TIMES[0]], "constraints": options["constraints"]}
    given |= {"min_weight": case.floors.iloc[-1], "max_weight": 0.5}
    return [mvdask.solve(case.signal.iloc[-1], objective=aim, **given).weights]


def walk(case):
    """Replays the books in pandas, up to any rebalance that is refused."""
    case = replace(case, limits=case.limits | {"trading_cost": 0})
    options = case.options() | {"window": WINDOW, "every": EVERY, "delist_after": DELIST_AFTER}
    options["objective"], end = mvdask.Objective(risk_aversion=AVERSION), len(TIMES)
    try:
        found = mvdask.backtest(case.bars, **options)
    except mvdask.InputError as error:
        end = TIMES.get_loc(str(error).removeprefix("at the rebalance of ")[:10]) + 1
        found = mvdask.backtest(case.bars[:end], **options) if end > WINDOW else None
    held = case.held
    for stop in range(WINDOW, min(end + 1, len(TIMES)), EVERY):
        window, later = case.bars[stop - WINDOW : stop], case.bars[stop : stop + EVERY].fillna(0)
        held = held.mask(window[-DELIST_AFTER:].isna().all(), 0.0)
        if stop == end:
            case.require_right(window, held, None)
            break
        weights = found.weights.loc[window.index[-1]].reindex(NAMES, fill_value=0)
        case.require_right(window, held, weights)
        values, fee = weights * (1 + later).cumprod(), case.borrow @ weights.clip(upper=0)
        wealth = values.sum(axis=1) + 1 - weights.sum() + fee * np.arange(1, EVERY + 1) / YEAR
        earned = (1 + found.returns["portfolio"][later.index]).cumprod()
        np.testing.assert_allclose(earned, wealth, rtol=1e-6)
        held = values.iloc[-1] / wealth.iloc[-1]


def cross(verb, model, seed):
    case = Case.drawn([seed, CROSSED.index((verb, model))], model)
    if verb == "backtest":
        walk(case)
        return
    try:
        found = once(case, verb)
    except mvdask.InputError:
        case.require_right(case.bars, case.held, None)
        return
    goals = ["risk", "risk for its return", "return"] if verb == "frontier" else ["utility"]
    for weights, goal in zip(found, goals, strict=True):
        case.require_right(case.bars, case.held, weights, goal)


@pytest.mark.parametrize(("verb", "model"), CROSSED)
@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 4), marks=pytest.mark.slow)])
def test_the_weights_are_the_oracles(verb, model, seeds):
    for seed in seeds:
        cross(verb, model, seed)
