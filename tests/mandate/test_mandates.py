import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression, Constraints, Estimates, Objective
from mvdask.estimation.first_pass import SampleCovariance
from mvdask.methods import full
from mvdask.solver import objectives
from tests.mandates import (
    FEATURES,
    OBJECTIVES,
    Case,
    assert_optimal,
    force_rounds,
    named_returns,
)
from tests.needs import shared_data

RETURNS = named_returns(0, 200, 30)
SMALL = RETURNS.iloc[:, :4].set_axis(list("abcd"), axis=1)
SECTORS = {"a": "oil", "b": "oil", "c": "tech", "d": "tech"}


@pytest.mark.parametrize("features", [(), *((name,) for name in FEATURES)], ids=str)
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_each_objective_and_limit_agrees_with_clarabel(kind, features):
    case = Case(RETURNS, kind, features)
    assert_optimal(case, mvdask.optimize(RETURNS, **case.arguments))


@pytest.mark.parametrize("kind", ["target", "utility", "tracking"])
def test_general_rows_can_be_streamed(kind, monkeypatch):
    monkeypatch.setattr(full, "SMALL_FACTOR_BYTES", 0)
    case = Case(RETURNS, kind, ("groups", "turnover", "shrink", "decay"))
    assert_optimal(case, mvdask.optimize(RETURNS, method="full", **case.arguments))


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize(
    "features", [("bounds",), ("groups", "gross", "turnover", "costs")], ids=str
)
@pytest.mark.filterwarnings("ignore:the true risk is")
def test_the_gap_of_a_poor_answer_is_never_below_the_true_one(kind, features):
    case = Case(RETURNS, kind, features, seed=0)
    if kind == "volatility":
        # Tighter, so that it binds.
        least = Case(RETURNS, "variance", features, seed=0)
        case.level = 1.2 * case.risk(least.oracle()) ** 0.5
        case.arguments["objective"] = Objective(target_volatility=case.level)
    right = case.score(case.oracle())
    for route in ({"method": "sketch", "compression": Compression(size=3000)}, {"tolerance": 0.2}):
        found = mvdask.optimize(RETURNS, **case.arguments, **route)
        ours = case.score(found.weights.to_numpy())
        true_gap = (right - ours) / abs(right if kind == "sharpe" else ours)
        assert true_gap <= found.gap + 2e-9
        assert "tolerance" in route or (abs(true_gap) > 1e-7 and not found.certified)


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_units_do_not_matter(kind):
    """The same years, as if measured in bars a hundred times shorter."""
    case = Case(RETURNS, kind, ("groups", "turnover", "costs"))
    brief = (RETURNS - RETURNS.mean()) / 100 + RETURNS.mean() / 1e4
    found = mvdask.optimize(brief, **case.arguments | {"periods_per_year": 252e4})
    assert_optimal(case, found)


def test_npga_keeps_what_its_projection_covers(monkeypatch):
    monkeypatch.setattr(objectives, "minimise_newton", None)
    for kind in OBJECTIVES:
        assert mvdask.optimize(RETURNS, **Case(RETURNS, kind, ("bounds",)).arguments).certified


def test_what_a_report_needs():
    case = Case(RETURNS, "tracking", ("groups", "gross", "turnover", "costs"))
    best = mvdask.optimize(RETURNS, **case.arguments, spectrum=True)
    x = best.weights.to_numpy()
    parts = x * (case.covariance @ x)
    assert best.annual_volatility**2 == pytest.approx(parts.sum())
    assert best.tracking_error**2 == pytest.approx(case.risk(x))
    np.testing.assert_allclose(best.risk_contributions, parts / parts.sum(), atol=1e-12)
    traded = np.abs(x - case.previous)
    assert (best.turnover, best.cost) == pytest.approx((traded.sum(), traded @ case.costs / 2))
    values = [*(row[0] @ x for row in case.rows), np.abs(x).sum(), traded.sum()]
    np.testing.assert_allclose(best.exposures["value"], values)
    np.testing.assert_allclose(252 * best.spectrum, np.linalg.eigvalsh(case.covariance)[::-1])


def test_a_benchmark_that_can_be_held_is_held():
    weights = {"a": 0.1, "b": 0.2, "d": 0.7}
    best = mvdask.optimize(SMALL, objective=Objective(benchmark=weights))
    assert best.holdings.to_dict() == pytest.approx(weights, abs=1e-15)
    assert (best.tracking_error, best.gap) == (0, 0)


