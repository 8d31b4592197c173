"""Each step of a job may read its own view of the store."""

import pandas as pd
import pytest

import mvdask
from tests.panel.test_view import (
    A_SHARE,
    assert_same,
    by_pandas,
    market,
    read,
    returns_of,
    within_days,
)
from tests.runtime.processes import assert_least_variance

JOB = """
store = "panel.zarr"
ingest = { sources = "vendor" }
sketch = { out = "daily.sketch", size = 16, every = "1d" }
risk_model = { out = "model.nc", factors = 2, every = "1h" }
backtest = { window = "30d", every = "2w", resample = "1d", overnight = false }

[[optimize]]
name = "daily"
every = "1d"
sketch = true
out = "daily-{date}.csv"

[[optimize]]
name = "mornings"
session = "09:30-11:30"
overnight = false
out = "mornings.csv"

[[optimize]]
name = "weekly"
every = "1w"
carry_weights = true
out = "weekly-{date}.csv"
"""


@pytest.mark.slow
def test_steps_read_their_own_views_as_the_store_grows(tmp_path, cli):
    prices, job = market(0, 58, A_SHARE), tmp_path / "job.toml"
    job.write_text(JOB)
    (tmp_path / "vendor").mkdir()

    def weights(name):
        table = pd.read_csv(tmp_path / name, index_col="asset")
        return table["weight"].reindex(prices.columns, fill_value=0.0)

    for start, stop in ((0, -24), (-24, None)):
        prices[start:stop].to_csv(tmp_path / "vendor" / f"prices{start}.csv")
        assert cli("run", job, "--dry-run").status == 0
        outcome = cli("run", job, "--json")
        assert outcome.status == 0, outcome.err
    results = {step["name"]: step["result"] for step in outcome.json["steps"]}
    assert results["backtest"]["periods_per_year"] == 244
    assert results["sketch"]["periods"] == 58
    assert_least_variance(weights("daily-2024-05-22.csv"), by_pandas(returns_of(prices), "1d"))
    assert_least_variance(weights("weekly-2024-05-22.csv"), by_pandas(returns_of(prices), "1w"))
    assert_least_variance(
        weights("mornings.csv"), within_days(prices).between_time("9:30", "11:30")
    )

    job.write_text(JOB.replace('every = "1d"\nsketch', 'every = "1h"\nsketch'))
    assert "its view is not the sketch's" in cli("run", job).err
    job.write_text(JOB.replace('resample = "1d"', 'resample = "7min"'))
    assert "resample cannot be '7min'" in cli("run", job).err


def test_a_job_keeps_a_stored_view_of_another_store(tmp_path, cli):
    prices, job = market(0, 30, A_SHARE), tmp_path / "job.toml"
    job.write_text('store = "daily.zarr"\ningest = { sources = "all.zarr", every = "1d" }')
    mvdask.ingest(prices[:320], tmp_path / "all.zarr")
    statuses = [cli("run", job, "--json").json["steps"][0]["status"] for _ in range(2)]
    mvdask.ingest(prices[320:], tmp_path / "all.zarr", append=True)
    assert cli("run", job).status == 0 and statuses == ["done", "skipped"]
    assert_same(read(tmp_path / "daily.zarr"), by_pandas(returns_of(prices), "1d"))
