"""A small dense QP by PIQP, finished so that what belongs on a bound is exactly on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvdask.solver.npga.polish import equality_step

FINISH_ROUNDS = 12
# From this many variables, the last round's answer is first tried as a guess.
WORTH_A_GUESS = 500
# In the program's units, in which the Hessian's diagonal and the rows' coefficients reach 1.
MISSED = 1e-13
WRONG_SIGN = 1e-11
DEPENDENT = 1e-11


@dataclass(frozen=True)
class Quadratic:
    """Minimise u'Hu/2 + slope'u with lower ≤ u ≤ upper and low ≤ rows·u ≤ high."""

    hessian: np.ndarray
    slope: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Optimum(NamedTuple):
    u: np.ndarray
    # Positive for a row on its `high`, and negative on its `low`.
    multipliers: np.ndarray
    # For each variable and row: −1 on its lower limit, 1 on its upper, 0 between.
    sides: np.ndarray
    row_sides: np.ndarray
    iterations: int


def solve_quadratic(program: Quadratic, multipliers: np.ndarray) -> Optimum:
    """The best point found. The caller's certificate checks it, whatever PIQP's status.

    u = 0 must be feasible. With these `multipliers` it is a guess, and PIQP cannot start from one.
    """
    if len(program.slope) >= WORTH_A_GUESS:
        found, is_optimal = _finish(program, _guess(program, multipliers))
        if found and is_optimal:
            return found
    rough = _interior_point(program)
    return _finish(program, rough)[0] or rough


def _guess(program: Quadratic, multipliers: np.ndarray) -> Optimum:
    """What binds at u = 0, unless these multipliers say that it should let go."""
    u, is_equal = np.zeros(len(program.slope)), program.low == program.high
    reduced = program.slope + multipliers @ program.rows
    sides = ((program.upper == 0) & (reduced < 0)).astype(int)
    sides -= (program.lower == 0) & (reduced > 0)
    row_sides = _sides(np.zeros(len(multipliers)), multipliers, program.low, program.high)
    return Optimum(u, multipliers, sides, np.where(is_equal, 1, row_sides), 0)


def _interior_point(program: Quadratic) -> Optimum:
    import piqp

    solver = piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = 1e-11
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 1e-12
    settings.max_iter = 80
    equal = program.low == program.high
    solver.setup(
        np.asfortranarray(program.hessian),
        program.slope,
        np.asfortranarray(program.rows[equal]),
        program.high[equal],
        np.asfortranarray(program.rows[~equal]),
        program.low[~equal],
        program.high[~equal],
        program.lower,
        program.upper,
    )
    solver.solve()
    found = solver.result
    u = np.clip(found.x, program.lower, program.upper)
    multipliers = np.empty(len(equal))
    multipliers[equal], multipliers[~equal] = found.y, found.z_u - found.z_l
    sides = _sides(u, found.z_bu - found.z_bl, program.lower, program.upper)
    row_sides = np.where(equal, 1, _sides(program.rows @ u, multipliers, program.low, program.high))
    return Optimum(u, multipliers, sides, row_sides, found.info.iter)


def _sides(
    values: np.ndarray, multipliers: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A limit binds if its multiplier is larger than the room left."""
    on_high = (multipliers > 0) & (multipliers > high - values)
    on_low = (multipliers < 0) & (-multipliers > values - low)
    return on_high.astype(int) - on_low


def _finish(program: Quadratic, rough: Optimum) -> tuple[Optimum | None, bool]:
    """Hold the limits that bind as equations, and correct that guess a few times.

    Returns the last feasible point, and whether it is the optimum.
    """
    rows, is_equal = program.rows, program.low == program.high
    u, multipliers, sides, row_sides = (part.copy() for part in rough[:4])
    noise = WRONG_SIGN * max(1.0, float(np.median(np.abs(program.slope))))
    feasible = None
    for _ in range(FINISH_ROUNDS):
        u = np.select([sides < 0, sides > 0], [program.lower, program.upper], u)
        multipliers[row_sides == 0] = 0.0
        if not _settle(program, u, multipliers, np.flatnonzero(sides == 0), row_sides):
            break
        values, room = rows @ u, MISSED * (1 + np.abs(rows) @ np.abs(u))
        crossed = (u > program.upper).astype(int) - (u < program.lower)
        missed = (values > program.high + room).astype(int) - (values < program.low - room)
        if crossed.any() or missed[row_sides == 0].any():
            sides, row_sides = sides + crossed, np.where(row_sides == 0, missed, row_sides)
            continue
        reduced = program.hessian @ u + program.slope + multipliers @ rows
        limits = np.select([row_sides < 0, row_sides > 0], [program.low, program.high], values)
        if (np.abs(values - limits) > room).any():
            # The free variables cannot meet the rows: free the one least sure to be on its bound.
            if not sides.any():
                break
            doubt = np.abs(rough.u - u) / (np.abs(reduced) + noise)
            sides[np.argmax(np.where(sides != 0, doubt, -1.0))] = 0
            continue
        feasible = Optimum(u.copy(), multipliers.copy(), sides.copy(), row_sides, rough.iterations)
        leaving, slack = sides * reduced > noise, (row_sides * multipliers < -noise) & ~is_equal
        if not (leaving.any() or slack.any()):
            return feasible, True
        sides[leaving], row_sides = 0, np.where(slack, 0, row_sides)
    return feasible, False


def _settle(
    program: Quadratic,
    u: np.ndarray,
    multipliers: np.ndarray,
    free: np.ndarray,
    row_sides: np.ndarray,
) -> bool:
    """Move the free variables, and the binding rows' multipliers, to their stationary point."""
    binding = np.flatnonzero(row_sides)
    if len(free) == 0:
        return True
    rows = program.rows[binding]
    wanted = np.where(row_sides > 0, program.high, program.low)[binding] - rows @ u
    # Binding rows may depend on each other. Their multipliers then stay near the interior point's.
    left, lengths, basis = np.linalg.svd(rows[:, free], full_matrices=False)
    kept = lengths > DEPENDENT * lengths[0]
    back = left[:, kept] / lengths[kept]
    slope = (program.hessian @ u + program.slope + multipliers @ program.rows)[free]
    solved = equality_step(program.hessian[np.ix_(free, free)], slope, basis[kept], wanted @ back)
    if solved is None:
        return False
    u[free] += solved[0]
    multipliers[binding] -= back @ solved[1]
    return True
