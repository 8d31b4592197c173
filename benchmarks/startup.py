"""Whole processes on a small file: `mvdask --help`, and `optimize` against PyPortfolioOpt."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks import harness

PEER_SCRIPT = """
import sys
import pandas as pd
from pypfopt import EfficientFrontier
returns = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).pct_change().iloc[1:]
returns = returns.loc[:, returns.notna().mean() >= 0.9].fillna(0)
print(EfficientFrontier(None, 252 * returns.cov()).min_volatility())
"""


def main() -> None:
    options = harness.arguments(__doc__).parse_args()
    harness.compile_bytecode()
    mvdask, prices = (
        Path(sys.executable).with_name("mvdask"),
        harness.REAL_PANELS / "us20_daily.csv",
    )
    if not prices.exists():
        sys.exit(f"{prices} is missing: put a wide CSV file of daily prices there")
    commands = {
        "`python -c pass`": [sys.executable, "-c", "pass"],
        "`mvdask --help`": [mvdask, "--help"],
        "`mvdask optimize us20_daily.csv`": [mvdask, "optimize", prices]
        + (["--device", "cuda"] if options.device == "cuda" else []),
        "a PyPortfolioOpt script for the same": [sys.executable, "-c", PEER_SCRIPT, prices],
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    times = harness.medians({name: partial(run, each) for name, each in commands.items()}, 7)
    harness.print_table(["process", "s"], [[name, f"{value:.2f}"] for name, value in times.items()])


if __name__ == "__main__":
    main()
