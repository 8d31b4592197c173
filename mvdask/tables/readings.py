"""Lets the readers say what they make of each column and line, for `inspect_table`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from mvdask.context import setting


@dataclass
class Reading:
    """What the readers have said of one table."""

    # The role and the unit of each column that is used, by heading.
    columns: dict[str, tuple[str, str | None]] = field(default_factory=dict)
    # Every heading, in the table's order.
    headings: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    form: str = "plain"


_current: ContextVar[Reading | None] = ContextVar("reading", default=None)


@contextmanager
def recording() -> Iterator[Reading]:
    """Keep what the readers say inside. Elsewhere it is dropped."""
    with setting(_current, reading := Reading()):
        yield reading


def note_column(heading: object, role: str, unit: str | None = None) -> None:
    if (reading := _current.get()) and heading is not None:
        reading.columns[str(heading)] = role, unit


def note_headings(headings: list[str]) -> None:
    if reading := _current.get():
        reading.headings = reading.headings or headings


def note_form(form: str) -> None:
    if reading := _current.get():
        reading.form = form


def note_passed_over(text: str) -> None:
    if (reading := _current.get()) and text not in reading.passed_over[:100]:
        reading.passed_over.append(text)


def unit_name(divisor: float) -> str:
    """What figures are in, if they must be divided by this."""
    return {1: "fraction", 100: "percent", 10_000: "bps"}.get(divisor, f"units of {1 / divisor:g}")  # type: ignore[call-overload]
