"""Risk parity on a wide panel: steps on the sketch's model, each checked by one product."""

from __future__ import annotations

import numpy as np

from mvdask.estimation.risk_model import PanelRisk
from mvdask.methods.exact.search import Search
from mvdask.runtime.blas import one_blas_thread
from mvdask.solver.objectives import Request
from mvdask.solver.parity import ParitySteps, measured
from mvdask.solver.tracking import RiskEvaluation
from mvdask.stream.reduction import Partials

# Give up when this many passes in a row have not lowered the least residual, once it is below 1.
PATIENCE = 15
MOST_PASSES = 300


class ParitySearch(Search):
    """Equalises one window's shares of risk, until their residual is within the tolerance."""

    def __init__(self, risk: PanelRisk, request: Request) -> None:
        with risk.runner.stage("screen"):
            model = risk.approximation()
        assert model is not None
        self.risk, self.request, self._steps = risk, request, ParitySteps(model)
        self.points, self._has_news = [], True
        self.solve(request)

    @property
    def latest(self) -> np.ndarray:
        return self._x

    def solve(self, request: Request) -> None:
        if self._has_news or request is not self.request:
            self.request, self.open, self._has_news = request, [0], False
            with self.risk.runner.stage("solve"), one_blas_thread():
                self._x: np.ndarray = self._steps.step(request.mandate, request.goals[0])

    def active_weights(self) -> np.ndarray:
        return self._x[None]

    def certify(self, sums: Partials, takes_previous: bool) -> None:
        risk, request, mandate = self.risk, self.request, self.request.mandate
        product, self._has_news = risk.product_of(sums.parts[0], self._x[None])[0], True
        at = RiskEvaluation.of(self._x, mandate.benchmark, product, risk.variances, risk.diagonal)
        history = self.points[0].history if self.points else []
        point = measured(mandate, request.goals[0], at, len(history) + 1, history)
        self.points, gaps = [point], [check.gap for check in point.history]
        self._steps.learn(self._x, product)
        risk.runner.announce(kind="gap", gap=point.gap)
        has_stalled = min(gaps[-PATIENCE:]) >= min(gaps[:-PATIENCE], default=1.0) < 1
        is_spent = len(gaps) >= min(request.options.max_iterations, MOST_PASSES)
        self.open = [0] if point.gap > request.tolerance and not (has_stalled or is_spent) else []
