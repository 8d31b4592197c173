"""What a frontier, a desk's mandate and a backtest cost, against one plain `optimize`.

python benchmarks/mandates.py                          # the paper's size, in a temporary store
python benchmarks/mandates.py --store panel.zarr
python benchmarks/mandates.py --assets 1500 --periods 6000
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mvdask
from mvdask.panel.chunks import ChunkReader

POINTS, SECTORS, REBALANCES = 50, 30, 24
MOST_TIMES_PLAIN, MOST_READS = 3, 8


class Run(NamedTuple):
    result: Any
    seconds: float
    cpu_seconds: float
    # Bytes of the chunks read, over the panel's.
    reads: float


def measure(call: Callable[[], Any], panel_bytes: int, repeats: int) -> Run:
    """The run of median time. Chunks are counted where they are read, whole."""
    read, original, runs = list[int](), ChunkReader._chunk, []

    def counted(*arguments: Any) -> np.ndarray:
        chunk = original(*arguments)
        read.append(chunk.nbytes)
        return chunk

    ChunkReader._chunk = counted
    try:
        for _ in range(repeats):
            read.clear()
            wall, cpu = time.perf_counter(), time.process_time()
            result = call()
            spent = time.perf_counter() - wall, time.process_time() - cpu
            runs.append(Run(result, *spent, sum(read) / panel_bytes))
    finally:
        ChunkReader._chunk = original
    middle = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == middle)


def desk_mandate(assets: pd.Index) -> mvdask.Constraints:
    """Sectors of 2 to 4%, and half of a book of 200 equal holdings may be traded."""
    draws = np.random.default_rng(0)
    sectors = pd.Series(draws.integers(SECTORS, size=len(assets)), assets).map("sector {}".format)
    held = draws.choice(len(assets), min(200, len(assets)), replace=False)
    return mvdask.Constraints(
        groups=sectors,
        group_limits=dict.fromkeys(sectors.unique(), (0.02, 0.04)),
        previous_weights=pd.Series(1 / len(held), assets[held]),
        max_turnover=1.0,
    )


def report(store: str, device: str, repeats: int) -> None:
    panel = mvdask.open_panel(store)
    periods, assets = panel.shape
    every = periods // (2 * REBALANCES)
    window = periods - REBALANCES * every
    common = {"device": device, "target_quantile": 0.6}
    mandate = {"max_weight": 0.02, "constraints": desk_mandate(panel.indexes["asset"])}
    print(f"{assets:,} assets × {periods:,} bars; backtest windows of {window:,} bars")
    # Load the kernels and the solvers, and warm the page cache.
    mvdask.optimize(store, **common, **mandate)
    calls = {
        "optimize": lambda: mvdask.optimize(store, **common),
        f"frontier, {POINTS} points": lambda: mvdask.frontier(store, points=POINTS, device=device),
        f"2% cap, {SECTORS} sectors, turnover": lambda: mvdask.optimize(store, **common, **mandate),
        f"backtest, {REBALANCES} rebalances": lambda: mvdask.backtest(
            store, window=window, every=every, **common
        ),
    }
    print(f"{'':30}{'seconds':>9}{'× plain':>9}{'CPU ×':>7}{'reads':>7}{'gap':>9}  mark")
    plain = None
    for name, call in calls.items():
        is_backtest = name.startswith("backtest")
        run = measure(call, panel.nbytes, 1 if is_backtest else repeats)
        plain = plain or run
        ratio, cpu_ratio = run.seconds / plain.seconds, run.cpu_seconds / plain.cpu_seconds
        mark, is_met = f"at most {MOST_TIMES_PLAIN} × plain", ratio <= MOST_TIMES_PLAIN
        if is_backtest:
            mark, is_met = f"at most {MOST_READS} reads", run.reads <= MOST_READS
        verdict = "" if run is plain else f"{mark}: {'met' if is_met else 'MISSED'}"
        figures = f"{run.seconds:9.2f}{ratio:9.2f}{cpu_ratio:7.2f}{run.reads:7.2f}"
        print(f"{name:30}{figures}{run.result.gap:9.0e}  {verdict}")
        print("    " + ", ".join(f"{stage} {s:.2f}" for stage, s in run.result.seconds.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--store", help="an existing store from `mvdask synth`")
    parser.add_argument("--assets", type=int, default=5440)
    parser.add_argument("--periods", type=int, default=48_374)
    parser.add_argument("--device", default="auto", choices=["auto", "cpu", "cuda"])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="mvdask-bench-") as folder:
        store = options.store or f"{folder}/panel.zarr"
        if not options.store:
            mvdask.synth(store, assets=options.assets, periods=options.periods)
        report(store, options.device, options.repeats)


if __name__ == "__main__":
    main()
