"""Runs several questions of one panel in step, so that they can share each pass.

Each question is an ordinary call, on a thread of its own. When it needs a pass it waits, and once
all are waiting their requests are served together.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mvdask.errors import MvdaskError

# Serves some requests of one kind, and returns a result for each.
Kind = Callable[[Any, list[Any]], list[Any]]


@dataclass(eq=False)
class Ticket:
    """A result that some members are waiting for."""

    value: Any = None
    error: BaseException | None = None
    is_done: bool = False
    waiters: int = 0


class Seat(NamedTuple):
    team: Team
    place: int


seat: contextvars.ContextVar[Seat | None] = contextvars.ContextVar("seat", default=None)


class Team:
    """`lead` is the runner that takes the shared passes. `width` members compute at a time."""

    def __init__(self, lead: Any, width: int) -> None:
        self._lead, self._turns = lead, threading.Semaphore(width)
        self._changed = threading.Condition()
        # How many members are not waiting for a ticket, and what the others have asked for.
        self._busy, self._is_stopped = 0, False
        self._asked: dict[int, tuple[Kind, Any, Ticket]] = {}

    def run(self, works: Sequence[Callable[[], Any]]) -> list[Ticket]:
        """Do all the works, and return each one's result or error."""
        outcomes, self._busy = [Ticket() for _ in works], len(works)
        for place, pair in enumerate(zip(works, outcomes, strict=True)):
            given = (self._member, place, *pair)
            threading.Thread(target=contextvars.copy_context().run, args=given, daemon=True).start()
        try:
            while asked := self._next_requests():
                for kind in dict.fromkeys(kind for kind, *_ in asked):
                    _, requests, tickets = zip(*(a for a in asked if a[0] is kind), strict=True)
                    for ticket, value in zip(tickets, kind(self._lead, [*requests]), strict=True):
                        self.settle(ticket, value)
        finally:
            with self._changed:
                self._is_stopped = True
                self._changed.notify_all()
        return outcomes

    def meet(self, place: int, kind: Kind, request: Any) -> Any:
        """As a member: wait until this request has been served with the others of its kind."""
        with self._changed:
            self._asked[place] = kind, request, (ticket := Ticket())
        return self.wait(ticket)

    def wait(self, ticket: Ticket) -> Any:
        """As a member: give up the turn until the ticket is settled."""
        self._turns.release()
        with self._changed:
            if not ticket.is_done:
                ticket.waiters, self._busy = ticket.waiters + 1, self._busy - 1
                self._changed.notify_all()
                self._changed.wait_for(lambda: ticket.is_done or self._is_stopped)
        self._turns.acquire()
        if not ticket.is_done:
            raise MvdaskError("the run that this was part of has ended")
        if ticket.error:
            raise ticket.error
        return ticket.value

    def settle(self, ticket: Ticket, value: Any, error: BaseException | None = None) -> None:
        with self._changed:
            ticket.value, ticket.error, ticket.is_done = value, error, True
            self._busy += ticket.waiters
            self._changed.notify_all()

    def _next_requests(self) -> list[tuple[Kind, Any, Ticket]]:
        """All that is asked once nobody can go on without it. Nothing, once all have finished."""
        with self._changed:
            self._changed.wait_for(lambda: self._busy == 0)
            asked, self._asked = self._asked, {}
        # In the members' own order, which the threads' timing must not change.
        return [asked[place] for place in sorted(asked)]

    def _member(self, place: int, work: Callable[[], Any], outcome: Ticket) -> None:
        seat.set(Seat(self, place))
        with self._turns:
            try:
                outcome.value = None if self._is_stopped else work()
            except Exception as error:
                outcome.error = error
            finally:
                with self._changed:
                    self._busy -= 1
                    self._changed.notify_all()
