"""Users' own factor models, and those that are built from a panel and saved."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from mvdask.cli import main
from mvdask.jobs.job import load_job
from mvdask.jobs.run import plan_job, run_job

pytestmark = pytest.mark.filterwarnings("error::mvdask.MvdaskWarning")
DRAWS = np.random.default_rng(0)
ASSETS, FACTORS = [f"S{n}" for n in range(30)], ["market", "value", "size"]
X = pd.DataFrame(DRAWS.normal([1, 0, 0], [0.3, 1, 1], (30, 3)), ASSETS, FACTORS)
F = pd.DataFrame([[300, 20, -10], [20, 40, 5], [-10, 5, 25]], FACTORS, FACTORS) / 1e4
D = pd.Series(DRAWS.uniform(0.02, 0.1, 30), ASSETS)
MEAN = pd.Series(DRAWS.normal(0.08, 0.04, 30), ASSETS)
HELD = pd.Series(1 / 30, ASSETS)
MODEL = mvdask.FactorModel(X, F.iloc[::-1, [1, 2, 0]], D[::-1])
BARS = pd.DataFrame(
    DRAWS.normal(0, 0.01, (200, 1)) + DRAWS.normal(0.0005, 0.01, (200, 30)),
    pd.bdate_range("2024-01-01", periods=200),
    ASSETS,
)
DESK = {"max_gross": 1.3, "previous_weights": HELD, "max_turnover": 0.8, "trading_cost": 0.002}


def sigma(specific=D):
    return (X @ F @ X.T).to_numpy() + np.diag(specific)


def on(model, **more):
    return mvdask.Estimates(risk_model=model, **more)


def clarabel(covariance, aim):
    x = cp.Variable(30)
    traded = cp.norm1(x - HELD.to_numpy())
    risk, gain = cp.quad_form(x, cp.psd_wrap(covariance)), MEAN.to_numpy() @ x - 0.002 * traded
    limits = [cp.sum(x) == 1, x >= -0.1, x <= 0.2, cp.norm1(x) <= 1.3, traded <= 0.8]
    if "target_volatility" in aim:
        goal, limits = gain, [*limits, risk <= aim["target_volatility"] ** 2]
    else:
        goal = gain - aim["risk_aversion"] * risk if aim else -risk
    cp.Problem(cp.Maximize(goal), limits).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


def files(folder, model=(X, F, D), suffix="csv"):
    paths = [str(folder / f"{name}.{suffix}") for name in "xfd"]
    for table, path in zip(map(pd.DataFrame, model), paths, strict=True):
        (table.to_csv if suffix == "csv" else table.rename(columns=str).to_parquet)(path)
    return paths


def command(capsys, *words):
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    assert not stop.value.code, capsys.readouterr().err
    return capsys.readouterr().out


@pytest.mark.parametrize("aim", [{}, {"risk_aversion": 3.0}, {"target_volatility": 0.16}])
@pytest.mark.parametrize("specific", [D, D * (np.arange(30) % 10 > 0)])
def test_a_mandate_on_a_model_agrees_with_clarabel(aim, specific):
    model = mvdask.FactorModel(X, F, specific)
    shared = {"min_weight": -0.1, "max_weight": 0.2, "objective": mvdask.Objective(**aim)}
    shared["constraints"] = mvdask.Constraints(**DESK)
    right = clarabel(sigma(specific), aim)
    for found in (
        mvdask.optimize(estimates=on(model, expected_returns=MEAN), **shared),
        mvdask.solve(MEAN[::-1], covariance=model, **shared),
        mvdask.solve(MEAN, covariance=sigma(specific), **shared),
    ):
        assert found.certified
        np.testing.assert_allclose(found.weights[ASSETS], right, atol=1e-4)
        assert found.turnover == pytest.approx(np.abs(right - 1 / 30).sum(), abs=1e-4)


def test_factor_limits_use_the_models_names():
    limits = mvdask.Constraints(factor_limits={"size": (0.3, 0.5), "value": (-1, -0.2)})
    x = cp.Variable(30)
    size, value = (X[name].to_numpy() @ x for name in ("size", "value"))
    rows = [cp.sum(x) == 1, x >= 0, size >= 0.3, size <= 0.5, value >= -1, value <= -0.2]
    goal = MEAN.to_numpy() @ x - 4 * cp.quad_form(x, sigma())
    cp.Problem(cp.Maximize(goal), rows).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    shared = {"objective": mvdask.Objective(risk_aversion=4), "constraints": limits}
    for found in (
        mvdask.optimize(estimates=on(MODEL, expected_returns=MEAN), **shared),
        mvdask.solve(MEAN, covariance=MODEL, **shared),
    ):
        np.testing.assert_allclose(found.weights, x.value, atol=1e-5)


def test_solve_takes_arrays_of_weights_and_counts_interest_on_cash():
    held, aim = HELD.to_numpy(), mvdask.Objective(risk_aversion=30, risk_free_rate=0.02)
    limits = mvdask.Constraints(budget=(0, 1), previous_weights=held, max_turnover=0.5)
    best = mvdask.solve(MEAN.to_numpy(), covariance=sigma(), objective=aim, constraints=limits)
    x = best.weights.to_numpy()
    assert np.abs(x - held).sum() == pytest.approx(0.5)
    assert best.cash > 0.1
    assert best.mean == pytest.approx(MEAN @ x + 0.02 * (1 - x.sum()))


def test_a_frontier_and_the_estimator_take_a_model():
    for point in mvdask.frontier(estimates=on(MODEL, expected_returns=MEAN), points=3).portfolios:
        right = mvdask.solve(MEAN, covariance=sigma(), target_mean=point.mean - 1e-12)
        assert point.variance == pytest.approx(right.variance, rel=1e-6)
    fitted = mvdask.MeanVariance(estimates=on(MODEL)).fit(BARS)
    least = mvdask.solve(MEAN, covariance=sigma()).weights
    np.testing.assert_allclose(fitted.weights_, least, atol=1e-6)


def test_a_model_with_no_specific_variance_is_certified():
    best = mvdask.optimize(estimates=on(mvdask.FactorModel(X, F, 0 * D)), max_weight=0.1)
    x = cp.Variable(30)
    risk = cp.quad_form(x, cp.psd_wrap(sigma(0 * D)))
    least = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1, x >= 0, x <= 0.1]).solve(cp.CLARABEL)
    assert best.certified
    assert best.variance == pytest.approx(least, rel=1e-5)


def test_with_no_returns_none_is_shown(tmp_path, capsys):
    given = ["optimize", "--risk-model", ",".join(files(tmp_path))]
    assert "return" not in command(capsys, *given, "--report", tmp_path / "report.html")
    record = json.loads(command(capsys, *given, "--json"))
    assert record["mean"] is record["annual_return"] is record["sharpe_ratio"] is None
    x = pd.Series(record["weights"]).reindex(ASSETS, fill_value=0)
    assert record["annual_volatility"] == pytest.approx((x @ sigma() @ x) ** 0.5)
    with pytest.raises(mvdask.InputError, match="give `expected_returns`"):
        mvdask.frontier(estimates=on(MODEL))


def test_a_panel_gives_the_means_and_the_universe():
    bars = BARS.iloc[:, ::-1].drop(columns="S3")
    bars.iloc[-3:, 0] = np.nan
    year = {"periods_per_year": 252, "estimates": on(MODEL)}
    with pytest.warns(mvdask.MvdaskWarning, match="the return in sample is no forecast"):
        best = mvdask.optimize(bars, objective=mvdask.Objective(risk_aversion=5), **year)
    kept = best.weights.index
    assert set(ASSETS) - set(kept) == {"S3", "S29"}
    covariance = pd.DataFrame(sigma(), ASSETS, ASSETS).loc[kept, kept]
    aim = mvdask.Objective(risk_aversion=5)
    right = mvdask.solve(252 * bars[kept].mean(), covariance=covariance, objective=aim)
    np.testing.assert_allclose(best.weights, right.weights, atol=1e-6)
    walked = mvdask.backtest(BARS, window=100, every=50, **year)
    least = mvdask.solve(MEAN, covariance=sigma()).weights
    np.testing.assert_allclose(
        walked.weights.iloc[-1].reindex(ASSETS, fill_value=0), least, atol=1e-6
    )
    with pytest.raises(mvdask.InputError, match="lacks 'new'"):
        mvdask.optimize(BARS.rename(columns={"S1": "new"}), **year)


def test_files_of_every_shape_give_the_same_model(tmp_path):
    long = X.stack().rename_axis(["asset", "factor"]).rename("exposure")
    triangle = F.where(np.tril(np.ones((3, 3), bool)))
    named = X.assign(name=[f"Company {asset}" for asset in ASSETS])
    for tables, suffix in [
        ((X, F, D), "parquet"),
        ((long, triangle, pd.Series(ASSETS, D.rename("variance"), name="asset")), "csv"),
        ((named, triangle.stack().dropna(), D.rename("variance")), "csv"),
    ]:
        model = mvdask.FactorModel(*files(tmp_path, tables, suffix))
        pd.testing.assert_frame_equal(
            model.exposures.loc[ASSETS, FACTORS],
            X,
            check_names=False,
            check_index_type=False,
            check_column_type=False,
        )
        np.testing.assert_allclose(model.factor_covariance.loc[FACTORS, FACTORS], F)
        np.testing.assert_allclose(model.specific_variance[ASSETS], D)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ((X, F, D[1:]), "specific_variance lacks the asset 'S0'"),
        ((X[1:], F, D), "exposures lacks the asset 'S0'"),
        ((X, F, D.mask(D.index == "S4", -0.01)), "negative for 'S4'"),
        ((X.rename(columns={"size": "small"}), F, D), "lacks the factor 'small', and .* 'size'"),
        ((X, F.replace(0.002, 0.02), D), "indefinite"),
        ((X, F * np.tri(3), D), "not symmetric"),
        ((X.mask(X.iloc[2, 1] == X), F, D), "gap or infinity for 'S2'"),
        ((X.rename({"S1": "S0"}), F, D), "'S0' twice"),
    ],
)
def test_a_bad_model_is_refused(tables, message, tmp_path):
    for given in (tables, files(tmp_path, tables)):
        with pytest.raises(mvdask.InputError, match=message):
            mvdask.FactorModel(*given)


@pytest.mark.parametrize(
    ("common", "own", "message"),
    [(1 / 252, 1 / 252, "daily"), (1e4, 1e4, "percent"), (1 / 252, 1, "factors alone")],
)
def test_other_units_get_a_warning(common, own, message):
    with pytest.warns(mvdask.MvdaskWarning, match=message):
        mvdask.FactorModel(X, common * F, own * D)


@pytest.mark.parametrize(
    "bars",
    [
        BARS,
        BARS.set_axis(range(30), axis=1).add_prefix("é", axis=1),
        BARS.set_axis(range(30), axis=1),
    ],
)
def test_a_saved_model_gives_the_same_answer(bars, tmp_path):
    options = {"factors": 2, "half_life": 60, "horizon": 2}
    model = mvdask.risk_model(bars, tmp_path / "model", window=150, **options)
    before = mvdask.optimize(estimates=on(model)).weights
    assert mvdask.optimize(estimates=on(tmp_path / "model")).weights.equals(before)
    direct = mvdask.optimize(bars[-150:], estimates=on("factor", **options))
    np.testing.assert_allclose(before, direct.weights, atol=1e-9)
    opened = xr.load_dataset(tmp_path / "model")
    np.testing.assert_array_equal(opened["exposures"], model.exposures)
    assert pd.Timestamp(opened.attrs["end"]) == model.end == bars.index[-1]
    with pytest.warns(mvdask.MvdaskWarning, match="look ahead"):
        mvdask.backtest(bars, window=100, every=50, estimates=on(model))


def test_a_file_is_checked_and_only_a_model_is_replaced(tmp_path):
    MODEL.save("memory://models/a.nc")
    assert mvdask.FactorModel.load("memory://models/a.nc").exposures.equals(MODEL.exposures)
    MODEL.save(path := tmp_path / "model.nc")
    data = path.read_bytes()
    middle = len(data) // 2
    for damaged in (data[:-100], data[:middle] + b"12345678" + data[middle + 8 :]):
        path.write_bytes(damaged)
        with pytest.raises(mvdask.InputError, match="damaged"):
            mvdask.FactorModel.load(path)
    path.write_text("notes")
    with pytest.raises(mvdask.InputError, match="not a risk model"):
        MODEL.save(path)
    assert path.read_text() == "notes"


def test_the_command_and_the_job_build_the_same_model(tmp_path, capsys):
    job = tmp_path / "job.toml"
    job.write_text(
        'store = "panel.zarr"\n[synth]\nassets = 12\nperiods = 300\n[sketch]\nout = "a.sketch"\n'
        '[risk_model]\nout = "model"\nfactors = 2\n[optimize]\nrisk_model = "model"\n'
    )
    assert all(step["runs"] for step in plan_job(load_job(job))["steps"])
    run_job(load_job(job))
    assert not any(step["runs"] for step in plan_job(load_job(job))["steps"])
    command(capsys, "risk-model", tmp_path / "panel.zarr", "--out", tmp_path / "b", "--factors", 2)
    built = [mvdask.FactorModel.load(tmp_path / name).exposures for name in ("model", "b")]
    np.testing.assert_allclose(*built, atol=1e-6)


def test_a_job_needs_no_store_and_runs_again_when_the_model_changes(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('[optimize]\nrisk_model = ["x.csv", "f.csv", "d.csv"]\nout = "weights.csv"\n')
    statuses = []
    for specific in (D, D, 2 * D):
        files(tmp_path, (X, F, specific))
        statuses.append(run_job(load_job(job))["steps"][0]["status"])
    assert statuses == ["done", "skipped", "done"]
