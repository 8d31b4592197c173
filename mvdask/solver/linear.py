"""What a mandate can reach, and why it cannot be met: linear programs, solved by HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mvdask.errors import MvdaskError
from mvdask.solver.limits import MandateArrays, Rows
from mvdask.solver.segments import Segments

# Presolve takes longer than the solve with so few rows.
HIGHS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}
INFEASIBLE_STATUS = 2
MOST_TRIED = 4
DUST = 1e-14
# Up to this many rows, or coefficients, go to HiGHS at once. Another may be missed by `SLACK`.
FEW_ROWS, FEW_TERMS, SLACK = 64, 50_000, 1e-12


class Infeasible(MvdaskError):
    """No weights keep every limit. `conflict` says why."""


class Best(NamedTuple):
    x: np.ndarray
    value: float
    multipliers: np.ndarray


class ConflictingLimits(NamedTuple):
    """Limits that cannot hold together, though they can without any one of them."""

    # Places in the mandate's `limits`.
    members: list[int]
    # Whether the last member is asked to be too high, and the nearest that the others allow.
    is_floor: bool
    reachable: float
    # Whether that holds under every other limit too, so that it settles the matter.
    is_enough: bool


def highest_return(mandate: MandateArrays) -> Best:
    segments = Segments(mandate, mandate.rows())
    no_multipliers = np.zeros(len(segments.rows.low))
    costs = segments.reduced_costs(segments.previous, 0 * mandate.mean, 1.0, no_multipliers)
    x, multipliers = _cheapest(segments, costs)
    return Best(x, mandate.net_return(x), multipliers)


def conflict(mandate: MandateArrays) -> ConflictingLimits:
    """Drop limits, many at a time and then singly, for as long as the rest stay infeasible."""
    rows = mandate.rows()

    def is_feasible(members: list[int]) -> bool:
        segments = Segments(mandate, rows.take(np.array([0, *members])))
        try:
            _cheapest(segments, np.zeros(len(segments.asset)))
        except Infeasible:
            return False
        return True

    members = list(range(1, len(rows.low)))
    block = len(members)
    if _has_many_rows(rows):
        # The least widening of all limits that makes them hold is set by those in conflict.
        segments = Segments(mandate, rows)
        multipliers = _cheapest(segments, np.zeros(len(segments.asset)), is_widened=True)[1]
        culprits = 1 + np.flatnonzero(multipliers[1:])
        culprits = culprits[np.argsort(np.abs(multipliers * mandate.sizes(rows))[culprits])]
        if not is_feasible(culprits.tolist()):
            members = culprits.tolist()
            block = 1 if is_feasible(members[:-1]) else len(members)
    while block > 1:
        block, place = (block + 1) // 2, 0
        while place < len(members):
            rest = members[:place] + members[place + block :]
            if is_feasible(rest):
                place += block
            else:
                members = rest
    # What can be reached under all the other limits is of most use, if they hold without it.
    everything = list(range(1, len(rows.low)))
    last, others = members[-1], members[:-1]
    for member in members[::-1][:MOST_TRIED]:
        if is_feasible(rest := [each for each in everything if each != member]):
            last, others = member, rest
            break
    segments = Segments(mandate, rows.take(np.array([0, *others, last])))
    segments.rows.low[-1], segments.rows.high[-1] = -np.inf, np.inf
    slopes = segments.row_slopes(segments.previous)[-1]
    nearest = mandate.values(rows, _cheapest(segments, slopes)[0])[last]
    is_floor = bool(nearest < rows.low[last])
    if is_floor:
        nearest = mandate.values(rows, _cheapest(segments, -slopes)[0])[last]
    ordered = [*(member for member in members if member != last), last]
    is_enough = len(others) == len(everything) - 1
    return ConflictingLimits(
        [member - 1 for member in ordered], is_floor, float(nearest), is_enough
    )


def _has_many_rows(rows: Rows) -> bool:
    return len(rows.low) > FEW_ROWS and int(np.count_nonzero(rows.linear)) > FEW_TERMS


def _cheapest(
    segments: Segments, cost: np.ndarray, is_widened: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The feasible weights of least cost along the segments, and the rows' multipliers.

    Of many dense rows, HiGHS is given only those that its answers break. If `is_widened`, every
    limit but the budget may be missed by one margin, which is added to the cost.
    """
    mandate, rows = segments.mandate, segments.rows
    if len(cost) == 0 or not _has_many_rows(rows):
        return _cheapest_within(segments, cost, np.ones(len(rows.low), bool), is_widened)
    if not (cost.any() or is_widened):
        # With no cost, each answer is a far corner that breaks other rows. Any cost steadies it.
        return _cheapest(segments, np.linspace(1, 2, len(cost)))[0], np.zeros(len(rows.low))
    is_kept = (rows.low == rows.high) | rows.on_totals.any(axis=1)
    is_kept[0] = True
    is_given, was_dropped = is_kept.copy(), np.zeros(len(is_kept), bool)
    while True:
        x, multipliers = _cheapest_within(segments, cost, is_given, is_widened)
        values = mandate.values(rows, x)
        missed = np.maximum(rows.low - values, values - rows.high) / mandate.sizes(rows)
        broken = np.flatnonzero(~is_given & (missed > max(missed[is_given].max(), 0) + SLACK))
        if len(broken) == 0:
            return x, multipliers
        most = max(FEW_ROWS, int(np.count_nonzero(multipliers)))
        # A row that does not bind is dropped, but only once, so that this ends.
        is_idle = is_given & (multipliers == 0) & ~is_kept & ~was_dropped
        is_given, was_dropped = is_given & ~is_idle, was_dropped | is_idle
        is_given[broken[np.argsort(-missed[broken], kind="stable")[:most]]] = True


