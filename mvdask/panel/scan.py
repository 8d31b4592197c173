"""Runs a function over ranges of a panel's rows, on whichever Dask scheduler is current."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

T = TypeVar("T")


def scan(read: Callable[[int, int], T], spans: Iterable[tuple[int, int]]) -> list[T]:
    """The result of `read(start, stop)` for each span."""
    import dask

    jobs = [partial(read, *span) for span in spans]
    if len(jobs) < 2:
        return [job() for job in jobs]
    return list(dask.compute(*(dask.delayed(job, name=None, pure=False)() for job in jobs)))


def spans_of(start: int, stop: int, rows: int) -> list[tuple[int, int]]:
    """Rows [start, stop), cut at the multiples of `rows`."""
    edges = range(start // rows * rows, stop, rows)
    return [(max(edge, start), min(edge + rows, stop)) for edge in edges]
