"""The paper's compressed models, `sketch` and `str`, solved on one worker."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mvdask.backends import backend_for
from mvdask.estimation.first_pass import PassPlan, sketch_pass, sketching_of
from mvdask.estimation.risk_model import RiskModel
from mvdask.methods.interface import Answer, Method, certify
from mvdask.panel.source import Source
from mvdask.risk import truncation
from mvdask.risk.covariance import FactorCovariance
from mvdask.runtime.workers import Worker
from mvdask.solver.cardinality.search import solve_request
from mvdask.solver.certificate import Solved
from mvdask.solver.objectives import Request
from mvdask.solver.tracking import RiskFunction
from mvdask.stream.sketch import Sketching

logger = logging.getLogger("mvdask")


class SketchMethod(Method):
    is_exact = False

    def first_pass(
        self, source: Source, workers: list[Worker], stored: Sketching | None
    ) -> PassPlan:
        return sketch_pass(source, stored or sketching_of(self.compression))

    def solve(self, risk: RiskModel, request: Request) -> Answer:
        """Solve the model. One more pass then gives its portfolio's true variance and gap."""
        runner, mandate, (build, inputs) = risk.runner, request.mandate, risk.sketched()
        with runner.stage("solve"):
            work = partial(self._solve_model, build, request, runner.device, runner.meter().gap)
            modelled, model = runner.solve("solve", work, *inputs)
        if "rank" in model:
            logger.info(
                "STR keeps %d of %d factors (%s), with a ridge of %.3g",
                *(model[key] for key in ("rank", "size", "rank_rule", "ridge")),
            )
        products = risk.times(np.stack([point.x for point in modelled]) - mandate.benchmark)
        points = list(map(partial(certify, risk, mandate), modelled, products))
        return Answer(points, model, modelled)

    def _solve_model(
        self,
        build: Callable[..., FactorCovariance],
        request: Request,
        device: str,
        report_gap: Callable[[float], None],
        *inputs: Any,
    ) -> tuple[list[Solved], dict[str, Any]]:
        covariance, model = self._model(build(backend_for(device), *inputs))
        return solve_request(RiskFunction(covariance), request, report_gap=report_gap), model

    def _model(self, sketch: FactorCovariance) -> tuple[FactorCovariance, dict[str, Any]]:
        """The covariance to solve, and its figures for the result."""
        return sketch, {"size": len(sketch.rows)}


class StrMethod(SketchMethod):
    """Sketch, truncate to the leading factors, and add a ridge."""

    def _model(self, sketch: FactorCovariance) -> tuple[FactorCovariance, dict[str, Any]]:
        asked, backend = self.compression, sketch.backend
        eigenvalues, rotation = truncation.spectrum(sketch.rows, backend)
        eigenvalues = eigenvalues[: len(sketch.ridge)]
        rank, rule = self._rank(eigenvalues)
        ridge = truncation.ridge_for_condition(float(eigenvalues[0]), asked.condition)
        ridge = ridge if asked.ridge is None else asked.ridge
        model = {"size": len(sketch.rows), "rank": rank, "rank_rule": rule, "ridge": ridge}
        rows = truncation.truncate(sketch.rows, rotation, rank)
        covariance = FactorCovariance(rows, backend, ridge + sketch.ridge)
        return covariance, model | {"eigenvalues": eigenvalues}

    def _rank(self, eigenvalues: np.ndarray) -> tuple[int, str]:
        asked = self.compression
        if asked.rank is not None:
            return min(asked.rank, len(eigenvalues)), "as asked"
        if asked.energy is not None:
            return truncation.energy_rank(eigenvalues, asked.energy), "by energy"
        knee = truncation.knee_rank(eigenvalues, asked.knee_floor, asked.knee_drop)
        if knee is None:
            return max(len(eigenvalues) // 2, 1), "half, as the spectrum has no knee"
        return knee, "by the knee rule"
