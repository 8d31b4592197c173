"""Starts or joins the cluster that a command asks for."""

from __future__ import annotations

import logging
import os
import signal
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from mvdask.errors import InputError, MvdaskError, MvdaskWarning
from mvdask.panel.location import shown
from mvdask.runtime.cuda_cluster import start_on_gpus
from mvdask.runtime.launch import ANY_PORT, LOOPBACK, class_arguments, cluster_class, launch

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("mvdask")
# Dask's default, and ours. Its own suit short tasks, and take a twentieth of two busy cores.
_MONITOR_INTERVALS = {
    "distributed.worker.profile.interval": ("10ms", "100ms"),
    "distributed.admin.tick.interval": ("20ms", "500ms"),
}


@dataclass(frozen=True)
class Placement:
    """Where to run: the command line's flags, or a job file's [cluster] table."""

    scheduler: str | None = None
    # How many to start, or to scale `cluster_class` to.
    workers: int | None = None
    memory_limit: str | None = None
    dashboard: bool = False
    device: str = "auto"
    # A dotted path, such as "dask_jobqueue.SLURMCluster", and that class's own arguments.
    cluster_class: str | None = None
    cluster_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # Where a scheduler that we start listens, and its dashboard ("HOST:PORT"). Loopback if None.
    host: str | None = None
    dashboard_address: str | None = None
    # Encrypt and authenticate a cluster that we start, with keys made for this run.
    tls: bool = False
    # Wait this long for this many workers (by default, for `workers`), then go on with any.
    wait_for_workers: int | None = None
    wait_seconds: float = 600.0

    @property
    def wants_local_cluster(self) -> bool:
        return bool(self.dashboard or any(getattr(self, name) for name in _STARTING))

    def check(self) -> None:
        """Refuse what could not start, without starting anything."""
        for name in ("workers", "wait_for_workers", "wait_seconds"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"the cluster's {name} must be above 0")
        if self.scheduler and (self.workers or self.memory_limit):
            raise InputError(
                "--workers and --memory-limit size a local cluster, and --scheduler joins "
                "another: give one or the other"
            )
        for name in ("cluster_class", *_STARTING) if self.scheduler else ():
            if getattr(self, name):
                raise InputError(
                    f"{name.removeprefix('cluster_')} applies to a cluster that mvdask starts, "
                    "and scheduler joins another: give one or the other"
                )
        if self.cluster_options and not self.cluster_class:
            raise InputError("[cluster.options] are the arguments of a class: name it, as class")
        if self.tls and not find_spec("cryptography"):
            raise InputError("tls needs a package to make its keys: pip install cryptography")
        if self.memory_limit:
            _size(self.memory_limit)
        if self.cluster_class:
            class_arguments(self, cluster_class(self.cluster_class))


_STARTING = ("workers", "memory_limit", "host", "dashboard_address", "tls")


@contextmanager
def connect(placement: Placement) -> Iterator[None]:
    """Make the cluster current. Where none is asked for, tasks run on Dask's threads."""
    placement.check()
    starts = placement.cluster_class or placement.wants_local_cluster
    # Dask's own convention, which its Kubernetes operator follows.
    inherited = os.environ.get("DASK_SCHEDULER_ADDRESS")
    address = placement.scheduler or (None if starts else inherited)
    on_gpus = None
    if not (address or placement.cluster_class):
        on_gpus = start_on_gpus(placement.device, placement.workers, **_local_options(placement))
    if on_gpus is None and not (address or starts):
        yield
        return
    from distributed import Client

    from mvdask.runtime.dashboard import page_link, serve_page

    with ExitStack() as stack:
        if address:
            client = stack.enter_context(_join(address))
        elif placement.cluster_class:
            client = stack.enter_context(Client(launch(placement, stack)))
        else:
            cluster = _local_cluster(placement) if on_gpus is None else on_gpus
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        logger.info("dashboard: %s", page_link(client))
        serve_page(client)
        _await_workers(client, placement)
        if not (address or placement.cluster_class):
            client.run(_ignore_ctrl_c, on_error="ignore")
        yield


def _ignore_ctrl_c() -> None:
    """It reaches local workers too, and each would print a traceback. We close them in order."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _join(address: str) -> Client:
    import dask
    from distributed import Client, default_client

    before = dask.config.get("scheduler", None)
    try:
        return Client(address)
    except (OSError, ValueError, TypeError, RuntimeError):
        # A client that fails to start stays Dask's default until it is garbage collected.
        with suppress(ValueError):
            if (failed := default_client()).status != "running":
                failed.close()
        dask.config.set(scheduler=before)
        keys = ", and the TLS files in Dask's configuration" if "tls:" in address else ""
        raise MvdaskError(
            f"no Dask scheduler answers at {shown(address)}: check the address{keys}"
        ) from None


def _await_workers(client: Client, placement: Placement) -> None:
    """A pass is planned for the workers there at its start, so wait for all of them."""
    from mvdask.runtime.faults import tell

    def count() -> int:
        return len(tell(client, lambda: client.scheduler.ncores()))

    wanted = placement.wait_for_workers or (placement.cluster_class and placement.workers) or 1
    deadline = time.monotonic() + placement.wait_seconds
    present = count()
    if present < wanted:
        logger.info("waiting for %d worker(s), for up to %g s", wanted, placement.wait_seconds)
    while present < wanted and time.monotonic() < deadline:
        time.sleep(0.2)
        present = count()
    if not present:
        is_closed = placement.cluster_class and f"//{LOOPBACK}:" in client.scheduler.address
        cure = "other hosts cannot reach loopback, so set host; or " if is_closed else ""
        raise MvdaskError(
            f"no worker joined in {placement.wait_seconds:g} s: {cure}read the workers' logs, or "
            "raise wait_seconds"
        )
    if present < wanted:
        warnings.warn(
            f"only {present} of {wanted} workers joined in {placement.wait_seconds:g} s: going on",
            MvdaskWarning,
            stacklevel=2,
        )


def _size(text: str) -> int:
    from dask.utils import parse_bytes

    try:
        return parse_bytes(text)
    except ValueError:
        raise InputError(
            f"--memory-limit {text!r} is not a size: write it as 4GB or 512MiB"
        ) from None


def _local_cluster(placement: Placement) -> Any:
    from dask.system import CPU_COUNT

    workers = placement.workers or min(CPU_COUNT, 4)
    return start_on_cpus(workers, max(CPU_COUNT // workers, 1), placement)


def start_on_cpus(workers: int, threads: int, placement: Placement) -> Any:
    import dask
    from distributed import LocalCluster

    calmer = {
        key: ours
        for key, (default, ours) in _MONITOR_INTERVALS.items()
        if dask.config.get(key) == default
    }
    with dask.config.set(calmer):
        return LocalCluster(
            n_workers=workers, threads_per_worker=threads, **_local_options(placement)
        )


def _local_options(placement: Placement) -> dict[str, Any]:
    limit = _size(placement.memory_limit) if placement.memory_limit else "auto"
    return {"memory_limit": limit, **listening_options(placement)}


def listening_options(placement: Placement) -> dict[str, Any]:
    """For a cluster on this machine. Its failures reach the user as errors, not as logs."""
    return {
        "host": placement.host or LOOPBACK,
        "dashboard_address": placement.dashboard_address or ANY_PORT,
        "worker_dashboard_address": ANY_PORT,
        "security": placement.tls or None,
        "silence_logs": logging.WARNING if os.environ.get("MVDASK_TRACEBACK") else logging.CRITICAL,
    }
