"""The objectives, and the gap of each. docs/mandates.md derives them.

Every objective's optimum also minimises risk − tilt·return, for some tilt (τ) of 0 or more.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mvdask.solver.mandate import Mandate
from mvdask.solver.npga.certificate import Certificate, certify, relative_gap
from mvdask.solver.npga.minimise import Check
from mvdask.solver.segments import Segments
from mvdask.solver.tracking import Measured

# An objective that cancels to less than this share of its terms is measured against that share.
CANCELLED = 1e-4


@dataclass(frozen=True)
class Goal:
    """All figures are per period.

    kind: the least "risk"; the highest "utility", return − level·risk; the highest "return" with
        risk (a variance) at most `level`; or the highest "sharpe" ratio over the rate `level`.
    target: the least return, for "risk".
    share: instead, how far that is from the first goal's return towards the highest.
    """

    kind: Literal["risk", "utility", "return", "sharpe"] = "risk"
    level: float = 0.0
    target: float | None = None
    share: float | None = None

    @property
    def needs_return(self) -> bool:
        return self.kind != "risk" or self.target is not None


@dataclass(frozen=True)
class Solved:
    goal: Goal
    at: Measured
    tilt: float
    # NPGA's multipliers, or a price for each of the mandate's rows.
    prices: Certificate | np.ndarray
    gap: float = 1.0
    iterations: int = 0
    history: list[Check] = field(default_factory=list)

    @property
    def x(self) -> np.ndarray:
        return self.at.x

    @property
    def misses_risk_limit(self) -> bool:
        """Even the least risk is above the goal's level. The gap is then that of the least risk."""
        return self.goal.kind == "return" and self.tilt == 0


def proven_gap(mandate: Mandate, solved: Solved) -> float:
    """A bound on the share by which any weights that `mandate` allows can beat these."""
    at, goal, tilt = solved.at, solved.goal, solved.tilt
    if not mandate.allows(at.x, goal.target):
        return 1.0
    if isinstance(solved.prices, Certificate):
        gradient = 2 * at.product - tilt * mandate.mean
        excess = certify(at.x, gradient, mandate.feasible(goal.target)).excess
    else:
        segments = Segments(mandate, mandate.rows(goal.target))
        excess = segments.excess(at.x, 2 * at.product, tilt, solved.prices)
    if tilt == 0:
        return 0.0 if at.is_riskless else relative_gap(excess, at.variance, at.gross)

    gain, variance = mandate.net_return(at.x), at.variance
    terms = float(np.abs(mandate.mean) @ np.abs(at.x)) + abs(mandate.base_return)
    excess += at.rounding + 4 * np.finfo(float).eps * tilt * terms
    if goal.kind == "utility":
        return _share(excess, tilt * gain - variance, tilt * terms + variance)
    if goal.kind == "return":
        if variance > goal.level * (1 + 1e-12) + at.rounding:
            return 1.0
        within_risk = max(excess + goal.level - variance, 0.0) / tilt
        at_all = max(mandate.best.bound - gain, 0.0) + 4 * np.finfo(float).eps * terms
        return _share(min(within_risk, at_all), gain, terms)
    reward = tilt * (gain - goal.level)
    if reward <= 0 or reward + excess > 2 * variance:
        return 1.0
    return 1 - reward / (2 * variance)


def move_costs(mandate: Mandate, solved: Solved) -> np.ndarray:
    """What each asset's cheaper move costs a unit at these prices; negative where it would gain."""
    at, target = solved.at, solved.goal.target
    if isinstance(solved.prices, Certificate):
        feasible = mandate.feasible(target)
        reduced = solved.prices.reduced_costs(2 * at.product - solved.tilt * mandate.mean, feasible)
        up, down = at.x < feasible.upper, at.x > feasible.lower
        return np.minimum(np.where(up, reduced, np.inf), np.where(down, -reduced, np.inf))
    segments = Segments(mandate, mandate.rows(target))
    reduced = segments.reduced_costs(2 * at.product, solved.tilt, solved.prices)
    costs = np.full(len(at.x), np.inf)
    np.minimum.at(costs, segments.asset, segments.move_costs(at.x, reduced))
    return costs


def _share(excess: float, value: float, terms: float) -> float:
    size = max(abs(value), CANCELLED * terms)
    return float(excess / size) if size else float(excess > 0)
