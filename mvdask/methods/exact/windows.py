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
from mvdask.methods.exact.method import stream_instead
from mvdask.methods.exact.working_set import WorkingSet, certify_all, extend_all
from mvdask.methods.interface import Answer
from mvdask.runtime.memory import Need
from mvdask.solver.linear import Infeasible
from mvdask.solver.objectives import Request
from mvdask.stream.gram import Gram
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
    sets: list[WorkingSet] = []
    requests: list[Request] = []
    for place, risk in enumerate(risks):
        assert isinstance(risk, PanelRisk)
        try:
            requests.append(request := build_request(place, sets[-1].latest if sets else None))
            # Windows share a Gram pass best if nothing is held outside their working sets.
            assets, start, return_weight = screen.choose_assets(risk, request, len(risks) > 1)
        except InputError:
            if place == 0:
                raise
            break
        # A frozen asset's weight follows the window before, so it cannot be anchored outside.
        assets = np.append(
            assets, np.setdiff1d(np.flatnonzero(risk.sample.universe.is_frozen), assets)
        )
        if start is None and is_chained:
            # Any feasible weights will do for the next window's request, until these are solved.
            start = request.mandate.best.x
        sets.append(WorkingSet(risk, assets, start, return_weight))
    if is_chained:
        _inherit(sets)
    while any(len(each.wanted) for each in sets):
        if len(sets[0].wanted) and not sets[0].risk.sample.gram_fits(sets[0].size):
            return [stream_instead(sets[0], requests[0])]
        while len(sets) > 1 and not _fit_together(sets):
            sets.pop()
        extend_all(sets, requests)
        certify_all(_solve_in_order(sets, requests, build_request), is_chained)
    return [Answer(each.points) for each in sets]


def _inherit(sets: list[WorkingSet]) -> None:
    """A window starts from what the one before it holds, so it takes that one's assets too."""
    for before, each in reversed(list(pairwise(sets))):
        taken = before.risk.sample.universe.columns[before.wanted]
        shared = np.flatnonzero(np.isin(each.risk.sample.universe.columns, taken))
        each.wanted = np.union1d(each.wanted, shared)


def _solve_in_order(
    sets: list[WorkingSet], requests: list[Request], build_request: BuildRequest
) -> list[WorkingSet]:
    """Solve the windows that are open or whose request has changed, and return them."""
    solved = []
    for place, each in enumerate(sets):
        try:
            earlier = sets[place - 1].latest if place else None
            request = requests[place] = build_request(place, earlier)
            if each.open or request is not each.request:
                each.solve(request)
                solved.append(each)
        except Infeasible:
            needed = np.flatnonzero(screen.may_change(request.mandate, request.mandate.best.x))
            each.wanted, each.request = np.setdiff1d(needed, each.assets), None
            if len(each.wanted) == 0:
                raise
        except InputError:
            if place == 0:
                raise
            del sets[place:]
    return solved


def _fit_together(sets: list[WorkingSet]) -> bool:
    runner, sizes = sets[0].risk.runner, [each.size for each in sets]
    sources, grams = [each.risk.sample.source for each in sets], [Gram(np.arange(n)) for n in sizes]
    kept = sum(8 * size**2 for size in sizes) + gram_model_bytes(max(sizes))
    folding = windows_need("the windows' covariances", sources, grams)
    model = Need("", "", once=kept, device_once=gram_model_bytes(max(sizes)))
    return replace(folding, once=kept).fits(runner.workers) and model.fits([runner.solver])
