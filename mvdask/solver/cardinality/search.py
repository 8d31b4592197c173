"""The search under limits on holdings: round, rank, swap and branch. docs/method.md has more."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvdask.solver.cardinality.bounds import GoalBound
from mvdask.solver.cardinality.branching import branch
from mvdask.solver.cardinality.integer import feasible_sides
from mvdask.solver.cardinality.limits import OPEN, OUT, CardinalityLimits, is_required
from mvdask.solver.cardinality.perspective import Perspective, Relaxed, tangent_at
from mvdask.solver.cardinality.pieces import Pieces
from mvdask.solver.cardinality.quadratic import in_weights
from mvdask.solver.cardinality.swaps import descend
from mvdask.solver.cardinality.trials import Trial, Trials, on_sides
from mvdask.solver.cardinality.values import gap_to
from mvdask.solver.certificate import SMALLEST_RIVAL, Solved, Start
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.npga.minimise import Check
from mvdask.solver.objectives import Request, solve_objectives
from mvdask.solver.reach import SHORT_OF_THE_TOP, highest_return
from mvdask.solver.tracking import RiskFunction

# Work, in steps of Newton's method on a small problem: for swaps, and for branching.
SWAP_WORK, BRANCH_WORK = 16_000, 40_000
# Branching gets all its work up to this many assets, and less by the square beyond.
SMALL = 20
# The moves tried from one point, and the fresh starts in a row that may gain nothing.
TRIES, PATIENCE = 16, 80
# A fresh start's noise, as a share of the risk for each holding, and its draws to be feasible.
NOISES, MOST_DRAWS, TILT = (0.01, 0.03, 0.1), 30, 2.0
# Within this gap little is left to find, so fewer moves are tried and no fresh start is made.
NEARLY, FEW_TRIES = 2e-3, 4
# A round of the dive keeps this share of the holdings.
KEPT = 0.6
# Up to this many holdings, one more or less matters enough to bound each case apart.
FEW_HOLDINGS = 50


class Found(NamedTuple):
    solved: Solved
    # No weights within the limits have a lower value.
    bound: float
    # Where the perspective bound is highest, if it was needed.
    dual: Start | None


class _Case(NamedTuple):
    """A range for the number of holdings. Together, the cases cover all the weights."""

    relaxed: Relaxed
    goal_bound: GoalBound
    bound: float


def solve_request(
    risk: RiskFunction,
    request: Request,
    start: Start | None = None,
    report_gap: Callable[[float], None] | None = None,
) -> list[Solved]:
    """By the search if the request limits holdings, and else as the convex problem that it is."""
    if request.cardinality is None:
        return solve_objectives(risk, request, start, report_gap)
    return [each.solved for each in search_cardinality(risk, request)]


def search_cardinality(
    risk: RiskFunction, request: Request, effort: float = 1.0, seeds: tuple[np.ndarray, ...] = ()
) -> list[Found]:
    """The goals in order. `effort` scales the work, and `seeds` are weights worth starting from.

    A limit on risk that even the convex limits miss comes back as `misses_risk_limit`.
    """
    limits = request.cardinality
    assert limits is not None
    end = time.perf_counter() + (limits.seconds or math.inf)
    mandate, quadratic = (
        limits.tightened(request.mandate),
        in_weights(risk, request.mandate.benchmark),
    )
    starts, found, highest = [limits.sides(x) for x in seeds], list[Found](), None
    for place, goal in enumerate(request.goals):
        now = time.perf_counter()
        deadline = now + (end - now) / (len(request.goals) - place)
        if goal.share is not None:
            first = mandate.net_return(found[0].solved.x)
            if highest is None:
                highest, sides = _highest(mandate, limits, found[0].solved.x, deadline)
                starts.append(sides)
            share = goal.share * (1 - SHORT_OF_THE_TOP * mandate.costs.impact.any())
            goal = Goal(target=highest - (1 - share) * (highest - first))
        trials = Trials(quadratic, mandate, limits, goal, request.tolerance, deadline)
        search = _Search(trials, effort / len(request.goals) ** 0.5)
        best = search.run(starts + [limits.sides(each.solved.x) for each in found[-1:]])
        at = risk.measure(best.weights(trials.count), mandate.benchmark)
        solved = replace(best.solved, goal=goal, at=at, iterations=trials.iterations)
        if not solved.misses_risk_limit:
            solved = replace(solved, gap=gap_to(mandate, solved, search.bound))
        history = [*search.history, Check(trials.iterations, at.variance, solved.gap, np.nan)]
        found.append(Found(replace(solved, history=history), search.bound, search.dual))
    return found


def _highest(
    mandate: Mandate, limits: CardinalityLimits, x: np.ndarray, deadline: float
) -> tuple[float, np.ndarray]:
    """The highest return found, which is at least that of `x`, and the sides that reach it."""
    choices = [(mandate.net_return(x), limits.sides(x))]
    for sides in (limits.sides(x), feasible_sides(mandate, limits, None, deadline)):
        if sides is not None and (part := on_sides(mandate, limits, sides)):
            choices.append((highest_return(part[1]), sides))
    return max(choices, key=lambda choice: choice[0])


class _Search:
    def __init__(self, trials: Trials, effort: float) -> None:
        self._trials, self._effort, self._limits = trials, effort, trials.limits
        mandate = trials.mandate
        self._is_required = is_required(mandate)
        self._pieces = Pieces(mandate, trials.limits, trials.goal.target)
        # Nothing is decided, but for what the bounds decide.
        sides = trials.limits.sides(np.clip(0.0, *mandate.bounds))
        is_free = ~self._is_required & (mandate.lower < mandate.upper)
        self._root = np.where(
            is_free & (is_required(mandate).sum() < trials.limits.most), OPEN, sides
        )
        self._root = self._root.astype(np.int8)
        goal = trials.goal
        self._is_scale_free = goal.kind == "sharpe" and mandate.is_scale_free(goal.level)
        self._cases: list[_Case] = []
        self.bound, self.history = -math.inf, list[Check]()
        self.dual: Start | None = None

    def run(self, starts: list[np.ndarray]) -> Trial:
        trials = self._trials
        if self._is_required.sum() > self._limits.most or not (convex := trials.solve(self._root)):
            raise self._limits.impossible()
        self.bound = convex.bound
        if convex.bound == math.inf:
            return convex
        if not self._is_enough(self.bound):
            for sides in starts:
                trials.solve(sides, convex)
            self._dive(convex)
            self._improve(convex)
        branched = -math.inf if self._is_enough(self.bound) else self._branch()
        if self._is_scale_free and self._cases and trials.best:
            # Its rivals are measured by the final weights, as in the certificate.
            floor = SMALLEST_RIVAL**2 * trials.best.solved.at.variance
            self.bound = min(case.goal_bound.on_sharpe_ratio(floor) for case in self._cases)
        self.bound = max(self.bound, convex.bound, branched)
        if self.bound == math.inf and trials.best_value == math.inf:
            raise self._limits.impossible()
        if trials.best is None:
            raise self._limits.none_found()
        if miss := trials.best.rank[0]:
            above = (1 + miss) ** 0.5
            raise self._limits.none_found(
                f" (the least risk found is {above:.4g} times the target)"
            )
        was_empty, is_empty = (
            not (np.abs(each.solved.x) > 1e-12).any() for each in (convex, trials.best)
        )
        if is_empty and not was_empty and trials.goal.kind in ("return", "sharpe"):
            raise self._limits.none_found(" but the empty one")
        return trials.best

    def _gap(self, bound: float) -> float:
        trials, best = self._trials, self._trials.best
        if best is None or best.rank[0]:
            return 0.0 if bound == math.inf else math.inf
        whole = replace(best.solved, at=replace(best.solved.at, x=best.weights(trials.count)))
        return gap_to(trials.mandate, whole, bound)

    def _is_enough(self, bound: float) -> bool:
        return self._gap(bound) <= self._trials.tolerance / 2

    def _note(self) -> None:
        if (best := self._trials.best) and (gap := self._gap(self.bound)) < math.inf:
            self.history.append(
                Check(self._trials.iterations, best.solved.at.variance, gap, np.nan)
            )

    def _dive(self, trial: Trial) -> None:
        """Drop the smallest holdings and solve again, until the rest can be rounded."""
        trials, limits = self._trials, self._limits
        while True:
            x = trial.weights(trials.count)
            size = np.abs(x) * np.sqrt(trials.risk.metric)
            is_small = np.abs(x) < limits.least / 2
            count = int(np.count_nonzero(x))
            wanted = min(limits.most, int(np.count_nonzero(x * ~is_small)))
            if count <= wanted and trials.solve(limits.sides(x), trial):
                return
            order = np.lexsort((-size, is_small, x == 0, ~self._is_required))
            kept = max(min(wanted, count - 1), int(KEPT * count), self._is_required.sum())
            sides = self._root.copy()
            sides[order[kept:]] = OUT
            if kept >= count or not (smaller := trials.solve(sides, trial)):
                return
            trial = smaller

    def _improve(self, convex: Trial) -> None:
        trials = self._trials
        self._note()
        self._relax(convex)
        if trials.best is None:
            self._repair(convex, self.dual.x if self.dual else convex.weights(trials.count))
        if trials.best is None:
            return
        self._note()
        most = trials.work + self._effort * SWAP_WORK / trials.overhead

        def must_stop() -> bool:
            return trials.work > most or trials.is_late or self._is_enough(self.bound)

        tries = FEW_TRIES if self._gap(self.bound) < NEARLY else TRIES
        descend(trials, self._pieces, trials.best, tries, must_stop)
        if trials.goal.kind in ("return", "sharpe") and self._gap(self.bound) >= NEARLY:
            # Better weights tell the return weight better.
            self._relax(convex)
        draws, idle = np.random.default_rng(0), 0
        while idle < self._effort * PATIENCE and not must_stop():
            before = trials.best
            if not (cases := [case for case in self._cases if self._gap(case.bound) >= NEARLY]):
                break
            if start := self._draw(cases[draws.integers(len(cases))].relaxed, draws):
                descend(trials, self._pieces, start, TRIES, must_stop)
            idle = idle + 1 if trials.best is before else 0
        self._note()

    def _relax(self, convex: Trial) -> None:
        """Raise the bound to the perspective relaxation's, whose costs rank the assets."""
        trials, limits = self._trials, self._limits
        guide = trials.best if trials.best and not trials.best.rank[0] else convex
        variance = (trials.best or convex).solved.at.variance
        if len(self._pieces.side) == 1 or not variance or trials.is_late:
            return
        least_variance = 0.0
        if trials.goal.kind == "sharpe":
            least = Trials(trials.risk, trials.mandate, limits, Goal(), 1e-4, 0.0).solve(self._root)
            least_variance = least.bound if least else 0.0
            if self._is_scale_free:
                least_variance = SMALLEST_RIVAL**2 * variance
        holdings = min(int(np.count_nonzero(guide.solved.x)), limits.most)

        def case(pieces: Pieces, start: Start) -> _Case:
            risk = trials.risk
            perspective = Perspective(risk, pieces, start, variance, holdings)
            relaxed = perspective.solve(lambda: trials.is_late)
            tangents = (tangent_at(risk, x, risk.times(x)) for x in (relaxed.dual.x, 0 * start.x))
            bound = GoalBound(pieces, trials.goal, relaxed.dual, *tangents)
            for change in (0, -1, 1):
                self._round(relaxed, relaxed.costs, round(relaxed.holdings) + change)
            value = max(bound.on_sides(), bound.on_sharpe_ratio(least_variance), self.bound)
            return _Case(relaxed, bound, value)

        x, weight = convex.weights(trials.count), guide.solved.return_weight
        # The multipliers grow about as the return weight does.
        multipliers = convex.solved.multipliers * (weight / (convex.solved.return_weight or 1) or 1)
        whole = case(self._pieces, Start(x, weight, multipliers))
        self._cases, self.bound, self.dual = [whole], whole.bound, whole.relaxed.dual
        # Least positions can leave the count between two whole numbers. It is one or the other.
        count = int(whole.relaxed.holdings)
        is_between = whole.relaxed.holdings < limits.most - 0.02 and 0 < count <= FEW_HOLDINGS
        if is_between and limits.least.any() and self._gap(self.bound) >= NEARLY:
            self._cases = [
                case(Pieces(trials.mandate, each, trials.goal.target), self.dual)
                for each in (replace(limits, most=count), replace(limits, fewest=count + 1))
            ]
            self.bound = min(each.bound for each in self._cases)

    def _draw(self, relaxed: Relaxed, draws: np.random.Generator) -> Trial | None:
        """Round the relaxation with noise in its costs, until the weights meet the mandate."""
        trials, best = self._trials, self._trials.best
        assert best
        noise = best.solved.at.variance / len(best.assets) * draws.choice(NOISES)
        least, count, tilt = self._limits.least, round(relaxed.holdings), 0.0
        for _ in range(MOST_DRAWS):
            costs = relaxed.costs + noise * (draws.standard_normal(trials.count) + tilt * least)
            if found := self._round(relaxed, costs, count):
                return found
            # Where the least positions overfill the budget, favour the smaller ones.
            chosen = np.argsort(costs)[:count]
            if least[chosen] @ np.sign(relaxed.weights[chosen]) > trials.mandate.budget[1]:
                tilt += TILT / least[chosen].mean()
        return None

    def _round(self, relaxed: Relaxed, costs: np.ndarray, count: int) -> Trial | None:
        """Hold the assets of least cost."""
        trials = self._trials
        count = min(max(count, int(self._is_required.sum())), self._limits.most)
        x, chosen = np.zeros(trials.count), np.argsort(costs, kind="stable")[:count]
        x[chosen] = np.where(costs[chosen] < np.inf, relaxed.weights[chosen] + 1e-300, 0.0)
        return trials.solve(self._limits.sides(x), trials.best)

    def _repair(self, convex: Trial, near: np.ndarray) -> None:
        """Rounding broke a limit, so ask an integer program for holdings that keep them all."""
        trials = self._trials
        for guide in (near, None):
            target = trials.goal.target
            sides = feasible_sides(trials.mandate, self._limits, target, trials.deadline, guide)
            if sides is not None and trials.solve(sides, convex) and trials.best:
                return

    def _branch(self) -> float:
        trials, bounds = self._trials, [case.goal_bound for case in self._cases]
        share = min(SMALL / np.count_nonzero(self._root), 1.0) ** 2
        if trials.best_value == math.inf:
            share = max(share, 0.1)
        most = trials.work + self._effort * share * BRANCH_WORK / trials.overhead
        return branch(
            trials,
            self._root,
            lambda sides: min((each.on_sides(sides) for each in bounds), default=-math.inf),
            lambda value: self._is_enough(max(value, self.bound)),
            lambda: trials.work >= most - 100 or trials.is_late,
        )
