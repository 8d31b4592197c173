"""BLAS's threads on a worker, which Dask starts with one."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any, TypeVar

import dask.system

T = TypeVar("T")
# The limit is the whole process's, so the last of several solves to end restores it.
_lock, _restore, _solves = threading.Lock(), ExitStack(), 0


def with_cores(most: int | None, function: Callable[..., T], *inputs: Any) -> T:
    """Call `function` with a BLAS thread for each core that this process may use, up to `most`."""
    global _solves
    cores = dask.system.cpu_count()
    threads = min(most or cores, cores)
    with _lock:
        if not _solves:
            _restore.enter_context(_pools().limit(limits=threads, user_api="blas"))
        _solves += 1
    try:
        return function(*inputs)
    finally:
        with _lock:
            _solves -= 1
            if not _solves:
                _restore.close()


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, found only once it is loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
