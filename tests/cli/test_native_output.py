"""What a compiled library prints does not reach `--json`."""

import json
import subprocess
import sys

import pytest

import mvdask

# HiGHS prints its line on few inputs, so this one prints as it does: through C's own buffer.
NOISY = """
import ctypes, sys
from mvdask.cli import main
from mvdask.solver import linear

solve = linear._cheapest
def noisy(*arguments):
    ctypes.CDLL(None).puts(b"HighsMipSolverData")
    print("called", file=sys.stderr)
    return solve(*arguments)
linear._cheapest = noisy
main(sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the C library has another name")
def test_json_stands_alone(tmp_path):
    mvdask.synth(store := tmp_path / "panel.zarr", assets=5, periods=60)
    flags = ["--min-weight", "-0.2", "--max-gross", "1.2", "--target-quantile", "0.5", "--json"]
    words = [sys.executable, "-c", NOISY, "optimize", store, *flags]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "called" in done.stderr
    assert json.loads(done.stdout)["certified"]
