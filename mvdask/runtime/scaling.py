"""Keeps a cluster that mvdask started at its size: adapted to the backlog, and with none lost."""

from __future__ import annotations

import asyncio
import time
from contextlib import ExitStack, suppress
from typing import Any

from mvdask.errors import InputError
from mvdask.runtime.placement import Placement, descends_from

SECONDS_BETWEEN_LOOKS = 1.0
# A nanny restarts its own worker well within this. After it, the batch job is taken to be gone.
# It is past Dask's own `lost-worker-timeout` of 15 s, which would cancel the new job.
LOST_SECONDS = 17.0
# An idle worker is let go after this many of Dask's looks, which outlasts a solve between passes.
IDLE_LOOKS = 30


def maintain(cluster: Any, placement: Placement, stack: ExitStack) -> None:
    """Adapt the cluster within a range of workers, and replace batch jobs that are pre-empted."""
    if isinstance(placement.workers, list):
        if not hasattr(cluster, "adapt"):
            raise InputError(f"{placement.cluster_class} cannot adapt: give one number of workers")
        least, most = placement.workers
        cluster.adapt(minimum=least, maximum=most, wait_count=IDLE_LOOKS)
    if descends_from(type(cluster), "JobQueueCluster"):
        replacing = asyncio.run_coroutine_threadsafe(_replace(cluster), cluster.loop.asyncio_loop)
        stack.callback(replacing.cancel)


async def _replace(cluster: Any) -> None:
    """Submit a job again once its workers have gone. dask-jobqueue itself never does."""
    last_seen: dict[str, float] = {}
    while True:
        await asyncio.sleep(SECONDS_BETWEEN_LOOKS)
        now = time.monotonic()
        for worker in cluster.scheduler.workers.values():
            # A job of several processes numbers them after its own name.
            name = str(worker.name)
            last_seen[name if name in cluster.worker_spec else name.rpartition("-")[0]] = now
        for name in [name for name, seen in last_seen.items() if now - seen > LOST_SECONDS]:
            del last_seen[name]
            if name in cluster.worker_spec and (job := cluster.workers.pop(name, None)):
                with suppress(Exception):  # It may have ended already.
                    await job.close()
        # Dask cancels jobs too, by name, on a timer that can hit a lost job's replacement.
        if missing := cluster.worker_spec.keys() - cluster.workers.keys():
            last_seen = {name: seen for name, seen in last_seen.items() if name not in missing}
            with suppress(Exception):  # A refused job is tried again with the next one lost.
                await cluster
