"""What each release wrote still opens, and the work goes on from it."""

import dataclasses
import json
import pickle
import shutil
import tarfile

import fsspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvdask
from tests.oracles import centred_factor, least_variance
from tests.release.data import (
    ASSETS,
    BUCKET,
    CAPITAL,
    EQUAL,
    INTRADAY,
    LOT,
    PRICES,
    RELEASES,
    RENAME,
    RETURNS,
    SEEN,
    SEEN_INTRADAY,
    SEEN_RETURNS,
    archive_of,
    surface_of,
    unadjusted,
)
from tests.release.surface import write_closes

MEMBERS = {each: json.loads(surface_of(each).read_text())["members"] for each in RELEASES}
since_0_2 = pytest.mark.parametrize("release", RELEASES[1:], indirect=True)
# Each ingested store: all its returns, how many it has, and the vendor's next file.
STORES = {
    "daily.zarr": (RETURNS, SEEN - 1, PRICES[SEEN:]),
    "intraday.zarr": (INTRADAY, SEEN_INTRADAY, INTRADAY[SEEN_INTRADAY:]),
}


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def unpacked(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(archive_of(release)) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(autouse=True)
def stored(unpacked, tmp_path, monkeypatch):
    """Each test works in a copy of its own."""
    shutil.copytree(unpacked, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def unpickled(name):
    with open(f"pickles/{name}.pickle", "rb") as file:
        return pickle.load(file)


def append(store, table):
    table.to_csv("later.csv")
    mvdask.ingest("later.csv", store, append=True)


def written(path):
    return pd.read_csv(path, index_col="asset")["weight"].reindex(ASSETS, fill_value=0.0)


def best(returns, upper=1.0):
    return least_variance(centred_factor(returns)[0], upper=upper)[0]


def best_under(covariance, previous, turnover, sector_cap=1.0, gain=None):
    """Clarabel's least variance, or least variance less `gain`, within a limit on turnover."""
    import cvxpy as cp

    x = cp.Variable(len(covariance))
    limits = [cp.sum(x) == 1, x >= 0, cp.norm1(x - previous) <= turnover]
    limits += [cp.sum(x[::2]) <= sector_cap, cp.sum(x[1::2]) <= sector_cap]
    loss = cp.quad_form(x, covariance) - (gain(x) if gain else 0)
    problem = cp.Problem(cp.Minimize(loss / covariance.diagonal().mean()), limits)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


def assert_holds(store, returns, atol=1e-12):
    panel = mvdask.open_panel(store).to_pandas()
    assert list(panel.columns) == list(returns.columns)
    assert panel.index.equals(returns.index)
    assert_allclose(panel, returns, rtol=1e-6, atol=atol)


def assert_sketches(sketch, returns, kind="count"):
    """A sketch is linear, so that of the identity gives the matrix which today's code applies."""
    assert sketch.times.equals(returns.index)
    assert (sketch.size, sketch.seed, list(sketch.assets)) == (64, 3, list(returns.columns))
    assert_allclose(sketch.mean, returns.mean(), atol=1e-12)
    options = {"size": 64, "seed": 3, "sketch_kind": kind}
    if len(returns) > 1000:
        expected = mvdask.sketch(returns, **options).factor
    else:
        identity = pd.DataFrame(np.eye(len(returns)) / 64, returns.index)
        read = mvdask.ReadOptions(kind="returns")
        expected = returns.to_numpy().T @ mvdask.sketch(identity, read=read, **options).factor * 64
    assert_allclose(sketch.factor, expected, atol=1e-8)


def assert_within(released, now):
    if isinstance(released, dict):
        for key, value in released.items():
            assert_within(value, now[key])
    elif isinstance(released, list):
        for pair in zip(released, now, strict=True):
            assert_within(*pair)
    else:
        assert now == (pytest.approx(released) if isinstance(released, float) else released)


@pytest.mark.parametrize("store", STORES)
def test_an_ingested_store_opens_and_takes_an_append(store, cli):
    returns, seen, later = STORES[store]
    assert_holds(store, returns[:seen])
    facts = cli("info", store, "--json").json
    assert facts["periods"] == seen
    assert seen % facts["chunk_rows"]
    assert cli("info", store).status == 0
    append(store, later)
    assert_holds(store, returns)
    assert_allclose(mvdask.optimize(store).weights, best(returns), atol=1e-5)


def test_a_simulated_store_opens_and_takes_an_append(cli):
    returns = pd.read_csv("synth.csv", index_col=0, parse_dates=True)
    assert_holds("synth.zarr", returns)
    assert cli("info", "synth.zarr", "--json").json["simulated"]["seed"] == 5
    later = returns[-48:].shift(7, freq="D") / 2
    append("synth.zarr", later)
    assert_holds("synth.zarr", pd.concat([returns, later]))
    weights = mvdask.optimize("synth.zarr").weights
    assert_allclose(weights, best(pd.concat([returns, later]).fillna(0)), atol=1e-5)


@pytest.mark.parametrize(
    ("path", "store", "window", "kind"),
    [
        ("fixed.sketch", "daily.zarr", 0, "count"),
        ("rolling.sketch", "daily.zarr", 250, "count"),
        ("gaussian.sketch", "daily.zarr", 0, "gaussian"),
        ("intraday.sketch", "intraday.zarr", 0, "count"),
    ],
)
def test_a_sketch_is_used_and_updated(path, store, window, kind):
    returns, seen, later = STORES[store]
    before, after = returns[:seen][-window:], returns[-window:]
    assert_sketches(mvdask.Sketch.open(path), before, kind)
    assert_allclose(mvdask.optimize(store, sketch=path).weights, best(before), atol=1e-5)
    append(store, later)
    mvdask.sketch(store, path, update=True)
    assert_sketches(mvdask.Sketch.open(path), after, kind)
    assert_allclose(mvdask.optimize(store, sketch=path).weights, best(after), atol=1e-5)


def test_the_next_night_trades_from_the_carried_weights(stored, cli):
    """The state names the folder where it was written, so this is also a job that has moved."""
    last, today = (f"desk/out/{date:%Y-%m-%d}.csv" for date in PRICES.index[SEEN - 1 : SEEN + 1])
    carried = written(last)
    records = {path: path.read_bytes() for path in stored.glob("desk/records/nightly-*.json")}
    PRICES[SEEN : SEEN + 1].to_csv(f"desk/vendor/prices-{SEEN}.csv")

    outcome = cli("run", "desk/nightly.toml", "--json")
    assert outcome.status == 0, outcome.err
    assert [step["status"] for step in outcome.json["steps"]] == ["done"] * 3
    assert_holds("desk/data/panel.zarr", RETURNS[:SEEN])
    covariance = RETURNS[:SEEN][-250:].cov().to_numpy()
    assert_allclose(written(today), best_under(covariance, carried.to_numpy(), 0.05), atol=1e-5)
    # Further than a fresh start from the job's previous_weights could have gone.
    assert (written(today) - pd.Series(EQUAL)).abs().sum() > 0.1
    assert len(records) == 2
    assert all(path.read_bytes() == content for path, content in records.items())
    again = cli("run", "desk/nightly.toml", "--json").json
    assert [step["status"] for step in again["steps"]] == ["skipped"] * 3


def test_the_same_night_again_trades_no_further(cli):
    last = f"desk/out/{PRICES.index[SEEN - 1]:%Y-%m-%d}.csv"
    published = written(last)
    assert cli("run", "desk/nightly.toml", "--force").status == 0
    assert_allclose(written(last), published, atol=2e-6)


def test_a_job_that_has_not_moved_stays_finished(stored, cli, request):
    bucket = fsspec.get_mapper(BUCKET)
    request.addfinalizer(bucket.clear)
    for path in (stored / "bucket").rglob("*"):
        if path.is_file():
            bucket[path.relative_to(stored / "bucket").as_posix()] = path.read_bytes()
    for flags, last in (([], "skipped"), (["--force"], "done")):
        outcome = cli("run", "simulated.toml", "--json", *flags)
        assert outcome.status == 0, outcome.err
        assert [step["status"] for step in outcome.json["steps"]] == ["skipped", "skipped", last]
    returns = mvdask.open_panel(f"{BUCKET}/panel.zarr").to_pandas()
    weights = pd.read_csv(f"{BUCKET}/weights.csv", index_col="asset")["weight"]
    assert_allclose(weights.reindex(returns.columns, fill_value=0), best(returns, 0.4), atol=1e-5)


@since_0_2
def test_a_store_remembers_its_rename_and_its_split():
    # The split was applied to a stored float32 return of about −0.5, which is good to 6e-8.
    assert_holds("mended.zarr", SEEN_RETURNS.rename(columns=RENAME), atol=6e-8)
    # The vendor still sends the old name, and prices that are not adjusted.
    append("mended.zarr", unadjusted(PRICES)[SEEN:])
    assert_holds("mended.zarr", RETURNS.rename(columns=RENAME), atol=6e-8)


@since_0_2
@pytest.mark.parametrize("given", ["file", "pickle"])
def test_a_saved_model_is_solved_and_saved_again(given):
    import xarray as xr

    with xr.open_dataset("model.nc") as saved:
        loadings = saved.exposures.values @ np.linalg.cholesky(saved.factor_covariance.values)
        factor = np.hstack([loadings, np.diag(saved.specific_variance.values**0.5)])
    model = mvdask.FactorModel.load("model.nc") if given == "file" else unpickled("FactorModel")
    assert (model.end, list(model.exposures.index)) == (SEEN_RETURNS.index[-1], ASSETS)
    model.save("again.nc")
    for each in (model, "model.nc", "again.nc"):
        found = mvdask.optimize(estimates=mvdask.Estimates(risk_model=each))
        assert_allclose(found.weights, least_variance(factor)[0], atol=1e-5)


@since_0_2
def test_the_next_night_trades_from_the_carried_shares(stored, cli):
    last, today = (f"lots/out/{day:%Y-%m-%d}-trades.csv" for day in PRICES.index[SEEN - 1 :][:2])
    held = pd.read_csv(last, index_col="asset")["shares"]
    PRICES[SEEN : SEEN + 1].to_csv(f"lots/vendor/prices-{SEEN}.csv")
    write_closes(stored / "lots", SEEN)
    outcome = cli("run", "lots/nightly.toml")
    assert outcome.status == 0, outcome.err
    trades = pd.read_csv(today, index_col="asset")
    assert len(both := held.index.intersection(trades.index))
    assert trades.previous_shares[both].tolist() == held[both].tolist()
    assert not (trades.trade_shares % LOT).any()


@since_0_2
def test_a_pickled_portfolio_is_rounded_as_it_was():
    portfolio, was = unpickled("Portfolio with factors"), unpickled("Allocation")
    again = mvdask.allocate(portfolio, capital=CAPITAL, prices=PRICES.iloc[SEEN - 1], lot_size=LOT)
    assert again.shares.to_dict() == was.shares.to_dict()
    assert again.tracking_error == pytest.approx(was.tracking_error)
    for result in (portfolio, unpickled("Backtest with a benchmark")):
        mvdask.write_report(result, "report.html")
        mvdask.write_trades(result, "trades.csv")


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in MEMBERS[release]],
    indirect=["release"],
)
def test_a_pickle_loads_whole(release, name, stored):
    if name == "MeanVariance":
        pytest.importorskip("sklearn")
    loaded = unpickled(name)
    for instance in (loaded, pickle.loads(pickle.dumps(loaded))):
        if name != "Performance":
            assert isinstance(instance, getattr(mvdask, name.split()[0]))
        assert repr(instance)
        # Fields added since must have a value too.
        added = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
        for attribute in [*MEMBERS[release][name]["attributes"], *(field.name for field in added)]:
            getattr(instance, attribute)
        if "to_dict" in MEMBERS[release][name]["methods"]:
            released = json.loads((stored / "to_dict.json").read_text())[name]
            assert_within(released, json.loads(json.dumps(instance.to_dict())))


