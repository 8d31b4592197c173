"""The memory plan: what a step will need on each worker, checked before it runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mvdask.errors import InputError
from mvdask.runtime.gpu_use import GpuTooSmall
from mvdask.runtime.kept_panel import Share
from mvdask.runtime.workers import Worker

# The bytes of a worker process with its libraries loaded. Not added for this process.
WORKER_BASE = 300_000_000
# Dask pauses a worker at this share of its limit.
USABLE_SHARE = 0.8


@dataclass(frozen=True)
class Need:
    """The bytes that a step needs, for each running task and once for each worker."""

    step: str
    # The option that would lower it, besides more memory.
    cure: str
    per_thread: int = 0
    once: int = 0
    device_per_thread: int = 0
    device_once: int = 0

    def on_host(self, worker: Worker) -> int:
        base = WORKER_BASE if worker.address else 0
        return base + worker.kept.on_host + self.once + worker.threads * self.per_thread

    def on_device(self, worker: Worker) -> int:
        return worker.kept.size + self.device_once + worker.threads * self.device_per_thread

    def fits(self, workers: list[Worker]) -> bool:
        return all(self._shortfall(worker) is None for worker in workers)

    def make_room(self, workers: list[Worker]) -> None:
        """Release the kept panel, if only that stands in the way."""
        for worker in workers:
            panel = worker.kept.panel
            if panel and not self.fits([worker]) and self.fits([replace(worker, kept=Share())]):
                panel.release()

    def require(self, workers: list[Worker]) -> None:
        self.make_room(workers)
        for worker in workers:
            if (shortfall := self._shortfall(worker)) is not None:
                raise shortfall

    def _shortfall(self, worker: Worker) -> InputError | None:
        needed = self.on_host(worker) / USABLE_SHARE
        if needed > worker.memory and worker.address:
            return InputError(
                f"{self.step} needs {size_text(needed)} on a worker of {worker.threads} thread(s), "
                f"and its limit is {size_text(worker.memory)}: raise `memory_limit`, or {self.cure}"
            )
        if needed > worker.memory:
            return InputError(
                f"{self.step} needs {size_text(needed)} on {worker.threads} thread(s), and "
                f"{size_text(worker.memory)} is free: use fewer with `workers`, or {self.cure}"
            )
        needed = self.on_device(worker) / USABLE_SHARE
        if worker.device == "cuda" and needed > worker.device_memory:
            spare = worker.device_memory * USABLE_SHARE - self.device_once
            return GpuTooSmall(
                f"{self.step} needs {size_text(needed)} on a GPU that has "
                f"{size_text(worker.device_memory)}",
                self.cure,
                int(max(spare, 0) // max(self.device_per_thread, 1)),
            )
        return None


def size_text(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"
