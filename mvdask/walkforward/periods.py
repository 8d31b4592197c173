"""The bars from one rebalance to the next, and the passes that compound books through them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mvdask.allocators.interface import Question
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.drift import Drift, drift
from mvdask.walkforward.book import Book, Leg
from mvdask.walkforward.halts import TradingStatus, halted_at_fill
from mvdask.walkforward.schedule import Rebalance


class Period(NamedTuple):
    """One rebalance, with what was known at it, and the bars until the next."""

    panel: Source
    rows: Rebalance
    question: Question
    status: TradingStatus

    @property
    def is_lagged(self) -> bool:
        return self.rows.fill > self.rows.stop

    def ordering(self, book: Book, weights: np.ndarray) -> Book:
        """The book just after this rebalance has chosen these weights."""
        wait = self.panel.offset + self.rows.stop, self.panel.offset + self.rows.fill
        return book.ordering(weights, wait, self.status, self.question.aligned.rates)

    def to_last_fill(self) -> list[Period]:
        """This period without its last leg, or nothing if that is its only one."""
        cuts = self.rows.cuts
        return [
            self._replace(rows=self.rows._replace(until=at, cuts=cuts[:-1])) for at in cuts[-1:]
        ]

    def legs(self, drifts: Iterable[Drift]) -> list[Leg]:
        """Its legs, with as many of these drifts as it has legs."""
        (mandate, window), last, found = self.question, self.status.last, []
        for (first, stop), held in zip(self.rows.legs, drifts, strict=False):
            is_halted = None
            if self.is_lagged and held.last:
                last += held.last
                known = self.panel.rows(self.rows.first, stop)
                is_halted = halted_at_fill(known, last, mandate.settings.max_stale)
            bars = self.panel.rows(first, stop)
            found.append(Leg(bars, held, mandate, window.periods_per_year, is_halted))
        return found


def compounded(
    runner: Runner, periods: Sequence[Period], portfolios: Sequence[np.ndarray] | None = None
) -> list[list[Leg]]:
    """Each period's legs, from one pass. `portfolios` has the rows to hold through each leg."""
    spans = [each.panel.rows(*rows) for each in periods for rows in each.rows.legs]
    if portfolios is None:
        portfolios = [np.empty((0, len(span.assets))) for span in spans]
    drifts = iter(drift(runner, spans, portfolios, any(each.is_lagged for each in periods)))
    return [each.legs(drifts) for each in periods]


def through(book: Book, legs: Sequence[Leg]) -> Book:
    return reduce(Book.through, legs, book)


def held_rows(period: Period, books: Sequence[Book], legs: Sequence[Leg]) -> list[np.ndarray]:
    """What these books, and then any benchmark, hold as each leg of the period begins.

    `legs` need not have the period's last.
    """
    mandate, found = period.question.aligned, []
    benchmark = [] if mandate.benchmark is None else [mandate.whole_benchmark]
    for at in range(len(period.rows.legs)):
        if at:
            books = [book.through(legs[at - 1]) for book in books]
            values = [row * legs[at - 1].drift.growth for row in benchmark]
            benchmark = [row / row.sum() for row in values]
        found.append(np.stack([*(book.holdings.weights for book in books), *benchmark]))
    return found
