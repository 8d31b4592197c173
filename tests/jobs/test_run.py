import json
import re
import signal
import subprocess
import sys
from functools import wraps

import fsspec
import pandas as pd
import pytest

import mvdask
from mvdask.jobs import run as run_module
from mvdask.jobs.job import load_job
from mvdask.jobs.state import JobState
from tests.oracles import centred_factor, least_variance

ALL_DONE, ALL_SKIPPED = ["done"] * 3, ["skipped"] * 3
SOLVED_AGAIN = ["skipped", "skipped", "done"]


def assert_optimal(weights, returns):
    expected, _ = least_variance(centred_factor(returns)[0], upper=0.2)
    assert weights.to_numpy() == pytest.approx(expected, abs=1e-5)


def test_each_night_does_what_is_new(desk, monkeypatch):
    desk.edit("size = 40", "window = 80")
    assert desk.statuses() == ALL_DONE
    assert_optimal(desk.weights("out/2024-05-17.csv"), desk.returns[20:100])
    with monkeypatch.context() as patch:
        patch.setattr(run_module, "connect", None)
        assert desk.statuses() == ALL_SKIPPED
    desk.deliver(100, 105)
    assert desk.statuses() == ALL_DONE
    assert_optimal(desk.weights("out/2024-05-24.csv"), desk.returns[25:105])
    first, _, last = desk.records()
    assert last["steps"][0]["result"]["files_read"] == 1
    assert last["gap"] == last["steps"][2]["result"]["gap"] <= 1e-8
    assert last["steps"][2]["options"]["max_weight"] == 0.2
    assert last["steps"][2]["inputs"] != first["steps"][2]["inputs"]
    assert last["versions"]["pandas"] == pd.__version__
    assert first["finished"] < last["started"] < last["finished"]


def test_a_step_runs_again_when_its_options_inputs_or_outputs_change(desk):
    limits, weights = desk.folder / "bounds.csv", desk.folder / "out/2024-05-17.csv"
    limits.write_text("asset,min,max\nA1,0.1,0.2\n")
    desk.add('bounds = "bounds.csv"')
    desk.run()
    changes = [
        weights.unlink,
        lambda: weights.write_text("edited"),
        lambda: desk.edit("0.2", "0.25"),
        lambda: limits.write_text("asset,min,max\nA1,0.19,0.19\n"),
    ]
    for change in changes:
        change()
        assert desk.statuses() == SOLVED_AGAIN
    assert desk.weights(weights)["A1"] == pytest.approx(0.19)
    assert desk.statuses("--force") == SOLVED_AGAIN
    (desk.folder / "data/panel.sketch").unlink()
    assert desk.statuses() == ["skipped", "done", "skipped"]


def test_the_sketch_follows_the_job_file(desk):
    desk.edit("size = 40", "window = 50")
    desk.run()
    desk.edit("window = 50", "")
    assert desk.statuses() == ["skipped", "done", "done"]
    assert_optimal(desk.weights("out/2024-05-17.csv"), desk.returns[1:100])


def test_corrected_history_is_refused_unless_the_job_overwrites(desk):
    desk.run()
    desk.prices.iloc[30, 2] *= 1.05
    desk.deliver(0, 100)
    assert re.search(r"\[ingest\]: .*but the store has .* overwrite = true$", desk.run().err)
    desk.edit('"vendor"', '"vendor"\noverwrite = true')
    assert desk.statuses() == ALL_DONE
    assert_optimal(desk.weights("out/2024-05-17.csv"), desk.prices.pct_change()[1:100])


def test_carried_weights_trade_once_for_each_new_bar(desk):
    desk.edit("size = 40", "window = 40")
    desk.add("carry_weights = true\nmax_turnover = 0.02")
    assert desk.statuses() == ALL_DONE
    assert "buys from cash" in desk.records()[0]["warnings"][0]
    held = desk.weights("out/2024-05-17.csv")
    assert_optimal(held, desk.returns[60:100])
    desk.deliver(100, 130)
    for flags in ([], ["--force"]):
        desk.statuses(*flags)
        assert (desk.weights("out/2024-06-28.csv") - held).abs().sum() == pytest.approx(0.02, 1e-5)


def test_trades_start_from_the_rounded_weights_or_from_a_new_book(desk):
    def previous(date):
        trades = pd.read_csv(desk.folder / f"trades/{date}.csv", index_col="asset")
        traded = trades["trade"].reindex(desk.prices.columns, fill_value=0.0)
        return (desk.weights(f"out/{date}.csv") - traded).to_numpy()

    desk.add('carry_weights = true\ndecimals = 2\ntrades = "trades/{date}.csv"')
    desk.run()
    desk.deliver(100, 120)
    desk.run()
    assert previous("2024-06-14") == pytest.approx(desk.weights("out/2024-05-17.csv"), abs=1e-12)
    desk.add('previous_weights = "book.csv"')
    for asset in (1, 2):
        (desk.folder / "book.csv").write_text(f"asset,weight\nA{asset},1\n")
        assert "starts from it" in desk.run().err
        assert previous("2024-06-14")[asset] == pytest.approx(1)
    desk.deliver(120, 130)
    desk.run()
    assert previous("2024-06-28") == pytest.approx(desk.weights("out/2024-06-14.csv"), abs=1e-12)


