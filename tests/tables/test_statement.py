"""`Table` in every kind of table and every interface, against the same figures given plainly."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, InputError, Objective, Table
from mvdask.options.table import as_flag, table_in, tables_in
from mvdask.tables.dated_tables import dated
from mvdask.tables.reader import Tables

pytestmark = pytest.mark.filterwarnings("error::mvdask.errors.MvdaskWarning")
ASSETS = pd.Index(["AA", "BB", "CC", "DD"])
TABLES = Tables(ASSETS, None)
DAYS = pd.bdate_range("2024-01-01", "2024-06-20")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(3e-4, 0.01, (len(DAYS), 4)), DAYS, ASSETS)
SIGNAL = {"AA": 0.08, "BB": 0.02, "CC": 0.11, "DD": 0.05}


def test_one_file_of_unknown_headings_serves_every_option(tmp_path):
    plain = {
        "expected_returns": [0.08, 0.02, 0.11, 0.05],
        "benchmark": [0.4, 0.3, 0.2, 0.1],
        "previous_weights": [0.1, 0.2, 0.3, 0.4],
        "trading_cost": [0.001, 0.002, 0.003, 0.004],
        "max_trade": [0.2, 0.2, 0.05, 0.3],
        "max_weight": [0.9, 0.9, 0.9, 0.28],
        "prices": [10.0, 20.0, 30.0, 40.0],
    }
    plain = {name: pd.Series(values, ASSETS) for name, values in plain.items()}
    rows = pd.DataFrame({f"c{at}": 100 * each for at, each in enumerate(plain.values())})
    rows = rows.assign(peer=ASSETS[::-1], g=[*"xxyy"], h=[*"xyxy"], top=[90, 21, 90, 90], book="a")
    pd.concat([rows, rows[::-1].set_axis(ASSETS).assign(book="b")]).to_csv(
        path := tmp_path / "all.csv", index_label="line"
    )
    common = {"asset": "line", "where": {"book": "a"}}
    stated = {
        n: Table(path, value=f"c{at}", unit="percent", **common) for at, n in enumerate(plain)
    }
    stated["groups"] = Table(path, value="g", **common)
    stated["bounds"] = Table(path, max="top", unit=0.01, where={"line": "BB", "book": "a"}, asset=1)
    stated["group_limits"] = Table(
        pd.DataFrame({"a": [54], "b": ["y"]}), name="b", max="a", unit="percent"
    )
    plain |= {"groups": dict(zip(ASSETS, "xxyy", strict=True)), "bounds": {"BB": [None, 0.21]}}
    plain["group_limits"] = {"y": {"max": 0.54}}

    def best(expected_returns, benchmark, max_weight, prices, **limits):
        return mvdask.optimize(
            RETURNS,
            kind="returns",
            max_weight=max_weight,
            capital=1e5,
            prices=prices,
            estimates=Estimates(expected_returns=expected_returns),
            objective=Objective(risk_aversion=3, benchmark=benchmark),
            constraints=Constraints(**limits),
        )

    found, wanted = best(**pickle.loads(pickle.dumps(stated))), best(**plain)
    pd.testing.assert_series_equal(found.weights, wanted.weights, atol=1e-7)
    assert found.cost == pytest.approx(wanted.cost)
    assert found.allocation.shares.equals(wanted.allocation.shares)
    orders = mvdask.allocate({"AA": 0.5, "DD": 0.5}, capital=800, prices=stated["prices"])
    assert orders.shares.to_dict() == {"AA": 40, "DD": 10}


@pytest.mark.parametrize(
    ("text", "stated"),
    [
        ("AA,9,8\nBB,9,2\n", {"value": 3, "unit": "percent"}),
        ("AA,,800\nBB,,200\n", {"value": 3, "unit": "bps", "header": False}),
        ("asset,x\nAA,0.02\nBB,0.005\n", {"per": "quarter"}),
        ("asset,return (%)\nAA,0.08\nBB,0.02\n", {"unit": "fraction"}),
        ("asset;x\nAA;8,000\nBB;2,000\n", {"decimal": ",", "unit": "percent"}),
        ("AA,1\nBB,1\n\nasset~x\nAA~0.08\nBB~0.02\n", {"skip_rows": 3, "delimiter": "~"}),
        ("date,AA,BB\n01/03/24,1,1\n02/03/24,8,2\n", {"date_order": "dmy", "unit": "percent"}),
        ("day,AA,BB\n2024-01-31,1,1\n2024-02-29,8,2\n", {"date": "day", "unit": "percent"}),
        ("year,month,AA,BB\n2023,12,0.5,0.5\n2024,1,0.08,0.02\n", {}),
        ("asset,2024-01-31,2024-02-29\nAA,0.08,1\nBB,0.02,1\n", {"value": "2024-01-31"}),
        ("asset,date,x\nAA,2024-01-30,0.08\nBB,2024-01-31,0.02\n", {"date": False}),
        (
            "j,m,t,x\n2024,Feb,AA,0.08\n2024,Feb,BB,0.02\n2024,Jan,AA,1\n2024,Jan,BB,1\n",
            {"date": ["j", "m"]},
        ),
        (
            "t,from,to,x\nAA,2024-01-02,2024-02-29,1\nAA,2024-03-01,,0.08\nBB,2024-01-02,,0.02\n",
            {"start": "from", "end": "to"},
        ),
    ],
)
def test_a_statement_settles_the_reading(text, stated, tmp_path):
    (path := tmp_path / "table").write_text(text)
    table = Table(path, **stated)
    if history := dated(table, "expected_returns", TABLES):
        table = history.entry(history.place(None))
    found = TABLES.values(table, "expected_returns").to_dict()
    assert found == pytest.approx({"AA": 0.08, "BB": 0.02})


def test_holdings_may_be_one_row_of_amounts_or_one_sheet(tmp_path):
    (path := tmp_path / "held.csv").write_text("date,AA,BB,cash\n2024-01-31,1300,-400,1100\n")
    wanted = {"AA": 0.65, "BB": -0.2}
    assert TABLES.weights(path, "previous_weights").to_dict() == wanted
    days = pd.DataFrame({"AA": [1, 13], "BB": [1, -4], "cash": [1, 11]}, DAYS[:2])
    table = Table(days, where={1: "2024-01-02"}, unit="amount")
    assert TABLES.weights(table, "previous_weights").to_dict() == wanted
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.Series({"AA": 1.0}).to_excel(book, sheet_name="old")
        pd.Series(wanted).to_excel(book, sheet_name="new")
    table = Table(tmp_path / "book.xlsx", sheet="new")
    assert TABLES.weights(table, "previous_weights").to_dict() == wanted


def test_a_history_of_sectors_is_read_by_its_spells():
    rows = pd.DataFrame(
        [("AA", "2020-01-02", "2022-12-30", "oil"), ("AA", "2022-12-31", None, "gas")],
        columns=["ticker", "indfrom", "indthru", "sector"],
    )
    rows.loc[2] = "BB", "2020-01-02", None, "oil"
    history = dated(rows, "groups", TABLES)
    found = [TABLES.groups(Constraints(groups=history.entry(at)))["sector"] for at in (0, 1)]
    assert [each.to_dict() for each in found] == [{"AA": s, "BB": "oil"} for s in ("oil", "gas")]


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"value": "z"}, r"'z', which is not among its columns \('asset', 'x', 'y'\)"),
        ({"value": ["x", "y"]}, "one column"),
        ({"asset": "x", "value": "x"}, "two roles"),
        ({"min": "x"}, "takes no min"),
        ({"value": "x", "unit": "amount"}, "only holdings"),
        ({"unit": "permille"}, "fraction, percent"),
        ({"per": 0}, "above 0"),
        ({"where": {"asset": "ZZ"}}, "no row whose 'asset' is 'ZZ'"),
    ],
)
def test_a_wrong_statement_is_refused(stated, cause):
    rows = pd.DataFrame({"asset": ["AA"], "x": [0.1], "y": [0.2]})
    with pytest.raises(InputError, match=cause):
        TABLES.values(Table(rows, **stated), "expected_returns")


def test_a_flag_is_a_path_and_its_statements(tmp_path):
    import shlex

    given = {"value": 'Weight, "net"', "date": ["year", "month"], "where": {"at": "09:30"}}
    (text,) = shlex.split(as_flag(given))
    assert repr(table_in(text)) == repr(Table("FILE", **given))
    first, second = tables_in(r"C:\data\x.csv,f.csv,unit=0.5")
    assert (first, second.path, second.unit) == (r"C:\data\x.csv", "f.csv", 0.5)
    (path := tmp_path / "a,value=b.csv").touch()
    for text in (str(path), "day=2024/x.csv", "memory://b/x.csv?a=1,b=2"):
        assert table_in(text) == text
    with pytest.raises(InputError, match="the nearest is 'value'"):
        table_in("x.csv,valeu=score")


def test_flags_and_jobs_state_tables_and_their_errors_show_how(cli, tmp_path):
    rows = pd.DataFrame({"one": 1.0, "two": 100 * pd.Series(SIGNAL)})
    (folder := tmp_path / "desk").mkdir()
    rows.to_csv(signal := folder / "signal.csv", index_label="asset")
    mvdask.ingest(RETURNS, folder / "panel.zarr", options=mvdask.ReadOptions(kind="returns"))
    line = ["optimize", folder / "panel.zarr", "--max-weight", 0.25, "--expected-returns"]
    assert "FILE,value=one" in cli(*line, signal).err
    found = cli(*line, f"{signal},value=two,unit=percent", "--json").json
    assert found["annual_return"] == pytest.approx(0.065)

    def run(table):
        (folder / "job.toml").write_text(
            f'store = "panel.zarr"\n[optimize]\nrisk_aversion = 0.01\nout = "w.csv"\n'
            f"expected_returns = {table}\n"
        )
        return cli("run", folder / "job.toml")

    assert '{ path = "FILE", value = "one" }' in run('"signal.csv"').err
    for best in ("CC", "BB"):  # A changed file is a changed input.
        assert run('{ path = "signal.csv", value = "two", unit = "percent" }').status == 0
        assert pd.read_csv(folder / "w.csv", index_col=0).weight.idxmax() == best
        rows.assign(two=[1, 30, 1, 1]).to_csv(signal, index_label="asset")


def in_percent(values):
    """These figures in percent, beside a column that could as well hold them."""
    rows = pd.DataFrame({"p": 7.0, "q": 100 * pd.Series(values)})
    return Table(rows, value="q", unit="percent")


def test_views_linear_limits_and_budgets_may_be_stated():
    market = dict(zip(ASSETS, [0.4, 0.3, 0.2, 0.1], strict=True))
    views = pd.DataFrame({"up": ["AA"], "down": ["BB"], "by": [0.5], "sure": [0.8], "n": [3]})
    linear = pd.DataFrame({"rule": ["tilt"], "top": [30], "AA": [1.0], "BB": [0.5]})
    given = [
        (
            in_percent(market),
            Table(
                views,
                asset="up",
                versus="down",
                value="by",
                confidence="sure",
                unit="percent",
                per="month",
            ),
            Table(linear, name="rule", max="top", unit="percent"),
        ),
        (
            market,
            {"AA - BB": {"return": 0.06, "confidence": 0.8}},
            {"tilt": {"max": 0.3, "AA": 1, "BB": 0.5}},
        ),
    ]
    found = [
        mvdask.optimize(
            RETURNS,
            objective=Objective(risk_aversion=1.25),
            estimates=Estimates(market_weights=market, views=views),
            constraints=Constraints(linear=linear),
        )
        for market, views, linear in given
    ]
    np.testing.assert_allclose(found[0].expected_returns, found[1].expected_returns)
    pd.testing.assert_series_equal(found[0].weights, found[1].weights, atol=1e-7)
    parity = Objective(risk_parity=True, risk_budgets=in_percent(market))
    weights = mvdask.optimize(RETURNS, objective=parity).weights[ASSETS]
    shares = weights * (RETURNS.cov() @ weights)
    np.testing.assert_allclose(shares / shares.sum(), [*market.values()], atol=1e-5)


@pytest.mark.slow
def test_solve_the_estimator_and_lazy_arrays_take_statements():
    import xarray as xr

    clone = pytest.importorskip("sklearn.base").clone
    caps = dict.fromkeys(ASSETS, 0.25)
    limits = Constraints(previous_weights=in_percent({"AA": 0.5, "BB": 0.5}), max_turnover=0)
    held = mvdask.solve(SIGNAL, covariance=np.eye(4), constraints=limits).weights
    assert held[held > 1e-9].to_dict() == pytest.approx({"AA": 0.5, "BB": 0.5})
    daily = xr.DataArray([[*SIGNAL.values()]], {"time": DAYS[:1], "asset": ASSETS}) / 252
    estimates = Estimates(expected_returns=Table(xr.Dataset({"mu": daily}), value="mu", per="day"))
    model = clone(mvdask.MeanVariance(max_weight=in_percent(caps), estimates=estimates)).fit(
        RETURNS
    )
    assert model.portfolio_.annual_return == pytest.approx(0.065)


@pytest.mark.slow
def test_a_job_carries_on_from_stated_holdings_and_sees_a_folders_files(cli, tmp_path):
    mvdask.ingest(RETURNS, tmp_path / "panel.zarr", options=mvdask.ReadOptions(kind="returns"))
    (tmp_path / "held.csv").write_text("book,id,eur\na,AA,300\na,BB,100\nb,AA,1\n")
    (folder := tmp_path / "index").mkdir()
    (folder / "2024-01-31.csv").write_text("AA\nBB\n")
    (tmp_path / "job.toml").write_text(
        'store = "panel.zarr"\n[optimize]\nout = "w.csv"\ntrades = "t.csv"\nreport = "r.html"\n'
        'carry_weights = true\nuniverse = "index"\n'
        'previous_weights = { path = "held.csv", unit = "amount", where = { book = "a" } }\n'
    )
    for members in ({"AA", "BB"}, {"CC", "DD"}):
        assert cli("run", tmp_path / "job.toml").status == 0
        trades = pd.read_csv(tmp_path / "t.csv", index_col=0)
        assert set(trades.index[trades.weight > 0]) == members
        assert trades.previous[["AA", "BB"]].tolist() == [0.75, 0.25]
        (folder / "2024-05-31.csv").write_text("CC\nDD\n")
