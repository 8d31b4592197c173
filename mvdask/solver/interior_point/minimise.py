"""Minimises risk − return_weight·return under general rows.

PIQP sees only the segments in play, a few hundred as a rule. Its multipliers then say which of the
others would gain, and those join the next round.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvdask.solver.interior_point.quadratic import Quadratic, solve_quadratic
from mvdask.solver.mandate import Mandate
from mvdask.solver.segments import Segments
from mvdask.solver.tracking import RiskEvaluation, RiskFunction

MOST_ROUNDS = 200
LEAST_ADDED = 100
SLOW_ROUNDS = 6
# Give up when this many rounds in a row neither gain nor add a segment.
PATIENCE = 3
# A gain below this share of the objective's terms is rounding.
NO_GAIN = 1e-12
# In units of the portfolio's risk, a weight this near a point is on it.
DUST = 1e-13


@dataclass(frozen=True)
class Candidate:
    at: RiskEvaluation
    multipliers: np.ndarray
    iterations: int


def minimise_general(
    risk: RiskFunction,
    mandate: Mandate,
    target: float | None,
    return_weight: float,
    start: np.ndarray | None,
    tolerance: float,
    look: Callable[[int, RiskEvaluation, float], None],
) -> Candidate:
    """Stops when the excess is within `tolerance` of the variance; `look` sees each round's."""
    segments = Segments(mandate, mandate.rows(target))
    at = risk.measure(_feasible_start(mandate, target, start), mandate.benchmark)
    multipliers = np.zeros(len(segments.rows.low))
    if len(segments.asset) == 0:
        return Candidate(at, multipliers, 0)
    volatility = np.sqrt(risk.metric)[segments.asset]
    # A first guess at the budget's multiplier: the slope of the assets held.
    multipliers[0] = -np.average(
        2 * at.product - return_weight * mandate.mean, weights=np.abs(at.x) + 1e-300
    )
    is_open = np.zeros(len(segments.asset), bool)
    best, least_excess = Candidate(at, multipliers, 0), np.inf
    iterations, idle, moved, has_gained = 0, 0, 0, True
    for turn in range(MOST_ROUNDS):
        fill = segments.fill(at.x)
        inside = (fill > segments.start) & (fill < segments.end)
        # Nothing leaves unless the objective fell, so the rounds cannot cycle.
        kept = inside if has_gained else is_open | inside
        costs = segments.move_costs(
            at.x, segments.reduced_costs(2 * at.product, return_weight, multipliers)
        )
        costs = np.where(kept, np.inf, costs / volatility)
        # Rounds grow with what is in play and what the last one moved, and as they drag on.
        extra = min(max(int(kept.sum()) // 2, moved), int((costs < 0).sum()))
        extra += LEAST_ADDED * (turn // SLOW_ROUNDS)
        is_open = kept | _cheapest(costs, segments.kinds(at.x), extra)
        if is_open.sum() > risk.largest_block and iterations:
            break
        x, multipliers, steps = _solve_open(
            risk, segments, np.flatnonzero(is_open), at, return_weight, multipliers
        )
        iterations += max(steps, 1)
        if not (np.isfinite(multipliers).all() and mandate.allows(x, target)):
            x, multipliers = at.x, np.nan_to_num(multipliers, posinf=0.0, neginf=0.0)
        moved = int((segments.fill(x) != fill)[~inside].sum()) // 2
        before, at = at, risk.measure(x, mandate.benchmark)
        excess = segments.excess(at.x, 2 * at.product, return_weight, multipliers)
        look(iterations, at, excess)
        gain = before.variance - at.variance
        gain += return_weight * (mandate.net_return(at.x) - mandate.net_return(before.x))
        has_gained = gain > NO_GAIN * (
            at.variance + return_weight * np.abs(mandate.mean) @ np.abs(at.x)
        )
        if has_gained or excess < least_excess:
            best, least_excess = Candidate(at, multipliers, 0), excess
        idle = 0 if has_gained or costs.min() < 0 else idle + 1
        floor = at.rounding + 1e-14 * return_weight * np.abs(mandate.mean).max()
        is_done = excess <= max(tolerance * at.variance, floor) or (
            at.is_riskless and not return_weight
        )
        if is_done:
            return Candidate(at, multipliers, iterations)
        if idle >= PATIENCE:
            break
    return Candidate(best.at, best.multipliers, iterations)


def _cheapest(costs: np.ndarray, kinds: np.ndarray, extra: int) -> np.ndarray:
    """The cheapest moves, and some of every kind, since a purchase may gain only with a sale."""
    order = np.argsort(costs, kind="stable")
    chosen = np.zeros(len(costs), bool)
    chosen[order[: LEAST_ADDED + extra]] = True
    for kind in np.unique(kinds):
        chosen[order[kinds[order] == kind][: (LEAST_ADDED + extra) // 4 + 1]] = True
    return chosen


def _feasible_start(mandate: Mandate, target: float | None, start: np.ndarray | None) -> np.ndarray:
    if start is None or not mandate.allows(start):
        start = mandate.previous if mandate.allows(mandate.previous) else mandate.best.x
    if target is None or mandate.allows(start, target):
        return start
    # Return is concave, so a mix has at least the mix of the returns.
    best, short = mandate.best, target - mandate.net_return(start)
    rise = best.value - mandate.net_return(start)
    if short >= rise:
        return best.x
    return np.clip(start + short / rise * (best.x - start), mandate.lower, mandate.upper)


def _solve_open(
    risk: RiskFunction,
    segments: Segments,
    chosen: np.ndarray,
    at: RiskEvaluation,
    return_weight: float,
    multipliers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The optimum along those segments alone, in units that make it well scaled."""
    mandate, rows, assets = segments.mandate, segments.rows, segments.asset[chosen]
    unit = 2 * max(at.variance, 1e-4 * float(risk.metric[assets].min()))
    scale = np.minimum(np.sqrt(unit / 2 / risk.metric[assets]), 1.0)
    slope = 2 * at.product[assets] - return_weight * segments.return_slopes[chosen]
    # The budget makes a slope that all share irrelevant, and it would only cost digits.
    common = float(np.median(slope))
    slope = scale * (slope - common)
    unit = max(unit, float(np.median(np.abs(slope))))
    hessian = risk.block(assets)
    hessian *= 2 / unit * scale
    hessian *= scale[:, None]
    slopes = segments.row_slopes(chosen) * scale
    sizes = np.abs(slopes).max(axis=1)
    used = (sizes > 0) & (np.isfinite(rows.low) | np.isfinite(rows.high))
    values, fill = mandate.values(rows, at.x), segments.fill(at.x)[chosen]
    down, up = segments.start[chosen] - fill, segments.end[chosen] - fill
    guess = multipliers.copy()
    guess[0] += common
    found = solve_quadratic(
        Quadratic(
            hessian,
            slope / unit,
            down / scale,
            up / scale,
            slopes[used] / sizes[used, None],
            (rows.low - values)[used] / sizes[used],
            (rows.high - values)[used] / sizes[used],
        ),
        (guess * sizes / unit)[used],
    )
    multipliers = np.zeros(len(used))
    multipliers[used] = found.multipliers * unit / sizes[used]
    multipliers[0] -= common
    return (
        segments.moved(at.x, chosen, found.u * scale, DUST * scale),
        multipliers,
        found.iterations,
    )
