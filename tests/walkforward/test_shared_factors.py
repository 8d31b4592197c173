"""Under `factor` and `blend`, windows share their passes and still find what `optimize` does."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression, Constraints, Estimates
from tests.estimation.test_risk_models import documented, market
from tests.oracles import least_variance

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
RETURNS = market(2, 420, 30)
RETURNS.iloc[::15, 4] = np.nan
BOOK = {"min_weight": -0.05, "every": 20}


def sketched(monkeypatch, size):
    if size:
        monkeypatch.setattr("mvdask.estimation.statistical_factors.WHOLE_ASSETS", 0)
    return {"compression": Compression(size=size)}


@pytest.mark.parametrize(
    ("model", "half_life", "size", "window"),
    [
        ("blend", 150, None, 300),
        ("factor", None, None, 110),
        ("blend", 150, 40, 300),
        ("factor", None, 150, 300),
    ],
)
def test_each_window_has_its_own_formula(model, half_life, size, window, monkeypatch):
    estimates, frame = Estimates(risk_model=model, half_life=half_life), RETURNS[: window + 120]
    found = mvdask.backtest(
        frame, window=window, estimates=estimates, **BOOK, **sketched(monkeypatch, size)
    )
    for date, weights in found.weights.iterrows():
        bars = frame[:date].tail(window)
        covariance = documented(bars, model, 1, half_life or np.inf, sketch=size)
        right = least_variance(np.linalg.cholesky(covariance), lower=-0.05)[0]
        np.testing.assert_allclose(weights[RETURNS.columns], right, atol=2e-5)
    # The first sums and the holdings, any coverage, and any refining and proofs.
    assert found.passes < 2 + bool(half_life) + bool(size) * (1 if model == "factor" else 9)


@pytest.mark.parametrize(("size", "least"), [(None, -0.05), (None, 0), (40, -0.05)])
def test_halts_and_later_bars_do_not_move_a_rebalance(size, least, monkeypatch):
    frame = RETURNS.set_axis(pd.bdate_range("2022-01-03", periods=420))
    frame.iloc[315:345, :6] = np.nan
    asked = {"estimates": Estimates(risk_model="blend"), "min_weight": least, "min_coverage": 0.5}
    asked |= sketched(monkeypatch, size)
    found = mvdask.backtest(frame, window=300, every=20, **asked)
    assert 0 < found.rebalances["frozen"].max() <= 6 - (least == 0)
    for date, weights in found.weights.iterrows():
        held = Constraints(previous_weights=found.previous_weights.loc[date])
        alone = mvdask.optimize(frame[:date].tail(300), constraints=held, **asked).weights
        assert weights.sub(alone, fill_value=0).abs().max() < 2e-5
    early = mvdask.backtest(frame[:350], window=300, every=20, **asked).weights
    assert found.weights[:3].sub(early, fill_value=0).abs().max(axis=None) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(("model", "size"), [("factor", None), ("blend", 40), ("sample", 40)])
def test_a_cluster_is_given_the_windows_together(client, model, size, monkeypatch):
    asked = {"window": 300, "estimates": Estimates(risk_model=model)} | sketched(monkeypatch, size)
    batches, fetch_all = [], mvdask.runtime.runner.Runner.fetch_all

    def counted(runner, tasks, **options):
        batches.append((tasks[0].key[0].rpartition("-")[0], len(tasks)))
        return fetch_all(runner, tasks, **options)

    monkeypatch.setattr(mvdask.runtime.runner.Runner, "fetch_all", counted)
    assert mvdask.backtest(RETURNS, **BOOK, **asked).certified
    stages = {"factor": ["factors"], "blend": ["factors", "screen"], "sample": ["screen"]}[model]
    assert {(stage, 6) for stage in [*stages, "solve"]} <= set(batches)
