"""`cross_validate` is five plain solves by Clarabel, and the warnings fall where they should."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.covariance import ledoit_wolf

import mvdask
from mvdask import Compression, Constraints, Estimates, InputError, Objective
from tests.estimation.test_risk_models import market
from tests.mandates import ROUTES, force_route

pytestmark = pytest.mark.filterwarnings("ignore:the return in sample")

DATES, BARS, YEAR = 32, 6, 1500
DAYS = pd.bdate_range("2024-01-01", periods=DATES).repeat(BARS)
RETURNS = market(0, DATES * BARS, 24)
RETURNS.index = DAYS + pd.to_timedelta(np.tile(np.arange(BARS) + 10, DATES), "h")
ASKED = {"min_weight": -0.1, "max_weight": 0.3, "periods_per_year": YEAR, "cross_validate": True}


def covariance_of(rows, weights, model, horizon):
    if model == "ledoit-wolf":
        intensity, sample = ledoit_wolf(rows)[1], np.cov(rows.T)
        return (1 - intensity) * sample + intensity * sample.diagonal().mean() * np.eye(len(sample))
    sample = np.cov(rows.T, aweights=weights)
    if model == "sample":
        return sample
    bars = weights.sum() ** 2 / (weights**2).sum() * 3 / (2 * horizon + 1 / horizon)
    deviation = sample.diagonal() ** 0.5
    values, vectors = np.linalg.eigh(sample / deviation / deviation[:, None])
    count = max((values > (1 + (len(sample) / bars) ** 0.5) ** 2).sum(), 1)
    loadings = vectors[:, -count:] * values[-count:] ** 0.5 * deviation[:, None]
    own = np.maximum(deviation**2 - (loadings**2).sum(1), max(count / bars, 0.02) * deviation**2)
    factor = loadings @ loadings.T + np.diag(own)
    return factor if model == "factor" else (factor + sample) / 2


def least_risk(x, risk, mean):
    return cp.Minimize(risk), [cp.sum(x) == 1]


def by_hand(frame, pose=least_risk, model="sample", horizon=1, half_life=None, benchmark=0.0):
    """Every date has `BARS` bars. `pose` takes annual figures."""
    values, dates = frame.to_numpy(), len(frame) // BARS
    weights = 0.5 ** (np.arange(len(frame))[::-1] / (half_life or np.inf))
    by_date = weights.reshape(dates, BARS).mean(axis=1)
    block = np.repeat(range(5), [len(each) for each in np.array_split(range(dates), 5)])
    if half_life:
        block = (5 * (by_date.cumsum() - by_date / 2) / by_date.sum()).astype(int)
    earned = np.empty(len(frame))
    for is_out in np.repeat(block, BARS) == np.arange(5)[:, None]:
        sums = frame.mask(pd.Series(is_out, frame.index), axis=0).rolling(horizon).sum()
        is_in = sums.notna().all(axis=1).to_numpy()
        rows = sums.to_numpy()[is_in] / horizon**0.5
        root = np.linalg.cholesky(YEAR * covariance_of(rows, weights[is_in], model, horizon))
        mean = YEAR * np.average(values[~is_out], axis=0, weights=weights[~is_out])
        x = cp.Variable(frame.shape[1])
        aim, limits = pose(x, cp.sum_squares(root.T @ (x - benchmark)), mean)
        problem = cp.Problem(aim, [*limits, x >= -0.1, x <= 0.3])
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        earned[is_out] = values[is_out] @ x.value
    daily = (1 + earned).reshape(dates, BARS).prod(axis=1)
    daily -= (1 + (values * benchmark).sum(axis=1)).reshape(dates, BARS).prod(axis=1)
    return (np.cov(daily, aweights=by_date) * YEAR / BARS) ** 0.5


def close_to(value):
    return pytest.approx(value, rel=2e-4)


@pytest.mark.parametrize(("horizon", "half_life"), [(1, None), (3, None), (1, 120), (3, 120)])
@pytest.mark.parametrize("model", ["sample", "factor", "blend"])
def test_each_models_forecast_is_five_plain_solves(model, horizon, half_life):
    span = horizon if horizon > 1 else None
    estimates = Estimates(risk_model=model, half_life=half_life, horizon=span)
    right = by_hand(RETURNS, model=model, horizon=horizon, half_life=half_life)
    panel = xr.DataArray(RETURNS, dims=["time", "asset"]).chunk(time=25)
    for method in ("exact", "full"):
        best = mvdask.optimize(panel, kind="returns", estimates=estimates, method=method, **ASKED)
        assert best.forecast_volatility == close_to(right)


def test_shrinkage_is_estimated_in_each_fold():
    best = mvdask.optimize(RETURNS, estimates=Estimates(shrinkage="ledoit-wolf"), **ASKED)
    assert best.forecast_volatility == close_to(by_hand(RETURNS, model="ledoit-wolf"))


def above_quantile(x, risk, mean):
    return cp.Minimize(risk), [cp.sum(x) == 1, mean @ x >= np.quantile(mean, 0.8)]


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_same_forecast(route, monkeypatch):
    more = force_route(monkeypatch, route) or {}
    best = mvdask.optimize(RETURNS, target_quantile=0.8, **ASKED, **more)
    assert best.forecast_volatility == close_to(by_hand(RETURNS, above_quantile))


def test_cash_earns_its_rate_in_each_fold():
    def pose(x, risk, mean):
        return cp.Maximize((mean - 0.2) @ x - 20 * risk), [cp.sum(x) >= 0, cp.sum(x) <= 1]

    aim, limits = Objective(risk_aversion=20, risk_free_rate=0.2), Constraints(budget=(0, 1))
    best = mvdask.optimize(RETURNS, objective=aim, constraints=limits, **ASKED)
    assert best.forecast_volatility == close_to(by_hand(RETURNS, pose))


def test_a_benchmark_gets_a_forecast_of_the_tracking_error():
    even = pd.Series(1 / 24, RETURNS.columns)
    asked = ASKED | {"objective": Objective(benchmark=even), "target_quantile": 0.8}
    right = by_hand(RETURNS[:150], above_quantile, benchmark=1 / 24)
    assert mvdask.optimize(RETURNS[:150], **asked).forecast_tracking_error == close_to(right)
    walked = mvdask.backtest(RETURNS, window=150, every=42, **asked)
    assert walked.rebalances.forecast_tracking_error.tolist() == [close_to(right)]
    tested = mvdask.optimize(RETURNS, test_start=RETURNS.index[150], **asked).test
    assert [walked.forecast_risk, tested.forecast_risk] == [close_to(right)] * 2


def test_a_target_that_a_fold_cannot_reach_becomes_its_highest_return():
    top = mvdask.frontier(RETURNS, points=2, **ASKED).portfolios[-1]
    target = 0.999 * top.annual_return

    def pose(x, risk, mean):
        # Eight assets at the upper bound, and one between, use up the budget.
        most = np.sort(mean)[::-1] @ np.repeat([0.3, 0.1, -0.1], [8, 1, 15])
        return cp.Minimize(risk), [cp.sum(x) == 1, mean @ x >= min(target, most - 1e-9)]

    best = mvdask.optimize(RETURNS, target_return=target, **ASKED)
    assert best.forecast_volatility == close_to(by_hand(RETURNS, pose))


@pytest.mark.parametrize("size", [None, 20], ids=["whole", "screened"])
def test_frontier_backtest_and_estimator(size):
    asked, right = ASKED | {"compression": Compression(size=size)}, by_hand(RETURNS)
    highest = by_hand(RETURNS, lambda x, risk, mean: (cp.Maximize(mean @ x), [cp.sum(x) == 1]))
    table = mvdask.frontier(RETURNS, points=3, **asked).table
    assert table.forecast_volatility[[0, 2]].tolist() == [close_to(right), close_to(highest)]
    fitted = mvdask.MeanVariance(**asked).fit(RETURNS)
    assert fitted.portfolio_.forecast_volatility == close_to(right)
    walked = mvdask.backtest(RETURNS, window=120, every=36, **asked)
    rights = [close_to(by_hand(RETURNS[first : first + 120])) for first in (0, 36)]
    assert walked.rebalances.forecast_volatility.tolist() == rights


def test_on_a_cluster(client):
    best = mvdask.optimize(RETURNS, compression=Compression(size=20), **ASKED)
    assert best.forecast_volatility == close_to(by_hand(RETURNS))


def test_folds_share_their_passes_and_leave_the_weights_alone(market_store):
    plain = mvdask.optimize(market_store, target_quantile=0.6)
    best = mvdask.optimize(market_store, target_quantile=0.6, cross_validate=True)
    pd.testing.assert_series_equal(best.weights, plain.weights)
    assert plain.forecast_volatility is None and best.passes <= 2.5 * plain.passes


@pytest.mark.parametrize("model", ["sample", "blend"])
def test_an_asset_seen_in_one_block_only_does_not_look_safe_in_that_fold(model):
    wild = 20 * RETURNS.a0[-36:]
    asked = {"estimates": Estimates(risk_model=model), "min_coverage": 0.1, **ASKED}
    best = mvdask.optimize(RETURNS.assign(new=wild[::-1].set_axis(wild.index)), **asked)
    assert best.forecast_volatility < 1.2 * by_hand(RETURNS, model=model)


def test_a_supplied_model_is_kept_and_measured_on_the_panel():
    estimates = Estimates(risk_model=mvdask.risk_model(RETURNS, periods_per_year=YEAR))
    best = mvdask.optimize(RETURNS, estimates=estimates, **ASKED)
    daily = (1 + RETURNS @ best.weights).groupby(DAYS).prod()
    assert best.forecast_volatility == close_to(daily.std() * (YEAR / BARS) ** 0.5)
    with pytest.raises(InputError, match="`cross_validate` needs a panel"):
        mvdask.optimize(estimates=estimates, **ASKED)


def test_refusals():
    with pytest.raises(InputError, match="needs 5 dates or more, and the window has 4"):
        mvdask.optimize(RETURNS[:24], **ASKED)
    with pytest.raises(InputError, match=r"at the rebalance of .* needs 5 dates"):
        mvdask.backtest(RETURNS, window=24, every=100, **ASKED)
    with pytest.raises(InputError, match="`half_life` leaves the weight"):
        mvdask.optimize(RETURNS, estimates=Estimates(half_life=4), **ASKED)


def test_it_is_shown_beside_the_figure_in_sample(cli, tmp_path):
    RETURNS.rename_axis("time").to_csv(path := tmp_path / "returns.csv")
    best = mvdask.optimize(RETURNS, cross_validate=True)
    forecast, page = f"{best.forecast_volatility:.2%}", tmp_path / "page.html"
    assert forecast in repr(best) and forecast in best._repr_html_()
    for verb in (["optimize"], ["frontier", "--points", 2]):
        assert forecast in cli(*verb, path, "--cross-validate", "--report", page).out
        assert forecast in page.read_text()
    record = cli("optimize", path, "--cross-validate", "--json").json
    assert record["forecast_volatility"] == close_to(best.forecast_volatility)


def said(verb, frame, **asked):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        verb(frame, periods_per_year=YEAR, **asked)
    return [str(each.message) for each in caught]


def test_many_free_weights_get_one_warning_that_names_the_cures():
    short, asked = RETURNS[:48], {"min_weight": -1}
    [message] = said(mvdask.optimize, short, **asked)
    assert "24 free weights were fitted to 48" in message and "about 2.0 times" in message
    assert "blend" in message and "`cross_validate`" in message
    assert len(said(mvdask.backtest, RETURNS, window=48, every=24, **asked)) == 1
    assert len(said(mvdask.optimize, short, estimates=Estimates(shrinkage=0.001), **asked)) == 1
    assert not said(mvdask.optimize, RETURNS, **asked)
    assert not said(mvdask.optimize, short, max_weight=1 / 23.5)
    assert not said(mvdask.optimize, short, cross_validate=True, **asked)
    for estimates in (Estimates(risk_model="blend"), Estimates(shrinkage=0.5)):
        assert not said(mvdask.optimize, short, estimates=estimates, **asked)


def test_a_return_that_noise_could_explain_gets_one_warning():
    aim = Objective(max_sharpe=True)
    for verb, asked in ((mvdask.optimize, {"objective": aim}), (mvdask.frontier, {"points": 5})):
        [message] = said(verb, RETURNS, **asked)
        assert "no forecast" in message and "`expected_returns`" in message
    given = Estimates(expected_returns=pd.Series(np.linspace(0, 0.1, 24), RETURNS.columns))
    assert not said(mvdask.optimize, RETURNS, objective=aim, estimates=given)
    assert not said(mvdask.optimize, RETURNS + 0.01, objective=aim, kind="returns")
    assert not said(mvdask.backtest, RETURNS, objective=aim, window=150, every=30)
