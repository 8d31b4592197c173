"""What the workers have: threads, memory and a device."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mvdask.errors import InputError
from mvdask.runtime import devices

if TYPE_CHECKING:
    from distributed import Client

WAIT_FOR_WORKERS_SECONDS = 600


@dataclass(frozen=True)
class Worker:
    # None for this process's own threads.
    address: str | None
    threads: int
    memory: int
    device: str = "cpu"
    device_memory: int = 0


def this_process(device: str) -> Worker:
    import dask
    from dask.system import CPU_COUNT

    threads = dask.config.get("num_workers", None) or CPU_COUNT
    found = devices.device_here(device)
    return Worker(None, threads, _free_memory(), found.name, found.memory)


def survey(client: Client, device: str, known: dict[str | None, Worker]) -> list[Worker]:
    """The cluster's workers now. Those not yet `known` are asked what device they have."""
    listed = client.scheduler_info(n_workers=-1)["workers"]
    if not listed:
        try:
            client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS_SECONDS)
        except TimeoutError:
            raise InputError("the cluster has no workers: start some, then run again") from None
        listed = client.scheduler_info(n_workers=-1)["workers"]
    new = [address for address in listed if address not in known]
    answers = (
        client.run(devices.probe_worker, device, workers=new, on_error="return") if new else {}
    )
    for address, answer in answers.items():
        if isinstance(answer, OSError):
            continue  # It left while we asked.
        if isinstance(answer, Exception):
            raise answer
        details = listed[address]
        memory = details["memory_limit"] or 2**62
        known[address] = Worker(address, details["nthreads"], memory, answer.name, answer.memory)
    devices.announce(device, {address: answers[address] for address in answers if address in known})
    workers = [known[address] for address in sorted(listed) if address in known]
    return workers or survey(client, device, known)


def _free_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()))
    except (OSError, ValueError):
        return free
