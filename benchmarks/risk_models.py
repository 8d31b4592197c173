"""The volatility that followed each risk model's portfolio of least variance, on real panels.

Every contender gets the same windows and the same assets, and its shares are then held until the
next rebalance, with no costs. Nothing is timed.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import mvdask
from benchmarks import harness

Bounds = tuple[float, float]
Contender = Callable[[pd.DataFrame, Bounds], pd.Series]
LONG_ONLY, WITHIN_5 = (0.0, 1.0), (-0.05, 0.05)


class Case(NamedTuple):
    file: str
    bounds: Bounds
    # In trading dates.
    window: int
    every: int
    # The whole number of bars that is nearest to a sixth of a day.
    horizon: int


CASES = {
    "A-shares, long only": Case("ashare_15min.parquet", LONG_ONLY, 120, 20, 3),
    "A-shares, ±5%": Case("ashare_15min.parquet", WITHIN_5, 120, 20, 3),
    "crypto, long only": Case("crypto_1h.parquet", LONG_ONLY, 90, 30, 4),
}


def with_mvdask(estimates: mvdask.Estimates, bars: pd.DataFrame, bounds: Bounds) -> pd.Series:
    return mvdask.optimize(
        bars, kind="returns", min_weight=bounds[0], max_weight=bounds[1], estimates=estimates
    ).weights


def with_skfolio(shrinks: bool, bars: pd.DataFrame, bounds: Bounds) -> pd.Series:
    from skfolio.moments import LedoitWolf
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    prior = EmpiricalPrior(covariance_estimator=LedoitWolf()) if shrinks else None
    model = MeanRisk(min_weights=bounds[0], max_weights=bounds[1], prior_estimator=prior)
    return pd.Series(model.fit(by_date(bars)).weights_, bars.columns)


def contenders(case: Case, has_peers: bool) -> dict[str, Contender]:
    ours = {
        "`sample`": mvdask.Estimates(),
        "Ledoit-Wolf": mvdask.Estimates(shrinkage="ledoit-wolf"),
        "`factor`": mvdask.Estimates(risk_model="factor"),
        "`blend`": mvdask.Estimates(risk_model="blend"),
        "`blend` with a horizon": mvdask.Estimates(risk_model="blend", horizon=case.horizon),
    }
    peers = {
        "skfolio's default, on daily closes": False,
        "skfolio's Ledoit-Wolf, on daily closes": True,
    }
    return {name: partial(with_mvdask, each) for name, each in ours.items()} | {
        name: partial(with_skfolio, each) for name, each in peers.items() if has_peers
    }


def by_date(bars: pd.DataFrame) -> pd.DataFrame:
    """The returns from close to close."""
    return (1 + bars.fillna(0.0)).groupby(pd.DatetimeIndex(bars.index).normalize()).prod() - 1


def windows(returns: pd.DataFrame, case: Case) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each window's bars and those that follow, for the assets that mvdask admits by default."""
    date = pd.factorize(pd.DatetimeIndex(returns.index).normalize())[0]
    for stop in range(case.window, date[-1] + 1, case.every):
        seen = returns[(stop - case.window <= date) & (date < stop)]
        assets = mvdask.optimize(seen, kind="returns").weights.index
        yield seen[assets], returns.loc[(stop <= date) & (date < stop + case.every), assets]


def held(weights: pd.Series, later: pd.DataFrame) -> np.ndarray:
    """The daily returns of shares that are bought and left alone."""
    wealth = np.append(1.0, (1 + by_date(later)).cumprod() @ weights)
    return wealth[1:] / wealth[:-1] - 1


def volatilities(file: Path, case: Case, has_peers: bool) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        mvdask.ingest(file, store := f"{folder}/panel.zarr")
        returns = xr.open_zarr(store)["returns"].to_pandas().astype(float)
        a_year = mvdask.optimize(store).periods_per_year
    dates_a_year = a_year / returns.groupby(returns.index.normalize()).size().median()
    solvers = contenders(case, has_peers)
    daily: dict[str, list[float]] = {name: [] for name in solvers}
    for seen, later in windows(returns, case):
        print(f"{file.name}: {seen.shape[1]:,} assets to {seen.index[-1]}", file=sys.stderr)
        for name, solve in solvers.items():
            daily[name].extend(held(solve(seen, case.bounds), later))
    return {name: np.std(each, ddof=1) * dates_a_year**0.5 for name, each in daily.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", type=Path, help="the folder that holds the two panels")
    parser.add_argument("--no-peers", action="store_true", help="leave out skfolio, which is slow")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mvdask.MvdaskWarning)
    table = pd.DataFrame(
        {
            name: volatilities(given.panels / case.file, case, not given.no_peers)
            for name, case in CASES.items()
        }
    )
    rows = [[name, *(f"{value:.2%}" for value in row)] for name, row in table.iterrows()]
    harness.print_table(["risk model", *CASES], rows)


if __name__ == "__main__":
    main()
