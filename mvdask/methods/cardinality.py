"""`exact` and `full` under limits on holdings: the search, on what of Σ fits in memory."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvdask.backends import backend_for
from mvdask.estimation.first_pass import PassPlan, part
from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.methods.exact import screen
from mvdask.methods.interface import Answer, Method, solve_whole
from mvdask.options.settings import Settings
from mvdask.panel.source import Source
from mvdask.risk.covariance import FactorCovariance
from mvdask.runtime.blas import one_blas_thread
from mvdask.runtime.memory import Need
from mvdask.runtime.workers import Worker
from mvdask.solver.cardinality.bounds import GoalBound
from mvdask.solver.cardinality.limits import Impossible, NoneFound, is_required
from mvdask.solver.cardinality.pieces import Pieces, Tangent
from mvdask.solver.cardinality.search import Found, search_cardinality
from mvdask.solver.cardinality.trials import part_mandate
from mvdask.solver.cardinality.values import convex_bound, gap_to
from mvdask.solver.certificate import Solved
from mvdask.solver.mandate import Goal
from mvdask.solver.objectives import NoHighestSharpeRatio, Request, solve_objectives
from mvdask.solver.tracking import RiskEvaluation, RiskFunction
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram
from mvdask.stream.reduction import Combined

# Candidates beyond the assets that are likely to be held.
SPARE = 400
# The share of the work and of the time that goes to the search on the sketch's model.
ON_MODEL = 0.1


class CardinalityMethod(Method):
    """Searches for few holdings. `convex` plans the passes, and solves without the limits."""

    def __init__(self, settings: Settings, convex: Method) -> None:
        super().__init__(settings)
        self._convex = convex

    def first_pass(self, source: Source, workers: list[Worker], stored: Any) -> PassPlan:
        return self._convex.first_pass(source, workers, stored)

    def later_passes(self, source: Source, first: PassPlan) -> tuple[int, list[Need]]:
        passes, needs = self._convex.later_passes(source, first)
        return passes + 2 * bool(passes), needs

    def solve(self, risk: RiskModel, request: Request) -> Answer:
        if answer := solve_whole(risk, request):
            return answer
        assert isinstance(risk, PanelRisk)
        return Answer(self._solve_streamed(risk, request))

    def _solve_streamed(self, risk: PanelRisk, request: Request) -> list[Solved]:
        """Solve without the limits, search a block of candidates, and measure the answer."""
        limits, mandate = request.cardinality, request.mandate
        assert limits is not None
        try:
            convex = self._convex.solve(risk, replace(request, cardinality=None)).points
            if convex[0].misses_risk_limit or all(limits.allows(point.x) for point in convex):
                return convex
        except NoHighestSharpeRatio:
            # Few holdings may still have risk. The model ranks the assets, and proves nothing.
            rough = replace(request, tolerance=screen.SCREEN_TOLERANCE, uses_npga=False)
            guides = solve_objectives(RiskFunction(_model_of(risk)), rough)
            convex = [replace(point, gap=1.0) for point in guides]
        seeds, seconds = _search_model(risk, request)
        assets = _candidates(risk, request, convex, seeds)
        left = limits.seconds and max(limits.seconds - seconds, 1e-9)
        narrowed = replace(
            request,
            mandate=part_mandate(mandate, assets),
            cardinality=replace(limits, least=limits.least[assets], seconds=left),
        )
        try:
            found, pull = _search_block(risk, narrowed, assets, seeds, mandate.benchmark)
        except Impossible:
            if len(assets) == len(mandate.mean):
                raise
            raise limits.none_found() from None
        if found[0].solved.misses_risk_limit:
            raise limits.none_found()
        if len(found) > 1:
            # A frontier's targets differ under the limits, so their bounds take a solve.
            goals = [Goal(), *(each.solved.goal for each in found[1:])]
            convex = self._convex.solve(
                risk, replace(request, goals=goals, cardinality=None)
            ).points
        return _measured(risk, request, assets, found, convex, pull)


def _model_of(risk: PanelRisk) -> FactorCovariance:
    """The sketch's model of Σ, or else its diagonal."""
    flat = np.zeros((1, len(risk.variances)))
    return risk.approximation() or FactorCovariance(flat, backend_for("cpu"), risk.variances)


