"""The paper's compressed models, `sketch` and `str`, solved on one worker."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.estimation.first_pass import Scan
from mvdask.methods.interface import Answer, judged
from mvdask.options.compression import Compression
from mvdask.risk import truncation
from mvdask.risk.covariance import FactorCovariance
from mvdask.solver.objectives import Solved
from mvdask.solver.solve import Request, pursue
from mvdask.solver.tracking import Risk
from mvdask.stream.sketch import SketchSums

logger = logging.getLogger("mvdask")


def solve_compact(scan: Scan, request: Request, method: str, compression: Compression) -> Answer:
    """Solve the model; one more pass gives its portfolio's true variance and gap."""
    assert scan.sketch is not None
    modelled, model = solve_model(scan, scan.sketch, request, method, compression)
    mandate = request.mandate
    products = scan.risk_times(np.stack([point.x for point in modelled]) - mandate.benchmark)
    return Answer(list(map(partial(judged, scan, mandate), modelled, products)), model, modelled)


def solve_model(
    scan: Scan, sketch: Delayed, request: Request, method: str, compression: Compression
) -> tuple[list[Solved], dict[str, Any]]:
    runner, truncating = scan.runner, compression if method == "str" else None
    with runner.stage("solve"):
        shape = (scan.universe.columns, scan.divisor, scan.ridge)
        work = partial(_solve, *shape, truncating, request, runner.device, runner.meter().gap)
        points, model = runner.fetch(runner.task("solve", work, sketch), on=runner.solver)
    if truncating:
        logger.info(
            "STR keeps %d of %d factors (%s), with a ridge of %.3g",
            *(model[key] for key in ("rank", "size", "rank_rule", "ridge")),
        )
    return points, model


def _solve(
    columns: np.ndarray,
    divisor: float,
    shrinkage_ridge: float,
    truncating: Compression | None,
    request: Request,
    device: str,
    report_gap: Callable[[float], None],
    sketch: SketchSums,
) -> tuple[list[Solved], dict[str, Any]]:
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
    risk = Risk(FactorCovariance(rows, backend, ridge + shrinkage_ridge))
    return pursue(risk, request, report_gap=report_gap), model


def _rank(eigenvalues: np.ndarray, compression: Compression) -> tuple[int, str]:
    if compression.rank is not None:
        return min(compression.rank, len(eigenvalues)), "as asked"
    if compression.energy is not None:
        return truncation.energy_rank(eigenvalues, compression.energy), "by energy"
    knee = truncation.knee_rank(eigenvalues, compression.knee_floor, compression.knee_drop)
    if knee is None:
        return max(len(eigenvalues) // 2, 1), "half, as the spectrum has no knee"
    return knee, "by the knee rule"