@pytest.mark.parametrize("name", ["Portfolio", "Portfolio from str", "Frontier", "Backtest"])
def test_a_pickled_result_is_written_out(name, stored):
    result = unpickled(name)
    mvdask.write_weights(result, "weights.csv")
    weights = result.weights.to_numpy()
    found = pd.read_csv("weights.csv")["weight"]
    assert_allclose(np.sort(found[found != 0]), np.sort(weights[weights != 0]), atol=1e-12)
    assert "<table" in result._repr_html_()
    if name != "Portfolio from str":
        mvdask.write_trades(result, "trades.csv")
        assert set(pd.read_csv("trades.csv")["asset"]) <= set(ASSETS)
        mvdask.write_report(result, "report.html")
        assert "A0" in (stored / "report.html").read_text(encoding="utf-8")


def test_pickled_results_hold_their_figures():
    portfolio = unpickled("Portfolio")
    early, late = SEEN_RETURNS[:"2024-01-01"], SEEN_RETURNS["2024-01-02":]
    weights = best_under(early.cov().to_numpy(), 0.125, 0.4, sector_cap=0.55)
    assert_allclose(portfolio.weights, weights, atol=1e-5)
    yearly = (early @ weights).var() * portfolio.periods_per_year
    assert portfolio.annual_volatility == pytest.approx(yearly**0.5, rel=1e-5)
    assert_allclose(portfolio.test.wealth["portfolio"], (1 + late @ weights).cumprod(), rtol=1e-5)
    least = best_under(SEEN_RETURNS.cov().to_numpy(), 0.125, 0.4, sector_cap=0.55)
    assert_allclose(unpickled("Frontier").weights.iloc[0], least, atol=1e-5)
    first = unpickled("Backtest").weights.iloc[0].reindex(ASSETS, fill_value=0)
    assert_allclose(first, best(SEEN_RETURNS[:200]), atol=1e-5)
    assert_allclose(unpickled("Portfolio from solve").weights, best(SEEN_RETURNS), atol=1e-5)


