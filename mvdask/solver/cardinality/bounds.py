"""From bounds on risk − τ·return to a bound on each goal's own value."""

from __future__ import annotations

import math

import numpy as np

from mvdask.solver.cardinality.pieces import LagrangianBound, Pieces, Tangent
from mvdask.solver.certificate import Start, highest_return_bound
from mvdask.solver.mandate import Goal

# Multiples of τ whose bounds enclose the frontier: close together near the tangent.
MULTIPLES = np.exp(3 * np.linspace(-1, 1, 61) * np.abs(np.linspace(-1, 1, 61)))


class GoalBound:
    """The perspective bound, from the `tangent` at the point of `dual` and that at the origin."""

    def __init__(
        self, pieces: Pieces, goal: Goal, dual: Start, tangent: Tangent, origin: Tangent
    ) -> None:
        assert dual.multipliers is not None
        self._pieces, self._goal, self._tangents = pieces, goal, (tangent, origin)
        self._weight, self._multipliers = dual.return_weight, dual.multipliers
        self._bound = LagrangianBound(pieces, tangent, self._weight, self._multipliers)

    def on_sides(self, sides: np.ndarray | None = None) -> float:
        """Nothing for the Sharpe ratio, which one τ cannot bound."""
        goal, least = self._goal, self._bound.value(sides)
        if goal.kind in ("risk", "utility") or least == math.inf:
            return least
        if goal.kind == "sharpe":
            return -math.inf
        if self._weight == 0:
            return math.inf if least > goal.level * (1 + 1e-12) else -math.inf
        return (least - goal.level) / self._weight

    def on_sharpe_ratio(self, least_variance: float) -> float:
        """Each τ puts the return below a line in the variance, and so does the highest return."""
        if not (least_variance > 0 and self._weight > 0):
            return -math.inf
        pieces, (tangent, origin), weights = self._pieces, self._tangents, MULTIPLES * self._weight
        least = [
            LagrangianBound(
                pieces, tangent.scaled(m, origin), weight, m * self._multipliers
            ).value()
            for m, weight in zip(MULTIPLES, weights, strict=True)
        ]
        slopes = np.append(1 / weights, 0.0)
        heights = np.append(-np.array(least) / weights, highest_return_bound(pieces.mandate))
        # Along a line the ratio has no maximum inside, unless it is negative. So corners suffice.
        first, second = np.triu_indices(len(slopes), 1)
        corners = (heights[second] - heights[first]) / (slopes[first] - slopes[second])
        variances = np.append(corners[corners > least_variance], least_variance)
        returns = (heights + np.outer(variances, slopes)).min(axis=1)
        return -float(((returns - self._goal.level) / np.sqrt(variances)).max()) * (1 + 1e-12)
