"""`exact` for the windows of a backtest, which share each pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mvdask.errors import InputError
from mvdask.estimation.first_pass import gram_model_bytes
from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.methods.exact import screen
from mvdask.methods.exact.parity import solve_by_products
from mvdask.methods.exact.search import Search, certify_all, extend_all, growing_sets
from mvdask.methods.exact.working_set import WorkingSet
from mvdask.methods.interface import Answer
from mvdask.runtime.memory import Need
from mvdask.solver.linear import Infeasible
from mvdask.solver.objectives import Request
from mvdask.stream.gram import Gram
from mvdask.stream.reduction import Combined
from mvdask.stream.windows import windows_need

# Gives a window's request, from its place and the weights found for the window before it. It
# returns the same object for as long as nothing that the request depends on changes.
BuildRequest = Callable[[int, np.ndarray | None], Request]


def solve_windows(
    risks: list[RiskModel], build_request: BuildRequest, is_chained: bool
) -> list[Answer]:
    """Answers for the first window and as many more as can share its passes.

    A later window is left out, with those after it, if memory is short or its request is refused:
    that may be the fault of the unproven weights before it. `is_chained` says that each request
    depends on those weights.
    """
    sketched = [r for r in risks if isinstance(r, PanelRisk) and r.sample.sums.sketch is not None]
    if sketched and build_request(0, None).is_parity:
        return solve_by_products(sketched, build_request)
    searches: list[Search] = []
    earlier = None
    for place, risk in enumerate(risks):
        assert isinstance(risk, PanelRisk)
        try:
            searches.append(Search(risk, build_request(place, earlier), len(risks) > 1))
        except InputError:
            if place == 0:
                raise
            break
        if (earlier := searches[-1].latest) is None and is_chained:
            # Any feasible weights will do for the next window's request, until these are solved.
            earlier = searches[-1].request.mandate.best.x
    while any(each.open for each in searches):
        if is_chained:
            _inherit(searches)
        while len(searches) > 1 and not _fit_together(searches):
            searches.pop()
        extend_all(searches)
        certify_all(_solve_in_order(searches, build_request), is_chained)
    return [each.answer for each in searches]


def _inherit(searches: list[Search]) -> None:
    """A window starts from what the one before it holds, so a new set takes that one's assets."""
    fresh = [each for each in growing_sets(searches) if not len(each.assets)]
    for before, each in reversed(list(pairwise(fresh))):
        taken = before.risk.sample.universe.columns[before.wanted]
        shared = np.flatnonzero(np.isin(each.risk.sample.universe.columns, taken))
        each.wanted = np.union1d(each.wanted, shared)


def _solve_in_order(searches: list[Search], build_request: BuildRequest) -> list[Search]:
    """Solve the windows that are open or whose request has changed, and return them."""
    solved = []
    for place, each in enumerate(searches):
        try:
            request = build_request(place, searches[place - 1].latest if place else None)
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
        except InputError:
            if place == 0:
                raise
            del searches[place:]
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
