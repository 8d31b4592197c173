"""Runs a reduction over a panel's rows. Every pass is such a fold.

The rows are cut into one contiguous range, a lane, for each thread. A lane is a chain of tasks,
each of which reads many chunks and adds its result to the lane's total. The lanes' totals are then
added in pairs. So the number of partial results in memory depends on the threads, not on the
panel's length.
"""

from __future__ import annotations

import operator
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, pairwise
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import chunk_key
from mvdask.panel.source import BLOCK_BYTES, Reader, Source
from mvdask.runtime.memory import Need
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import Runner
from mvdask.runtime.workers import Worker
from mvdask.stream.horizon import OverlappingSums
from mvdask.stream.reduction import Block, Reduction, RowRange, blocks_for

# A task reads at least this much, unless the lane is shorter: a fraction of a second's work.
TASK_BYTES = 1_500_000_000
# It also reads enough that creating and adding its partial result costs little beside that.
BYTES_READ_PER_PARTIAL_BYTE = 30
# A lane shorter than this is not worth a thread.
LEAST_LANE_BYTES = 2_000_000


@dataclass(frozen=True)
class Pieces:
    """Stands in for a reader when the rows are in the workers' memory.

    Piece i is a task's result: a reader of rows [edges[i], edges[i + 1]).
    """

    edges: list[int]
    readers: list[Delayed]
    # For pieces that are kept on GPUs, the address of each one's worker, by its task's key.
    homes: dict[Any, str | None] | None = None

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        raise TypeError("only a task can read a piece")


def fold(runner: Runner, name: str, source: Source, reduction: Reduction) -> Delayed:
    """The task that yields the reduction of the whole source. Nothing runs yet."""
    keys, weights = source.keys(), source.bar_weights()
    declare_store(runner, source)
    if runner.kept.holds(source):
        fold_need(name, "", source, reduction).make_room(runner.workers)
        source = runner.kept.serving(source)

    def work_on(start: int, stop: int) -> Callable[..., Any]:
        rows = slice(start - source.offset, stop - source.offset)
        row_range = RowRange(start, stop, len(source.assets), keys[rows], weights[rows])
        return partial(
            _fold_rows, reduction, row_range, source.horizon, runner.device, runner.meter()
        )

    # Each lane's total so far, and the worker that it prefers. Pieces are read where they are.
    totals: list[tuple[Delayed, Worker | None]] = []
    if isinstance(source.reader, Pieces):
        for runs in _runs_of_pieces(runner, source):
            so_far: list[Delayed] = []
            for run in runs:
                starts, stops, pieces = zip(*run, strict=True)
                earlier = _rows_before(runner, source, starts[0])
                work = work_on(starts[0], stops[-1])
                work = partial(_on_pieces, work, [*starts, stops[-1]], len(earlier))
                so_far = [runner.task(name, work, *earlier, *pieces, *so_far)]
            totals += [(total, None) for total in so_far]
        if len(totals) == 1 and runner.client:
            # The caller may place the last task, which must not draw the pieces after it.
            totals = [(runner.task(f"{name}-merge", _same, totals[0][0]), None)]
    else:
        planned = lanes(source, runner.threads, reduction.partial_bytes(len(source.assets)))
        for lane, worker in zip(planned, runner.slots(len(planned)), strict=True):
            so_far = []
            for start, stop, reader in lane:
                work = partial(work_on(start, stop), reader)
                so_far = [runner.task(name, work, *so_far, on=worker)]
            totals += [(total, worker) for total in so_far]
    while len(totals) > 1:
        merged = [
            (runner.task(f"{name}-merge", operator.add, first, second, on=worker), worker)
            for (first, worker), (second, _) in zip(totals[::2], totals[1::2], strict=False)
        ]
        totals = merged + totals[2 * len(merged) :]
    runner.passes += 1
    return totals[0][0]


def _same(total: Any) -> Any:
    return total


def _runs_of_pieces(runner: Runner, source: Source) -> list[list[list[tuple[int, int, Any]]]]:
    """For each lane, its tasks, and for each task the pieces that it reads.

    One task takes all that a GPU holds: more would only add partial results to download and add.
    """
    pieces, planned = source.reader, lanes(source, runner.threads, 0)
    assert isinstance(pieces, Pieces)
    if not (homes := pieces.homes):
        return [[[piece] for piece in lane] for lane in planned]
    present = {worker.address for worker in runner.workers}

    def home(piece: tuple[int, int, Any]) -> Any:
        """A lost worker's pieces may now be anywhere."""
        key = piece[2].key
        return homes[key] if homes[key] in present else key

    return [[list(run)] for _, run in groupby(chain(*planned), home)]


def _rows_before(runner: Runner, source: Source, start: int) -> list[Delayed]:
    """Copies of the pieces' rows before `start` that its first overlapping sum needs."""
    pieces, first = source.reader, start - source.horizon + 1
    assert isinstance(pieces, Pieces)
    return [
        runner.task("overlap", partial(_copied, max(top, first), min(bottom, start)), reader)
        for (top, bottom), reader in zip(pairwise(pieces.edges), pieces.readers, strict=True)
        if max(top, first) < min(bottom, start)
    ]


def _on_pieces(work: Callable[..., Any], edges: list[int], earlier: int, *inputs: Any) -> Any:
    """The inputs are the results of `_rows_before`, the pieces, and the lane's total if any."""
    count = earlier + len(edges) - 1
    return work(_Joined(inputs[:earlier], edges, inputs[earlier:count]), *inputs[count:])


