"""Risk parity: long weights whose shares of the variance are given. docs/method.md has more."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mvdask.errors import InputError
from mvdask.risk.covariance import FactorCovariance
from mvdask.solver.certificate import Solved, parity_residual
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.npga.minimise import Check
from mvdask.solver.tracking import RiskEvaluation, RiskFunction

MOST_STEPS, MOST_SCALES, MOST_CG = 200, 60, 1000
# Newton's method stops here, or where rounding keeps it from halving a residual below `NEAR`.
EXACT, NEAR = 1e-13, 1e-7
# Weights whose variance is this share of what it would be if nothing cancelled have none.
HEDGED = 1e-13
# If λ falls to this share of the fixed holdings' pull and the sum is still too high, no λ will do.
LEAST_LEVEL = 1e-6
# A model has to find that this many times in a row, as it may only be wrong.
MOST_OVERHEDGED = 8
_OVERHEDGED = (
    "the holdings that cannot be traded hedge some assets so well that those cannot bear their "
    "share of the risk: raise `max_stale`, or choose another objective than `risk_parity`"
)
Times = Callable[[np.ndarray], np.ndarray]


def solve_parity(risk: RiskFunction, mandate: Mandate, goal: Goal, most_steps: int) -> Solved:
    """On a covariance that is in memory."""

    def times(x: np.ndarray) -> np.ndarray:
        return risk.times(x) + risk.covariance.ridge * x

    newton = _Newton(times, risk.variances, mandate, goal, most_steps)
    at = risk.measure(newton.solve(None), mandate.benchmark)
    if newton.is_overhedged:
        raise InputError(_OVERHEDGED)
    return measured(mandate, goal, at, newton.steps, [])


def measured(
    mandate: Mandate, goal: Goal, at: RiskEvaluation, iterations: int, history: list[Check]
) -> Solved:
    """These weights as an answer, with their residual for a gap."""
    _refuse_hedge(at.variance, at.gross)
    gap, multipliers = parity_residual(goal, at), np.zeros(len(mandate.rows().low))
    check = Check(iterations, at.variance, gap, np.nan)
    return Solved(goal, at, 0.0, multipliers, gap, iterations, [*history, check])


class ParitySteps:
    """From products with Σ alone. Call `step` and `learn` in turn.

    A step solves exactly on a model. Each product then makes the model agree with Σ in one more
    direction (a BFGS update), so that it does for all the weights tried so far.
    """

    def __init__(self, model: FactorCovariance) -> None:
        self._rows, self._own = model.host_rows, model.ridge
        self._signs = np.ones(len(self._rows))
        self._variances = model.variances() + model.ridge
        # Directions that are conjugate under Σ and of variance 1, and Σ times them.
        self._directions = self._products = np.empty((0, len(self._own)))
        self._x = self._product = np.zeros(len(self._own))
        self._overhedged = 0

    def step(self, mandate: Mandate, goal: Goal) -> np.ndarray:
        newton = _Newton(self._times, self._variances, mandate, goal, MOST_STEPS)
        # Zero, but for rounding and for steps that were too short to learn from.
        newton.pull = self._product - self._times(self._x)
        x = newton.solve(self._x if self._x.any() else None)
        self._overhedged = (self._overhedged + 1) * newton.is_overhedged
        if self._overhedged >= MOST_OVERHEDGED:
            raise InputError(_OVERHEDGED)
        return x

    def learn(self, x: np.ndarray, product: np.ndarray) -> None:
        direction, change = x - self._x, product - self._product
        self._x, self._product = x, product
        for _ in range(2):
            along = self._products @ direction
            direction = direction - along @ self._directions
            change = change - along @ self._products
        modelled = self._times(direction)
        true, assumed = float(direction @ change), float(direction @ modelled)
        # Below this, the difference of two products is mostly rounding.
        if assumed <= 1e-22 * float(x @ product) or true <= 1e-10 * assumed:
            return
        self._directions = np.vstack([self._directions, direction / true**0.5])
        self._products = np.vstack([self._products, change / true**0.5])
        self._rows = np.vstack([self._rows, self._products[-1], modelled / assumed**0.5])
        self._signs = np.append(self._signs, [1.0, -1.0])

    def _times(self, x: np.ndarray) -> np.ndarray:
        return (self._signs * (self._rows @ x)) @ self._rows + self._own * x


class _Newton:
    """Minimises x'Σx/2 − λ·Σ bᵢ·log xᵢ, and finds the λ at which the weights meet their sum."""

    def __init__(
        self, times: Times, variances: np.ndarray, mandate: Mandate, goal: Goal, most_steps: int
    ) -> None:
        assert goal.budgets is not None
        self._times, self._most_steps = times, most_steps
        self._free = np.flatnonzero(goal.budgets)
        self._budgets, self._variances = goal.budgets[self._free], variances[self._free]
        # Only a holding that cannot be traded has equal bounds.
        self._fixed = np.where(
            goal.budgets == 0, mandate.lower * (mandate.lower == mandate.upper), 0
        )
        self._total = goal.level - float(self._fixed.sum())
        self.pull, self.steps, self.is_overhedged = np.zeros(len(variances)), 0, False

    def solve(self, start: np.ndarray | None) -> np.ndarray:
        _refuse_hedge(float(self._variances.min()), 0.0)
        x = np.sqrt(self._budgets / self._variances) if start is None else start[self._free]
        x = x * (self._total / x.sum())
        pull = (self.pull + self._times(self._fixed))[self._free]
        variance = float(x @ self._free_times(x))
        _refuse_hedge(variance, float(x @ self._variances**0.5))
        level = max(variance + float(x @ pull), variance / 10)
        low, high, least = 0.0, math.inf, LEAST_LEVEL * float(x @ np.abs(pull))
        for _ in range(MOST_SCALES):
            x = self._minimise(x, level, pull)
            shortfall = math.log(self._total / x.sum())
            if abs(shortfall) <= EXACT or self.steps >= self._most_steps:
                break
            if level < least and low == 0 > shortfall and self._fixed.any():
                self.is_overhedged = True
                break
            low, high = (level, high) if shortfall > 0 else (low, level)
            # Each weight's change with log λ, as a share of itself: a half if nothing is fixed.
            growth = self._solved(x, level * self._budgets, level * self._budgets, 1e-6)
            change = np.clip(shortfall / max(float(x @ growth / x.sum()), 1e-3), -5, 5)
            if not low < level * math.exp(change) < high:
                if not 0 < low < high < math.inf:
                    break
                change = math.log(low * high / level**2) / 2
            x, level = x * np.exp(change * np.clip(growth, -1, 1)), level * math.exp(change)
        weights = self._fixed.copy()
        weights[self._free] = x * (self._total / x.sum())
        return weights

    def _minimise(self, x: np.ndarray, level: float, pull: np.ndarray) -> np.ndarray:
        wanted, before = level * self._budgets, math.inf
        for _ in range(MOST_STEPS):
            product = self._free_times(x)
            _refuse_hedge(float(x @ product), float(x @ self._variances**0.5))
            gradient = product + pull
            missing = wanted - x * gradient
            residual = float(np.abs(missing / wanted).max())
            is_stuck = before / 2 < residual < NEAR or self.steps >= self._most_steps
            if residual <= EXACT or is_stuck:
                break
            before, self.steps = residual, self.steps + 1
            # Equal to `wanted` at the answer. Far from it, this keeps a small weight's step sound.
            barrier = np.maximum(wanted, x * gradient)
            share = self._solved(x, barrier, missing, max(min(residual, 0.01), 1e-6))
            size = min(1.0, 0.99 / max(-float(share.min()), 1e-300))
            slope, curvature = missing @ share, (x * share) @ self._free_times(x * share)
            while size > 1e-12 and np.abs(size * share).max() > 1e-4:
                bend = wanted @ (size * share - np.log1p(size * share)) + size**2 * curvature / 2
                if bend <= 0.9 * size * slope:
                    break
                size /= 2
            x = x * (1 + size * share)
        return x

    def _solved(
        self, x: np.ndarray, diagonal: np.ndarray, right: np.ndarray, accuracy: float
    ) -> np.ndarray:
        """s in (XΣX + diag(diagonal))·s = right, by conjugate gradients."""
        scale = diagonal + x * x * self._variances
        found, left = np.zeros(len(x)), right
        direction = left / scale
        size = first = float(left @ direction)
        for _ in range(MOST_CG):
            if size <= accuracy**2 * first:
                break
            product = x * self._free_times(x * direction) + diagonal * direction
            length = size / float(direction @ product)
            found, left = found + length * direction, left - length * product
            before, size = size, float(left @ (left / scale))
            direction = left / scale + size / before * direction
        return found

    def _free_times(self, x: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self._fixed))
        whole[self._free] = x
        return self._times(whole)[self._free]


def _refuse_hedge(variance: float, gross: float) -> None:
    if variance <= HEDGED * gross**2:
        raise InputError(
            "`risk_parity` has no answer, as some long portfolio has no variance: leave out "
            "riskless and opposite assets, or use a longer window or `shrinkage`"
        )
