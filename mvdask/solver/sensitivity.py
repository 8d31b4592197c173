"""What loosening a limit would gain, read from the multipliers that prove the optimum.

Where limits overlap, as sectors that add up to the budget do, many sets of multipliers prove it.
Loosening a limit then gains only the least of them, which a small linear program finds.
"""

from __future__ import annotations

import numpy as np

from mvdask.solver.certificate import Solved
from mvdask.solver.limits import COST, Rows
from mvdask.solver.mandate import Mandate

# A weight, or a row in units of its largest coefficient, this near to a limit is at it.
AT_BOUND, AT_LIMIT = 1e-12, 1e-8
NEGLIGIBLE = 1e-9
# Past this many linear programs, the solver's own multipliers stand.
MOST_PROGRAMS = 200


class Sensitivity:
    """Rates of change of risk − τ·return, for one period.

    Each is held as a row (value, change along each direction in which the multipliers are free).
    """

    def __init__(self, mandate: Mandate, solved: Solved) -> None:
        x, goal = solved.x, solved.goal
        gradient, weight, y = 2 * solved.at.product, solved.return_weight, solved.multipliers.copy()
        self.is_below_risk_limit = goal.kind == "return" and solved.at.variance < 0.999 * goal.level
        if self.is_below_risk_limit and not mandate.costs.impact.any():
            gradient, weight, y = 0 * x, 1.0, mandate.best.multipliers.copy()
        rows = mandate.rows(goal.target)
        values, sizes = mandate.values(rows, x), mandate.sizes(rows)
        self.at_high = rows.high - values <= AT_LIMIT * sizes
        self.at_low = values - rows.low <= AT_LIMIT * sizes
        if goal.target is not None:
            # The solver's row for the target includes a multiple of the budget's.
            centre, linear = float(np.median(rows.linear[-1] + mandate.mean)), rows.linear.copy()
            linear[-1], y[0] = -mandate.mean, y[0] + centre * y[-1]
            rows = Rows(linear, rows.on_totals, rows.low, rows.high)
        binds = self.at_high | self.at_low
        y[~binds] = 0.0

        up, up_cost = _slopes(mandate, rows, x + AT_BOUND, x)
        down, down_cost = _slopes(mandate, rows, x - AT_BOUND, x)
        self.can_rise, self.can_fall = x < mandate.upper - AT_BOUND, x > mandate.lower + AT_BOUND
        is_free = self.can_rise & self.can_fall & (up == down).all(axis=0) & (up_cost == down_cost)
        directions = _null_space(up[binds][:, is_free] / sizes[binds, None])
        moves = np.zeros((len(y), directions.shape[1]))
        moves[binds] = directions / sizes[binds, None]
        smooth = gradient - weight * mandate.mean
        self._scale = float(np.abs(gradient).max() + weight * np.abs(mandate.mean).max()) or 1.0
        self._sizes = sizes
        self.multipliers = np.column_stack([y, moves])
        # What it costs to raise each weight, and to lower it.
        self.rising = np.column_stack([smooth + weight * up_cost + y @ up, up.T @ moves])
        self.falling = -np.column_stack([smooth + weight * down_cost + y @ down, down.T @ moves])
        # The τ that the optimum has, a target's multiplier included. None if it has many.
        self.return_weight: float | None = weight
        if goal.target is not None:
            is_one = np.abs(moves[-1] * sizes[-1]).max(initial=0.0) <= NEGLIGIBLE
            self.return_weight = weight + y[-1] if is_one else None

        signed = self.multipliers * sizes[:, None]
        never_negative = np.concatenate(
            [
                self.rising[self.can_rise],
                self.falling[self.can_fall],
                signed[self.at_high & ~self.at_low],
                -signed[self.at_low & ~self.at_high],
            ]
        )
        self._walls = never_negative[_moving(never_negative)]
        self._programs_left = MOST_PROGRAMS

    def of_rows(self, places: np.ndarray, sign: int) -> np.ndarray:
        """For each row alone, the gain from raising its `high` (1) or lowering its `low` (−1)."""
        sizes = self._sizes[places]
        return self.least(sign * self.multipliers[places] * sizes[:, None]).clip(0) / sizes

    def least(self, rates: np.ndarray) -> np.ndarray:
        """The least that each rate can be, on its own."""
        least, moving = rates[:, 0].copy(), np.flatnonzero(_moving(rates))
        if len(moving):
            distinct, which = np.unique(rates[moving, 1:].round(12), axis=0, return_inverse=True)
            changes = np.array(
                [self._minimum(each, np.empty((0, rates.shape[1]))) for each in distinct]
            )
            least[moving] += changes[which.ravel()]
        return np.where(np.abs(least) > NEGLIGIBLE * self._scale, least, 0.0)

    def together(self, rates: np.ndarray) -> float:
        """The gain from loosening several limits at once, each by the same amount."""
        moving = _moving(rates)
        gain = float(rates[~moving, 0].clip(0).sum())
        if moving.any():
            gain += self._minimum(np.zeros(rates.shape[1] - 1), rates[moving])
        return gain if gain > NEGLIGIBLE * self._scale else 0.0

    def _minimum(self, direction: np.ndarray, parts: np.ndarray) -> float:
        """The least of direction·t plus the positive `parts`, over the multipliers' moves t."""
        unmoved = float(parts[:, 0].clip(0).sum())
        self._programs_left -= 1
        if self._programs_left < 0:
            return unmoved
        from scipy.optimize import linprog
        from scipy.sparse import block_array, csr_array, eye_array

        walls, count = self._walls, len(parts)
        matrix = csr_array(np.concatenate([-walls[:, 1:], parts[:, 1:]]))
        if count:
            beside = -eye_array(len(walls) + count, count, k=-len(walls))
            matrix = block_array([[matrix, beside]])
        found = linprog(
            np.append(direction, np.ones(count)),
            matrix,
            np.append(walls[:, 0].clip(0), -parts[:, 0]) / self._scale,
            bounds=[(None, None)] * len(direction) + [(0, None)] * count,
            options={"presolve": False},
        )
        # Status 3 means unbounded.
        return {0: self._scale * (found.fun or 0.0), 3: -np.inf}.get(found.status, unmoved)


def _slopes(
    mandate: Mandate, rows: Rows, beside: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How each row, and the cost, change with each weight, on the side of x where `beside` is."""
    buying, is_short = np.where(beside > mandate.previous, 1.0, -1.0), beside < 0
    totals = np.stack([1.0 - 2.0 * is_short, buying, buying])
    totals[COST] = mandate.costs.slopes(np.abs(x - mandate.previous), buying, is_short)
    return rows.linear + rows.on_totals @ totals, totals[COST]


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """As columns, the combinations of its rows that cancel."""
    square = np.zeros((len(matrix), len(matrix)))
    if matrix.size:
        triangle = np.linalg.qr(matrix.T, mode="r")
        square[: len(triangle)] = triangle
    _, sizes, vectors = np.linalg.svd(square)
    return vectors[sizes <= NEGLIGIBLE].T


def _moving(rates: np.ndarray) -> np.ndarray:
    return np.abs(rates[:, 1:]).max(axis=1, initial=0.0) > 10 * NEGLIGIBLE
