"""What the solver is asked: a mandate, with what it can reach, and a goal."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mvdask.cached import cached_property
from mvdask.solver import linear
from mvdask.solver.feasible import FULLY_INVESTED, Feasible, feasible_set
from mvdask.solver.limits import ROW_TOLERANCE, MandateArrays, Rows
from mvdask.solver.segments import Segments


@dataclass(frozen=True)
class Goal:
    """All figures are per period.

    kind: the least "risk"; the highest "utility", return − level·risk; the highest "return" with
        risk (a variance) at most `level`; or the highest "sharpe" ratio over the rate `level`.
    target: the least return, for "risk".
    share: instead, how far that is from the first goal's return towards the highest.
    budgets: for risk "parity", each asset's share of the risk. The weights then sum to `level`.
    """

    kind: Literal["risk", "utility", "return", "sharpe", "parity"] = "risk"
    level: float = 0.0
    target: float | None = None
    share: float | None = None
    budgets: np.ndarray | None = field(default=None, compare=False)

    @property
    def needs_return(self) -> bool:
        return self.kind not in ("risk", "parity") or self.target is not None


@dataclass(frozen=True)
class Mandate(MandateArrays):
    # If it is a restriction: the whole mandate, the assets kept, and the others' weights.
    origin: tuple[Mandate, np.ndarray, np.ndarray] | None = None

    @property
    def whole(self) -> Mandate:
        return self if self.origin is None else self.origin[0]

    @property
    def typical_mean(self) -> float:
        """The whole mandate's, so that a restriction's multipliers serve the whole too."""
        return float(np.median(self.whole.mean))

    def segments(self, target: float | None = None) -> Segments:
        """Kept for the last target, as every step of a solve asks for them."""
        if target not in self._segments:
            self._segments.clear()
            self._segments[target] = Segments(self, super().rows(target))
        return self._segments[target]

    def rows(self, target: float | None = None) -> Rows:
        return self.segments(target).rows

    @cached_property
    def _segments(self) -> dict[float | None, Segments]:
        return {}

    @cached_property
    def known(self) -> dict[str, float]:
        """Figures that took a solve to find."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_segments"}

    def is_plain(self, needs_return: bool) -> bool:
        """Whether NPGA's projection covers it."""
        has_rows = len(self.limits.low) > 0 or self.whole.budget != FULLY_INVESTED
        return not (has_rows or (needs_return and self.whole.largest_rate))

    def is_scale_free(self, rate: float) -> bool:
        """Whether an empty book is allowed and earns `rate`. A book can then be scaled down."""
        whole, nothing = self.whole, np.zeros(len(self.whole.mean))
        if not whole.budget[0] <= 0 <= whole.budget[1]:
            return False
        return whole.allows(nothing) and whole.net_return(nothing) >= rate

    def usage(self, x: np.ndarray) -> float:
        """The largest share that x uses of the room that an empty book leaves to any limit."""
        if self.origin is not None:
            whole, indices, anchor = self.origin
            widened = anchor.copy()
            widened[indices] = x
            return whole.usage(widened)
        rows = self.rows()
        empty = self.values(rows, 0 * x)
        moves = np.concatenate([x, self.values(rows, x) - empty])
        above, below = (
            np.append(self.upper, rows.high - empty),
            np.append(self.lower, rows.low - empty),
        )
        room = np.where(moves > 0, above, below)
        return float(
            np.divide(moves, room, out=0 * moves, where=np.abs(room) > ROW_TOLERANCE).max()
        )

    def feasible(self, target: float | None = None) -> Feasible:
        """A plain mandate in NPGA's form."""
        if self.origin is None:
            target = None if target is None else target - self.base_return
            return feasible_set(self.mean, self.lower, self.upper, target)
        whole, indices, anchor = self.origin
        return whole.feasible(target).restricted(indices, anchor)

    def restricted(self, indices: np.ndarray, anchor: np.ndarray) -> Mandate:
        """Over `indices` alone, the others held at `anchor`, which is zero on `indices`."""
        previous = self.previous.copy()
        previous[indices] = 0.0
        others, limits = replace(self, previous=previous), self.limits
        used = others.values(limits, anchor)
        return Mandate(
            self.lower[indices],
            self.upper[indices],
            self.mean[indices],
            Rows(
                limits.linear[:, indices],
                limits.on_totals,
                limits.low - used,
                limits.high - used,
            ),
            self.previous[indices],
            self.costs.take(indices),
            self.benchmark[indices],
            others.net_return(anchor),
            (self.budget[0] - float(anchor.sum()), self.budget[1] - float(anchor.sum())),
            self.cash_rate,
            (self, indices, anchor),
        )

    @cached_property
    def best(self) -> linear.Best:
        """The weights of highest return, impact aside. Raises `linear.Infeasible` if none exist."""
        if not self.is_plain(needs_return=True):
            return linear.highest_return(self)
        x, last_cost = self.feasible().cheapest(-self.mean)
        return linear.Best(x, self.net_return(x), np.array([-last_cost]))
