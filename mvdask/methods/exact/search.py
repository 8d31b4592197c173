"""A window's goals on their way to a proof, by whichever route is estimated to cost least."""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from mvdask.estimation.risk_model import PanelRisk
from mvdask.methods.exact import screen
from mvdask.methods.exact.products import Products
from mvdask.methods.exact.route_costs import RouteCosts
from mvdask.methods.exact.working_set import WorkingSet
from mvdask.methods.interface import Answer, Guide, certify
from mvdask.solver.certificate import Solved
from mvdask.solver.npga.minimise import Check
from mvdask.solver.objectives import Request
from mvdask.stream.overlap import shared_grams
from mvdask.stream.product import MOST_FUSED, Product
from mvdask.stream.reduction import Combined, Partials
from mvdask.stream.window_products import window_products
from mvdask.stream.windows import fold_windows

logger = logging.getLogger("mvdask")


class Search(ABC):
    """One window's goals on their way to a proof. It asks for passes, and absorbs their sums."""

    risk: PanelRisk
    request: Request
    # One for each goal, over all the assets, and the places of those not yet proven.
    points: list[Solved]
    open: list[int]
    route: WorkingSet | Products | None = None

    @property
    def answer(self) -> Answer:
        return Answer(self.points)

    @property
    @abstractmethod
    def latest(self) -> np.ndarray | None:
        """The best weights so far for the first goal."""

    @abstractmethod
    def solve(self, request: Request) -> None:
        """Take the open goals as far as can be done with no pass."""

    @abstractmethod
    def active_weights(self) -> np.ndarray:
        """The portfolios, a row each, whose products with Σ the search wants next."""

    def refining_pass(self) -> list[Product]:
        """Any other products that it wants from that pass."""
        return self.route.refining_pass() if isinstance(self.route, Products) else []

    @abstractmethod
    def certify(self, sums: Partials, takes_previous: bool) -> None:
        """Prove the open goals over all assets, and choose the next step for those that fail."""


class OptimumSearch(Search):
    """Finds and certifies one window's optimum, by a working set or by products.

    `is_shared` says that other windows take the same passes. `screened` is the result of the
    request's screen, if that has been made.
    """

    route: WorkingSet | Products

    def __init__(
        self,
        risk: PanelRisk,
        request: Request,
        is_shared: bool = False,
        guide: Guide | None = None,
        screened: list[Solved] | None = None,
    ) -> None:
        self.risk, self.request, self._is_shared = risk, request, is_shared
        self.points, self.open = [], list(range(len(request.goals)))
        self._has_left_products = False
        with risk.runner.stage("screen"):
            self._model = guide.model if guide else risk.approximation()
            self._is_measured = guide.is_measured if guide else risk.is_measured
            self._guesses = list[Solved]()
            if self._model is None:
                self.route = WorkingSet(risk, np.arange(len(risk.variances)), None)
                return
            self.route = route = Products(risk, self._model, self._is_measured)
            if guide:
                self._guesses = route.start_near(request, guide.points)
            else:
                self._guesses = screened or risk.runner.compute(
                    "screen", partial(screen.screen, self._model, request)
                )
        self._choose_from_products(self._guesses)

    @property
    def answer(self) -> Answer:
        guide = Guide(self._model, self._is_measured, self.points)
        if isinstance(self.route, Products):
            guide = Guide(self.route.model, self.route.is_measured, self.points)
        return Answer(self.points, guide=guide)

    @property
    def latest(self) -> np.ndarray | None:
        return next((point.x for point in self.points or self._guesses), None)

    def solve(self, request: Request) -> None:
        if request is not self.request or 0 in self.open:
            # The later goals are set by the first one's answer.
            self.request, self.open = request, list(range(len(request.goals)))
        found = self.route.solve(request, self.open, self.points or self._guesses)
        points = dict(zip(self.open, map(self._with_history, self.open, found), strict=True))
        self.points = list((dict(enumerate(self.points)) | points).values())
        if isinstance(self.route, WorkingSet) and self.route.has_all:
            self.open = []

    def certify(self, sums: Partials, takes_previous: bool) -> None:
        mandate, tolerance, route = self.request.mandate, self.request.tolerance, self.route
        products, taken = self.risk.product_of(sums.parts[0], self.active_weights()), self.open
        self.open = []
        for place, product in zip(taken, products, strict=True):
            local = self.points[place]
            point = certify(self.risk, mandate, local, product)
            check = Check(point.iterations, point.at.variance, point.gap, np.nan)
            self.points[place] = replace(point, history=[*point.history, check])
            gave_up = local.goal.kind == "risk" and local.gap > tolerance
            if point.gap > tolerance and not (gave_up and isinstance(route, WorkingSet)):
                self.open.append(place)
        if isinstance(route, WorkingSet):
            self._after_gram(route, takes_previous)
            return
        if route.wants_refining:
            route.refine(sums.parts[1])
        route.learn(mandate.benchmark, {place: self.points[place] for place in taken})
        steps = max(self.points[place].iterations for place in taken)
        if steps >= self.request.options.max_iterations:
            self.open = []
        if self.open:
            self.open = list(range(len(self.points))) if 0 in self.open else self.open
            self._choose_from_products(route.solve(self.request, self.open, self.points))

    def _after_gram(self, route: WorkingSet, takes_previous: bool) -> None:
        """Grow the working set, or change to products if that now costs less."""
        mandate, unproven = self.request.mandate, {p: self.points[p] for p in self.open}
        points = list(unproven.values())
        if not (points and route.want_violators(mandate, points, takes_previous)):
            self.open = []
            return
        costs = self._costs()
        gram, products = costs.gram(route.size, len(route.assets)), math.inf
        if not self._has_left_products:
            products = costs.products(self._free(points))
        if self._model and (gram > products or gram == math.inf):
            self._tell("changing to products, as %s assets would be needed", f"{route.size:,}")
            self.route = Products(self.risk, self._model, self._is_measured)
            self.route.choose()
            self.route.learn(mandate.benchmark, unproven)

    def _choose_from_products(self, guesses: list[Solved]) -> None:
        """Go on with products, or form the covariance of the assets that `guesses` point to."""
        route, costs = self.route, self._costs()
        assert isinstance(route, Products)
        assets = self._assets(guesses, screen.CORRECTED_SPARE)
        gram = math.inf if self._has_left_products else costs.gram(len(assets))
        if route.is_chosen:
            # Products are under way, so only their measured rate can end them.
            rates = filter(None, map(route.progress, self.open))
            products = max((costs.remaining(*rate) for rate in rates), default=0.0)
            if all(map(route.has_stalled, self.open)):
                products, self.open = math.inf, self.open if gram < math.inf else []
        else:
            free = self._free(guesses)
            products = costs.products(free)
            if not route.passes:
                # One product corrects the sketch's ranking, so that fewer spare assets are enough.
                corrected, assets = costs.product + gram, self._assets(guesses, screen.FIRST_SPARE)
                gram = costs.gram(len(assets))
                if corrected < min(gram, products):
                    return
            if products <= gram:
                self._tell("solving by products, as about %s weights are free", f"{free:,}")
                route.choose()
        if gram < products:
            self._tell("forming the covariance of %s assets", f"{len(assets):,}")
            self._has_left_products = route.is_chosen
            self.route = WorkingSet(self.risk, assets, guesses[0].start)
            if self.points:
                # One anchor serves all the goals, so all are solved again.
                self.open = list(range(len(self.points)))

    def _assets(self, guesses: list[Solved], spare: int) -> np.ndarray:
        # Windows share a Gram pass best if nothing is held outside their working sets.
        proven = [point for place, point in enumerate(self.points) if place not in self.open]
        mandate, variances = self.request.mandate, self.risk.variances
        assets = screen.choose_assets(mandate, variances, guesses + proven, spare, self._is_shared)
        # A frozen asset's weight follows the window before, so it cannot be anchored outside.
        return np.union1d(assets, np.flatnonzero(self.risk.sample.universe.is_frozen))

    def _free(self, points: list[Solved]) -> int:
        return max(int(screen.is_free(self.request.mandate, point.x).sum()) for point in points)

    def _costs(self) -> RouteCosts:
        return RouteCosts(self.risk, len(self.open), self.request.tolerance)

    def _tell(self, message: str, *figures: str) -> None:
        # A backtest would say it for every window.
        logger.log(
            logging.DEBUG if self._is_shared or self.risk.runner.is_in_team else logging.INFO,
            message,
            *figures,
        )

    def active_weights(self) -> np.ndarray:
        weights = np.stack([self.points[place].x for place in self.open])
        return weights - self.request.mandate.benchmark

    def _with_history(self, place: int, solved: Solved) -> Solved:
        """The point, with the iterations and the checks of the rounds before it."""
        earlier = self.points[place] if self.points else replace(solved, iterations=0, history=[])
        # A step on the model is one iteration, and its own checks say nothing of Σ.
        if isinstance(self.route, Products):
            solved = replace(solved, iterations=1, history=[])
        later = [c._replace(iteration=earlier.iterations + c.iteration) for c in solved.history]
        iterations = earlier.iterations + solved.iterations
        return replace(solved, iterations=iterations, history=earlier.history + later)


