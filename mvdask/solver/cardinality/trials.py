"""Solves a goal with each asset's side given, which is convex, and keeps the best weights."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mvdask.solver.cardinality.limits import OPEN, CardinalityLimits
from mvdask.solver.cardinality.quadratic import part_of
from mvdask.solver.cardinality.values import convex_bound, value_of
from mvdask.solver.certificate import Solved, Start, highest_return_bound
from mvdask.solver.feasible import TARGET_SLACK
from mvdask.solver.linear import Infeasible
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.objectives import NoHighestSharpeRatio, Request, solve_objectives
from mvdask.solver.options import SolverOptions
from mvdask.solver.reach import highest_return
from mvdask.solver.tracking import RiskFunction

# A solve's own cost, in steps of Newton's method, and the assets that double a step's cost.
SETTING_UP, DOUBLING = 5, 300
# The cost of seeing that the bounds miss the budget.
GLANCE = 0.2
# With impact, the highest return is known to this share of its terms.
IMPACT_SLACK = 1e-6
# The share added to each variance, to rank assets of which too many together have no risk.
LIFT = 0.1


@dataclass(frozen=True)
class _Part(Mandate):
    """Some assets under bounds of their own, whose multipliers serve the whole mandate too."""

    centre: float = 0.0

    @property
    def typical_mean(self) -> float:
        return self.centre


def part_mandate(mandate: Mandate, assets: np.ndarray) -> Mandate:
    """The mandate over these assets, with no other held and no benchmark."""
    part = mandate.restricted(assets, np.zeros(len(mandate.mean)))
    given = {name: getattr(part, name) for name in Mandate.__dataclass_fields__}
    given |= {"origin": None, "benchmark": np.zeros(len(assets))}
    return _Part(**given, centre=mandate.typical_mean)


def may_meet_budget(mandate: Mandate, limits: CardinalityLimits, sides: np.ndarray) -> bool:
    (lower, upper), (low, high) = limits.bounds(mandate, sides), mandate.budget
    return bool(
        (lower <= upper).all() and lower.sum() <= high + 1e-13 and upper.sum() >= low - 1e-13
    )


def on_sides(
    mandate: Mandate, limits: CardinalityLimits, sides: np.ndarray
) -> tuple[np.ndarray, Mandate] | None:
    """The assets that may be held and their mandate, or None if it cannot be met."""
    if not may_meet_budget(mandate, limits, sides):
        return None
    lower, upper = limits.bounds(mandate, sides)
    assets = np.flatnonzero(sides) if sides.any() else np.array([0])
    part = replace(part_mandate(mandate, assets), lower=lower[assets], upper=upper[assets])
    try:
        part.best  # noqa: B018
    except Infeasible:
        return None
    return assets, part


class Trial(NamedTuple):
    # The assets that might be held, and the solve over them.
    assets: np.ndarray
    solved: Solved
    # How far the risk is above any limit on it, and then the goal's value. Lower is better.
    rank: tuple[float, float]
    # No weights on these sides have a lower value.
    bound: float

    def weights(self, count: int) -> np.ndarray:
        x = np.zeros(count)
        x[self.assets] = self.solved.x
        return x


class Trials:
    """`work` counts the effort so far without a clock, so that a search can be repeated."""

    def __init__(
        self,
        risk: RiskFunction,
        mandate: Mandate,
        limits: CardinalityLimits,
        goal: Goal,
        tolerance: float,
        deadline: float,
    ) -> None:
        self.risk, self.mandate, self.limits, self.goal = risk, mandate, limits, goal
        self.tolerance, self.deadline, self.count = tolerance, deadline, len(mandate.mean)
        self.work, self.iterations = 0.0, 0
        # How much dearer a unit of work is, for the mandate's assets and rows.
        self.overhead = 1 + self.count / 4000 + len(mandate.limits.low) / 20
        # The best that meets the limits on holdings.
        self.best: Trial | None = None
        self._known: dict[bytes, Trial | None] = {}

    @property
    def is_late(self) -> bool:
        return time.perf_counter() > self.deadline

    @property
    def best_value(self) -> float:
        return math.inf if self.best is None or self.best.rank[0] else self.best.rank[1]

    def solve(self, sides: np.ndarray, near: Trial | None = None) -> Trial | None:
        """None if no weights on these sides meet the mandate. `near` is a start."""
        key = np.flatnonzero(sides).tobytes() + sides[sides != 0].tobytes()
        if key not in self._known:
            trial = self._known[key] = self._solve(sides, near)
            is_better = trial and trial.rank < (self.best.rank if self.best else (math.inf, 0.0))
            if trial and is_better and self.limits.allows(trial.weights(self.count)):
                self.best = trial
        return self._known[key]

    def _solve(self, sides: np.ndarray, near: Trial | None) -> Trial | None:
        self.work += GLANCE
        if not may_meet_budget(self.mandate, self.limits, sides):
            return None
        is_plain = self.mandate.is_plain(needs_return=True)
        self.work += 1 if is_plain else SETTING_UP
        if (found := on_sides(self.mandate, self.limits, sides)) is None:
            return None
        (assets, part), start = found, None
        if (goal := _within_reach(part, self.goal)) is None:
            return None
        if near is not None:
            last = near.solved
            start = Start(near.weights(self.count)[assets], last.return_weight, last.multipliers)
        request = Request(part, [goal], self.tolerance / 4, SolverOptions(), uses_npga=False)
        try:
            solved, is_true = solve_objectives(part_of(self.risk, assets), request, start)[0], True
        except NoHighestSharpeRatio:
            has_open_sizes = self.limits.least[sides == OPEN].any()
            if len(assets) <= self.limits.most and not has_open_sizes:
                raise
            # The riskless weights may break the limits on holdings, so they settle nothing.
            solved, is_true = solve_objectives(part_of(self.risk, assets, LIFT), request)[0], False
        self.iterations += solved.iterations
        self.work += SETTING_UP + solved.iterations * (1 + len(assets) / DOUBLING)
        if not is_true:
            return Trial(assets, replace(solved, history=[]), (math.inf, 0.0), -math.inf)
        miss = 0.0 if part.allows(solved.x, self.goal.target) else math.inf
        if goal.kind == "return" and solved.at.variance > goal.level * (1 + 1e-12):
            miss += solved.at.variance / goal.level - 1
        bound = convex_bound(part, solved)
        return Trial(assets, replace(solved, history=[]), (miss, value_of(part, solved)), bound)


def _within_reach(part: Mandate, goal: Goal) -> Goal | None:
    """None if the return needed is too high. A target too high only by rounding is lowered."""
    if goal.target is None and goal.kind != "sharpe":
        return goal
    wanted, highest = goal.level if goal.target is None else goal.target, part.best.value
    terms, slack = float(np.abs(part.mean) @ np.abs(part.best.x)), TARGET_SLACK
    if highest <= wanted and part.costs.impact.any() and highest_return_bound(part) >= wanted:
        highest, slack = highest_return(part), IMPACT_SLACK
    if goal.target is None:
        return goal if highest > wanted + TARGET_SLACK * terms else None
    return replace(goal, target=min(wanted, highest)) if highest >= wanted - slack * terms else None
