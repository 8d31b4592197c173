"""Many questions of one panel: on a prepared panel, in a batch and as single calls."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mvdask
from benchmarks import harness, mandates, slow_disk

ACCOUNTS, AVERSIONS, SINGLES = 50, np.geomspace(2, 200, 12), 5


def another_cap(store: Path, read: float) -> list[str]:
    slow_disk.mount(latency=0)
    caps = (0.04, 0.03, 0.02, 0.015, 0.01)
    with mvdask.prepare(f"slow://{store}") as panel:
        mvdask.optimize(panel, max_weight=0.05, **mandates.TARGET)
        fetched = slow_disk.counts()["bytes"]
        shared = [
            harness.seconds(partial(mvdask.optimize, panel, max_weight=cap, **mandates.TARGET))
            for cap in caps
        ]
        fetched = slow_disk.counts()["bytes"] - fetched
    alone = [
        harness.seconds(partial(mvdask.optimize, store, max_weight=cap, **mandates.TARGET))
        for cap in caps
    ]
    return row("another cap", np.median(shared), np.median(alone), read, f"{fetched} bytes fetched")


def fifty_accounts(store: Path, read: float) -> list[str]:
    assets, draws = mvdask.open_panel(store).indexes["asset"], np.random.default_rng(0)
    accounts = {}
    for name in range(ACCOUNTS):
        held = draws.choice(assets, min(draws.integers(60, 200), len(assets)), replace=False)
        accounts[name] = {
            "max_weight": draws.uniform(0.02, 0.05),
            "constraints": mvdask.Constraints(
                previous_weights=pd.Series(1 / len(held), held),
                max_turnover=draws.uniform(0.2, 1.0),
            ),
        }
    return compared("50 accounts", mvdask.optimize_many, mvdask.optimize, store, accounts, read)


def risk_aversions(store: Path, read: float) -> list[str]:
    schedule = mandates.rebalances(store).keywords
    shared = {key: schedule[key] for key in ("window", "every")}
    shared["estimates"] = mvdask.Estimates(risk_model="factor")
    sweep = {
        aversion: shared | {"objective": mvdask.Objective(risk_aversion=aversion)}
        for aversion in AVERSIONS
    }
    return compared("12 risk aversions", mvdask.backtest_many, mvdask.backtest, store, sweep, read)


def compared(job: str, many, single, store: Path, options: dict, read: float) -> list[str]:
    """Time the batch, and some of its mandates alone, whose weights must be the batch's."""
    found, alone = [], []
    shared = harness.seconds(lambda: found.append(many(store, options)))
    for name in list(options)[:: -(-len(options) // SINGLES)]:
        alone.append(harness.seconds(lambda own=options[name]: found.append(single(store, **own))))
        np.testing.assert_allclose(found[-1].weights, found[0][name].weights, atol=1e-4)
    if not found[0].table.certified.all():
        raise RuntimeError(f"{job}: not all are certified")
    note = f"{found[0].passes:.1f} passes, {shared / np.mean(alone):.1f} times one"
    return row(job, shared, len(options) * np.mean(alone), read, note)


def row(job: str, shared: float, alone: float, read: float, note: str) -> list[str]:
    return [job, f"{shared:.2f}", f"{shared / read:.1f}", f"{alone / read:.1f}", note]


JOBS = {"cap": another_cap, "accounts": fifty_accounts, "sweep": risk_aversions}


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--only", default=",".join(JOBS), help="some of: %(default)s")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mvdask.MvdaskWarning)
    store = harness.simulated(options.scratch, *mandates.PAPER, options.scale)
    mvdask.optimize(store)

    def rows() -> Iterator[list[str]]:
        for name in options.only.split(","):
            read = harness.medians({"read": partial(harness.bare_read, store)}, 5)["read"]
            yield JOBS[name](store, read)

    harness.print_table(["job", "s", "bare reads", "as single calls", ""], rows())


if __name__ == "__main__":
    main()
