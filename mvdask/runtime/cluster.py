"""Starts or joins the cluster that a command asks for: on CPUs, on GPUs, or of any Dask class."""

from __future__ import annotations

import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import dask.system

from mvdask.backends import absent_gpu, driver, one_line
from mvdask.context import setting
from mvdask.errors import InputError, MvdaskError
from mvdask.notices import warn
from mvdask.panel.location import shown
from mvdask.runtime import faults, gpu_use
from mvdask.runtime.dashboard import page_link, serve_page
from mvdask.runtime.faults import call_scheduler
from mvdask.runtime.placement import (
    ANY_PORT,
    LOOPBACK,
    Placement,
    class_arguments,
    cluster_class,
    descends_from,
)
from mvdask.runtime.scaling import maintain

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("mvdask")
# The memory pool starts at this size and grows as needed, which leaves room on a shared GPU.
FIRST_POOL_BYTES = 2**30
# Dask's default interval, and ours. The defaults suit short tasks and use 5% of two busy cores.
_MONITOR_INTERVALS = {
    "distributed.worker.profile.interval": ("10ms", "100ms"),
    "distributed.admin.tick.interval": ("20ms", "500ms"),
}


@contextmanager
def connect(placement: Placement) -> Iterator[None]:
    """Make the cluster current. Where none is asked for, tasks run on Dask's threads."""
    placement.check()
    starts = placement.cluster_class or placement.wants_local_cluster
    # Dask's own convention, which its Kubernetes operator follows.
    inherited = os.environ.get("DASK_SCHEDULER_ADDRESS")
    address = placement.scheduler or (None if starts else inherited)
    is_local = not (address or placement.cluster_class)
    if placement.device == "cuda" and is_local and (absent := absent_gpu()):
        raise absent.error()
    with ExitStack() as stack:
        stack.enter_context(setting(faults.wait_seconds, placement.wait_seconds))
        if address:
            _prepare(stack.enter_context(_join(address)), placement)
        elif placement.cluster_class:
            _prepare(_client_of(_start_cluster_class(placement, stack), stack), placement)
        elif starts:
            _start_locally(placement, stack)
        elif placement.device != "cpu":
            stack.enter_context(
                gpu_use.deferring_cluster(partial(_start_locally, placement, stack))
            )
        yield


def _start_locally(placement: Placement, stack: ExitStack) -> None:
    """Start the local cluster that was asked for, or else one only for several GPUs."""
    is_asked = placement.wants_local_cluster
    if not is_asked and (absent_gpu() or driver.gpu_count() < 2):
        return
    cluster = start_on_gpus(placement.device, placement.most_workers, **_local_options(placement))
    if cluster is None and is_asked:
        workers = placement.most_workers or min(dask.system.CPU_COUNT, 4)
        cluster = start_on_cpus(workers, max(dask.system.CPU_COUNT // workers, 1), placement)
        maintain(stack.enter_context(cluster), placement, stack)
    elif cluster is not None:
        stack.enter_context(cluster)
    if cluster is not None:
        client = _client_of(cluster, stack)
        _prepare(client, placement)
        client.run(_ignore_ctrl_c, on_error="ignore")


def _client_of(cluster: Any, stack: ExitStack) -> Client:
    from distributed import Client

    if any(base.__name__ == "LocalCluster" for base in type(cluster).__mro__):
        # Dask closes for good a nanny that has no worker 15 s after it lost one, which a slow
        # restart or a second death brings about.
        stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "24h"}))
    return stack.enter_context(Client(cluster))


def _prepare(client: Client, placement: Placement) -> None:
    logger.info("dashboard: %s", page_link(client))
    serve_page(client)
    _await_workers(client, placement)


