"""`analyze` against plain pandas, and against the portfolios that `optimize` measures."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy import stats

import mvdask
from mvdask import Constraints, Estimates, InputError, MvdaskWarning, Objective
from tests.needs import shared_data

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
NAMES = [*"ABCDEFGH", "HALT", "YOUNG", "FLAT"]
BOOK = {"A": 0.4, "B": -0.2, "C": 0.3, "HALT": 0.2, "YOUNG": 0.15, "FLAT": 0.05, "GONE": 0.02}
INDEX = dict.fromkeys("ABCDE", 0.2)
SECTORS = {name: "odd" if at % 2 else "even" for at, name in enumerate(NAMES[:-2])}


@pytest.fixture(scope="module")
def returns():
    """Sixty days of four bars."""
    days = pd.bdate_range("2024-01-01", periods=60)
    times = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in days for h in range(10, 14)])
    draws = np.random.default_rng(3)
    values = draws.normal(0, 0.01, (240, 1)) + draws.normal(0, 0.01, (240, len(NAMES)))
    frame = pd.DataFrame(values, times, NAMES).assign(FLAT=0.0)
    frame.loc[times[-30:], "HALT"] = frame.loc[times[:150], "YOUNG"] = np.nan
    return frame


def chunked(frame, rows):
    values = da.from_array(frame.to_numpy(), chunks=(rows, -1))
    return xr.DataArray(values, {"time": frame.index.to_numpy(), "asset": list(frame.columns)})


def assert_as_pandas(found, returns, book, benchmark, days, level):
    filled = returns.fillna(0.0).astype(float)
    x, b = (pd.Series(each).reindex(filled.columns, fill_value=0.0) for each in (book, benchmark))
    own, market, year = filled @ x, filled @ b, found.periods_per_year
    volatility = own.std() * year**0.5
    assert found.annual_volatility == approx(volatility, rel=1e-9)
    assert found.annual_return == approx(own.mean() * year, rel=1e-9)
    assert found.tracking_error == approx((own - market).std() * year**0.5, rel=1e-9)
    assert found.beta == approx(own.cov(market) / market.var(), rel=1e-9)
    table = found.by_asset.dropna()
    marginal = year * filled[table.index].apply(own.cov) / volatility
    assert table.marginal_risk.to_numpy() == approx(marginal.to_numpy(), rel=1e-7, abs=1e-12)
    assert table.contribution.to_numpy() == approx((x[table.index] * marginal).to_numpy())
    assert table.active_contribution.sum() == approx(found.tracking_error)
    held = x.index[x != 0]
    growth = (1 + filled[held]).groupby(filled.index.date).prod()
    daily = (growth - 1) @ x[held]
    assert found.daily_returns.to_numpy() == approx(daily.to_numpy(), abs=1e-12)
    assert list(found.worst_days.index.date) == list(daily.nsmallest(10).index)
    losses = -(growth.rolling(days).apply(np.prod, raw=True).dropna() - 1) @ x[held]
    assert found.var == approx(np.quantile(losses, level, method="inverted_cdf"))
    least = min(edge + (losses - edge).clip(lower=0).mean() / (1 - level) for edge in losses)
    assert found.cvar == approx(least)
    for _, row in found.stress_periods.iterrows():
        bars = returns.loc[row.start : row.end, held].astype(float)
        assert row.loss == approx(-((1 + bars).prod() - 1) @ x[held])


@pytest.mark.parametrize("rows", [7, 240])
def test_it_equals_pandas_for_any_chunking(returns, rows):
    found = mvdask.analyze(
        BOOK,
        chunked(returns, rows),
        kind="returns",
        objective=Objective(benchmark=INDEX),
        constraints=Constraints(groups=SECTORS),
        var_horizon="3d",
        var_level=0.9,
        stress_periods={"January": "2024-01", "late": ("2024-03-04", "2024-03-08")},
    )
    assert_as_pandas(found, returns, BOOK, INDEX, 3, 0.9)
    assert found.passes == 2 and found.limits is None and found.var_horizon == "3 days"
    assert (found.long, found.short, found.gross, found.net) == approx((1.12, 0.2, 1.32, 0.92))
    assert found.stress_periods.bars.tolist() == [92, 20]
    assert found.stress_periods.unmeasured.tolist() == approx([0.17, 0.02])
    assert found.unmeasured.to_dict("split")["data"] == [
        [0.05, "constant returns"],
        [0.02, "not in the panel"],
    ]
    assert found.doubtful.weight.to_dict() == {"HALT": 0.2, "YOUNG": 0.15}
    groups = found.by_group.droplevel(0)
    assert groups.weight.to_dict() == approx({"even": 0.9, "odd": -0.2, "(no group)": 0.22})
    assert groups.risk["even"] == approx(found.by_asset.risk[["A", "C", "HALT"]].sum())
    deviation = found.annual_volatility * (12 / found.periods_per_year) ** 0.5
    assert found.normal_var == approx(stats.norm.ppf(0.9, scale=deviation))
    assert found.normal_cvar == approx(deviation * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1)


def test_spans_that_tasks_share_join_in_any_order(returns):
    from mvdask.backends import backend_for
    from mvdask.stream.reduction import Block, RowRange
    from mvdask.stream.spans import SpanGains

    values, x = returns.to_numpy(), np.linspace(-1, 1, len(NAMES))[None]
    starts, stops = np.array([5, 0, 10, 11, 100, 239]), np.array([9, 240, 200, 12, 150, 240])
    spans, parts = SpanGains(np.arange(len(NAMES)), x, starts, stops, 1), []
    for first, stop in [(150, 240), (0, 11), (101, 150), (11, 101)]:
        task = spans.start(RowRange(first, stop, len(NAMES), None, None), backend_for("cpu"))
        for top in range(first, stop, 13):
            rows = values[top : min(top + 13, stop)]
            task.add(Block(slice(top - first, top - first + len(rows)), rows, rows))
        parts.append(task.finish())
    wanted = [((1 + returns[a:b]).prod() - 1) @ x[0] for a, b in zip(starts, stops, strict=True)]
    assert spans.gains(sum(parts[1:], parts[0]))[:, 0] == approx(wanted)


@pytest.mark.parametrize(
    "estimates",
    [
        {"shrinkage": "ledoit-wolf", "half_life": 100},
        {"risk_model": "blend", "factors": 2, "risk_scale": 1.5},
        {"risk_model": "factor", "horizon": 3},
        {"shrinkage": 0.3, "horizon": 2, "views": {"A": 0.2}},
    ],
    ids=str,
)
def test_a_solved_portfolio_keeps_its_figures(returns, estimates):
    previous = {"A": 0.6, "HALT": 0.2, "YOUNG": 0.1, "GONE": 0.1}
    mandate = {
        "max_weight": 0.3,
        "objective": Objective(benchmark=dict.fromkeys([*"ABC", "HALT"], 0.25)),
        "constraints": Constraints(previous_weights=previous, trading_cost=0.001, groups=SECTORS),
        "estimates": Estimates(**estimates),
    }
    solved = mvdask.optimize(returns, **mandate)
    found = mvdask.analyze(solved, returns, **mandate)
    for name in ("variance", "tracking_error", "turnover", "cost", "shrinkage", "mean"):
        assert getattr(found, name) == approx(getattr(solved, name), rel=1e-8), name
    shares = solved.risk_contributions
    assert found.by_asset.risk[shares.index].to_numpy() == approx(shares.to_numpy())
    x = found.by_asset.dropna()
    assert x.weight @ x.marginal_risk == approx(solved.annual_volatility)
    assert x.active_weight @ x.marginal_active_risk == approx(solved.tracking_error)
    if solved.factor_exposures is not None:
        pd.testing.assert_frame_equal(found.factor_exposures, solved.factor_exposures)
    assert found.broken.empty and set(found.before.broken.name) == {"A", "GONE"}


def test_trades_give_every_limit_before_and_after(returns, tmp_path):
    (file := tmp_path / "orders.csv").write_text(
        "asset,side,trade\nA,sell,10%\nD,buy,0.2\nA,sell,0.05\nHALT,sell,0.1\nGONE,sell,0.02\n"
    )
    limits = Constraints(
        groups=SECTORS,
        max_group_weight=0.7,
        max_turnover=0.4,
        max_gross=1.3,
        max_holdings=7,
        budget=(0.8, 1),
        trading_cost=0.001,
        impact=0.01,
        borrow_cost=0.02,
    )
    found = mvdask.analyze(
        BOOK, returns, trades=file, min_weight=-0.1, max_weight=0.3, constraints=limits
    )
    sizes = np.array([0.15, 0.2, 0.1, 0.02])
    assert found.turnover == approx(0.47) and found.borrow_cost == approx(0.004)
    assert found.cost == approx((0.001 * sizes + 0.01 * sizes**1.5).sum())

    def broken(book):
        return {(row.kind, row.name): row.excess for row in book.broken.itertuples()}

    assert broken(found.before) == approx(
        {("weight", "A"): 0.1, ("weight", "B"): 0.1, ("excluded", "GONE"): 0.02}
        | {("total", "gross exposure"): 0.02, ("group", "even"): 0.2}
    )
    after = {("weight", "B"): 0.1, ("frozen", "HALT"): 0.1, ("total", "turnover"): 0.07}
    assert broken(found) == approx(after)
    held = found.weights.reindex(NAMES, fill_value=0.0)
    assert held["A"] == approx(0.25) and "GONE" not in found.weights
    assert found.variance == approx((returns.fillna(0) @ held).var())
    assert found.comparison.change["net"] == approx(-0.07)
    record = json.loads(json.dumps(pickle.loads(pickle.dumps(found)).to_dict(), allow_nan=False))
    assert record["before"]["weights"] == BOOK and record["trades"]["D"]["after"] == 0.2


def test_many_books_share_two_passes_and_a_prepared_panel_saves_one(returns):
    books = {"halted": {"HALT": 1.0}, "young": pd.Series({"YOUNG": 0.5, "A": 0.5}), "cash": {}}
    frame = pd.DataFrame({name: pd.Series(book, dtype=float) for name, book in books.items()})
    wanted = (returns.fillna(0)[frame.index] @ frame.fillna(0)).var()
    with mvdask.prepare(returns) as panel:
        found = [mvdask.analyze(given, panel) for given in (books, frame, frame.T)]
        daily = mvdask.analyze(BOOK, panel, read=mvdask.ReadOptions(every="1d"))
    assert [each.passes for each in found] == [2, 1, 1]
    for each in found:
        assert {name: book.variance for name, book in each.items()} == approx(wanted.to_dict())
    days = (1 + returns).groupby(returns.index.date).prod() - 1
    assert daily.variance == approx((days @ pd.Series(BOOK).reindex(NAMES, fill_value=0)).var())


def test_a_file_may_have_a_column_for_each_book_and_accounts_are_not_summed(returns, tmp_path):
    (file := tmp_path / "books.csv").write_text("asset,Growth,Value\nA,0.5,\nB,50%,1\n")
    found = mvdask.analyze(file, returns)
    assert found["Growth"].weights.tolist() == [0.5, 0.5]
    assert found["Value"].variance == approx(returns.B.var())
    assert mvdask.analyze(file, returns, weight_columns="Growth").weights.tolist() == [0.5, 0.5]
    file.write_text("account,asset,weight\nAnn,A,0.5\nAnn,B,0.5\nBo,A,1\n")
    with pytest.raises(InputError, match="several accounts"):
        mvdask.analyze(file, returns)
    alone = mvdask.Table(file, where={"account": "Bo"})
    assert mvdask.analyze(alone, returns).variance == approx(returns.A.var())


def test_a_panel_of_only_halted_and_young_assets_is_measured(returns):
    some, x = returns[["HALT", "YOUNG"]], pd.Series({"HALT": 0.5, "YOUNG": 0.5})
    with pytest.warns(MvdaskWarning, match="understate the risk of 2 holdings"):
        assert mvdask.analyze(x, some).variance == approx((some.fillna(0) @ x).var())


def test_a_period_outside_the_window_is_read_and_one_outside_the_panel_is_named(returns):
    periods = pd.DataFrame(
        {"name": ["first", "old"], "start": ["2024-01-02", "2020"], "end": ["2024-01-02", "2020"]}
    )
    with pytest.warns(MvdaskWarning, match="has no bar in the period 'old'"):
        found = mvdask.analyze({"A": 2.0}, returns, window="30d", stress_periods=periods)
    assert found.stress_periods.loss["first"] == approx(2 - 2 * (1 + returns.A[4:8]).prod())
    assert np.isnan(found.stress_periods.loss["old"]) and found.passes == 2


def test_a_model_needs_no_panel_and_takes_shocks(returns):
    exposures = pd.DataFrame({"market": [1.0, 1.2, 0.8], "value": [0.5, -1, 0]}, [*"ABC"])
    covariance = pd.DataFrame([[0.04, 0.01], [0.01, 0.02]], exposures.columns, exposures.columns)
    specific, x = pd.Series(0.05, exposures.index), pd.Series({"A": 0.7, "B": 0.2, "C": 0.0})
    estimates = Estimates(risk_model=mvdask.FactorModel(exposures, covariance, specific))
    loads = exposures.T @ x
    volatility = (loads @ covariance @ loads + x**2 @ specific) ** 0.5
    for source in (None, returns):
        found = mvdask.analyze(
            dict(x) | {"D": 0.1}, source, estimates=estimates, shocks={"fall": {"market": -0.1}}
        )
        assert found.annual_volatility == approx(volatility)
        assert found.unmeasured.weight.to_dict() == {"D": 0.1}
        wanted = [0.1 * loads.market, 0.1 * loads.market + 0.025 * loads.value]
        assert found.shocks.loc["fall"].tolist() == approx(wanted)
        assert found.normal_var == approx(1.644854 * volatility / 252**0.5, rel=0.02)
        assert (found.var is None) == (source is None)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"weights": {"A": 6e4, "B": 4e4}}, "state their unit"),
        ({"weights": {"ok": {"A": 1.0}, "bad": {"A": np.inf}}}, "in the book 'bad'"),
        ({"trades": pd.DataFrame({"shares": [2.0]}, ["A"])}, "counts shares"),
        ({"trades": {"A": 0.1}, "constraints": Constraints(previous_weights={})}, "keep one"),
        ({"trades": pd.DataFrame({"side": [""], "trade": [0.1]}, ["A"])}, "buy or sell"),
        ({"stress_periods": pd.DataFrame(columns=["name", "start", "end"])}, "needs rows"),
        ({"var_level": 95}, "such as 0.99"),
        ({"var_horizon": "10min"}, "shorter than one of the panel's bars"),
        ({"shocks": {"market": -0.1}}, "give a `risk_model`"),
        ({"stress_periods": {"x": ("2024-02-01", "2024-01-01")}}, "ends before it starts"),
    ],
)
def test_bad_input_is_refused(returns, given, message):
    with pytest.raises(InputError, match=message):
        mvdask.analyze(**{"weights": {"A": 1.0}, "source": returns} | given)


@pytest.mark.slow
def test_the_command_reads_a_brokers_files_and_text_stays_text(returns, cli, tmp_path):
    returns.to_parquet(panel := tmp_path / "returns.parquet")
    (books := tmp_path / "books").mkdir()
    (books / "<i>Ann.csv").write_text("Symbol,Market Value\nA,600\n<script>,100\nCash,300\n")
    (books / "Bo.csv").write_text("asset,weight\nB,1\n")
    page = tmp_path / "page.html"
    _, out, _ = cli("analyze", books, panel, "--max-weight", "70%", "--json", "--report", page)
    record = json.loads(out)
    assert record["books"]["<i>Ann"]["variance"] == approx(0.36 * returns.A.var())
    assert record["table"]["<i>Ann"]["unmeasured"] == approx(0.1)
    assert record["books"]["Bo"]["broken"][0]["excess"] == approx(0.3)
    for text in (page.read_text(), mvdask.analyze(books / "<i>Ann.csv", returns)._repr_html_()):
        assert "&lt;script&gt;" in text and "<script>" not in text and "<i>Ann" not in text
    status, out, err = cli("analyze", books / "Bo.csv", panel)
    assert status == 0 and "no limits given" in out and "warning" not in err


@pytest.mark.slow
def test_a_job_analyses_what_it_has_solved(cli, tmp_path):
    (job := tmp_path / "job.toml").write_text(
        'store = "p.zarr"\n[synth]\nassets = 6\nperiods = 2000\n'
        '[optimize]\nmax_weight = 0.3\nout = "out/{date}/w.json"\n'
        '[analyze]\nweights = "out/{date}/w.json"\nmax_weight = 0.1\n'
        'out = "out/{date}/a.json"\nreport = "a.html"\n'
    )
    steps = json.loads(cli("run", job, "--json")[1])["steps"]
    solved, found = (json.loads(next(tmp_path.glob(f"out/*/{n}.json")).read_text()) for n in "wa")
    assert found["variance"] == approx(steps[1]["result"]["variance"])
    assert steps[-1]["result"]["broken"] == sum(w > 0.1 for w in solved.values())
    assert json.loads(cli("run", job, "--json")[1])["steps"][-1]["status"] == "skipped"
    job.write_text(job.read_text().replace("0.3", "0.01").replace("0.1\n", "0.2\n"))
    status, _, err = cli("run", job)
    assert status == 2 and "which failed" in err


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rows"), [("ashare_15min", 333), ("us_daily", 100)])
def test_a_real_panel_with_halts_equals_pandas(name, rows):
    prices = pd.read_parquet(shared_data() / "panels" / f"{name}.parquet").iloc[:, :1100]
    prices = prices.where(prices > 0).astype(float)
    returns = (prices / prices.ffill().shift() - 1).iloc[1:]
    gaps, halted = returns.isna().mean(), returns.columns[returns.iloc[-1].isna()]
    whole = gaps.index[(gaps == 0) & (returns.iloc[-5:] != 0).any()]
    patchy = [*gaps.nlargest(3).index, *gaps[gaps < 0.9].nlargest(10).index]
    names = list(dict.fromkeys([*whole[:40], *patchy, *halted[:10]]))
    book = pd.Series(np.random.default_rng(0).normal(0.015, 0.02, len(names)), names)
    index = pd.Series(0.01, whole[:100])
    periods = {"early": (returns.index[20], returns.index[400])}
    options = {"kind": "returns", "objective": Objective(benchmark=index)}
    for source in (returns, chunked(returns, rows)):
        found = mvdask.analyze(book, source, var_horizon="5d", stress_periods=periods, **options)
        assert_as_pandas(found, returns, book, index, 5, 0.95)
        assert found.passes == 2 and len(found.doubtful)
    options = {"kind": "returns", "max_weight": 0.05, "estimates": Estimates(risk_model="blend")}
    solved = mvdask.optimize(returns, **options)
    both = mvdask.analyze({"solved": solved, "other": book}, returns, **options)
    assert both["solved"].variance == approx(solved.variance, rel=1e-8)
    assert both.passes == 2 + (returns.shape[1] > 1024)
