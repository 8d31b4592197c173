"""How many bytes of rows the workers have room to keep, in memory and on their scratch disks."""

from __future__ import annotations

import shutil
import tempfile
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import dask

from mvdask.panel import mounts
from mvdask.runtime.memory import Need
from mvdask.runtime.workers import Worker, free_memory, on_workers

if TYPE_CHECKING:
    from distributed import Client

# Dask starts to spill at 60% of a worker's limit. A disk is left as much free as is taken.
MEMORY_SHARE, DISK_SHARE = 0.6, 0.5


class Room(NamedTuple):
    memory: int
    disk: int


def room_to_keep(client: Client | None, workers: list[Worker], needs: list[Need]) -> Room:
    """The room on all the workers together, beside the memory that the steps need."""
    here = partial(_room_here, [worker.scratch or scratch_folder() for worker in workers])
    addresses = [worker.address for worker in workers if worker.address]
    found = on_workers(client, addresses, here) if client else {None: here()}
    # The workers on one host share its memory and its disk.
    sharing, memory, disk = Counter(worker.host for worker in workers), 0.0, 0.0
    for worker in (each for each in workers if each.address in found):
        (free, folders), count = found[worker.address], sharing[worker.host]
        steps = max(need.on_host(worker) for need in needs)
        memory += max(min(MEMORY_SHARE * worker.memory - steps, MEMORY_SHARE * free / count), 0)
        disk += DISK_SHARE * folders[worker.scratch or scratch_folder()] / count * worker.can_spill
    return Room(int(memory), int(disk))


def scratch_folder() -> str:
    """Where this process keeps rows that its memory cannot hold."""
    return dask.config.get("temporary-directory", None) or tempfile.gettempdir()


def _room_here(folders: list[str]) -> tuple[int, dict[str, int]]:
    return free_memory(), {folder: _free_disk(folder) for folder in folders}


def _free_disk(folder: str) -> int:
    """Zero unless it is a disk of this machine's, which Dask is allowed to spill to."""
    setting = partial(dask.config.get, default=True)
    spills = any(setting(f"distributed.worker.memory.{name}") for name in ("target", "spill"))
    try:
        free = shutil.disk_usage(folder).free
    except OSError:
        return 0
    if most := dask.config.get("distributed.worker.memory.max-spill", None):
        free = min(free, dask.utils.parse_bytes(most))
    return free * (spills and not mounts.is_in_memory(folder) and not mounts.is_on_network(folder))
