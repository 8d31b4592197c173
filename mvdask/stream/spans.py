"""What portfolios gain if bought at the start of each span of bars and held to its end.

An asset's growth is a product, so the tasks that share a span may finish in any order.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.stream.reduction import Accumulator, Block, RowRange, Sized, on_host


@dataclass(frozen=True)
class SpanSums(Sized):
    # The spans that one task saw whole: their numbers, and their gains with a column a portfolio.
    closed: list[tuple[np.ndarray, np.ndarray]]
    # By its number, each other span's growth so far in each column: NaN if it has had no return.
    growths: dict[int, np.ndarray]

    def __add__(self, other: SpanSums) -> SpanSums:
        both = self.growths.keys() & other.growths.keys()
        joined = {span: _compounded(self.growths[span], other.growths[span]) for span in both}
        return SpanSums(self.closed + other.closed, self.growths | other.growths | joined)


@dataclass(frozen=True)
class SpanGains:
    """The reduction. Spans may overlap, and a missing return leaves a holding as it was."""

    # The panel's columns that are held, and the weights in them, a row a portfolio.
    columns: np.ndarray
    portfolios: np.ndarray
    # The reader's rows [start, stop) of each span, of which none is empty.
    starts: np.ndarray
    stops: np.ndarray
    # The first spans, so many, keep their growth by column in the result.
    detailed: int = 0

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _Accumulator(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        # The most spans that are open at once.
        ended = np.searchsorted(np.sort(self.stops), np.sort(self.starts), "right")
        most = int((np.arange(len(ended)) + 1 - ended).max(initial=0))
        growths = (2 * most + self.detailed) * len(self.columns)
        return 8 * (growths + len(self.starts) * (len(self.portfolios) + 1))

    def scratch_bytes(self, assets: int) -> int:
        return self.portfolios.nbytes + self.partial_bytes(assets)

    def gains(self, sums: SpanSums) -> np.ndarray:
        """Each portfolio's gain as a share of wealth, with shape (spans, portfolios)."""
        found = np.zeros((len(self.starts), len(self.portfolios)))
        for spans, gains in sums.closed:
            found[spans] = gains
        for span, growth in sums.growths.items():
            found[span] = self.gain(growth)
        return found

    def gain(self, growth: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(growth), 0.0, growth - 1) @ self.portfolios.T


class _Accumulator:
    def __init__(self, spans: SpanGains, row_range: RowRange, backend: Backend) -> None:
        self._spans, self._first, self._backend = spans, row_range.start, backend
        inside = np.flatnonzero((spans.starts < row_range.stop) & (spans.stops > row_range.start))
        starts = np.maximum(spans.starts[inside], row_range.start)
        order = np.argsort(starts, kind="stable")
        # The spans yet to open, and where they do.
        self._waiting, self._opening = inside[order], starts[order]
        self._edges = np.union1d(starts, spans.stops[inside])
        self._open, self._growth = inside[:0], np.empty((0, len(spans.columns)))
        self._closed: list[np.ndarray] = [inside[:0]]
        self._gains = [np.empty((0, len(spans.portfolios)))]
        self._kept: dict[int, np.ndarray] = {}

    def add(self, block: Block) -> None:
        top, bottom = self._first + block.rows.start, self._first + block.rows.stop
        values = on_host(block.host, self._backend).take(self._spans.columns, axis=1)
        inner = self._edges[slice(*np.searchsorted(self._edges, (top + 1, bottom)))]
        for first, stop in pairwise([top, *inner.tolist(), bottom]):
            growth = _growth(values[first - top : stop - top])
            if len(self._open):
                self._growth = _compounded(self._growth, growth)
            if count := int(np.searchsorted(self._opening, first, "right")):
                self._open = np.append(self._open, self._waiting[:count])
                self._growth = np.vstack([self._growth, *[growth] * count])
                self._waiting, self._opening = self._waiting[count:], self._opening[count:]
            if (has_ended := self._spans.stops[self._open] == stop).any():
                self._close(has_ended)

    def _close(self, has_ended: np.ndarray) -> None:
        spans, growth = self._open[has_ended], self._growth[has_ended]
        self._open, self._growth = self._open[~has_ended], self._growth[~has_ended]
        is_whole = (self._spans.starts[spans] >= self._first) & (spans >= self._spans.detailed)
        self._kept.update(zip(spans[~is_whole].tolist(), growth[~is_whole], strict=True))
        self._closed.append(spans[is_whole])
        self._gains.append(self._spans.gain(growth[is_whole]))

    def finish(self) -> SpanSums:
        closed = np.concatenate(self._closed), np.concatenate(self._gains)
        still_open = dict(zip(self._open.tolist(), self._growth, strict=True))
        return SpanSums([closed], self._kept | still_open)


def _growth(returns: np.ndarray) -> np.ndarray:
    """What 1 in each column becomes over these rows, or NaN if it has no return in them."""
    factors = np.add(returns, 1.0, dtype=float)
    if len(factors) == 1:
        return factors[0]
    is_missing = np.isnan(factors)
    factors[is_missing] = 1.0
    return np.where(is_missing.all(axis=0), np.nan, factors.prod(axis=0))


def _compounded(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(first), second, np.where(np.isnan(second), first, first * second))
