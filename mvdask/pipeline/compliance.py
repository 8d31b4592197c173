"""Evaluates every limit of a mandate for any weights, from the limits as the user stated them.

It shares nothing with the solver's arrays, so a limit that never reached the solver still shows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.cached import cached_property
from mvdask.estimation.statistics import WindowStatistics
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.exposures import TOTAL
from mvdask.mandate.trading import Holdings, extra_turnover

# A limit is broken if it is missed by more than this share of its largest coefficient.
TOLERANCE = 1e-8
# The same for a target, as a share of its terms. Those come from sums over all the bars.
TARGET_TOLERANCE = 1e-6
TARGET = "target"
COLUMNS = ["kind", "name", "value", "min", "max", "excess", "broken"]


class Readings(NamedTuple):
    """Limits of one kind, and their values. The figures are numbers, or one for each name."""

    kind: str
    names: Sequence[Any] | pd.Index
    value: Any
    low: Any = -np.inf
    high: Any = np.inf
    tolerance: Any = TOLERANCE

    @property
    def excess(self) -> np.ndarray:
        """How far each value is outside its limits, or 0."""
        return np.maximum(np.maximum(self.low - self.value, self.value - self.high), 0.0)

    @property
    def is_broken(self) -> np.ndarray:
        return ~(self.excess <= self.tolerance)  # NaN breaks every limit.


def limit_table(readings: list[Readings]) -> pd.DataFrame:
    """A row for each limit: `kind`, `name`, `value`, `min`, `max`, `excess` and `broken`."""
    parts = []
    for each in readings:
        cells = each.value, each.low, each.high, each.excess, each.is_broken
        names = pd.Series(list(each.names), dtype=object)
        parts.append(pd.DataFrame(dict(zip(COLUMNS, (each.kind, names, *cells), strict=True))))
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    table[["min", "max"]] = table[["min", "max"]].replace([np.inf, -np.inf], np.nan)
    return table


@dataclass(frozen=True)
class Compliance:
    """One mandate's limits in one window, for trades that start from `held`.

    `mean` holds the universe's expected returns per period, and costs are spread over `years`
    unless the mandate gives `holding_years`. Weights cover all the panel's assets.
    """

    aligned: AlignedMandate
    window: WindowStatistics
    held: Holdings | None
    mean: np.ndarray
    years: float = 1.0

    def table(self, weights: np.ndarray, variance: float | None = None) -> pd.DataFrame:
        """Every limit and target, as `limit_table` gives them."""
        return limit_table(self.limits(weights) + self.targets(weights, variance))

    def limits(self, weights: np.ndarray) -> list[Readings]:
        """All but the targets. It takes no pass."""
        return [*self._of_assets(weights), *self._of_totals(weights), *self._of_exposures(weights)]

    def targets(
        self, weights: np.ndarray, variance: float | None = None, least: float | None = None
    ) -> list[Readings]:
        """The annual return after costs and the risk, where the mandate has a target for them.

        `variance` is that of the weights less the benchmark, for one period. Without it, finding
        it may take a pass. `least` is the annual return to reach if `target_return` gives none.
        """
        settings, year, found = self.aligned.settings, self.window.periods_per_year, []
        x, stated = weights[self.window.universe.columns], getattr(settings, "target_return", None)
        if (least := least if stated is None else stated) is not None:
            carry, cost = self.aligned.carry, self.cost(weights)
            value = year * float(self.mean @ x) + carry.cash_rate * (1 - x.sum()) - cost
            size = (year * np.abs(self.mean).max() + abs(carry.cash_rate)) * max(np.abs(x).sum(), 1)
            tolerance = TARGET_TOLERANCE * (size + cost)
            found.append(Readings(TARGET, ["return"], value, least, tolerance=tolerance))
        if (most := settings.objective.target_volatility) is not None:
            if variance is None:
                active = x - self._benchmark
                variance = max(float(active @ self.window.risk.times(active[None])[0]), 0.0)
            name = "volatility" if self.aligned.benchmark is None else "tracking error"
            risk = self.aligned.risk_scale * (year * variance) ** 0.5
            tolerance = TARGET_TOLERANCE * most + TOLERANCE
            found.append(Readings(TARGET, [name], risk, high=most, tolerance=tolerance))
        return found

    def cost(self, weights: np.ndarray) -> float:
        """What trading to these weights and borrowing their shorts take from a year's return."""
        aligned = self.aligned
        trading = self.held.trade(weights, aligned.rates)[1] if self.held else 0.0
        years = aligned.settings.constraints.holding_years or self.years
        return trading / years + aligned.carry.fee(weights)

    def _of_assets(self, weights: np.ndarray) -> Iterator[Readings]:
        aligned, limits, is_free = self.aligned, self.aligned.limits, self._is_free
        is_frozen = self.window.universe.is_halted & (self._previous != 0)

        def of(kind: str, chosen: np.ndarray, values: np.ndarray, *ends: Any) -> Iterator[Readings]:
            if chosen.any():
                ends = tuple(end[chosen] if np.ndim(end) else end for end in ends)
                yield Readings(kind, aligned.assets[chosen], values[chosen], *ends)

        yield from of("weight", is_free, weights, limits.lower, limits.upper)
        yield from of("frozen", is_frozen, weights, self._previous, self._previous)
        # Any other holding is sold whole, whatever `max_trade` is.
        yield from of("excluded", ~is_free & ~is_frozen, weights, 0.0, 0.0)
        if self.held:
            most, trades = limits.max_trade, weights - self._previous
            yield from of("max_trade", is_free & (most < np.inf), trades, -most, most)
        if (is_limited := is_free & (limits.max_active < np.inf)).any():
            active = weights - self.window.universe.widened(self._benchmark[None])[0]
            most = limits.max_active
            yield from of("max_active_weight", is_limited, active, -most, most)
        least = aligned.min_positions
        yield from of("min_position", is_free & (weights * least != 0), np.abs(weights), least)

    def _of_totals(self, weights: np.ndarray) -> Iterator[Readings]:
        constraints, gross = self.aligned.settings.constraints, float(np.abs(weights).sum())
        tolerance = TOLERANCE * max(gross, 1.0)
        yield Readings(TOTAL, ["budget"], weights.sum(), *constraints.budget_range, tolerance)
        if (most := constraints.max_gross) is not None:
            yield Readings(TOTAL, ["gross exposure"], gross, high=most, tolerance=tolerance)
        if (most := constraints.max_turnover) is not None and self.held:
            most += extra_turnover(most, self.held.proceeds)
            turnover = np.abs(weights - self._previous).sum() + self.held.other_turnover
            yield Readings(TOTAL, ["turnover"], turnover, high=most, tolerance=tolerance)
        if (count := constraints.max_holdings) is not None:
            yield Readings(TOTAL, ["holdings"], float(np.count_nonzero(weights)), high=count)

    def _of_exposures(self, weights: np.ndarray) -> Iterator[Readings]:
        """Groups, linear rows and factors, and those measured from the benchmark."""
        kept, factors = self.window.universe.columns, self.window.risk.factors
        by_kind: dict[str, list[tuple[Any, ...]]] = {}
        for each in self.aligned.limits.in_window(kept, factors, self._benchmark):
            if each.is_limited and each.columns is not None:
                value = np.sum(weights[each.columns] * each.coefficients) - each.origin
                size = np.abs(each.coefficients).max(initial=0.0) or 1.0
                row = each.name, value, each.low, each.high, TOLERANCE * size
                by_kind.setdefault(each.kind, []).append(row)
        for kind, rows in by_kind.items():
            names, *figures = zip(*rows, strict=True)
            yield Readings(kind, names, *map(np.array, figures))

    @cached_property
    def _previous(self) -> np.ndarray:
        return self.held.weights if self.held else np.zeros(len(self.aligned.assets))

    @cached_property
    def _is_free(self) -> np.ndarray:
        """For each of the panel's assets: it may be bought and sold."""
        universe = self.window.universe
        is_kept = universe.widened(np.ones((1, len(universe.columns))))[0] > 0
        return is_kept & ~universe.is_halted & self.aligned.is_member

    @cached_property
    def _benchmark(self) -> np.ndarray:
        """Over the universe, without what cannot be held, and scaled to 1."""
        kept, benchmark = self.window.universe.columns, self.aligned.benchmark
        if benchmark is None:
            return np.zeros(len(kept))
        weights = (benchmark * (~self.window.universe.is_halted | (self._previous != 0)))[kept]
        return weights / weights.sum()
