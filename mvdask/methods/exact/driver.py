"""Drives searches to their proofs, one window's or many, in passes that they share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from mvdask.errors import InputError
from mvdask.estimation.first_pass import gram_model_bytes
from mvdask.estimation.risk_model import PanelRisk, RiskModel, approximate_together
from mvdask.methods.exact import screen
from mvdask.methods.exact.parity import ParitySearch
from mvdask.methods.exact.recall import recalled_search, remember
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
from mvdask.runtime.side_by_side import Call, attempted, side_by_side
from mvdask.solver.certificate import Solved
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
    earlier, is_shared = None, len(risks) > 1
    panels = [risk for risk in risks if isinstance(risk, PanelRisk)]
    assert len(panels) == len(risks)
    if is_shared:
        approximate_together(panels)
    screened = _screens(panels, build_request) if is_shared and not is_chained else {}
    for place, risk in enumerate(panels):
        with _or_left_out(searches, place):
            request = build_request(place, earlier)
            searches.append(search_for(risk, request, is_shared, screened.get(place)))
        if place == len(searches):
            break
        if is_chained and (earlier := searches[-1].latest) is None:
            # Any feasible weights will do for the next window's request, until these are solved.
            earlier = searches[-1].request.mandate.best.x
    solve = partial(_solve_in_order, build_request, is_chained)
    drive(searches, _WindowPasses(searches, is_chained), solve)
    if not is_shared:
        remember(searches[0])
    return [each.answer for each in searches]


def search_for(
    risk: PanelRisk, request: Request, is_shared: bool, screened: list[Solved] | None = None
) -> Search:
    """Start the search that suits the request. `is_shared`: other windows take the same passes."""
    if request.is_parity and risk.sample.sums.sketch is not None:
        return ParitySearch(risk, request)
    recalled = None if is_shared else recalled_search(risk, request)
    return recalled or OptimumSearch(risk, request, is_shared, screened=screened)


def _screens(risks: list[PanelRisk], build_request: BuildRequest) -> dict[int, list[Solved] | None]:
    """Screen the windows side by side, as if none of the later ones carried a halted asset."""
    calls, memory = {}, 0
    with suppress(InputError):
        for place, risk in enumerate(risks):
            request = build_request(place, None)
            if (model := risk.approximation()) and not request.is_parity:
                calls[place] = attempted(Call(partial(screen.screen, model, request)), InputError)
                memory = max(memory, 5 * model.rows.nbytes)
    found = side_by_side(risks[0].runner, "screen", list(calls.values()), memory) if calls else []
    return dict(zip(calls, found, strict=True))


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


def _solve_early(build_request: BuildRequest, searches: list[Search]) -> None:
    """Solve side by side on the working sets of the open windows that carry no halted asset."""
    calls = {}
    with suppress(InputError):
        for place, each in enumerate(searches):
            request = build_request(place, searches[place - 1].latest if place else None)
            is_settled = place == 0 or not request.mandate.previous.any()
            if each.open and is_settled and isinstance(route := each.route, WorkingSet):
                # A backtest has one goal, so there are no earlier points to start from.
                with suppress(Infeasible):
                    calls[route] = request, route.solving(request, [0], [])
    if len(calls) > 1:
        memory = gram_model_bytes(max(route.size for route in calls))
        attempts = [attempted(call, InputError, Infeasible) for _, call in calls.values()]
        found = side_by_side(searches[0].risk.runner, "solve", attempts, memory)
        for (route, (request, _)), points in zip(calls.items(), found, strict=True):
            route.solved_early = request, points


def _solve_in_order(
    build_request: BuildRequest, is_chained: bool, searches: list[Search]
) -> list[Search]:
    """Solve the windows that are open or whose request has changed, and return them."""
    if len(searches) > 1 and not is_chained:
        _solve_early(build_request, searches)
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
