"""Every goal as one value to lower, so that weights and bounds can be compared."""

from __future__ import annotations

import math

import numpy as np

from mvdask.solver.certificate import CANCELLED, Solved, highest_return_bound, proven_excess
from mvdask.solver.mandate import Mandate
from mvdask.solver.segments import EPSILON


def value_of(mandate: Mandate, solved: Solved) -> float:
    """The risk, the risk less τ·return, or the return or Sharpe ratio with its sign turned."""
    goal, variance = solved.goal, solved.at.variance
    if goal.kind == "risk":
        return variance
    gain = mandate.net_return(solved.x)
    if goal.kind == "sharpe":
        return (goal.level - gain) / variance**0.5 if variance else 0.0
    return variance - gain / goal.level if goal.kind == "utility" else -gain


def convex_bound(mandate: Mandate, solved: Solved) -> float:
    """The least value within the convex limits, by the certificate of a solve under them."""
    goal, value, gap = solved.goal, value_of(mandate, solved), solved.gap
    if solved.misses_risk_limit:
        if solved.at.variance * (1 - gap) > goal.level * (1 + 1e-12):
            return math.inf
    elif gap < 1:
        return value / (1 - gap) if goal.kind == "sharpe" else value - gap * _size(mandate, solved)
    if goal.kind == "return":
        return -highest_return_bound(mandate)
    if goal.kind == "utility" and mandate.allows(solved.x):
        return value - proven_excess(mandate, solved) - solved.at.rounding
    return 0.0 if goal.kind == "risk" else -math.inf


def gap_to(mandate: Mandate, solved: Solved, bound: float) -> float:
    """The gap as `proven_gap` measures it, if no value is below `bound`."""
    value, kind = value_of(mandate, solved), solved.goal.kind
    if kind == "sharpe":
        return min(max(1 - value / bound, 0.0) + 16 * EPSILON, 1.0) if bound < 0 else 1.0
    if kind == "risk" and solved.at.is_riskless:
        return 0.0
    excess = max(value - bound, 0.0) + (solved.at.rounding if kind != "return" else 0.0)
    size = _size(mandate, solved)
    gap = excess / size if size and math.isfinite(excess) else float(excess > 0)
    return min(gap, 1.0) if kind == "risk" else gap


def _size(mandate: Mandate, solved: Solved) -> float:
    goal, value = solved.goal, value_of(mandate, solved)
    terms = float(np.abs(mandate.mean) @ np.abs(solved.x)) + abs(mandate.base_return)
    if goal.kind == "utility":
        terms = terms / goal.level + solved.at.variance
    return value if goal.kind == "risk" else max(abs(value), CANCELLED * terms)
