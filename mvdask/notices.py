"""Gives a run's warnings and notices: each topic once, at the caller's line, and on record.

What is collected lives in a context variable, so runs on different threads do not meet.
"""

from __future__ import annotations

import logging
import re
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from mvdask.context import setting
from mvdask.errors import MvdaskWarning

# The packages whose frames may stand between the user's line and ours.
_BETWEEN = ("contextlib", "joblib", "skfolio", "sklearn")
logger = logging.getLogger("mvdask")


@dataclass
class Notices:
    """What one run has said so far. The runs around it keep its warnings too."""

    outer: Notices | None = None
    # Turns the Python arguments that a message names into flags or job keys.
    reword: Callable[[str], str] = str
    is_muted: bool = False
    # For one of many runs at once, which only records its warnings: the notices of them all.
    team: Notices | None = None
    warnings: list[str] = field(default_factory=list)
    topics: set[Hashable] = field(default_factory=set)
    # The arguments of each `warn` that it admitted.
    given: list[tuple[str, Hashable]] = field(default_factory=list)

    def admits(self, topic: Hashable) -> bool:
        is_new = topic not in self.topics
        self.topics.add(topic)
        return is_new and not self.is_muted


class KeepsWarnings:
    """A result with `warnings`. One that was pickled before results had them gets none."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"warnings": []} | state)


_current: ContextVar[Notices | None] = ContextVar("notices", default=None)


@contextmanager
def collecting(
    reword: Callable[[str], str] | None = None, is_muted: bool = False
) -> Iterator[list[str]]:
    """Treat what is inside as one run, and yield its list of warnings. It is a decorator too."""
    outer = _current.get() or Notices()
    notices = Notices(outer, reword or outer.reword, is_muted or outer.is_muted, outer.team)
    with setting(_current, notices):
        yield notices.warnings


@contextmanager
def recording() -> Iterator[list[str]]:
    """Treat what is inside as one of many runs at once. Its warnings are yielded, and not given."""
    outer = _current.get() or Notices()
    own = Notices(Notices(), outer.reword, outer.is_muted, outer)
    with setting(_current, own):
        yield own.warnings


def warnings_so_far() -> list[str]:
    """The current run's warnings, for its result."""
    return list((_current.get() or Notices()).warnings)


def warnings_with_topics() -> list[tuple[str, Hashable]]:
    """The arguments of `warn` that would give the current run's own warnings again."""
    return list((_current.get() or Notices()).given)


def warn(message: str, topic: Hashable = None) -> None:
    """Warn the user, unless this run has warned of the topic, which by default is the message."""
    notices: Notices | None = _current.get() or Notices()
    if notices and notices.admits(topic or message):
        notices.given.append((message, topic))
        message, is_given = notices.reword(message), notices.team is None
        while notices:
            notices.warnings.append(message)
            notices = notices.outer
        if is_given:
            warnings.warn(message, MvdaskWarning, stacklevel=_callers_level())


def inform(message: str, topic: Hashable = None) -> None:
    """Log a notice, unless this run has logged one on the topic."""
    notices = _current.get() or Notices()
    if not notices.is_muted and (notices.team or notices).admits(("notice", topic or message)):
        logger.info("%s", message)


def is_first_mention(topic: Hashable) -> bool:
    """Note a topic for the whole command or job, and say whether it is new there."""
    notices = _current.get() or Notices()
    while notices.outer and notices.outer.outer:
        notices = notices.outer
    return notices.admits(topic)


@contextmanager
def ignoring(package: str) -> Iterator[None]:
    """Hide another package's warnings. Unlike `catch_warnings`, this is safe on threads."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", None, Warning, re.compile(package), 0))
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def _callers_level() -> int:
    """The `stacklevel`, from `warn`, of the line that called into mvdask."""
    packages, frame = [], sys._getframe(1)
    while frame:
        packages.append(str(frame.f_globals.get("__name__")).partition(".")[0])
        frame = frame.f_back  # type: ignore[assignment]
    level = len(packages) - packages[::-1].index("mvdask")
    while level < len(packages) - 1 and packages[level] in _BETWEEN:
        level += 1
    return level + 1