def test_several_mandates_a_frontier_and_a_backtest(desk):
    desk.edit("[optimize]", "[[optimize]]")
    desk.edit("size = 40", "window = 80")
    desk.add("""
[[optimize]]
name = "whole"
sketch = false
max_weight = 0.2
out = "out/whole.csv"
[frontier]
points = 3
max_weight = 0.2
out = "out/frontier.csv"
[backtest]
window = 60
every = "20d"
out = "out/backtest.parquet"
""")
    assert desk.statuses() == ["done"] * 6
    assert_optimal(desk.weights("out/whole.csv"), desk.returns[1:100])
    assert desk.records()[0]["steps"][3]["name"] == "whole"
    assert len(list((desk.folder / "out").iterdir())) == 4
    assert all(step["result"]["certified"] for step in desk.records()[0]["steps"][2:])
    assert desk.statuses() == ["skipped"] * 6


def test_a_failed_step_leaves_a_record_and_no_output(desk, monkeypatch):
    def out_of_space(*arguments, **options):
        raise OSError(28, "No space left on device")

    desk.add('previous_weights = { A1 = 1.0 }\ntrades = "out/trades.csv"')
    with monkeypatch.context() as patch:
        patch.setattr("mvdask.report.weights.write_weights", out_of_space)
        assert desk.run().status == 1
    assert not (desk.folder / "out").exists()
    [record] = desk.records()
    assert (record["status"], record["steps"][2]["status"]) == ("failed", "failed")
    assert "No space" in record["error"]
    assert desk.statuses() == SOLVED_AGAIN


def test_an_uncertified_answer_is_recorded_and_not_written(desk):
    desk.add("max_iterations = 1\npolish = false")
    assert desk.run().status == 1
    assert desk.records()[0]["gap"] > 1e-8
    assert not (desk.folder / "out").exists()


def test_an_overlapping_run_is_refused(desk):
    with JobState(load_job(desk.job)).lock():
        outcome = desk.run()
    assert outcome.status == 2
    assert "another process" in outcome.err
    assert not (desk.folder / "data").exists()


def test_a_killed_run_is_taken_up_where_it_stopped(desk):
    script = f"""
import os, signal
from mvdask.cli import main
from mvdask.jobs.solve_step import SolveStep
SolveStep.run = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main(["run", "-q", {str(desk.job)!r}])
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert desk.statuses() == SOLVED_AGAIN


def test_everything_may_be_at_a_url_and_no_credential_is_kept(desk, monkeypatch):
    memory, root = fsspec.filesystem("memory"), f"memory://{desk.folder}"
    for place in ('"data/', '"out/', '"vendor'):
        desk.edit(place, f'"{root}/{place[1:]}')
    desk.edit("[ingest]", f'records = "{root}/records"\n[ingest]')
    desk.add('[storage]\nsecret = "${JOB_SECRET}"\ntoken = "written-token"')
    monkeypatch.setenv("JOB_SECRET", "environment-secret")
    outcomes = []
    for start, stop in [(0, 100), (100, 105)]:
        memory.pipe(f"{root}/vendor/{start}.csv", desk.prices[start:stop].to_csv().encode())
        outcomes += [desk.run("--dry-run"), desk.run("--json")]
    assert outcomes[-1].json["steps"][0]["result"]["files_read"] == 1
    assert desk.statuses() == ALL_SKIPPED
    assert_optimal(desk.weights(f"{root}/out/2024-05-24.csv"), desk.returns[1:105])

    def quoting(*arguments, **options):
        raise RuntimeError(f"denied: {options['storage_options']} at s3://me:url-password@b/k")

    monkeypatch.setattr("mvdask.jobs.data_steps.sketch", wraps(mvdask.sketch)(quoting))
    desk.edit("size = 40", "size = 41")
    outcomes.append(desk.run())
    assert "denied" in outcomes[-1].err
    kept = repr([outcomes, memory.cat(memory.find(root))])
    for secret in ("environment-secret", "written-token", "url-password"):
        assert secret not in kept


def test_a_job_runs_on_the_scheduler_that_it_is_given(desk, client):
    desk.add("[cluster]\nclass = 'distributed.LocalCluster'\noptions = { name = 'private' }")
    assert desk.statuses("--scheduler", client.scheduler.address) == ALL_DONE
    [record] = desk.records()
    assert record["worker_threads"] == [1, 1]
    assert "private" not in json.dumps(record["cluster"])
    assert mvdask.Sketch.open(desk.folder / "data/panel.sketch").size == 40


def test_the_record_has_the_forecast(desk):
    desk.add("cross_validate = true")
    assert desk.statuses() == ALL_DONE
    right = mvdask.optimize(desk.prices[:100], max_weight=0.2, cross_validate=True)
    found = desk.records()[0]["steps"][-1]["result"]["forecast_volatility"]
    assert found == pytest.approx(right.forecast_volatility, rel=1e-4)
