"""`exact` for one window: a portfolio, or the points of a frontier."""

from __future__ import annotations

from dataclasses import replace

from mvdask.estimation.factor_risk import FactorRisk
from mvdask.estimation.first_pass import (
    WHOLE_ASSETS,
    PassPlan,
    gram_pass,
    screening_pass,
    sketch_pass,
)
from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.methods.exact import screen
from mvdask.methods.exact.parity import solve_by_products
from mvdask.methods.exact.search import Search, certify_all, extend_all
from mvdask.methods.interface import Answer, Method, solve_on_worker
from mvdask.panel.source import Source
from mvdask.runtime.memory import Need
from mvdask.runtime.workers import Worker
from mvdask.solver.objectives import Request, solve_objectives
from mvdask.solver.tracking import RiskFunction
from mvdask.stream.sketch import Sketching


class ExactMethod(Method):
    shares_passes = True

    def solve(self, risk: RiskModel, request: Request) -> Answer:
        return solve_exactly(risk, request)

    def first_pass(
        self, source: Source, workers: list[Worker], stored: Sketching | None
    ) -> PassPlan:
        if stored:
            return sketch_pass(source, stored)
        if len(source.assets) <= WHOLE_ASSETS and self.compression.size is None:
            whole = gram_pass(source, len(source.assets))
            if whole.fits(workers):
                return whole
        return screening_pass(source, self.compression, workers)

    def later_passes(self, source: Source, first: PassPlan) -> tuple[int, list[Need]]:
        if not isinstance(first.reduction, Sketching):
            return 0, []
        assets = len(source.assets)
        takes_all = screen.MOST_OF * assets <= screen.FIRST_SPARE
        gram = gram_pass(source, min(2 * screen.FIRST_SPARE, assets))
        return 1 if takes_all else 2, [gram.reading, gram.solving]


def solve_exactly(risk: RiskModel, request: Request) -> Answer:
    if isinstance(risk, FactorRisk):
        with risk.runner.stage("solve"):
            request = replace(request, uses_npga=False)
            return Answer(solve_objectives(RiskFunction(risk.covariance), request))
    assert isinstance(risk, PanelRisk)
    if whole := risk.whole():
        return Answer(solve_on_worker(risk.runner, "solve", request, whole))
    return solve_by_search(risk, request)


def solve_by_search(risk: PanelRisk, request: Request) -> Answer:
    if request.is_parity:
        return solve_by_products([risk], lambda *_: request)[0]
    search = Search(risk, request)  # Screens with the sketch's model, and chooses a route.
    while search.open:
        extend_all([search])  # On the Gram route, a pass for the working set's covariance.
        search.solve(request)
        certify_all([search])  # A pass for the proof, which also guides the next solve.
    return search.answer
