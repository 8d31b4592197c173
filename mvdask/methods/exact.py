"""The `exact` method: screen with the sketch, solve a working set, and certify over all assets.

One loop serves a portfolio, a frontier's goals in one window, and a backtest's many windows.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.errors import InputError
from mvdask.estimation.first_pass import Scan, gram_model_bytes
from mvdask.methods.full import solve_streamed
from mvdask.methods.interface import Answer, solve_on_worker
from mvdask.methods.working_set import WorkingSet
from mvdask.risk.covariance import DenseCovariance
from mvdask.risk.screening import screening_model
from mvdask.runtime.memory import Need
from mvdask.solver.feasible import Feasible
from mvdask.solver.linear import Infeasible
from mvdask.solver.mandate import Mandate
from mvdask.solver.npga.polish import free_assets
from mvdask.solver.objectives import Solved, move_costs
from mvdask.solver.options import SolverOptions
from mvdask.solver.solve import Request
from mvdask.solver.tracking import Risk
from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.overlap import shared_grams
from mvdask.stream.sketch import SketchSums
from mvdask.stream.windows import fold_windows, windows_need

# The screen only ranks, so it need not converge far, or try every point of a frontier.
SCREEN_TOLERANCE = 1e-3
SCREEN_OPTIONS = SolverOptions(max_iterations=600)
SCREEN_GOALS = 7
SCREEN_BLOCK = 1400
# Assets taken beyond those that the screen holds, and beyond the violators of a later round.
# Fewer make the Gram pass quicker, but more often cost a second round of two passes.
FIRST_SPARE = 600
LATER_SPARE = 300
# Past this share of the assets, take them all and save the certifying pass.
MOST_OF = 0.8
logger = logging.getLogger("mvdask")

# A window's request, given its place and the weights found for the window before it. It is the
# same object for as long as nothing that it depends on changes.
Pose = Callable[[int, np.ndarray | None], Request]


def solve_exact(scan: Scan, request: Request) -> Answer:
    if scan.gram is None:
        return solve_windows([scan], lambda place, earlier: request)[0]
    pose = partial(_whole_risk, scan.universe.columns, scan.divisor, scan.ridge)
    return Answer(solve_on_worker(scan.runner, "solve", request, pose, scan.gram))


def solve_windows(scans: list[Scan], pose: Pose, is_chained: bool = False) -> list[Answer]:
    """Answers for the first window and as many more as can share its passes.

    A later window is left out, with those after it, if memory is short or its request is refused:
    that may be the fault of the unproven weights before it.
    """
    sets: list[WorkingSet] = []
    requests: list[Request] = []
    for place, scan in enumerate(scans):
        try:
            requests.append(pose(place, sets[-1].latest if sets else None))
            sets.append(_screened(scan, requests[-1], is_chained, len(scans) > 1))
        except InputError:
            if place == 0:
                raise
            break
    if is_chained:
        _inherit(sets)
    while any(len(each.wanted) for each in sets):
        if len(sets[0].wanted) and not scans[0].gram_fits(sets[0].size):
            logger.info("too many assets are held to form their covariance: streaming instead")
            return [solve_streamed(scans[0], requests[0], start=sets[0].latest)]
        while len(sets) > 1 and not _fit_together(sets):
            sets.pop()
        _extend(sets, requests)
        solved = _solve_in_order(sets, requests, pose)
        _certify([each for each in solved if each.open], is_chained)
    return [Answer(each.points) for each in sets]


def _screened(scan: Scan, request: Request, is_chained: bool, is_shared: bool) -> WorkingSet:
    mandate, everything = request.mandate, np.arange(len(scan.mean))
    if scan.sketch is None:
        # Any feasible weights will do to pose the next window, until these are solved.
        return WorkingSet(scan, everything, mandate.best.x if is_chained else None)
    # Closer together at a frontier's start, where most assets are held.
    places = np.ceil(np.linspace(0, 1, SCREEN_GOALS) ** 2 * (len(request.goals) - 1))
    goals = [request.goals[place] for place in np.unique(places).astype(int)]
    rough = Request(mandate, goals, SCREEN_TOLERANCE, SCREEN_OPTIONS)
    own = scan.kept * scan.sample_variances
    pose = partial(_screening_risk, scan.universe.columns, scan.source.divisor, own, scan.ridge)
    points = solve_on_worker(scan.runner, "screen", rough, pose, scan.sketch)
    first = points[0].x
    # Windows share a Gram pass best if nothing is held outside their working sets.
    is_held = _may_change(mandate, first) if is_shared else np.zeros(len(first), bool)
    box = Feasible(mandate.lower, mandate.upper, mandate.mean)
    for point in points:
        free = free_assets(point.x, box)
        is_held[free[(point.x[free] != 0) & (point.x[free] != mandate.previous[free])]] = True
        is_held |= point.x != first
    held = np.flatnonzero(is_held)
    spare = _best_ranked(_costs(scan, mandate, points), held, len(held) // 2 + FIRST_SPARE or 1)
    return WorkingSet(scan, np.concatenate([held, spare]), first, points[0].tilt)


def _may_change(mandate: Mandate, x: np.ndarray) -> np.ndarray:
    """The assets held in `x` or before it, beyond what their bounds require."""
    return (x != np.clip(0.0, mandate.lower, mandate.upper)) | (mandate.previous != 0)


def _inherit(sets: list[WorkingSet]) -> None:
    """A window starts from what the one before it holds, which is among the assets that it took."""
    for before, each in reversed(list(pairwise(sets))):
        taken = before.scan.universe.columns[before.wanted]
        shared = np.flatnonzero(np.isin(each.scan.universe.columns, taken))
        each.wanted = np.union1d(each.wanted, shared)


def _extend(sets: list[WorkingSet], requests: list[Request]) -> None:
    growing = {
        each: each.extension(request.mandate.benchmark)
        for each, request in zip(sets, requests, strict=False)
        if len(each.wanted)
    }
    if not growing:
        return
    runner, sources = sets[0].scan.runner, [each.scan.source for each in growing]
    sums = None
    if len(growing) > 1 and not any(len(each.assets) or each.has_pull for each in growing):
        columns = [each.scan.universe.columns[each.wanted] for each in growing]
        sums = shared_grams(runner, sources, columns)
    sums = sums or fold_windows(runner, "gram", sources, list(growing.values()))
    for each, result in zip(growing, sums, strict=True):
        each.extend(result)


def _solve_in_order(
    sets: list[WorkingSet], requests: list[Request], pose: Pose
) -> list[WorkingSet]:
    """Solve the windows that are open or whose request has changed, and return them."""
    solved = []
    for place, each in enumerate(sets):
        try:
            request = requests[place] = pose(place, sets[place - 1].latest if place else None)
            if each.open or request is not each.request:
                each.solve(request)
                solved.append(each)
        except Infeasible:
            mandate = request.mandate
            needed = np.flatnonzero(_may_change(mandate, mandate.best.x))
            each.wanted, each.request = np.setdiff1d(needed, each.assets), None
            if len(each.wanted) == 0:
                raise
        except InputError:
            if place == 0:
                raise
            del sets[place:]
    return solved


def _certify(sets: list[WorkingSet], is_chained: bool) -> None:
    if not sets:
        return
    runner, sources = sets[0].scan.runner, [each.scan.source for each in sets]
    sums = fold_windows(runner, "certify", sources, [each.certification() for each in sets])
    for each, result in zip(sets, runner.fetch_all(sums), strict=True):
        if not (unproven := each.judge(result)):
            continue
        assert each.request
        # The working set's own multipliers say which outsiders would improve on it.
        costs = _costs(each.scan, each.request.mandate, unproven)
        costs[each.assets] = np.inf
        if costs.min() >= 0 and unproven[0].goal.kind in ("return", "sharpe"):
            # The search for a tilt stopped at the highest return that these assets have.
            costs[each.request.mandate.best.x != each.anchor] = -np.inf
            costs[each.assets] = np.inf
        if violators := int((costs < 0).sum()):
            if is_chained:
                costs[each.request.mandate.previous != 0] = -np.inf
            count = min(2 * violators, len(each.assets)) + LATER_SPARE
            each.wanted = _best_ranked(costs, each.assets, count)
        else:
            each.open = []


def _costs(scan: Scan, mandate: Mandate, points: list[Solved]) -> np.ndarray:
    """What moving each asset would cost for its volatility and the portfolio's, at the least."""
    costs = [move_costs(mandate, point) / (point.at.variance**0.5 or 1.0) for point in points]
    return np.min(costs, axis=0) / np.sqrt(scan.variances)


