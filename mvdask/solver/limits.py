"""Everything that limits a portfolio, as arrays: bounds, a budget, costs and general rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.cached import cached_property
from mvdask.solver.costs import Costs
from mvdask.solver.feasible import FULLY_INVESTED

# A row may miss its limit by this share of its largest coefficient.
ROW_TOLERANCE = 1e-9
# The columns of `Rows.on_totals`, which multiply Σ|x|, Σ|x − previous| and the costs.
GROSS, TURNOVER, COST = range(3)


@dataclass(frozen=True)
class Rows:
    """low ≤ linear·x + on_totals·totals ≤ high. To stay convex, a row with a total has no `low`."""

    linear: np.ndarray
    on_totals: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def none(cls, assets: int) -> Rows:
        return cls(np.empty((0, assets)), np.empty((0, 3)), np.empty(0), np.empty(0))

    @classmethod
    def one(cls, linear: np.ndarray, low: float, high: float, total: int | None = None) -> Rows:
        on_totals = 1.0 * (np.arange(3) == total)
        return cls(linear[None], on_totals[None], np.array([low], float), np.array([high], float))

    @classmethod
    def joined(cls, parts: list[Rows]) -> Rows:
        columns = zip(*(part.columns for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, chosen: np.ndarray) -> Rows:
        return Rows(*(column[chosen] for column in self.columns))

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        return self.linear, self.on_totals, self.low, self.high

    @cached_property
    def magnitudes(self) -> np.ndarray:
        return np.abs(self.linear)

    @cached_property
    def largest(self) -> np.ndarray:
        return self.magnitudes.max(axis=1)


@dataclass(frozen=True)
class MandateArrays:
    """Weights within finite bounds whose sum is within `budget`, and that keep `limits`.

    Their return for one period is R(x) = mean'x − costs + `base_return`, and their
    risk is the variance of x − `benchmark`. Vectors that do not apply are zero.
    """

    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    limits: Rows
    previous: np.ndarray
    costs: Costs
    benchmark: np.ndarray
    base_return: float = 0.0
    budget: tuple[float, float] = FULLY_INVESTED
    # What cash earns. `mean` is what the assets earn above that, and `base_return` includes it.
    cash_rate: float = 0.0

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    @cached_property
    def largest_rate(self) -> float:
        return self.costs.largest_rate

    @property
    def typical_mean(self) -> float:
        return float(np.median(self.mean))

    def totals(self, x: np.ndarray) -> np.ndarray:
        """Gross exposure, turnover and cost."""
        traded = np.abs(x - self.previous)
        return np.array([np.abs(x).sum(), traded.sum(), self.costs.of(x, self.previous).sum()])

    def values(self, rows: Rows, x: np.ndarray) -> np.ndarray:
        return rows.linear @ x + rows.on_totals @ self.totals(x)

    def net_return(self, x: np.ndarray) -> float:
        return float(self.mean @ x - self.totals(x)[COST] + self.base_return)

    def gross_return(self, x: np.ndarray) -> float:
        """Before costs, with what the cash earns."""
        return float(self.mean @ x + self.cash_rate)

    def rows(self, target: float | None = None) -> Rows:
        """The budget, the limits, and last, if there is a target, −R(x) ≤ −target."""
        parts = [Rows.one(np.ones_like(self.mean), *self.budget), self.limits]
        if target is not None:
            # Without the means' common part, which would make this row the budget's twin.
            centre = self.typical_mean if self.budget[0] == self.budget[1] else 0.0
            most = centre * self.budget[0] + self.base_return - target
            parts.append(Rows.one(centre - self.mean, -np.inf, most, COST))
        return Rows.joined(parts)

    def sizes(self, rows: Rows) -> np.ndarray:
        """Each row's largest coefficient, or 1 if it has none."""
        sizes = rows.largest + rows.on_totals @ [1.0, 1.0, self.largest_rate]
        return np.where(sizes > 0, sizes, 1.0)

    def allows(
        self, x: np.ndarray, target: float | None = None, tolerance: float = ROW_TOLERANCE
    ) -> bool:
        rows = self.rows(target)
        values = self.values(rows, x)
        missed = np.maximum(rows.low - values, values - rows.high) / self.sizes(rows)
        return bool(missed.max() <= tolerance and ((x >= self.lower) & (x <= self.upper)).all())