def _copied(start: int, stop: int, reader: Reader) -> list[np.ndarray]:
    blocks = reader.blocks(start, stop)
    return [
        b.copy() if isinstance(b, np.ndarray) else backend_for("cuda").to_host(b) for b in blocks
    ]


@dataclass(frozen=True)
class _Joined:
    """One task's rows: copies of those before its first, and then those of each piece."""

    earlier: Sequence[list[np.ndarray]]
    edges: list[int]
    pieces: Sequence[Reader]

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        yield from chain(*self.earlier)
        for (top, bottom), piece in zip(pairwise(self.edges), self.pieces, strict=True):
            yield from piece.blocks(top, bottom)


def trial_speed(runner: Runner, source: Source) -> float:
    """The bytes a second of a pass, if every thread reads as fast as one reads the first chunk."""
    if isinstance(source.reader, Pieces) or runner.kept.holds(source):
        return np.inf
    stop = min(source.offset + source.chunk_rows, source.stop)
    seconds = runner.fetch(
        runner.task("trial", partial(_timed, source.reader, source.offset, stop))
    )
    return runner.threads * (stop - source.offset) * source.row_bytes / seconds


def _timed(reader: Reader, start: int, stop: int) -> float:
    started = time.perf_counter()
    for _ in reader.blocks(start, stop):
        pass
    return time.perf_counter() - started + 1e-9


def declare_store(runner: Runner, source: Source) -> None:
    reader = source.reader
    if isinstance(reader, ChunkReader):
        bars = (source.offset, source.stop - 1)
        rows = sorted({bar // source.chunk_rows for bar in bars})
        whole = sum(row < reader.layout.periods // source.chunk_rows for row in rows)
        runner.reads(reader.location, [chunk_key(row, 0) for row in rows], whole)
    elif location := getattr(reader, "location", None):
        runner.reads(location)


def lanes(
    source: Source, threads: int, partial_bytes: int
) -> list[list[tuple[int, int, Reader | Delayed]]]:
    """For each lane, its tasks: the reader's rows [start, stop), and what reads them."""
    first, last = source.offset, source.stop
    if isinstance(source.reader, Pieces):
        pieces: list[tuple[int, int, Reader | Delayed]] = [
            (max(start, first), min(stop, last), reader)
            for (start, stop), reader in zip(
                pairwise(source.reader.edges), source.reader.readers, strict=True
            )
            if start < last and stop > first
        ]
        cuts = np.linspace(0, len(pieces), min(threads, len(pieces)) + 1).astype(int)
        return [pieces[start:stop] for start, stop in pairwise(cuts)]
    count = max(min(threads, source.nbytes // LEAST_LANE_BYTES), 1)
    task_bytes = max(TASK_BYTES, BYTES_READ_PER_PARTIAL_BYTE * partial_bytes)
    planned = []
    for lane_start, lane_stop in cut_rows(first, last, count, source.chunk_rows):
        tasks = max((lane_stop - lane_start) * source.row_bytes // task_bytes, 1)
        ranges = cut_rows(lane_start, lane_stop, tasks, source.chunk_rows)
        planned.append([(start, stop, source.reader) for start, stop in ranges])
    return planned  # type: ignore[return-value]


def cut_rows(first: int, last: int, parts: int, chunk_rows: int) -> list[tuple[int, int]]:
    """At most `parts` nearly equal ranges, cut only between chunks."""
    inner = np.round(np.linspace(first, last, parts + 1)[1:-1] / chunk_rows) * chunk_rows
    return list(pairwise(sorted({first, last, *(int(row) for row in inner if first < row < last)})))


def fold_need(step: str, cure: str, source: Source, reduction: Reduction) -> Need:
    """A fold's memory: each task holds its lane's total, its own result, their sum and blocks."""
    assets = len(source.assets)
    result, scratch = reduction.partial_bytes(assets), reduction.scratch_bytes(assets)
    block = min(max(BLOCK_BYTES, source.chunk_rows * source.row_bytes), 8 * BLOCK_BYTES)
    reading = 2 * block + source.read_overhead
    summing = source.read_overhead if source.horizon > 1 else 0
    return Need(
        step,
        cure,
        per_thread=3 * result + scratch + reading,
        device_per_thread=2 * result + scratch + 2 * block + summing,
    )


def _fold_rows(
    reduction: Reduction,
    row_range: RowRange,
    horizon: int,
    device: str,
    meter: Meter,
    reader: Reader,
    so_far: Any = None,
) -> Any:
    backend = backend_for(device)
    row = 0
    # An infinite return is reported by name once the pass has ended.
    with backend.uploading() as upload, np.errstate(invalid="ignore", over="ignore"):
        accumulator = reduction.start(row_range, backend)
        sums = OverlappingSums(horizon, row_range.assets, backend) if horizon > 1 else None
        for block in blocks_for(upload, reader, row_range.start - horizon + 1, row_range.stop):
            size, on_device = row_range.assets * block.itemsize, upload(block)
            if sums:
                block = on_device = sums.completed_by(on_device)
            if len(block):
                accumulator.add(Block(slice(row, row + len(block)), block, on_device))
            row += len(block)
            meter.read(len(block) * size)
        result = accumulator.finish()
        del accumulator
        meter.flush()
        return result if so_far is None else result + so_far
