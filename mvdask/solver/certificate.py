"""The certificate: a proven gap for any weights, whatever found them. docs/method.md derives it.

Every objective's optimum also minimises risk − τ·return, for some return weight τ ≥ 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.npga.certificate import certify, relative_gap
from mvdask.solver.npga.minimise import Check
from mvdask.solver.segments import EPSILON
from mvdask.solver.tracking import RiskEvaluation

# An objective that cancels to less than this share of its terms is measured against that share.
CANCELLED = 1e-4
# If a book may be of any size, its Sharpe ratio is proven against any with this share of its risk.
SMALLEST_RIVAL = 0.1


class Start(NamedTuple):
    """A guess for a solver to begin from."""

    x: np.ndarray
    return_weight: float = 0.0
    multipliers: np.ndarray | None = None


@dataclass(frozen=True)
class Solved:
    goal: Goal
    at: RiskEvaluation
    return_weight: float
    # One for each of `Mandate.rows`: positive where its upper limit binds, negative for its lower.
    multipliers: np.ndarray
    gap: float = 1.0
    iterations: int = 0
    history: list[Check] = field(default_factory=list)

    @property
    def x(self) -> np.ndarray:
        return self.at.x

    @property
    def start(self) -> Start:
        return Start(self.x, self.return_weight, self.multipliers)

    @property
    def misses_risk_limit(self) -> bool:
        """Even the least risk is above the goal's level. The gap is then that of the least risk."""
        return self.goal.kind == "return" and self.return_weight == 0

    def reduced_costs(self, mandate: Mandate) -> np.ndarray:
        """What each asset's cheaper move costs a unit; negative where the move would gain."""
        segments = mandate.segments(self.goal.target)
        fill, gradient = segments.fill(self.x), 2 * self.at.product
        slopes = segments.reduced_costs(fill, gradient, self.return_weight, self.multipliers)
        up = np.where(fill < segments.end, slopes, np.inf)
        down = np.where(fill > segments.start, -slopes, np.inf)
        costs = np.full(len(self.x), np.inf)
        np.minimum.at(costs, segments.asset, np.minimum(up, down))
        return costs


def proven_gap(mandate: Mandate, solved: Solved) -> float:
    """A bound on the share by which any weights that `mandate` allows can beat these."""
    at, goal, weight = solved.at, solved.goal, solved.return_weight
    if goal.kind == "parity":
        return parity_residual(goal, at)
    if not mandate.allows(at.x, goal.target):
        return 1.0
    excess = proven_excess(mandate, solved)
    if weight == 0:
        return 0.0 if at.is_riskless else relative_gap(excess, at.variance, at.gross)

    gain, variance = mandate.net_return(at.x), at.variance
    terms = float(np.abs(mandate.mean) @ np.abs(at.x)) + abs(mandate.base_return)
    excess += at.rounding + 4 * EPSILON * weight * terms
    if goal.kind == "utility":
        return _share(excess, weight * gain - variance, weight * terms + variance)
    if goal.kind == "return":
        if variance > goal.level * (1 + 1e-12) + at.rounding:
            return 1.0
        within_risk = max(excess + goal.level - variance, 0.0) / weight
        at_all = np.inf
        if variance < goal.level * (1 - 1e-9):
            at_all = max(highest_return_bound(mandate) - gain, 0.0) + 4 * EPSILON * terms
        return _share(min(within_risk, at_all), gain, terms)
    reward = weight * (gain - goal.level)
    if reward > 0 and mandate.is_scale_free(goal.level):
        spare = max(reward + excess - 2 * variance, 0.0) / SMALLEST_RIVAL
        return 1 - reward / (2 * variance + spare)
    if reward <= 0 or reward + excess > 2 * variance:
        return 1.0
    return 1 - reward / (2 * variance)


def parity_residual(goal: Goal, at: RiskEvaluation) -> float:
    """The most by which an asset's share of the risk is off its budget, relative to it, up to 1."""
    assert goal.budgets is not None
    parts, budgets = (each[goal.budgets > 0] for each in (at.x * at.product, goal.budgets))
    if not parts.sum() > 0:
        return 1.0
    return min(float(np.abs(parts / parts.sum() / budgets - 1).max()), 1.0)


def proven_excess(mandate: Mandate, solved: Solved) -> float:
    """A bound on how far risk − τ·return is above its least value."""
    at, goal, weight = solved.at, solved.goal, solved.return_weight
    segments, candidates = mandate.segments(goal.target), [solved.multipliers]
    if goal.target is not None and mandate.is_plain(needs_return=True):
        candidates.append(plain_multipliers(mandate, goal.target, at, weight))
    excess = min(segments.excess(at.x, 2 * at.product, weight, each) for each in candidates)
    # The Sharpe ratio's proof needs the bound on the tangent itself.
    if goal.kind != "sharpe" and np.any(at.diagonal):
        curved = segments.excess(at.x, 2 * at.product, weight, solved.multipliers, at.diagonal)
        return min(excess, curved)
    return excess


def plain_multipliers(
    mandate: Mandate, target: float | None, at: RiskEvaluation, return_weight: float
) -> np.ndarray:
    """The best multipliers for this gradient, where the only rows are the budget and a target."""
    rows = mandate.rows(target)
    spread = float(np.abs(rows.linear[-1]).max()) or 1.0
    box = replace(mandate.feasible(), mean=-rows.linear[-1] / spread)
    box = box if target is None else replace(box, target=-rows.high[-1] / spread)
    found = certify(at.x, 2 * at.product - return_weight * mandate.mean, box)
    return np.array([-found.budget_multiplier, found.target_multiplier / spread])[: len(rows.low)]


def highest_return_bound(mandate: Mandate) -> float:
    """No weights that the mandate allows have a higher return."""
    best = mandate.best
    return best.value + mandate.segments().excess(best.x, 0 * best.x, 1.0, best.multipliers)


def return_size(mandate: Mandate, x: np.ndarray) -> float:
    """What the gap of a highest return is a share of."""
    terms = float(np.abs(mandate.mean) @ np.abs(x)) + abs(mandate.base_return)
    return max(abs(mandate.net_return(x)), CANCELLED * terms)


def _share(excess: float, value: float, terms: float) -> float:
    size = max(abs(value), CANCELLED * terms)
    return float(excess / size) if size else float(excess > 0)
