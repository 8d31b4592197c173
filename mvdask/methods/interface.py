"""`Method`: how a request is solved, in which passes, and whether the answer is proven."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mvdask.backends import backend_for
from mvdask.errors import InputError
from mvdask.estimation.first_pass import WHOLE_ASSETS, PassPlan
from mvdask.estimation.risk_model import CovarianceTask, RiskModel
from mvdask.options.settings import Settings
from mvdask.panel.source import Source
from mvdask.risk.covariance import FactorCovariance
from mvdask.runtime.blas import one_blas_thread
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.runtime.side_by_side import Call
from mvdask.runtime.workers import Worker
from mvdask.solver.cardinality.search import solve_request
from mvdask.solver.certificate import Solved, Start, proven_gap
from mvdask.solver.mandate import Mandate
from mvdask.solver.objectives import Request
from mvdask.solver.options import SolverOptions
from mvdask.solver.tracking import RiskEvaluation, RiskFunction
from mvdask.stream.sketch import Sketching

# The tolerance of an answer that only starts a solve.
ROUGH = 0.1


@dataclass(frozen=True)
class Guide:
    """What one search leaves to those of nearly the same problem, in place of their screens."""

    # An approximation of Σ, and whether its factors were measured on the panel.
    model: FactorCovariance | None
    is_measured: bool
    # The answers, with their true products.
    points: list[Solved]


@dataclass(frozen=True)
class Answer:
    """The weights that were found for one window's request."""

    # One for each goal, measured under the risk model.
    points: list[Solved]
    # If the method solved a compressed model: its figures, and the same points measured under it.
    model: dict[str, Any] = field(default_factory=dict)
    modelled: list[Solved] = field(default_factory=list)
    guide: Guide | None = None

    def figures(self, place: int) -> dict[str, Any]:
        if not self.modelled:
            return {}
        point = self.modelled[place]
        return self.model | {"variance": point.at.variance, "gap": point.gap}


# Gives a window's request, from its place and the weights found for the window before it. It
# returns the same object for as long as nothing that the request depends on changes. Unless the
# windows are chained, a request depends only on the halted assets among those weights.
BuildRequest = Callable[[int, np.ndarray | None], Request]


class Method(ABC):
    """One value of the option `method`: the passes that it plans, and how it solves."""

    # Whether it solves the risk model itself, for which a stored sketch alone is not enough.
    is_exact = True
    # Whether a backtest's windows can share its passes.
    shares_passes = False

    def __init__(self, settings: Settings) -> None:
        self.compression, self._estimates = settings.compression, settings.estimates
        # Whether a gap above the tolerance is an error.
        self.must_certify = self.is_exact and settings.solver.stop == "gap"
        self.must_certify &= not settings.constraints.limits_holdings

    def plan(self, source: Source, stored: Sketching | None) -> tuple[int, list[Need]]:
        """The fewest passes, and each step's memory. A `stored` sketch is the first pass."""
        first = self.first_pass(source, [], stored)
        passes, later = self.later_passes(source, first)
        needs = [first.solving, *later] + ([] if stored else [first.reading])
        if self._estimates.risk_model != "sample":
            # A pass measures the sketch's factors. Only `blend` takes any after that.
            is_sketched = len(source.assets) > WHOLE_ASSETS
            passes = is_sketched * (2 if self._estimates.risk_model == "blend" else 1)
            passes *= self._estimates.has_factors
        return passes + (not stored) + (self._estimates.horizon is not None), needs

    @abstractmethod
    def first_pass(
        self, source: Source, workers: list[Worker], stored: Sketching | None
    ) -> PassPlan: ...

    def later_passes(self, source: Source, first: PassPlan) -> tuple[int, list[Need]]:
        """The fewest passes after the first, and any more memory that they need."""
        return 1, []

    @abstractmethod
    def solve(self, risk: RiskModel, request: Request) -> Answer: ...

    def solve_together(
        self, risks: list[RiskModel], build_request: BuildRequest, is_chained: bool
    ) -> list[Answer]:
        """Solve the first of these windows, and as many more as can share its passes."""
        return [self.solve(risks[0], build_request(0, None))]


