"""Windows that overlap. Their edges cut the rows into segments, and each is summed only once.

Bar weights must be absent, or fall at one constant rate from 1 on each window's last bar.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.reduction import Partials
from mvdask.stream.windows import fold_windows, windows_need

# Segments are used if they need less than this share of the arithmetic of separate windows.
MOST_WORK_SHARE = 0.6
MOST_SEGMENT_BYTES = 1_000_000_000


@dataclass(frozen=True)
class OverlappingWindows:
    """The segments that the windows' edges cut the rows into."""

    # Each has the bar weights that it would have at the end of a window.
    segments: list[Source]
    # For each segment, the bars of the shortest window that holds it.
    shortest: list[int]

    @classmethod
    def of(cls, windows: list[Source]) -> OverlappingWindows:
        edges = sorted({edge for window in windows for edge in (window.offset, window.stop)})
        segments, lengths = [], []
        for first, stop in pairwise(edges):
            if around := [w for w in windows if w.offset <= first and stop <= w.stop]:
                window = min(around, key=lambda each: each.periods)
                weights = None if window.weights is None else window.weights[first - stop :]
                segment = window.rows(first - window.offset, stop - window.offset)
                segments.append(replace(segment, weights=weights))
                lengths.append(window.periods)
        return cls(segments, lengths)

    def parts(self, window: Source) -> tuple[list[int], np.ndarray]:
        """The indices of a window's segments, and the factor that scales each one's bar weights."""
        places = [
            place
            for place, segment in enumerate(self.segments)
            if window.offset <= segment.offset and segment.stop <= window.stop
        ]
        last_rows = [self.segments[place].stop - 1 - window.offset for place in places]
        return places, window.bar_weights()[last_rows]


def shared_grams(
    runner: Runner, windows: list[Source], columns: list[np.ndarray]
) -> list[Delayed] | None:
    """Each window's `Combined(Gram(columns))`, assembled from one Gram matrix for each segment.

    Return None if that would save little work, or would not fit in memory.
    """
    overlap, union = OverlappingWindows.of(windows), np.unique(np.concatenate(columns))
    segments, grams = overlap.segments, [Gram(union)] * len(overlap.segments)
    apart = sum(w.periods * len(c) ** 2 for w, c in zip(windows, columns, strict=True))
    together = sum(segment.periods for segment in segments) * len(union) ** 2
    need = windows_need("the segments' covariances", segments, grams)
    need = replace(need, once=sum(8 * len(each) ** 2 for each in columns))
    is_small = 8 * len(union) ** 2 * len(segments) <= MOST_SEGMENT_BYTES
    if together > MOST_WORK_SHARE * apart or not (is_small and need.fits(runner.workers)):
        return None
    sums, tasks = fold_windows(runner, "gram", segments, grams), []
    for window, wanted in zip(windows, columns, strict=True):
        places, decays = overlap.parts(window)
        join = partial(joined_grams, np.searchsorted(union, wanted), decays)
        tasks.append(runner.task("gram-join", join, *(sums[place] for place in places)))
    with runner.stage("gram"):
        return runner.keep_all(tasks, on=runner.solver)


def joined_grams(chosen: np.ndarray | None, decays: np.ndarray, *parts: GramSums) -> Partials:
    """A window's Gram matrix of the assets at the places `chosen`, or all, by its segments."""
    weights = decays * [part.weight for part in parts]
    means = np.stack([part.mean if chosen is None else part.mean[chosen] for part in parts])
    mean = weights @ means / weights.sum()
    apart = (means - mean) * np.sqrt(weights)[:, None]
    within = np.zeros_like(parts[0].cross)
    for part, decay in zip(parts, decays, strict=True):
        within += part.cross if decay == 1 else decay * part.cross
    if chosen is not None:
        within = within.take(chosen, axis=0).take(chosen, axis=1)
    within += apart.T @ apart
    return Partials((GramSums(float(weights.sum()), mean, within),))
