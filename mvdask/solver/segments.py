"""Cuts each weight's range at 0 and at its previous value, so that every row is linear.

Also the certificate for general rows, which docs/method.md derives.
"""

from __future__ import annotations

import numpy as np

from mvdask.solver.limits import COST, GROSS, TURNOVER, MandateArrays, Rows

EPSILON = float(np.finfo(float).eps)


class Segments:
    """A weight is its lower bound plus how far it fills each of its (at most three) segments."""

    def __init__(self, mandate: MandateArrays, rows: Rows) -> None:
        self.mandate, self.rows = mandate, rows
        lower, upper = mandate.lower, mandate.upper
        breakpoints = [lower, upper]
        if rows.on_totals[:, GROSS].any():
            breakpoints.append(np.clip(0.0, lower, upper))
        self._has_trades = rows.on_totals[:, TURNOVER].any() or mandate.costs.any()
        if self._has_trades:
            breakpoints.append(np.clip(mandate.previous, lower, upper))
        self.breakpoints = np.sort(np.stack(breakpoints, axis=1), axis=1)
        self.asset, place = np.nonzero(np.diff(self.breakpoints, axis=1) > 0)
        self.start, self.end = (
            self.breakpoints[self.asset, place],
            self.breakpoints[self.asset, place + 1],
        )
        buying = np.where(self.start >= mandate.previous[self.asset], 1.0, -1.0)
        # How the three totals change along each segment.
        self._total_slopes = np.stack(
            [np.where(self.start >= 0, 1.0, -1.0), buying, buying * mandate.costs[self.asset]]
        )
        self.return_slopes = mandate.mean[self.asset] - self._total_slopes[COST]

    def fill(self, x: np.ndarray) -> np.ndarray:
        """The point of each segment that is nearest to its asset's weight."""
        return np.clip(x[self.asset], self.start, self.end)

    def kinds(self, x: np.ndarray) -> np.ndarray:
        """A code for each segment: whether it is full, and its side of each total that matters."""
        matters = np.array([self.rows.on_totals[:, GROSS].any(), self._has_trades])
        return (self.fill(x) == self.end) + (matters * [2, 4]) @ (self._total_slopes[:COST] > 0)

    def row_slopes(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        rows = self.rows
        return rows.linear[:, self.asset[chosen]] + rows.on_totals @ self._total_slopes[:, chosen]

    def moved(
        self, x: np.ndarray, chosen: np.ndarray | slice, steps: np.ndarray, dust: np.ndarray | float
    ) -> np.ndarray:
        """`x` after these steps along those segments. Within `dust` of a point is exactly on it."""
        assets = self.asset[chosen]
        noise = 4 * EPSILON * np.abs(x)
        noise += np.bincount(assets, 4 * EPSILON * np.abs(steps) + dust, len(x))
        x = x + np.bincount(assets, steps, len(x))
        for point in self.breakpoints.T:
            x = np.where(np.abs(x - point) <= noise, point, x)
        return np.clip(x, self.mandate.lower, self.mandate.upper)

    def reduced_costs(
        self, gradient: np.ndarray, return_weight: float, multipliers: np.ndarray
    ) -> np.ndarray:
        """The Lagrangian's slope along each segment, for risk − return_weight·return."""
        rows, multipliers = self.rows, self._usable(multipliers)
        smooth = (gradient + multipliers @ rows.linear)[self.asset]
        return (
            smooth
            - return_weight * self.return_slopes
            + (multipliers @ rows.on_totals) @ self._total_slopes
        )

    def move_costs(self, x: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """What the cheaper move along each segment costs a unit; negative where it would gain."""
        fill = self.fill(x)
        up, down = fill < self.end, fill > self.start
        return np.minimum(np.where(up, reduced, np.inf), np.where(down, -reduced, np.inf))

    def excess(
        self, x: np.ndarray, gradient: np.ndarray, return_weight: float, multipliers: np.ndarray
    ) -> float:
        """A bound on how far below x's the linearised objective can go. Any multipliers do."""
        rows, multipliers = self.rows, self._usable(multipliers)
        reduced = self.reduced_costs(gradient, return_weight, multipliers)
        fill = self.fill(x)
        if len(fill):
            # The best multiplier for the budget, the first row, is that of the last segment filled.
            # Else the rounding in every free weight's slope would count over its whole range.
            order = np.argsort(reduced)
            filled = np.cumsum((self.end - self.start)[order])
            last = min(int(np.searchsorted(filled, (fill - self.start).sum())), len(order) - 1)
            multipliers[0] -= reduced[order[last]]
            reduced -= reduced[order[last]]
        gains = reduced * (fill - np.where(reduced > 0, self.start, self.end))
        is_priced = multipliers != 0
        slack = np.where(multipliers > 0, rows.high, rows.low) - self.mandate.values(rows, x)
        # Every term is at least zero, so nothing cancels.
        return float(gains.sum() + np.abs(multipliers[is_priced] * slack[is_priced]).sum())

    def _usable(self, multipliers: np.ndarray) -> np.ndarray:
        """A positive multiplier is that of a row's `high`, and a negative one that of its `low`."""
        has_limit = np.isfinite(np.where(multipliers > 0, self.rows.high, self.rows.low))
        return np.where(has_limit, multipliers, 0.0)