def solve_whole(risk: RiskModel, request: Request) -> Answer | None:
    """Solve on all of Σ, if this process or a worker has it. That takes no pass."""
    if covariance := risk.in_memory():
        with (
            risk.runner.stage("solve"),
            one_blas_thread() if request.cardinality else nullcontext(),
        ):
            request = replace(request, uses_npga=risk.suits_npga)
            solve = partial(solve_request, RiskFunction(covariance), request)
            return Answer(risk.runner.compute("solve", solve))
    if not risk.whole():
        return None
    with risk.runner.stage("solve"):
        function, inputs = whole_call(risk, request)
        return Answer(risk.runner.solve("solve", function, *inputs))


def whole_call(risk: RiskModel, request: Request) -> Call:
    """The solve on all of Σ, which this process or a worker has, for a task to make."""
    if covariance := risk.in_memory():
        request = replace(request, uses_npga=risk.suits_npga)
        return Call(partial(solve_request, RiskFunction(covariance), request))
    whole = risk.whole()
    assert whole
    # NPGA takes the plain mandates, and gains little from a start unless it must search for τ.
    goal = request.goals[0]
    is_long = goal.kind in ("return", "sharpe") or not request.mandate.is_plain(goal.needs_return)
    if risk.factors and is_long and not (request.cardinality or request.is_parity):
        model = FactorCovariance(risk.factors.loadings, backend_for("cpu"), risk.factors.specific)
        solve = partial(_from_model, model, request, risk.runner.meter().gap)
        work = partial(_solve, solve, RiskFunction, whole.build, risk.runner.device)
        return Call(work, whole.inputs)
    return solving_call(risk.runner, request, whole)


def _from_model(
    model: FactorCovariance,
    request: Request,
    report_gap: Callable[[float], None],
    risk: RiskFunction,
) -> list[Solved]:
    """Solve from a rough answer on a factor model, whose steps cost far less than Σ's."""
    rough = Request(request.mandate, request.goals[:1], ROUGH, SolverOptions(), uses_npga=False)
    start = None
    with suppress(InputError):
        start = solve_request(RiskFunction(model), rough)[0].start
    return solve_request(risk, request, start, report_gap)


def certify(risk: RiskModel, mandate: Mandate, solved: Solved, product: np.ndarray) -> Solved:
    """The point with its true risk and gap, from `product`, Σ(x − benchmark) for all assets."""
    at = RiskEvaluation.of(solved.x, mandate.benchmark, product, risk.variances, risk.diagonal)
    gap = proven_gap(mandate, replace(solved, at=at))
    risk.runner.announce(kind="gap", gap=gap)
    return replace(solved, at=at, gap=gap)


def solve_on_worker(
    runner: Runner,
    stage: str,
    request: Request,
    covariance: CovarianceTask[Any],
    risk_function: Callable[..., RiskFunction] = RiskFunction,
    start: Start | None = None,
) -> list[Solved]:
    """Solve a request on the worker that holds the covariance."""
    with runner.stage(stage):
        function, inputs = solving_call(runner, request, covariance, risk_function, start)
        return runner.solve(stage, function, *inputs)


def solving_call(
    runner: Runner,
    request: Request,
    covariance: CovarianceTask[Any],
    risk_function: Callable[..., RiskFunction] = RiskFunction,
    start: Start | None = None,
) -> Call:
    """The call that builds a covariance on a worker, and solves a request on it."""
    solve = partial(solve_request, request=request, start=start, report_gap=runner.meter().gap)
    work = partial(_solve, solve, risk_function, covariance.build, runner.device)
    return Call(work, covariance.inputs)


def _solve(
    solve: Callable[[RiskFunction], list[Solved]],
    risk_function: Callable[..., RiskFunction],
    build: Callable[..., Any],
    device: str,
    *inputs: Any,
) -> list[Solved]:
    return solve(risk_function(build(backend_for(device), *inputs)))
