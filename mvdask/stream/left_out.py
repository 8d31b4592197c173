"""A window without each of some blocks of its rows. One pass serves all these splits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.cached import cached_property
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import total
from mvdask.stream.product import Product, ProductSums
from mvdask.stream.reduction import Reduction
from mvdask.stream.windows import fold_windows, windows_need


@dataclass(frozen=True)
class LeftOut:
    """The blocks' edges cut the rows into segments, and a split's sums are its segments' added."""

    whole: Source
    # For each split, the reader's rows [start, stop) that it must not see.
    blocks: list[tuple[int, int]]

    @cached_property
    def segments(self) -> list[Source]:
        whole = self.whole
        edges = {0, whole.periods}.union(*map(self._hidden, range(len(self.blocks))))
        return [whole.rows(start, stop) for start, stop in pairwise(sorted(edges))]

    def source(self, split: int) -> Source:
        """The window, with no weight on the rows that touch the split's block."""
        weights = self.whole.bar_weights().copy()
        weights[slice(*self._hidden(split))] = 0.0
        return replace(self.whole, weights=weights)

    def fits(self, runner: Runner, reduction: Reduction) -> bool:
        need = windows_need("the splits' sums", self.segments, [reduction] * len(self.segments))
        kept = (len(self.segments) + 2) * reduction.partial_bytes(len(self.whole.assets))
        return replace(need, once=kept).fits(runner.workers)

    def by_segment(self, runner: Runner, name: str, reduction: Reduction) -> list[Delayed]:
        """Run the pass, and leave each segment's result on the workers."""
        return fold_windows(runner, name, self.segments, [reduction] * len(self.segments))

    def joined(self, runner: Runner, split: int, by_segment: list[Delayed]) -> Delayed:
        return runner.task("split-join", total, *self.seen(split, by_segment))

    def seen(self, split: int, by_segment: Sequence[Any]) -> list[Any]:
        """Of one item for each segment, those outside the split's block."""
        start, stop = (self.whole.offset + row for row in self._hidden(split))
        pairs = zip(self.segments, by_segment, strict=True)
        return [item for segment, item in pairs if not start <= segment.offset < stop]

    def _hidden(self, split: int) -> tuple[int, int]:
        """An overlapping sum is a row at its last bar, so some after the block reach into it."""
        whole, (start, stop) = self.whole, self.blocks[split]
        first, last = start - whole.offset, stop + whole.horizon - 1 - whole.offset
        return max(first, 0), min(last, whole.periods)


def stacked(products: Sequence[Product]) -> tuple[Product, list[slice]]:
    """One product for all these, and each one's rows in it."""
    edges = np.cumsum([0, *(len(each.means) for each in products)]).tolist()
    portfolios = np.concatenate([each.portfolios for each in products])
    means = np.concatenate([each.means for each in products])
    return Product(portfolios, means), [slice(*pair) for pair in pairwise(edges)]


def rows_of(rows: slice, parts: Sequence[ProductSums]) -> ProductSums:
    """The total of these segments' sums, for some of the portfolios."""
    return total(*(ProductSums(each.pulls[rows], each.totals[rows], {}) for each in parts))