def _search_model(risk: PanelRisk, request: Request) -> tuple[list[np.ndarray], float]:
    """Weights that meet the limits and suit the sketch's model, and the seconds that they took."""
    limits = request.cardinality
    assert limits is not None
    with risk.runner.stage("screen"), one_blas_thread():
        model = _model_of(risk)
        rough = replace(limits, seconds=limits.seconds and ON_MODEL * limits.seconds)
        request = replace(request, tolerance=screen.SCREEN_TOLERANCE, cardinality=rough)
        started, found = time.perf_counter(), list[Found]()
        # What the model cannot do, Σ may. Only limits that have no risk in them are refused here.
        for goals in (request.goals, [Goal(target=request.goals[0].target)]):
            with suppress(NoneFound, NoHighestSharpeRatio):
                try:
                    found = search_cardinality(
                        RiskFunction(model), replace(request, goals=goals), ON_MODEL
                    )
                except Impossible:
                    if goals[0].kind != "return":
                        raise
            if found and not found[0].solved.misses_risk_limit:
                break
    seeds = [each.solved.x for each in found if limits.allows(each.solved.x)]
    return seeds, time.perf_counter() - started


def _candidates(
    risk: PanelRisk, request: Request, convex: list[Solved], seeds: list[np.ndarray]
) -> np.ndarray:
    """Choose the assets to search among: those held, then those that the convex answer favours."""
    mandate, limits = request.mandate, request.cardinality
    assert limits is not None
    weights = np.abs([point.x for point in convex]).max(axis=0)
    costs = screen.entry_costs(mandate, risk.variances, convex)
    is_needed = is_required(mandate) | np.any(seeds, axis=0)
    was_held = (mandate.previous != 0) & (
        mandate.largest_rate > 0 or mandate.limits.on_totals.any()
    )
    order = np.lexsort((costs, -weights * np.sqrt(risk.variances), ~was_held, ~is_needed))
    likely = min(limits.most, int((weights > limits.least / 4).sum()))
    count = min(int((is_needed | was_held).sum()) + likely + SPARE, len(order))
    while count > 2 * SPARE and not risk.sample.gram_fits(count):
        count = int(0.8 * count)
    return np.sort(order[: max(count, int(is_needed.sum()))])


def _search_block(
    risk: PanelRisk,
    request: Request,
    assets: np.ndarray,
    seeds: list[np.ndarray],
    benchmark: np.ndarray,
) -> tuple[list[Found], np.ndarray]:
    """One pass forms the block, and −Σ·benchmark, which is also returned."""
    runner, sample, pull = risk.runner, risk.sample, np.zeros(len(benchmark))
    products = [sample.product_pass(benchmark[None])] if benchmark.any() else []
    with runner.stage("gram", sample.source.nbytes):
        passes = Combined(Gram(sample.universe.columns[assets]), *products)
        sums = runner.keep(fold(runner, "gram", sample.source, passes), on=runner.solver)
    if products:
        pull = -risk.product_of(runner.fetch(part(runner, "gram", sums, 1)), benchmark[None])[0]
    build, inputs = risk.block(assets, [part(runner, "gram", sums, 0)])
    function = partial(RiskFunction, pull=pull[assets], constant=-float(pull @ benchmark))
    work = partial(_search, function, build, request, tuple(x[assets] for x in seeds))
    with runner.stage("solve"):
        return runner.fetch(runner.task("solve", work, *inputs), on=runner.solver), pull


def _search(
    function: Any, build: Any, request: Request, seeds: tuple[np.ndarray, ...], *inputs: Any
) -> list[Found]:
    return search_cardinality(function(build(backend_for("cpu"), *inputs)), request, seeds=seeds)


def _measured(
    risk: PanelRisk,
    request: Request,
    assets: np.ndarray,
    found: list[Found],
    convex: list[Solved],
    pull: np.ndarray,
) -> list[Solved]:
    """One pass gives each point's risk, and the tangent for a bound over all the assets."""
    mandate, limits, diagonal = request.mandate, request.cardinality, risk.diagonal
    assert limits is not None
    weights = np.zeros((2, len(found), len(pull)))
    weights[0][:, assets] = [each.solved.x for each in found]
    weights[1][:, assets] = [(each.dual or each.solved).x for each in found]
    products = risk.times(weights.reshape(-1, len(pull))).reshape(weights.shape)
    origin, points = Tangent(-float(pull @ mandate.benchmark), 2 * pull, diagonal), []
    for place, (solved, own_bound, dual) in enumerate(found):
        (x, point), (product, slope) = weights[:, place], products[:, place]
        at = RiskEvaluation.of(x, mandate.benchmark, product + pull, risk.variances, diagonal)
        solved, bound = replace(solved, at=at), convex_bound(mandate, convex[place])
        if len(assets) == len(x):
            bound = max(bound, own_bound)
        if dual:
            slope = slope - diagonal * point
            tangent = Tangent(origin.constant - point @ slope, origin.slopes + 2 * slope, diagonal)
            pieces = Pieces(mandate, limits, solved.goal.target)
            bound = max(bound, GoalBound(pieces, solved.goal, dual, tangent, origin).on_sides())
        gap = gap_to(mandate, solved, bound)
        # The block's own gaps say nothing of the other assets.
        points.append(replace(solved, gap=gap, history=[solved.history[-1]._replace(gap=gap)]))
    return points