@pytest.mark.parametrize("features", [(), ("groups", "turnover")])
def test_a_target_volatility_that_cannot_bind_gives_the_highest_return(features):
    case = Case(RETURNS, "variance", features)
    best = mvdask.optimize(
        RETURNS, **case.arguments | {"objective": Objective(target_volatility=9)}
    )
    assert best.annual_return == pytest.approx(case.gain(case.oracle(highest_return=True)))


def test_an_excluded_holding_is_sold_and_counts_as_turnover():
    frame = SMALL.assign(d=SMALL["d"].iloc[-20:])
    limits = Constraints(previous_weights={"a": 0.7, "d": 0.2, "gone": 0.1}, max_turnover=0.6)
    with pytest.warns(mvdask.MvdaskWarning, match="'gone', not in the panel"):
        best = mvdask.optimize(frame, constraints=replace(limits, trading_cost=0.01))
    assert (best.turnover, best.cost) == pytest.approx((0.6, 0.006)) and "d" in best.excluded
    assert best.weights["a"] >= 0.7
    with (
        pytest.warns(mvdask.MvdaskWarning),
        pytest.raises(mvdask.InputError, match=r"no less than 60\.0%, with 30\.00% to sell"),
    ):
        mvdask.optimize(frame, constraints=replace(limits, max_turnover=0.5))


def test_no_turnover_keeps_the_previous_weights():
    previous = {"a": 0.1, "b": 0.2, "d": 0.7}
    best = mvdask.optimize(
        SMALL, constraints=Constraints(previous_weights=previous, max_turnover=0)
    )
    assert best.holdings.to_dict() == previous


@pytest.mark.parametrize("seed", range(6))
def test_dependent_limits_and_tied_means_are_certified(seed, monkeypatch):
    """The groups fix the budget, and two means leave few ways to meet a target."""
    means = pd.Series(np.random.default_rng(seed).choice([0.0, 0.1], 30), RETURNS.columns)
    groups = pd.Series(np.arange(30) % 4, RETURNS.columns)
    found = mvdask.frontier(
        RETURNS,
        points=12,
        min_weight=0.02,
        constraints=Constraints(groups=groups, group_limits=dict.fromkeys(range(4), (0.25, 0.25))),
        estimates=Estimates(expected_returns=means),
        **force_rounds(monkeypatch),
    )
    np.testing.assert_allclose(found.weights.T.groupby(groups).sum(), 0.25, atol=1e-13)
    steps = np.diff(found.weights @ means)
    np.testing.assert_allclose(steps, steps[0], atol=1e-12)


def test_turnover_from_many_small_holdings_takes_few_rounds():
    """A purchase gains only together with sales, so both must come into play at once."""
    returns = named_returns(7, 300, 900) * np.random.default_rng(0).lognormal(0, 1, 900).clip(0, 5)
    limits = Constraints(previous_weights=pd.Series(1 / 900, returns.columns), max_turnover=0.5)
    best = mvdask.optimize(returns, max_weight=0.02, constraints=limits)
    assert best.turnover == pytest.approx(0.5) and len(best.convergence) <= 25


def test_a_conflict_names_only_the_limits_in_it():
    limits = Constraints(
        groups=SECTORS,
        group_limits={"oil": {"min": 0.6}, "tech": {"max": 0.95}},
        linear={"beta": {"max": 5, "a": 1}},
        previous_weights={"a": 0.1, "c": 0.9},
        max_turnover=0.4,
    )
    with pytest.raises(mvdask.InputError) as caught:
        mvdask.optimize(SMALL, constraints=limits)
    message = str(caught.value)
    assert re.search("turnover at most 40% .* 'oil' at least 60% .* no less than 100.0%", message)
    assert "tech" not in message and "beta" not in message


