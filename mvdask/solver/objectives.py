"""Reaches each goal: by NPGA where its projection covers the mandate, and by PIQP elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvdask.errors import InputError
from mvdask.solver.certificate import Multipliers, Solved, proven_gap
from mvdask.solver.interior_point.minimise import minimise_general
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.npga.certificate import relative_gap
from mvdask.solver.npga.minimise import Check, minimise
from mvdask.solver.npga.problem import Problem
from mvdask.solver.options import SolverOptions
from mvdask.solver.tracking import RiskEvaluation, RiskFunction

# A goal's gap is relative to its own objective, so the solves under it go further.
INNER_SHARE = 1e-3
# The search for a return weight widens by this factor, this many times at most.
STRIDE, MOST_STRIDES = 4.0, 25
MOST_TRIALS = 60


@dataclass(frozen=True)
class Request:
    mandate: Mandate
    goals: Sequence[Goal]
    tolerance: float
    options: SolverOptions


def solve_objectives(
    risk: RiskFunction,
    request: Request,
    start: np.ndarray | None = None,
    return_weight: float = 0.0,
    report_gap: Callable[[float], None] | None = None,
) -> list[Solved]:
    """The goals in order, each starting from the last. `return_weight` is a first guess."""
    mandate, found = request.mandate, list[Solved]()
    for goal in request.goals:
        if goal.share is not None:
            highest = mandate.whole.best.value
            rise = max(highest - mandate.net_return(found[0].x), 0.0)
            goal = Goal(target=highest - (1 - goal.share) * rise)
        found.append(_GoalSolver(risk, request, goal, start, report_gap).finish(return_weight))
        start = found[-1].x
    return found


class _GoalSolver:
    def __init__(
        self,
        risk: RiskFunction,
        request: Request,
        goal: Goal,
        start: np.ndarray | None,
        report_gap: Callable[[float], None] | None,
    ) -> None:
        self._risk, self._request, self._goal = risk, request, goal
        self._mandate, self._start = request.mandate, start
        self._report_gap = report_gap or (lambda gap: None)
        self._iterations = 0
        self._history: list[Check] = []

    def finish(self, guess: float) -> Solved:
        goal = self._goal
        if goal.kind == "return":
            solved = self._highest_return(guess)
        elif goal.kind == "sharpe":
            solved = self._highest_sharpe(guess)
        else:
            solved = self._solve(1 / goal.level if goal.kind == "utility" else 0.0)
        return replace(solved, iterations=self._iterations, history=self._history)

    def _highest_return(self, guess: float) -> Solved:
        """Between two corners of the frontier, variance is linear in τ²."""
        level, slack = self._goal.level, min(self._request.tolerance * INNER_SHARE, 1e-3)
        least = self._solve(0.0)
        if least.at.variance >= level:
            return least
        aim = max(level * (1 - slack / 2), (least.at.variance + level) / 2)

        def surplus(solved: Solved) -> float:
            return solved.at.variance / aim - 1

        low, high = least, self._solve(guess or level / self._return_scale(least))
        for _ in range(MOST_STRIDES):
            if surplus(high) >= 0:
                return self._root(surplus, low, high, power=2)
            if high.gap <= self._request.tolerance:
                break
            low, high = high, self._solve(STRIDE * high.return_weight)
        return high

    def _highest_sharpe(self, guess: float) -> Solved:
        """The tangent's τ is 2·risk/(return − rate). The proof needs one a little below it."""
        rate, short = self._goal.level, 1 - self._request.tolerance / 2

        def surplus(solved: Solved) -> float:
            reward = solved.return_weight * (self._mandate.net_return(solved.x) - rate)
            return (reward - 2 * short * solved.at.variance) / unit

        if not guess:
            least = self._solve(0.0)
            variance = max(least.at.variance, 1e-4 * float(self._risk.metric.min()))
            guess = 2 * variance / max(self._return_scale(least), 1e-3 * abs(rate))
        last = self._solve(guess)
        unit = last.at.variance or 1.0
        is_high = surplus(last) >= 0
        for _ in range(MOST_STRIDES):
            if is_high and last.at.is_riskless:
                raise InputError(
                    "the Sharpe ratio has no maximum, as a portfolio with no variance beats the "
                    "risk-free rate: use a longer window, `shrinkage` or tighter limits"
                )
            solved = self._solve(
                last.return_weight / STRIDE if is_high else last.return_weight * STRIDE
            )
            if (surplus(solved) >= 0) != is_high:
                low, high = (solved, last) if is_high else (last, solved)
                return self._root(surplus, low, high, power=1)
            last = solved
        return last

    def _root(
        self, surplus: Callable[[Solved], float], low: Solved, high: Solved, power: int
    ) -> Solved:
        """A secant search in τ^power, kept within its bracket, until the goal is proven."""
        tried = [low, high]
        for trial in range(MOST_TRIALS):
            if any(
                each.return_weight and each.gap <= self._request.tolerance for each in tried[-2:]
            ):
                break
            left, right = low.return_weight**power, high.return_weight**power
            if right - left <= 1e-15 * right:
                break
            place = (left + right) / 2
            for a, b in ((low, high), tried[-2:]) if trial % 4 < 3 else ():
                if rise := surplus(b) - surplus(a):
                    secant = (
                        b.return_weight**power
                        - surplus(b) * (b.return_weight**power - a.return_weight**power) / rise
                    )
                    place = secant if left < secant < right else place
            solved = self._solve(place ** (1 / power))
            low, high = (low, solved) if surplus(solved) >= 0 else (solved, high)
            tried.append(solved)
        return min(
            (each for each in reversed(tried) if each.return_weight), key=lambda each: each.gap
        )

    def _return_scale(self, least: Solved) -> float:
        mean = self._mandate.mean
        return float(np.abs(mean - np.median(mean)).mean() + np.abs(mean) @ np.abs(least.x)) or 1.0

    def _solve(self, return_weight: float) -> Solved:
        """The least risk − return_weight·return, certified as an answer to the goal."""
        mandate, goal, tolerance = self._mandate, self._goal, self._request.tolerance
        if goal.kind != "risk":
            tolerance *= INNER_SHARE
        if not return_weight and self._can_hold_benchmark():
            at = self._risk.measure(mandate.benchmark, mandate.benchmark)
            multipliers = np.zeros(len(mandate.rows(goal.target).low))
        elif mandate.is_plain(goal.needs_return):
            at, multipliers = self._by_npga(return_weight, tolerance)
        else:
            found = minimise_general(
                self._risk, mandate, goal.target, return_weight, self._start, tolerance, self._look
            )
            at, multipliers = found.at, found.multipliers
            self._iterations += found.iterations
        self._start = at.x
        solved = Solved(goal, at, return_weight, Multipliers(multipliers))
        gap = proven_gap(mandate, solved)
        if return_weight or (goal.kind == "risk" and not self._history):
            self._history.append(Check(self._iterations, at.variance, gap, np.nan))
            self._report_gap(gap)
        return replace(solved, gap=gap)

    def _can_hold_benchmark(self) -> bool:
        mandate = self._mandate
        is_whole = mandate.benchmark.any() and not self._risk.constant
        return bool(is_whole and mandate.allows(mandate.benchmark, self._goal.target, 1e-13))

    def _look(self, iterations: int, at: RiskEvaluation, excess: float) -> None:
        if self._goal.kind == "risk":
            gap = relative_gap(excess, at.variance, at.gross)
            self._history.append(Check(self._iterations + iterations, at.variance, gap, np.nan))
            self._report_gap(gap)

    def _by_npga(self, return_weight: float, tolerance: float) -> tuple[RiskEvaluation, np.ndarray]:
        """In the active weights z = x − benchmark, so that a small risk keeps its digits."""
        risk, mandate, centre = self._risk, self._mandate, self._mandate.benchmark
        feasible = mandate.feasible(self._goal.target)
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
        solution = minimise(
            Problem(risk.covariance, shifted, linear, constant),
            tolerance,
            self._request.options,
            None if self._start is None else self._start - centre,
            self._report_gap if is_reported else None,
            risk.largest_polish,
        )
        self._iterations += solution.iterations
        self._history += solution.history if is_reported else []
        z = solution.point.x
        x = np.select(
            [z <= shifted.lower, z >= shifted.upper],
            [feasible.lower, feasible.upper],
            np.clip(z + centre, feasible.lower, feasible.upper),
        )
        proof, rows = solution.point.certificate, mandate.rows(self._goal.target)
        # NPGA's target is in means scaled to 1, and the mandate's row is not.
        spread = float(np.abs(mandate.whole.mean - mandate.typical_mean).max()) or 1.0
        multipliers = np.array([-proof.budget_multiplier, proof.target_multiplier / spread])[
            : len(rows.low)
        ]
        return risk.measure(x, centre, solution.point.product), multipliers
