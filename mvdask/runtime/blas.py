"""Sets how many threads BLAS uses, safely when several runs share a process."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import dask.system

T = TypeVar("T")
# The limit is the whole process's, so the last of those that hold it restores it.
_lock, _restore, _holders = threading.Lock(), ExitStack(), 0


def one_blas_thread() -> AbstractContextManager[None]:
    """Keep BLAS to one thread. Its threads spin after each call, which slows the next pass."""
    return _limited(1)


def with_cores(most: int | None, function: Callable[..., T], *inputs: Any) -> T:
    """Call `function` with a BLAS thread for each core that this process may use, up to `most`."""
    import scipy.linalg  # noqa: F401

    cores = dask.system.cpu_count()
    with _limited(min(most or cores, cores)):
        return function(*inputs)


@contextmanager
def _limited(threads: int) -> Iterator[None]:
    global _holders
    with _lock:
        if not _holders:
            pools = _pools("scipy.linalg" in sys.modules)
            _restore.enter_context(pools.limit(limits=threads, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _restore.close()


@cache
def _pools(has_scipy: bool) -> Any:
    """The thread pools. SciPy has a BLAS of its own, which is found only once it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
