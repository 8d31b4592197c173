"""Events that say how a run is going, for progress bars and the dashboard.

An event is a dict with the `run`'s id, a `kind`, and the `step` number of its stage:

    begin   stage, total (bytes, or None)
    read    bytes, since the last such event
    gap     gap
    end     seconds

The dashboard alone also gets `open` (title, client), `panel` (panel) and `close` (status).
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

from mvdask.context import setting

TOPIC = "mvdask"
SECONDS_BETWEEN_EVENTS = 0.25

Event = dict[str, Any]
Listener = Callable[[Event], None]
listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
# What the dashboard calls the runs that start in this context.
title: ContextVar[str] = ContextVar("title", default="mvdask")
listening, titled = partial(setting, listener), partial(setting, title)


def send_from_worker(event: Event) -> None:
    from distributed import get_worker

    get_worker().log_event(TOPIC, {**event, "from_worker": True})


class Meter:
    """Reports one task's progress from wherever it runs, a few times a second."""

    def __init__(self, send: Listener | None = None, run: str = "", step: int = 0) -> None:
        self._send = send
        self._header = {"run": run, "step": step}
        self._unsent = 0
        self._last_sent = 0.0
        self._least_gap = math.inf

    def read(self, count: int) -> None:
        self._unsent += count
        if self._is_due():
            self.flush()

    def gap(self, gap: float) -> None:
        # Report every tenfold fall in the gap, however quick the solve.
        if self._send and (self._is_due() or gap < self._least_gap / 10):
            self._least_gap = min(self._least_gap, gap)
            self._send({**self._header, "kind": "gap", "gap": float(gap)})

    def flush(self) -> None:
        if self._send and self._unsent:
            self._send({**self._header, "kind": "read", "bytes": int(self._unsent)})
        self._unsent = 0

    def _is_due(self) -> bool:
        now = time.monotonic()
        if now - self._last_sent < SECONDS_BETWEEN_EVENTS:
            return False
        self._last_sent = now
        return True
