"""Minimum positions on Frangioni and Gentile's published problems, and on larger ones alike.

Each row gives the CPU seconds of `mvdask.solve`, and its value and bound against the best known.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import mvdask
from benchmarks import harness


class Instance(NamedTuple):
    name: str
    covariance: np.ndarray
    mean: np.ndarray
    target: float
    # A row for each asset: the least and the most that it may be held at.
    sizes: np.ndarray
    best_known: float = np.nan

    def solve(self, max_holdings: int | None = None) -> mvdask.Portfolio:
        least = self.sizes[:, 0]
        return mvdask.solve(
            self.mean,
            covariance=self.covariance,
            target_mean=self.target,
            max_weight=self.sizes[:, 1],
            constraints=mvdask.Constraints(min_position=least, max_holdings=max_holdings),
        )


def published(folder: Path) -> Iterator[Instance]:
    for name, best in pd.read_csv(folder / "best.csv", index_col=0).best_known.items():
        path = folder / name
        yield Instance(
            name,
            np.loadtxt(path.with_suffix(".mat"), skiprows=1),
            np.loadtxt(path.with_suffix(".txt"), skiprows=1, usecols=0),
            float(path.with_suffix(".rho").read_text().split()[0]),
            np.loadtxt(path.with_suffix(".bds")),
            best,
        )


def generated(assets: int, seed: int) -> Instance:
    """With the published problems' ranges."""
    draws = np.random.default_rng([assets, seed])
    upper = np.triu(draws.integers(1, 11, (assets, assets)), 1)
    covariance = upper + upper.T + np.diag(draws.integers(10 * assets, 20 * assets, assets))
    sizes = draws.uniform([0.075, 0.375], [0.125, 0.425], (assets, 2))
    mean, target = draws.uniform(0.002, 0.01, assets), draws.uniform(0.002, 0.009)
    return Instance(f"generated {assets}, {seed}", 1.0 * covariance, mean, target, sizes)


def row(instance: Instance, max_holdings: int | None = None) -> list[str]:
    started = time.process_time()
    found = instance.solve(max_holdings)
    seconds, bound = time.process_time() - started, found.variance * (1 - found.gap)
    shares = (each / instance.best_known - 1 for each in (found.variance, bound))
    return [
        *(instance.name, str(max_holdings or ""), f"{seconds:.1f}", f"{found.variance:.4f}"),
        *(f"{found.gap:.2%}", *("" if np.isnan(each) else f"{each:+.3%}" for each in shares)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=harness.REAL_PANELS.parent / "buy_in")
    parser.add_argument("--seeds", type=int, default=2, help="generated problems of each size")
    options = parser.parse_args()
    jobs = [(each, None) for each in published(options.data)] if options.data.is_dir() else []
    for assets in (300, 400):
        jobs += [(generated(assets, s), most) for s in range(options.seeds) for most in (None, 8)]
    header = ["problem", "most", "CPU s", "value", "gap", "value over best", "bound over best"]
    harness.print_table(header, (row(*job) for job in jobs))


if __name__ == "__main__":
    main()
