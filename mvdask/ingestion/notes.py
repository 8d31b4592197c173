"""What a reading guessed and dropped, and the context that readers share."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import SupportsInt

from mvdask.ingestion.options import ReadOptions

_MOST_GUESSES = 40


@dataclass
class Notes:
    files: int = 0
    # An ordered set of sentences, each with the option that overrides it.
    guesses: dict[str, None] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)
    # The orders of day and month that some date proved.
    date_orders: set[str] = field(default_factory=set)
    # The first place where dates took their order from others.
    borrowed_order: str | None = None

    def guess(self, text: str) -> None:
        if len(self.guesses) < _MOST_GUESSES:
            self.guesses[text] = None

    def drop(self, what: str, count: SupportsInt = 1) -> None:
        if count:
            self.dropped[what] += int(count)

    def absorb(self, other: Notes) -> None:
        self.files += other.files
        for text in other.guesses:
            self.guess(text)
        self.dropped.update(other.dropped)
        self.date_orders |= other.date_orders
        self.borrowed_order = self.borrowed_order or other.borrowed_order


@dataclass
class Reading:
    options: ReadOptions
    # For dates that do not settle their own order: the order that others proved.
    date_order: str | None = None
    notes: Notes = field(default_factory=Notes)

    def fresh(self) -> Reading:
        return Reading(self.options, self.date_order)


class BadCell(Exception):
    """A cell that cannot be read. Whoever knows the file turns the row into a place."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem


def quoted(text: object) -> str:
    """Users' text, short and on one line, for a message."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[:61])
    return f'"{shown[:60]}..."' if len(shown) > 60 else f'"{shown}"'
