"""What each kind of job costs, in bare reads of its store. Each runs in a process of its own.

With `--against DIR`, the jobs that another checkout of mvdask can do are timed there too.
"""

from __future__ import annotations

import json
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mvdask
from benchmarks import harness

SECTORS, REBALANCES = 30, 24
PAPER, WIDE = (harness.PAPER_ASSETS, harness.PAPER_PERIODS), (50_000, 20_000)
TARGET = {"target_quantile": 0.6}
WITHIN_2 = {"min_weight": -0.02, "max_weight": 0.02}
# A job longer than this many seconds is timed once after its first run, and any other three times.
LONG_SECONDS = 10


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


def long_short(store: Path) -> Callable[..., Any]:
    limits = mvdask.Constraints(max_gross=1.6)
    return partial(mvdask.optimize, store, constraints=limits, **WITHIN_2, **TARGET)


def best_sharpe(store: Path) -> Callable[..., Any]:
    aim = mvdask.Objective(max_sharpe=True)
    return partial(long_short(store), objective=aim, max_weight=0.05, target_quantile=None)


def with_sectors(store: Path) -> Callable[..., Any]:
    limits = desk_mandate(mvdask.open_panel(store).indexes["asset"])
    return partial(mvdask.optimize, store, max_weight=0.02, constraints=limits, **TARGET)


def neutral(store: Path) -> Callable[..., Any]:
    """A day's rebalance: the signal has changed a little since the book was built."""
    assets, draws = mvdask.open_panel(store).indexes["asset"], np.random.default_rng(0)
    old, news = draws.normal(0, 0.02, (2, len(assets)))
    sectors = desk_mandate(assets).groups
    book = partial(mvdask.Constraints, budget=0, groups=sectors, max_gross=2)
    book = partial(book, group_limits=dict.fromkeys(set(sectors), (-0.01, 0.01)))

    def call(signal: np.ndarray, limits: mvdask.Constraints) -> Callable[..., Any]:
        estimates = mvdask.Estimates(expected_returns=pd.Series(signal, assets))
        aim = {"objective": mvdask.Objective(risk_aversion=20), "estimates": estimates}
        return partial(mvdask.optimize, store, constraints=limits, **aim, **WITHIN_2)

    held = call(old, book())().weights
    return call(0.9 * old + 0.44 * news, book(previous_weights=held, max_turnover=0.5, impact=0.05))


def fifty_holdings(store: Path) -> Callable[..., Any]:
    """On a factor model that is built beforehand."""
    panel, model = mvdask.open_panel(store), mvdask.risk_model(store)
    means = panel.mean("time").to_pandas() * mvdask.optimize(store).periods_per_year
    estimates = mvdask.Estimates(risk_model=model, expected_returns=means)
    limits = mvdask.Constraints(max_holdings=50)
    return partial(mvdask.optimize, estimates=estimates, constraints=limits, **TARGET)


def rebalances(store: Path) -> Callable[..., Any]:
    periods = len(mvdask.open_panel(store))
    every = periods // (2 * REBALANCES)
    window = periods - REBALANCES * every
    return partial(mvdask.backtest, store, window=window, every=every, **TARGET)


def blend_rebalances(store: Path) -> Callable[..., Any]:
    return partial(rebalances(store), estimates=mvdask.Estimates(risk_model="blend"))


def weekly_neutral(store: Path) -> Callable[..., Any]:
    """A book that buys the week's losers and sells its winners, at a volatility of 5%."""
    bars = mvdask.open_panel(store).to_pandas()
    weeks = bars.groupby(bars.index.normalize()).sum().rolling(5).sum().dropna()
    signal = 0.2 * (0.5 - weeks.rank(axis=1, pct=True))
    return partial(
        mvdask.backtest,
        store,
        window="120d",
        every="1w",
        objective=mvdask.Objective(target_volatility=0.05),
        constraints=mvdask.Constraints(budget=0),
        estimates=mvdask.Estimates(risk_model="blend", expected_returns=signal),
        **WITHIN_2,
    )


def plain(**options: Any) -> Callable[[Path], Callable[..., Any]]:
    return lambda store: partial(mvdask.optimize, store, **options)


