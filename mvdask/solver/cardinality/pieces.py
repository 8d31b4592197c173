"""The Lagrangian of one weight, over the pieces of its range. docs/method.md derives the bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mvdask.solver.cardinality.limits import LONG, OPEN, OUT, SHORT, CardinalityLimits, is_required
from mvdask.solver.limits import COST, GROSS, TURNOVER
from mvdask.solver.mandate import Mandate
from mvdask.solver.segments import EPSILON


class Tangent(NamedTuple):
    """Below the risk everywhere: constant + slopes'x + Σ diagonal·x²."""

    constant: float
    slopes: np.ndarray
    diagonal: np.ndarray

    def scaled(self, share: float, whole: Tangent) -> Tangent:
        """Where the tangent's point is `share` times as far from that of `whole`, the origin."""
        constant = whole.constant + share**2 * (self.constant - whole.constant)
        return Tangent(constant, whole.slopes + share * (self.slopes - whole.slopes), self.diagonal)


class Prices(NamedTuple):
    # Of each weight, and of gross exposure, turnover and cost.
    slopes: np.ndarray
    on_totals: np.ndarray


class Pieces:
    """Arrays of pieces × assets. The first piece is zero, and the others are held and smooth."""

    def __init__(self, mandate: Mandate, limits: CardinalityLimits, target: float | None) -> None:
        self.mandate, self.limits, self.rows = mandate, limits, mandate.rows(target)
        zero, previous = np.zeros(len(mandate.mean)), mandate.previous
        self.has_totals = bool(mandate.largest_rate or self.rows.on_totals.any())
        pieces = [(zero, zero, OUT + zero, ~is_required(mandate))]
        for side in (LONG, SHORT):
            start, end = limits.bounds(mandate, side + zero)
            exists = (start <= end) & ((start != 0) | (end != 0))
            is_cut = (start < previous) & (previous < end) & self.has_totals
            pieces.append((start, np.where(is_cut, previous, end), side + zero, exists))
            pieces.append((previous, end, side + zero, exists & is_cut))
        kept = [pieces[0], *(piece for piece in pieces[1:] if piece[3].any())]
        self.start, self.end, self.side, exists = map(np.array, zip(*kept, strict=True))
        self.barred = np.where(exists, 0.0, np.inf)
        self.buying = np.where(self.start >= previous, 1.0, -1.0)
        self.is_curved = bool(mandate.costs.impact.any())

    def prices(self, slopes: np.ndarray, return_weight: float, multipliers: np.ndarray) -> Prices:
        on_totals = multipliers @ self.rows.on_totals
        on_totals[COST] += return_weight
        slopes = slopes - return_weight * self.mandate.mean + multipliers @ self.rows.linear
        return Prices(slopes, np.maximum(on_totals, 0.0))

    def totals(self, x: np.ndarray) -> np.ndarray:
        """Each weight's part of gross exposure, turnover and cost, on a new first axis."""
        previous = self.mandate.previous
        return np.stack([np.abs(x), np.abs(x - previous), self.mandate.costs.of(x, previous)])

    def values(self, x: np.ndarray, prices: Prices, diagonal: np.ndarray) -> np.ndarray:
        values = (diagonal * x + prices.slopes) * x
        if self.has_totals:
            values += np.tensordot(prices.on_totals, self.totals(x), 1)
        return values

    def slopes(self, prices: Prices) -> np.ndarray:
        """Along each piece, without the curvature of risk and impact."""
        if not self.has_totals:
            return prices.slopes
        costs, on = self.mandate.costs, prices.on_totals
        trading = self.buying * (on[TURNOVER] + on[COST] * costs.trading)
        holding = on[GROSS] * self.side - on[COST] * costs.borrow * (self.side < 0)
        return prices.slopes + trading + holding

    def least(self, prices: Prices, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each piece's best weight, and its value, which is infinite if there is no such piece."""
        slopes, curvature = self.slopes(prices), np.maximum(diagonal, 1e-150)
        x = slopes / (-2 * curvature)
        if self.is_curved:
            # The slope is quadratic in the trade's square root.
            previous = self.mandate.previous
            impact = 1.5 * prices.on_totals[COST] * self.mandate.costs.impact
            fall = np.maximum(-self.buying * (slopes + 2 * curvature * previous), 0.0)
            root = 2 * fall / (impact + np.sqrt(impact**2 + 8 * curvature * fall) + 1e-300)
            x = previous + self.buying * root**2
        x = np.minimum(np.maximum(x, self.start), self.end)
        return x, self.values(x, prices, diagonal) + self.barred


class LagrangianBound:
    """A bound on risk − τ·return. Any tangent and any multipliers give one."""

    def __init__(
        self, pieces: Pieces, tangent: Tangent, return_weight: float, multipliers: np.ndarray
    ) -> None:
        rows, self._pieces = pieces.rows, pieces
        limits = np.where(multipliers > 0, rows.high, rows.low)
        multipliers = np.where(np.isfinite(limits), multipliers, 0.0)
        prices = pieces.prices(tangent.slopes, return_weight, multipliers)
        self._values = pieces.least(prices, tangent.diagonal)[1]
        paid = -multipliers[multipliers != 0] * limits[multipliers != 0]
        self._terms = np.append(
            paid, [tangent.constant, -return_weight * pieces.mandate.base_return]
        )

    def value(self, sides: np.ndarray | None = None) -> float:
        """Over all weights that meet the limits, or those on these `sides`."""
        out, held = self._values[0], self._values[1:]
        if sides is not None:
            is_barred = (sides == OUT) | (sides == -self._pieces.side[1:])
            held = np.where(is_barred, np.inf, held)
            out = np.where((sides == OUT) | (sides == OPEN), out, np.inf)
        best, is_forced = held.min(axis=0, initial=np.inf), np.isinf(out)
        room = self._pieces.limits.most - int(is_forced.sum())
        if room < 0 or np.isinf(best[is_forced]).any():
            return np.inf
        changes = np.sort(best[~is_forced] - out[~is_forced])[:room]
        needed = self._pieces.limits.fewest - int(is_forced.sum())
        changes = changes[: max(int((changes < 0).sum()), needed)]
        if len(changes) < needed or np.isinf(changes).any():
            return np.inf
        terms = np.concatenate([self._terms, np.where(is_forced, best, out), changes])
        return float(terms.sum() - 64 * EPSILON * np.abs(terms).sum())
