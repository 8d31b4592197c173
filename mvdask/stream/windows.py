"""One pass that serves several windows of a panel, each with its own reduction and bar weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from mvdask.backends.interface import Backend
from mvdask.panel.source import Source
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold, fold_need
from mvdask.stream.reduction import Accumulator, Block, Reduction, RowRange


def fold_windows(
    runner: Runner, name: str, windows: Sequence[Source], reductions: Sequence[Reduction]
) -> list[Delayed]:
    """Run the pass as a stage, and leave each window's result on the workers.

    The windows are rows of one panel, in the order of both their starts and their ends.
    """
    if len(windows) == 1:
        with runner.stage(name, windows[0].nbytes):
            return [runner.keep(fold(runner, name, windows[0], reductions[0]), on=runner.solver)]
    results = []
    for run in _adjoining(windows):
        members = [windows[place] for place in run]
        source, reduction = cover(members), _Windows.of(members, [reductions[i] for i in run])
        with runner.stage(name, source.nbytes):
            sums = runner.keep(fold(runner, name, source, reduction), on=runner.solver)
        results += [runner.task(f"{name}-part", partial(_part, i), sums) for i in range(len(run))]
    return results


def windows_need(step: str, windows: Sequence[Source], reductions: Sequence[Reduction]) -> Need:
    return fold_need(step, "", windows[0], _Windows.of(windows, reductions))


def _adjoining(windows: Sequence[Source]) -> list[range]:
    """Group the windows into runs with no gap, so that rows in no window are not read."""
    is_apart = [later.offset > earlier.stop for earlier, later in pairwise(windows)]
    firsts = [0, *(np.flatnonzero(is_apart) + 1).tolist()]
    return list(map(range, firsts, [*firsts[1:], len(windows)]))


def cover(windows: Sequence[Source]) -> Source:
    """All the rows of windows that overlap or adjoin, unweighted."""
    times = windows[0].times
    for window in windows[1:]:
        times = times.append(window.times[windows[0].offset + len(times) - window.offset :])
    return replace(windows[0], times=times, weights=None)


def _part(place: int, sums: _ByWindow) -> Any:
    return sums.parts[place]


class _Member(NamedTuple):
    start: int
    stop: int
    weights: np.ndarray | None
    reduction: Reduction


@dataclass(frozen=True)
class _ByWindow:
    parts: dict[int, Any]

    def __add__(self, other: _ByWindow) -> _ByWindow:
        shared = self.parts.keys() & other.parts.keys()
        added = {place: self.parts[place] + other.parts[place] for place in shared}
        return _ByWindow(self.parts | other.parts | added)


@dataclass(frozen=True)
class _Windows:
    members: list[_Member]

    @classmethod
    def of(cls, windows: Sequence[Source], reductions: Sequence[Reduction]) -> _Windows:
        pairs = zip(windows, reductions, strict=True)
        return cls([_Member(w.offset, w.stop, w.weights, each) for w, each in pairs])

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _WindowsAccumulator(self.members, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return sum(member.reduction.partial_bytes(assets) for member in self.members)

    def scratch_bytes(self, assets: int) -> int:
        """Only the windows that overlap are open at once."""
        sizes = [member.reduction.scratch_bytes(assets) for member in self.members]
        return max(
            sum(n for m, n in zip(self.members, sizes, strict=True) if m.start <= row < m.stop)
            for row in {member.start for member in self.members}
        )


class _WindowsAccumulator:
    def __init__(self, members: list[_Member], row_range: RowRange, backend: Backend) -> None:
        self._members, self._range, self._backend = members, row_range, backend
        self._open: dict[int, Accumulator] = {}
        self._done: dict[int, Any] = {}

    def add(self, block: Block) -> None:
        row_range = self._range
        top, bottom = row_range.start + block.rows.start, row_range.start + block.rows.stop
        for place, member in enumerate(self._members):
            start, stop = max(member.start, row_range.start), min(member.stop, row_range.stop)
            first, last = max(start, top), min(stop, bottom)
            if first >= last:
                continue
            if first == start:
                self._open[place] = self._begin(member, start, stop)
            cut = slice(first - top, last - top)
            rows = slice(first - start, last - start)
            self._open[place].add(Block(rows, block.host[cut], block.device[cut]))
            if last == stop:
                self._done[place] = self._open.pop(place).finish()

    def _begin(self, member: _Member, start: int, stop: int) -> Accumulator:
        row_range, weights = self._range, np.ones(stop - start)
        if member.weights is not None:
            weights = member.weights[start - member.start : stop - member.start]
        keys = row_range.keys[start - row_range.start : stop - row_range.start]
        return member.reduction.start(
            RowRange(start, stop, row_range.assets, keys, weights), self._backend
        )

    def finish(self) -> _ByWindow:
        return _ByWindow(self._done)
