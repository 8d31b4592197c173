"""Dated inputs, against `optimize` with the plain table of each date, and a count in pandas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from mvdask import Constraints, Estimates, FactorModel, Objective
from mvdask.errors import InputError, MvdaskWarning
from mvdask.tables import reader as tables

pytestmark = pytest.mark.filterwarnings("error::mvdask.errors.MvdaskWarning")
ASSETS = pd.Index([f"S{n}" for n in range(8)])
DAYS = pd.bdate_range("2024-01-01", "2024-06-20")
ENDS = pd.date_range("2024-02-29", periods=4, freq="BME")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(3e-4, 0.01, (len(DAYS), 8)), DAYS, ASSETS)
WALK = {"window": 40, "every": "1mo", "periods_per_year": 252, "kind": "returns"}


def model(rng):
    factors = ["market", "size"]
    return FactorModel(
        pd.DataFrame(rng.normal(0.5, 0.5, (8, 2)), ASSETS, factors),
        pd.DataFrame(np.diag(rng.uniform(0.01, 0.04, 2)), factors, factors),
        pd.Series(rng.uniform(0.02, 0.09, 8), ASSETS),
    )


def entries(seed):
    """For each option, the plain table of each month's end."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return lambda: pd.Series(rng.uniform(low, high, 8), ASSETS)

    makers = {
        "expected_returns": between(-0.05, 0.15),
        "benchmark": lambda: pd.Series(rng.dirichlet(np.full(8, 9)), ASSETS),
        "trading_cost": between(0, 0.002),
        "impact": between(0, 0.003),
        "borrow_cost": between(0, 0.03),
        "max_trade": between(0.5, 0.7),
        "max_active_weight": between(0.15, 0.4),
        "groups": lambda: pd.Series(rng.permutation([*"aaabbbcc"]), ASSETS),
        "universe": lambda: pd.Series(rng.permutation(8) > 0, ASSETS),
        "bounds": lambda: pd.DataFrame({"min": between(-0.1, 0)(), "max": between(0.2, 0.4)()}),
        "group_limits": lambda: pd.DataFrame({"max": rng.uniform(0.35, 0.5, 3)}, [*"abc"]),
        "risk_model": lambda: model(rng),
    }
    return {name: {date: make() for date in ENDS} for name, make in makers.items()}


def joined(name, by_date):
    if name == "risk_model":
        return by_date
    return pd.concat(by_date) if name in ("bounds", "group_limits") else pd.DataFrame(by_date).T


def options(given, **more):
    given = dict(given)
    estimates = {n: given.pop(n) for n in ("expected_returns", "risk_model") if n in given}
    return {
        "estimates": Estimates(**estimates),
        "objective": Objective(risk_aversion=3, benchmark=given.pop("benchmark", None)),
        "constraints": Constraints(**given, **more),
    }


def walk(given, **more):
    dated = {name: joined(name, by_date) for name, by_date in given.items()}
    return mvdask.backtest(RETURNS, **WALK, **options(dated, holding_years=0.1), **more)


def wide(weights):
    return weights.reindex(columns=ASSETS, fill_value=0.0)


@pytest.mark.parametrize("without", [["risk_model"], ["max_trade", "trading_cost", "impact"]])
def test_each_rebalance_is_optimize_with_that_dates_tables(without):
    given = {name: table for name, table in entries(1).items() if name not in without}
    found = walk(given)
    assert found.weights.index.equals(ENDS)
    for date in ENDS:
        plain = {name: by_date[date] for name, by_date in given.items()}
        held = found.previous_weights.loc[date]
        more = options(plain, holding_years=0.1, previous_weights=held)
        best = mvdask.optimize(RETURNS[:date][-40:], periods_per_year=252, **more)
        weights = best.weights.reindex(ASSETS, fill_value=0.0)
        np.testing.assert_allclose(wide(found.weights).loc[date], weights, atol=1e-6)
        assert not weights[~plain["universe"]].any()
        assert found.rebalances.cost[date] == pytest.approx(best.cost, abs=1e-8)


@pytest.mark.parametrize("name", entries(1))
def test_a_later_entry_moves_no_earlier_weight(name):
    names = {name, "benchmark", "groups", "group_limits", "bounds", "expected_returns"}
    given = {key: table for key, table in entries(1).items() if key in names}
    other = entries(2)[name][ENDS[-1]]
    other = (
        {"max_trade": other * 0 + 0.15, "group_limits": other * 0 + 0.34}[name]
        if name in ("max_trade", "group_limits")
        else other
    )
    before = wide(walk(given).weights)
    after = wide(walk(given | {name: given[name] | {ENDS[-1]: other}}).weights)
    np.testing.assert_allclose(after[:-1], before[:-1], atol=1e-12)
    assert np.abs(after - before).iloc[-1].max() > 1e-5


