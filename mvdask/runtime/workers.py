"""What the workers have: threads, memory and a device."""

from __future__ import annotations

import asyncio
import logging
import os
import pickle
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

# The memory of a Dask worker that has no limit, and so never spills.
NO_LIMIT = 2**62
SECONDS_BETWEEN_LOOKS = 0.25


@dataclass(frozen=True)
class Worker:
    # None for this process's own threads.
    address: str | None
    threads: int
    memory: int
    device: str = "cpu"
    device_memory: int = 0
    # The folder that Dask spills to, if this is a Dask worker.
    scratch: str = ""
    kept: Share = field(default_factory=Share, compare=False, repr=False, kw_only=True)

    @property
    def host(self) -> str:
        return str(self.address).rpartition(":")[0]

    @property
    def can_spill(self) -> bool:
        return self.memory != NO_LIMIT


def this_process(device: str) -> Worker:
    found = devices.device_here(device)
    cores = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    threads = gpu_use.threads_on(found.name, cores)
    return Worker(None, threads, free_memory(), found.name, found.memory)


def survey(client: Client, device: str, known: dict[str | None, Worker]) -> list[Worker]:
    """List the cluster's workers. Check the version and device of those not yet `known`."""

    def identity() -> Any:
        return client.scheduler.identity(n_workers=-1)

    while True:
        listed = faults.call_scheduler(client, identity)["workers"]
        new = [address for address in listed if address not in known]
        answers = on_workers(client, new, partial(_prepare, device))
        for address, found in answers.items():
            about = listed[address]
            threads = gpu_use.threads_on(found.name, about["nthreads"])
            memory, scratch = about["memory_limit"] or NO_LIMIT, about["local_directory"]
            known[address] = Worker(address, threads, memory, found.name, found.memory, scratch)
        devices.announce(device, answers)
        if workers := [known[address] for address in sorted(listed) if address in known]:
            return workers
        faults.wait_for_a_worker(client)


def on_workers(client: Client, addresses: list[str], call: Callable[[], Any]) -> dict[Any, Any]:
    """Run `call()` on each worker, outside any task. Workers that have left are omitted."""
    if not addresses:
        return {}
    run = partial(client.run, call_if_same_version, __version__, pickle.dumps(call))
    replies = faults.call_scheduler(client, partial(_replies, client, run, addresses))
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


async def _replies(client: Client, run: Callable[..., Any], addresses: list[str]) -> dict[str, Any]:
    """Each worker's reply. Dask would try for half a minute to reach one that has just left."""
    calls = {
        address: asyncio.ensure_future(run(workers=[address], on_error="return", asynchronous=True))
        for address in addresses
    }
    try:
        while calls and (await asyncio.wait(calls.values(), timeout=SECONDS_BETWEEN_LOOKS))[1]:
            for address in calls.keys() - (await client.scheduler.ncores()).keys():
                calls.pop(address).cancel()
        return {address: call.result()[address] for address, call in calls.items()}
    finally:
        for call in calls.values():
            call.cancel()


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


def free_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()))
    except (OSError, ValueError):
        return free
