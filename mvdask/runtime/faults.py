"""Calls to the scheduler that never hang, and Dask's failures as one-line errors."""

from __future__ import annotations

import asyncio
import logging
import time
import uuid
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from dask.utils import key_split

from mvdask.errors import MvdaskError
from mvdask.runtime.waking import wake

if TYPE_CHECKING:
    from distributed import Client, Future

WAIT_FOR_WORKERS_SECONDS = 600.0
# A frozen scheduler keeps its connections open, so only its silence shows it.
PATIENCE_SECONDS = 90.0
SECONDS_BETWEEN_LOOKS = 1.0
# A job's `wait_seconds`, in place of the first of those.
wait_seconds: ContextVar[float | None] = ContextVar("wait_seconds", default=None)
logger = logging.getLogger("mvdask")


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


class WorkersDied(MvdaskError):
    """Dask has given up on a task, as too many workers died while they had it."""

    def __init__(self, error: Any) -> None:
        self.task, self.is_allowed = error.task, error.allowed_failures > 0
        super().__init__(
            f"worker after worker died running one {key_split(error.task)} task, the last at "
            f"{error.last_worker.address}: read its log; if it ran out of memory, raise "
            "`memory_limit`"
        )


def watched_call(client: Client, call: Callable[[], Awaitable[Any]], run: str = "") -> Any:
    """Await `call()` on the client's loop, keeping the tasks of this `run` moving.

    It raises if the scheduler is lost, or has had no workers for too long.
    """
    if client.status != "running":
        raise SchedulerLost
    patience = wait_seconds.get() or WAIT_FOR_WORKERS_SECONDS
    return client.sync(_watched, client, call, run, patience)


def call_scheduler(client: Client, call: Callable[[], Awaitable[Any]]) -> Any:
    """`watched_call` for a call that runs no task, so that an OSError means a lost scheduler."""
    try:
        return watched_call(client, call)
    except OSError:
        raise SchedulerLost from None


def wait_for_a_worker(client: Client) -> None:
    """Wait until a worker has run a task. The task shows an adaptive cluster that one is needed."""
    future = client.submit(int, key=f"waiting-{uuid.uuid4().hex}")
    try:
        with suppress(WorkersDied, Cancelled):
            wait_for(client, [future], gather=False)
    finally:
        future.release()


def wait_for(client: Client, futures: list[Future], *, gather: bool, run: str = "") -> Any:
    """Wait for tasks, and bring their results here if `gather`. A task's own error is raised."""
    from distributed import KilledWorker

    async def outcome() -> Any:
        await asyncio.gather(*map(_raising, futures))
        return await client.gather(futures, asynchronous=True) if gather else None

    try:
        return watched_call(client, outcome, run)
    except KilledWorker as error:
        raise WorkersDied(error) from None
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


async def _look(client: Client, run: str) -> bool:
    """Whether the cluster has workers. It also wakes the run's tasks that wait for a lost one."""
    has_workers = bool(await client.scheduler.ncores())
    if has_workers and run:
        await client.run_on_scheduler(wake, run)
    return has_workers


async def _watched(
    client: Client, call: Callable[[], Awaitable[Any]], run: str, patience: float
) -> Any:
    work = asyncio.ensure_future(call())
    look, is_waiting = None, False
    answered = had_workers = time.monotonic()
    try:
        while not (await asyncio.wait([work], timeout=SECONDS_BETWEEN_LOOKS))[0]:
            now = time.monotonic()
            if look and look.done():
                if look.exception() is None:
                    answered, was_waiting, is_waiting = now, is_waiting, not look.result()
                    if is_waiting and not was_waiting:
                        logger.info("the cluster has no workers: waiting up to %g s", patience)
                look = None
            had_workers = had_workers if is_waiting else now
            if client.status != "running" or (look and now - answered > PATIENCE_SECONDS):
                raise SchedulerLost
            if now - had_workers > patience:
                raise MvdaskError(
                    f"the cluster has had no workers for {patience:g} s: start some, then run "
                    "again, or raise a job's wait_seconds"
                )
            look = look or asyncio.ensure_future(_look(client, run))
        return work.result()
    finally:
        for task in filter(None, (work, look)):
            if not task.cancel() and not task.cancelled():
                task.exception()  # Or asyncio logs that nobody read it.
