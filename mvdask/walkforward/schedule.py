"""When a backtest rebalances, and on which bars."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.durations import Duration


class Rebalance(NamedTuple):
    """Estimate on rows [first, stop), and hold through rows [stop, until)."""

    first: int
    stop: int
    until: int


def schedule(
    times: pd.Index, window: Duration, every: Duration, expanding: bool
) -> list[Rebalance]:
    """Rebalance when a unit of `every` ends, from the first such time with a whole window."""
    ticks = every.ticks(times)
    stops = np.flatnonzero(np.diff(ticks) > 0) + 1
    starts = window.starts(times, stops)
    stops, starts = stops[starts >= 0], starts[starts >= 0]
    if len(stops) == 0:
        raise InputError(
            f"no bar is left to hold after the first window, in {len(times):,} bars from "
            f"{times[0]} to {times[-1]}: shorten `window` or `every`"
        )
    chosen = np.unique((ticks[stops] - ticks[stops[0]]) // int(every.count), return_index=True)[1]
    stops, starts = stops[chosen], 0 * starts[chosen] if expanding else starts[chosen]
    if (stops - starts).min() < 2:
        raise InputError("a covariance needs two periods or more: lengthen `window`")
    untils = [*stops[1:], len(times)]
    return [Rebalance(*map(int, rows)) for rows in zip(starts, stops, untils, strict=True)]
