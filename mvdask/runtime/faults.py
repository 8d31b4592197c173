"""Calls to the scheduler that never hang, and Dask's failures as one-line errors."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from dask.utils import key_split

from mvdask.errors import MvdaskError

if TYPE_CHECKING:
    from distributed import Client, Future

WAIT_FOR_WORKERS_SECONDS = 600.0
# A frozen scheduler keeps its connections open, so only its silence shows it.
PATIENCE_SECONDS = 90.0
SECONDS_BETWEEN_LOOKS = 1.0


class SchedulerLost(MvdaskError):
    def __init__(self) -> None:
        super().__init__(
            "the Dask scheduler was lost, or has stopped answering: read its log, start it "
            "again, then run again"
        )


class Cancelled(MvdaskError):
    def __init__(self) -> None:
        super().__init__(
            "the run's tasks were cancelled on the cluster, by a restart or with data that a "
            "worker took with it: run again"
        )


def watched_call(client: Client, call: Callable[[], Awaitable[Any]]) -> Any:
    """Await `call()` on the client's loop. Raise if the scheduler or all its workers are lost."""
    if client.status != "running":
        raise SchedulerLost
    return client.sync(_watched, client, call)


def call_scheduler(client: Client, call: Callable[[], Awaitable[Any]]) -> Any:
    """`watched_call` for a call that runs no task, so that an OSError means a lost scheduler."""
    try:
        return watched_call(client, call)
    except OSError:
        raise SchedulerLost from None


def wait_for(client: Client, futures: list[Future], *, gather: bool) -> Any:
    """Wait for tasks, and bring their results here if `gather`. A task's own error is raised."""
    from distributed import KilledWorker

    async def outcome() -> Any:
        await asyncio.gather(*map(_raising, futures))
        return await client.gather(futures, asynchronous=True) if gather else None

    try:
        return watched_call(client, outcome)
    except KilledWorker as error:
        raise MvdaskError(
            f"{error.allowed_failures + 1} worker(s) died running one {key_split(error.task)} "
            f"task, the last at {error.last_worker.address}: read its log; if it ran out of "
            "memory, raise `memory_limit`"
        ) from None
    except (CancelledError, OSError) as error:
        if isinstance(error, OSError) and any(future.status == "error" for future in futures):
            raise
        is_lost = isinstance(error, OSError) or client.status != "running"
        is_lost |= getattr(error, "reason", "") == "scheduler-connection-lost"
        raise (SchedulerLost() if is_lost else Cancelled()) from None


async def _raising(future: Future) -> None:
    """Wait for a future and raise its error. Dask's `wait` would go on past a failure."""
    await future._state.wait()  # type: ignore[union-attr]
    if future.status in ("error", "cancelled"):
        await future


async def _watched(client: Client, call: Callable[[], Awaitable[Any]]) -> Any:
    work = asyncio.ensure_future(call())
    look = None
    answered = had_workers = time.monotonic()
    try:
        while not (await asyncio.wait([work], timeout=SECONDS_BETWEEN_LOOKS))[0]:
            now = time.monotonic()
            if look and look.done():
                if look.exception() is None:
                    answered = now
                    had_workers = now if look.result() else had_workers
                look = None
            if client.status != "running" or (look and now - answered > PATIENCE_SECONDS):
                raise SchedulerLost
            if now - had_workers > WAIT_FOR_WORKERS_SECONDS:
                raise MvdaskError(
                    f"the cluster has had no workers for {WAIT_FOR_WORKERS_SECONDS:g} s: start "
                    "some, then run again"
                )
            look = look or asyncio.ensure_future(client.scheduler.ncores())
        return work.result()
    finally:
        for task in filter(None, (work, look)):
            if not task.cancel() and not task.cancelled():
                task.exception()  # Or asyncio logs that nobody read it.
