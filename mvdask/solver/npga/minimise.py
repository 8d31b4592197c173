"""Nesterov-accelerated projected gradient: the one loop that serves every model and device."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvdask.errors import MvdaskError
from mvdask.solver.npga.iterate import Iterate
from mvdask.solver.npga.polish import free_assets, polish, tidy
from mvdask.solver.npga.problem import Point, Problem
from mvdask.solver.options import SolverOptions

LARGEST_POLISH = 6_000
# Up to this many assets held, a polish costs less than the iterations between two checks.
CHEAP_POLISH = 250
# A check waits for a GPU once and a polish twice, so there a polish takes every fourth at most.
CHECKS_PER_GPU_POLISH = 4
# Give up when this many checks in a row improve neither the variance nor the gap.
PATIENCE = 20


class LostPrecision(MvdaskError):
    pass


class Check(NamedTuple):
    iteration: int
    variance: float
    gap: float
    # NaN unless the solver stops on it.
    residual: float


@dataclass(frozen=True)
class Solution:
    point: Point
    iterations: int
    # Sweeps made by the projection's Newton search.
    evaluations: int
    history: list[Check]


def minimise(
    problem: Problem,
    tolerance: float,
    options: SolverOptions,
    start: np.ndarray | None = None,
    report_gap: Callable[[float], None] | None = None,
    largest_polish: int = LARGEST_POLISH,
) -> Solution:
    """The last point is feasible and its gap is proven, however early the loop stops."""
    iterate = Iterate(problem, options)
    if start is None:
        start = 1 / problem.metric if options.diagonal_metric else np.ones(len(problem.metric))
        start = start * (problem.feasible.budget / start.sum())
    point = problem.evaluate(iterate.nearest(start))
    iterate.start_at(point)
    if report_gap:
        report_gap(point.gap)
    polisher = _Polisher(problem, largest_polish if options.polish else 0)
    history: list[Check] = []
    least_value, least_gap, idle = np.inf, np.inf, 0
    while iterate.accepted < options.max_iterations:
        point = iterate.run(min(options.check_every, options.max_iterations - iterate.accepted))
        if not np.isfinite(point.value):
            raise MvdaskError("the solver overflowed: rescale the inputs, or use the default step")
        if not problem.feasible.contains(point.x):
            point = problem.evaluate(tidy(problem, point.x))
        if (polished := polisher.attempt(point, is_last=point.gap <= tolerance)) is not None:
            point = polished
            if point.gap > tolerance:
                iterate.start_at(point)
        residual = iterate.residual(point) if options.stop == "residual" else np.nan
        history.append(Check(iterate.accepted, point.value, point.gap, residual))
        if report_gap:
            report_gap(point.gap)
        if options.stop == "residual":
            if residual <= options.residual_tolerance:
                break
            continue
        improved = point.value < least_value * (1 - 1e-14) or point.gap < 0.9 * least_gap
        least_value, least_gap = min(least_value, point.value), min(least_gap, point.gap)
        idle = 0 if improved else idle + options.check_every
        if point.gap <= tolerance or idle >= PATIENCE * max(options.check_every, 50):
            break
    x = tidy(problem, point.x)
    if not problem.feasible.contains(x, 1e-10):
        raise LostPrecision(
            "the projection lost its precision, as the means or variances span too wide a range: "
            "drop the extreme assets"
        )
    point = point if x is point.x else problem.evaluate(x)
    return Solution(point, iterate.accepted, iterate.evaluations, history)


class _Polisher:
    """Decides when a polish is worth its cost."""

    def __init__(self, problem: Problem, largest: int) -> None:
        self._problem, self._largest = problem, largest
        self._last_free = np.empty(0, int)
        self._wait = self._waited = 0
        self._spacing = 1 if problem.covariance.backend.name == "cpu" else CHECKS_PER_GPU_POLISH
        self._since_last = self._spacing

    def attempt(self, point: Point, is_last: bool) -> Point | None:
        free = free_assets(point.x, self._problem.feasible)
        changed = len(np.setxor1d(free, self._last_free, assume_unique=True))
        self._last_free = free
        self._waited += 1
        self._since_last += 1
        if self._since_last < self._spacing and not is_last:
            return None
        if len(free) > self._largest or point.gap < 1e-13:
            return None
        if len(free) > CHEAP_POLISH:
            if is_last or changed > 0.05 * len(free) or self._waited <= self._wait:
                return None
            self._wait, self._waited = min(2 * self._wait + 1, 8), 0
        self._since_last = 0
        x = polish(self._problem, point)
        if x is None:
            return None
        polished = self._problem.evaluate(tidy(self._problem, x))
        if is_last:
            return polished if polished.gap <= point.gap else None
        is_lower = polished.value < point.value * (1 - 1e-13)
        return polished if is_lower or polished.gap < 0.5 * point.gap else None
