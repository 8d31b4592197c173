"""The Gram route: a working set of assets, whose exact covariance is formed and solved."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from mvdask.estimation.first_pass import part
from mvdask.estimation.risk_model import PanelRisk
from mvdask.methods.exact import screen
from mvdask.methods.interface import solving_call
from mvdask.runtime.side_by_side import Call
from mvdask.solver.certificate import Solved, Start
from mvdask.solver.linear import Infeasible
from mvdask.solver.mandate import Mandate
from mvdask.solver.objectives import Request
from mvdask.solver.tracking import RiskFunction
from mvdask.stream.gram import Gram
from mvdask.stream.reduction import Combined


class WorkingSet:
    """Assets whose exact covariance is on the workers. All the goals of a window share them.

    Every other asset is held where `anchor` has it.
    """

    def __init__(self, risk: PanelRisk, wanted: np.ndarray, start: Start | None) -> None:
        self.risk, self._start, count = risk, start, len(risk.variances)
        self.assets = np.empty(0, int)
        # The assets that the next pass is to add.
        self.wanted = wanted
        self.anchor = np.zeros(count) if start is None else start.x.copy()
        self._strips: list[Delayed] = []
        # The active weights of the assets outside, and Σ times them.
        self.outside, self._pull = np.zeros(count), np.zeros(count)
        # A request, and the result of `solving` it beside other windows, for the next `solve`.
        self.solved_early: tuple[Request | None, list[Solved] | None] = None, None

    @property
    def size(self) -> int:
        return len(self.assets) + len(self.wanted)

    @property
    def has_all(self) -> bool:
        return len(self.assets) == len(self.anchor)

    @property
    def formed(self) -> tuple[np.ndarray, list[Delayed]]:
        """The assets whose covariance is on the workers, and the strips that hold it."""
        return self.assets, list(self._strips)

    def adopt(self, formed: tuple[np.ndarray, list[Delayed]], request: Request) -> None:
        """Start from a covariance that an earlier question formed, and want only what it lacks."""
        is_needed = screen.is_free(request.mandate, self.anchor)
        self.assets, self._strips = formed[0], list(formed[1])
        self.anchor[self.assets], is_needed[self.assets] = 0.0, False
        self.wanted = np.setdiff1d(self.wanted, self.assets)
        outside = np.setdiff1d(
            np.flatnonzero(self.anchor != request.mandate.benchmark), self.assets
        )
        if not (len(outside) or is_needed.any()):
            self.wanted = self.wanted[:0]
        elif not len(self.wanted):
            self.wanted = outside[:1]  # The pull of the others outside comes with a strip.

    def leave_outside(self, benchmark: np.ndarray) -> None:
        self.outside = self.anchor - benchmark
        self.outside[self.assets] = self.outside[self.wanted] = 0.0

    def gram_pass(self, benchmark: np.ndarray) -> Combined:
        """The new rows of the covariance, and its product with the weights left outside."""
        sample, assets = self.risk.sample, np.concatenate([self.assets, self.wanted])
        self.leave_outside(benchmark)
        pulls = [sample.product_pass(self.outside[None])] if self.outside.any() else []
        return Combined(Gram(sample.universe.columns[assets], len(self.assets)), *pulls)

    def extend(self, sums: Delayed) -> None:
        runner = self.risk.runner
        self.assets, self.wanted = np.concatenate([self.assets, self.wanted]), np.empty(0, int)
        self.anchor[self.assets] = 0.0
        self._strips.append(part(runner, "gram", sums, 0))
        self._pull = np.zeros(len(self.anchor))
        if self.outside.any():
            pulls = runner.fetch(part(runner, "gram", sums, 1))
            self._pull = self.risk.product_of(pulls, self.outside[None])[0]

    def solve(self, request: Request, places: list[int], earlier: list[Solved]) -> list[Solved]:
        """Solve the goals at these places over the set. `earlier` are the points so far, if any."""
        (asked, found), self.solved_early = self.solved_early, (None, None)
        if asked is not request or found is None:
            with self.risk.runner.stage("solve"):
                function, inputs = self.solving(request, places, earlier)
                found = self.risk.runner.solve("solve", function, *inputs)
        found = list(map(self._widened, found))
        if places[0] == 0:
            self._start = found[0].start
        return found

    def solving(self, request: Request, places: list[int], earlier: list[Solved]) -> Call:
        """The work of `solve`, for a task to do."""
        goals = request.goals if places[0] == 0 else [earlier[place].goal for place in places]
        start = earlier[places[0]].start if places[0] else self._start
        # Tighter, to leave the assets outside their share of the tolerance.
        narrowed = Request(self._restricted(request), goals, request.tolerance / 2, request.options)
        pull, constant = self._pull[self.assets], float(self.outside @ self._pull)
        return solving_call(
            *(self.risk.runner, narrowed, self.risk.block(self.assets, self._strips)),
            partial(RiskFunction, pull=pull, constant=constant),
            start and start._replace(x=start.x[self.assets]),
        )

    def want_violators(
        self, mandate: Mandate, unproven: list[Solved], takes_previous: bool
    ) -> bool:
        """Ask for the assets outside whose reduced costs say that they would help, if any do."""
        costs = screen.entry_costs(mandate, self.risk.variances, unproven)
        # A cap on trades moves the bounds with the weights before, perhaps past the anchor.
        costs[(self.anchor < mandate.lower) | (self.anchor > mandate.upper)] = -np.inf
        costs[self.assets] = np.inf
        if costs.min() >= 0 and unproven[0].goal.kind in ("return", "sharpe"):
            # The search for a return weight stopped at the highest return that these assets have.
            costs[mandate.best.x != self.anchor] = -np.inf
            costs[self.assets] = np.inf
        if violators := int((costs < 0).sum()):
            if takes_previous:
                costs[mandate.previous != 0] = -np.inf
            count = min(2 * violators, len(self.assets)) + screen.LATER_SPARE
            self.wanted = screen.cheapest(costs, self.assets, count)
        return bool(violators)

    def _restricted(self, request: Request) -> Mandate:
        """Raises `Infeasible` if the mandate has changed so that these assets cannot meet it."""
        mandate = request.mandate.restricted(self.assets, self.anchor)
        start, target = self._start, request.goals[0].target
        if start is None or request.mandate.allows(start.x, target):
            return mandate
        if not mandate.allows(mandate.best.x, target):
            raise Infeasible("the working set cannot reach the target")
        return mandate

    def _widened(self, solved: Solved) -> Solved:
        """The point in the universe's order."""
        x, product = self.anchor.copy(), np.zeros(len(self.anchor))
        x[self.assets], product[self.assets] = solved.x, solved.at.product
        return replace(solved, at=replace(solved.at, x=x, product=product))
