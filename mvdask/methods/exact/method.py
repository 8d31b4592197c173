"""The `exact` method: the true optimum, found with the sketch's help and proven on the panel."""

from __future__ import annotations

from mvdask.estimation.first_pass import (
    WHOLE_ASSETS,
    PassPlan,
    gram_pass,
    screening_pass,
    sketch_pass,
)
from mvdask.estimation.risk_model import RiskModel
from mvdask.methods.exact import screen
from mvdask.methods.exact.driver import solve_windows
from mvdask.methods.exact.whole import solve_whole_windows
from mvdask.methods.interface import Answer, BuildRequest, Method, solve_whole
from mvdask.panel.source import Source
from mvdask.runtime.memory import Need
from mvdask.runtime.workers import Worker
from mvdask.solver.objectives import Request
from mvdask.stream.sketch import Sketching


class ExactMethod(Method):
    shares_passes = True

    def solve(self, risk: RiskModel, request: Request) -> Answer:
        return solve_exactly(risk, request)

    def solve_together(
        self, risks: list[RiskModel], build_request: BuildRequest, is_chained: bool
    ) -> list[Answer]:
        if len(risks) == 1:
            return super().solve_together(risks, build_request, is_chained)
        if risks[0].in_memory() or risks[0].whole():
            return solve_whole_windows(risks, build_request, is_chained)
        return solve_windows(risks, build_request, is_chained)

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
    """Find and certify one window's optimum: on all of Σ, by a working set, or by products."""
    return solve_whole(risk, request) or solve_windows([risk], lambda *_: request)[0]
