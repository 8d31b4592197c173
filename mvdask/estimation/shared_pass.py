"""One first pass for many windows.

Each segment between their edges is sketched once, into its share of the columns, and a window's
sketch is its segments' side by side. So the memory is one sketch's for each window's length.
"""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from mvdask.estimation.first_pass import FirstSums, PassPlan
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments, MomentSums
from mvdask.stream.overlap import OverlappingWindows
from mvdask.stream.reduction import Reduction
from mvdask.stream.sketch import Sketching, SketchSums
from mvdask.stream.windows import fold_windows, windows_need

# The segments' sketches together hold at most this many times one window's.
MOST_SKETCHES = 8


def shared_first_pass(runner: Runner, windows: list[Source], plan: PassPlan) -> list[FirstSums]:
    """For the first window and as many more as fit. `plan` is that of the first window alone."""
    plan.reading.require(runner.workers)
    plan.solving.require([runner.solver])
    sketching = plan.reduction if isinstance(plan.reduction, Sketching) else None
    while True:
        overlap = OverlappingWindows.of(windows)
        segments, reductions = overlap.segments, _reductions(overlap, sketching)
        columns = sum(getattr(each, "size", 0) for each in reductions)
        is_small = sketching is None or columns <= MOST_SKETCHES * sketching.size + len(segments)
        fits = windows_need("the windows' sketches", segments, reductions).fits(runner.workers)
        if len(windows) == 1 or (is_small and fits):
            break
        windows = windows[: len(windows) * 3 // 4]
    sums = fold_windows(runner, "sketch" if sketching else "moments", segments, reductions)
    moments = runner.fetch_all([runner.task("moments", _moments, each) for each in sums])
    found: list[FirstSums] = []
    for window in windows:
        inside, decays = overlap.parts(window)
        total = reduce(operator.add, map(_faded, [moments[place] for place in inside], decays))
        if found and not np.isfinite(total.sums).all():
            break
        refuse_infinite(runner, window, total)
        sketch = None
        if sketching:
            join = partial(_joined, sketching.size, decays, total)
            sketch = runner.task("sketch-join", join, *(sums[place] for place in inside))
        found.append(FirstSums(total, sketch))
    return found


def _reductions(overlap: OverlappingWindows, sketching: Sketching | None) -> list[Reduction]:
    if sketching is None:
        return [Moments() for _ in overlap.segments]
    return [
        replace(sketching, size=math.ceil(sketching.size * segment.periods / window))
        for segment, window in zip(overlap.segments, overlap.shortest, strict=True)
    ]


def _moments(sums: SketchSums | MomentSums) -> MomentSums:
    return sums.moments if isinstance(sums, SketchSums) else sums


def _faded(moments: MomentSums, decay: float) -> MomentSums:
    return replace(
        moments, sums=moments.sums * [[1], [decay], [decay]], weight=moments.weight * decay
    )


def _joined(size: int, decays: np.ndarray, moments: MomentSums, *parts: SketchSums) -> SketchSums:
    """Columns beyond `size` wrap around, which is one more CountSketch."""
    sums, ones, first = np.zeros((size, len(moments.count))), np.zeros(size), 0
    for sketch, scale in zip(parts, np.sqrt(decays), strict=True):
        rows = (first + np.arange(len(sketch.ones))) % size
        sums[rows] += scale * sketch.sums
        ones[rows] += scale * sketch.ones
        first += len(rows)
    return SketchSums(sums, ones, moments)
