"""Keeps a panel's rows on the workers for a run, so that only its first pass fetches them.

The rows become pieces, each the result of a task. Dask then spills them, moves them off a worker
that retires, and reads them again if one is lost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.notices import inform
from mvdask.panel.arrays import ArrayReader
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.source import Reader, Source
from mvdask.panel.view import ViewReader, held
from mvdask.runtime.kept_panel import Kept
from mvdask.runtime.memory import USABLE_SHARE, Need, size_text
from mvdask.runtime.runner import Runner
from mvdask.runtime.scratch import room_to_keep, scratch_folder
from mvdask.runtime.workers import Worker
from mvdask.stream import shares
from mvdask.stream.fold import declare_store, fold_need
from mvdask.stream.held_rows import load_if_room, load_on_host, load_on_scratch
from mvdask.stream.moments import Moments
from mvdask.stream.reading import is_remote, stored
from mvdask.stream.shares import Span, cut_rows, spans_of

# A panel is kept on a GPU if it takes at most this share of its memory. The rest is for the steps.
MOST_KEPT = 0.6
# The size of a piece on a host, unless a worker's memory is small; and of one on a GPU.
PIECE_BYTES, GPU_PIECE_BYTES = 100_000_000, 1_500_000_000
# A piece takes at most this share of a thread's memory, as does a task's input if pieces spill.
MOST_OF_MEMORY = 0.1


def keep_rows(
    runner: Runner, source: Source, *needs: Need, is_wanted: bool = True, is_read_once: bool = False
) -> None:
    """Keep the source's rows where the run's passes can read them soonest, if they fit there.

    They must leave room for the steps' `needs`. A later step that needs the memory releases them.
    An array of this process is sent to a cluster even if keeping is not wanted.
    """
    keep = partial(_keep, runner, source, needs, is_wanted and runner.may_keep, is_read_once)
    runner.remembered(lambda: ("keep", source.rows_key()[:3]), lambda: keep() or True, 0)


def _keep(
    runner: Runner, source: Source, needs: Sequence[Need], is_wanted: bool, is_read_once: bool
) -> None:
    send_rows(runner, source)
    kept = runner.kept.find(source)
    if kept and (kept.is_on_gpus or kept.shares):
        return
    steps = [fold_need("reading the panel", "", source, Moments()), *needs]
    if is_wanted and _keep_on_gpus(runner, source, steps):
        return
    # A local store is in the page cache already, where another program's array must be decoded.
    # A view of coarser bars is far smaller than what is read to make it.
    read = stored(source)
    is_plain = isinstance(read.reader, ArrayReader | ChunkReader)
    is_at_hand = is_plain and 2 * source.nbytes > read.nbytes
    is_at_hand |= is_read_once and runner.memo is None
    if kept or (is_at_hand and not is_remote(source)):
        return
    size, cause = size_text(source.nbytes), "`keep_rows=False`"
    if is_wanted:
        if place := _keep_on_hosts(runner, source, steps):
            inform(f"keeping the panel's {size} {place}")
            return
        cause = "they do not fit in the workers' memory and scratch disks"
        again = partial(_keep, source=source, needs=needs, is_wanted=True, is_read_once=False)
        runner.kept.postponed = len(runner.workers), again
    inform(f"streaming the panel's {size} in every pass ({cause})")


def send_rows(runner: Runner, source: Source) -> None:
    """On a cluster, make pieces of an array that is in this process, or on the workers already."""
    if not runner.client or runner.kept.holds(source):
        return
    reader, array = source.reader, _on_workers(stored(source))
    if isinstance(reader, ArrayReader):
        parts = max(runner.threads, source.nbytes // PIECE_BYTES)
        ranges, skipped = cut_rows(source.offset, source.stop, parts, 1), reader.first_row
        edges = [source.offset, *(stop for _, stop in ranges)]
        pieces = [
            runner.share("panel", ArrayReader(reader.values[a - skipped : b - skipped], a))
            for a, b in ranges
        ]
    elif array is not None and isinstance(reader, ViewReader):
        ranges = cut_rows(source.offset, source.stop, source.periods, source.chunk_rows)
        edges, tasks = [source.offset, *(stop for _, stop in ranges)], []
        for start, stop in ranges:
            first, last = reader.base_rows(start, stop)
            [rows] = array[first:last].rechunk(-1).to_delayed().ravel()
            make = partial(_viewed, replace(reader, base=ArrayReader(np.empty(0))), start, stop)
            tasks.append(runner.task("panel", make, rows))
        pieces = runner.keep_all(tasks)
    elif array is not None:
        array = array.rechunk((source.chunk_rows, -1))
        edges = [0, *np.cumsum(array.chunks[0]).tolist()]
        pieces = runner.keep_all(
            [
                runner.task("panel", partial(ArrayReader, first_row=start), chunk)
                for start, chunk in zip(edges, array.to_delayed().ravel(), strict=False)
            ]
        )
    else:
        return
    runner.kept.keep(Kept(source, edges, pieces))


def _on_workers(source: Source) -> Any:
    """The reader's rows as a Dask array, if they are persisted on the cluster. Otherwise None."""
    from distributed import futures_of

    variable, rows = (getattr(source.reader, name, None) for name in ("variable", "rows"))
    if variable is None or not variable.chunks or not futures_of(variable.data):
        return None
    return variable.data if rows is None else variable.data[rows]


