"""Cuts a pass's rows into the shares of its tasks.

Shares are independent, and on a cluster there are many more than threads. So Dask sees a backlog:
it scales for it, gives a new worker part of it, and gives a slow worker less.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from mvdask.panel.source import Reader, Source
from mvdask.runtime.kept_panel import Kept
from mvdask.runtime.runner import Runner
from mvdask.runtime.workers import Worker
from mvdask.stream.reading import Reading, is_remote, stored

# A task reads about this much from memory, which is a fraction of a second's work.
TASK_BYTES = 400_000_000
# On a cluster each thread gets this many tasks, unless they would read less than this.
TASKS_PER_THREAD, LEAST_TASK_BYTES = 8, 60_000_000
# A task also reads enough that creating and adding its partial result costs little beside that.
BYTES_READ_PER_PARTIAL_BYTE = 30
# Fewer bytes than this are not worth a thread.
LEAST_LANE_BYTES = 2_000_000
# Those sizes are for a thread that reads this many bytes a second. Slower passes have smaller
# tasks. Remote storage is taken to be this many times slower until a pass has been timed.
USUAL_SPEED, REMOTE_SLOWNESS = 4e8, 8.0


class Span(NamedTuple):
    """The reader's rows [start, stop), and what reads them: a reader, or a kept piece."""

    start: int
    stop: int
    reader: Reader | Delayed


class TaskShare(NamedTuple):
    spans: list[Span]
    # The worker that has its pieces.
    worker: Worker | None = None


def spans_of(runner: Runner, source: Source) -> list[Span]:
    """The source's rows in order: its kept pieces, or else one span that reads from storage."""
    if kept := runner.kept.find(source):
        return pieces_between(kept, source.offset, source.stop)
    return [Span(source.offset, source.stop, Reading.of(source, runner.id))]


def pieces_between(kept: Kept, first: int, last: int) -> list[Span]:
    return [
        Span(max(start, first), min(stop, last), piece)
        for (start, stop), piece in zip(pairwise(kept.edges), kept.pieces, strict=True)
        if max(start, first) < min(stop, last)
    ]


def shares_of(runner: Runner, source: Source, partial_bytes: int) -> list[TaskShare]:
    """Each task's share of a pass whose partial results are this large."""
    spans, kept = spans_of(runner, source), runner.kept.find(source)
    count = task_count(runner, source, partial_bytes)
    if kept is None:
        ranges = cut_rows(source.offset, source.stop, count, source.chunk_rows)
        return [TaskShare([Span(*rows, spans[0].reader)]) for rows in ranges]
    workers = {worker.address: worker for worker in runner.workers}
    homes, shares = runner.homes([span.reader for span in spans]), []  # type: ignore[misc]
    by_home: dict[object, list[Span]] = defaultdict(list)
    for span in spans:
        # A lost worker's pieces may come back anywhere, so each stands alone.
        key = span.reader.key  # type: ignore[union-attr]
        by_home[homes[key] if homes[key] in workers else key].append(span)
    for home, own in by_home.items():
        rows, worker = sum(span.stop - span.start for span in own), workers.get(home)  # type: ignore
        # One task takes all that a GPU holds: more would only add results to download and add.
        parts = 1 if kept.is_on_gpus else max(round(count * rows / source.periods), 1)
        parts = max(parts, int(np.ceil(rows * source.row_bytes / kept.most_at_once)))
        shares += [TaskShare(each, worker) for each in _divided(own, rows, parts)]
    return shares


def task_count(runner: Runner, source: Source, partial_bytes: int) -> int:
    """How many tasks a pass has: a multiple of the threads, unless the source is small."""
    threads, size = runner.threads, source.nbytes * _slowness(runner, source)
    if size < threads * LEAST_LANE_BYTES:
        return max(int(size // LEAST_LANE_BYTES), 1)
    each = size / threads
    wanted = each / TASK_BYTES
    if runner.client:
        wanted = max(wanted, min(TASKS_PER_THREAD, each / LEAST_TASK_BYTES))
    most = each / (BYTES_READ_PER_PARTIAL_BYTE * partial_bytes or 1)
    return threads * max(int(min(wanted, most)), 1)


def _slowness(runner: Runner, source: Source) -> float:
    """How many times slower than usual a pass is. On threads, smaller tasks would gain nothing."""
    is_kept = runner.kept.holds(source)
    guess = 1.0 if is_kept else max(stored(source).nbytes / source.nbytes, 1.0)
    if not runner.client:
        return guess
    guess *= REMOTE_SLOWNESS if is_remote(source) and not is_kept else 1.0
    # In steps of two, so that the cuts, and with them the last digits, seldom depend on the clock.
    measured = USUAL_SPEED * runner.threads / runner.last_speed
    return max(guess, 2 ** np.floor(np.log2(max(measured, 1.0))))


def cut_rows(first: int, last: int, parts: int, chunk_rows: int) -> list[tuple[int, int]]:
    """At most `parts` nearly equal ranges, cut only between chunks."""
    inner = np.round(np.linspace(first, last, parts + 1)[1:-1] / chunk_rows) * chunk_rows
    return list(pairwise(sorted({first, last, *(int(row) for row in inner if first < row < last)})))


def _divided(spans: list[Span], rows: int, parts: int) -> list[list[Span]]:
    """These spans, which have so many rows, in nearly equal parts."""
    starts = np.cumsum([0, *(span.stop - span.start for span in spans)]).tolist()
    return [
        [
            Span(span.start + max(top - at, 0), span.start + min(bottom, end) - at, span.reader)
            for span, (at, end) in zip(spans, pairwise(starts), strict=True)
            if at < bottom and end > top
        ]
        for top, bottom in cut_rows(0, rows, parts, 1)
    ]
