"""A factor model keeps what it can estimate, and records what cannot be traded."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from mvdask.jobs.job import load_job
from mvdask.jobs.run import run_job

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
DRAWS = np.random.default_rng(5)
NAMES = ["halted", "resumed", "young", "dormant", *"VWXYZ"]
BETAS = np.array([1.5, 0.5, 1, 1, 1, 1, 1, 1, 1])
BARS = pd.DataFrame(
    DRAWS.normal(0, 0.01, (250, 1)) * BETAS + DRAWS.normal(0, 0.01, (250, 9)),
    pd.bdate_range("2024-01-01", periods=250),
    NAMES,
)
BARS.iloc[-2:, 0] = BARS.iloc[100:150, 1] = BARS.iloc[:-8, 2] = BARS.iloc[6:, 3] = np.nan
MODEL = mvdask.risk_model(BARS, factors=1)
HELD = {"halted": 0.3, "V": 0.7}


def covariance(model):
    x = model.exposures
    return x @ model.factor_covariance @ x.T + np.diag(model.specific_variance)


def holding(held, source=None, model=MODEL, **more):
    limits, estimates = (
        mvdask.Constraints(previous_weights=held),
        mvdask.Estimates(risk_model=model),
    )
    return mvdask.optimize(source, constraints=limits, estimates=estimates, **more)


def least_risk_beside(frozen, free):
    """With no bounds, the least variance solves one linear system."""
    sigma, ones = covariance(MODEL), np.ones((len(free), 1))
    system = np.block([[sigma.loc[free, free].to_numpy(), ones], [ones.T, np.zeros((1, 1))]])
    right = np.append(-frozen * sigma.loc[free, "halted"], 1 - frozen)
    return np.linalg.solve(system, right)[:-1]


def test_a_model_keeps_every_asset_that_it_can_estimate():
    assert list(MODEL.exposures.index) == ["halted", "resumed", *"VWXYZ"]
    assert (MODEL.halted, MODEL.excluded) == (("halted", "dormant"), ("young", "dormant"))
    sigma = covariance(MODEL) / 252
    for name in ("halted", "resumed"):
        assert sigma.loc[name, name] == pytest.approx(BARS[name].var(), rel=0.06)
        measured = BARS.cov().loc[name, [*"VWXYZ"]].mean()
        assert sigma.loc[name, [*"VWXYZ"]].mean() == pytest.approx(measured, rel=0.1)


@pytest.mark.parametrize("assets", [9, 1100])
def test_the_assets_beyond_the_data_rules_leave_the_others_figures_alone(assets):
    draws = np.random.default_rng(0)
    bars = pd.DataFrame(draws.normal(0, 0.01, (80, assets)) + draws.normal(0, 0.01, (80, 1)))
    bars.iloc[-1, 0] = bars.iloc[:30, 1] = np.nan
    whole, rest = (mvdask.risk_model(each, factors=1) for each in (bars, bars.iloc[:, 2:]))
    np.testing.assert_allclose(whole.exposures[2:], rest.exposures, rtol=1e-6)
    np.testing.assert_allclose(whole.specific_variance[2:], rest.specific_variance, rtol=1e-6)
    measured = bars[0].cov(bars.iloc[:, 2:].mean(axis=1))
    assert covariance(whole).iloc[0, 2:].mean() == pytest.approx(measured, rel=0.1)


@pytest.mark.parametrize("frozen", [0.3, -0.2, 0.0])
def test_a_halted_asset_is_not_traded(frozen, tmp_path):
    held, free = {"halted": frozen, "V": 1 - frozen}, ["resumed", *"VWXYZ"]
    MODEL.save(tmp_path / "2024-12-13.nc")
    own = mvdask.FactorModel(
        MODEL.exposures, MODEL.factor_covariance, MODEL.specific_variance, halted=["halted"]
    )
    models = [MODEL, own, pickle.loads(pickle.dumps(MODEL)), tmp_path, {"2024-12-13": MODEL}]
    found = [holding(held, model=model, min_weight=-1) for model in models]
    found.append(holding(held, BARS, min_weight=-1, min_coverage=0))
    mean, limits = 0 * MODEL.specific_variance, mvdask.Constraints(previous_weights=held)
    found.append(mvdask.solve(mean, covariance=MODEL, constraints=limits, min_weight=-1))
    assert found[-1].weights.index.equals(mean.index)
    for best in found:
        assert best.weights.get("halted", 0) == frozen
        assert best.frozen == ("halted",) * bool(frozen)
        np.testing.assert_allclose(best.weights[free], least_risk_beside(frozen, free), atol=1e-6)


@pytest.mark.parametrize("source", [None, BARS])
def test_holdings_with_too_few_returns_stay_if_halted_and_are_else_sold(source):
    best = holding({"dormant": 0.2, "young": 0.1, "V": 0.7}, source, min_coverage=0)
    assert best.weights["dormant"] == 0.2 and "young" in best.excluded
    said = " ".join(best.warnings)
    assert "no figures for 'dormant'" in said and "too few returns of 'young'" in said
    assert best.risk_contributions["dormant"] > 0.1


@pytest.mark.parametrize("kind", ["returns", "prices"])
def test_a_late_listing_is_kept_but_bought_only_if_min_coverage_allows(kind, tmp_path):
    bars = BARS.drop(columns=["young", "dormant"]).assign(Z=BARS.Z[-40:] / 3)
    bars = bars if kind == "returns" else (1 + bars).cumprod()
    model = mvdask.risk_model(bars, tmp_path / "model.nc", kind=kind, half_life=200)
    assert model.young == ("Z",) and "Z" in model.exposures.index
    best = holding({"Z": 1.0}, model=tmp_path / "model.nc")
    assert "Z" in best.excluded and best.weights["resumed"] > 0
    assert any("short history of 'Z'" in each for each in best.warnings)
    assert holding({}, model=mvdask.risk_model(bars, kind=kind, min_coverage=0)).weights["Z"] > 0.5


def test_what_a_halted_holding_lacks_is_said():
    signal = pd.Series(0.05, ["resumed", "young", *"VWXYZ"])
    limits = mvdask.Constraints(previous_weights=HELD)
    estimates = mvdask.Estimates(risk_model=MODEL, expected_returns=signal)
    best = mvdask.optimize(constraints=limits, estimates=estimates, max_weight=np.full(7, 0.5))
    assert best.annual_return == pytest.approx(0.7 * 0.05)
    assert any("expected_returns has no value for 'halted'" in each for each in best.warnings)
    with pytest.raises(mvdask.InputError, match="mean lacks 'halted'"):
        mvdask.solve(signal.drop("young"), covariance=MODEL, constraints=limits)


@pytest.mark.parametrize("labels", [NAMES, range(9)])
@pytest.mark.parametrize("edit", ["end", "halted", "excluded_halted", "young", "format_version"])
def test_the_checksum_covers_the_end_and_the_halts(edit, labels, tmp_path):
    model = mvdask.risk_model(BARS.set_axis(labels, axis=1), path := tmp_path / "model.nc")
    loaded = mvdask.FactorModel.load(path)
    assert (loaded.halted, loaded.excluded, loaded.end) == (model.halted, model.excluded, model.end)
    dataset = xr.load_dataset(path)
    assert dataset.attrs["format_version"] == 2
    dataset.to_netcdf(path, engine="scipy", format="NETCDF3_64BIT")
    assert mvdask.FactorModel.load(path).halted == (labels[0], labels[3])
    if edit in dataset:
        dataset[edit] = 1 - dataset[edit]
    else:
        dataset.attrs[edit] = {"end": "2020-01-01T00:00:00", "format_version": 1}[edit]
    dataset.to_netcdf(path, engine="scipy", format="NETCDF3_64BIT")
    with pytest.raises(mvdask.InputError, match="damaged or was edited"):
        mvdask.FactorModel.load(path)


def test_a_job_on_a_model_alone_keeps_a_halted_holding(tmp_path):
    MODEL.save(tmp_path / "model.nc")
    (job := tmp_path / "job.toml").write_text(
        '[optimize]\nrisk_model = "model.nc"\nprevious_weights = { halted = 0.3, V = 0.7 }\n'
        'trades = "trades.csv"\n'
    )
    run_job(load_job(job))
    trades = pd.read_csv(tmp_path / "trades.csv", index_col="asset")["trade"]
    assert "halted" not in trades and trades.sum() == pytest.approx(0, abs=1e-9)