def _viewed(view: ViewReader, start: int, stop: int, rows: np.ndarray) -> ArrayReader:
    """A view's bars [start, stop), from the `rows` of its base that they depend on."""
    return held(replace(view, base=ArrayReader(rows, view.base_rows(start, stop)[0])), start, stop)


def _keep_on_gpus(runner: Runner, source: Source, needs: list[Need]) -> bool:
    if any(worker.device != "cuda" for worker in runner.workers):
        return False
    count = max(min(runner.threads, source.nbytes // shares.LEAST_LANE_BYTES), 1)
    spans = _cut(runner, source, count * max(source.nbytes // count // GPU_PIECE_BYTES, 1))
    places, sizes = runner.slots(len(spans)), dict.fromkeys(runner.workers, 0)
    for span, worker in zip(spans, places, strict=True):
        sizes[worker] += (span.stop - span.start) * source.row_bytes
    for worker, size in sizes.items():
        beside = (replace(n, per_thread=0, once=0, device_once=n.device_once + size) for n in needs)
        if size > MOST_KEPT * worker.device_memory or not all(n.fits([worker]) for n in beside):
            return False

    def loader(span: Span, worker: Worker) -> Callable[..., Reader]:
        spare = int((1 - USABLE_SHARE) * worker.device_memory)
        return partial(load_if_room, (span.stop - span.start) * source.row_bytes + spare)

    kept = _loaded(runner, source, spans, list(map(loader, spans, places)), places)
    for worker, size in sizes.items():
        worker.kept.size += size
    runner.kept.keep(replace(kept, is_on_gpus=True, shares=[worker.kept for worker in sizes]))
    return True


def _keep_on_hosts(runner: Runner, source: Source, needs: list[Need]) -> str | None:
    """Fetch the rows to the workers' memory or disks, and say where. None if they don't fit."""
    room, size = room_to_keep(runner.client, runner.workers, needs), source.nbytes
    spills = size > room.memory
    if spills and size > room.disk + room.memory * bool(runner.client):
        return None
    most = MOST_OF_MEMORY * min(worker.memory / worker.threads for worker in runner.workers)
    # Enough pieces for Dask to share out, each with several requests to have in flight.
    count = min(shares.TASKS_PER_THREAD * runner.threads, source.periods // source.chunk_rows // 4)
    count = max(count, runner.threads, int(np.ceil(size / min(PIECE_BYTES, most))))
    spans, load = _cut(runner, source, count), load_on_host
    if spills and not runner.client:
        load = partial(load_on_scratch, scratch_folder())
    kept = _loaded(runner, source, spans, [load] * len(spans), [None] * len(spans))
    if runner.client:
        runner.kept.keep(replace(kept, most_at_once=2 * most) if spills else kept)
        return "on the workers, partly on their disks" if spills else "in the workers' memory"
    runner.solver.kept.on_host += 0 if spills else size
    runner.kept.keep(replace(kept, shares=[runner.solver.kept]))
    return f"on the scratch disk, in {scratch_folder()}" if spills else "in memory"


def _cut(runner: Runner, source: Source, count: int) -> list[Span]:
    """The rows of each piece to make, with what reads them now."""
    spans = spans_of(runner, source)
    if runner.kept.holds(source):
        return spans
    ranges = cut_rows(source.offset, source.stop, count, source.chunk_rows)
    return [Span(*rows, spans[0].reader) for rows in ranges]


def _loaded(
    runner: Runner,
    source: Source,
    spans: list[Span],
    loaders: Sequence[Callable[..., Reader]],
    places: Sequence[Worker | None],
) -> Kept:
    declare_store(runner, source)
    with runner.stage("load", source.nbytes):
        tasks = []
        for (start, stop, reader), loader, worker in zip(spans, loaders, places, strict=True):
            load = partial(loader, start, stop, len(source.assets), runner.device, runner.meter())
            inputs = [reader] if isinstance(reader, Delayed) else []
            load = load if inputs else partial(load, reader)
            tasks.append(runner.task("load", load, *inputs, on=worker))
        pieces = runner.keep_all(tasks)
    # The first pass answers for this reading, so that keeping changes no count of passes.
    runner.bytes_read -= source.nbytes
    return Kept(source, [source.offset, *(span.stop for span in spans)], pieces)
