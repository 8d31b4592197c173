"""Realised against predicted risk, and the split into factors and specific risk."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvdask
from mvdask.pipeline.risk_split import split_risk
from mvdask.risk.factors import Factors
from tests.oracles import random_returns

DATES, BARS, ASSETS, A_YEAR = 63, 6, 12, 252 * 6
# The session spans midnight in UTC, and not on its own clock.
TIMES = pd.DatetimeIndex(
    [
        date + pd.Timedelta(hours=9 + hour)
        for date in pd.bdate_range("2024-05-01", periods=DATES)
        for hour in range(BARS)
    ]
).tz_localize("Australia/Sydney")
RETURNS = pd.DataFrame(random_returns(11, len(TIMES), ASSETS), TIMES).astype(float)
EVEN = pd.Series(1 / ASSETS, RETURNS.columns)
TRACKING = {"objective": mvdask.Objective(benchmark=EVEN), "target_quantile": 0.7}
PLAIN = {"kind": "returns", "periods_per_year": A_YEAR}


def daily(returns):
    return (1 + np.asarray(returns)).reshape(-1, BARS).prod(axis=1) - 1


def volatility(returns):
    return np.std(returns, ddof=1) * 252**0.5


@pytest.mark.parametrize("has_benchmark", [False, True])
def test_a_backtest_sets_realised_risk_against_predicted(has_benchmark, tmp_path):
    found = mvdask.backtest(
        RETURNS, window="30d", every="10d", **PLAIN, **(TRACKING if has_benchmark else {})
    )
    weights = found.weights.reindex(columns=RETURNS.columns, fill_value=0.0).to_numpy()
    base, own, active, variances = has_benchmark * EVEN.to_numpy(), [], [], []
    for x, stop in zip(weights, range(30 * BARS, len(TIMES), 10 * BARS), strict=True):
        growth = (1 + RETURNS[stop : stop + 10 * BARS]).cumprod()[BARS - 1 :: BARS].to_numpy()
        ours, theirs = (np.append(1, 1 + (growth - 1) @ each) for each in (x, base))
        own.append(ours[1:] / ours[:-1] - 1)
        active.append(own[-1] - (theirs[1:] / theirs[:-1] - 1))
        variances.append(A_YEAR * (RETURNS[stop - 30 * BARS : stop] @ (x - base)).var())
    realised = volatility(np.concatenate(active))
    predicted = np.average(variances, weights=[10, 10, 10, 3]) ** 0.5
    record = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert record["statistics"]["portfolio"]["daily_volatility"] == pytest.approx(
        volatility(np.concatenate(own))
    )
    assert record["realised_over_predicted"] == pytest.approx(realised / predicted)
    assert record["realised_over_forecast"] is None
    assert_allclose(found.risks.predicted_risk**2, variances, rtol=1e-6)
    each = [row["realised_risk"] for row in record["rebalances"]]
    assert_allclose(each, [volatility(period) for period in active], rtol=1e-6)
    mvdask.write_report(found, tmp_path / "r.html")
    for page in (found._repr_html_(), (tmp_path / "r.html").read_text(encoding="utf-8")):
        assert f">{realised / predicted:.2f}<" in page and "From daily returns" in page
        assert ("Realised tracking error" in page) == has_benchmark


@pytest.mark.parametrize("has_benchmark", [False, True])
def test_so_does_one_split(has_benchmark):
    asked = PLAIN | (TRACKING if has_benchmark else {})
    best = mvdask.optimize(RETURNS, test_start=TIMES[40 * BARS], **asked)
    later = RETURNS[40 * BARS :]
    realised = volatility(daily(later @ best.weights) - has_benchmark * daily(later @ EVEN))
    predicted = best.tracking_error or best.annual_volatility
    assert best.test.realised_over_predicted == pytest.approx(realised / predicted)


@pytest.mark.parametrize(
    "index", [pd.bdate_range("2024-01-01", periods=43), pd.RangeIndex(43), [*"ab" * 21, "a"]]
)
def test_longer_bars_are_taken_as_they_are(index, tmp_path):
    found = mvdask.backtest(RETURNS[:43].set_axis(index), window=40, every=2, **PLAIN)
    table = found.statistics
    assert_allclose(table.daily_volatility, table.annual_volatility)
    assert [row["realised_risk"] is None for row in found.to_dict()["rebalances"]] == [False, True]
    mvdask.write_report(found, tmp_path / "r.html")
    assert "From daily returns" not in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("model", ["factor", "blend"])
def test_factors_and_specific_risk_add_up(model, tmp_path):
    estimates = mvdask.Estimates(risk_model=model, factors=2)
    best = mvdask.optimize(RETURNS, estimates=estimates, **PLAIN, **TRACKING)
    values, vectors = np.linalg.eigh(RETURNS.corr())
    loadings = (vectors * values**0.5).T[::-1][:2] * RETURNS.std().to_numpy()
    parts, factors = best.risk_split, best.factor_exposures
    for prefix, annual, x in (
        ("", "annual_volatility", best.weights),
        ("active_", "tracking_error", best.weights - EVEN),
    ):
        total = getattr(best, annual) ** 2 / A_YEAR
        assert_allclose(factors[f"{prefix}risk"], (loadings @ x) ** 2 / total, rtol=1e-5)
        unit = np.sign(loadings.sum(axis=1)) * np.mean(loadings**2, axis=1) ** 0.5
        assert_allclose(factors[f"{prefix}exposure"], loadings @ x / unit, rtol=1e-5)
        specific = (RETURNS.var() - (loadings**2).sum(axis=0)) @ x**2
        if model == "blend":
            specific = (specific + (RETURNS @ x).var() - np.sum((loadings @ x) ** 2)) / 2
        assert parts.loc["specific", f"{prefix}variance"] == pytest.approx(specific, rel=1e-5)
        assert np.hypot(*parts[annual]) == pytest.approx(getattr(best, annual))
    record = json.loads(json.dumps(best.to_dict(), allow_nan=False))
    assert record["risk_split"]["factors"] == parts.loc["factors"].to_dict()
    mvdask.write_report(best, tmp_path / "r.html")
    for page in (best._repr_html_(), (tmp_path / "r.html").read_text(encoding="utf-8")):
        assert f"{parts.active_risk['specific']:.2%}" in page and "factor 2" in page


def test_correlated_factors_share_their_covariance():
    covariance = np.array([[4.0, -1.0], [-1.0, 1.0]])
    model = Factors(["size", "value"], np.eye(2), covariance, np.ones(2))
    split = split_risk(model, np.array([2.0, -1.0]), 21.0 + 5.0, 1.0)
    assert_allclose(split["risk_split"]["variance"], [21, 5])
    assert_allclose(split["factor_exposures"]["risk"], [18 / 26, 3 / 26])


def test_the_sample_covariance_has_no_split():
    best = mvdask.optimize(RETURNS, **PLAIN)
    assert best.risk_split is None and best.to_dict()["factor_exposures"] is None
