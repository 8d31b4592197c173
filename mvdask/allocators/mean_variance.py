"""Mean-variance: the least risk, the best trade of risk for return, or a frontier of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvdask.allocators.interface import Allocator, Question, Solution
from mvdask.allocators.shadow_prices import explained
from mvdask.mandate import infeasibility
from mvdask.mandate.aligned import AlignedMandate, Posed
from mvdask.mandate.cardinality import cardinality_limits
from mvdask.options.settings import FrontierSettings, Settings
from mvdask.solver.certificate import Solved
from mvdask.solver.mandate import Goal
from mvdask.solver.objectives import Request


class MeanVarianceAllocator(Allocator):
    @staticmethod
    def accepts(settings: Settings) -> bool:
        return True

    @property
    def description(self) -> str:
        objective = self.settings.objective
        risk = "variance" if objective.benchmark is None else "tracking error"
        if objective.max_sharpe:
            return "maximum Sharpe ratio"
        if objective.risk_aversion is not None:
            return f"maximum utility, with risk aversion {objective.risk_aversion:g}"
        if objective.target_volatility is not None:
            risk = "volatility" if objective.benchmark is None else risk
            return f"maximum return, with {risk} at most {objective.target_volatility:.2%}"
        return f"minimum {risk}" + (" for a target return" if self.settings.has_target else "")

    def request(self, question: Question, posed: Posed) -> Request:
        settings, mandate, (aligned, window) = self.settings, posed.mandate, question
        universe, year = window.universe, window.periods_per_year
        if isinstance(settings, FrontierSettings):
            steps = int(settings.points) - 1
            goals = [Goal(), *(Goal(share=place / steps) for place in range(1, steps + 1))]
        else:
            goal = self._goal(aligned, posed.mean[universe.can_trade], year)
            goals = [infeasibility.reachable(mandate, goal, year, settings.per_year)]
            infeasibility.refuse_empty_book(mandate, goals[0])
        # A frozen holding counts as one, but stays at whatever size it has.
        least = np.where(universe.is_frozen, 0.0, aligned.min_positions[universe.columns])
        limits = cardinality_limits(aligned.settings.constraints, least, mandate, universe.assets)
        return Request(mandate, goals, settings.tolerance, settings.solver, cardinality=limits)

    def _goal(self, aligned: AlignedMandate, mean: np.ndarray, periods_per_year: float) -> Goal:
        settings, objective, scale = self.settings, aligned.settings.objective, aligned.risk_scale
        if objective.max_sharpe:
            return Goal("sharpe", objective.risk_free_rate / periods_per_year)
        if objective.risk_aversion is not None:
            return Goal("utility", objective.risk_aversion * scale**2)
        if objective.target_volatility is not None:
            return Goal("return", (objective.target_volatility / scale) ** 2 / periods_per_year)
        if settings.target_quantile is not None:
            return Goal(target=float(np.quantile(mean, settings.target_quantile)))
        target = settings.target_return
        return Goal(target=None if target is None else target / periods_per_year)

    def require_reached(self, solution: Solution) -> None:
        aligned, window, request, answer = solution
        point = (answer.modelled or answer.points)[0]
        # A least risk that is not certified may be too high, so it refuses nothing.
        if point.gap <= request.tolerance or not self.method.must_certify:
            year = window.periods_per_year, self.settings.per_year
            infeasibility.refuse_risk_limit(request.mandate, point, *year, aligned.risk_scale)

    def figures(self, solution: Solution, point: Solved) -> dict[str, Any]:
        aligned, window, request, _ = solution
        found: dict[str, Any] = {}
        if point.goal.target is not None and not self.settings.has_target:
            found["objective"] = f"{self.description} for a target return"
        # Under limits on holdings, a multiplier prices only the assets that were chosen.
        if window.risk.is_exact and point.gap <= request.tolerance and not request.cardinality:
            found |= explained(window, aligned, request.mandate, point)
        return found
