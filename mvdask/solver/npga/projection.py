"""The paper's Euclidean projection, on the host: a dual search, with Dykstra's as the fallback.

By default NPGA uses the back ends' warm Newton search instead.
"""

from __future__ import annotations

import numpy as np

from mvdask.solver.feasible import Feasible

DOUBLINGS = 60
BISECTIONS = 200
TOLERANCE = 1e-14


def project(point: np.ndarray, feasible: Feasible, doublings: int = DOUBLINGS) -> np.ndarray:
    """Bracket the target's multiplier ν by doubling, then bisect."""
    x = onto_budget(point, feasible)
    if feasible.target is None or feasible.excess_mean(x) >= 0:
        return x
    low, high = 0.0, 1.0
    for _ in range(doublings):
        x = onto_budget(point + high * feasible.mean, feasible)
        if feasible.excess_mean(x) >= 0:
            break
        low, high = high, 2 * high
    else:
        return dykstra(point, feasible)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if feasible.excess_mean(x) <= TOLERANCE or not low < middle < high:
            break
        candidate = onto_budget(point + middle * feasible.mean, feasible)
        if feasible.excess_mean(candidate) >= 0:
            high, x = middle, candidate
        else:
            low = middle
    return x


def onto_budget(point: np.ndarray, feasible: Feasible) -> np.ndarray:
    """The nearest weights within bounds that sum to the budget: the simplex's sort, with caps."""
    lower, upper = feasible.lower, feasible.upper
    corners = np.concatenate([lower - point, upper - point])
    order = np.argsort(corners, kind="stable")
    corners = corners[order]
    free = np.cumsum(np.where(order < len(point), 1, -1))
    totals = lower.sum() + np.concatenate([[0.0], np.cumsum(free[:-1] * np.diff(corners))])
    piece = max(int(np.searchsorted(totals, feasible.budget)) - 1, 0)
    shift = corners[piece] + (feasible.budget - totals[piece]) / max(free[piece], 1)
    # The running totals lose digits; one Newton step wins them back.
    shift += (feasible.budget - np.clip(point + shift, lower, upper).sum()) / max(free[piece], 1)
    return np.clip(point + shift, lower, upper)


def dykstra(point: np.ndarray, feasible: Feasible, rounds: int = 100_000) -> np.ndarray:
    """Alternate between the target's half-space and the budget, with Dykstra's corrections."""
    assert feasible.target is not None
    mean, x = feasible.mean, point
    for_target, for_budget = np.zeros_like(point), np.zeros_like(point)
    for _ in range(rounds):
        moved = x + for_target
        y = moved + max(feasible.target - mean @ moved, 0.0) / (mean @ mean) * mean
        for_target = moved - y
        before, x = x, onto_budget(y + for_budget, feasible)
        for_budget += y - x
        if max(np.abs(x - y).max(), np.abs(x - before).max()) <= TOLERANCE:
            break
    return x