SIGNAL = joined("expected_returns", entries(1)["expected_returns"])
LONG = SIGNAL.stack().rename_axis(["date", "asset"]).rename("return").reset_index()


def used(signal, returns=RETURNS, **more):
    """The date of the entry that `optimize` took, told by the return of equal weights."""
    estimates = Estimates(expected_returns=signal)
    found = mvdask.optimize(returns, estimates=estimates, max_weight=1 / 8, kind="returns", **more)
    (date,) = ENDS[np.isclose(SIGNAL.mean(axis=1), found.annual_return, rtol=1e-9)]
    return date


def saved(write, name):
    def save(folder):
        write(folder / name)
        return folder / name

    return save


@pytest.mark.parametrize(
    "form",
    [
        SIGNAL[::-1],
        SIGNAL.T,
        SIGNAL.stack(),
        SIGNAL.stack().swaplevel(),
        SIGNAL.reset_index(names="Date"),
        SIGNAL.reindex(DAYS),
        SIGNAL.tz_localize("Asia/Tokyo"),
        SIGNAL.to_period("M"),
        LONG.sample(frac=1, random_state=0),
        {str(date.date()): row.to_dict() for date, row in SIGNAL.iterrows()},
        xr.DataArray(SIGNAL, dims=["time", "asset"]).T,
        saved(SIGNAL.to_csv, "wide.csv"),
        saved(SIGNAL.T.to_csv, "turned.csv"),
        saved(SIGNAL.to_parquet, "wide.parquet"),
        saved(SIGNAL.to_excel, "wide.xlsx"),
        saved(
            lambda path: SIGNAL.to_json(path, date_format="iso", double_precision=15), "wide.json"
        ),
        saved(LONG.to_csv, "long.csv"),
        saved(LONG.to_parquet, "long.parquet"),
        saved(lambda path: LONG.to_csv(path, header=False, index=False), "bare.csv"),
        saved(lambda path: LONG.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y"), "de"),
    ],
)
def test_every_form_gives_the_latest_entry_at_or_before_the_last_bar(form, tmp_path):
    signal = form(tmp_path) if callable(form) else form
    assert used(signal, end="2024-04-30") == ENDS[2]
    assert used(signal, end="2024-04-29") == ENDS[1]


def test_a_date_counts_from_its_last_bar_and_a_time_from_itself():
    hours = [day + pd.Timedelta(hours=h) for day in DAYS[70:90] for h in (10, 13, 16)]
    bars = RETURNS[:60].set_axis(pd.DatetimeIndex(hours, tz="America/New_York"))
    for end, entry in (("2024-04-30 13:00", 1), ("2024-04-30 16:00", 2), ("2024-05-01 10:00", 2)):
        assert used(SIGNAL, bars, end=end) == used(SIGNAL, bars[:end]) == ENDS[entry]
    timed = SIGNAL.set_axis(ENDS + pd.Timedelta(hours=16))
    assert used(timed, bars, end="2024-04-30 13:00") == ENDS[1]
    assert used(timed.tz_localize("UTC"), bars, end="2024-04-30 13:00") == ENDS[2]
    assert used(timed, end="2024-04-30") == ENDS[1]
    with pytest.raises(InputError, match="times in a zone, and the panel has none"):
        used(timed.tz_localize("UTC"))


def test_a_stale_table_warns_once_and_a_clean_one_never():
    daily = SIGNAL.reindex(DAYS, method="bfill").ffill()
    for clean in (daily, daily[::5], daily.resample("ME").last(), daily.resample("MS").first()):
        mvdask.backtest(RETURNS, **WALK | {"every": 9}, **options({"expected_returns": clean}))
    for stale in (daily[:"2024-04-15"], SIGNAL[:2]):
        with pytest.warns(MvdaskWarning, match="expected_returns is stale") as caught:
            mvdask.backtest(RETURNS, **WALK, **options({"expected_returns": stale}))
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("signal", "cause"),
    [
        (SIGNAL.shift(200, "D"), "no entry yet at 2024-06-20: its first is of 2024-09-16"),
        (SIGNAL.assign(S3=[1, 1, 1, np.nan]), "no value for 'S3' in its entry of 2024-05-31"),
        (LONG[:-1], "no value for 'S7' in its entry of 2024-05-31"),
        (pd.concat([LONG, LONG[-1:]]), "in the entry of 2024-05-31, .* names 'S7' twice"),
        (pd.concat([SIGNAL, SIGNAL[:1]]), "two entries for 2024-02-29"),
        (SIGNAL.set_axis([f"0{n}/01/2024" for n in range(2, 6)]), "day or the month first"),
        (SIGNAL.add_prefix("X"), "none is an asset"),
        (SIGNAL * np.nan, "no entry that is not blank"),
    ],
)
def test_refusals(signal, cause):
    with pytest.raises(InputError, match=cause):
        used(signal)


