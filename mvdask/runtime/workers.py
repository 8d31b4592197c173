"""What the workers have: threads, memory and a device."""

from __future__ import annotations

import logging
import os
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.system

from mvdask import __version__
from mvdask.errors import InputError, MvdaskError
from mvdask.runtime import devices, faults, gpu_use
from mvdask.runtime.kept_panel import Share
from mvdask.runtime.version_check import call_if_same_version

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class Worker:
    # None for this process's own threads.
    address: str | None
    threads: int
    memory: int
    device: str = "cpu"
    device_memory: int = 0
    # Of `device_memory`, what the run's panel takes.
    kept: Share = field(default_factory=Share, compare=False, repr=False, kw_only=True)


def this_process(device: str) -> Worker:
    found = devices.device_here(device)
    cores = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    threads = gpu_use.threads_on(found.name, cores)
    return Worker(None, threads, _free_memory(), found.name, found.memory)


def survey(client: Client, device: str, known: dict[str | None, Worker]) -> list[Worker]:
    """List the cluster's workers. Check the version and device of those not yet `known`."""
    deadline = time.monotonic() + faults.WAIT_FOR_WORKERS_SECONDS
    is_waiting = False
    while True:
        listed = faults.call_scheduler(client, lambda: client.scheduler.identity(n_workers=-1))[
            "workers"
        ]
        new = [address for address in listed if address not in known]
        answers = on_workers(client, new, partial(_prepare, device))
        for address, found in answers.items():
            threads, memory = listed[address]["nthreads"], listed[address]["memory_limit"] or 2**62
            threads = gpu_use.threads_on(found.name, threads)
            known[address] = Worker(address, threads, memory, found.name, found.memory)
        devices.announce(device, answers)
        if workers := [known[address] for address in sorted(listed) if address in known]:
            return workers
        if time.monotonic() > deadline:
            raise MvdaskError("the cluster has no workers: start some, then run again")
        if not is_waiting:
            logger.info("the cluster has no workers: waiting for one")
        is_waiting = True
        time.sleep(0.2)


def on_workers(client: Client, addresses: list[str], call: Callable[[], Any]) -> dict[Any, Any]:
    """Run `call()` on each worker, outside any task. Workers that have left are omitted."""
    if not addresses:
        return {}
    run = partial(client.run, call_if_same_version, __version__, pickle.dumps(call))
    replies = faults.call_scheduler(
        client, partial(run, workers=addresses, on_error="return", asynchronous=True)
    )
    answers, mismatched = {}, {}
    for address, reply in replies.items():
        if isinstance(reply, OSError):
            continue
        if isinstance(reply, BaseException):
            raise MvdaskError(
                f"worker {address} cannot run mvdask ({type(reply).__name__}: "
                f"{' '.join(str(reply).split())}): give it the same packages as this process"
            )
        version, answers[address] = reply
        if version != __version__:
            mismatched[address] = f"has mvdask {version}" if version else "lacks mvdask"
    if mismatched:
        address, fault = next(iter(mismatched.items()))
        raise InputError(
            f"worker {address} {fault}{count_note(len(mismatched))}: install mvdask "
            f"{__version__} on every worker, then start them again"
        )
    return answers


def count_note(count: int) -> str:
    return f" ({count} workers fail this check)" if count > 1 else ""


def _prepare(device: str) -> devices.Device:
    if not os.environ.get("MVDASK_TRACEBACK"):
        logging.getLogger("distributed.worker").addFilter(_is_not_our_error)
    return devices.probe(device)


def _is_not_our_error(record: logging.LogRecord) -> bool:
    """Filter a worker's tracebacks of our own errors, which the client reports in one line."""
    if not str(record.msg).startswith("Compute Failed"):
        return True
    kinds = [MvdaskError]
    for kind in kinds:
        kinds += kind.__subclasses__()
    ours = tuple(f"{kind.__name__}(" for kind in kinds)
    return not any(str(argument).startswith(ours) for argument in record.args or ())


def _free_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()))
    except (OSError, ValueError):
        return free
