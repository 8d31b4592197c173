"""Remembers what earlier questions of a panel worked out, within a bound on memory."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from mvdask.runtime.team import Team, Ticket

T = TypeVar("T")


class Memo:
    """The values used longest ago go first, once all take more than `most_bytes`."""

    def __init__(self, most_bytes: int) -> None:
        self._most, self._lock = most_bytes, threading.Lock()
        self._values: dict[Hashable, tuple[Any, int]] = {}
        self._under_way: dict[tuple[Team, Hashable], Ticket] = {}

    @property
    def nbytes(self) -> int:
        with self._lock:
            return sum(size for _, size in self._values.values())

    def get(self, key: Hashable) -> Any:
        """The value, or None."""
        with self._lock:
            if key not in self._values:
                return None
            self._values[key] = self._values.pop(key)
            return self._values[key][0]

    def put(self, key: Hashable, value: Any, size: int) -> None:
        with self._lock:
            self._values.pop(key, None)
            if size <= self._most:
                self._values[key] = value, size
            while sum(size for _, size in self._values.values()) > self._most:
                del self._values[next(old for old, each in self._values.items() if each[1])]

    def once(self, key: Hashable, compute: Callable[[], T], size: int, team: Team | None) -> T:
        """The remembered value, or else `compute()`. One member of a team computes for all."""
        if (value := self.get(key)) is not None:
            return value
        if team is None:
            self.put(key, value := compute(), size)
            return value
        with self._lock:
            ticket = self._under_way.setdefault((team, key), own := Ticket())
        if ticket is not own:
            return team.wait(ticket)
        error = None
        try:
            if (value := self.get(key)) is None:
                self.put(key, value := compute(), size)
            return value
        except Exception as raised:
            error = raised
            raise
        finally:
            with self._lock:
                del self._under_way[team, key]
            team.settle(ticket, value, error)

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
