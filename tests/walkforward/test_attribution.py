"""A backtest's attribution and statistics, against plain pandas."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvdask
from mvdask import Constraints, Estimates, Objective
from mvdask.ingestion.assembly import build
from mvdask.stream import drift
from tests.mandates import named_returns
from tests.needs import shared_data
from tests.walkforward.shares import assert_attributed, count_shares, targets_of
from tests.walkforward.test_timing import COSTS, RETURNS, WALK

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
NAMES = RETURNS.columns


def mandate(names, **more):
    """A book with shorts, cash and a benchmark. The last asset has no group."""
    sectors = pd.Series(np.resize(["banks", "oil", "tech"], len(names) - 1), names[:-1])
    benchmark = pd.Series(np.linspace(1, 2, len(names)), names)
    benchmark = benchmark / benchmark.sum()
    asked = {
        "constraints": Constraints(groups=sectors.to_frame("sector"), budget=0.9, **COSTS),
        "objective": Objective(benchmark=benchmark, risk_aversion=5, risk_free_rate=0.04),
        "min_weight": -0.2,
    }
    return asked | more, benchmark, sectors.reindex(names, fill_value="(no group)")


@pytest.mark.parametrize("lag", [0, 3, pytest.param(13, marks=pytest.mark.slow)])
def test_it_equals_plain_pandas(lag, monkeypatch):
    monkeypatch.setattr(drift, "STRIP_VALUES", 40)
    asked, benchmark, sectors = mandate(NAMES, lag=lag, **WALK)
    found = mvdask.backtest(RETURNS, **asked)
    book = count_shares(RETURNS, targets_of(found), lag, 0.002, 0.05, 0.04)
    assert_attributed(found, RETURNS, book, benchmark, sectors)
    assert found.attribution.parts.all(axis=None) and found.attribution.by_factor is None
    record = json.loads(json.dumps(found.to_dict(), allow_nan=False))["attribution"]
    assert record["by_asset"]["a3"]["contribution"] == pytest.approx(book.gains.a3.sum())
    assert record["by_group"][1]["group"] == "banks"


def test_an_asset_counts_in_the_group_that_it_had_then():
    dates = pd.to_datetime(["2020-01-01", "2020-04-15"])
    rows = [
        (at, name, "tech" if name == "a7" and at == dates[1] else "oil")
        for at in dates
        for name in NAMES
    ]
    groups = pd.DataFrame(rows, columns=["date", "asset", "sector"])
    found = mvdask.backtest(RETURNS, constraints=Constraints(groups=groups), **WALK)
    book = count_shares(RETURNS, found.weights, 0)
    right = book.gains.a7[book.period > dates[1]].sum()
    assert right and found.attribution.by_group.contribution["sector", "tech"] == pytest.approx(
        right
    )


def test_factors_get_their_exposure_times_their_return():
    rng = np.random.default_rng(0)
    exposures = pd.DataFrame({"market": 1.0, "size": 1e4 * rng.normal(size=10)}, NAMES)
    covariance = pd.DataFrame(np.diag([0.03, 1e-10]), exposures.columns, exposures.columns)
    specific = pd.Series(rng.uniform(0.02, 0.2, 10), NAMES)
    model = Estimates(risk_model=mvdask.FactorModel(exposures, covariance, specific))
    found = mvdask.backtest(RETURNS, estimates=model, min_coverage=0.1, **WALK)
    book, right = count_shares(RETURNS, found.weights, 0), 0.0
    for date, bars in RETURNS.loc[book.period.index].groupby(book.period):
        root = RETURNS.loc[date].notna() / specific**0.5
        moves = (1 + bars).prod() - 1
        factors = np.linalg.lstsq(exposures.mul(root, axis=0), moves * root, rcond=None)[0]
        right += book.values.loc[bars.index[0]] @ exposures * factors
    right["(specific)"] = book.wealth.iloc[-1] - 1 - right.sum()
    assert_allclose(found.attribution.by_factor.contribution[right.index], right, 0, 1e-10)
    assert list(found.attribution.by_side) == ["contribution"]


@pytest.mark.slow
def test_members_of_a_batch_get_their_own():
    asked = mandate(NAMES, estimates=Estimates(risk_model="factor", factors=2), **WALK)[0]
    members = {"now": {}, "late": {"lag": 10}, "wide": {"max_weight": 0.6, "lag": 10}}
    for name, found in mvdask.backtest_many(RETURNS, members, **asked).items():
        alone = mvdask.backtest(RETURNS, **asked | members[name]).attribution
        for table, right in vars(alone).items():
            pd.testing.assert_frame_equal(getattr(found.attribution, table), right, atol=1e-8)


def test_the_benchmark_and_daily_returns_have_their_statistics():
    returns = named_returns(2, 120, 4)
    returns.index = pd.date_range("2024-01-01 01:00", periods=120, freq="6h")
    goal = Objective(benchmark={"a1": 1.0}, risk_free_rate=0.02)
    found = mvdask.backtest(returns, window=40, every="1d", objective=goal, max_weight=0.5)
    bars = returns.a1.iloc[40:]
    daily = (1 + bars).groupby(bars.index.date).prod() - 1
    right = {
        "total_return": (1 + bars).prod() - 1,
        "sharpe_ratio": (1460 * bars.mean() - 0.02) / (1460**0.5 * bars.std()),
        "daily_sharpe_ratio": (365 * daily.mean() - 0.02) / (365**0.5 * daily.std()),
        "tracking_error": 0.0,
    }
    assert found.statistics.loc["benchmark", list(right)].to_dict() == pytest.approx(right)
    assert "Daily Sharpe ratio" in found._repr_html_() and "Benchmark" in found._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 17])
def test_a_real_panel_with_halts_in_any_chunks(lag, tmp_path, monkeypatch):
    prices = pd.read_parquet(shared_data() / "panels" / "ashare_15min.parquet").iloc[:1600]
    prices = prices.where(prices > 0)
    # Whole days of halts, short enough to be neither delisted nor taken for padding.
    missing = prices.isna().groupby(prices.index.date).mean()
    is_whole = missing.isin([0, 1]).all() & (missing.iloc[:10].sum() == 0)
    prices = prices[missing.sum()[is_whole].loc[lambda days: days <= 10].nlargest(40).index]
    returns = prices.ffill().pct_change().where(prices.notna()).iloc[1:].astype("float32")
    asked, benchmark, sectors = mandate(returns.columns, window="20d", every="1w", lag=lag)
    asked |= {
        "periods_per_year": 3904,
        "max_weight": 0.2,
        "estimates": Estimates(risk_model="blend"),
    }
    factors = []
    for rows in (37, 1000):
        monkeypatch.setattr(build, "rows_per_block", lambda *_, rows=rows: rows)
        mvdask.ingest(returns, store := tmp_path / f"{rows}.zarr")
        found = mvdask.backtest(store, **asked)
        book = count_shares(returns, targets_of(found), lag, 0.002, 0.05, 0.04, 3904)
        assert found.rebalances.frozen.any()
        assert_attributed(found, returns, book, benchmark, sectors)
        factors.append(found.attribution.by_factor)
    pd.testing.assert_frame_equal(*factors, atol=1e-6)