def test_files_are_read_once_and_lazy_arrays_where_needed(tmp_path, monkeypatch):
    import dask.array as da

    loaded, read, daily = [], [], SIGNAL.reindex(DAYS, method="bfill").ffill()

    def noted(block, block_id=None):
        loaded.append(DAYS[block_id[0]])
        return block

    lazy = da.from_array(daily.to_numpy(), (1, 8)).map_blocks(noted, meta=np.empty((0, 0)))
    array = xr.DataArray(lazy, {"time": DAYS, "asset": ASSETS})
    joined("benchmark", entries(1)["benchmark"]).to_csv(tmp_path / "index.csv")
    entries(1)["bounds"][ENDS[0]].to_csv(tmp_path / "bounds.csv")
    real = tables.read_cells
    monkeypatch.setattr(tables, "read_cells", lambda *a: read.append(a[1]) or real(*a))
    files = {"benchmark": tmp_path / "index.csv", "bounds": tmp_path / "bounds.csv"}
    mvdask.backtest(RETURNS, **WALK, **options(files | {"expected_returns": array}))
    assert loaded == list(ENDS)
    assert len(read) == 2


@pytest.mark.parametrize(
    "text",
    [
        "S1\nS2\nS5\n",
        "ticker\nS1\nS2\nS5\n",
        "ticker,name,sector\nS1,One,a\nS2,Two,b\nS5,Five,a\n",
        "asset,member\nS0,no\nS1,yes\nS2,yes\nS5,yes\n",
        "date,asset\n2024-01-31,S0\n2024-05-31,S1\n2024-05-31,S2\n2024-05-31,S5\n2024-06-28,S0\n",
        "date,S0,S1,S2,S5\n2024-04-30,1,1,0,0\n2024-05-31,,1,1,1\n",
        "asset,start,end\nS0,,2024-06-19\nS1,,2024-06-20\nS2,2024-06-20,\nS3,2024-06-21,\n"
        "S5,2020-01-01,2021-01-01\nS5,2023-01-01,9999-12-31\n",
        "Symbol,Date added,Date removed\nS0,2020-01-15,2024-06-20\nS1,2020-01-15,\n"
        "S2,2020-01-15,\nS5,2020-01-15,2024-06-21\n",
        '["S1", "S2", "S5"]',
    ],
)
def test_a_universe_is_the_panel_of_its_members(text, tmp_path):
    (path := tmp_path / "members").write_text(text)
    found = mvdask.optimize(RETURNS, constraints=Constraints(universe=path))
    best = mvdask.optimize(RETURNS[["S1", "S2", "S5"]])
    pd.testing.assert_series_equal(found.weights, best.weights, atol=1e-7)
    assert found.excluded["S0"] == "outside the universe"


def test_a_misspelt_member_is_warned_of():
    with pytest.warns(MvdaskWarning, match="universe names 'S33', not in the panel"):
        mvdask.optimize(RETURNS, constraints=Constraints(universe=["S1", "S2", "S33"]))


def test_a_leaver_is_sold_at_a_cost_unless_it_is_halted():
    stays = pd.DataFrame({"start": None, "end": ["2024-04-10"] * 2 + [None] * 6}, ASSETS)
    costs = pd.DataFrame(0.001, ENDS, ASSETS).assign(S7=0.004)
    costs.loc[ENDS[2] :, ["S0", "S1"]] = np.nan
    returns = RETURNS.copy()
    returns.loc["2024-04-29":"2024-05-02", "S1"] = np.nan
    with pytest.warns(MvdaskWarning, match="kept as they were at a rebalance: 'S1'"):
        found = mvdask.backtest(
            returns, **WALK, constraints=Constraints(universe=stays, trading_cost=costs)
        )
    after, before = found.weights.loc[ENDS[2]], found.previous_weights.loc[ENDS[2]]
    assert before.S0 > 0 == after.S0
    assert after.S1 == before.S1 > 0 == found.weights.S1[ENDS[3]]
    traded, row = (after - before).abs(), found.rebalances.loc[ENDS[2]]
    assert row.turnover == pytest.approx(traded.sum())
    assert row.cost == pytest.approx(traded @ costs.loc[ENDS[2]].fillna(0.004))


