"""`Method`: how a request is solved, in which passes, and whether the answer is proven."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvdask.backends import backend_for
from mvdask.estimation.first_pass import WHOLE_ASSETS, PassPlan
from mvdask.estimation.risk_model import CovarianceTask, RiskModel
from mvdask.mandate.infeasibility import refuse_risk_limit
from mvdask.options.settings import Settings
from mvdask.panel.source import Source
from mvdask.risk.covariance import FactorCovariance
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.runtime.workers import Worker
from mvdask.solver.certificate import Solved, Start, proven_gap
from mvdask.solver.holdings.search import solve_request
from mvdask.solver.mandate import Mandate
from mvdask.solver.objectives import Request
from mvdask.solver.tracking import RiskEvaluation, RiskFunction
from mvdask.stream.sketch import Sketching


class Plan(NamedTuple):
    first_pass: PassPlan
    # The fewest passes that the run takes, and the memory of each of its steps.
    passes: int
    needs: list[Need]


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


class Method(ABC):
    # Whether it solves the risk model itself, for which a stored sketch alone is not enough.
    is_exact = True
    # Whether a backtest's windows can share its passes.
    shares_passes = False

    def __init__(self, settings: Settings) -> None:
        self.compression, self._estimates = settings.compression, settings.estimates
        # Whether a gap above the tolerance is an error.
        self.must_certify = self.is_exact and settings.solver.stop == "gap"
        self.must_certify &= not settings.constraints.limits_holdings

    def plan(self, source: Source, workers: list[Worker], stored: Sketching | None = None) -> Plan:
        """For these workers, or for any if none are given. A `stored` sketch is the first pass."""
        first = self.first_pass(source, workers, stored)
        passes, later = self.later_passes(source, first)
        needs = [first.solving, *later] + ([] if stored else [first.reading])
        if self._estimates.risk_model != "sample":
            # A pass measures the sketch's factors. Only `blend` takes any after that.
            is_sketched = len(source.assets) > WHOLE_ASSETS
            passes = is_sketched * (2 if self._estimates.risk_model == "blend" else 1)
            passes *= self._estimates.has_factors
        return Plan(first, passes + (not stored) + (self._estimates.horizon is not None), needs)

    @abstractmethod
    def first_pass(
        self, source: Source, workers: list[Worker], stored: Sketching | None
    ) -> PassPlan: ...

    def later_passes(self, source: Source, first: PassPlan) -> tuple[int, list[Need]]:
        """The fewest passes after the first, and any more memory that they need."""
        return 1, []

    @abstractmethod
    def solve(self, risk: RiskModel, request: Request) -> Answer: ...

    def require_reachable(self, request: Request, answer: Answer, periods_per_year: float) -> None:
        """Raise if the target volatility is below the minimum, unless that is uncertified."""
        point = (answer.modelled or answer.points)[0]
        if point.gap <= request.tolerance or not self.must_certify:
            refuse_risk_limit(request.mandate, point, periods_per_year)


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
    """`solve_request` on the worker that holds the covariance."""
    with runner.stage(stage):
        solve = partial(
            solve_request,
            request=request,
            start=start,
            report_gap=runner.meter().gap,
        )
        work = partial(_solve, solve, risk_function, covariance.build, runner.device)
        return runner.solve(stage, work, *covariance.inputs)


def _solve(
    solve: Callable[[RiskFunction], list[Solved]],
    risk_function: Callable[..., RiskFunction],
    build: Callable[..., Any],
    device: str,
    *inputs: Any,
) -> list[Solved]:
    return solve(risk_function(build(backend_for(device), *inputs)))
