"""A proven bound on how far a portfolio is from the optimum. docs/method.md derives it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.solver.feasible import Feasible

SEARCH_STEPS = 100
# Rounding in a variance, as a share of what it would be were all its assets perfectly correlated.
VARIANCE_ROUNDING = 4 * float(np.finfo(float).eps)
ZERO_VARIANCE = 1e-14


@dataclass(frozen=True)
class Certificate:
    # A bound on f(x) − f*, in the objective's units.
    excess: float
    # The multipliers λ and ν that prove it.
    budget_multiplier: float
    target_multiplier: float


def certify(x: np.ndarray, gradient: np.ndarray, feasible: Feasible) -> Certificate:
    """By convexity f(x) − f* ≤ max over feasible y of g'(x − y), and any λ and ν ≥ 0 bound that.

    So an inexact search can only overstate the gap.
    """
    target_multiplier = _target_multiplier(gradient, feasible)
    cost = gradient - target_multiplier * feasible.mean
    budget_multiplier = feasible.cheapest(cost)[1]
    reduced = cost - budget_multiplier
    # Every term is at least zero, so nothing cancels.
    excess = float(gains(x, reduced, feasible).sum())
    excess += abs(budget_multiplier * (x.sum() - feasible.budget))
    if feasible.target is not None:
        excess += target_multiplier * abs(feasible.mean @ x - feasible.target)
    return Certificate(float(excess), budget_multiplier, target_multiplier)


def gains(x: np.ndarray, reduced_costs: np.ndarray, feasible: Feasible) -> np.ndarray:
    """Each asset's part of the gap: what moving it to its better bound would save."""
    return reduced_costs * (x - np.where(reduced_costs > 0, feasible.lower, feasible.upper))


def relative_gap(excess: float, variance: float, gross_volatility: float) -> float:
    """The bound on (f(x) − f*)/f(x) for a variance. `gross_volatility` is Σ|xᵢ|σᵢ."""
    scale = gross_volatility**2
    if variance <= ZERO_VARIANCE * scale:
        return 0.0  # A perfect hedge: zero to rounding, and no variance is lower.
    gap = (excess + VARIANCE_ROUNDING * scale) / variance
    return float(gap) if gap < 1 else 1.0


def _target_multiplier(gradient: np.ndarray, feasible: Feasible) -> float:
    """Maximise the concave, piecewise linear dual by intersecting its two supporting lines."""
    if feasible.target is None:
        return 0.0
    mean, target = feasible.mean, feasible.target

    def line(cost: np.ndarray) -> tuple[float, float]:
        y = feasible.cheapest(cost)[0]
        return float(gradient @ y), float(target - mean @ y)

    rising, falling = line(gradient), line(-mean)
    if rising[1] <= 0:
        return 0.0
    multiplier = 0.0
    for _ in range(SEARCH_STEPS):
        if rising[1] <= falling[1]:
            break
        multiplier = max((falling[0] - rising[0]) / (rising[1] - falling[1]), 0.0)
        found = line(gradient - multiplier * mean)
        # By value, not slope: where means are tied, different lines share a slope.
        if found[0] + multiplier * found[1] >= min(
            a + multiplier * b for a, b in (rising, falling)
        ):
            break
        rising, falling = (found, falling) if found[1] > 0 else (rising, found)
    return multiplier