def growing_sets(searches: list[Search]) -> dict[WorkingSet, Search]:
    """The working sets that want more assets."""
    routes = ((each.route, each) for each in searches)
    return {r: each for r, each in routes if isinstance(r, WorkingSet) and len(r.wanted)}


def extend_all(searches: list[Search]) -> None:
    """One pass that adds the wanted assets to each window's working set, if any wants some."""
    growing = {
        route: route.gram_pass(search.request.mandate.benchmark)
        for route, search in growing_sets(searches).items()
    }
    if not growing:
        return
    runner, sources = searches[0].risk.runner, [each.risk.sample.source for each in growing]
    sums = None
    if len(growing) > 1 and not any(len(each.assets) or each.outside.any() for each in growing):
        columns = [each.risk.sample.universe.columns[each.wanted] for each in growing]
        sums = shared_grams(runner, sources, columns)
    sums = sums or fold_windows(runner, "gram", sources, list(growing.values()))
    for each, result in zip(growing, sums, strict=True):
        each.extend(result)


def products_for(searches: list[Search]) -> list[tuple[Search, Partials]]:
    """Take one pass for the products that the open searches want, and pair each with its sums."""
    if not (searches := [each for each in searches if each.open]):
        return []
    runner, samples = searches[0].risk.runner, [each.risk.sample for each in searches]
    products = [each.risk.sample.product_pass(each.active_weights()) for each in searches]
    refining = [each.refining_pass() for each in searches]
    sources = [sample.source for sample in samples]
    overlap = sum(each.periods for each in sources) / (sources[-1].stop - sources[0].offset)
    if overlap > MOST_FUSED and not any(refining):
        found = window_products(runner, "certify", sources, products)
        return [(each, Partials((sums,))) for each, sums in zip(searches, found, strict=True)]
    passes = [Combined(one, *more) for one, more in zip(products, refining, strict=True)]
    sums = fold_windows(runner, "certify", sources, passes)
    return list(zip(searches, runner.fetch_all(sums), strict=True))
