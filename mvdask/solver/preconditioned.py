"""Reaches a goal from products with Σ alone: proximal gradient in the metric of a factor model M.

A step solves the goal exactly on a model that has Σ's value and gradient at a centre, and M's
curvature. Anderson acceleration picks each centre among the earlier weights, so its product follows
from theirs. The caller multiplies each step's weights by Σ. docs/method.md has more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mvdask.risk.covariance import FactorCovariance, whole_times
from mvdask.solver.certificate import Solved, Start
from mvdask.solver.objectives import NoHighestSharpeRatio, Request, solve_objectives
from mvdask.solver.tracking import RiskFunction

# The steps that Anderson acceleration combines.
MEMORY = 30
# M is scaled up by this at first, which shortens the steps.
FIRST_SCALE = 1.2
# A plain step converges while Σ's curvature along it is less than twice the scaled model's.
MOST_CURVATURE = 1.9
# An accelerated step is refused if it is this many times as long as the step before it.
MOST_GROWTH = 1.5
MOST_RESCALES = 12


class _Point(NamedTuple):
    # The active weights z, and Σz.
    active: np.ndarray
    product: np.ndarray


class PreconditionedSteps:
    """The search for one goal. Call `step` and `learn` in turn."""

    def __init__(self, model: FactorCovariance, start: Start | None) -> None:
        self._model, self._start, self._scale = model, start, FIRST_SCALE
        self._last: _Point | None = None
        # Earlier steps' ends, and the steps themselves with their products with M.
        self._history: list[tuple[_Point, np.ndarray, np.ndarray]] = []
        self._centre: _Point | None = None
        # The length of each step, as a share of the weights. Both are measured by M.
        self.lengths: list[float] = []

    def use(self, model: FactorCovariance) -> None:
        self._model, self._scale, self._history, self._centre = model, FIRST_SCALE, [], None

    def step(self, request: Request) -> Solved:
        """The next weights, for the request's one goal. Their risk and gap are the model's."""
        benchmark = request.mandate.benchmark
        self._centre = self._accelerated() if len(self._history) > 1 else self._last
        solved = self._solve(request)
        if len(self._history) > 1 and self._length(solved.x - benchmark) > (
            MOST_GROWTH * self.lengths[-1]
        ):
            # This costs no pass, as a step is judged before its product is taken.
            self._centre, self._history = self._last, self._history[-1:]
            solved = self._solve(request)
        self._start = solved.start
        return solved

    def learn(self, active: np.ndarray, product: np.ndarray) -> None:
        """Take Σ times the last step's active weights."""
        self._last, centre = _Point(active, product), self._centre
        if centre is None:
            return
        self.lengths.append(self._length(active))
        step = active - centre.active
        modelled = self._times(step)
        # Below this length, the difference of two products is mostly rounding.
        if self.lengths[-1] > 1e-12:
            curvature = float(step @ (product - centre.product) / (step @ modelled))
            if curvature > MOST_CURVATURE * self._scale:
                self._scale, self._history = curvature / FIRST_SCALE, []
                return
        self._history = [*self._history[1 - MEMORY :], (self._last, step, modelled)]

    def _accelerated(self) -> _Point:
        """The mix of the earlier ends, with shares that sum to 1, whose mix of steps is least."""
        ends, steps, modelled = (np.array(each) for each in zip(*self._history, strict=True))
        changes = steps[:-1] - steps[-1]
        inner = changes @ (modelled[:-1] - modelled[-1]).T
        unit = np.sqrt(np.maximum(inner.diagonal(), 1e-300))
        right = -(changes @ modelled[-1]) / unit
        shares = np.linalg.lstsq(inner / unit / unit[:, None], right, rcond=1e-12)[0] / unit
        return _Point(*(ends[-1] + np.tensordot(shares, ends[:-1] - ends[-1], 1)))

    def _solve(self, request: Request) -> Solved:
        for _ in range(MOST_RESCALES):
            try:
                return solve_objectives(self._risk(), request, self._start)[0]
            except NoHighestSharpeRatio:
                # Where M is below Σ, the model's variance can fall to zero though Σ's does not.
                self._scale, self._history = 2 * self._scale, []
        return solve_objectives(self._risk(), request, self._start)[0]

    def _risk(self) -> RiskFunction:
        model, centre = self._model, self._centre
        if centre is None:
            return RiskFunction(model)
        scaled = FactorCovariance(
            self._scale**0.5 * model.rows, model.backend, self._scale * model.ridge
        )
        pull = centre.product - self._scale * self._times(centre.active)
        return RiskFunction(scaled, pull, -float(pull @ centre.active))

    def _times(self, vector: np.ndarray) -> np.ndarray:
        return whole_times(self._model, vector)

    def _length(self, active: np.ndarray) -> float:
        assert self._centre
        step = active - self._centre.active
        return float((step @ self._times(step) / (active @ self._times(active) + 1e-300)) ** 0.5)
