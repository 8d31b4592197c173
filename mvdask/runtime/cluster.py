"""Starts or joins the cluster that a command asks for."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from mvdask.errors import InputError, MvdaskError

LOOPBACK = "127.0.0.1"
logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class Placement:
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None
    dashboard: bool = False
    device: str = "auto"

    @property
    def wants_local_cluster(self) -> bool:
        return bool(self.workers or self.memory_limit or self.dashboard)


@contextmanager
def connect(placement: Placement) -> Iterator[None]:
    """Make the cluster current. Where none is asked for, tasks run on Dask's threads."""
    if not (placement.scheduler or placement.wants_local_cluster):
        yield
        return
    from distributed import Client

    with ExitStack() as stack:
        if placement.scheduler:
            if placement.workers or placement.memory_limit:
                raise InputError(
                    "--workers and --memory-limit size a local cluster, and --scheduler joins "
                    "another: give one or the other"
                )
            try:
                client = stack.enter_context(Client(placement.scheduler, timeout=15))
            except (OSError, ValueError):
                raise MvdaskError(
                    f"no Dask scheduler answers at {placement.scheduler}: check the address"
                ) from None
        else:
            client = stack.enter_context(Client(stack.enter_context(_local_cluster(placement))))
        logger.info("dashboard: %s", client.dashboard_link)
        yield


def _local_cluster(placement: Placement) -> Any:
    from dask.system import CPU_COUNT
    from dask.utils import parse_bytes
    from distributed import LocalCluster

    try:
        limit = parse_bytes(placement.memory_limit) if placement.memory_limit else "auto"
    except ValueError:
        raise InputError(
            f"--memory-limit {placement.memory_limit!r} is not a size: write it as 4GB or 512MiB"
        ) from None
    workers = placement.workers or min(CPU_COUNT, 4)
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=max(CPU_COUNT // workers, 1),
        memory_limit=limit,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=f"{LOOPBACK}:0",
        silence_logs=logging.ERROR,
    )
