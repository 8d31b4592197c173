"""Realised over target volatility of neutral books on two signals, plain and with `calibrate`.

Each signal is known at the close that trades on it. Nothing is timed. It exits with status 1 if a
calibrated book is outside the mark.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import mvdask
from benchmarks import harness
from benchmarks.risk_models import by_date

TARGET, BOUND, MARK = 0.05, 0.02, (0.85, 1.2)
# The dates that pass before the risk is measured.
LEARNING_DATES = 20
# The sign of each signal, and the dates of return that it rests on.
SIGNALS = {"reversal": (-1, 5), "momentum": (1, 60)}


class Case(NamedTuple):
    file: str
    window: str
    every: str


CASES = {
    "A-shares": Case("ashare_15min.parquet", "60d", "5d"),
    "crypto": Case("crypto_1h.parquet", "90d", "10d"),
    "US stocks": Case("us_daily.parquet", "250d", "10d"),
}


def signal(daily: pd.DataFrame, sign: int, dates: int) -> pd.DataFrame:
    """Expected returns from −5% to 5% a year, by each asset's rank in return over so many dates."""
    past = np.log1p(daily.clip(lower=-0.999)).rolling(dates, min_periods=1).sum()
    return 0.1 * sign * (past.rank(axis=1, pct=True) - 0.5)


def realised_over_target(found: mvdask.Backtest) -> float:
    bars = found.returns[["portfolio"]]
    daily = by_date(bars).portfolio
    dates_a_year = found.periods_per_year * len(daily) / len(bars)
    return float(daily.iloc[LEARNING_DATES:].std() * dates_a_year**0.5 / TARGET)


def ratios(file: Path, case: Case, model: str) -> tuple[int, dict[str, float]]:
    """The number of rebalances, and each book's ratio by its heading."""
    with tempfile.TemporaryDirectory() as folder:
        mvdask.ingest(file, store := f"{folder}/panel.zarr")
        returns = xr.open_zarr(store)["returns"].to_pandas().astype(float)
        daily = by_date(returns)
        daily.index = returns.index.to_series().groupby(returns.index.normalize()).max()
        mandates = {
            f"{name}, {how}": {"expected_returns": signal(daily, *rule), "calibrate": is_on}
            for name, rule in SIGNALS.items()
            for how, is_on in (("plain", False), ("calibrated", True))
        }
        found = mvdask.backtest_many(
            store,
            mandates,
            window=case.window,
            every=case.every,
            # Frozen holdings of dead coins would in time exceed the target by themselves.
            delist_after="10d",
            min_weight=-BOUND,
            max_weight=BOUND,
            objective=mvdask.Objective(target_volatility=TARGET),
            constraints=mvdask.Constraints(budget=0),
            estimates=mvdask.Estimates(risk_model=model),
        )
    results = {name: found[name] for name in mandates}
    for name, result in results.items():
        for message in result.warnings:
            print(f"{file.name}, {name}: {message}", file=sys.stderr)
    return len(result.weights), {name: realised_over_target(each) for name, each in results.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", type=Path, help="the folder that holds the three panels")
    parser.add_argument("--risk-model", default="factor", choices=["factor", "blend", "sample"])
    parser.add_argument("--only", choices=CASES, help="one panel")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mvdask.MvdaskWarning)
    rows, calibrated = [], []
    for name in [given.only] if given.only else CASES:
        count, found = ratios(given.panels / CASES[name].file, CASES[name], given.risk_model)
        rows.append([name, str(count), *(f"{ratio:.2f}" for ratio in found.values())])
        calibrated += [ratio for book, ratio in found.items() if book.endswith("calibrated")]
    harness.print_table(["realised over target", "rebalances", *found], rows)
    if not all(MARK[0] <= ratio <= MARK[1] for ratio in calibrated):
        sys.exit(f"a calibrated book is outside {MARK[0]} to {MARK[1]}")


if __name__ == "__main__":
    main()
