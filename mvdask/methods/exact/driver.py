"""Drives searches to their proofs, one window's or many, in passes that they share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from mvdask.errors import InputError
from mvdask.estimation.first_pass import gram_model_bytes
from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.methods.exact import screen
from mvdask.methods.exact.parity import ParitySearch
from mvdask.methods.exact.search import (
    OptimumSearch,
    Search,
    extend_all,
    growing_sets,
    products_for,
)
from mvdask.methods.exact.working_set import WorkingSet
from mvdask.methods.interface import Answer, BuildRequest
from mvdask.runtime.memory import Need
from mvdask.solver.linear import Infeasible
from mvdask.solver.objectives import Request
from mvdask.stream.gram import Gram
from mvdask.stream.reduction import Combined
from mvdask.stream.windows import windows_need


class Passes(Protocol):
    """Takes the passes that some searches want, with each bar read once for them all."""

    def extend(self, searches: list[Search]) -> None:
        """Add to each working set the assets that it wants."""

    def certify(self, searches: list[Search]) -> None:
        """Give each open search its products, which prove its answer or guide its next step."""


def drive(
    searches: list[Search], passes: Passes, solve: Callable[[list[Search]], list[Search]]
) -> None:
    """Take passes until every search is closed. `solve` steps them, and returns those moved."""
    while any(each.open for each in searches):
        passes.extend(searches)
        passes.certify(solve(searches))


def solve_windows(
    risks: Sequence[RiskModel], build_request: BuildRequest, is_chained: bool = False
) -> list[Answer]:
    """Solve the first window, and as many more as can share its passes.

    A later window is left out, with those after it, if memory is short or its request is refused:
    that may be the fault of the unproven weights before it. `is_chained` says that each request
    depends on those weights.
    """
    searches: list[Search] = []
    earlier = None
    for place, risk in enumerate(risks):
        assert isinstance(risk, PanelRisk)
        with _or_left_out(searches, place):
            searches.append(search_for(risk, build_request(place, earlier), len(risks) > 1))
        if place == len(searches):
            break
        if (earlier := searches[-1].latest) is None and is_chained:
            # Any feasible weights will do for the next window's request, until these are solved.
            earlier = searches[-1].request.mandate.best.x
    drive(searches, _WindowPasses(searches, is_chained), partial(_solve_in_order, build_request))
    return [each.answer for each in searches]


def search_for(risk: PanelRisk, request: Request, is_shared: bool) -> Search:
    """Start the search that suits the request. `is_shared`: other windows take the same passes."""
    if request.is_parity and risk.sample.sums.sketch is not None:
        return ParitySearch(risk, request)
    return OptimumSearch(risk, request, is_shared)


@dataclass
class _WindowPasses:
    searches: list[Search]
    is_chained: bool

    def extend(self, searches: list[Search]) -> None:
        if self.is_chained:
            _inherit(searches)
        while len(searches) > 1 and not _fit_together(searches):
            searches.pop()
        extend_all(searches)

    def certify(self, searches: list[Search]) -> None:
        for each, sums in products_for(searches):
            if each in self.searches:
                with _or_left_out(self.searches, self.searches.index(each)):
                    each.certify(sums, self.is_chained)


@contextmanager
def _or_left_out(searches: list[Search], place: int) -> Iterator[None]:
    """Drop a later window that is refused, with those after it. Its own batch will say why."""
    try:
        yield
    except InputError:
        if place == 0:
            raise
        del searches[place:]


def _inherit(searches: list[Search]) -> None:
    """Give each new working set the assets of the one before, whose holdings it starts from."""
    fresh = [each for each in growing_sets(searches) if not len(each.assets)]
    for before, each in reversed(list(pairwise(fresh))):
        taken = before.risk.sample.universe.columns[before.wanted]
        shared = np.flatnonzero(np.isin(each.risk.sample.universe.columns, taken))
        each.wanted = np.union1d(each.wanted, shared)


def _solve_in_order(build_request: BuildRequest, searches: list[Search]) -> list[Search]:
    """Solve the windows that are open or whose request has changed, and return them."""
    solved = []
    for place, each in enumerate(searches):
        with _or_left_out(searches, place):
            request = build_request(place, searches[place - 1].latest if place else None)
            try:
                if each.open or request is not each.request:
                    each.solve(request)
                    solved.append(each)
            except Infeasible:
                if not isinstance(route := each.route, WorkingSet):
                    raise
                needed = np.flatnonzero(screen.may_change(request.mandate, request.mandate.best.x))
                route.wanted = np.setdiff1d(needed, route.assets)
                if len(route.wanted) == 0:
                    raise
    return solved


def _fit_together(searches: list[Search]) -> bool:
    sets = [each.route for each in searches if isinstance(each.route, WorkingSet)]
    runner, sources = searches[0].risk.runner, [each.risk.sample.source for each in searches]
    products = [Combined(*each.refining_pass()) for each in searches]
    if not windows_need("the windows' products", sources, products).fits(runner.workers):
        return False
    if not sets:
        return True
    sources, sizes = [each.risk.sample.source for each in sets], [each.size for each in sets]
    kept = sum(8 * size**2 for size in sizes) + gram_model_bytes(max(sizes))
    folding = windows_need("the windows' covariances", sources, [Gram(np.arange(n)) for n in sizes])
    model = Need("", "", once=kept, device_once=gram_model_bytes(max(sizes)))
    return replace(folding, once=kept).fits(runner.workers) and model.fits([runner.solver])
