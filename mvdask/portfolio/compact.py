"""The paper's compressed models, `sketch` and `str`, solved on one worker."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.portfolio.answer import Answer, Request, true_gap
from mvdask.portfolio.compression import Compression
from mvdask.portfolio.scan import Scan
from mvdask.risk import truncation
from mvdask.risk.covariance import FactorCovariance
from mvdask.solver.npga import Solution, minimise
from mvdask.solver.problem import Problem
from mvdask.stream.sketch import SketchSums

logger = logging.getLogger("mvdask")


def solve_compact(scan: Scan, request: Request, method: str, compression: Compression) -> Answer:
    """Solve the model; one more pass gives its portfolio's true variance and gap."""
    assert scan.sketch is not None
    solution, model = solve_model(scan, scan.sketch, request, method, compression)
    product, gap = true_gap(scan, request.feasible, solution.point.x)
    return Answer(solution.point.x, product, gap, solution.iterations, solution.history, model)


def solve_model(
    scan: Scan, sketch: Delayed, request: Request, method: str, compression: Compression
) -> tuple[Solution, dict[str, Any]]:
    runner, truncating = scan.runner, compression if method == "str" else None
    with runner.stage("solve"):
        shape = (scan.universe.columns, scan.source.divisor)
        work = partial(_solve, *shape, truncating, request, runner.device, runner.meter().gap)
        solution, model = runner.fetch(runner.task("solve", work, sketch), on=runner.solver)
    if truncating:
        logger.info(
            "STR keeps %d of %d factors (%s), with a ridge of %.3g",
            *(model[key] for key in ("rank", "size", "rank_rule", "ridge")),
        )
    return solution, model


def _solve(
    columns: np.ndarray,
    divisor: float,
    truncating: Compression | None,
    request: Request,
    device: str,
    report_gap: Callable[[float], None],
    sketch: SketchSums,
) -> tuple[Solution, dict[str, Any]]:
    backend = backend_for(device)
    rows, ridge = sketch.factor_rows(columns, divisor, backend), 0.0
    model: dict[str, Any] = {"size": len(rows)}
    if truncating:
        eigenvalues, rotation = truncation.spectrum(rows, backend)
        eigenvalues = eigenvalues[: len(columns)]
        rank, rule = _rank(eigenvalues, truncating)
        rows = truncation.truncate(rows, rotation, rank)
        ridge = truncation.ridge_for_condition(float(eigenvalues[0]), truncating.condition)
        ridge = ridge if truncating.ridge is None else truncating.ridge
        model |= {"rank": rank, "rank_rule": rule, "ridge": ridge, "eigenvalues": eigenvalues}
    problem = Problem(FactorCovariance(rows, backend, ridge), request.feasible)
    solution = minimise(problem, request.tolerance, request.options, None, report_gap)
    return solution, model | {"variance": solution.point.value, "gap": solution.point.gap}


def _rank(eigenvalues: np.ndarray, compression: Compression) -> tuple[int, str]:
    if compression.rank is not None:
        return min(compression.rank, len(eigenvalues)), "as asked"
    if compression.energy is not None:
        return truncation.energy_rank(eigenvalues, compression.energy), "by energy"
    knee = truncation.knee_rank(eigenvalues, compression.knee_floor, compression.knee_drop)
    if knee is None:
        return max(len(eigenvalues) // 2, 1), "half, as the spectrum has no knee"
    return knee, "by the knee rule"
