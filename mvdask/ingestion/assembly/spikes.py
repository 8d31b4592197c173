"""Finds the two legs of a bad price, so that `max_move` can remove the price and not one leg."""

from __future__ import annotations

import numpy as np

from mvdask.stream.suspects import SPIKE_BARS

# The legs are at most `SPIKE_BARS` of the asset's own returns apart, and this many bars.
REACH = 20
# Twice the reach, to tell a first leg from the second leg of an earlier spike.
LOOK_BACK = 2 * REACH


def is_notable(returns: np.ndarray, limit: float) -> np.ndarray:
    """Whether a return could be a leg: it is half as large as `limit` in logarithms, or more."""
    ratio = np.sqrt(1 + limit)
    return (returns > ratio - 1) | (returns < 1 / ratio - 1)


def without_bad_prices(returns: np.ndarray, limit: float, stored: int = 0) -> np.ndarray:
    """These (time, asset) returns with none above `limit` in size, and no half of a spike.

    A spike's first leg becomes missing, and its second becomes the return across both. The first
    `stored` rows cannot change, so a spike whose first leg was kept there keeps its second too.
    """
    is_large = np.abs(returns) > limit
    cleaned = np.where(is_large, np.nan, returns)
    columns, rows = np.nonzero((is_notable(returns, limit) & (returns > -1)).T)
    logs = np.log1p(returns[rows, columns])
    apart = np.diff(np.cumsum(~np.isnan(returns), axis=0, dtype=np.int32)[rows, columns])
    net, larger = logs[:-1] + logs[1:], np.maximum(np.abs(logs[:-1]), np.abs(logs[1:]))
    large = is_large[rows, columns]
    pairs = np.flatnonzero(
        (np.diff(columns) == 0)
        & (np.diff(rows) <= REACH)
        & (apart <= SPIKE_BARS)
        & (large[:-1] | large[1:])
        # Legs with other prices between them must cancel more nearly.
        & (np.abs(net) < larger / np.where(apart == 1, 2, 4))
        & (net <= np.log1p(limit))
    )
    # A move is a leg of one spike only: of a run of overlapping pairs, take every other one.
    starts = np.maximum.accumulate(np.where(np.diff(pairs, prepend=-2) > 1, pairs, 0))
    pairs = pairs[(pairs - starts) % 2 == 0]
    first, second, column = rows[pairs], rows[pairs + 1], columns[pairs]
    is_kept = (first < stored) & ~large[pairs]
    cleaned[first, column] = np.nan
    cleaned[second, column] = np.where(is_kept, returns[second, column], np.expm1(net[pairs]))
    return cleaned
