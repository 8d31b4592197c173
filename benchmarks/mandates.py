"""What a frontier, a desk's mandate and a backtest cost, against one plain `optimize`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import mvdask
from benchmarks import harness
from mvdask.panel.chunks import ChunkReader

POINTS, SECTORS, REBALANCES = 50, 30, 24


def bytes_read(call: Callable[[], object]) -> tuple[object, int]:
    """The result, and the bytes of the chunks that it took, each counted whole."""
    sizes, original = list[int](), ChunkReader._chunk

    def counted(*arguments: object) -> np.ndarray:
        chunk = original(*arguments)
        sizes.append(chunk.nbytes)
        return chunk

    with mock.patch.object(ChunkReader, "_chunk", counted):
        return call(), sum(sizes)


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
    calls = {
        "`optimize`": (plain, ""),
        f"frontier of {POINTS} points": (
            partial(mvdask.frontier, store, points=POINTS, device=options.device),
            "ratio of 3 or less",
        ),
        f"2% cap, {SECTORS} sectors, turnover limit": (
            partial(plain, max_weight=0.02, constraints=desk_mandate(panel.indexes["asset"])),
            "ratio of 3 or less",
        ),
        f"backtest of {REBALANCES} rebalances": (
            partial(mvdask.backtest, store, window=window, every=every, **common),
            "8 reads or fewer",
        ),
    }
    times = harness.medians({name: call for name, (call, _) in calls.items()}, repeats=3)

    def rows() -> Iterator[list[str]]:
        for name, (call, mark) in calls.items():
            result, read = bytes_read(call)
            figures = (times[name], times[name] / times["`optimize`"], read / panel.nbytes)
            yield [name, *(f"{figure:.2f}" for figure in figures), f"{result.gap:.0e}", mark]

    print(f"backtest windows of {window:,} bars, every {every:,}")
    harness.print_table(["problem", "s", "ratio", "reads of the panel", "gap", "mark"], rows())


if __name__ == "__main__":
    main()
