"""A risk model as vendors deliver it, against the same model in annual fractions."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import FactorModel, InputError, MvdaskWarning, Table

pytestmark = pytest.mark.filterwarnings("error::mvdask.errors.MvdaskWarning")
X = pd.DataFrame({"Market": 1.0, "Size": [0.5, -1.0, 0.2]}, ["AA", "BB", "CC"])
F = pd.DataFrame([[0.03, 0.001], [0.001, 0.004]], X.columns, X.columns)
D = pd.Series([0.04, 0.0625, 0.16], X.index)
COVARIANCE = X @ F @ X.T + np.diag(D)


def check(model):
    found = model.exposures @ model.factor_covariance @ model.exposures.T
    np.testing.assert_allclose(found + np.diag(model.specific_variance), COVARIANCE)


@pytest.fixture
def delivery(tmp_path):
    tables = {
        "x": X.rename(columns=str.upper).stack().rename_axis(["!Id", "Factor"]).rename("Exposure"),
        "f": (1e4 * F)
        .stack()
        .rename_axis(["!Factor1", "Factor2"])
        .rename("VarCovar")
        .iloc[[0, 1, 3]],
        "d": pd.DataFrame({"Yield%": 1.5, "TotalRisk%": 50, "SpecRisk%": 100 * D**0.5}),
    }
    for name, table in tables.items():
        rows = pd.DataFrame(table).assign(DataDate=20240131).to_csv(sep="|")
        (tmp_path / name).write_text(f"!Version 1\n{rows}[End of File]\n")
    return [tmp_path / name for name in tables]


def test_a_vendors_files_are_read_as_they_come(delivery):
    check(FactorModel(*delivery))


def test_a_flag_and_a_job_state_each_of_the_three(delivery, cli, tmp_path):
    least = np.linalg.solve(COVARIANCE, np.ones(3)).sum() ** -0.5
    x, f, d = delivery
    flag = f"{x},factor=Factor,{f},factor=Factor1+Factor2,unit=percent,{d},value=SpecRisk%"
    found = cli("optimize", "--risk-model", flag, "--json").json
    assert found["annual_volatility"] == pytest.approx(least)
    (tmp_path / "job.toml").write_text(
        '[optimize]\nout = "w.csv"\nrisk_model = ["x", { path = "f", unit = "percent" }, '
        '{ path = "d", value = "SpecRisk%", kind = "volatility" }]\n'
    )
    assert cli("run", tmp_path / "job.toml").status == 0
    weights = pd.read_csv(tmp_path / "w.csv", index_col=0).weight[X.index]
    assert (weights @ COVARIANCE @ weights) ** 0.5 == pytest.approx(least)


@pytest.mark.parametrize(
    ("common", "own", "cause", "of_common", "of_own"),
    [
        (1e4 * F, 1e4 * D, "in percent", {"unit": "percent"}, {"unit": "percent"}),
        (F / 252, D / 252, "look daily,", {"per": "day"}, {"per": 252}),
        (F / 252, D, "factors alone", {"per": "day"}, {}),
        (F, D / 252, "own risk alone", {}, {"per": "day"}),
        (F, D**0.5, "like volatilities", {}, {"kind": "volatility"}),
        (F, D.to_frame("specific_risk"), "read as volatilities", {}, {"kind": "variance"}),
        (F, (100 * D).to_frame("variance (%)"), "read as variances", {}, {"unit": 0.01}),
    ],
)
def test_odd_units_get_a_warning_whose_cure_works(common, own, cause, of_common, of_own):
    with pytest.warns(MvdaskWarning) as caught:
        FactorModel(X, common, own)
    assert cause in str(caught[0].message)
    check(FactorModel(X, Table(common, **of_common), Table(own, **of_own)))


def test_a_heading_gives_the_kind_but_total_risk_is_not_specific():
    check(FactorModel(X, F, (D**0.5).to_frame("idio_vol").assign(total_vol=0.9)))
    with pytest.raises(InputError, match="not headed as the assets' own"):
        FactorModel(X, F, D.to_frame("total_variance"))


def test_dated_tables_keep_their_statements():
    dates = pd.to_datetime(["2024-01-31", "2024-02-29"])
    own = pd.DataFrame([[1.0] * 3, 100 * D.to_numpy() ** 0.5], dates, D.index)
    parts = [Table(X.assign(price=9.0), value=["Market", "Size"]), F]
    parts.append(Table(own, kind="volatility", unit="percent"))
    best = mvdask.optimize(estimates=mvdask.Estimates(risk_model=parts))
    assert best.annual_volatility == pytest.approx(np.linalg.inv(COVARIANCE).sum() ** -0.5)


def test_a_monthly_model_is_known_beside_a_panel():
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE / 252, 250)
    returns = pd.DataFrame(draws, pd.bdate_range("2024-01-01", periods=250), X.index)

    def risk(*tables):
        estimates = mvdask.Estimates(risk_model=FactorModel(X, *tables))
        return mvdask.optimize(returns, kind="returns", estimates=estimates).annual_volatility

    with pytest.warns(MvdaskWarning, match=r"variances are 1\d times the risk model's"):
        risk(F / 12, D / 12)
    assert risk(Table(F / 12, per="month"), Table(D / 12, per=12)) == pytest.approx(risk(F, D))