def _cheapest_within(
    segments: Segments, cost: np.ndarray, is_given: np.ndarray, is_widened: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`_cheapest`, under the given rows alone."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    mandate, rows = segments.mandate, segments.rows
    sizes, multipliers = mandate.sizes(rows), np.zeros(len(rows.low))
    # From the previous weights, where a limit on turnover has the most room.
    origin = np.clip(mandate.previous, mandate.lower, mandate.upper)
    values, fill = mandate.values(rows, origin), segments.fill(origin)
    low, high = (rows.low - values) / sizes, (rows.high - values) / sizes
    if len(cost) == 0:
        if max(low.max(), -high.min()) > HIGHS["primal_feasibility_tolerance"]:
            raise Infeasible("the bounds fix every weight, outside the limits")
        return origin, multipliers
    slopes = segments.row_slopes(segments.previous) / sizes[:, None]
    is_limit = np.arange(len(low)) > 0
    is_equal = (rows.low == rows.high) & ~(is_widened & is_limit)
    equal, caps, floors = (
        np.flatnonzero(mask & is_given)
        for mask in (is_equal, np.isfinite(high) & ~is_equal, np.isfinite(low) & ~is_equal)
    )
    unit = float(np.abs(cost).mean()) or 1.0
    costs, ranges = cost / unit, np.stack([segments.start - fill, segments.end - fill], axis=1)
    sides, equations = np.concatenate([slopes[caps], -slopes[floors]]), slopes[equal]
    if is_widened:
        costs, ranges = np.append(costs, 1.0), np.vstack([ranges, [0.0, np.inf]])
        sides = np.column_stack([sides, -1.0 * is_limit[np.append(caps, floors)]])
        equations = np.column_stack([equations, np.zeros(len(equal))])
    found = linprog(
        costs,
        csr_array(sides),
        np.concatenate([high[caps], -low[floors]]),
        csr_array(equations),
        high[equal],
        ranges,
        method="highs-ds",
        options=HIGHS,
    )
    if found.status == INFEASIBLE_STATUS:
        raise Infeasible("no weights keep every limit")
    if found.status != 0:
        raise MvdaskError(f"HiGHS could not check the limits ({found.message}): rescale the rows")
    multipliers[equal] = -found.eqlin.marginals
    multipliers[caps] -= found.ineqlin.marginals[: len(caps)]
    multipliers[floors] += found.ineqlin.marginals[len(caps) :]
    return segments.moved(origin, found.x[: len(cost)], DUST), multipliers * unit / sizes