@pytest.mark.parametrize("name", ["Sketch", "Sketch from a store"])
def test_a_pickled_sketch_adds_saves_and_solves(name):
    sketch = unpickled(name)
    assert_sketches(sketch, SEEN_RETURNS)
    weights = mvdask.optimize("daily.zarr", sketch=sketch).weights
    assert_allclose(weights, best(SEEN_RETURNS), atol=1e-5)
    (sketch + mvdask.sketch(RETURNS[SEEN - 1 :], size=64, seed=3)).save("sum.sketch")
    assert_sketches(mvdask.Sketch.open("sum.sketch"), RETURNS)


def test_a_pickled_mandate_is_solved():
    import cvxpy as cp

    options = {name.lower(): unpickled(name) for name in ("Objective", "Constraints", "Estimates")}
    assert options["objective"] == mvdask.Objective(risk_aversion=5.0, risk_free_rate=0.02)
    assert dataclasses.replace(options["constraints"], max_turnover=1).max_group_weight == 0.55
    found = mvdask.optimize(
        RETURNS, periods_per_year=252, solver=unpickled("SolverOptions"), **options
    )
    sample = 252 * RETURNS.cov().to_numpy()
    shrunk = 0.75 * sample + 0.25 * sample.diagonal().mean() * np.eye(8)

    def gain(x):
        return 252 * RETURNS.mean().to_numpy() @ x - 0.001 * cp.norm1(x - 0.125)

    assert_allclose(found.weights, best_under(5 * shrunk, 0.125, 0.4, 0.55, gain), atol=1e-5)


