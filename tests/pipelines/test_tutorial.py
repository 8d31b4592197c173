"""docs/tutorial.md's commands run as they stand, warn of nothing, and print what it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.needs import ROOT

TEXT = (ROOT / "docs" / "tutorial.md").read_text()
# What changes from run to run: times, passes, gaps at rounding level, and a record's name.
VARYING = re.compile(r"[\d.]+ (?:s|pass|passes)\b|\d\.\de-\d+|gap +0\b|-[-\d]+T[\d.]+Z")
NUMBER = re.compile(r"\d+\.\d+")


def steps():
    """Each command, and the output below it."""
    blocks = "".join(re.findall(r"```console\n(.*?)```", TEXT, re.DOTALL))
    return re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", blocks, re.MULTILINE)


def run_in(folder, commands):
    (folder.parent / "pipelines").symlink_to(ROOT / "pipelines")
    folder.mkdir()
    (folder / "nightly.toml").write_text(re.search(r"```toml\n(.*?)```", TEXT, re.DOTALL)[1])
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-ec", "\necho ====\n".join(commands)],
        cwd=folder,
        env=os.environ | {"PATH": path, "COLUMNS": "100"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower(), done.stderr
    return done.stdout.replace(f"{folder}/", "").split("====\n")


def test_the_tutorial(tmp_path):
    commands, shown = zip(*steps(), strict=True)
    printed = run_in(tmp_path / "tutorial", commands)
    for command, *texts in zip(commands, printed, shown, strict=True):
        got, wanted = (VARYING.sub("", text) for text in texts)
        assert NUMBER.sub("#", got).split() == NUMBER.sub("#", wanted).split(), command
        for ours, theirs in zip(NUMBER.findall(got), NUMBER.findall(wanted), strict=True):
            last_digit = 10.0 ** -len(theirs.partition(".")[2])
            assert float(ours) == pytest.approx(float(theirs), abs=1.1 * last_digit), command

    weights = pd.read_csv(tmp_path / "tutorial" / "weights.csv", index_col="asset").weight
    assert weights.sum() == pytest.approx(0, abs=1e-12) and weights.abs().max() <= 0.03
    assert weights.groupby(weights.index.str[:3]).sum().abs().max() <= 0.01 + 1e-12
