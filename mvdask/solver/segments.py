"""Cuts each weight's range at 0 and at its previous value, so that every row is linear.

Also the certificate for general rows, which docs/mandates.md derives.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mvdask.solver.mandate import Mandate

# The columns of `Rows.kinks`, which multiply Σ|x|, Σ|x − previous| and costs'|x − previous|.
GROSS, TURNOVER, COST = range(3)
EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Rows:
    """low ≤ linear·x + kinks·totals ≤ high. To stay convex, a row with a kink has no `low`."""

    linear: np.ndarray
    kinks: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def none(cls, assets: int) -> Rows:
        return cls(np.empty((0, assets)), np.empty((0, 3)), np.empty(0), np.empty(0))

    @classmethod
    def one(cls, linear: np.ndarray, low: float, high: float, kink: int | None = None) -> Rows:
        kinks = 1.0 * (np.arange(3) == kink)
        return cls(linear[None], kinks[None], np.array([low], float), np.array([high], float))

    @classmethod
    def joined(cls, parts: list[Rows]) -> Rows:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, chosen: np.ndarray) -> Rows:
        return Rows(*(column[chosen] for column in vars(self).values()))


class Segments:
    """A weight is its lower bound plus how far it fills each of its (at most three) segments."""

    def __init__(self, mandate: Mandate, rows: Rows) -> None:
        self.mandate, self.rows = mandate, rows
        lower, upper = mandate.lower, mandate.upper
        knots = [lower, upper]
        if rows.kinks[:, GROSS].any():
            knots.append(np.clip(0.0, lower, upper))
        self._has_trades = rows.kinks[:, TURNOVER].any() or mandate.costs.any()
        if self._has_trades:
            knots.append(np.clip(mandate.previous, lower, upper))
        self.knots = np.sort(np.stack(knots, axis=1), axis=1)
        self.asset, place = np.nonzero(np.diff(self.knots, axis=1) > 0)
        self.start, self.end = self.knots[self.asset, place], self.knots[self.asset, place + 1]
        buying = np.where(self.start >= mandate.previous[self.asset], 1.0, -1.0)
        # How the three totals change along each segment.
        self._kink_slopes = np.stack(
            [np.where(self.start >= 0, 1.0, -1.0), buying, buying * mandate.costs[self.asset]]
        )
        self.return_slopes = mandate.mean[self.asset] - self._kink_slopes[COST]

    def fill(self, x: np.ndarray) -> np.ndarray:
        """The point of each segment that is nearest to its asset's weight."""
        return np.clip(x[self.asset], self.start, self.end)

    def kinds(self, x: np.ndarray) -> np.ndarray:
        """A code for each segment: whether it is full, and its side of each kink that matters."""
        matters = np.array([self.rows.kinks[:, GROSS].any(), self._has_trades])
        return (self.fill(x) == self.end) + (matters * [2, 4]) @ (self._kink_slopes[:COST] > 0)

    def row_slopes(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        rows = self.rows
        return rows.linear[:, self.asset[chosen]] + rows.kinks @ self._kink_slopes[:, chosen]

    def moved(
        self, x: np.ndarray, chosen: np.ndarray | slice, steps: np.ndarray, dust: np.ndarray | float
    ) -> np.ndarray:
        """`x` after these steps along those segments. Within `dust` of a knot is exactly on it."""
        assets = self.asset[chosen]
        noise = 4 * EPSILON * np.abs(x)
        noise += np.bincount(assets, 4 * EPSILON * np.abs(steps) + dust, len(x))
        x = x + np.bincount(assets, steps, len(x))
        for knot in self.knots.T:
            x = np.where(np.abs(x - knot) <= noise, knot, x)
        return np.clip(x, self.mandate.lower, self.mandate.upper)

    def reduced_costs(self, gradient: np.ndarray, tilt: float, prices: np.ndarray) -> np.ndarray:
        """The Lagrangian's slope along each segment, for the objective risk − tilt·return."""
        rows, prices = self.rows, self._usable(prices)
        smooth = (gradient + prices @ rows.linear)[self.asset]
        return smooth - tilt * self.return_slopes + (prices @ rows.kinks) @ self._kink_slopes

    def move_costs(self, x: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """What the cheaper move along each segment costs a unit; negative where it would gain."""
        fill = self.fill(x)
        up, down = fill < self.end, fill > self.start
        return np.minimum(np.where(up, reduced, np.inf), np.where(down, -reduced, np.inf))

    def excess(self, x: np.ndarray, gradient: np.ndarray, tilt: float, prices: np.ndarray) -> float:
        """A bound on how far below x's the linearised objective can go. Any prices give one."""
        rows, prices = self.rows, self._usable(prices)
        reduced = self.reduced_costs(gradient, tilt, prices)
        fill = self.fill(x)
        if len(fill):
            # The best price for the budget, the first row: that of the last segment it would fill.
            # Else the rounding in every free weight's slope would count over its whole range.
            order = np.argsort(reduced)
            filled = np.cumsum((self.end - self.start)[order])
            last = min(int(np.searchsorted(filled, (fill - self.start).sum())), len(order) - 1)
            prices[0] -= reduced[order[last]]
            reduced -= reduced[order[last]]
        gains = reduced * (fill - np.where(reduced > 0, self.start, self.end))
        priced = prices != 0
        slack = np.where(prices > 0, rows.high, rows.low) - self.mandate.values(rows, x)
        # Every term is at least zero, so nothing cancels.
        return float(gains.sum() + np.abs(prices[priced] * slack[priced]).sum())

    def _usable(self, prices: np.ndarray) -> np.ndarray:
        """A positive price is that of a row's `high`, and a negative one that of its `low`."""
        has_limit = np.isfinite(np.where(prices > 0, self.rows.high, self.rows.low))
        return np.where(has_limit, prices, 0.0)
