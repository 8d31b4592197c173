"""Finds out from a table whether its times are the starts of bars, and how long the bars are."""

from __future__ import annotations

import re

import numpy as np

from mvdask.ingestion.options import SECOND
from mvdask.ingestion.parsing.plan import ColumnPlan, TableSample
from mvdask.ingestion.parsing.times import has_clock, is_time
from mvdask.ingestion.parsing.vocabulary import plain

_START, _END = (
    re.compile(
        rf"(bar|window|period|interval|candle|kline|bucket|time|ts|date|timeperiod)?({words})"
        rf"(time|timestamp|ts|datetime|at)?(ms|utc)?|{short}"
    )
    for words, short in (
        ("open|start|begin", "bob|开盘时间|开始时间"),
        ("close|end", "eob|收盘时间|结束时间"),
    )
)


def plan_bar_ends(sample: TableSample, plan: ColumnPlan) -> None:
    """Note in the plan if the header names its time as a start, or a column has the bars' ends."""
    if plan.time is None:
        return
    name = plain(sample.name(plan.time if plan.clock is None else plan.clock))
    plan.starts = bool(_START.fullmatch(name))
    if plan.clock is not None or _END.fullmatch(name) or sample.width > 100:
        return
    for column in (c for c in range(sample.width) if c != plan.time and c not in sample.floats):
        cells = sample.cells(column)
        if not sample.names:
            is_end = _just_before_next(sample.cells(plan.time), cells)
        else:
            word = plain(sample.name(column))
            is_end = bool(_END.fullmatch(word)) and word != "close" and bool(cells)
            is_end = is_end and all(is_time(cell, False) and has_clock(cell) for cell in cells)
        if is_end:
            plan.end = column
            return


def _just_before_next(starts: list[str], ends: list[str]) -> bool:
    """Binance's close time: a count that is a millisecond or microsecond short of whole seconds."""
    if not all(cell.isascii() and cell.isdigit() and len(cell) > 12 for cell in starts + ends):
        return False
    lengths = [int(end) - int(start) for start, end in zip(starts, ends, strict=True)]
    return 2 * sum(length > 0 and length % 1000 == 999 for length in lengths) > len(lengths)


def bar_lengths(starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """Each bar's length in nanoseconds, or None if the ends do not come after the starts."""
    lengths = ends - starts
    if not np.median(lengths) > 0:
        return None
    # An end may be written as the last instant within the bar: 09:34:59.999.
    for short, whole in ((1, SECOND), (10**3, SECOND), (10**6, SECOND), (SECOND, 60 * SECOND)):
        lengths = np.where((lengths + short) % whole == 0, lengths + short, lengths)
    usual = int(np.quantile(lengths, 0.5, method="higher"))
    # A bar that a halt cut short keeps its place among the others.
    is_regular = 2 * np.count_nonzero(lengths == usual) >= len(lengths)
    return np.maximum(lengths, usual if is_regular else 0)
