"""Risk parity, against CVXPY's log-barrier form and against its definition."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression, Constraints, Estimates, InputError, Objective
from mvdask.methods import full

PARITY = Objective(risk_parity=True)
# Asking for a sketch's size sends even a narrow panel by products.
ROUTES = {"whole": {}, "products": {"compression": Compression(size=60)}}


def panel(periods=300, assets=25, seed=0):
    draws = np.random.default_rng(seed)
    common = draws.normal(size=(periods, 3)) @ draws.normal(0.3, 1, (3, assets))
    values = (common + draws.normal(size=common.shape)) * 0.003 * draws.lognormal(0, 0.7, assets)
    dates = pd.bdate_range("2020-01-01", periods=periods)
    return pd.DataFrame(values, dates, [f"S{i}" for i in range(assets)])


def barrier(covariance, budgets):
    scale = np.diag(covariance) ** -0.5
    y, root = cp.Variable(len(budgets)), np.linalg.cholesky(covariance * scale * scale[:, None])
    aim = cp.sum_squares(root.T @ y) / 2 - budgets / budgets.mean() @ cp.log(y)
    cp.Problem(cp.Minimize(aim)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return y.value * scale / (y.value @ scale)


def residual(returns, weights, budgets=1.0, among=slice(None)):
    centred = (returns - returns.mean())[weights.index]
    ratios = (weights * (centred.T @ (centred @ weights)))[among] / budgets
    return float((ratios / np.average(ratios, weights=budgets + 0 * ratios) - 1).abs().max())


@pytest.mark.parametrize("route", [*ROUTES, "full", "streamed"])
def test_budgets_agree_with_the_log_barrier(route, monkeypatch):
    returns = panel()
    budgets = pd.Series(np.random.default_rng(1).uniform(1, 9, 25), returns.columns)
    budgets["S3"] = 0
    if route == "streamed":
        monkeypatch.setattr(full, "SMALL_FACTOR_BYTES", 0)
    aim = Objective(risk_parity=True, risk_budgets=budgets[::-1])
    found = mvdask.optimize(returns, objective=aim, **ROUTES.get(route, {"method": "full"}))
    held = budgets.drop("S3")
    wanted = barrier(returns[held.index].cov().to_numpy(), held.to_numpy())
    assert found.weights[held.index].to_numpy() == pytest.approx(wanted, abs=1e-6)
    assert found.weights["S3"] == 0
    assert found.certified
    assert found.residual == pytest.approx(residual(returns, found.holdings, held), abs=1e-12)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "estimates",
    [{"risk_model": "factor"}, {"risk_model": "blend"}, {"shrinkage": 0.3, "half_life": 90}],
)
def test_every_risk_model_shares_its_own_risk_equally(estimates, route):
    options = {"estimates": Estimates(**estimates), **ROUTES[route]}
    found = mvdask.optimize(panel(), objective=PARITY, **options)
    pinned = mvdask.optimize(panel(), min_weight=found.weights, max_weight=found.weights, **options)
    assert pinned.risk_contributions.to_numpy() == pytest.approx(1 / 25, rel=2e-8)


@pytest.mark.parametrize("route", ROUTES)
def test_wild_scales_and_budgets_converge(route):
    returns, draws = panel(80, 60, 2), np.random.default_rng(3)
    returns *= 10 ** draws.uniform(-4, 0, 60)
    budgets = pd.Series(10 ** draws.uniform(-4, 0, 60), returns.columns)
    aim = Objective(risk_parity=True, risk_budgets=budgets)
    found = mvdask.optimize(returns, objective=aim, **ROUTES[route])
    assert residual(returns, found.weights, budgets) < 2e-8


def test_a_wide_panel_takes_few_passes(market_store):
    found = mvdask.optimize(market_store, objective=PARITY)
    assert found.passes <= 9
    assert residual(mvdask.open_panel(market_store).to_pandas().astype(float), found.weights) < 1e-8


def test_a_compressed_model_reports_the_true_residual():
    found = mvdask.optimize(panel(), objective=PARITY, method="sketch")
    assert not found.certified
    assert found.residual == pytest.approx(min(residual(panel(), found.weights), 1))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("held", [0.05, -0.1])
def test_a_halted_holding_stays_and_the_rest_share_the_budget(route, held):
    returns = panel()
    returns.iloc[-3:, 0] = np.nan
    limits = Constraints(previous_weights={"S0": held}, budget=(0.5, 0.9))
    with pytest.warns(mvdask.MvdaskWarning, match="cannot be traded"):
        found = mvdask.optimize(returns, objective=PARITY, constraints=limits, **ROUTES[route])
    assert (found.weights["S0"], found.cash) == (held, pytest.approx(0.1))
    assert residual(returns.fillna(0), found.weights, among=slice(1, None)) < 2e-8


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_a_halted_holding_may_leave_no_answer(route):
    returns, limits = panel(), Constraints(previous_weights={"S0": 0.6})
    returns.iloc[-3:, 0] = np.nan
    with pytest.raises(InputError, match="cannot bear their share"):
        mvdask.optimize(returns, objective=PARITY, constraints=limits, **ROUTES[route])


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_a_backtests_windows_share_passes_across_a_halt(route):
    returns = panel(500)
    returns.iloc[290:330, 0] = np.nan
    options = {"objective": PARITY, "min_coverage": 0.5, **ROUTES[route]}
    found = mvdask.backtest(returns, window=200, every=20, **options)
    for date, weights in found.weights.iterrows():
        window = returns[:date][-200:]
        is_halted = np.isnan(window.iloc[-1, 0])
        assert residual(window.fillna(0), weights, among=slice(int(is_halted), None)) < 2e-8
        assert not is_halted or weights["S0"] == pytest.approx(found.previous_weights.S0[date])
    alone = mvdask.optimize(returns[:200], **options).passes
    assert found.passes < alone * len(found.weights) * 200 / 500 / 2 + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_weight": 0.1}, "cannot also meet `max_weight`"),
        ({"constraints": Constraints(max_turnover=0)}, "cannot also meet `max_turnover`"),
        ({"constraints": Constraints(budget=0)}, "holds no shorts"),
        ({"constraints": Constraints(budget=20)}, "raise `max_weight`"),
        ({"target_return": 0.1}, "no target return"),
        ({"objective": Objective(risk_parity=True, risk_budgets={"S0": 1})}, "no value for 'S1'"),
        ({"objective": Objective(risk_parity=True, risk_budgets={"S0": -1})}, "0 or more"),
    ],
)
@pytest.mark.filterwarnings("ignore:a `budget` of 20")
def test_what_cannot_go_with_it_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        mvdask.optimize(panel(), **{"objective": PARITY} | options)


@pytest.mark.parametrize("route", ROUTES)
def test_a_perfect_hedge_has_no_answer(route):
    returns = panel().assign(inverse=lambda frame: -frame.S0)
    with pytest.raises(InputError, match="has no variance"):
        mvdask.optimize(returns, objective=PARITY, **ROUTES[route])


def test_solve_takes_it():
    covariance = panel().cov()
    found = mvdask.solve(panel().mean(), covariance=covariance, objective=PARITY)
    wanted = barrier(covariance.to_numpy(), np.ones(25))
    assert found.weights.to_numpy() == pytest.approx(wanted, abs=1e-6)
    assert found.residual < 1e-12


def test_the_residual_decides_the_commands_status(cli, tmp_path):
    panel().to_csv(file := tmp_path / "returns.csv", index_label="date")
    assert "residual" in (done := cli("optimize", file, "--risk-parity")).out
    cut = cli("optimize", file, "--risk-parity", "--max-iterations", 1, "--json")
    assert (done.status, cut.status, cut.json["certified"]) == (0, 1, False)
    assert cut.json["residual"] > 1e-8
