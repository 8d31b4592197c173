"""Prices to returns: which bars are kept, the returns between them, and the way back.

A panel in memory, a new store and an append all use this code, so they give the same returns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvdask.ingestion.assembly.rules import DataRules
from mvdask.ingestion.assembly.spikes import LOOK_BACK, REACH, is_notable, without_bad_prices
from mvdask.ingestion.notes import Notes
from mvdask.ingestion.parsing.bars import local_days
from mvdask.ingestion.parsing.times import UNDATED
from mvdask.notices import warn
from mvdask.panel.arrays import EMPTY_BARS
from mvdask.panel.calendar import grid_advice

THIN_BARS = "bars with prices for under a fifth as many assets as their day's busiest"
# The record of a return that `max_move` removed or changed. Stores keep these.
CUT = np.dtype([("time", "<i8"), ("column", "<i8"), ("value", "<f8")])
# Twice the relative rounding error of a stored return.
ROUNDING = 2.0**-23


class Surroundings(NamedTuple):
    """The returns before and after a block. The first `stored` rows are in the store already."""

    before: np.ndarray
    after: np.ndarray
    stored: int


def to_returns(
    values: np.ndarray,
    times: np.ndarray,
    last_prices: np.ndarray,
    rules: DataRules,
    around: Callable[[np.ndarray, np.ndarray], Surroundings] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The returns of a (time, asset) block of bars, and a `CUT` for each that `max_move` changed.

    `last_prices` holds each asset's last price before the block, and is updated to its end. If the
    block is part of a panel, `around` takes columns and their last prices, and gives what adjoins.
    """
    returns = simple_returns(values, last_prices) if rules.kind == "prices" else values
    if not (limit := rules.options.max_move):
        return returns, np.empty(0, CUT)
    notable = is_notable(returns, limit)
    columns = np.flatnonzero(notable.any(axis=0))
    raw = returns[:, columns]
    before, after, stored = raw[:0], raw[:0], 0
    if around and (notable[:LOOK_BACK].any() or notable[-REACH:].any()):
        before, after, stored = around(columns, last_prices[columns])
    cleaned = without_bad_prices(np.concatenate([before, raw, after]), limit, stored)
    cleaned = cleaned[len(before) : len(before) + len(raw)]
    rows, places = np.nonzero((cleaned != raw) & ~np.isnan(raw))
    cuts = np.empty(len(rows), CUT)
    cuts["time"], cuts["column"], cuts["value"] = times[rows], columns[places], raw[rows, places]
    returns = returns.copy() if returns is values else returns
    returns[:, columns] = cleaned
    return returns, cuts


def is_thin(counts: np.ndarray | int, busiest: np.ndarray | int, kind: str) -> np.ndarray:
    """Whether a bar prices under a fifth as many assets as the busiest bar of its day.

    A bar of returns is never thin: if it were dropped, its move would be lost.
    """
    return np.less(5 * counts, busiest) & (kind == "prices")


def busiest_of_day(times: np.ndarray, counts: np.ndarray, zone: str) -> np.ndarray:
    """For each of the sorted times, the most assets that any bar of its day has."""
    if zone == UNDATED or not len(times):
        return counts
    days = local_days(times, zone)
    starts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    return np.repeat(np.maximum.reduceat(counts, starts), np.diff(starts, append=len(times)))


def kept_bars(counts: np.ndarray, busiest: np.ndarray, kind: str, notes: Notes) -> np.ndarray:
    """Which bars stay: those that are neither empty nor thin. `counts` is of assets in each."""
    empty = counts == 0
    thin = ~empty & is_thin(counts, busiest, kind)
    notes.drop(EMPTY_BARS, empty.sum())
    notes.drop(THIN_BARS, thin.sum())
    return ~(empty | thin)


def warn_if_unshared(times: np.ndarray, counts: np.ndarray, assets: int, zone: str) -> None:
    """Warn if assets have times of their own, as ticks do, so that few bars compare them."""
    if zone != UNDATED and (cure := grid_advice(times, counts.mean() / assets)):
        warn(f"{cure}, or their returns will look uncorrelated", "unshared times")


def simple_returns(prices: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Each price over the asset's last earlier price, minus 1. Updates `last` in place."""
    returns = np.empty(prices.shape)
    if not len(prices):
        return returns
    np.divide(prices[0], last, out=returns[0])
    np.divide(prices[1:], prices[:-1], out=returns[1:])
    # Gaps are few, so mend them where they end instead of filling every cell forward.
    absent = np.isnan(prices)
    rows, columns = np.divmod(np.flatnonzero(absent[1:] != absent[:-1]), prices.shape[1])
    order = np.argsort(columns, kind="stable")
    rows, columns = rows[order], columns[order]
    ends = absent[rows, columns]
    after_start = np.append(False, columns[1:] == columns[:-1])[: len(rows)]
    before = np.where(after_start, np.roll(prices[rows, columns], 1), last[columns])
    returns[rows[ends] + 1, columns[ends]] = prices[rows[ends] + 1, columns[ends]] / before[ends]
    final = ~ends & np.append(columns[1:] != columns[:-1], True)[: len(rows)]
    last[columns[final]] = prices[rows[final], columns[final]]
    np.copyto(last, prices[-1], where=~absent[-1])
    returns -= 1
    return returns


def implied_prices(
    returns: np.ndarray, level: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Undo `to_returns`: each bar's price and its relative error, counting back from the end.

    `level` and `slack` hold the last prices and their errors, and are updated to the block's start.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        growth = np.cumprod(1 + returns[::-1], axis=0)
        error = np.cumsum(ROUNDING * np.abs(returns[::-1] / (1 + returns[::-1])) + 1e-15, axis=0)
        prices = np.vstack([level, level / growth])
    errors = np.vstack([slack, slack + error])
    level[:], slack[:] = prices[-1], errors[-1]
    return prices[-2::-1], errors[-2::-1]
