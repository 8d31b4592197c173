"""The working set: the assets whose exact covariance is formed, widened until it is enough."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from mvdask.estimation.first_pass import part
from mvdask.estimation.risk_model import PanelRisk
from mvdask.methods.exact import screen
from mvdask.methods.interface import certify, solve_on_worker
from mvdask.solver.certificate import Solved
from mvdask.solver.linear import Infeasible
from mvdask.solver.mandate import Mandate
from mvdask.solver.npga.minimise import Check
from mvdask.solver.objectives import Request
from mvdask.solver.tracking import RiskFunction
from mvdask.stream.gram import Gram
from mvdask.stream.overlap import shared_grams
from mvdask.stream.product import ProductSums
from mvdask.stream.reduction import Combined
from mvdask.stream.windows import fold_windows


class WorkingSet:
    """Assets whose exact covariance is on the workers. All the goals of a window share them.

    Every other asset is held where `anchor` has it.
    """

    def __init__(
        self, risk: PanelRisk, wanted: np.ndarray, start: np.ndarray | None, return_weight: float
    ) -> None:
        self.risk, count = risk, len(risk.variances)
        self.assets = np.empty(0, int)
        # The assets that the next pass is to add.
        self.wanted = wanted
        self.request: Request | None = None
        # One for each goal, over all the assets, and the places of those not yet proven.
        self.points: list[Solved] = []
        self.open: list[int] = []
        self.anchor = np.zeros(count) if start is None else start.copy()
        self._start, self._return_weight = start, return_weight
        self._strips: list[Delayed] = []
        # The active weights of the assets outside, and Σ times them.
        self.outside, self._pull = np.zeros(count), np.zeros(count)

    @property
    def size(self) -> int:
        return len(self.assets) + len(self.wanted)

    @property
    def latest(self) -> np.ndarray | None:
        """The best weights so far for the first goal."""
        return self.points[0].x if self.points else self._start

    def gram_pass(self, benchmark: np.ndarray) -> Combined:
        """The new rows of the covariance, and its product with the weights left outside."""
        sample, assets = self.risk.sample, np.concatenate([self.assets, self.wanted])
        self.outside = self.anchor - benchmark
        self.outside[assets] = 0.0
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

    def solve(self, request: Request) -> None:
        """Solve the open goals over the working set. Their gaps are that set's until certified."""
        if request is not self.request or 0 in self.open:
            # The later goals are set by the first one's answer.
            self.open, goals = list(range(len(request.goals))), request.goals
        else:
            goals = [self.points[place].goal for place in self.open]
        # Tighter, to leave the assets outside their share of the tolerance.
        narrowed = Request(self._restricted(request), goals, request.tolerance / 2, request.options)
        pull, constant = self._pull[self.assets], float(self.outside @ self._pull)
        start = self.points[self.open[0]].x if self.points else self._start
        found = solve_on_worker(
            *(self.risk.runner, "solve", narrowed, self.risk.block(self.assets, self._strips)),
            partial(RiskFunction, pull=pull, constant=constant),
            None if start is None else start[self.assets],
            self._return_weight,
        )
        widened = dict(zip(self.open, map(self._widened, self.open, found), strict=True))
        self.points = list((dict(enumerate(self.points)) | widened).values())
        self.request, self._return_weight = request, found[0].return_weight
        if len(self.assets) == len(self.anchor):
            self.open = []

    def active_weights(self) -> np.ndarray:
        assert self.request
        weights = np.stack([self.points[place].x for place in self.open])
        return weights - self.request.mandate.benchmark

    def certify(self, sums: ProductSums, takes_previous: bool) -> None:
        """Prove the open goals over all assets, and choose more assets for those that fail."""
        assert self.request
        mandate, tolerance, still_open = self.request.mandate, self.request.tolerance, []
        products = self.risk.product_of(sums, self.active_weights())
        for place, product in zip(self.open, products, strict=True):
            local = self.points[place]
            point = certify(self.risk, mandate, local, product)
            check = Check(point.iterations, point.at.variance, point.gap, np.nan)
            self.points[place] = replace(point, history=[*point.history, check])
            gave_up = local.goal.kind == "risk" and local.gap > tolerance
            if point.gap > tolerance and not gave_up:
                still_open.append(place)
        self.open = still_open
        if self.open:
            self._want_violators(mandate, takes_previous)

    def _want_violators(self, mandate: Mandate, takes_previous: bool) -> None:
        """A violator is an asset outside whose reduced cost says that it would improve the goal."""
        unproven = [self.points[place] for place in self.open]
        costs = screen.entry_costs(self.risk, mandate, unproven)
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
        else:
            self.open = []

    def _restricted(self, request: Request) -> Mandate:
        """Raises `Infeasible` if the mandate has changed so that these assets cannot meet it."""
        mandate = request.mandate.restricted(self.assets, self.anchor)
        start, target = self.latest, request.goals[0].target
        if start is None or request.mandate.allows(start, target):
            return mandate
        if not mandate.allows(mandate.best.x, target):
            raise Infeasible("the working set cannot reach the target")
        return mandate

    def _widened(self, place: int, solved: Solved) -> Solved:
        """The point in the universe's order, with the history of the rounds before it."""
        x, product = self.anchor.copy(), np.zeros(len(self.anchor))
        x[self.assets], product[self.assets] = solved.x, solved.at.product
        earlier = self.points[place] if self.points else replace(solved, iterations=0, history=[])
        later = [c._replace(iteration=earlier.iterations + c.iteration) for c in solved.history]
        return replace(
            solved,
            at=replace(solved.at, x=x, product=product),
            iterations=earlier.iterations + solved.iterations,
            history=earlier.history + later,
        )


def extend_all(sets: list[WorkingSet], requests: list[Request]) -> None:
    """One pass that adds the wanted assets to each window's working set."""
    growing = {
        each: each.gram_pass(request.mandate.benchmark)
        for each, request in zip(sets, requests, strict=False)
        if len(each.wanted)
    }
    if not growing:
        return
    runner, sources = sets[0].risk.runner, [each.risk.sample.source for each in growing]
    sums = None
    if len(growing) > 1 and not any(len(each.assets) or each.outside.any() for each in growing):
        columns = [each.risk.sample.universe.columns[each.wanted] for each in growing]
        sums = shared_grams(runner, sources, columns)
    sums = sums or fold_windows(runner, "gram", sources, list(growing.values()))
    for each, result in zip(growing, sums, strict=True):
        each.extend(result)


def certify_all(sets: list[WorkingSet], takes_previous: bool = False) -> None:
    """One pass that certifies each window's open goals."""
    if not (sets := [each for each in sets if each.open]):
        return
    runner, sources = sets[0].risk.runner, [each.risk.sample.source for each in sets]
    passes = [each.risk.sample.product_pass(each.active_weights()) for each in sets]
    sums = runner.fetch_all(fold_windows(runner, "certify", sources, passes))
    for each, result in zip(sets, sums, strict=True):
        each.certify(result, takes_previous)
