import os
import subprocess
import sys

import pandas as pd
import pytest

from tests.oracles import random_returns

COMMANDS = {
    "optimize": [],
    "frontier": ["--points", 3],
    "backtest": ["--window", 60, "--every", 40],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.bdate_range("2024-01-01", periods=120, name="date")
    pd.DataFrame(random_returns(0, 120, 4), times, ["NA", "=A1", "007", "X"]).to_csv("returns.csv")
    (tmp_path / "held.csv").write_text("asset,weight\nX,1\n")
    (tmp_path / "folder.csv").mkdir()
    return tmp_path


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_writes_all_its_outputs(cli, folder, command):
    flags = ["--out", "a/w.csv", "--trades", "t.json", "--report", "r.html", "--decimals", 2]
    outcome = cli(command, "returns.csv", *COMMANDS[command], *flags, "--json")
    assert outcome.status == 0 and outcome.json["certified"]
    portfolios = {"optimize": 1, "frontier": 3, "backtest": 2}[command]
    weights = pd.read_csv("a/w.csv").weight
    assert weights.sum() == pytest.approx(portfolios) and weights.round(2).equals(weights)
    assert {"asset", "previous", "weight", "trade"} <= set(pd.read_json("t.json"))
    has_spectrum = 'id="spectrum"' in (folder / "r.html").read_text(encoding="utf-8")
    assert has_spectrum == (command != "backtest")


def test_todays_weights_may_replace_yesterdays(cli, folder):
    nightly = ["optimize", "returns.csv", "--min-weight", 0.1, "--previous-weights", "held.csv"]
    nightly += ["--out", "held.csv", "--trades", "t.csv"]
    assert cli(*nightly).status == 0 and len(pd.read_csv("t.csv")) == 4
    assert cli(*nightly).status == 0 and pd.read_csv("t.csv").trade.abs().sum() < 1e-9


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--out w.xlsx", "end its name in .csv, .parquet or .json"),
        ("--report r.pdf", "end its name in .html"),
        ("--trades folder.csv", "is a folder"),
        ("--out held.csv/w.csv", "not a writable folder"),
        ("--out memory://bucket/w.csv", "is a URL"),
        ("--out w.csv --trades ./w.csv", "also the file of --out"),
        ("--out returns.csv", "also an input"),
        ("--previous-weights held.csv --trades held.csv", "also an input"),
        ("--out w.csv --decimals 13", "from 1 to 12"),
        ("--decimals 2", "give one of them"),
    ],
)
def test_a_bad_output_is_refused_before_any_work(cli, folder, monkeypatch, command, flags, cause):
    monkeypatch.setattr("mvdask.runtime.cluster.connect", lambda _: pytest.fail("work began"))
    before = {file: file.stat().st_mtime_ns for file in folder.iterdir()}
    outcome = cli(command, "ret*.csv", *COMMANDS[command], *flags.split())
    assert (outcome.status, outcome.out) == (2, "") and cause in outcome.err
    assert {file: file.stat().st_mtime_ns for file in folder.iterdir()} == before


@pytest.mark.parametrize("streams", [["stdout"], ["stdout", "stderr"]])
def test_the_file_is_written_though_nobody_reads_the_output(folder, streams):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "mvdask", "optimize", "returns.csv", "--out", "w.csv"]
    subprocess.run(command, check=False, **dict.fromkeys(streams, writer))
    os.close(writer)
    assert pd.read_csv("w.csv").weight.sum() == pytest.approx(1)
