"""One first pass for many windows. Their edges cut the rows into segments, each summed once.

A sketch that only guides the search is its segments' side by side, each with its share of the
columns. One that gives a window's factors must be the very sketch of that window alone, so every
segment has all the columns, and they add.
"""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from dask.delayed import Delayed

from mvdask.estimation.first_pass import FirstSums, PassPlan, first_pass, gram_pass, screening_pass
from mvdask.estimation.statistical_factors import uses_gram
from mvdask.options.compression import Compression
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments, MomentSums
from mvdask.stream.overlap import MOST_SEGMENT_BYTES, OverlappingWindows, joined_grams
from mvdask.stream.reduction import Combined, Partials, Reduction
from mvdask.stream.sketch import Sketching, SketchSums
from mvdask.stream.windows import fold_windows, windows_need

# The segments' sketches together hold at most this many times one window's.
MOST_SKETCHES = 8
# A window with fewer bars for each column of its sketch is summed whole, as joining would cost
# more. For a Gram matrix it is one bar for each asset.
LEAST_BARS_PER_COLUMN = 4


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
    return _by_window(runner, windows, overlap, sums, sketching or Moments())


def shared_factor_pass(
    runner: Runner, windows: list[Source], compression: Compression
) -> list[FirstSums]:
    """Sum what `optimize` would fit factors to, for the first window and as many more as fit."""
    assets = len(windows[0].assets)
    plans = [gram_pass(each, assets) for each in windows]
    if not (uses_gram(assets) and plans[0].fits(runner.workers)):
        plans = [screening_pass(each, compression, runner.workers) for each in windows]
    first = plans[0].reduction
    least = LEAST_BARS_PER_COLUMN * first.size if isinstance(first, Sketching) else assets
    while len(windows) > 1:
        overlap, reductions = OverlappingWindows.of(windows), [each.reduction for each in plans]
        is_alike = isinstance(first, Gram) or all(each == first for each in reductions)
        if by_segment := is_alike and windows[0].periods > least:
            reductions = [first] * len(overlap.segments)
        parts = overlap.segments if by_segment else windows
        reductions = [Combined(Moments(), r) if isinstance(r, Gram) else r for r in reductions]
        kept = sum(each.partial_bytes(assets) for each in reductions)
        need = replace(windows_need("the windows' sums", parts, reductions), once=kept)
        if kept <= MOST_SEGMENT_BYTES and need.fits(runner.workers):
            plans[0].solving.require([runner.solver])
            name = "gram" if isinstance(first, Gram) else "sketch"
            sums = fold_windows(runner, name, parts, reductions)
            return _by_window(runner, windows, overlap if by_segment else None, sums, first)
        windows = windows[: len(windows) * 3 // 4]
        plans = plans[: len(windows)]
    return [first_pass(runner, windows[0], plans[0])]


def _by_window(
    runner: Runner,
    windows: list[Source],
    overlap: OverlappingWindows | None,
    sums: list[Delayed],
    reduction: Reduction,
) -> list[FirstSums]:
    """Join the segments' `sums`, which with no `overlap` are the windows' own."""
    moments = runner.fetch_all([runner.task("moments", _moments, each) for each in sums])
    found: list[FirstSums] = []
    for at, window in enumerate(windows):
        inside, decays = overlap.parts(window) if overlap else ([at], np.ones(1))
        total = reduce(operator.add, map(_faded, [moments[place] for place in inside], decays))
        if found and not np.isfinite(total.sums).all():
            break
        refuse_infinite(runner, window, total)
        sketch, gram, parts = None, None, [sums[place] for place in inside]
        if isinstance(reduction, Gram):
            gram = runner.task("gram-join", partial(_gram, decays), *parts)
        elif isinstance(reduction, Sketching):
            join = partial(_joined, reduction.size, decays, total)
            sketch = runner.task("sketch-join", join, *parts) if overlap else parts[0]
        found.append(FirstSums(total, sketch, gram))
    if grams := [each.gram for each in found if each.gram is not None]:
        # Both the factors and the solve need them.
        with runner.stage("gram"):
            pairs = zip(found, runner.keep_all(grams), strict=True)
        return [replace(each, gram=gram) for each, gram in pairs]
    return found


def _reductions(overlap: OverlappingWindows, sketching: Sketching | None) -> list[Reduction]:
    if sketching is None:
        return [Moments() for _ in overlap.segments]
    return [
        replace(sketching, size=math.ceil(sketching.size * segment.periods / window))
        for segment, window in zip(overlap.segments, overlap.shortest, strict=True)
    ]


def _moments(sums: SketchSums | Partials | MomentSums) -> MomentSums:
    if isinstance(sums, Partials):
        return sums.parts[0]
    return sums.moments if isinstance(sums, SketchSums) else sums


def _gram(decays: np.ndarray, *sums: Partials) -> GramSums:
    grams = [each.parts[1] for each in sums]
    if len(grams) == 1:
        return grams[0]
    return joined_grams(None, decays, *grams).parts[0]


def _faded(moments: MomentSums, decay: float) -> MomentSums:
    return replace(
        moments, sums=moments.sums * [[1], [decay], [decay]], weight=moments.weight * decay
    )


def _joined(size: int, decays: np.ndarray, moments: MomentSums, *parts: SketchSums) -> SketchSums:
    """Columns beyond `size` wrap around, which is one more CountSketch."""
    sums, ones, first = np.zeros((size, len(moments.count))), np.zeros(size), 0
    for sketch, scale in zip(parts, np.sqrt(decays), strict=True):
        rows = (first + np.arange(len(sketch.ones))) % size
        # Row by row, as a scaled copy of a whole sketch would be large.
        for row, values in zip(rows, sketch.sums, strict=True):
            sums[row] += values if scale == 1 else scale * values
        ones[rows] += scale * sketch.ones
        first += len(rows)
    return SketchSums(sums, ones, moments)
