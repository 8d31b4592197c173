"""Solving on a worker, and judging an answer over all assets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.estimation.first_pass import Scan
from mvdask.runtime.runner import Runner
from mvdask.solver.mandate import Mandate
from mvdask.solver.objectives import Solved, proven_gap
from mvdask.solver.solve import Request, pursue
from mvdask.solver.tracking import Measured, Risk


@dataclass(frozen=True)
class Answer:
    # One for each goal, measured under the whole panel's covariance.
    points: list[Solved]
    # Figures of a compressed model.
    model: dict[str, Any] = field(default_factory=dict)
    # The same points, as that model sees them.
    modelled: list[Solved] = field(default_factory=list)

    def figures(self, place: int) -> dict[str, Any]:
        if not self.modelled:
            return {}
        point = self.modelled[place]
        return self.model | {"variance": point.at.variance, "gap": point.gap}


def judged(scan: Scan, mandate: Mandate, solved: Solved, product: np.ndarray) -> Solved:
    """With the gap that `product`, Σ(x − benchmark) for all assets, proves."""
    solved = replace(solved, at=Measured.of(solved.x, mandate.benchmark, product, scan.variances))
    gap = proven_gap(mandate, solved)
    scan.runner.announce(kind="gap", gap=gap)
    return replace(solved, gap=gap)


def solve_on_worker(
    runner: Runner,
    stage: str,
    request: Request,
    pose: Callable[..., Risk],
    *inputs: Delayed,
    start: np.ndarray | None = None,
    tilt: float = 0.0,
) -> list[Solved]:
    """Pursue the request's goals on one worker, under the risk `pose(backend, *inputs)`."""
    with runner.stage(stage):
        work = partial(_solve, pose, request, start, tilt, runner.device, runner.meter().gap)
        return runner.fetch(runner.task(stage, work, *inputs), on=runner.solver)


def _solve(
    pose: Callable[..., Risk],
    request: Request,
    start: np.ndarray | None,
    tilt: float,
    device: str,
    report_gap: Callable[[float], None],
    *inputs: Any,
) -> list[Solved]:
    return pursue(pose(backend_for(device), *inputs), request, start, tilt, report_gap)