def _best_ranked(costs: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
    """The `count` cheapest assets besides those `chosen`."""
    others = np.setdiff1d(np.arange(len(costs)), chosen)
    if len(chosen) + count >= MOST_OF * len(costs):
        return others
    return np.sort(others[np.argsort(costs[others], kind="stable")[:count]])


def _fit_together(sets: list[WorkingSet]) -> bool:
    runner, sizes = sets[0].scan.runner, [each.size for each in sets]
    grams = [Gram(np.arange(size)) for size in sizes]
    kept = sum(8 * size**2 for size in sizes) + gram_model_bytes(max(sizes))
    folding = windows_need("the windows' covariances", [each.scan.source for each in sets], grams)
    model = Need("", "", once=kept, device_once=gram_model_bytes(max(sizes)))
    return replace(folding, once=kept).fits(runner.workers) and model.fits([runner.solver])


def _whole_risk(
    columns: np.ndarray, divisor: float, ridge: float, backend: Backend, gram: GramSums
) -> Risk:
    matrix = gram.cross.take(columns, axis=0).take(columns, axis=1) / divisor
    return Risk(DenseCovariance(backend.to_device(matrix), backend, ridge))


def _screening_risk(
    columns: np.ndarray,
    divisor: float,
    variances: np.ndarray,
    ridge: float,
    backend: Backend,
    sketch: SketchSums,
) -> Risk:
    model = screening_model(sketch.factor_rows(columns, divisor, backend), variances, backend)
    model.ridge += ridge
    return Risk(model, largest_block=SCREEN_BLOCK)
