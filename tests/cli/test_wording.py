"""An option is named as an argument in Python, a flag on the command line, and a key in a job."""

import ast
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import mvdask
from tests.oracles import random_returns

PACKAGE = Path(mvdask.__file__).parent
# Dask's own flags, which we pass to its commands.
DASK_FLAGS = {"--dashboard-address", "--host", "--interface", "--listen-address"}
# Stored ingestion summaries hold these, and notes.py rewrites them when it shows them.
STORED = {("notes.py", f) for f in ("--duplicates", "--every", "--max-move", "--no-percent")}


def strings(path):
    """Every string in a module but its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [node for node in nodes if isinstance(node, ast.Constant)]
    return [c.value for c in constants if isinstance(c.value, str) and c not in docstrings]


def test_no_message_outside_the_command_line_holds_a_flag():
    found = [
        (path.name, flag)
        for path in PACKAGE.rglob("*.py")
        if path.relative_to(PACKAGE).parts[0] != "cli"
        for text in strings(path)
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", re.sub(r"`mvdask [^`]*`", "", text))
        if flag not in DASK_FLAGS and (path.name, flag) not in STORED
    ]
    assert not found


def test_one_error_in_python_on_the_command_line_and_in_a_job(cli, tmp_path):
    store, job = tmp_path / "panel.zarr", tmp_path / "job.toml"
    job.write_text('store = "panel.zarr"\n[synth]\nassets = 3\nperiods = 9\n')
    assert cli("run", job).status == 0
    with pytest.raises(mvdask.InputError, match="exists: pass `overwrite=True` to replace it"):
        mvdask.synth(store, assets=3, periods=9)
    again = cli("synth", "--assets", 3, "--periods", 9, "--out", store)
    assert "exists: pass --overwrite to replace it" in again.err
    job.write_text(job.read_text().replace("9", "10"))
    assert "exists: pass overwrite = true to replace it" in cli("run", job).err
    record = json.loads(max(tmp_path.glob("records/job-*")).read_text())
    assert "exists: pass overwrite = true to replace it" in record["error"]


def test_warnings_and_notices_name_flags_and_keys(cli, tmp_path):
    pd.DataFrame(random_returns(0, 30, 3)).add_prefix("A").to_csv(tmp_path / "r.csv", index=False)
    printed = cli("optimize", tmp_path / "r.csv", "--rank", 2).err
    assert "of --method exact: use --method str, or --shrinkage" in printed
    assert "set --periods-per-year" in printed
    job = tmp_path / "job.toml"
    job.write_text('store = "p.zarr"\n[ingest]\nsources = "r.csv"\n[optimize]\nrank = 2\n')
    outcome = cli("run", job, "--json")
    assert 'of method = "exact": use method = "str", or shrinkage' in outcome.err
    assert 'use method = "str", or shrinkage' in outcome.json["warnings"][-1]
    assert "set periods_per_year" in outcome.err and "--" not in outcome.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("backtest x --window 9 --every 9 --resample 7min", "--resample cannot be '7min'"),
        ("backtest x --window 9 --every 7mins", "--every '7mins' is not"),
        ("optimize x --every 7min", "--every cannot be '7min'"),
        ("optimize x --every `mine`", "--every cannot be '`mine`'"),
    ],
)
def test_the_running_commands_flag_is_named_and_users_text_stays(cli, words, message):
    assert message in cli(*words.split()).err
