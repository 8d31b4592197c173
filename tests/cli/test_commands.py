import subprocess
import sys

import pandas as pd
import pytest

from tests.oracles import centred_factor, least_variance, random_returns

FIELDS = "weights mean variance annual_return annual_volatility gap certified passes assets periods"
FIELDS += " periods_per_year excluded method device seconds"


@pytest.fixture
def returns_csv(tmp_path):
    frame = pd.DataFrame(random_returns(0, 80, 3), pd.bdate_range("2024-01-01", periods=80))
    frame.set_axis(["=cmd()", "000001", "NA"], axis=1).to_csv(tmp_path / "returns.csv")
    return tmp_path / "returns.csv"


def test_json_is_all_that_is_printed(cli, returns_csv):
    run = cli("optimize", returns_csv, "--json")
    assert run.status == 0 and set(FIELDS.split()) <= set(run.json)
    right = least_variance(centred_factor(random_returns(0, 80, 3))[0])[0]
    assert run.json["weights"] == pytest.approx(
        dict(zip(["=cmd()", "000001", "NA"], right, strict=True)), abs=1e-6
    )
    assert "returns" in run.err


def test_names_stay_text_in_the_weights_file(cli, returns_csv, tmp_path):
    assert cli("optimize", returns_csv, "--out", tmp_path / "w.csv").status == 0
    saved = pd.read_csv(tmp_path / "w.csv", dtype={"asset": str}, keep_default_na=False)
    assert set(saved.asset) == {"'=cmd()", "000001", "NA"}
    assert saved.weight.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "arguments",
    [
        ["optimize", "{store}", "--target-return", "90"],
        ["optimize", "{store}", "--max-weight", "0.0001"],
        ["optimize", "{store}", "--start", "2030-01-01"],
        ["optimize", "{store}", "--sketch-size", "0"],
        ["optimize", "{store}", "--method", "fast"],
        ["optimize", "{store}", "--memory-limit", "lots"],
        ["optimize", "{store}/nothing"],
        ["optimize", "{empty}"],
        ["info", "{empty}"],
        ["synth", "--assets", "2", "--periods", "9", "--out", "{store}"],
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, market_store, tmp_path, arguments):
    run = cli(*(each.format(store=market_store, empty=tmp_path) for each in arguments))
    assert (run.status, run.out) == (2, "")
    assert run.err.splitlines()[-1].startswith("error: ") and run.err.count("error") == 1


def test_an_uncertified_run_is_status_1_and_writes_no_weights(cli, market_store, tmp_path):
    out = tmp_path / "w.csv"
    run = cli("optimize", market_store, "--tolerance", 1e-17, "--json", "--out", out)
    assert (run.status, run.json["certified"], out.exists()) == (1, False, False)


def test_synth_then_info(cli, tmp_path):
    assert cli("synth", "--assets", 7, "--periods", 480, "--out", tmp_path / "p").status == 0
    facts = cli("info", tmp_path / "p", "--json").json
    assert (facts["assets"], facts["periods"], facts["periods_per_year"]) == (7, 480, 11_712)


def test_the_demo_runs_on_a_loopback_cluster():
    command = [sys.executable, "-m", "mvdask", "demo", "--assets", "1200", "--periods", "1500"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "dashboard: http://127.0.0.1:" in run.stderr and "certify" in run.stderr
    assert "(certified)" in run.stdout and "Traceback" not in run.stderr


def test_help_imports_nothing_heavy():
    script = "import sys; from mvdask.cli import mvdask as m; m(['--help'], standalone_mode=False)"
    script += "; sys.exit(' '.join({'numpy', 'pandas', 'dask', 'rich'} & set(sys.modules)) or 0)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
