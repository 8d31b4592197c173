"""Risk parity on a wide panel: steps on the sketch's model, each checked by one product."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mvdask.errors import InputError
from mvdask.estimation.risk_model import PanelRisk
from mvdask.estimation.shared_products import shared_products
from mvdask.methods.interface import Answer
from mvdask.runtime.runner import one_blas_thread
from mvdask.solver.certificate import Solved
from mvdask.solver.objectives import Request
from mvdask.solver.parity import ParitySteps, measured
from mvdask.solver.tracking import RiskEvaluation

# Give up when this many passes in a row have not lowered the least residual, once it is below 1.
PATIENCE = 15
MOST_PASSES = 300


class _Window:
    def __init__(self, risk: PanelRisk, request: Request) -> None:
        with risk.runner.stage("screen"):
            model = risk.approximation()
        assert model is not None
        self.risk, self.request, self._steps = risk, request, ParitySteps(model)
        self.x, self.is_open, self.points = np.empty(0), True, list[Solved]()

    def step(self, request: Request) -> None:
        if self.is_open or request is not self.request:
            self.request, self.is_open = request, True
            with self.risk.runner.stage("solve"), one_blas_thread():
                self.x = self._steps.step(request.mandate, request.goals[0])

    def learn(self, product: np.ndarray) -> None:
        risk, request, mandate = self.risk, self.request, self.request.mandate
        at = RiskEvaluation.of(self.x, mandate.benchmark, product, risk.variances, risk.diagonal)
        history = self.points[0].history if self.points else []
        point = measured(mandate, request.goals[0], at, len(history) + 1, history)
        self.points, gaps = [point], [check.gap for check in point.history]
        self._steps.learn(self.x, product)
        risk.runner.announce(kind="gap", gap=point.gap)
        has_stalled = min(gaps[-PATIENCE:]) >= min(gaps[:-PATIENCE], default=1.0) < 1
        is_spent = len(gaps) >= min(request.options.max_iterations, MOST_PASSES)
        self.is_open = point.gap > request.tolerance and not (has_stalled or is_spent)


def solve_by_products(
    risks: Sequence[PanelRisk], build_request: Callable[[int, np.ndarray | None], Request]
) -> list[Answer]:
    """The windows share each pass. Like `solve_windows`, it may answer only the first few."""
    windows, count = list[_Window](), len(risks)
    while not windows or any(each.is_open for each in windows):
        for place in range(count):
            try:
                request = build_request(place, windows[place - 1].x if place else None)
                if place == len(windows):
                    windows.append(_Window(risks[place], request))
                windows[place].step(request)
            except InputError:
                if place == 0:
                    raise
                windows, count = windows[:place], place
                break
        taken = [each for each in windows if each.is_open]
        products = shared_products([w.risk for w in taken], [w.x[None] for w in taken], "certify")
        for each, product in zip(taken, products, strict=True):
            try:
                each.learn(product[0])
            except InputError:
                if (count := windows.index(each)) == 0:
                    raise
                del windows[count:]
                break
    return [Answer(each.points) for each in windows]