# Each job's panel, and what prepares its call.
JOBS: dict[str, tuple[tuple[int, int] | str, Callable[[Path], Callable[..., Any]]]] = {
    "long only": (PAPER, plain(**TARGET)),
    "long only cross-validated": (PAPER, plain(cross_validate=True, **TARGET)),
    "sectors and turnover": (PAPER, with_sectors),
    "130/30": (PAPER, long_short),
    "all held": (PAPER, plain(**WITHIN_2, **TARGET)),
    "wide 130/30": (WIDE, long_short),
    "best Sharpe ratio": ("us_daily", best_sharpe),
    "factor model": (PAPER, lambda store: partial(mvdask.risk_model, store)),
    "blend all held": (
        PAPER,
        lambda store: partial(
            plain(**WITHIN_2, **TARGET)(store), estimates=mvdask.Estimates(risk_model="blend")
        ),
    ),
    "neutral": (PAPER, neutral),
    "risk parity": (
        PAPER,
        lambda store: plain(objective=mvdask.Objective(risk_parity=True))(store),
    ),
    "factor model with 50 holdings": (PAPER, fifty_holdings),
    "frontier": (PAPER, lambda store: partial(mvdask.frontier, store, points=50)),
    "backtest": (PAPER, rebalances),
    "blend backtest": (PAPER, blend_rebalances),
    "weekly neutral blend backtest": ("ashare_15min", weekly_neutral),
}


def store_of(panel: tuple[int, int] | str, scratch: Path, scale: float) -> Path:
    if not isinstance(panel, str):
        return harness.simulated(scratch, *panel, scale)
    if not (store := scratch / f"{panel}-whole.zarr").exists():
        mvdask.ingest(next(harness.REAL_PANELS.glob(f"{panel}.*")), store)
    return store


def measure(name: str, store: Path, device: str) -> dict[str, float]:
    call, results = partial(JOBS[name][1](store), device=device), []
    first = harness.seconds(lambda: results.append(call()))
    peak, rounds = harness.peak_memory(), []
    harness.bare_read(store)
    for _ in range(1 if first > LONG_SECONDS else 3):
        reads = [harness.seconds(partial(harness.bare_read, store)) for _ in range(3)]
        rounds.append((harness.seconds(call), np.median(reads)))
    seconds, read = np.median(rounds, axis=0)
    passes, gap = getattr(results[0], "passes", np.nan), getattr(results[0], "gap", np.nan)
    return {"seconds": seconds, "read": read, "peak": peak, "passes": passes, "gap": gap}


def in_a_process(name: str, options: Any, checkout: Path | None = None) -> dict[str, float] | None:
    # The other checkout writes stores of its own, as it may not read ours.
    scratch = options.scratch / checkout.name if checkout else options.scratch
    flags = ["--one", name, "--scratch", scratch, "--scale", options.scale]
    first = f"sys.path.insert(0, {os.fspath(checkout or '.')!r}); import mvdask; sys.path.pop(0)"
    program = f"import sys; {first}; from benchmarks.mandates import main; main()"
    command = [sys.executable, "-c", program, *flags, "--device", options.device]
    # Apart, so that writing the store does not count in the peak.
    harness.watch([*command, "--prepare"])
    finished = harness.watch(command)
    if finished.status and not checkout:
        raise RuntimeError(finished.err)
    return None if finished.status else json.loads(finished.out)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--only", help=f"some of: {','.join(JOBS)}")
    parser.add_argument("--against", type=Path, help="another checkout of mvdask")
    parser.add_argument("--one", help="measure this job here, and print its figures as JSON")
    parser.add_argument("--prepare", action="store_true", help="with --one, only write its store")
    options = parser.parse_args()
    if options.one:
        warnings.simplefilter("ignore")
        store = store_of(JOBS[options.one][0], options.scratch, options.scale)
        print(json.dumps(options.prepare or measure(options.one, store, options.device)))
        return

    def row(name: str) -> list[str]:
        ours = in_a_process(name, options)
        theirs = options.against and in_a_process(name, options, options.against)
        assert ours
        return [
            *(name, f"{ours['seconds']:.2f}", f"{ours['seconds'] / ours['read']:.1f}"),
            *(f"{ours['passes']:.3g}", f"{ours['peak'] / 1e9:.2f}", f"{ours['gap']:.0e}"),
            f"{theirs['seconds']:.2f}" if theirs else "",
        ]

    has_panel = harness.REAL_PANELS.is_dir()
    names = [name for name, job in JOBS.items() if has_panel or not isinstance(job[0], str)]
    header = ["job", "s", "bare reads", "passes", "peak, GB", "gap", "the other checkout, s"]
    harness.print_table(header, map(row, options.only.split(",") if options.only else names))


if __name__ == "__main__":
    main()
