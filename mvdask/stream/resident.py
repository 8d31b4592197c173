"""Keeps a panel in the workers' memory, for a method that passes over it many times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.backends.interface import Array, Backend
from mvdask.panel.arrays import ArrayReader
from mvdask.panel.source import Reader, Source
from mvdask.runtime.memory import Need
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import Pieces, cut_rows, lanes
from mvdask.stream.reduction import Accumulator, Block, RowRange, Sized
from mvdask.stream.slabs import SLAB_BYTES, Slabs


@dataclass(frozen=True)
class _LoadedRows:
    values: Array
    first_row: int

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        yield self.values[start - self.first_row : stop - self.first_row]

    def __sizeof__(self) -> int:
        return int(self.values.nbytes)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, int]]:
        """Pickle as a host array, since the worker that receives it may have no GPU."""
        values = self.values
        if not isinstance(values, np.ndarray):
            values = backend_for("cuda").to_host(values)
        return _LoadedRows, (values, self.first_row)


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
    if isinstance(source.reader, _LoadedPieces) or (is_in_memory and not has_gpu):
        return source
    planned = _shares(source, runner.threads)
    # Allow 50% extra, since Dask spills to disk well below its memory limit.
    share = 3 * max(lane[-1][1] - lane[0][0] for lane in planned) * source.row_bytes // 2
    need = Need("holding the panel", "stream it", per_thread=share, device_per_thread=share)
    if not need.fits(runner.workers):
        return source
    with runner.stage("load", source.nbytes):
        edges, tasks = [source.offset], []
        for lane, worker in zip(planned, runner.slots(len(planned)), strict=True):
            for start, stop, reader in lane:
                load = partial(
                    _load, start, stop, len(source.assets), runner.device, runner.meter()
                )
                if isinstance(reader, Delayed):
                    tasks.append(runner.task("load", load, reader, on=worker))
                else:
                    tasks.append(runner.task("load", partial(load, reader), on=worker))
                edges.append(stop)
        readers = runner.keep_all(tasks)
    runner.passes += 1
    return replace(source, reader=_LoadedPieces(edges, readers))


def _shares(source: Source, threads: int) -> list[list[tuple[int, int, Reader | Delayed]]]:
    """The rows that each thread is to hold, in the form that `lanes` returns."""
    if isinstance(source.reader, Pieces):
        return lanes(source, threads, 0)
    ranges = cut_rows(source.offset, source.stop, threads, source.chunk_rows)
    return [[(start, stop, source.reader)] for start, stop in ranges]


def _load(
    start: int, stop: int, assets: int, device: str, meter: Meter, reader: Reader
) -> _LoadedRows:
    backend = backend_for(device)
    values, row = None, 0
    with backend.uploading() as upload:
        for block in reader.blocks(start, stop):
            if values is None:
                values = backend.xp.empty((stop - start, assets), block.dtype)
            values[row : row + len(block)] = upload(block)[:, :assets]
            row += len(block)
            meter.read(len(block) * assets * block.itemsize)
    meter.flush()
    assert values is not None
    return _LoadedRows(values, start)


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