def test_pickled_settings_are_obeyed():
    (100 * RETURNS).to_csv("percent.csv", sep=";")
    mvdask.ingest("percent.csv", "percent.zarr", options=unpickled("ReadOptions"))
    assert_holds("percent.zarr", RETURNS)
    solver = unpickled("SolverOptions")
    assert solver == mvdask.SolverOptions(step="backtracking", max_iterations=5000)
    found = mvdask.optimize(
        "daily.zarr", method="str", compression=unpickled("Compression"), solver=solver
    )
    vectors, values, _ = np.linalg.svd(mvdask.Sketch.open("fixed.sketch").factor)
    expected = least_variance(vectors[:, :3] * values[:3], ridge=1e-5)[0]
    assert_allclose(found.weights, expected, atol=1e-5)


def test_a_pickled_estimator_scores_and_fits_again():
    base = pytest.importorskip("sklearn.base")
    model = unpickled("MeanVariance")
    assert_allclose(model.weights_, best(SEEN_RETURNS, 0.2), atol=1e-5)
    earned = RETURNS @ model.weights_
    assert model.score(RETURNS) == pytest.approx(earned.mean() / earned.std())
    for again in (base.clone(model), model):
        assert_allclose(again.fit(RETURNS).weights_, best(RETURNS, 0.2), atol=1e-5)


def test_pickled_errors_keep_what_they_said():
    assert str(unpickled("MvdaskError")) == "the cluster was lost"
    assert "size must be 1 or more" in str(unpickled("InputError")).replace("`", "")
    unreachable = unpickled("InputError from solve")
    assert (unreachable.target, unreachable.highest) == pytest.approx((0.01, 0.003))
    assert "0.003" in str(unreachable)
    result = unpickled("NotCertifiedError").result
    assert not result.certified
    assert result.variance == pytest.approx((SEEN_RETURNS @ result.weights).var())
