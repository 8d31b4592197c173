"""The feasible set: weights within bounds that sum to a budget and reach a target mean."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mvdask.cached import cached_property
from mvdask.errors import InputError

# Sums that differ by less than this share of their terms are equal.
ROUNDING = 1e-14
# A target may be this far above the highest mean, as when it was computed by another program.
TARGET_SLACK = 1e-12
# The least and the most that the weights may sum to.
FULLY_INVESTED = (1.0, 1.0)


class TargetOutOfReach(InputError):
    def __init__(self, target: float, highest: float) -> None:
        super().__init__(
            f"target mean {target:.6g} is out of reach: these limits allow at most {highest:.6g}"
        )
        self.target, self.highest = target, highest

    def __reduce__(self) -> tuple[type, tuple[float, float]]:
        return type(self), (self.target, self.highest)


@dataclass(frozen=True)
class Feasible:
    """{x: lower ≤ x ≤ upper, Σx = budget, mean'x ≥ target}. Build one with `feasible_set`."""

    lower: np.ndarray
    upper: np.ndarray
    # Shifted and scaled to about 1, with the target, so that no tolerance depends on the units.
    mean: np.ndarray
    target: float | None = None
    budget: float = 1.0

    def cheapest(self, cost: np.ndarray) -> tuple[np.ndarray, float]:
        """The weights of least cost, the target aside, and the cost of the last asset bought."""
        room, to_spend, most_bought = self._spending
        order = np.argpartition(cost, most_bought - 1)[:most_bought]
        order = order[np.argsort(cost[order], kind="stable")]
        spent = np.cumsum(room[order])
        last = min(int(np.searchsorted(spent, to_spend)), len(order) - 1)
        weights = self.lower.copy()
        weights[order[:last]] = self.upper[order[:last]]
        rest = to_spend - (spent[last - 1] if last else 0.0)
        weights[order[last]] += min(max(rest, 0.0), room[order[last]])
        return weights, float(cost[order[last]])

    def restricted(self, indices: np.ndarray, anchor: np.ndarray) -> Feasible:
        """The set over `indices` alone, the others held at `anchor`, which is zero on `indices`."""
        target = None if self.target is None else self.target - float(self.mean @ anchor)
        budget = self.budget - float(anchor.sum())
        return Feasible(
            self.lower[indices], self.upper[indices], self.mean[indices], target, budget
        )

    def contains(self, x: np.ndarray, tolerance: float = 1e-13) -> bool:
        if not ((x >= self.lower) & (x <= self.upper)).all():
            return False
        if abs(x.sum() - self.budget) > tolerance * np.abs(x).sum():
            return False
        return self.target is None or self.excess_mean(x) >= -tolerance

    def excess_mean(self, x: np.ndarray) -> float:
        """How far the mean is above the target, as a share of the terms summed."""
        assert self.target is not None
        size = np.abs(self.mean) @ np.abs(x) + abs(self.target)
        return float((self.mean @ x - self.target) / size) if size else 0.0

    @cached_property
    def _spending(self) -> tuple[np.ndarray, float, int]:
        room = self.upper - self.lower
        to_spend = self.budget - float(self.lower.sum())
        most_bought = int(np.searchsorted(np.cumsum(np.sort(room)), to_spend)) + 2
        return room, to_spend, min(most_bought, len(room))


def feasible_set(
    mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, target: float | None = None
) -> Feasible:
    """Check that some portfolio meets these limits, and put them in the solver's form."""
    lower, upper = finite_bounds(lower, upper)
    centre = float(np.median(mean))
    spread = float(np.abs(mean - centre).max())
    feasible = Feasible(lower, upper, (mean - centre) / (spread or 1.0))
    if target is None:
        return feasible
    best, pivot = feasible.cheapest(-mean)
    highest, size = float(mean @ best), float(np.abs(mean) @ np.abs(best))
    if not target <= highest + TARGET_SLACK * size:
        raise TargetOutOfReach(target, highest)
    if target <= mean @ feasible.cheapest(mean)[0] + ROUNDING * size:
        return feasible
    if target >= highest - ROUNDING * size:
        # No multiplier is finite here. Only assets tied with the last one bought can move.
        tied = np.abs(mean + pivot) <= ROUNDING * abs(pivot)
        return replace(
            feasible, lower=np.where(tied, lower, best), upper=np.where(tied, upper, best)
        )
    return replace(feasible, target=(target - centre) / spread)


def _shared_bound(bounds: np.ndarray, free: np.ndarray, total: float) -> float:
    """What the commonest bound must be for all to add up to `total`. Some may have their own."""
    levels, counts = np.unique(bounds[free] if free.any() else bounds, return_counts=True)
    return float(levels[counts.argmax()] + (total - bounds.sum()) / counts.max())


def finite_bounds(
    lower: np.ndarray, upper: np.ndarray, budget: tuple[float, float] = FULLY_INVESTED
) -> tuple[np.ndarray, np.ndarray]:
    """Check that weights within these bounds can meet the budget, and make the bounds finite."""
    count, (low, high) = len(lower), budget
    if (lower > upper).any():
        worst = int(np.argmax(lower > upper))
        raise InputError(
            f"a minimum weight of {lower[worst]:g} is above its maximum of {upper[worst]:g}: "
            "lower the one or raise the other"
        )
    least, most = float(lower.sum()), float(upper.sum())
    if least > high + 10 * ROUNDING:
        raise InputError(
            f"weights cannot sum to {high:g}: the minimum weights of {count:,} assets add up to "
            f"{least:.6g}; lower `min_weight` to "
            f"{_shared_bound(lower, lower < upper, high):.6g} or less"
        )
    if most < low - 10 * ROUNDING:
        raise InputError(
            f"weights cannot sum to {low:g}: the maximum weights of {count:,} assets add up to "
            f"{most:.6g}; raise `max_weight` to "
            f"{_shared_bound(upper, lower < upper, low):.6g} or more"
        )
    if not (np.isfinite(least) or np.isfinite(most)):
        raise InputError(
            "weights are unbounded both ways, so no gap can be proven: give a finite `min_weight` "
            "or `max_weight`"
        )
    # The budget bounds the other side. One beyond what it allows never binds, and stays precise.
    if np.isfinite(least):
        upper = np.minimum(upper, lower + (1 + high - least))
    if np.isfinite(most):
        lower = np.maximum(lower, upper - (float(upper.sum()) + 1 - low))
    return lower, upper
