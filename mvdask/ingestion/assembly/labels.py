"""Labels intraday bars by their end, which is when their closes were known."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mvdask.errors import InputError
from mvdask.ingestion.notes import Notes
from mvdask.ingestion.options import DAY, SECOND, ReadOptions, length_of
from mvdask.ingestion.parsing.bars import Bars, wall_clock
from mvdask.ingestion.parsing.times import UNDATED

# A bar this long is a day's, give or take a change of the clocks, and keeps its date.
_DAILY = DAY * 23 // 24


def usual_length(samples: Sequence[Bars], options: ReadOptions, notes: Notes) -> int | None:
    """The length of the intraday bars that are labelled by their start. None if there are none."""
    starting = [bars for bars in samples if _is_by_start(bars, options)]
    if not starting:
        return None
    stated = [int(np.median(bars.lengths)) for bars in starting if bars.lengths is not None]
    length = length_of(options.bar_length) if options.bar_length else None
    length = length or min(stated, default=None) or _spacing(starting)
    if length >= _DAILY:
        return None
    notes.guess(
        f"bars of {length_text(length)} come labelled by their start, and are labelled by their "
        "end (`bar_label`, `bar_length`)"
    )
    return length


def shifts(bars: Bars, options: ReadOptions, usual: int | None) -> np.ndarray | None:
    """What to add to each time so that it is its bar's end. None if the times stay."""
    if not _is_by_start(bars, options) or not len(bars.times):
        return None
    lengths = bars.lengths
    if lengths is None:
        lengths = np.full(len(bars.times), usual or _spacing([bars]))
    return lengths if np.median(lengths) < _DAILY else None


def length_text(length: int) -> str:
    for unit, size in (("h", 3600 * SECOND), ("min", 60 * SECOND), ("s", SECOND)):
        if length % size == 0:
            return f"{length // size}{unit}"
    return f"{max(length // 10**6, 1)}ms"


def _is_by_start(bars: Bars, options: ReadOptions) -> bool:
    if bars.zone == UNDATED or options.bar_label == "end":
        return False
    return options.bar_label == "start" or bars.starts or bars.lengths is not None


def _spacing(samples: Sequence[Bars]) -> int:
    """The commonest step between times, in the sample whose bars are closest together."""
    every = [bars.times for bars in samples]
    for group in (every, [np.concatenate(every)]):
        counted = (np.unique(np.diff(np.unique(times)), return_counts=True) for times in group)
        if found := [int(steps[counts.argmax()]) for steps, counts in counted if len(steps)]:
            return min(found)
    if not (wall_clock(samples[0].times, samples[0].zone) % DAY).any():
        return DAY
    raise InputError(
        f"{samples[0].label} has one bar, labelled by its start, so its end is unknown: pass its "
        "`bar_length`, such as 5min"
    )
