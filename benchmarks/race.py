"""mvdask against skfolio, PyPortfolioOpt and NumPy with PIQP, from the same store to weights.

The target is the 0.6 quantile of the means. A real panel is stored with the assets that the data
rules keep, so that all solve the same problem. The true gap is measured from a lower bound that
NumPy and SciPy compute here from the best answer, with no code of mvdask's.
"""

from __future__ import annotations

import json
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import mvdask
from benchmarks import harness
from benchmarks.contenders import BOOKS, CONTENDERS, Book, read
from mvdask.panel.layout import Layout
from mvdask.panel.location import Location
from mvdask.panel.source import rows_per_block
from mvdask.panel.writer import commit, new_store, write_rows

LARGE_PANELS = ("ashare_15min", "us_daily", "crypto_1h")
SMALL_PANELS = ("us20_daily", "ftse_weekly_returns")
WARM_SECONDS = 20


def real_store(scratch: Path, name: str) -> Path:
    store = scratch / f"{name}.zarr"
    if not store.exists():
        path = next(harness.REAL_PANELS.glob(f"{name}.*"))
        with warnings.catch_warnings(action="ignore"):
            kept = mvdask.optimize(path).weights.index
        mvdask.ingest(path, whole := scratch / f"{name}-whole.zarr", overwrite=True)
        panel = mvdask.open_panel(whole).sel(asset=list(kept)).load()
        rows = min(rows_per_block(len(kept)), len(panel))
        layout = Layout(*panel.shape, rows, len(kept))
        with new_store(Location(store)) as location:
            written = {}
            for row in range(layout.row_chunks):
                values = panel.values[row * rows : (row + 1) * rows]
                written |= write_rows(location, layout, row, values)
            commit(location, layout, panel.get_index("time"), kept, {}, written)
    return store


def race(
    label: str, store: Path, book: str, device: str, limit: float, is_slow: bool
) -> Iterator[list[str]]:
    returns = read(str(store))
    mean = returns.mean(axis=0, dtype=np.float64)
    target = float(np.quantile(mean, 0.6))
    label = f"{label}, {returns.shape[1]:,} × {len(returns):,}"
    label, limits = label + (f", {book}" if BOOKS[book].gross else ""), BOOKS[book]
    del returns
    label, url = label + ", slow storage" * is_slow, "slow://" * is_slow + str(store)
    runs = {name: run(name, url, target, book, device, limit) for name in CONTENDERS}

    centred = read(str(store)) - mean
    answers = {name: np.array(each["weights"]) for name, each in runs.items() if "weights" in each}
    floor = max(lower_bound(centred, mean, target, limits, x) for x in answers.values())
    ours = runs["mvdask"]["warm"]
    for name, record in runs.items():
        if name not in answers:
            stopped = record["failure"].startswith("over")
            ratio = f"over {limit / ours:,.0f}" if stopped else ""
            yield [label, name, record["failure"], ratio, "", f"{record['peak'] / 1e9:.2f}", "", ""]
            continue
        x = answers[name]
        variance = ((centred @ x) ** 2).sum() / (len(centred) - 1)
        violation = max(
            *(abs(x.sum() - 1), limits.low - x.min(), x.max() - limits.high),
            *((target - mean @ x) / abs(target), np.abs(x).sum() - (limits.gross or np.inf)),
        )
        yield [
            label,
            name,
            f"{record['warm']:.3g}{'' if record['is_warm'] else '*'}",
            f"{record['warm'] / ours:.3g}",
            f"{record['whole']:.3g}",
            f"{record['peak'] / 1e9:.2f}",
            f"{1 - floor / variance:.0e}",
            f"{violation:.0e}",
        ]


def run(name: str, store: str, target: float, book: str, device: str, limit: float) -> dict:
    command = [sys.executable, "-m", "benchmarks.contenders", name, store, target, book, device]
    began = time.time()
    finished = harness.watch([*command, WARM_SECONDS], limit)
    lines = [json.loads(line) for line in finished.out.splitlines() if line[:1] in "{["]
    if not lines:
        error = finished.err.strip().rpartition("\n")[2].partition(":")[0].rpartition(".")[2]
        failure = f"over {limit:g}" if finished.status is None else f"failed ({error})"
        return {"failure": failure, "peak": finished.peak_bytes}
    record, warm = lines[0], lines[1] if lines[1:] else []
    return record | {
        "whole": record["done_at"] - began,
        "warm": statistics.median(warm or [record["first"]]),
        "is_warm": bool(warm),
    }


def lower_bound(
    centred: np.ndarray, mean: np.ndarray, target: float, book: Book, x: np.ndarray
) -> float:
    """f(x) + min g'(y − x) over feasible y, which convexity puts below the optimum."""
    series = centred @ x
    variance = series @ series / (len(centred) - 1)
    gradient = 2 * (series @ centred) / (len(centred) - 1) / variance
    # Over the long and the short part of each weight: the budget, the target and gross exposure.
    signs = np.repeat([1.0, -1.0], len(x))
    cost, caps = signs * np.tile(gradient, 2), np.where(signs > 0, book.high, -book.low)
    rows = np.array([signs * np.tile(target - mean, 2) / abs(target), signs**2])
    most = np.array([0, book.gross or 2])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    plan = linprog(cost, rows, most, signs[None], [1], np.c_[0 * caps, caps], options=tight)
    # Any multipliers give a true bound, however well the LP was solved.
    prices, budget = np.maximum(-plan.ineqlin.marginals, 0.0), plan.eqlin.marginals[0]
    least = np.minimum(cost + prices @ rows - budget * signs, 0) @ caps + budget - prices @ most
    return variance * (1 + least - gradient @ x)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--limit", type=float, default=1200, help="seconds for each contender")
    parser.add_argument("--only", help="panels, such as 20,us_daily,1000:130/30,1000@slow")
    options = parser.parse_args()
    harness.compile_bytecode()
    names = ["20", "1000", "5440", "5440:130/30", "5440@slow"]
    if harness.REAL_PANELS.is_dir():
        names += [*LARGE_PANELS, *SMALL_PANELS]
    else:
        print(f"no real panels in {harness.REAL_PANELS}: racing on simulated ones alone")

    def rows() -> Iterator[list[str]]:
        for entry in options.only.split(",") if options.only else names:
            name, _, book = entry.removesuffix("@slow").partition(":")
            if name.isdigit():
                shape = (int(name), harness.PAPER_PERIODS)
                label, store = (
                    "simulated",
                    harness.simulated(options.scratch, *shape, options.scale),
                )
            else:
                label, store = name, real_store(options.scratch, name)
            # The kernels' one compilation belongs to the install.
            mvdask.optimize(store, device=options.device)
            how = options.device, options.limit, entry.endswith("@slow")
            yield from race(label, store, book or "long only", *how)

    header = [
        "panel",
        "library",
        "warm, s",
        "over ours",
        "process, s",
        "peak, GB",
        "gap",
        "violation",
    ]
    harness.print_table(header, rows())
    print("\n* the first run, imports included: too slow to repeat")


if __name__ == "__main__":
    main()
