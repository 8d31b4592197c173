"""Which assets can meet the limits, and which earn most: integer programs, solved by HiGHS."""

from __future__ import annotations

import math
import time

import numpy as np

from mvdask.solver.cardinality.limits import HELD, CardinalityLimits
from mvdask.solver.cardinality.pieces import Pieces
from mvdask.solver.limits import COST
from mvdask.solver.linear import INFEASIBLE_STATUS
from mvdask.solver.mandate import Mandate

# Nodes, and not seconds, end the search, so that it can be repeated.
MOST_NODES = 500
# However late it is, there is no answer without this step.
LEAST_SECONDS = 1.0


def feasible_sides(
    mandate: Mandate,
    limits: CardinalityLimits,
    target: float | None,
    deadline: float,
    near: np.ndarray | None = None,
) -> np.ndarray | None:
    """Sides that hold much of `near`, or else those of the highest return. Impact is left out.

    None if none was found. Raises `Impossible` if HiGHS proves that there is none.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import block_array, csr_array, diags_array, eye_array

    pieces = Pieces(mandate, limits, target)
    rows, count, costs = pieces.rows, len(mandate.mean), mandate.costs
    # Each held piece has a weight, and a switch that is 0 or 1.
    place = np.nonzero(np.isfinite(pieces.barred) & (pieces.side != 0))
    asset, size = place[1], len(place[1])
    if size == 0:
        return np.zeros(count, np.int8)
    start, end, side, buying = (
        each[place] for each in (pieces.start, pieces.end, pieces.side, pieces.buying)
    )
    previous, trading = mandate.previous[asset], costs.trading[asset]
    on_weight = np.stack([side, buying, trading * buying - costs.borrow[asset] * (side < 0)])
    traded = -buying * previous - np.abs(previous)
    on_switch = np.stack([0 * traded, traded, trading * traded])
    sold = np.abs(mandate.previous)
    empty, sizes = rows.on_totals @ [0.0, sold.sum(), costs.trading @ sold], mandate.sizes(rows)
    slopes = (rows.linear[:, asset] + rows.on_totals @ on_weight) / sizes[:, None]
    matrix = block_array(
        [
            [csr_array(slopes), csr_array(rows.on_totals @ on_switch / sizes[:, None])],
            [eye_array(size), diags_array(-start)],
            [-eye_array(size), diags_array(end)],
            [None, csr_array((np.ones(size), (asset, np.arange(size))), (count, size))],
            [None, csr_array(np.ones((1, size)))],
        ]
    )
    low = [(rows.low - empty) / sizes, np.zeros(2 * size), np.isinf(pieces.barred[0]), [0]]
    high = [(rows.high - empty) / sizes, np.full(2 * size, np.inf), np.ones(count), [limits.most]]
    if near is None:
        cost = np.concatenate([on_weight[COST] - mandate.mean[asset], on_switch[COST]])
    else:
        cost = np.concatenate([np.zeros(size), -side * near[asset]])
    options = {"node_limit": MOST_NODES, "mip_rel_gap": 1e-6 if near is None else 0.05}
    if math.isfinite(deadline):
        options["time_limit"] = max(deadline - time.perf_counter(), LEAST_SECONDS)
    found = milp(
        cost / (np.abs(cost).max() or 1.0),
        constraints=LinearConstraint(matrix, np.concatenate(low), np.concatenate(high)),
        integrality=np.repeat([0, 1], size),
        bounds=Bounds(
            np.append(np.minimum(start, 0), np.zeros(size)),
            np.append(np.maximum(end, 0), np.ones(size)),
        ),
        options=options,
    )
    if found.status == INFEASIBLE_STATUS:
        raise limits.impossible()
    if found.x is None:
        return None
    sides, is_on = np.zeros(count, np.int8), found.x[size:] > 0.5
    sides[asset[is_on]] = np.where(limits.least[asset] > 0, side, HELD)[is_on]
    return sides
