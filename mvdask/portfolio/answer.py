"""What a method is asked, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.portfolio.scan import Scan
from mvdask.runtime.runner import Runner
from mvdask.solver.certificate import certify, relative_gap
from mvdask.solver.feasible import Feasible
from mvdask.solver.npga import Check, Solution, minimise
from mvdask.solver.options import SolverOptions
from mvdask.solver.problem import Problem


@dataclass(frozen=True)
class Request:
    feasible: Feasible
    tolerance: float
    options: SolverOptions


@dataclass(frozen=True)
class Answer:
    x: np.ndarray
    # Σx, under the whole panel's covariance.
    product: np.ndarray
    gap: float
    iterations: int
    history: list[Check]
    # Figures of a compressed model.
    model: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, solution: Solution) -> Answer:
        point = solution.point
        return cls(point.x, point.product, point.gap, solution.iterations, solution.history)

    @property
    def variance(self) -> float:
        return max(float(self.x @ self.product), 0.0)


def true_gap(scan: Scan, feasible: Feasible, x: np.ndarray) -> tuple[np.ndarray, float]:
    """The certifying pass: Σx for all assets, and the gap that it proves."""
    product = scan.covariance_times(x[None])[0]
    excess = certify(x, 2 * product, feasible).excess
    gap = relative_gap(excess, float(x @ product), float(np.abs(x) @ np.sqrt(scan.variances)))
    scan.runner.announce(kind="gap", gap=gap)
    return product, gap


def solve_on_worker(
    runner: Runner,
    stage: str,
    request: Request,
    pose: Callable[..., Problem],
    *inputs: Delayed,
    start: np.ndarray | None = None,
) -> Solution:
    """Run NPGA on one worker, on the problem `pose(backend, feasible, *inputs)`."""
    with runner.stage(stage):
        work = partial(_solve, pose, request, start, runner.device, runner.meter().gap)
        return runner.fetch(runner.task(stage, work, *inputs), on=runner.solver)


def _solve(
    pose: Callable[..., Problem],
    request: Request,
    start: np.ndarray | None,
    device: str,
    report_gap: Callable[[float], None],
    *inputs: Any,
) -> Solution:
    problem = pose(backend_for(device), request.feasible, *inputs)
    return minimise(problem, request.tolerance, request.options, start, report_gap)
