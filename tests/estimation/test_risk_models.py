"""Each risk model is docs/risk.md's formula in plain NumPy, and its optimum is Clarabel's."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from mvdask import Compression, Estimates, Objective
from mvdask.stream.hashing import buckets_and_signs
from tests.mandates import ROUTES, Case, assert_optimal, force_route
from tests.oracles import least_variance


def market(seed, periods, assets, factors=3):
    draws = np.random.default_rng(seed)
    loadings = draws.normal([[1.0]] + [[0.0]] * (factors - 1), 0.8, (factors, assets))
    noise = draws.standard_normal((periods, assets)) * draws.uniform(0.5, 2, assets)
    values = 0.005 * (draws.standard_normal((periods, factors)) @ loadings + noise) + 2e-4
    times = pd.date_range("2024-01-01", periods=periods, freq="15min")
    return pd.DataFrame(values, times).add_prefix("a")


def documented(frame, model="sample", horizon=1, half_life=np.inf, factors=None, sketch=None):
    weights = 0.5 ** (np.arange(len(frame))[::-1] / half_life)
    coverage = weights @ frame.notna().to_numpy() / weights.sum()
    sums = frame.fillna(0.0).rolling(horizon).sum().iloc[horizon - 1 :] / horizon**0.5
    weights = weights[horizon - 1 :]
    sample = np.cov(sums, rowvar=False, aweights=weights)
    if model == "sample":
        return sample
    bars = weights.sum() ** 2 / (weights**2).sum() * 3 / (2 * horizon + 1 / horizon)
    deviation, count = np.sqrt(sample.diagonal()), len(sample)
    explained = correlation = sample / deviation / deviation[:, None]
    if sketch:
        buckets, signs = buckets_and_signs(sums.index.as_unit("ns").asi8, 0, sketch)
        rows = np.zeros((sketch, count))
        centred = sums - np.average(sums, axis=0, weights=weights)
        np.add.at(rows, buckets, (signs * weights**0.5)[:, None] * centred.to_numpy())
        divisor = weights.sum() - (weights**2).sum() / weights.sum()
        _, singular, directions = np.linalg.svd(rows / deviation / divisor**0.5)
        above = (singular**2 > (1 + (count / bars + count / sketch) ** 0.5) ** 2).sum()
        pulls = directions[: (kept := (factors or max(above, 1)) + 12)] @ correlation
        explained = pulls.T @ np.linalg.solve(pulls @ directions[:kept].T, pulls)
    values, vectors = np.linalg.eigh(explained)
    factors = factors or max((values > (1 + (count / bars) ** 0.5) ** 2).sum(), 1)
    seen = vectors[:, -factors:] * values[-factors:] ** 0.5 * deviation[:, None]
    variance, loadings = sample.diagonal() / coverage, seen / coverage[:, None]
    common = (loadings**2).sum(axis=1)
    own = np.maximum(variance - common, np.clip(factors / coverage / bars, 0.02, 1) * variance)
    loadings *= np.minimum(variance / common, 1)[:, None] ** 0.5
    if model == "factor":
        return loadings @ loadings.T + np.diag(own)
    return loadings @ loadings.T + (sample - seen @ seen.T) / 2 + np.diag((1 - coverage / 2) * own)


def assert_least_variance(best, covariance, lower=-0.05):
    x = best.weights.to_numpy()
    assert best.certified and best.variance == pytest.approx(x @ covariance @ x, rel=1e-9)
    np.testing.assert_allclose(best.risk_contributions * best.variance, x * (covariance @ x), 1e-6)
    right = least_variance(np.linalg.cholesky(covariance), lower=lower)[1]
    assert best.variance == pytest.approx(right, rel=1e-6)


RETURNS = market(0, 600, 40)
LISTING = RETURNS.assign(a3=RETURNS["a3"].iloc[450:], a7=RETURNS["a7"].iloc[1::2])
ASKED = {"min_weight": -0.05, "min_coverage": 0.1}


@pytest.mark.parametrize("sketch", [None, 150])
@pytest.mark.parametrize(("horizon", "half_life"), [(1, None), (4, None), (1, 200), (7, 300)])
@pytest.mark.parametrize("model", ["sample", "factor", "blend"])
def test_each_model_is_its_formula(model, horizon, half_life, sketch, monkeypatch):
    estimates = Estimates(
        risk_model=model, half_life=half_life, horizon=horizon if horizon > 1 else None
    )
    if sketch:
        monkeypatch.setattr("mvdask.estimation.statistical_factors.WHOLE_ASSETS", 0)
    best = mvdask.optimize(
        LISTING, estimates=estimates, compression=Compression(size=sketch), **ASKED
    )
    covariance = documented(LISTING, model, horizon, half_life or np.inf, sketch=sketch)
    assert_least_variance(best, covariance)


@pytest.mark.parametrize("method", ["exact", "full"])
@pytest.mark.parametrize(("chunk", "threads"), [(1, 2), (3, 1), (50, 2), (600, 1)])
def test_chunks_and_threads_do_not_matter(chunk, threads, method, monkeypatch):
    monkeypatch.setattr("mvdask.stream.shares.LEAST_LANE_BYTES", 1000)
    monkeypatch.setattr("mvdask.panel.source.BLOCK_BYTES", 1)
    frame = LISTING.iloc[-200:]
    panel = xr.DataArray(frame, dims=["time", "asset"]).chunk(time=chunk)
    estimates = Estimates(risk_model="blend", horizon="5h", factors=2)
    with dask.config.set(num_workers=threads):
        best = mvdask.optimize(panel, estimates=estimates, method=method, kind="returns", **ASKED)
    assert_least_variance(best, documented(frame, "blend", 20, factors=2))


@pytest.mark.parametrize("form", ["frame", "persisted"])
def test_sums_reach_across_the_pieces_that_workers_hold(client, form):
    source = LISTING
    if form == "persisted":
        source = xr.DataArray(LISTING, dims=["time", "asset"]).chunk(time=100).persist()
    estimates = Estimates(risk_model="blend", horizon=130)
    best = mvdask.optimize(source, estimates=estimates, kind="returns", **ASKED)
    assert_least_variance(best, documented(LISTING, "blend", 130))


@pytest.mark.parametrize("route", [*ROUTES, "factor"])
@pytest.mark.parametrize("kind", ["target", "sharpe", "volatility"])
def test_every_route_and_objective_agrees_with_clarabel(kind, route, monkeypatch):
    model, screened = "factor" if route == "factor" else "blend", {}
    if route != "factor":
        monkeypatch.setattr("mvdask.estimation.statistical_factors.WHOLE_ASSETS", 0)
        screened = force_route(monkeypatch, route)
    case = Case(RETURNS, kind, ("groups", "gross", "turnover", "costs"))
    case.covariance = 252 * documented(RETURNS, model, sketch=20 if screened else None)
    case.arguments["estimates"] = Estimates(risk_model=model)
    assert_optimal(case, mvdask.optimize(RETURNS, **case.arguments, **screened))


@pytest.mark.parametrize("half_life", [None, 150])
@pytest.mark.parametrize("model", ["factor", "blend"])
def test_missing_bars_do_not_make_an_asset_look_safe(model, half_life):
    estimates = Estimates(risk_model=model, half_life=half_life)
    found = mvdask.frontier(LISTING, points=2, estimates=estimates, periods_per_year=1, **ASKED)
    ratio = found.asset_statistics.annual_volatility / LISTING.std()
    assert ratio[["a3", "a7"]].between(0.93, 1.2).all()


def test_a_benchmark_keeps_its_new_listings():
    frame = LISTING.assign(a5=RETURNS["a5"].iloc[-10:])
    weights = pd.Series(1 / 38, frame.columns.drop(["a5", "a7"]))
    blend = Estimates(risk_model="blend")
    best = mvdask.optimize(frame, objective=Objective(benchmark=weights), estimates=blend)
    assert best.weights["a3"] == pytest.approx(1 / 38) and set(best.excluded) == {"a5", "a7"}
    assert mvdask.optimize(frame, estimates=blend, min_coverage=0).excluded == {
        "a5": "under 20 returns"
    }


def test_a_horizon_sees_the_risk_that_stale_prices_hide():
    draws = np.random.default_rng(0)
    common, own = draws.normal(0, 0.01, 20_001), draws.normal(0, 0.002, (20_000, 2))
    # The second asset follows the first a bar late, so bar by bar they seem to hedge.
    returns = np.c_[common[1:], common[:-1]] + own
    assert mvdask.optimize(returns).variance == pytest.approx(0.52e-4, rel=0.05)
    summed = mvdask.optimize(returns, estimates=Estimates(horizon=20))
    assert summed.variance == pytest.approx(1.0e-4, rel=0.1)


def test_a_backtest_fits_each_window_alone():
    estimates = Estimates(risk_model="blend", horizon="1h", half_life=300)
    found = mvdask.backtest(RETURNS, window=300, every=150, estimates=estimates, min_weight=-0.05)
    for date, weights in found.weights.iterrows():
        covariance = documented(RETURNS[:date].iloc[-300:], "blend", 4, 300)
        right = least_variance(np.linalg.cholesky(covariance), lower=-0.05)[0]
        np.testing.assert_allclose(weights[RETURNS.columns], right, atol=1e-5)


@pytest.mark.parametrize(
    ("estimates", "others", "message"),
    [
        ({"factors": 3}, {}, "needs `risk_model"),
        ({"risk_model": "factor", "factors": 40}, {}, "at most 39"),
        ({"risk_model": "blend", "shrinkage": 0.1}, {}, "for the sample covariance"),
        ({"risk_model": "blend"}, {"method": "str"}, "compresses the sample"),
        ({"horizon": "soon"}, {}, "such as 30min"),
        ({"horizon": "5min"}, {}, "0.33 of a bar"),
        ({"horizon": "2d"}, {}, "192 bars, over a quarter"),
    ],
)
def test_a_bad_choice_gets_one_clear_line(estimates, others, message):
    with pytest.raises(mvdask.InputError, match=message):
        mvdask.optimize(RETURNS, estimates=Estimates(**estimates), **others)
