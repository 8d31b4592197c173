"""One first pass for many windows.

Their edges cut the rows into segments. Each segment is sketched once, into its share of the
columns, and a window's sketch is its segments' side by side. So all of them together take about as
much memory as a sketch for each window's length of panel.
"""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from mvdask.errors import InputError
from mvdask.panel.source import Source
from mvdask.portfolio.scan import Scan, planned_sketch, takes_one_pass
from mvdask.portfolio.settings import Settings
from mvdask.portfolio.universe import select
from mvdask.runtime.runner import Runner
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments, MomentSums
from mvdask.stream.reduction import Reduction
from mvdask.stream.sketch import Sketching, SketchSums
from mvdask.stream.windows import fold_windows, windows_need

# The segments' sketches together hold at most this many times one window's.
MOST_SKETCHES = 8


def scan_windows(
    runner: Runner, windows: list[Source], half_life: float | None, settings: Settings
) -> list[Scan]:
    """Scans of the first window and as many more as fit. With few assets they have no sketch."""
    sketching = None
    if not takes_one_pass(runner, windows[0], settings.compression):
        sketching = planned_sketch(runner, windows[0], "exact", settings.compression)
    while True:
        segments, reductions = _plan(windows, sketching)
        columns = sum(getattr(each, "size", 0) for each in reductions)
        is_small = sketching is None or columns <= MOST_SKETCHES * sketching.size + len(segments)
        fits = windows_need("the windows' sketches", segments, reductions).fits(runner.workers)
        if len(windows) == 1 or (is_small and fits):
            break
        windows = windows[: len(windows) * 3 // 4]
    sums = fold_windows(runner, "sketch" if sketching else "moments", segments, reductions)
    moments = runner.fetch_all([runner.task("moments", _moments, each) for each in sums])
    scans: list[Scan] = []
    for window in windows:
        inside = [place for place, segment in enumerate(segments) if _holds(window, segment)]
        ages = np.array([_stop(window) - _stop(segments[place]) for place in inside])
        decays = 0.5 ** (ages / (half_life or math.inf))
        total = reduce(operator.add, map(_faded, [moments[place] for place in inside], decays))
        try:
            refuse_infinite(runner, window, total)
            universe = select(window, total, settings.min_coverage, quiet=True)
        except InputError:
            if not scans:
                raise
            break
        sketch = None
        if sketching:
            join = partial(_joined, sketching.size, decays, total)
            sketch = runner.task("sketch-join", join, *(sums[place] for place in inside))
        scans.append(Scan(runner, window, total, universe, sketch))
    return scans


def _plan(
    windows: list[Source], sketching: Sketching | None
) -> tuple[list[Source], list[Reduction]]:
    """Each segment, weighted as if it ended a window, and what to make of it."""
    edges = sorted({edge for window in windows for edge in (window.offset, _stop(window))})
    segments, reductions = list[Source](), list[Reduction]()
    for first, stop in pairwise(edges):
        around = [w for w in windows if w.offset <= first and stop <= _stop(w)]
        if not around:
            continue
        shortest = min(around, key=lambda window: window.periods)
        segment = shortest.rows(first - shortest.offset, stop - shortest.offset)
        if shortest.weights is not None:
            segment = replace(segment, weights=shortest.weights[-segment.periods :])
        segments.append(segment)
        if sketching is None:
            reductions.append(Moments())
        else:
            size = math.ceil(sketching.size * segment.periods / shortest.periods)
            reductions.append(replace(sketching, size=size))
    return segments, reductions


def _stop(source: Source) -> int:
    return source.offset + source.periods


def _holds(window: Source, segment: Source) -> bool:
    return window.offset <= segment.offset and _stop(segment) <= _stop(window)


def _moments(sums: SketchSums | MomentSums) -> MomentSums:
    return sums.moments if isinstance(sums, SketchSums) else sums


def _faded(moments: MomentSums, decay: float) -> MomentSums:
    return MomentSums(moments.sums * [[1], [decay], [decay]], moments.weight * decay, moments.last)


def _joined(size: int, decays: np.ndarray, moments: MomentSums, *parts: SketchSums) -> SketchSums:
    """Columns beyond `size` wrap around, which is one more CountSketch."""
    sums, ones, first = np.zeros((size, len(moments.count))), np.zeros(size), 0
    for sketch, scale in zip(parts, np.sqrt(decays), strict=True):
        rows = (first + np.arange(len(sketch.ones))) % size
        sums[rows] += scale * sketch.sums
        ones[rows] += scale * sketch.ones
        first += len(rows)
    return SketchSums(sums, ones, moments)
