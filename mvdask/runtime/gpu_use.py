"""When a run uses the GPUs: not for a small problem, and under "auto" only where it fits."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

from mvdask.context import setting
from mvdask.errors import InputError

logger = logging.getLogger("mvdask")
P = ParamSpec("P")
T = TypeVar("T")

# "auto" leaves fewer numbers than these to the CPU, which is done before CUDA has started.
# A panel is read a few times, and a matrix that is given to `solve` hundreds of times.
LEAST_RETURNS = 100_000_000
LEAST_MATRIX_ENTRIES = 10_000_000
# Several threads read on the host to feed each GPU, and each has sums of its own on the device.
MOST_THREADS = 8


class GpuTooSmall(InputError):
    """A step's plan exceeds a GPU's memory."""

    def __init__(self, need: str, cure: str, threads: int) -> None:
        super().__init__(need, cure, threads)
        # It would fit with this many threads feeding the GPU: 0 if with none.
        self.need, self.cure, self.threads = need, cure, threads

    def __str__(self) -> str:
        return f'{self.need}: pass `device="cpu"`, or {self.cure}'


@dataclass
class _Attempt:
    threads: int = MOST_THREADS
    is_on_cpu: bool = False
    # "auto" has taken a GPU.
    may_leave_gpu: bool = False

    def adapt_to(self, error: BaseException | None) -> bool:
        """Change what may avoid this error. False if nothing would."""
        # A backtest raises a refusal again, with its date.
        while isinstance(error, InputError) and not isinstance(error, GpuTooSmall):
            error = error.__context__
        if isinstance(error, GpuTooSmall) and 0 < error.threads < self.threads:
            self.threads = error.threads
            logger.info("feeding each GPU with %d thread(s), to fit", self.threads)
            return True
        if self.may_leave_gpu and isinstance(error, GpuTooSmall | MemoryError):
            self.is_on_cpu, self.may_leave_gpu = True, False
            why = error.need if isinstance(error, GpuTooSmall) else "memory ran out with the GPU"
            logger.info("device: cpu (%s)", why)
            return True
        return False


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)
_cluster_starts: ContextVar[list[Callable[[], None]] | None] = ContextVar("starts", default=None)


def fitted_to_gpu(run: Callable[P, T]) -> Callable[P, T]:
    """Repeat a run that a GPU cannot hold: with fewer threads, or under "auto" on the CPU."""

    @wraps(run)
    def attempts(*args: P.args, **kwargs: P.kwargs) -> T:
        with setting(_attempt, attempt := _Attempt()):
            while True:
                try:
                    return run(*args, **kwargs)
                except (InputError, MemoryError) as error:  # CuPy's and RMM's are MemoryErrors.
                    if not attempt.adapt_to(error):
                        raise

    return attempts


def for_panel(requested: str, returns: int | None) -> str:
    """The device to ask each process for, given the panel's size if that is known."""
    return _chosen(requested, returns is not None and returns < LEAST_RETURNS)


def for_matrix(requested: str, entries: int) -> str:
    return _chosen(requested, entries < LEAST_MATRIX_ENTRIES)


def _chosen(requested: str, is_small: bool) -> str:
    if requested != "auto":
        return requested
    if (attempt := _attempt.get()) and attempt.is_on_cpu:
        return "cpu"
    if is_small:
        logger.info("device: cpu (the problem is too small to gain from a GPU)")
    return "cpu" if is_small else "auto"


def note_auto_took_gpu() -> None:
    if attempt := _attempt.get():
        attempt.may_leave_gpu = True


def threads_on(device: str, threads: int) -> int:
    """How many of a worker's threads a run uses."""
    return threads if device == "cpu" else min(threads, (_attempt.get() or _Attempt()).threads)


def deferring_cluster(start: Callable[[], None]) -> AbstractContextManager[object]:
    """Leave `start` to the first run that wants the GPUs, if any does."""
    return setting(_cluster_starts, [start])


def start_deferred_cluster() -> None:
    if starts := _cluster_starts.get():
        starts.pop()()
