import re
import shutil
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.needs import ROOT
from tests.oracles import centred_factor, least_variance, random_returns


@pytest.fixture(scope="module")
def reproduce():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "pipelines")
        main = import_module("reproduce_paper").main
    return lambda *arguments: CliRunner().invoke(
        main, ["--size", "small", *map(str, arguments)], catch_exceptions=False
    )


@pytest.fixture(scope="module")
def out(reproduce, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    page = shutil.copy(ROOT / "docs" / "paper.md", folder / "page.txt")
    assert reproduce("--out", folder, "--paste", page).exit_code == 0
    return folder


def test_every_table_and_figure_of_the_docs_is_made_and_pasted(out):
    page = (out / "page.txt").read_text(encoding="utf-8")
    assert set(re.findall(r"<!-- table: (\S+) -->", page)) == {t.stem for t in out.glob("*.md")}
    assert all(table.read_text(encoding="utf-8") in page for table in out.glob("*.md"))
    figures = re.findall(r"\(images/(\S+\.png)\)", page)
    assert len(figures) >= 4
    assert all((out / name).read_bytes().startswith(b"\x89PNG") for name in figures)


def test_the_theorems_bounds_hold_with_the_measured_distortion(out):
    trials = pd.read_csv(out / "bounds-trials.csv")
    assert len(trials) == 2 * 2 * 8
    assert trials.epsilon.between(0.01, 0.5).all() and np.isfinite(trials.bound).all()
    assert (trials.measured > 0).all() and (trials.measured <= trials.bound).all()


def test_npga_stays_under_both_convergence_bounds(out):
    traces = pd.read_csv(out / "convergence.csv").groupby("case")
    assert len(traces) == 3
    for _, trace in traces:
        assert (trace.excess <= trace.bound).all()
        assert trace.excess.iloc[-1] < trace.excess.iloc[0] / 10


def test_a_larger_sketch_errs_less_and_the_ridge_sets_the_condition_number(out):
    trials = pd.read_csv(out / "approximation-trials.csv")
    means = trials.groupby(["oversampling", "kind"])[["error", "gap"]].mean()
    assert (means.loc[8] < means.loc[2]).all(axis=None)
    table = pd.read_csv(out / "conditioning.csv")
    np.testing.assert_allclose(table.str, table.formula, rtol=1e-5)
    np.testing.assert_allclose(table.str_least, table.ridge, rtol=1e-5)


def test_exact_closes_the_gap_that_compression_leaves(out):
    for name in ("subsets", "full"):
        gaps = pd.read_csv(out / f"{name}.csv").set_index("method").gap
        assert gaps["exact"] < 1e-8 and gaps["STR"] > 0.01


def test_a_given_panel_gets_the_test_figures_that_pandas_gives(reproduce, tmp_path):
    times = pd.date_range("2020-01-31", periods=120, freq="ME", name="date")
    returns = pd.DataFrame(random_returns(0, 120, 7), times, list("ABCDEFG"))
    returns.iloc[:60, 2] = returns.iloc[100, 0] = np.nan
    returns.to_csv(tmp_path / "returns.csv")
    given = ("--panel", tmp_path / "returns.csv", "--only", "full", "--out", tmp_path)
    assert reproduce(*given, "--test-start", "2027-01-01").exit_code == 0
    assert {table.stem for table in tmp_path.glob("*.md")} == {"full", "full-seconds"}

    kept = returns.drop(columns="C").fillna(0)
    factor, mean = centred_factor(kept[:"2026"])
    earned = kept["2027":] @ least_variance(factor, mean, np.quantile(mean, 0.6))[0]
    table = pd.read_csv(tmp_path / "full.csv").set_index("method").loc[["PIQP", "exact"]]
    np.testing.assert_allclose(table.annual_return, 12 * earned.mean(), rtol=1e-4)
    np.testing.assert_allclose(table.annual_volatility, 12**0.5 * earned.std(), rtol=1e-4)

    for date, cause in (("2040-01-01", "120 of 120 bars"), ("soon", "needs a date")):
        refused = reproduce(*given, "--test-start", date)
        assert refused.exit_code == 2 and cause in refused.output