def test_risk_is_against_the_whole_benchmark_though_the_universe_bars_part_of_it():
    index = entries(1)["benchmark"][ENDS[0]]
    more = {"objective": Objective(benchmark=index)}
    found = mvdask.optimize(RETURNS, constraints=Constraints(universe=ASSETS[2:]), **more)
    best = mvdask.optimize(RETURNS, max_weight={"S0": 0, "S1": 0}, **more)
    pd.testing.assert_series_equal(found.weights, best.weights, atol=1e-7)
    assert found.tracking_error == pytest.approx(best.tracking_error)


def test_groups_with_a_date_of_each_assets_own_are_plain():
    groups = pd.DataFrame({"sector": [*"aabbccdd"], "date": DAYS[:8]}, ASSETS)
    found = mvdask.optimize(RETURNS, constraints=Constraints(groups=groups, max_group_weight=0.25))
    np.testing.assert_allclose(found.weights.groupby(groups.sector).sum(), 0.25)


def test_bounds_with_a_date_of_each_assets_own_are_warned_of():
    bounds = pd.DataFrame({"max": 0.2, "date": DAYS[:2]}, ASSETS[:2])
    with (
        pytest.warns(MvdaskWarning, match="bounds is stale"),
        pytest.warns(MvdaskWarning, match="lists each asset once, under 2 dates"),
    ):
        mvdask.optimize(RETURNS, constraints=Constraints(bounds=bounds))


def test_a_model_may_be_a_folder_or_dated_tables(tmp_path):
    models = entries(1)["risk_model"]
    parts = ("exposures", "factor_covariance", "specific_variance")
    frames = [pd.concat({at: getattr(m, part) for at, m in models.items()}) for part in parts]
    frames[2], files = frames[2].unstack(), [tmp_path / f"{part}.csv" for part in parts]
    for frame, file, levels in zip(frames, files, (["asset"], ["factor"], []), strict=True):
        frame.rename_axis(["date", *levels]).to_csv(file)
    for date, each in models.items():
        each.save(tmp_path / f"model-{date.date()}.nc")
    found = [
        mvdask.backtest(RETURNS, **WALK, estimates=Estimates(risk_model=form)).weights
        for form in (models, tmp_path, frames, files)
    ]
    for weights in found[1:]:
        np.testing.assert_allclose(weights, found[0], atol=1e-9)
    alone = mvdask.optimize(estimates=Estimates(risk_model=tmp_path)).weights
    np.testing.assert_allclose(alone, wide(found[0]).iloc[-1], atol=1e-6)


def test_active_figures_in_python_the_terminal_the_report_and_a_job(cli, tmp_path):
    index = joined("benchmark", entries(1)["benchmark"])
    found = walk({"benchmark": entries(1)["benchmark"]})
    held = []
    for date, until in zip(ENDS, [*ENDS[1:], DAYS[-1]], strict=True):
        value = (1 + RETURNS[date:until][1:]).cumprod() @ index.loc[date]
        held.append(value / value.shift(fill_value=1.0) - 1)
    active = found.returns.portfolio - pd.concat(held)
    gain, error = 252 * active.mean(), 252**0.5 * active.std()
    wanted = {"active_return": gain, "tracking_error": error, "information_ratio": gain / error}
    assert found.statistics.loc["portfolio", list(wanted)].to_dict() == pytest.approx(wanted)

    index.to_csv(tmp_path / "index.csv")
    (tmp_path / "members.txt").write_text("\n".join(ASSETS))
    mvdask.ingest(RETURNS, tmp_path / "panel.zarr", options=mvdask.ReadOptions(kind="returns"))
    line = ["backtest", tmp_path / "panel.zarr", "--window", 40, "--every", "1mo"]
    line += ["--risk-aversion", 3, "--benchmark", tmp_path / "index.csv"]
    line += ["--universe", tmp_path / "members.txt"]
    figures = cli(*line, "--json").json["statistics"]["portfolio"]
    assert {name: figures[name] for name in wanted} == pytest.approx(wanted, rel=1e-4)
    assert "information ratio" in cli(*line, "--report", tmp_path / "page.html").out
    assert f"{gain:.2%}".lstrip("-") in (tmp_path / "page.html").read_text()

    (tmp_path / "models").mkdir()
    for date, each in entries(1)["risk_model"].items():
        each.save(tmp_path / "models" / f"{date:%Y%m%d}.nc")
    (tmp_path / "job.toml").write_text(
        'store = "panel.zarr"\n[optimize]\nbenchmark = "index.csv"\nrisk_model = "models"\n'
        f'universe = {list(ASSETS)}\nend = 2024-05-15\nout = "weights.csv"\n'
    )
    assert cli("run", tmp_path / "job.toml").status == 0
    weights = pd.read_csv(tmp_path / "weights.csv", index_col=0).weight
    np.testing.assert_allclose(weights[ASSETS], index.loc[ENDS[2]], atol=1e-6)
