"""What a frontier, a desk's mandate and a backtest cost, against one plain `optimize`."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import mvdask
from benchmarks import harness

POINTS, SECTORS, REBALANCES = 50, 30, 24
MOST_TIMES_PLAIN, MOST_READS = 3, 8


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


def main() -> None:
    options = harness.arguments(__doc__).parse_args()
    shape = (harness.PAPER_ASSETS, harness.PAPER_PERIODS)
    store = harness.simulated(options.scratch, *shape, options.scale)
    panel = mvdask.open_panel(store)
    every = len(panel) // (2 * REBALANCES)
    window = len(panel) - REBALANCES * every
    common = {"device": options.device, "target_quantile": 0.6}
    plain = partial(mvdask.optimize, store, **common)
    backtest = f"backtest of {REBALANCES} rebalances"
    calls = {
        "`optimize`": plain,
        f"frontier of {POINTS} points": partial(
            mvdask.frontier, store, points=POINTS, device=options.device
        ),
        f"2% cap, {SECTORS} sectors, turnover limit": partial(
            plain, max_weight=0.02, constraints=desk_mandate(panel.indexes["asset"])
        ),
        backtest: partial(mvdask.backtest, store, window=window, every=every, **common),
    }
    gaps, reads = {}, {}

    def run(name: str) -> None:
        with harness.reads_of_returns() as lengths:
            gaps[name] = calls[name]().gap
        reads[name] = sum(lengths) / panel.nbytes

    times = harness.medians({name: partial(run, name) for name in calls}, repeats=3)
    rows = []
    for name, call in calls.items():
        ratio = times[name] / times["`optimize`"]
        mark, is_met = f"ratio of {MOST_TIMES_PLAIN} or less", ratio <= MOST_TIMES_PLAIN
        if name == backtest:
            mark, is_met = f"{MOST_READS} reads or fewer", reads[name] <= MOST_READS
        verdict = "" if call is plain else f"{mark}: {'met' if is_met else 'MISSED'}"
        figures = (f"{figure:.2f}" for figure in (times[name], ratio, reads[name]))
        rows.append([name, *figures, f"{gaps[name]:.0e}", verdict])
    print(f"backtest windows of {window:,} bars, every {every:,}")
    harness.print_table(["problem", "s", "ratio", "reads of the panel", "gap", "mark"], rows)


if __name__ == "__main__":
    main()
