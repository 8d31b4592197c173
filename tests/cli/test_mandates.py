import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, Objective
from tests.mandates import named_returns

NAMES = ["000001", "NA", "=cmd()", "d"]
RETURNS = named_returns(5, 120, 4).set_axis(NAMES, axis=1)
FILES = {
    "bounds": "asset,min,max\n000001,,40%\nNA,0.05,\n",
    "groups": "\ufeffname;kind;land\r\nd;oil;US\r\nNA;oil;NA\r\n000001;IT;US\r\n=cmd();IT;NA\r\n",
    "group-limits": "group,max\nland:NA,0.45\n",
    "linear": "name,min,max,d,NA\nspread,0.02,,1,-1\n",
    "previous-weights": "'=cmd(),0.5\n000001,0.5\n",
    "expected-returns": '{"000001": 0.1, "NA": 0.05, "=cmd()": 0.08, "d": 0.02, "other": 1}',
}


@pytest.fixture
def panel(tmp_path):
    RETURNS.to_csv(tmp_path / "returns.csv")
    return tmp_path / "returns.csv"


def test_files_pose_the_same_mandate_as_python(cli, panel, tmp_path):
    flags = ["--risk-aversion", 4, "--max-turnover", 0.5, "--trading-cost", 0.001]
    flags += ["--half-life", "8w", "--shrinkage", "ledoit-wolf", "--trades", tmp_path / "t.csv"]
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
        flags += [f"--{name}", tmp_path / name]
    run = cli("optimize", panel, *flags, "--json")
    right = mvdask.optimize(
        RETURNS,
        min_weight={"NA": 0.05},
        max_weight={"000001": 0.4},
        objective=Objective(risk_aversion=4),
        constraints=Constraints(
            linear={
                "land": {"max": 0.45, "NA": 1, "=cmd()": 1},
                "s": {"min": 0.02, "d": 1, "NA": -1},
            },
            previous_weights={"=cmd()": 0.5, "000001": 0.5},
            max_turnover=0.5,
            trading_cost=0.001,
        ),
        estimates=Estimates(
            expected_returns=pd.Series([0.1, 0.05, 0.08, 0.02], NAMES),
            half_life=8 * 252 / 52,
            shrinkage="ledoit-wolf",
        ),
    )
    assert run.status == 0, run.err
    assert run.json["weights"] == pytest.approx(right.holdings.to_dict(), abs=1e-6)
    assert pd.read_csv(tmp_path / "t.csv")["trade"].abs().sum() == pytest.approx(right.turnover)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json"])
def test_written_weights_come_back_as_previous_weights(cli, panel, tmp_path, suffix):
    out = tmp_path / f"weights.{suffix}"
    assert cli("optimize", panel, "--out", out).status == 0
    assert cli("optimize", panel, "--previous-weights", out, "--json").json["turnover"] < 1e-12


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (["optimize", "--max-sharpe", "--test-start", "2020-05"], "Out of sample, 2020-05-01"),
        (["frontier", "--points", 4], "annual volatility"),
        (["backtest", "--window", "2mo", "--every", "1mo", "--trading-cost", 0.001], "drawdown"),
    ],
)
def test_each_command_prints_and_writes(cli, panel, tmp_path, arguments, shown):
    run = cli(*arguments, panel, "--out", tmp_path / "w.csv")
    assert run.status == 0 and shown in run.out and "(certified)" in run.out
    assert (tmp_path / "w.csv").exists() and cli(*arguments, panel, "--json").json["certified"]
    failed = cli(*arguments, panel, "--tolerance", 1e-18, "--out", tmp_path / "no.csv")
    assert failed.status == 1 and not (tmp_path / "no.csv").exists()


def test_a_backtest_resamples_under_another_name(cli, tmp_path):
    (1 + RETURNS).cumprod().to_csv(tmp_path / "prices.csv")
    flags = ["--window", 12, "--every", 4, "--resample", "1w", "--json"]
    assert cli("backtest", tmp_path / "prices.csv", *flags).json["periods_per_year"] == 52


@pytest.mark.parametrize(
    "text", [b"", b"a\nb\n", b"a,w\nd,1,2\n", b"\xff\xfe", b"{", b"d,1\nd,0\n"]
)
def test_a_bad_table_is_one_line_and_status_2(cli, panel, tmp_path, text):
    (tmp_path / "bad").write_bytes(text)
    run = cli("optimize", panel, "--previous-weights", tmp_path / "bad", "-q")
    assert run.status == 2 and run.err.startswith("error: previous_weights")
    assert run.err.count("\n") == 1
