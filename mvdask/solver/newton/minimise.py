"""Minimises risk − τ·return under any mandate, by rounds of the dual search.

The search needs a positive diagonal under the covariance. A factor model has one, and takes one
round. Any other covariance borrows one, which penalises the move from the last round's weights and
so vanishes at the optimum: the proximal point method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvdask.solver.certificate import Start
from mvdask.solver.mandate import Mandate
from mvdask.solver.newton.dual import DualSearch
from mvdask.solver.segments import Segments
from mvdask.solver.tracking import RiskEvaluation, RiskFunction

MOST_ROUNDS = 60
MOST_STEPS = 200
# The borrowed diagonal, as a share of each variance: at first in proportion to the distance from
# the optimum, and then less in each round.
PER_DISTANCE = 0.02
SHRINK, GROW = 0.05, 100.0
LEAST_BORROWED, MOST_BORROWED = 1e-10, 100.0
# A diagonal of this share of the variances needs no help.
ENOUGH = 1e-3
# Give up when this many rounds in a row gain nothing.
PATIENCE = 4
# In units of the portfolio's risk, a weight this near a breakpoint is on it.
DUST = 1e-15


class Candidate(NamedTuple):
    at: RiskEvaluation
    multipliers: np.ndarray
    iterations: int


def minimise_newton(
    risk: RiskFunction,
    mandate: Mandate,
    target: float | None,
    return_weight: float,
    start: Start | None,
    tolerance: float,
    most_iterations: int,
    look: Callable[[int, RiskEvaluation, float], None],
) -> Candidate:
    """Feasible weights, whose excess is within `tolerance` of their variance if all went well.

    `start` need not be feasible. `look` sees each round's iterations, weights and excess.
    """
    segments, ridge, metric = mandate.segments(target), risk.covariance.ridge, risk.metric
    multipliers = np.zeros(len(segments.rows.low))
    if start and start.multipliers is not None:
        # A target's row comes last, and the start may have had none.
        known = start.multipliers[: len(multipliers)]
        multipliers[: len(known)] = known
    x = np.clip(start.x if start else _first_guess(mandate), *mandate.bounds)
    at = risk.measure(x, mandate.benchmark)
    if len(segments.asset) == 0:
        return Candidate(at, multipliers, 0)
    best, least_value, least_excess = None, np.inf, np.inf
    iterations, idle, borrowed, is_lost = 0, 0, MOST_BORROWED / SHRINK, False
    for _ in range(MOST_ROUNDS):
        if is_lost:
            # A shorter move is easier.
            borrowed = max(borrowed, ENOUGH) * GROW
        elif (ridge >= ENOUGH * metric).all() and not idle:
            borrowed = 0.0
        else:
            distance = PER_DISTANCE * _distance(segments, metric, at, return_weight, multipliers)
            borrowed = max(min(distance, SHRINK * borrowed), LEAST_BORROWED)
        curvature = np.maximum(ridge, borrowed * metric)
        search = DualSearch(risk, segments, at, return_weight, multipliers, curvature)
        dust = DUST * np.minimum(np.sqrt(metric @ at.x**2 / metric), 1.0)
        x = search.solve(min(MOST_STEPS, most_iterations - iterations), dust, not is_lost)
        iterations += max(search.iterations, 1)
        is_lost = not (np.isfinite(search.multipliers).all() and mandate.allows(x, target))
        if is_lost:
            idle += 1
            if np.isfinite(search.multipliers).all() and best is None:
                multipliers = search.multipliers
        else:
            at, multipliers = risk.measure(x, mandate.benchmark), search.multipliers
            excess = segments.excess(x, 2 * at.product, return_weight, multipliers)
            look(iterations, at, excess)
            terms = at.variance + return_weight * np.abs(mandate.mean) @ np.abs(x)
            floor = at.rounding + 1e-14 * return_weight * np.abs(mandate.mean).max()
            is_least = at.is_riskless and not return_weight
            if excess <= max(tolerance * at.variance, floor) or is_least:
                return Candidate(at, multipliers, iterations)
            value = at.variance - return_weight * mandate.net_return(x)
            has_gained = value < least_value - 1e-12 * terms
            idle = 0 if has_gained or excess < 0.5 * least_excess else idle + 1
            if has_gained or excess < least_excess:
                best, least_excess = Candidate(at, multipliers, 0), excess
            least_value = min(value, least_value)
        if idle >= PATIENCE or iterations >= most_iterations:
            break
    if best is None:
        at = risk.measure(_feasible_point(mandate, target, at.x), mandate.benchmark)
        return Candidate(at, np.zeros(len(multipliers)), iterations)
    return best._replace(iterations=iterations)


def _first_guess(mandate: Mandate) -> np.ndarray:
    return mandate.previous if mandate.previous.any() else mandate.benchmark


def _distance(
    segments: Segments,
    metric: np.ndarray,
    at: RiskEvaluation,
    return_weight: float,
    multipliers: np.ndarray,
) -> float:
    """Roughly how far the weights are from the optimum, as a share of their own size."""
    mandate, rows, fill = segments.mandate, segments.rows, segments.fill(at.x)
    if not (size := float(metric @ at.x**2)):
        return np.inf
    slopes = segments.reduced_costs(fill, 2 * at.product, return_weight, multipliers)
    variances = metric[segments.asset]
    steps = np.clip(-slopes / (2 * variances), segments.start - fill, segments.end - fill)
    values = mandate.values(rows, at.x)
    missed = np.maximum(rows.low - values, values - rows.high) / mandate.sizes(rows)
    return max((variances @ steps**2 / size) ** 0.5, float(missed.max()))


def _feasible_point(mandate: Mandate, target: float | None, x: np.ndarray) -> np.ndarray:
    return x if mandate.allows(x, target) else mandate.best.x
