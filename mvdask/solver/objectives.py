"""Reaches each goal, by minimising risk − τ·return and searching for the return weight τ."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvdask.errors import InputError
from mvdask.solver.cardinality.limits import CardinalityLimits
from mvdask.solver.certificate import Solved, Start, plain_multipliers, proven_gap, return_size
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.newton.minimise import minimise_newton
from mvdask.solver.npga.certificate import relative_gap
from mvdask.solver.npga.minimise import Check, LostPrecision, minimise
from mvdask.solver.npga.problem import Problem
from mvdask.solver.options import SolverOptions
from mvdask.solver.parity import solve_parity
from mvdask.solver.reach import goal_between
from mvdask.solver.tracking import RiskEvaluation, RiskFunction

# A goal's gap is relative to its own objective, so the solves under it go further.
INNER_SHARE = 1e-3
# Until τ is bracketed, a trial changes it by this factor at most.
STRIDE = 4.0
MOST_TRIALS = 80
# A book of free size stops this share short of its first limit, which then has no multiplier.
NEAR_THE_LIMIT = 1e-9


@dataclass(frozen=True)
class Request:
    mandate: Mandate
    goals: Sequence[Goal]
    tolerance: float
    options: SolverOptions
    # Whether NPGA takes the mandates that its projection covers. Newton's method takes the rest.
    uses_npga: bool = True
    # Only `search_cardinality` reads these. Every other solver takes the convex limits alone.
    cardinality: CardinalityLimits | None = None

    @property
    def needs_return(self) -> bool:
        return any(goal.needs_return or goal.share is not None for goal in self.goals)

    @property
    def is_parity(self) -> bool:
        return self.goals[0].kind == "parity"


class NoHighestSharpeRatio(InputError):
    pass


def solve_objectives(
    risk: RiskFunction,
    request: Request,
    start: Start | None = None,
    report_gap: Callable[[float], None] | None = None,
) -> list[Solved]:
    """The goals in order, each starting from the last."""
    if request.is_parity:
        most = request.options.max_iterations
        return [solve_parity(risk, request.mandate, request.goals[0], most)]
    found = list[Solved]()
    for goal in request.goals:
        if goal.share is not None:
            goal = goal_between(request.mandate, found[0].x, goal.share)
        found.append(_GoalSolver(risk, request, goal, start, report_gap).solve())
        start = found[-1].start
    return found


class _GoalSolver:
    def __init__(
        self,
        risk: RiskFunction,
        request: Request,
        goal: Goal,
        start: Start | None,
        report_gap: Callable[[float], None] | None,
    ) -> None:
        self._risk, self._request, self._goal = risk, request, goal
        self._mandate, self._start = request.mandate, start
        self._report_gap = report_gap or (lambda gap: None)
        self._iterations = 0
        self._history: list[Check] = []

    def solve(self) -> Solved:
        goal, guess = self._goal, self._start.return_weight if self._start else 0.0
        if goal.kind == "return":
            solved = self._highest_return(guess)
        elif goal.kind == "sharpe":
            solved = self._highest_sharpe(guess)
        else:
            solved = self._minimise(1 / goal.level if goal.kind == "utility" else 0.0)
        return replace(solved, iterations=self._iterations, history=self._history)

    def _highest_return(self, guess: float) -> Solved:
        """Between two corners of the frontier, variance is linear in τ²."""
        level, slack = self._goal.level, min(self._request.tolerance * INNER_SHARE, 1e-3)
        margin, tried = level * slack / 2, list[Solved]()

        def surplus(solved: Solved) -> float:
            # Risk left unused adds itself over τ to the gap, and τ is small near the least risk.
            worth = solved.return_weight * return_size(self._mandate, solved.x)
            aim = level - min(margin, self._request.tolerance * worth / 4)
            return solved.at.variance / aim - 1

        if guess:
            tried = self._search([self._minimise(guess)], surplus, power=2, most_falls=3)
        if not tried or not any(self._is_found(each) or surplus(each) < 0 for each in tried):
            least = self._minimise(0.0)
            if least.at.variance >= level:
                return least
            margin = min(margin, (level - least.at.variance) / 2)
            high = tried[-1] if tried else self._minimise(level / self._return_scale(least))
            tried = self._search([least, high], surplus, power=2)
        return _best(tried)

    def _highest_sharpe(self, guess: float) -> Solved:
        """The tangent's τ is 2·risk/(return − rate). The proof needs one a little below it."""
        rate, short = self._goal.level, 1 - self._request.tolerance / 2
        if not guess:
            least = self._minimise(0.0)
            variance = max(least.at.variance, 1e-4 * float(self._risk.metric.min()))
            guess = 2 * variance / max(self._return_scale(least), 1e-3 * abs(rate))
        if self._mandate.is_scale_free(rate):
            return self._largest_copy(guess)
        first = self._minimise(guess)

        def surplus(solved: Solved) -> float:
            rise = self._reward(solved) - 2 * short * solved.at.variance
            return rise / (2 * first.at.variance or 1.0)

        return _best(self._search([first], surplus, power=1))

    def _reward(self, solved: Solved) -> float:
        reward = solved.return_weight * (self._mandate.net_return(solved.x) - self._goal.level)
        if solved.at.is_riskless and reward > 0 and solved.x.any():
            raise NoHighestSharpeRatio(
                "the Sharpe ratio has no maximum, as a portfolio with no variance beats the "
                "risk-free rate: use a longer window, `shrinkage` or tighter limits"
            )
        return reward

    def _largest_copy(self, weight: float) -> Solved:
        """Small books all have the best Sharpe ratio, and grow with τ. Stop at the first limit."""
        below, high = [(0.0, 0.0)], math.inf
        for _ in range(MOST_TRIALS):
            solved = self._minimise(weight)
            usage = self._mandate.usage(solved.x)
            self._reward(solved)
            if abs(1 - NEAR_THE_LIMIT - usage) <= NEAR_THE_LIMIT / 2:
                break
            if usage > 1 - NEAR_THE_LIMIT:
                high, weight = weight, math.nan
            else:
                below.append((weight, usage))
                (before, used), (last, _) = below[-2:]
                rise = max(usage - used, 1e-300) / (last - before)
                weight = min(last + (1 - NEAR_THE_LIMIT - usage) / rise, 100 * last)
            if not weight < high:
                weight = (below[-1][0] + high) / 2 if below[1:] else high / STRIDE
            if weight == below[-1][0]:
                break
        return solved

    def _search(
        self,
        tried: list[Solved],
        surplus: Callable[[Solved], float],
        power: int,
        most_falls: int = MOST_TRIALS,
    ) -> list[Solved]:
        """Secant steps in τ^power towards a surplus of 0, kept within any bracket found."""

        def place(solved: Solved) -> float:
            return solved.return_weight**power

        def secant(a: Solved, b: Solved) -> float:
            rise = surplus(b) - surplus(a)
            return place(b) - surplus(b) * (place(b) - place(a)) / rise if rise else math.nan

        for trial in range(MOST_TRIALS):
            last, is_high = tried[-1], surplus(tried[-1]) >= 0
            if self._is_found(last):
                break
            low = max((each for each in tried if surplus(each) < 0), key=place, default=None)
            high = min((each for each in tried if surplus(each) >= 0), key=place, default=None)
            if low and high:
                left, right = place(low), place(high)
                if right - left <= 1e-15 * right:
                    break
                guesses = [secant(*tried[-2:]), secant(low, high)] if trial % 4 < 3 else []
                guess = next((g for g in guesses if left < g < right), (left + right) / 2)
            elif is_high and trial >= most_falls:
                break
            else:
                change = (
                    -surplus(last) if len(tried) == 1 else secant(*tried[-2:]) / place(last) - 1
                )
                if not change * surplus(last) < 0:
                    # The surplus did not move, so stride further than before.
                    before = abs(place(last) - place(tried[-2])) if len(tried) > 1 else 0.0
                    change = (-100 if is_high else 100) * max(before / place(last), 1e-14)
                guess = place(last) * min(max(1 + change, STRIDE**-power), STRIDE**power)
            tried.append(self._minimise(guess ** (1 / power)))
        return tried

    def _is_found(self, solved: Solved) -> bool:
        # A Sharpe ratio's gap is also the room that it leaves for the certifying pass's error.
        least = self._request.tolerance / 4 if self._goal.kind == "sharpe" else 0.0
        return solved.return_weight > 0 and least <= solved.gap <= self._request.tolerance

    def _return_scale(self, least: Solved) -> float:
        mean = self._mandate.mean
        return float(np.abs(mean - np.median(mean)).mean() + np.abs(mean) @ np.abs(least.x)) or 1.0

    def _minimise(self, return_weight: float) -> Solved:
        """The least risk − τ·return, certified as an answer to the goal."""
        mandate, goal, options = self._mandate, self._goal, self._request.options
        tolerance = self._request.tolerance * (1 if goal.kind == "risk" else INNER_SHARE)
        solved = None
        if not return_weight and self._can_hold_benchmark():
            at = self._risk.measure(mandate.benchmark, mandate.benchmark)
            solved = Solved(goal, at, 0.0, np.zeros(len(mandate.rows(goal.target).low)))
        elif self._request.uses_npga and mandate.is_plain(goal.needs_return):
            solved = self._by_npga(return_weight, tolerance)
        if solved is None:
            at, multipliers, iterations = minimise_newton(
                *(self._risk, mandate, goal.target, return_weight, self._start),
                *(tolerance, options.max_iterations, self._look),
            )
            solved = Solved(goal, at, return_weight, multipliers)
            self._iterations += iterations
        self._start, gap = solved.start, proven_gap(mandate, solved)
        if return_weight or (goal.kind == "risk" and not self._history):
            self._history.append(Check(self._iterations, solved.at.variance, gap, np.nan))
            self._report_gap(gap)
        return replace(solved, gap=gap)

    def _can_hold_benchmark(self) -> bool:
        """With no benchmark, that is an empty book."""
        mandate = self._mandate
        is_whole = not self._risk.constant
        return bool(is_whole and mandate.allows(mandate.benchmark, self._goal.target, 1e-13))

    def _look(self, iterations: int, at: RiskEvaluation, excess: float) -> None:
        if self._goal.kind == "risk":
            gap = relative_gap(excess, at.variance, at.gross)
            self._history.append(Check(self._iterations + iterations, at.variance, gap, np.nan))
            self._report_gap(gap)

    def _by_npga(self, return_weight: float, tolerance: float) -> Solved | None:
        """None if NPGA stalls. It works in x − benchmark, so that a small risk keeps its digits."""
        risk, mandate, centre = self._risk, self._mandate, self._mandate.benchmark
        target, options = self._goal.target, self._request.options
        feasible = mandate.feasible(target)
        shifted = replace(
            feasible,
            lower=feasible.lower - centre,
            upper=feasible.upper - centre,
            budget=feasible.budget - float(centre.sum()),
            target=None if feasible.target is None else feasible.target - feasible.mean @ centre,
        )
        linear, constant = 2 * risk.pull, risk.constant
        if return_weight:
            # The return given up is never negative, so NPGA's objective stays positive.
            linear = linear - return_weight * mandate.mean
            constant += return_weight * float(mandate.mean @ (mandate.best.x - centre))
        is_reported = self._goal.kind == "risk"
        try:
            solution = minimise(
                Problem(risk.covariance, shifted, linear, constant),
                tolerance,
                options,
                None if self._start is None else self._start.x - centre,
                self._report_gap if is_reported else None,
                risk.largest_polish,
            )
        except LostPrecision:
            if options != SolverOptions():
                raise
            return None
        self._iterations += solution.iterations
        self._history += solution.history if is_reported else []
        z = solution.point.x
        x = np.select(
            [z <= shifted.lower, z >= shifted.upper],
            [feasible.lower, feasible.upper],
            np.clip(z + centre, feasible.lower, feasible.upper),
        )
        at = risk.measure(x, centre, solution.point.product)
        multipliers = plain_multipliers(mandate, target, at, return_weight)
        solved = Solved(self._goal, at, return_weight, multipliers)
        # Whoever changed NPGA's options wants to see what NPGA makes of them.
        if solution.point.gap <= self._request.tolerance or options != SolverOptions():
            return solved
        self._start = solved.start
        return None


def _best(tried: list[Solved]) -> Solved:
    """The latest of the least gap."""
    return min((each for each in reversed(tried) if each.return_weight), key=lambda each: each.gap)
