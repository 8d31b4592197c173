"""Finds the bar behind a sum that is not finite."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.errors import InputError
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.moments import MomentSums
from mvdask.stream.reduction import Accumulator, Block, Reduction, RowRange, on_host


def refuse_infinite(runner: Runner, source: Source, moments: MomentSums) -> None:
    """If any moment is not finite, find the return that caused it and raise, naming its bar."""
    faulty = np.flatnonzero(~np.isfinite(moments.sums).all(axis=0))
    if len(faulty) == 0:
        return
    found = runner.fetch(fold(runner, "locate", source, _Locate(int(faulty[0]))))
    row, value = min(found)
    fault = "an infinite return" if np.isinf(value) else f"an impossible return of {value:g}"
    raise InputError(
        f"asset {source.assets[faulty[0]]} has {fault} at {source.times[row - source.offset]}: "
        "correct it, or make it NaN"
    )


@dataclass(frozen=True)
class _Locate(Reduction):
    column: int

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _Finder(self.column, row_range.start, backend, [])

    def partial_bytes(self, assets: int) -> int:
        return 0


@dataclass
class _Finder:
    column: int
    start: int
    backend: Backend
    found: list[tuple[int, float]]

    def add(self, block: Block) -> None:
        values = on_host(block.host[:, self.column], self.backend).astype(float)
        for row in np.flatnonzero(np.abs(values) > 1e140)[:1]:
            self.found.append((self.start + block.rows.start + int(row), float(values[row])))

    def finish(self) -> list[tuple[int, float]]:
        return self.found
