"""`Pipeline`: the steps from a window's statistics to weights that are checked and measured."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.allocators import allocator_for
from mvdask.allocators.interface import Question, Solution
from mvdask.estimation.cross_validation import Splits
from mvdask.estimation.statistics import PanelStatistics
from mvdask.estimation.universe import Account
from mvdask.estimation.window import Window
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.infeasibility import naming_frozen
from mvdask.mandate.timeline import Timeline
from mvdask.mandate.trading import Holdings
from mvdask.methods.cross_validation import CrossValidation
from mvdask.methods.interface import BuildRequest
from mvdask.options.settings import Settings
from mvdask.panel.source import Source
from mvdask.pipeline.checks import Checks
from mvdask.pipeline.compliance import Compliance
from mvdask.pipeline.last_check import require_sound
from mvdask.solver.objectives import Request


class Pipeline:
    """One mandate's way through a panel, for a single window or a backtest's many.

    `times` are the whole panel's, from the reader's `first_row` on. Use it inside
    `with pipeline.checks`, which gives the warnings that wait for the last window.
    """

    def __init__(
        self,
        settings: Settings,
        assets: pd.Index,
        times: pd.Index | None,
        first_row: int,
        panel: Source | None = None,
    ) -> None:
        self.settings, self.allocator = settings, allocator_for(settings)
        self.timeline = Timeline(assets, settings, times)
        self.checks = Checks(settings, assets, times, first_row, panel)
        # By the `id` of each window that awaits its check: the limits of its latest request.
        self._asked: dict[int, Compliance] = {}

    def align(self, last_bar: Any) -> AlignedMandate:
        """Match the mandate that holds at this bar to the assets. It takes no pass."""
        return self.timeline.at(last_bar)

    def estimate(
        self, statistics: Window | PanelStatistics, aligned: AlignedMandate, may_hold: np.ndarray
    ) -> Question:
        """Choose the mandate's universe, keeping what it `may_hold`, and estimate its risk."""
        account = Account(aligned.settings, may_hold, aligned.benchmark, aligned.is_member)
        window = statistics.estimate(account)
        if self.settings.cross_validate:
            Splits(window, self.settings)  # A window that is too short is refused before a solve.
        return Question(aligned, window)

    def request(self, question: Question, held: Holdings | None, years: float = 1.0) -> Request:
        """Pose a question to the solver, from these holdings, to be held for so many `years`."""
        posed = question.aligned.pose(question.window, held, years)
        with naming_frozen(posed.frozen):
            request = self.allocator.request(question, posed)
        self._asked[id(question.window)] = Compliance(*question, held, posed.mean, years)
        return request

    def allocate(
        self, questions: list[Question], build_request: BuildRequest, is_chained: bool = False
    ) -> list[Solution]:
        """Find the weights for the first question, and for as many more as share its passes."""
        requests: dict[int, Request] = {}

        def remembered(place: int, earlier: np.ndarray | None) -> Request:
            requests[place] = build_request(place, earlier)
            return requests[place]

        answers = self.allocator.solve(questions, remembered, is_chained)
        for unanswered in questions[len(answers) :]:
            self._asked.pop(id(unanswered.window), None)
        return [Solution(*questions[at], requests[at], each) for at, each in enumerate(answers)]

    def check(self, solution: Solution) -> None:
        """Refuse a goal out of reach or weights that break a limit, and note what to warn of."""
        gap = max(point.gap for point in solution.answer.points)
        solution.window.risk.runner.announce(kind="gap", gap=float(gap))
        self.allocator.require_reached(solution)
        compliance = self._asked.pop(id(solution.window))
        require_sound(solution, compliance, self.allocator.method.must_certify)
        self.checks.of_solution(solution)

    def forecast(self, solution: Solution) -> list[dict[str, float]]:
        """Each point's cross-validated risk, or no figures if that was not asked for."""
        (_, window, request, answer), settings = solution, solution.aligned.settings
        if not settings.cross_validate:
            return [{} for _ in answer.points]
        return CrossValidation(Splits(window, settings), settings, request, answer).forecasts()
