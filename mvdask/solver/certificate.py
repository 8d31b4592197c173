"""The certificate: a proven gap for each objective. docs/method.md derives them.

Every objective's optimum also minimises risk − τ·return, for some return weight τ ≥ 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.npga.certificate import certify, relative_gap
from mvdask.solver.npga.minimise import Check
from mvdask.solver.segments import Segments
from mvdask.solver.tracking import RiskEvaluation

# An objective that cancels to less than this share of its terms is measured against that share.
CANCELLED = 1e-4


@dataclass(frozen=True)
class Multipliers:
    """One for each of `Mandate.rows`: positive where its upper limit binds, negative for its lower.

    Any values give a valid bound, so a solver's error can only overstate the gap.
    """

    rows: np.ndarray

    def excess(self, mandate: Mandate, goal: Goal, at: RiskEvaluation, weight: float) -> float:
        """A bound on how far risk − weight·return is above its least value."""
        if mandate.is_plain(goal.needs_return):
            # With so few rows, the best multipliers for this gradient are quick to find.
            gradient = 2 * at.product - weight * mandate.mean
            return certify(at.x, gradient, mandate.feasible(goal.target)).excess
        segments = Segments(mandate, mandate.rows(goal.target))
        return segments.excess(at.x, 2 * at.product, weight, self.rows)

    def reduced_costs(
        self, mandate: Mandate, goal: Goal, at: RiskEvaluation, weight: float
    ) -> np.ndarray:
        """What each asset's cheaper move costs a unit; negative where the move would gain."""
        segments = Segments(mandate, mandate.rows(goal.target))
        reduced = segments.reduced_costs(2 * at.product, weight, self.rows)
        costs = np.full(len(at.x), np.inf)
        np.minimum.at(costs, segments.asset, segments.move_costs(at.x, reduced))
        return costs


@dataclass(frozen=True)
class Solved:
    goal: Goal
    at: RiskEvaluation
    return_weight: float
    multipliers: Multipliers
    gap: float = 1.0
    iterations: int = 0
    history: list[Check] = field(default_factory=list)

    @property
    def x(self) -> np.ndarray:
        return self.at.x

    def reduced_costs(self, mandate: Mandate) -> np.ndarray:
        return self.multipliers.reduced_costs(mandate, self.goal, self.at, self.return_weight)

    @property
    def misses_risk_limit(self) -> bool:
        """Even the least risk is above the goal's level. The gap is then that of the least risk."""
        return self.goal.kind == "return" and self.return_weight == 0


def proven_gap(mandate: Mandate, solved: Solved) -> float:
    """A bound on the share by which any weights that `mandate` allows can beat these."""
    at, goal, return_weight = solved.at, solved.goal, solved.return_weight
    if not mandate.allows(at.x, goal.target):
        return 1.0
    excess = solved.multipliers.excess(mandate, goal, at, return_weight)
    if return_weight == 0:
        return 0.0 if at.is_riskless else relative_gap(excess, at.variance, at.gross)

    gain, variance = mandate.net_return(at.x), at.variance
    terms = float(np.abs(mandate.mean) @ np.abs(at.x)) + abs(mandate.base_return)
    excess += at.rounding + 4 * np.finfo(float).eps * return_weight * terms
    if goal.kind == "utility":
        return _share(excess, return_weight * gain - variance, return_weight * terms + variance)
    if goal.kind == "return":
        if variance > goal.level * (1 + 1e-12) + at.rounding:
            return 1.0
        within_risk = max(excess + goal.level - variance, 0.0) / return_weight
        at_all = max(mandate.best.bound - gain, 0.0) + 4 * np.finfo(float).eps * terms
        return _share(min(within_risk, at_all), gain, terms)
    reward = return_weight * (gain - goal.level)
    if reward <= 0 or reward + excess > 2 * variance:
        return 1.0
    return 1 - reward / (2 * variance)


def _share(excess: float, value: float, terms: float) -> float:
    size = max(abs(value), CANCELLED * terms)
    return float(excess / size) if size else float(excess > 0)
