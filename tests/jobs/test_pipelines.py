"""The job files in pipelines/, as they are."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mvdask

PIPELINES = Path(__file__).parents[2] / "pipelines"


def test_the_nightly_rebalance(tmp_path, cli):
    job, store = shutil.copy(PIPELINES / "nightly_rebalance.toml", tmp_path), tmp_path / "nightly"
    outcome = cli("run", job, "-q")
    assert (outcome.status, outcome.out) == (0, ""), outcome.err
    panel = mvdask.open_panel(store / "panel.zarr")
    day = panel[:48].to_pandas().set_axis(panel.get_index("time")[-48:] + pd.Timedelta(days=1))
    mvdask.ingest(
        day, store / "panel.zarr", append=True, options=mvdask.ReadOptions(kind="returns")
    )
    record = cli("run", job, "--json").json
    assert [step["status"] for step in record["steps"]] == ["skipped", "done", "done"]
    assert record["gap"] <= 1e-8
    assert record["steps"][2]["result"]["periods"] == 4800
    nights = sorted(store.glob("20*"))
    first, second = (pd.read_csv(n / "weights.csv", index_col="asset")["weight"] for n in nights)
    assert second.sum() == pytest.approx(1)
    assert second.max() <= 0.03
    assert second.sub(first, fill_value=0).abs().sum() <= 0.2 + 1e-3
    assert {path.name for path in nights[1].iterdir()} == {
        "weights.csv",
        "trades.csv",
        "report.html",
    }


def test_the_multi_year_sketch(tmp_path, cli):
    job = shutil.copy(PIPELINES / "multi_year_sketch.toml", tmp_path)
    outcome = cli("run", job, "--json")
    assert outcome.status == 0, outcome.err
    assert len(outcome.json["worker_threads"]) == 2
    assert "saved the sketch so far" in outcome.err
    sketch = mvdask.Sketch.open(tmp_path / "history/panel.sketch")
    assert (sketch.times[-1] - sketch.times[0]).days > 2 * 365
    returns = mvdask.open_panel(tmp_path / "history/panel.zarr")[:, :5].values.astype(float)
    np.testing.assert_allclose(sketch.mean[:5], returns.mean(axis=0), rtol=1e-10)
    # A sketch of 948 columns has each variance to about 5%.
    np.testing.assert_allclose((sketch.factor[:5] ** 2).sum(axis=1), returns.var(axis=0), rtol=0.2)
