"""Runs a reduction over a panel's rows. Every pass is such a fold.

Each task folds its share of the rows into a partial result, and those are added in a tree.
"""

from __future__ import annotations

import operator
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.layout import chunk_key
from mvdask.panel.source import BLOCK_BYTES, Reader, Source
from mvdask.runtime.kept_panel import Kept
from mvdask.runtime.memory import Need
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import Runner
from mvdask.stream.horizon import OverlappingSums
from mvdask.stream.joint import JointPass
from mvdask.stream.reading import Reading, stored
from mvdask.stream.reduction import Block, Reduction, RowRange, blocks_for
from mvdask.stream.shares import Span, pieces_between, shares_of

# One task adds this many bytes of partial results, and at least two of them.
MERGED_BYTES, MOST_MERGED = 16_000_000, 32


def fold(runner: Runner, name: str, source: Source, reduction: Reduction) -> Delayed:
    """The task that yields the reduction of the whole source.

    Nothing runs yet, unless the runner is in a team: then the pass is taken now, for them all.
    """
    if runner.is_in_team:
        runner.passes += 1
        return runner.together(_fold_together, (name, source, reduction))
    keys, weights, assets = source.keys(), source.bar_weights(), len(source.assets)
    declare_store(runner, source)
    runner.kept.reconsider(runner)
    if runner.kept.holds(source):
        fold_need(name, "", source, reduction).make_room(runner.workers)
    kept, size, totals = runner.kept.find(source), reduction.partial_bytes(assets), []
    for spans, worker in shares_of(runner, source, size):
        runs, inputs = [], list[Delayed]()
        for run in _adjoining(spans):
            start, stop = run[0].start, run[-1].stop
            rows = slice(start - source.offset, stop - source.offset)
            reader: Any = run[0].reader
            if kept:
                earlier = _rows_before(runner, kept, start - source.horizon + 1, start)
                reader = _Inputs(len(inputs), len(earlier), [span[:2] for span in run])
                inputs += [*earlier, *(span.reader for span in run)]  # type: ignore[list-item]
            runs.append((RowRange(start, stop, assets, keys[rows], weights[rows]), reader))
        work = partial(_fold_rows, reduction, source.horizon, runner.device, runner.meter())
        totals.append(runner.task(name, partial(_fold_runs, work, runs), *inputs, on=worker))
    width = min(max(MERGED_BYTES // (size or 1), 2), MOST_MERGED)
    while len(totals) > 1:
        groups = [totals[first : first + width] for first in range(0, len(totals), width)]
        totals = [runner.task(f"{name}-merge", total, *g) if g[1:] else g[0] for g in groups]
    runner.passes += 1
    return totals[0]


def _fold_together(runner: Runner, asked: list[tuple[str, Source, Reduction]]) -> list[Delayed]:
    """Take one pass for each source that these requests name, or more if memory is short."""
    found: dict[int, Delayed] = {}
    for key in dict.fromkeys(source.rows_key() for _, source, _ in asked):
        waiting = [at for at, (_, source, _) in enumerate(asked) if source.rows_key() == key]
        while waiting:
            (name, source, _), served = asked[waiting[0]], waiting
            joint = JointPass([asked[at][2] for at in served])
            while served[1:] and not fold_need("", "", source, joint.reduction).fits(
                runner.workers
            ):
                served = served[: len(served) // 2]
                joint = JointPass([asked[at][2] for at in served])
            with runner.stage(name, source.nbytes):
                sums = runner.keep(fold(runner, name, source, joint.reduction))
                parts = [runner.task(f"{name}-part", pick, sums) for pick in joint.pickers]
                found |= zip(served, runner.keep_all(parts), strict=True)
            waiting = waiting[len(served) :]
    return [found[at] for at in range(len(asked))]


def total(*parts: Any) -> Any:
    """The sum of some partial results."""
    return reduce(operator.add, parts)


def _adjoining(spans: list[Span]) -> list[list[Span]]:
    runs = [[spans[0]]]
    for span in spans[1:]:
        if span.start != runs[-1][-1].stop:
            runs.append([])
        runs[-1].append(span)
    return runs


def _rows_before(runner: Runner, kept: Kept, first: int, start: int) -> list[Delayed]:
    """Copies of the kept rows from `first` to `start`, which an overlapping sum there needs."""
    return [
        runner.task("overlap", partial(_copied, top, bottom), piece)  # type: ignore[arg-type]
        for top, bottom, piece in pieces_between(kept, first, start)
    ]


def _copied(start: int, stop: int, reader: Reader) -> list[np.ndarray]:
    blocks = reader.blocks(start, stop)
    return [
        b.copy() if isinstance(b, np.ndarray) else backend_for("cuda").to_host(b) for b in blocks
    ]


@dataclass(frozen=True)
class _Inputs:
    """Where a run of rows lies among its task's inputs: earlier rows' copies, and then pieces."""

    first: int
    earlier: int
    ranges: list[tuple[int, int]]

    def reader(self, inputs: Sequence[Any]) -> _Joined:
        own = inputs[self.first : self.first + self.earlier + len(self.ranges)]
        return _Joined(own[: self.earlier], self.ranges, own[self.earlier :])


@dataclass(frozen=True)
class _Joined:
    earlier: Sequence[list[np.ndarray]]
    ranges: list[tuple[int, int]]
    pieces: Sequence[Reader]

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        yield from chain(*self.earlier)
        for rows, piece in zip(self.ranges, self.pieces, strict=True):
            yield from piece.blocks(*rows)


def _fold_runs(work: Callable[..., Any], runs: list[tuple[RowRange, Any]], *inputs: Any) -> Any:
    readers = ((rows, r.reader(inputs) if isinstance(r, _Inputs) else r) for rows, r in runs)
    # An infinite return is reported by name once the pass has ended.
    with np.errstate(invalid="ignore", over="ignore"):
        return reduce(operator.add, (work(*each) for each in readers))


def trial_speed(runner: Runner, source: Source) -> float:
    """The bytes a second of a pass, if every thread reads as fast as one reads the first chunks."""
    size, source = source.nbytes, stored(source)
    reading = Reading.of(source, runner.id)
    stop = min(source.offset + source.chunk_rows * max(reading.ahead, 1), source.stop)
    seconds = runner.fetch(runner.task("trial", partial(_timed, reading, source.offset, stop)))
    return runner.threads * (stop - source.offset) / source.periods * size / seconds


def _timed(reader: Reader, start: int, stop: int) -> float:
    started = time.perf_counter()
    for _ in reader.blocks(start, stop):
        pass
    return time.perf_counter() - started + 1e-9


def declare_store(runner: Runner, source: Source) -> None:
    source = stored(source)
    reader = source.reader
    if isinstance(reader, ChunkReader):
        bars = (source.offset, source.stop - 1)
        rows = sorted({bar // source.chunk_rows for bar in bars})
        whole = sum(map(reader.layout.is_sealed_whole, rows))
        runner.reads(reader.location, [chunk_key(row, 0) for row in rows], whole)
    elif location := getattr(reader, "location", None):
        runner.reads(location)


def fold_need(step: str, cure: str, source: Source, reduction: Reduction) -> Need:
    """A fold's memory: each thread holds a total so far, a result, their sum, and blocks."""
    assets = len(source.assets)
    result, scratch = reduction.partial_bytes(assets), reduction.scratch_bytes(assets)
    read = stored(source)
    block = min(max(BLOCK_BYTES, read.chunk_rows * read.row_bytes), 8 * BLOCK_BYTES)
    in_flight = min(Reading.of(read, "").ahead * (block + read.read_overhead), read.nbytes)
    reading = (2 if read is source else 3) * block + source.read_overhead + in_flight
    summing = source.read_overhead if source.horizon > 1 else 0
    return Need(
        step,
        cure,
        per_thread=3 * result + scratch + reading,
        device_per_thread=2 * result + scratch + 2 * block + summing,
    )


def _fold_rows(
    reduction: Reduction,
    horizon: int,
    device: str,
    meter: Meter,
    row_range: RowRange,
    reader: Reader,
) -> Any:
    backend = backend_for(device)
    row = 0
    with backend.uploading() as upload:
        accumulator = reduction.start(row_range, backend)
        sums = OverlappingSums(horizon, row_range.assets, backend) if horizon > 1 else None
        first = row_range.start - horizon + 1
        for block in blocks_for(backend, upload, reader, first, row_range.stop):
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
        return result
