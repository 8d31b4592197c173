"""Keeps a panel in the workers' memory or on their GPUs, for a run that passes over it again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from mvdask.backends.interface import Backend
from mvdask.panel.arrays import ArrayReader
from mvdask.panel.source import Reader, Source
from mvdask.runtime.memory import USABLE_SHARE, Need
from mvdask.runtime.runner import Runner
from mvdask.runtime.workers import Worker
from mvdask.stream.fold import Pieces, cut_rows, declare_store, fold_need, lanes
from mvdask.stream.held_rows import load_if_room, load_rows
from mvdask.stream.moments import Moments
from mvdask.stream.reduction import Accumulator, Block, RowRange, Sized
from mvdask.stream.slabs import SLAB_BYTES, Slabs

# A panel is kept on a GPU if it takes at most this share of its memory. The rest is for the steps.
MOST_KEPT = 0.6


class _LoadedPieces(Pieces):
    """Pieces that are already on their workers' devices."""


def spread(runner: Runner, source: Source) -> Source:
    """On a cluster, send an array of this process to the workers once, not in every pass."""
    if not runner.client:
        return source
    if not isinstance(source.reader, ArrayReader):
        return _persisted_pieces(runner, source)
    first, last = source.offset, source.stop
    parts = max(runner.threads, source.nbytes // 100_000_000)
    ranges = cut_rows(first, last, parts, 1)
    values, skipped = source.reader.values, source.reader.first_row
    readers = [
        runner.share("panel", ArrayReader(values[start - skipped : stop - skipped], start))
        for start, stop in ranges
    ]
    return replace(source, reader=Pieces([first, *(stop for _, stop in ranges)], readers))


def _persisted_pieces(runner: Runner, source: Source) -> Source:
    """A Dask array that is already on the workers is read there, by its own chunks."""
    from distributed import futures_of

    variable = getattr(source.reader, "variable", None)
    if variable is None or not variable.chunks or not futures_of(variable.data):
        return source
    array = variable.data.rechunk((source.chunk_rows, -1))
    edges = [0, *np.cumsum(array.chunks[0]).tolist()]
    readers = [
        runner.task("panel", partial(ArrayReader, first_row=start), chunk)
        for start, chunk in zip(edges, array.to_delayed().ravel(), strict=False)
    ]
    return replace(source, reader=Pieces(edges, readers))


def hold(runner: Runner, source: Source) -> Source:
    """Load the source into the workers' memory or GPUs. Return it unchanged if it does not fit."""
    if earlier := source.horizon - 1:
        times, offset = pd.RangeIndex(source.periods + earlier), source.offset - earlier
        bars = replace(source, times=times, offset=offset, weights=None, horizon=1)
        return replace(source, reader=hold(runner, bars).reader)
    has_gpu = runner.solver.device == "cuda"
    is_in_memory = isinstance(source.reader, Pieces | ArrayReader)
    if runner.kept.holds(source) or isinstance(source.reader, _LoadedPieces):
        return source
    if is_in_memory and not has_gpu:
        return source
    planned = _shares(source, runner.threads)
    # Allow 50% extra, since Dask spills to disk well below its memory limit.
    share = 3 * max(lane[-1][1] - lane[0][0] for lane in planned) * source.row_bytes // 2
    on_host = Need("holding the panel", "stream it", per_thread=share)
    on_gpu = replace(on_host, per_thread=0, device_per_thread=share)
    if not all((on_gpu if w.device == "cuda" else on_host).fits([w]) for w in runner.workers):
        return source
    pieces = _loaded(runner, source, planned, lambda *_: load_rows)
    runner.passes += 1
    return replace(source, reader=pieces)


def keep_on_gpus(runner: Runner, source: Source, *first_needs: Need) -> None:
    """Load the source onto the workers' GPUs, where it fits. The run's passes then read it there.

    It must leave room for `first_needs`. A later step that needs the memory releases it.
    """
    if any(worker.device != "cuda" for worker in runner.workers):
        return
    planned = lanes(source, runner.threads, 0)
    sizes = dict.fromkeys(runner.workers, 0)
    for lane, worker in zip(planned, runner.slots(len(planned)), strict=True):
        sizes[worker] += (lane[-1][1] - lane[0][0]) * source.row_bytes
    needs = [fold_need("reading the panel", "", source, Moments()), *first_needs]
    for worker, size in sizes.items():
        beside = (replace(need, device_once=need.device_once + size) for need in needs)
        if size > MOST_KEPT * worker.device_memory or not all(n.fits([worker]) for n in beside):
            return

    def loader(worker: Worker, size: int) -> Callable[..., Reader]:
        return partial(load_if_room, size + int((1 - USABLE_SHARE) * worker.device_memory))

    declare_store(runner, source)
    pieces = _loaded(runner, source, planned, loader)
    pieces = replace(pieces, homes=runner.homes(pieces.readers))
    # The first pass answers for this reading, so that a run takes as many passes as on the CPU.
    runner.bytes_read -= source.nbytes
    shares = {worker.kept: size for worker, size in sizes.items()}
    runner.kept.keep(source, pieces, pieces.readers, shares)


def _loaded(
    runner: Runner,
    source: Source,
    planned: list[list[tuple[int, int, Reader | Delayed]]],
    loader: Callable[[Worker, int], Callable[..., Reader]],
) -> _LoadedPieces:
    """`loader` gives the function that loads a piece of so many bytes on that worker."""
    slots, edges, tasks = runner.slots(len(planned)), [source.offset], []
    with runner.stage("load", source.nbytes):
        for lane, worker in zip(planned, slots, strict=True):
            for start, stop, reader in lane:
                load = partial(
                    loader(worker, (stop - start) * source.row_bytes),
                    *(start, stop, len(source.assets), runner.device, runner.meter()),
                )
                if isinstance(reader, Delayed):
                    tasks.append(runner.task("load", load, reader, on=worker))
                else:
                    tasks.append(runner.task("load", partial(load, reader), on=worker))
                edges.append(stop)
        return _LoadedPieces(edges, runner.keep_all(tasks))


def _shares(source: Source, threads: int) -> list[list[tuple[int, int, Reader | Delayed]]]:
    """The rows that each thread is to hold, in the form that `lanes` returns."""
    if isinstance(source.reader, Pieces):
        return lanes(source, threads, 0)
    ranges = cut_rows(source.offset, source.stop, threads, source.chunk_rows)
    return [[(start, stop, source.reader)] for start, stop in ranges]


@dataclass(frozen=True)
class FactorParts(Sized):
    parts: dict[int, np.ndarray]

    def __add__(self, other: FactorParts) -> FactorParts:
        return FactorParts(self.parts | other.parts)

    def rows(self) -> np.ndarray:
        return np.concatenate([self.parts[row] for row in sorted(self.parts)])


@dataclass(frozen=True)
class WholeFactor:
    """A reduction that keeps everything: √w·(R − mean) of `columns`, in float64."""

    columns: np.ndarray
    mean: np.ndarray
    periods: int

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _FactorAccumulator(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 8 * self.periods * len(self.columns)

    def scratch_bytes(self, assets: int) -> int:
        return SLAB_BYTES


class _FactorAccumulator:
    def __init__(self, factor: WholeFactor, row_range: RowRange, backend: Backend) -> None:
        self._start, self._backend = row_range.start, backend
        self._rows = np.empty((row_range.stop - row_range.start, len(factor.columns)))
        self._slabs = Slabs(row_range, backend, factor.columns, factor.mean)

    def add(self, block: Block) -> None:
        for rows, slab in self._slabs.completed_by(block):
            self._rows[rows] = self._backend.to_host(slab)

    def finish(self) -> FactorParts:
        return FactorParts({self._start: self._rows})
