"""Raises the perspective bound: Newton's method on its dual, smoothed by a falling temperature.

Each asset takes its pieces with probabilities in proportion to exp(−value/temperature). The
variables are the tangent's point, the rows' multipliers, and last the price of a holding.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvdask.solver.cardinality.pieces import LagrangianBound, Pieces, Tangent
from mvdask.solver.certificate import Start
from mvdask.solver.limits import COST
from mvdask.solver.newton.steps import FreeSystem, multiplier_step, step_length
from mvdask.solver.tracking import RiskFunction

# The temperatures, as shares of the risk for each holding.
TEMPERATURES = 0.1 * 0.2 ** np.arange(5)
MOST_STEPS = 15
# Newton's method needs this share of each variance as a diagonal. The bound never counts on it.
LEAST_DIAGONAL = 1e-3
# An asset whose response is below this share of a free one's is left out of the Hessian.
NEGLIGIBLE = 1e-4


class Relaxed(NamedTuple):
    # Each asset's value if held less its value if not, with the price of a holding.
    costs: np.ndarray
    # Its best weight if held.
    weights: np.ndarray
    # The tangent's point, with the multipliers.
    dual: Start
    # The number of holdings, which need not be whole.
    holdings: float


class _Response(NamedTuple):
    # Pieces × assets.
    x: np.ndarray
    values: np.ndarray
    chances: np.ndarray
    # The expected weights, and the rows' expected values.
    mean: np.ndarray
    rows: np.ndarray


def tangent_at(risk: RiskFunction, point: np.ndarray, product: np.ndarray) -> Tangent:
    """`product` is Q·point, without the diagonal."""
    constant = risk.constant - float(point @ product)
    return Tangent(constant, 2 * (product + risk.pull), risk.covariance.ridge)


class Perspective:
    """`scale` is about the answer's variance, and `holdings` about how many it holds."""

    def __init__(
        self, risk: RiskFunction, pieces: Pieces, start: Start, scale: float, holdings: int
    ) -> None:
        self._risk, self._pieces, self._weight = risk, pieces, start.return_weight
        self._diagonal = np.maximum(risk.covariance.ridge, LEAST_DIAGONAL * risk.metric)
        self._point, self._product = start.x.copy(), risk.times(start.x)
        assert start.multipliers is not None
        self._multipliers, rows = np.append(start.multipliers, 0.0), pieces.rows
        # A holding counts as a typical weight, so that its row is of the others' size.
        self._unit = 1 / max(holdings, 1)
        self._low = np.append(rows.low, pieces.limits.fewest * self._unit or -np.inf)
        self._high = np.append(rows.high, pieces.limits.most * self._unit)
        self._sizes = np.append(pieces.mandate.sizes(rows), 1.0)
        self._scale = self._reach = self._temperature = scale

    def solve(self, is_late: Callable[[], bool]) -> Relaxed:
        """The relaxation at the temperature that gave the best bound."""
        found = list[tuple[float, Relaxed]]()
        for share in TEMPERATURES:
            self._temperature = share * self._scale * self._unit
            at = self._respond(self._product, self._multipliers)
            for _ in range(MOST_STEPS):
                if is_late() or not self._step(at):
                    break
                at = self._respond(self._product, self._multipliers)
            at = self._respond(self._product, self._multipliers)
            best = 1 + at.values[1:].argmin(axis=0), np.arange(len(self._point))
            is_fixed = np.isinf(at.values[0])
            costs = np.where(
                is_fixed, -np.inf, at.values[best] - np.where(is_fixed, 0, at.values[0])
            )
            dual = Start(self._point, self._weight, self._multipliers[:-1])
            tangent = tangent_at(self._risk, self._point, self._product)
            bound = LagrangianBound(self._pieces, tangent, self._weight, self._multipliers[:-1])
            found.append(
                (bound.value(), Relaxed(costs, at.x[best], dual, at.rows[-1] / self._unit))
            )
        return max(reversed(found), key=lambda each: each[0])[1]

    def _respond(self, product: np.ndarray, multipliers: np.ndarray) -> _Response:
        pieces, rows = self._pieces, self._pieces.rows
        prices = pieces.prices(2 * (product + self._risk.pull), self._weight, multipliers[:-1])
        x, values = pieces.least(prices, self._diagonal)
        values[1:] += multipliers[-1] * self._unit
        exponents = (values.min(axis=0) - values) / self._temperature
        chances = np.exp(exponents, out=np.zeros(x.shape), where=exponents > -40)
        chances /= chances.sum(axis=0)
        mean = (chances * x).sum(axis=0)
        used = rows.linear @ mean
        if pieces.has_totals:
            used += rows.on_totals @ (pieces.totals(x) * chances).sum(axis=(1, 2))
        return _Response(x, values, chances, mean, np.append(used, chances[1:].sum() * self._unit))

    def _step(self, at: _Response) -> bool:
        """Whether another step is worth taking at this temperature."""
        multipliers, low, high = self._multipliers, self._low, self._high
        broken = (at.rows > high).astype(int) - (at.rows < low)
        sides = np.where(low == high, 1, np.where(multipliers == 0, broken, np.sign(multipliers)))
        limits = np.select([sides > 0, sides < 0], [high, low], at.rows)
        move, change, longest = self._direction(at, sides, at.rows - limits)
        product = self._risk.times(move)

        def slope_at(there: _Response, length: float) -> float:
            error = there.mean - self._point - length * move
            return float(2 * product @ error + change @ (there.rows - limits))

        def slope(length: float) -> float:
            there = self._respond(self._product + length * product, multipliers + length * change)
            return slope_at(there, length)

        if not (rise := slope_at(at, 0.0)) > 0:
            return False
        first = slope(1.0)
        length = 1.0 if abs(first) <= 0.5 * rise else step_length(slope, rise, first, longest)
        self._reach *= 4.0 if length == 1 else min(max(length, 0.25), 100.0)
        self._reach = min(max(self._reach, 1e-2 * self._scale), 1e6 * self._scale)
        after = multipliers + length * change
        self._multipliers = np.where(np.abs(after) <= 1e-14 * np.abs(multipliers), 0.0, after)
        self._point, self._product = self._point + length * move, self._product + length * product
        return length > 0 and (length >= longest or max(length, 1) * rise > self._temperature)

    def _direction(
        self, at: _Response, sides: np.ndarray, missed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Newton's step for the point and the multipliers, and how far it keeps their signs."""
        rows, hessians = self._pieces.rows, self._hessians(at)
        free = np.flatnonzero(hessians[0, 0] * self._diagonal > NEGLIGIBLE)
        response = hessians[0, 0, free]
        # How the totals and the count follow each weight, and how they vary apart from it.
        along = hessians[0, 1:][:, free] / response
        apart = hessians[1:, 1:].sum(axis=2) - (along * response) @ along.T
        on_totals = np.zeros((len(sides), 4))
        on_totals[:-1, :3], on_totals[-1, 3] = rows.on_totals, 1.0
        live, on_totals = np.flatnonzero(sides), on_totals[:, 4 - len(apart) :]
        slopes = on_totals @ along
        slopes[:-1] += rows.linear[:, free]
        slopes, on_totals, sizes = slopes[live], on_totals[live], self._sizes[live]
        error = at.mean - self._point
        residual = 2 * self._risk.times(error)[free]
        system = FreeSystem(self._risk, free, 0.5 / response)
        solved = system.solve(np.concatenate([residual[None], slopes])) / 2
        change, longest = np.zeros(len(sides)), np.inf
        if len(live):
            change[live], longest = multiplier_step(
                slopes @ solved[1:].T + on_totals @ apart @ on_totals.T,
                (float(np.abs(missed[live] / sizes).max()) + 1e-9) / self._reach * sizes**2,
                missed[live] - slopes @ solved[0],
                1e-14 * sizes,
                np.where(self._low == self._high, 0, sides)[live],
                self._multipliers[live],
            )
        error[free] -= solved[0] + change[live] @ solved[1:]
        return error, change, longest

    def _hessians(self, at: _Response) -> np.ndarray:
        """For each asset, how its weight, any totals and its count answer to their prices."""
        pieces, x = self._pieces, at.x
        figures, slopes = [x], [np.ones(x.shape)]
        curvature = 2 * self._diagonal
        if pieces.has_totals:
            costs, traded = pieces.mandate.costs, np.abs(x - pieces.mandate.previous)
            figures += list(pieces.totals(x))
            slopes += [pieces.side, pieces.buying, costs.slopes(traded, pieces.buying, x < 0)]
            on_cost = self._weight + self._multipliers[:-1] @ pieces.rows.on_totals[:, COST]
            curvature = curvature + 0.75 * on_cost * costs.impact / np.sqrt(traded + 1e-30)
        figures.append(np.abs(pieces.side) * self._unit)
        spread, within = np.array(figures), np.array([*slopes, np.zeros(x.shape)])
        spread -= (spread * at.chances).sum(axis=1, keepdims=True)
        inside = at.chances * ((x > pieces.start) & (x < pieces.end)) / curvature
        hessians = np.einsum("apn,bpn->abn", spread * (at.chances / self._temperature), spread)
        return hessians + np.einsum("apn,bpn->abn", within * inside, within)