@pytest.mark.parametrize("features", [(), ("groups", "costs")])
def test_the_figure_that_a_refusal_gives_can_be_reached(features):
    arguments = Case(RETURNS, "variance", features).arguments

    def limit(**aim):
        with pytest.raises(mvdask.InputError, match="out of reach") as caught:
            mvdask.optimize(RETURNS, **arguments | aim)
        return float(re.findall(r"([\d.]+)%", str(caught.value))[-1]) / 100

    assert mvdask.optimize(RETURNS, **arguments, target_return=limit(target_return=5)).certified
    least = limit(objective=Objective(target_volatility=0.001))
    best = mvdask.optimize(RETURNS, **arguments | {"objective": Objective(target_volatility=least)})
    assert best.annual_volatility == pytest.approx(least)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (Objective, {"max_sharpe": True, "risk_free_rate": 3}, "no portfolio has a return above"),
        (Objective, {"max_sharpe": True, "risk_aversion": 1}, "only one of"),
        (Objective, {"risk_aversion": 0}, "above 0"),
        (Objective, {"benchmark": {"a": 60, "b": 40}}, "add up to 100"),
        (Objective, {"benchmark": {"a": 0.5, "x": 0.5}}, "names 'x', not among"),
        (Constraints, {"max_turnover": 0.1}, "needs `previous_weights`"),
        (Constraints, {"trading_cost": 0.1}, "needs `previous_weights`"),
        (Constraints, {"previous_weights": {"a": 100}}, "add up to 100"),
        (Constraints, {"previous_weights": {"x": 1}}, "names 'x', not among"),
        (Constraints, {"previous_weights": np.ones(4) / 4}, "no asset names"),
        (Constraints, {"previous_weights": "absent.csv"}, "does not exist"),
        (Constraints, {"previous_weights": {}, "trading_cost": {"a": 0.1}}, "no value for 'b'"),
        (Constraints, {"previous_weights": {}, "trading_cost": 10}, "basis points"),
        (Constraints, {"max_gross": 0.9}, "1 or more"),
        (Constraints, {"bounds": {"a": [0.5, 0.1]}}, "min above max for 'a'"),
        (Constraints, {"bounds": {"a": 0.5}}, "needs a pair"),
        (Constraints, {"bounds": {"a": {"most": 0.5}}}, "min, max or both"),
        (Constraints, {"max_group_weight": 0.5}, "need `groups`"),
        (Constraints, {"groups": SECTORS, "group_limits": {"Oil": [0, 1]}}, "not among the groups"),
        (Constraints, {"groups": SECTORS, "max_group_weight": 0.4}, "'tech' at most 40%.*60.0%"),
        (Constraints, {"linear": {"r": {"min": 2, "a": 1}}}, "'r' at least 2 .* at most 1:"),
        (Constraints, {"linear": {"r": {"min": 0, "x": 1}}}, "names 'x', not among"),
        (Estimates, {"expected_returns": {"a": 0.1}}, "no value for 'b'"),
        (Estimates, {"expected_returns": {"a": "high"}}, "row 'a': 'high' is not a number"),
        (Estimates, {"half_life": "soon"}, "not a length of time"),
        (Estimates, {"shrinkage": 2}, "from 0 to 1"),
    ],
)
def test_a_bad_mandate_gets_one_clear_line(kind, options, message):
    with pytest.raises(mvdask.InputError, match=message) as caught:
        mvdask.optimize(SMALL, **{kind.__name__.lower(): kind(**options)})
    assert "\n" not in str(caught.value)


def test_a_riskless_gain_has_no_highest_sharpe_ratio():
    hedged = SMALL.assign(b=0.001 - SMALL["a"])
    with pytest.raises(mvdask.InputError, match="no maximum"):
        mvdask.optimize(hedged, objective=Objective(max_sharpe=True))


@pytest.mark.parametrize("screened", [False, True])
def test_ledoit_wolf_is_scikit_learns(screened):
    from sklearn.covariance import LedoitWolf

    route = {"compression": Compression(size=20)} if screened else {}
    best = mvdask.optimize(RETURNS, estimates=Estimates(shrinkage="ledoit-wolf"), **route)
    theirs = LedoitWolf().fit(RETURNS)
    assert best.shrinkage == pytest.approx(theirs.shrinkage_, rel=1e-10)
    right = mvdask.solve(RETURNS.mean(), covariance=theirs.covariance_)
    np.testing.assert_allclose(best.weights, right.weights, atol=1e-9)
    assert not best.shrinkage_estimated


def test_ledoit_wolf_is_estimated_where_the_covariance_cannot_be_formed(monkeypatch, caplog):
    from sklearn.covariance import ledoit_wolf_shrinkage

    returns = named_returns(1, 300, 400)
    monkeypatch.setattr(SampleCovariance, "gram_fits", lambda self, size: size < 400)
    monkeypatch.setattr(mvdask.methods.exact.screen, "FIRST_SPARE", 50)
    estimates = Estimates(shrinkage="ledoit-wolf")
    with caplog.at_level("INFO", "mvdask"):
        best = mvdask.optimize(returns, estimates=estimates, compression=Compression(size=100))
    assert best.shrinkage == pytest.approx(ledoit_wolf_shrinkage(returns), rel=0.02)
    assert best.shrinkage_estimated and "estimated" in caplog.text


