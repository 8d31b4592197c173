"""The product pass for several windows, with each slab of rows multiplied once for them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold, fold_need
from mvdask.stream.product import Product, ProductSums
from mvdask.stream.reduction import Accumulator, Block, RowRange
from mvdask.stream.slabs import SLAB_BYTES, Slabs
from mvdask.stream.windows import cover

# A slab is multiplied for every window that touches it, so it is short beside a window.
SLABS_PER_WINDOW, LEAST_SLAB_ROWS, MOST_SLAB_ROWS = 16, 64, 1024


def window_products(
    runner: Runner, stage: str, windows: Sequence[Source], products: Sequence[Product]
) -> list[ProductSums]:
    """Each window's sums for its own product, in one pass if memory allows. They are in order."""
    if len(windows) == 1:
        with runner.stage(stage, windows[0].nbytes):
            return [runner.fetch(fold(runner, stage, windows[0], products[0]))]
    stack = _Stack.of(windows, products)
    cuts = [at + 1 for at, (one, two) in enumerate(pairwise(windows)) if two.offset > one.stop]
    if not (cuts or fold_need(stage, "", windows[0], stack).fits(runner.workers)):
        cuts = [len(windows) // 2]
    if cuts:
        runs = [slice(*run) for run in pairwise([0, *cuts, len(windows)])]
        return [
            s for run in runs for s in window_products(runner, stage, windows[run], products[run])
        ]
    source = cover(windows)
    with runner.stage(stage, source.nbytes):
        sums = runner.fetch(fold(runner, stage, source, stack))
    return [ProductSums(sums.pulls[a:b], sums.totals[a:b], {}) for a, b in pairwise(stack.edges)]


@dataclass(frozen=True)
class _Stack:
    """Window i has the reader's rows [starts[i], stops[i]), and portfolios edges[i:i + 2]."""

    portfolios: np.ndarray
    means: np.ndarray
    edges: list[int]
    starts: np.ndarray
    stops: np.ndarray
    weights: list[np.ndarray | None]
    is_rough: bool

    @classmethod
    def of(cls, windows: Sequence[Source], products: Sequence[Product]) -> _Stack:
        return cls(
            np.concatenate([each.portfolios for each in products]),
            np.concatenate([each.means for each in products]),
            np.cumsum([0, *(len(each.means) for each in products)]).tolist(),
            np.array([each.offset for each in windows]),
            np.array([each.stop for each in windows]),
            [each.weights for each in windows],
            all(each.is_rough for each in products),
        )

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _StackAccumulator(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return self.portfolios.nbytes

    def scratch_bytes(self, assets: int) -> int:
        return 2 * self.portfolios.nbytes + SLAB_BYTES + 32 * len(self.means) * MOST_SLAB_ROWS

    def touching(self, top: int, bottom: int) -> tuple[slice, np.ndarray]:
        """The portfolios whose windows have any of rows [top, bottom), and each one's weights."""
        first = int(np.searchsorted(self.stops, top, "right"))
        stop = int(np.searchsorted(self.starts, bottom))
        weights = np.zeros((stop - first, bottom - top))
        for row, at in zip(weights, range(first, stop), strict=True):
            start, own = self.starts[at], self.weights[at]
            a, b = max(start, top), min(self.stops[at], bottom)
            row[a - top : b - top] = 1.0 if own is None else own[a - start : b - start]
        counts = np.diff(self.edges[first : stop + 1])
        return slice(self.edges[first], self.edges[stop]), np.repeat(weights, counts, axis=0)


class _StackAccumulator:
    def __init__(self, stack: _Stack, row_range: RowRange, backend: Backend) -> None:
        self._stack, self._start, self._backend = stack, row_range.start, backend
        real: Any = np.float32 if stack.is_rough and backend.name == "cpu" else np.float64
        self._x = backend.to_device(np.ascontiguousarray(stack.portfolios, real))
        self._means = backend.to_device(stack.means[:, None])
        self._pulls = backend.xp.zeros(stack.portfolios.shape)
        self._totals = backend.xp.zeros(len(stack.means))
        height = int((stack.stops - stack.starts).min()) // SLABS_PER_WINDOW
        height = min(max(height, LEAST_SLAB_ROWS), MOST_SLAB_ROWS)
        everything, no_shift = np.arange(row_range.assets), np.zeros(row_range.assets)
        self._slabs = Slabs(row_range.unweighted(), backend, everything, no_shift, height, real)

    def add(self, block: Block) -> None:
        for rows, slab in self._slabs.completed_by(block):
            own, weights = self._stack.touching(self._start + rows.start, self._start + rows.stop)
            series = (self._x[own] @ slab.T - self._means[own]) * self._backend.to_device(weights)
            self._totals[own] += series.sum(axis=1)
            self._pulls[own] += series.astype(slab.dtype) @ slab

    def finish(self) -> ProductSums:
        to_host = self._backend.to_host
        return ProductSums(to_host(self._pulls), to_host(self._totals), {})
