"""Risk parity: long weights that each bear a set share of the variance."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvdask.allocators.interface import Allocator, Question, Solution
from mvdask.errors import InputError
from mvdask.mandate.aligned import Posed
from mvdask.options.settings import Settings
from mvdask.solver.certificate import Solved
from mvdask.solver.mandate import Goal
from mvdask.solver.objectives import Request
from mvdask.tables.labels import some


class RiskParityAllocator(Allocator):
    @staticmethod
    def accepts(settings: Settings) -> bool:
        return settings.objective.risk_parity

    @property
    def description(self) -> str:
        return "risk parity" + ", with budgets" * (self.settings.objective.risk_budgets is not None)

    def request(self, question: Question, posed: Posed) -> Request:
        """Share the risk among the assets that can be traded."""
        universe, mandate = question.window.universe, posed.mandate
        is_frozen, total = universe.is_frozen, mandate.budget[1]
        budgets = question.aligned.risk_budgets[universe.columns]
        budgets = np.where(is_frozen | (mandate.upper <= 0), 0.0, budgets)
        if len(missing := universe.assets[np.isnan(budgets)]):
            raise InputError(
                f"`risk_budgets` has no value for {some(missing)}: add one, or 0 to hold none"
            )
        if not budgets.any():
            raise InputError("`risk_budgets` is 0 for every asset that can be traded: raise some")
        if mandate.lower[is_frozen].sum() >= total - 1e-12:
            raise InputError(
                "nothing is left for `risk_parity` to invest: raise `max_stale` or the `budget`"
            )
        goal = Goal("parity", total, budgets=budgets / budgets.sum())
        return Request(mandate, [goal], self.settings.tolerance, self.settings.solver)

    def require_reached(self, solution: Solution) -> None:
        point, request = solution.answer.points[0], solution.request
        is_settled = point.gap <= request.tolerance or not self.method.must_certify
        if is_settled and (over := point.x > request.mandate.upper + 1e-9).any():
            raise InputError(
                f"`risk_parity` needs a weight of {point.x[over].max():.2%} at this `budget`: "
                "raise `max_weight`"
            )

    def figures(self, solution: Solution, point: Solved) -> dict[str, Any]:
        return {"residual": float(point.gap)} if solution.window.risk.is_exact else {}
