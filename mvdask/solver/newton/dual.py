"""One strongly convex problem, solved by Newton's method on its dual. docs/method.md derives it.

For a move u from x, the objective is u'Qu + Σ dᵢuᵢ² + gradient'u − τ·return. The rows get
multipliers, and u'Qu is replaced by its tangent at a point w. Each segment's best step is then a
formula in its own slope, and the dual is concave and differentiable in w and the multipliers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mvdask.solver.limits import COST
from mvdask.solver.newton.steps import FreeSystem, multiplier_step, step_length
from mvdask.solver.segments import EPSILON, Segments
from mvdask.solver.tracking import RiskEvaluation, RiskFunction

# A row is met if it is this close to its limit, as a share of the terms that it sums.
MET = 4 * EPSILON
# The tangent is close enough if its error is this share of the move's own risk.
TANGENT_ERROR = 1e-14
# Short steps raise the damping, but only so far.
LEAST_REACH = 1e-2
# A step takes on this many broken rows, or if more this share of those that have a multiplier.
FEWEST_ENTERING, ENTERING_SHARE = 32, 0.25


class _RowErrors(NamedTuple):
    # Each row's limit in play: 1 for its high, −1 for its low, 0 for none.
    sides: np.ndarray
    # The row's value less that limit, and how much of that may be rounding.
    missed: np.ndarray
    noise: np.ndarray

    @property
    def are_met(self) -> bool:
        return bool((np.abs(self.missed) <= 4 * self.noise).all())


class _Direction(NamedTuple):
    multipliers: np.ndarray
    tangent: np.ndarray
    # Q times `tangent`.
    product: np.ndarray
    slopes: np.ndarray
    # How far it may go before a multiplier changes its sign.
    longest: float


class DualSearch:
    """`curvature` is d. The slopes are updated and never recomputed, which keeps their digits."""

    def __init__(
        self,
        risk: RiskFunction,
        segments: Segments,
        at: RiskEvaluation,
        return_weight: float,
        multipliers: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        self._risk, self._segments, self._rows = risk, segments, segments.rows
        self._x, self._return_weight = at.x, return_weight
        self.multipliers, self.iterations = multipliers.copy(), 0
        self._fill = fill = segments.fill(at.x)
        self._down, self._up = segments.start - fill, segments.end - fill
        self._curvature = curvature[segments.asset]
        self._total_slopes = segments.total_slopes(fill)
        self._slopes = segments.reduced_costs(fill, 2 * at.product, return_weight, multipliers)
        # How far the multipliers are trusted to move a slope in one step.
        self._reach = float(np.abs(2 * at.product).mean() + np.median(np.abs(self._slopes)))
        self._reach = self._reach or float(np.median(risk.metric))
        self._least_reach = LEAST_REACH * self._reach
        self._slopes += 2 * self._curvature * (fill - at.x[segments.asset])
        self._root = np.sqrt(np.abs(fill - segments.previous))
        self._values = segments.mandate.values(self._rows, at.x)
        self._tangent = np.zeros(len(at.x))

    def solve(self, most_iterations: int, dust: np.ndarray, keeps_face: bool) -> np.ndarray:
        """The optimal weights, or the last ones tried if it ran out of iterations or memory."""
        if keeps_face:
            self._start_on_face()
        steps, full_steps = self._steps(self._slopes, self.multipliers), 0.0
        while self.iterations < most_iterations:
            move = np.bincount(self._segments.asset, steps, len(self._x))
            errors = self._row_errors(steps, move)
            # Two whole steps on one face leave only rounding.
            if errors.are_met and full_steps >= 2:
                break
            error = move - self._tangent
            pull = self._risk.times(error)
            moved = self._curvature @ steps**2 + 1e-18 * self._risk.metric @ self._x**2
            if errors.are_met and error @ pull <= TANGENT_ERROR * moved:
                break
            free = np.flatnonzero((steps > self._down) & (steps < self._up))
            if len(free) > self._risk.largest_block:
                break
            residual = 2 * pull[self._segments.asset[free]]
            direction = self._direction(free, steps, residual, errors, error)
            rise = 2 * direction.product @ error + direction.multipliers @ errors.missed
            length = self._length(direction, steps, rise) if rise > 0 else 0.0
            if length == 0:
                break
            self._advance(direction, length)
            before, steps = steps, self._steps(self._slopes, self.multipliers)
            is_full = length == 1 and self._same_face(before, steps)
            full_steps = (full_steps + (0.5 if self._segments.is_curved else 1)) * is_full
        return self._segments.moved(self._x, steps, dust)

    def _start_on_face(self) -> None:
        """Guess that the weights now on a breakpoint stay there, and solve for the others."""
        free = np.flatnonzero((self._down < 0) & (self._up > 0))
        if 0 < len(free) <= self._risk.largest_block:
            steps, move = np.zeros(len(self._fill)), np.zeros(len(self._x))
            errors = self._row_errors(steps, move)
            self._advance(self._direction(free, steps, self._slopes[free], errors, move), 1)

    def _steps(self, slopes: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Each segment's best step from its nearest point to x."""
        steps = slopes / (-2 * self._curvature)
        if self._segments.is_curved:
            # With impact, the slope is quadratic in the change of the trade's square root.
            root, buying, impact = self._root, self._segments.buying, self._impact(multipliers)
            middle, last = 4 * self._curvature * root + 1.5 * impact, buying * slopes
            squared = np.maximum(middle**2 - 8 * self._curvature * last, 0.0)
            change = np.maximum(-2 * last / (middle + np.sqrt(squared) + 1e-300), -2 * root)
            curved = np.where(change > -root, change * (2 * root + change), -np.inf)
            steps = np.where(impact > 0, buying * curved, steps)
        return np.minimum(np.maximum(steps, self._down), self._up)

    def _impact(self, multipliers: np.ndarray) -> np.ndarray:
        """The impact rates, as the objective and a target's multiplier weigh them."""
        weight = self._return_weight + multipliers @ self._rows.on_totals[:, COST]
        return max(weight, 0.0) * self._segments.costs.impact

    def _bend(self, steps: np.ndarray) -> tuple[np.ndarray, float]:
        """After these steps: each trade's square root, and the impact beyond its tangent."""
        if not self._segments.is_curved:
            return self._root, 0.0
        along = self._segments.buying * steps
        root = np.sqrt(np.maximum(self._root**2 + along, 0.0))
        change = along / (root + self._root + 1e-300)
        return root, float(self._segments.costs.impact @ (change**2 * (self._root / 2 + root)))

    def _row_errors(self, steps: np.ndarray, move: np.ndarray) -> _RowErrors:
        rows, totals = self._rows, self._total_slopes @ steps
        totals[COST] += self._bend(steps)[1]
        values = self._values + rows.linear @ move + rows.on_totals @ totals
        size = np.abs(self._x).sum() + np.abs(steps).sum()
        noise = MET * (rows.magnitudes @ (np.abs(self._x) + np.abs(move)))
        noise += MET * size * (rows.on_totals @ [1.0, 1.0, self._segments.mandate.largest_rate])
        broken = (values > rows.high + noise).astype(int) - (values < rows.low - noise)
        sides = np.where(self.multipliers == 0, broken, np.sign(self.multipliers))
        sides = np.where(rows.low == rows.high, 1, sides)
        missed = values - np.select([sides > 0, sides < 0], [rows.high, rows.low], values)
        return _RowErrors(sides, missed, noise)

    def _live_rows(self, errors: _RowErrors) -> np.ndarray:
        """The rows whose multipliers may move: those in play, and the worst of the broken ones.

        Meeting those meets most others, so a step's cost follows the rows that bind.
        """
        rows, is_live = self._rows, errors.sides != 0
        broken = np.flatnonzero(is_live & (self.multipliers == 0) & (rows.low != rows.high))
        most = max(FEWEST_ENTERING, int(ENTERING_SHARE * np.count_nonzero(self.multipliers)))
        if len(broken) > most:
            missed = np.abs(errors.missed / self._segments.mandate.sizes(rows))[broken]
            is_live[broken[np.argsort(-missed, kind="stable")[most:]]] = False
        return np.flatnonzero(is_live)

    def _direction(
        self,
        free: np.ndarray,
        steps: np.ndarray,
        residual: np.ndarray,
        errors: _RowErrors,
        error: np.ndarray,
    ) -> _Direction:
        """Newton's step, if only the `free` segments move. `residual` is their slopes' error."""
        sides, missed, noise = errors
        segments, rows, live = self._segments, self._rows, self._live_rows(errors)
        self.iterations += 1
        assets, total_slopes = segments.asset[free], self._total_slopes[:, free]
        curvature = self._curvature[free]
        if segments.is_curved:
            root = np.maximum(self._bend(steps)[0][free], 1e-100)
            curvature = curvature + 0.375 * self._impact(self.multipliers)[free] / root
            total_slopes = segments.total_slopes(self._fill + steps)[:, free]
        system = FreeSystem.of(self._risk, assets, curvature)
        slopes = rows.linear[np.ix_(live, assets)] + rows.on_totals[live] @ total_slopes
        solved = system.solve(np.concatenate([residual[None], slopes])) / 2
        change, longest = np.zeros(len(sides)), np.inf
        if len(live):
            sizes = segments.mandate.sizes(rows)[live]
            damping = float(np.abs(missed[live] / sizes).max()) / self._reach * sizes**2
            signs = np.where(rows.low == rows.high, 0, sides)[live]
            change[live], longest = multiplier_step(
                slopes @ solved[1:].T,
                damping,
                missed[live] - slopes @ solved[0],
                noise[live] + MET * np.abs(slopes) @ np.abs(solved[0]),
                signs,
                self.multipliers[live],
            )
        tangent = error - np.bincount(assets, solved[0] + change[live] @ solved[1:], len(error))
        product = self._risk.times(tangent)
        rises = (2 * product + change @ rows.linear)[segments.asset]
        rises += (change @ rows.on_totals) @ self._total_slopes
        return _Direction(change, tangent, product, rises, longest)

    def _length(self, direction: _Direction, steps: np.ndarray, rise: float) -> float:
        """How far the dual keeps rising along the direction. `rise` is its slope at the start."""
        bend, fall = self._bend(steps)[1], 2 * direction.tangent @ direction.product
        on_cost = direction.multipliers @ self._rows.on_totals[:, COST]

        def steps_at(length: float) -> np.ndarray:
            multipliers = self.multipliers + length * direction.multipliers
            return self._steps(self._slopes + length * direction.slopes, multipliers)

        def slope(length: float) -> float:
            after = steps_at(length)
            change = direction.slopes @ (after - steps) + on_cost * (self._bend(after)[1] - bend)
            return rise + change - length * fall

        first = slope(1.0)
        is_flat = abs(first) <= 0.5 * rise and self._same_face(steps, steps_at(1.0))
        length = 1.0 if is_flat else step_length(slope, rise, first, direction.longest)
        self._reach *= min(max(length, 0.25), 100.0) if length != 1 else 4.0
        self._reach = max(self._reach, self._least_reach)
        return length

    def _advance(self, direction: _Direction, length: float) -> None:
        after = self.multipliers + length * direction.multipliers
        # One that has reached zero must be exactly zero, or rounding would give it a sign.
        is_zero = np.abs(after) <= 4 * EPSILON * np.abs(self.multipliers)
        self.multipliers = np.where(is_zero, 0.0, after)
        self._tangent += length * direction.tangent
        self._slopes += length * direction.slopes

    def _same_face(self, first: np.ndarray, second: np.ndarray) -> bool:
        ends = (self._down, self._up)
        return all(np.array_equal(first == end, second == end) for end in ends)
