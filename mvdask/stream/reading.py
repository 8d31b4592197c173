"""How a task gets its rows from storage: mapped if they are local, and fetched ahead if remote."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, pairwise

import numpy as np

from mvdask.panel import mapped, mounts
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.location import Location
from mvdask.panel.source import Reader, Source, rows_per_block
from mvdask.panel.view import ViewReader

# A task's requests in flight hold about this much, and number from the least to the most.
BYTES_IN_FLIGHT = 70_000_000
LEAST_IN_FLIGHT, MOST_IN_FLIGHT = 4, 16
# Shared by all of a process's tasks. Threads start only as they are needed.
MOST_FETCHING_THREADS = 256

Lend = Callable[[int], np.ndarray | None]


def is_remote(source: Source) -> bool:
    """Whether the panel's bytes come over a network."""
    location = getattr(source.reader, "location", None)
    return bool(location and (not location.is_local or mounts.is_on_network(location.url)))


def stored(source: Source) -> Source:
    """What reading these rows takes from storage: the rows themselves, or those behind a view."""
    if not (isinstance(source.reader, ViewReader) and source.base):
        return source
    first, stop = source.reader.base_rows(source.offset, source.stop)
    return stored(source.base.rows(first - source.base.offset, stop - source.base.offset))


@dataclass(frozen=True)
class Reading:
    """A panel's reader, as one run's tasks use it."""

    reader: Reader
    run: str
    # For remote storage: the rows of one request, and how many requests are in flight.
    step: int = 0
    ahead: int = 0

    @classmethod
    def of(cls, source: Source, run: str) -> Reading:
        if isinstance(source.reader, ViewReader) and source.base:
            return cls(replace(source.reader, base=cls.of(source.base, run)), run)
        if not is_remote(source):
            return cls(source.reader, run)
        step = source.chunk_rows
        if not isinstance(source.reader, ChunkReader):
            step *= max(rows_per_block(len(source.assets), source.itemsize) // step, 1)
        ahead = BYTES_IN_FLIGHT // (step * source.row_bytes + source.read_overhead)
        return cls(source.reader, run, step, min(max(ahead, LEAST_IN_FLIGHT), MOST_IN_FLIGHT))

    def blocks(self, start: int, stop: int, lend: Lend | None = None) -> Iterator[np.ndarray]:
        """Rows [start, stop) in order. `lend` gives the memory that a GPU wants them read into."""
        reader = self.reader
        if self.ahead:
            return self._fetched(start, stop)
        if not isinstance(reader, ChunkReader):
            return reader.blocks(start, stop)
        if lend:
            return reader.blocks(start, stop, lend)
        is_plain = type(reader.location) is Location  # A revision's chunks lie elsewhere.
        is_large = reader.layout.chunk_bytes >= mapped.LEAST_MAPPED_BYTES
        if is_plain and is_large and mounts.may_be_mapped(reader.location.url):
            reader = mapped.MappedChunks(reader.location, reader.layout, self.run)
        return reader.blocks(start, stop)

    def _fetched(self, start: int, stop: int) -> Iterator[np.ndarray]:
        edges = [start, *range((start // self.step + 1) * self.step, stop, self.step), stop]
        pool = _fetching_threads(os.getpid())
        requests = (pool.submit(_read, self.reader, *rows) for rows in pairwise(edges))
        in_flight: deque[Future[list[np.ndarray]]] = deque(islice(requests, self.ahead))
        try:
            while in_flight:
                blocks = in_flight.popleft().result()
                in_flight.extend(islice(requests, 1))
                yield from blocks
        finally:
            for request in in_flight:
                request.cancel()


def _read(reader: Reader, start: int, stop: int) -> list[np.ndarray]:
    """Read the rows of one chunk. A reader reuses its buffer, so ask for no more than that."""
    return list(reader.blocks(start, stop))


@cache
def _fetching_threads(process: int) -> ThreadPoolExecutor:
    """They last, because fsspec opens a connection for each thread that it meets."""
    return ThreadPoolExecutor(MOST_FETCHING_THREADS, "mvdask-fetch")