def _ignore_ctrl_c() -> None:
    """Keep a local worker from printing a traceback on Ctrl-C. The client shuts it down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _join(address: str) -> Client:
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
    """Wait for the fewest workers asked for, since a run plans its memory by those present."""

    def count() -> int:
        return len(call_scheduler(client, lambda: client.scheduler.ncores()))

    wanted = (
        placement.wait_for_workers or (placement.cluster_class and placement.fewest_workers) or 1
    )
    if placement.fewest_workers == 0 and not placement.wait_for_workers:
        return  # The run's first task will ask for one.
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
        warn(f"only {present} of {wanted} workers joined in {placement.wait_seconds:g} s: going on")


def start_on_cpus(workers: int, threads: int, placement: Placement) -> Any:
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
    limit = placement.memory_bytes()
    return {"memory_limit": "auto" if limit is None else limit, **listening_options(placement)}


def listening_options(placement: Placement) -> dict[str, Any]:
    """A local cluster's addresses, security and log level. Failures reach the user as errors."""
    return {
        "host": placement.host or LOOPBACK,
        "dashboard_address": placement.dashboard_address or ANY_PORT,
        "worker_dashboard_address": ANY_PORT,
        "security": placement.tls or None,
        "silence_logs": logging.WARNING if os.environ.get("MVDASK_TRACEBACK") else logging.CRITICAL,
    }


def start_on_gpus(device: str, workers: int | None, **common: Any) -> Any | None:
    """Start a Dask-CUDA cluster with a worker for each GPU. Return None to run without one.

    `common` holds the options of any local cluster: where it listens, and its memory limit.
    """
    if device == "cpu" or absent_gpu():
        return None
    if find_spec("dask_cuda") is None:
        logger.info("Dask-CUDA is not installed, so only the first GPU is used")
        return None
    options = gpu_cluster_options(driver.gpu_count(), workers) | common
    try:
        from dask_cuda import LocalCUDACluster

        return LocalCUDACluster(**options)
    except Exception as error:  # NVML's errors share no base with the others.
        problem = f"Dask-CUDA did not start ({one_line(error)})"
        if device == "cuda":
            raise MvdaskError(f'{problem}: check nvidia-smi, or pass `device="cpu"`') from error
        warn(f"{problem}: going on without it")
        return None


def gpu_cluster_options(gpus: int, workers: int | None) -> dict[str, Any]:
    if workers and workers > gpus:
        warn(f'starting {gpus} worker(s), one a GPU, not {workers}: pass `device="cpu"` for more')
    workers = min(workers or gpus, gpus)
    options: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": min(max(dask.system.CPU_COUNT // workers, 1), gpu_use.MOST_THREADS),
        # Tasks return host arrays, so Dask-CUDA has nothing to spill from the device.
        "device_memory_limit": None,
    }
    if find_spec("rmm") is not None:
        options |= {"rmm_pool_size": FIRST_POOL_BYTES, "rmm_allocator_external_lib_list": ["cupy"]}
    return options


def _start_cluster_class(placement: Placement, stack: ExitStack) -> Any:
    """Start the cluster and ask it for its workers. `stack` will close it."""
    assert placement.cluster_class
    factory = cluster_class(placement.cluster_class)
    options = class_arguments(placement, factory)
    try:
        cluster = factory(**options)
        # dask-jobqueue removes the workers' TLS files only when it is garbage collected.
        for name in ("_job_key", "_job_cert", "_job_ca_file"):
            if file := getattr(cluster, name, None):
                stack.callback(file.close)
        stack.enter_context(cluster)
        if placement.fewest_workers and "n_workers" not in options:
            _scale(cluster, placement.fewest_workers)
    except Exception as error:
        kind = InputError if isinstance(error, TypeError | ValueError) else MvdaskError
        raise kind(
            f"{placement.cluster_class} did not start ({_cause(error)}): check its options"
        ) from None
    maintain(cluster, placement, stack)
    return cluster


def _scale(cluster: Any, workers: int) -> None:
    if not descends_from(type(cluster), "SpecCluster"):
        cluster.scale(workers)
        return

    # Scaling only logs a refused submission, so submit here, where it raises.
    async def submit() -> None:
        cluster.scale(workers)
        try:
            await cluster
        except Exception:
            # Closing asserts that these have ended, and a job that never began has not.
            cluster._created.clear()
            raise

    cluster.sync(submit)


def _cause(error: Exception) -> str:
    """The error's first line. The rest may repeat the options, which may hold credentials."""
    text = str(error).partition("stderr:\n")[2] or str(error)
    return next(iter(text.strip().splitlines()), type(error).__name__).rstrip(":")