def test_a_test_start_splits_the_panel():
    best = mvdask.optimize(RETURNS, test_start="2020-08-03")
    before, after = RETURNS[:"2020-08-02"], RETURNS["2020-08-03":]
    pd.testing.assert_series_equal(best.weights, mvdask.optimize(before).weights)
    np.testing.assert_allclose(best.test.returns["portfolio"], after @ best.weights, atol=1e-15)
    volatility = best.test.statistics.loc["equal_weight", "annual_volatility"]
    assert volatility == pytest.approx(after.mean(axis=1).std() * 252**0.5)
    with pytest.raises(mvdask.InputError, match="on each side"):
        mvdask.optimize(RETURNS, test_start="2030")


def test_skfolio_agrees_on_twenty_stocks():
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    prices = pd.read_csv(shared_data() / "panels" / "us20_daily.csv", index_col=0, parse_dates=True)
    returns = prices.pct_change().dropna().iloc[-1500:]
    equal = pd.Series(0.05, returns.columns)
    groups = {name: ["early" if name < "K" else "late"] for name in returns}
    utility = {"objective_function": ObjectiveFunction.MAXIMIZE_UTILITY, "risk_aversion": 3}
    pairs = [
        ({"max_weight": 0.15}, {"max_weights": 0.15}),
        ({"target_return": 0.25}, {"min_return": 0.25 / 252}),
        (
            {"objective": Objective(max_sharpe=True, risk_free_rate=0.03)},
            {"objective_function": ObjectiveFunction.MAXIMIZE_RATIO, "risk_free_rate": 0.03 / 252},
        ),
        (
            {"objective": Objective(target_volatility=0.25)},
            {
                "objective_function": ObjectiveFunction.MAXIMIZE_RETURN,
                "max_standard_deviation": 0.25 / 252**0.5,
            },
        ),
        (
            {
                "objective": Objective(risk_aversion=3),
                "constraints": Constraints(previous_weights=equal, trading_cost=0.02),
            },
            utility | {"previous_weights": 0.05, "transaction_costs": 0.02 / 252},
        ),
        (
            {"constraints": Constraints(groups=groups, group_limits={"early": {"min": 0.6}})},
            {"groups": groups, "linear_constraints": ["early >= 0.6"]},
        ),
        (
            {"min_weight": -1, "constraints": Constraints(max_gross=1.2)},
            {"min_weights": -1, "max_long": 1.1},
        ),
    ]
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}
    for ours, theirs in pairs:
        right = MeanRisk(**theirs, solver_params=tight).fit(returns).weights_
        np.testing.assert_allclose(mvdask.optimize(returns, **ours).weights, right, atol=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_weight": 5}, "5 means 500%.*give 0.05"),
        ({"constraints": Constraints(groups=SECTORS, max_group_weight=30)}, "give 0.3$"),
        ({"constraints": Constraints(bounds={"a": {"max": 2.5}})}, "give 0.025"),
        ({"constraints": Constraints(groups=SECTORS | {"d": "Tech"})}, "'tech', 'Tech' differ"),
        ({"constraints": Constraints(previous_weights={"a": 1}, max_turnover=20)}, "give 0.2$"),
        ({"objective": Objective(target_volatility=15)}, "1500%.*give 0.15"),
        ({"compression": Compression(ridge=1e-4)}, 'use `method="str"`'),
        ({"compression": Compression(rank=2), "method": "sketch"}, 'use `method="str"`'),
    ],
)
def test_a_likely_slip_is_warned_of(options, message):
    with pytest.warns(mvdask.MvdaskWarning, match=message):
        mvdask.optimize(SMALL, **options)


@pytest.mark.filterwarnings("error::mvdask.MvdaskWarning")
def test_a_cap_above_one_is_ordinary_with_shorts():
    assert mvdask.optimize(SMALL, min_weight=-2, max_weight=3).certified


def test_a_compressed_model_that_misses_its_risk_target_says_so():
    least = mvdask.optimize(RETURNS).annual_volatility
    with pytest.warns(mvdask.MvdaskWarning, match="the true risk is") as caught:
        best = mvdask.optimize(
            RETURNS,
            objective=Objective(target_volatility=least),
            method="sketch",
            compression=Compression(size=5),
        )
    true = (RETURNS.fillna(0) @ best.weights).std() * 252**0.5
    assert f"{true:.2%}" in str(caught[0].message)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mvdask.optimize(SMALL, target_return="0.1"),
        lambda: mvdask.optimize(SMALL, tolerance="1e-6"),
        lambda: Compression(size=10.5),
        lambda: mvdask.SolverOptions(max_iterations="9"),
    ],
)
def test_an_option_that_is_no_number_is_refused(call):
    with pytest.raises(mvdask.InputError, match=r"give a (whole )?number"):
        call()
