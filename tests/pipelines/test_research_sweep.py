from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import mvdask
from tests.needs import ROOT


@pytest.fixture
def research(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "pipelines")
    return import_module("research_sweep")


def test_the_signal_does_not_look_ahead(research, tmp_path):
    mvdask.synth(tmp_path / "panel.zarr", assets=5, periods=100)
    returns = mvdask.open_panel(tmp_path / "panel.zarr")
    whole, early = (
        research.momentum(research.growth_by_block(bars, 20), 2, 12)
        for bars in (returns, returns[:60])
    )
    pd.testing.assert_frame_equal(whole.loc[: returns.get_index("time")[59]], early)
    past = np.log((1 + returns[20:60].to_numpy().astype(float)).prod(axis=0)) * 6
    np.testing.assert_allclose(early.iloc[-1], 0.1 * (past - past.mean()), atol=1e-12)


def test_the_sweep_compares_its_settings(research, tmp_path):
    mvdask.synth(store := tmp_path / "panel.zarr", assets=12, periods=200)
    flags = [store, "--window", 100, "--every", 50, "--lookback", 2, "--out", tmp_path / "all.csv"]
    outcome = CliRunner().invoke(research.main, list(map(str, flags)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    table = pd.read_csv(tmp_path / "all.csv", index_col="name")
    assert table.certified.tolist() == [True] * 3
    assert table.sharpe_ratio_second_half.nunique() == 3
    costs = mvdask.Constraints(trading_cost=0.001)
    single = mvdask.backtest(store, window=100, every=50, max_weight=0.1, constraints=costs)
    wanted = single.statistics.loc["portfolio", "sharpe_ratio"]
    assert table.sharpe_ratio["least variance"] == pytest.approx(wanted, rel=1e-4)
