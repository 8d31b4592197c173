"""When a backtest rebalances, when its trades fill, and on which bars."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import inform
from mvdask.panel.durations import Duration
from mvdask.panel.timetable import Every, Lag


class Rebalance(NamedTuple):
    """Estimate on rows [first, stop), and trade before row `fill`. `until` is the next stop."""

    first: int
    stop: int
    until: int
    fill: int
    # The fills between `stop` and `until`, its own or earlier ones'.
    cuts: tuple[int, ...] = ()

    @property
    def legs(self) -> list[tuple[int, int]]:
        """Rows [stop, until), cut into runs in which nothing is traded."""
        return list(pairwise([self.stop, *self.cuts, self.until]))


def schedule(
    times: pd.Index, window: Duration, every: Every, expanding: bool, lag: Lag | None = None
) -> list[Rebalance]:
    """Rebalance at the times of `every` that have a whole window, and a bar after their fill."""
    starts = np.r_[-1, window.starts(times, np.arange(1, len(times))), -1]
    stops = every.stops(times, starts >= 0)
    fills = lag.fills(times, stops) if lag else stops
    stops, fills = stops[fills < len(times)], fills[fills < len(times)]
    if len(stops) == 0:
        options = "`window`, `every` or `lag`" if lag else "`window` or `every`"
        raise InputError(
            f"no bar is left to hold after the first window, in {len(times):,} bars from "
            f"{times[0]} to {times[-1]}: shorten {options}"
        )
    if not (is_latest := np.diff(fills, append=len(times)) > 0).all():
        inform(f"{(~is_latest).sum():,} rebalances are left out, as a later one fills with them")
    stops, fills = stops[is_latest], fills[is_latest]
    firsts = 0 * stops if expanding else starts[stops]
    if (stops - firsts).min() < 2:
        raise InputError("a covariance needs two periods or more: lengthen `window`")
    untils = np.append(stops[1:], len(times))
    within = zip(
        np.searchsorted(fills, stops, "right"), np.searchsorted(fills, untils), strict=True
    )
    return [
        Rebalance(int(first), int(stop), int(until), int(fill), tuple(fills[a:b].tolist()))
        for first, stop, until, fill, (a, b) in zip(
            firsts, stops, untils, fills, within, strict=True
        )
    ]
