"""Cuts each weight's range at 0 and at its previous value, so that costs and rows are smooth.

Along these segments the Lagrangian has one slope each, which also bounds the gap.
"""

from __future__ import annotations

import numpy as np

from mvdask.solver.limits import COST, GROSS, TURNOVER, MandateArrays, Rows

EPSILON = float(np.finfo(float).eps)


class Segments:
    """A weight is its lower bound plus how far it fills each of its (at most three) segments."""

    def __init__(self, mandate: MandateArrays, rows: Rows) -> None:
        self.mandate, self.rows = mandate, rows
        lower, upper, costs = mandate.lower, mandate.upper, mandate.costs
        inner = []
        if rows.on_totals[:, GROSS].any() or costs.borrow.any():
            inner.append(np.clip(0.0, lower, upper))
        if rows.on_totals[:, TURNOVER].any() or costs.trading.any() or costs.impact.any():
            inner.append(np.clip(mandate.previous, lower, upper))
        inner = [np.minimum(*inner), np.maximum(*inner)] if len(inner) == 2 else inner
        self.breakpoints = points = np.stack([lower, *inner, upper], axis=1)
        self.asset, place = np.nonzero(np.diff(points, axis=1) > 0)
        self.start, self.end = points[self.asset, place], points[self.asset, place + 1]
        self.costs, self.previous = costs.take(self.asset), mandate.previous[self.asset]
        self.buying = np.where(self.start >= self.previous, 1.0, -1.0)
        self.is_curved = bool(self.costs.impact.any())
        self._slopes = self._total_slopes(self.previous)

    def fill(self, x: np.ndarray) -> np.ndarray:
        """The point of each segment that is nearest to its asset's weight."""
        return np.minimum(np.maximum(x[self.asset], self.start), self.end)

    def total_slopes(self, fill: np.ndarray) -> np.ndarray:
        """How gross exposure, turnover and cost change along each segment, at these points."""
        return self._total_slopes(fill) if self.is_curved else self._slopes

    def row_slopes(self, fill: np.ndarray) -> np.ndarray:
        return self.rows.linear[:, self.asset] + self.rows.on_totals @ self.total_slopes(fill)

    def reduced_costs(
        self, fill: np.ndarray, gradient: np.ndarray, return_weight: float, multipliers: np.ndarray
    ) -> np.ndarray:
        """The Lagrangian's slope along each segment, for risk − return_weight·return."""
        smooth = gradient - return_weight * self.mandate.mean + multipliers @ self.rows.linear
        on_totals = multipliers @ self.rows.on_totals
        on_totals[COST] += return_weight
        return smooth[self.asset] + on_totals @ self.total_slopes(fill)

    def moved(self, x: np.ndarray, steps: np.ndarray, dust: np.ndarray | float) -> np.ndarray:
        """`x` after these steps along the segments. Within `dust` of a breakpoint is on it."""
        noise = 4 * EPSILON * (np.abs(x) + np.bincount(self.asset, np.abs(steps), len(x))) + dust
        x = x + np.bincount(self.asset, steps, len(x))
        for point in self.breakpoints.T:
            x = np.where(np.abs(x - point) <= noise, point, x)
        return np.clip(x, self.mandate.lower, self.mandate.upper)

    def excess(
        self,
        x: np.ndarray,
        gradient: np.ndarray,
        return_weight: float,
        multipliers: np.ndarray,
        diagonal: np.ndarray | None = None,
    ) -> float:
        """A bound on how far risk − return_weight·return can fall. Any multipliers give one.

        The risk is replaced by its tangent at x, plus a `diagonal` that is known to lie under it.
        """
        rows, fill = self.rows, self.fill(x)
        has_limit = np.isfinite(np.where(multipliers > 0, rows.high, rows.low))
        multipliers = np.where(has_limit, multipliers, 0.0)
        slopes = self.reduced_costs(fill, gradient, return_weight, multipliers)
        if diagonal is not None:
            slopes += 2 * diagonal[self.asset] * (fill - x[self.asset])
        elif len(fill) and rows.low[0] == rows.high[0]:
            # The best multiplier for the budget, the first row, is that of the last segment filled.
            # Else the rounding in every free weight's slope would count over its whole range.
            order = np.argsort(slopes)
            filled = np.cumsum((self.end - self.start)[order])
            last = min(int(np.searchsorted(filled, (fill - self.start).sum())), len(order) - 1)
            multipliers[0] -= slopes[order[last]]
            slopes -= slopes[order[last]]
        room, slopes = np.where(slopes > 0, fill - self.start, self.end - fill), np.abs(slopes)
        if diagonal is not None:
            curvature = diagonal[self.asset]
            room = np.minimum(room, slopes / (2 * curvature + 1e-300))
            slopes = slopes - curvature * room
        binds = multipliers != 0
        slack = np.where(multipliers > 0, rows.high, rows.low) - self.mandate.values(rows, x)
        # Every term is at least zero, so nothing cancels.
        return float((slopes * room).sum() + np.abs(multipliers[binds] * slack[binds]).sum())

    def _total_slopes(self, fill: np.ndarray) -> np.ndarray:
        is_short = self.start < 0
        cost = self.costs.slopes(np.abs(fill - self.previous), self.buying, is_short)
        return np.stack([1.0 - 2.0 * is_short, self.buying, cost])
