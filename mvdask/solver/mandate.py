"""Everything that limits a portfolio, as arrays: bounds, a budget, and rows that may have kinks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvdask.solver import linear
from mvdask.solver.feasible import Feasible, feasible_set
from mvdask.solver.segments import COST, Rows

# A row may miss its limit by this share of its largest coefficient.
ROW_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Mandate:
    """Weights within finite bounds that sum to `budget` and keep `limits`.

    Their return for one period is R(x) = mean'x − costs'|x − previous| + `base_return`, and their
    risk is the variance of x − `benchmark`. Vectors that do not apply are zero.
    """

    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    limits: Rows
    previous: np.ndarray
    costs: np.ndarray
    benchmark: np.ndarray
    base_return: float = 0.0
    budget: float = 1.0
    # What this is a restriction of: the whole mandate, the assets kept, and the others' weights.
    origin: tuple[Mandate, np.ndarray, np.ndarray] | None = None

    @property
    def whole(self) -> Mandate:
        """A restriction's rows are in the whole's form, so that their prices serve both."""
        return self if self.origin is None else self.origin[0]

    def totals(self, x: np.ndarray) -> np.ndarray:
        """What the rows' kinks multiply: gross exposure, turnover and cost."""
        traded = np.abs(x - self.previous)
        return np.array([np.abs(x).sum(), traded.sum(), self.costs @ traded])

    def values(self, rows: Rows, x: np.ndarray) -> np.ndarray:
        return rows.linear @ x + rows.kinks @ self.totals(x)

    def net_return(self, x: np.ndarray) -> float:
        return float(self.mean @ x - self.totals(x)[COST] + self.base_return)

    def rows(self, target: float | None = None) -> Rows:
        """The budget, the limits, and last, if there is a target, −R(x) ≤ −target."""
        parts = [Rows.one(np.ones_like(self.mean), self.budget, self.budget), self.limits]
        if target is not None:
            # Without the means' common part, which would make this row the budget's twin.
            centre = float(np.median(self.whole.mean))
            most = centre * self.budget + self.base_return - target
            parts.append(Rows.one(centre - self.mean, -np.inf, most, COST))
        return Rows.joined(parts)

    def sizes(self, rows: Rows) -> np.ndarray:
        """Each row's largest coefficient, or 1 if it has none."""
        sizes = np.abs(rows.linear).max(axis=1) + rows.kinks @ [1.0, 1.0, self.costs.max()]
        return np.where(sizes > 0, sizes, 1.0)

    def allows(
        self, x: np.ndarray, target: float | None = None, tolerance: float = ROW_TOLERANCE
    ) -> bool:
        rows = self.rows(target)
        values = self.values(rows, x)
        missed = np.maximum(rows.low - values, values - rows.high) / self.sizes(rows)
        return bool(missed.max() <= tolerance and ((x >= self.lower) & (x <= self.upper)).all())

    def is_plain(self, needs_return: bool) -> bool:
        """Whether NPGA's projection covers it."""
        return len(self.limits.low) == 0 and not (needs_return and self.costs.any())

    def feasible(self, target: float | None = None) -> Feasible:
        """A plain mandate in NPGA's form."""
        if self.origin is None:
            target = None if target is None else target - self.base_return
            return feasible_set(self.mean, self.lower, self.upper, target)
        whole, indices, anchor = self.origin
        return whole.feasible(target).restricted(indices, anchor)

    def restricted(self, indices: np.ndarray, anchor: np.ndarray) -> Mandate:
        """Over `indices` alone, the others held at `anchor`, which is zero on `indices`."""
        previous = self.previous.copy()
        previous[indices] = 0.0
        others, limits = replace(self, previous=previous), self.limits
        used = others.values(limits, anchor)
        return Mandate(
            self.lower[indices],
            self.upper[indices],
            self.mean[indices],
            Rows(limits.linear[:, indices], limits.kinks, limits.low - used, limits.high - used),
            self.previous[indices],
            self.costs[indices],
            self.benchmark[indices],
            others.net_return(anchor),
            self.budget - float(anchor.sum()),
            (self, indices, anchor),
        )

    @cached_property
    def best(self) -> linear.Best:
        """The weights of highest return. Raises `linear.Infeasible` if there are none at all."""
        if not self.is_plain(needs_return=True):
            return linear.highest_return(self)
        x = self.feasible().cheapest(-self.mean)[0]
        return linear.Best(x, self.net_return(x), self.net_return(x))
