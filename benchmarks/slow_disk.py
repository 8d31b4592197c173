"""`slow://`: local files with an object store's pace, and a count of what is asked of them."""

from __future__ import annotations

import threading
import time
from typing import Any, ClassVar

import fsspec
from fsspec.implementations.local import LocalFileSystem


class SlowDisk(LocalFileSystem):
    """Each request waits 30 ms and then gets 80 MB/s, with no limit on requests at once."""

    protocol = "slow"
    latency, speed = 0.03, 80e6
    # In this process: the bytes of returns served, and the requests for them now and at most.
    counts: ClassVar[dict[str, int]] = {"bytes": 0, "now": 0, "most": 0}
    _lock = threading.Lock()

    @classmethod
    def _strip_protocol(cls, path: Any) -> str:
        return LocalFileSystem._strip_protocol(str(path).removeprefix("slow://"))

    def cat_file(self, path: str, start: Any = None, end: Any = None, **options: Any) -> bytes:
        began, counts, is_counted = time.monotonic(), self.counts, "returns/c/" in path
        with self._lock:
            counts["now"] += is_counted
            counts["most"] = max(counts["most"], counts["now"])
        data = b""
        try:
            data = super().cat_file(path, start, end, **options)
            time.sleep(max(began + self.latency + len(data) / self.speed - time.monotonic(), 0))
            return data
        finally:
            with self._lock:
                counts["now"] -= is_counted
                counts["bytes"] += is_counted * len(data)


def mount(latency: float = 0.03, speed: float = 80e6) -> None:
    """Make `slow://` known in this process, and start the counts afresh."""
    fsspec.register_implementation("slow", SlowDisk, clobber=True)
    SlowDisk.latency, SlowDisk.speed = latency, speed
    SlowDisk.counts.update(bytes=0, most=0)


def counts() -> dict[str, int]:
    return dict(SlowDisk.counts)
