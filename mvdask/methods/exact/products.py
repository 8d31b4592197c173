"""The products route: steps on the sketch's model, each corrected by one product with Σ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvdask.estimation.risk_model import PanelRisk
from mvdask.methods.exact import screen
from mvdask.risk.covariance import FactorCovariance
from mvdask.runtime.blas import one_blas_thread
from mvdask.solver.certificate import Solved
from mvdask.solver.objectives import Request
from mvdask.solver.preconditioned import PreconditionedSteps
from mvdask.solver.reach import goal_between
from mvdask.stream.product import Product, ProductSums

# The rate of convergence is measured over this many steps.
RECENT = 4
# Give up when this many steps in a row bring none that is a tenth shorter.
PATIENCE = 60


class Products:
    """All the goals of a window share the model and the passes."""

    def __init__(self, risk: PanelRisk, model: FactorCovariance, is_measured: bool) -> None:
        self._risk, self.model, self.is_measured = risk, model, is_measured
        # The products taken so far. The first may only correct a working set, with no choice made.
        self.passes, self.is_chosen, self.wants_refining = 0, False, False
        self._steps: dict[int, PreconditionedSteps] = {}
        self._latest: tuple[Request, list[Solved]] | None = None

    def solve(self, request: Request, places: list[int], earlier: list[Solved]) -> list[Solved]:
        """The next step for the goals at these places. `earlier` are the points so far, if any."""
        if self._latest and self._latest[0] is request:
            return self._latest[1]
        found = list[Solved]()
        with self._risk.runner.stage("solve"), one_blas_thread():
            for place in places:
                goal = request.goals[place]
                if goal.share is not None:
                    first = found[0] if places[0] == 0 else earlier[0]
                    goal = goal_between(request.mandate, first.x, goal.share)
                if place not in self._steps:
                    guess = found[-1] if found else earlier[0]
                    self._steps[place] = PreconditionedSteps(self.model, guess.start)
                one = replace(screen.on_model(request), goals=[goal])
                found.append(self._steps[place].step(one))
        self._latest = request, found
        return found

    def start_near(self, request: Request, points: list[Solved]) -> list[Solved]:
        """Take the first step from another problem's answers, as if their products were Σ's."""
        # Apart, as later steps must not mix those products with true ones.
        trial, places = Products(self._risk, self.model, True), list(range(len(points)))
        for place, point in enumerate(points):
            start = point.start._replace(multipliers=None)
            trial._steps[place] = steps = PreconditionedSteps(self.model, start)
            steps.learn(point.x - request.mandate.benchmark, point.at.product)
        self.passes, self._latest = 1, (request, trial.solve(request, places, points))
        return self._latest[1]

    def choose(self) -> None:
        self.is_chosen, self.wants_refining = True, not self.is_measured

    def refining_pass(self) -> list[Product]:
        """What the next product pass is to carry besides the weights."""
        return [self._risk.refining_pass(self.model)] if self.wants_refining else []

    def refine(self, sums: ProductSums) -> None:
        self.model = self._risk.refined(self.model, sums)
        self.is_measured, self.wants_refining = True, False
        for steps in self._steps.values():
            steps.use(self.model)

    def learn(self, benchmark: np.ndarray, points: dict[int, Solved]) -> None:
        """Take the points at these places, with their true products."""
        self.passes, self._latest = self.passes + 1, None
        for place, point in points.items():
            steps = self._steps.setdefault(place, PreconditionedSteps(self.model, point.start))
            steps.learn(point.x - benchmark, point.at.product)

    def progress(self, place: int) -> tuple[float, float] | None:
        """The last step's length, and the share of it that a step has lately left, once known."""
        lengths = self._steps[place].lengths
        if len(lengths) <= RECENT:
            return None
        return lengths[-1], (lengths[-1] / (lengths[-1 - RECENT] + 1e-300)) ** (1 / RECENT)

    def has_stalled(self, place: int) -> bool:
        lengths = self._steps[place].lengths
        if len(lengths) > RECENT and max(lengths[-RECENT:]) < 1e-14:
            return True
        return len(lengths) > PATIENCE and min(lengths[-PATIENCE:]) > 0.9 * min(lengths[:-PATIENCE])
