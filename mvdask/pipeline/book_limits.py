"""Every limit of a mandate for a book that no solver chose, and that may hold anything."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvdask.cached import cached_property
from mvdask.pipeline.compliance import Compliance, Readings


@dataclass(frozen=True, kw_only=True)
class BookCompliance(Compliance):
    """A holding answers to the limits whatever its data, and so counts in them if it is halted."""

    # The book over the panel's assets, its holdings of any others, and the universe's benchmark.
    book: np.ndarray
    others: pd.Series
    benchmark: np.ndarray

    def report(self, variance: float | None) -> pd.DataFrame:
        """The book's `table`, broken limits first, without the assets that it rightly lacks."""
        table = self.table(self.book, variance)
        is_idle = table.kind.isin(["weight", "excluded", "max_trade"]) & (table.value == 0)
        table = table[~is_idle | table.broken]
        return table.sort_values("broken", ascending=False, kind="stable", ignore_index=True)

    def _of_assets(self, weights: np.ndarray) -> Iterator[Readings]:
        yield from super()._of_assets(weights)
        yield Readings("excluded", self.others.index, self.others.to_numpy(), 0.0, 0.0)

    def _of_totals(self, weights: np.ndarray) -> Iterator[Readings]:
        others = self.others
        more = {"budget": others.sum(), "gross exposure": others.abs().sum()}
        more["holdings"] = len(others)
        for each in super()._of_totals(weights):
            yield each._replace(value=each.value + more.get(each.names[0], 0.0))

    @cached_property
    def _is_free(self) -> np.ndarray:
        universe = self.window.universe
        is_usual = universe.widened(universe.is_basis[None])[0] > 0
        is_held = (self.book != 0) | (self._previous != 0)
        if self.held:  # What is halted cannot be bought.
            is_held &= ~universe.is_halted | (self._previous != 0)
        is_needed = is_usual | is_held | self.aligned.limits.is_required
        return is_needed & self.aligned.is_member

    @cached_property
    def _benchmark(self) -> np.ndarray:
        return self.benchmark
