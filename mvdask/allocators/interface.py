"""`Allocator`: a window and its mandate go in, and weights come out, with any gap."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from mvdask.estimation.statistics import WindowStatistics
from mvdask.mandate.aligned import AlignedMandate, Posed
from mvdask.methods import method_for
from mvdask.methods.interface import Answer, BuildRequest
from mvdask.options.estimates import LEDOIT_WOLF
from mvdask.options.settings import Settings
from mvdask.solver.certificate import Solved
from mvdask.solver.objectives import Request


class Question(NamedTuple):
    """One mandate on one window."""

    aligned: AlignedMandate
    window: WindowStatistics


class Solution(NamedTuple):
    """A question, with the request that it became and the answer to that."""

    aligned: AlignedMandate
    window: WindowStatistics
    request: Request
    answer: Answer


class Allocator(ABC):
    """One rule for choosing weights. Its `method` plans the passes, and by default solves."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.method, estimates = settings, method_for(settings), settings.estimates
        # These take passes of their own to estimate each window.
        is_fitted = estimates.shrinkage == LEDOIT_WOLF or estimates.horizon
        self.shares_passes = self.method.shares_passes and not (is_fitted or estimates.supplied)

    @staticmethod
    @abstractmethod
    def accepts(settings: Settings) -> bool:
        """Whether the settings ask for this rule."""

    @property
    @abstractmethod
    def description(self) -> str:
        """What it aims at, in a few words for the result."""

    @abstractmethod
    def request(self, question: Question, posed: Posed) -> Request:
        """Set the goals on a posed mandate, or raise `InputError` if they are out of reach."""

    def solve(
        self, questions: list[Question], build_request: BuildRequest, is_chained: bool
    ) -> list[Answer]:
        """Answer the first question, and as many more as can share its passes."""
        risks = [each.window.risk for each in questions]
        return self.method.solve_together(risks, build_request, is_chained)

    @abstractmethod
    def require_reached(self, solution: Solution) -> None:
        """Raise `InputError` if the solve has shown the goal to be out of reach."""

    @abstractmethod
    def figures(self, solution: Solution, point: Solved) -> dict[str, Any]:
        """The fields of a `Portfolio` that only this rule can give."""
