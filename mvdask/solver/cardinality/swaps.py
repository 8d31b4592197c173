"""Improves weights by adding, dropping or swapping one holding at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from mvdask.solver.cardinality.limits import HELD, OUT, is_required
from mvdask.solver.cardinality.pieces import Pieces, Prices
from mvdask.solver.cardinality.trials import SETTING_UP, Trial, Trials

# Entering assets that are paired with every holding.
MOST_ENTERING = 200
# A binding row is held by a penalty of this many times the largest variance held.
PENALTY = 100.0
# Moves that break a limit are quick to tell, so this many times more of them may be tried.
INFEASIBLE = 12
# A gain below this share of the value is rounding.
LEAST_GAIN = 1e-10


def descend(
    trials: Trials, pieces: Pieces, trial: Trial, tries: int, must_stop: Callable[[], bool]
) -> None:
    """Take the first move that gains, until none of the `tries` most promising does."""
    while not must_stop():
        miss, value = trial.rank
        needed = (miss * (1 - LEAST_GAIN), value - LEAST_GAIN * abs(value))
        left = tries
        for sides in islice(_moves(trials, pieces, trial), INFEASIBLE * tries):
            if must_stop() or not left:
                return
            if (found := trials.solve(sides, trial)) and found.rank < needed:
                trial = found
                break
            left -= found is not None
        else:
            return


def _moves(trials: Trials, pieces: Pieces, trial: Trial) -> Iterator[np.ndarray]:
    """The sides after each move, the best estimate first.

    The estimate is the change in the Lagrangian, when the other holdings adjust with no bounds
    and keep the binding rows where they are.
    """
    risk, limits, solved = trials.risk, trials.limits, trial.solved
    x = trial.weights(trials.count)
    held, sides = np.flatnonzero(x), limits.sides(x)
    gradient = 2 * (risk.times(x) + risk.covariance.ridge * x + risk.pull)
    prices = pieces.prices(gradient, solved.return_weight, solved.multipliers)
    entering = _entering(trials, pieces, prices, x)
    trials.work += SETTING_UP + len(held) ** 2 / 1e4
    both, size = np.concatenate([held, entering]), len(held)
    curvature = _curvature(trials, pieces, solved.multipliers, both, size)
    inverse = np.linalg.inv(curvature[:size, :size])
    # Buying a unit of an entering asset sells this much of each holding.
    hedges = inverse @ curvature[:size, size:]
    own = curvature.diagonal()[size:] - (curvature[:size, size:] * hedges).sum(axis=0)
    zero = np.zeros(len(x))
    closing = pieces.values(zero, prices, zero) - pieces.values(x, prices, zero)
    stiffness = 1 / inverse.diagonal()
    leaving = closing[held] + stiffness * x[held] ** 2
    leaving[is_required(trials.mandate)[held]] = np.inf
    # A row for each holding that leaves, and a last one for none.
    leaving = np.append(leaving, 0.0 if size < limits.most else np.inf)
    hedges, stiffness = np.vstack([hedges, 0 * own]), np.append(stiffness, 0.0)[:, None]
    square = np.maximum(own, 1e-12 * risk.metric[entering]) + stiffness * hedges**2
    linear = -2 * stiffness * np.append(x[held], 0.0)[:, None] * hedges
    slopes = np.broadcast_to(pieces.slopes(prices), pieces.start.shape)[:, entering]
    start, end, barred = (each[:, entering] for each in (pieces.start, pieces.end, pieces.barred))
    at_start = pieces.values(pieces.start, prices, zero)[:, entering]
    changes, chosen = np.full(square.shape, np.inf), np.zeros(square.shape, np.int8)
    for piece in range(1, len(start)):
        t = np.clip((linear + slopes[piece]) / (-2 * square), start[piece], end[piece])
        change = at_start[piece] - at_start[0] + slopes[piece] * (t - start[piece]) + barred[piece]
        change += (square * t + linear) * t
        chosen = np.where(change < changes, pieces.side[piece, 0], chosen)
        changes = np.minimum(change, changes)
    # A last column for none entering.
    changes = np.hstack([changes, np.zeros((size + 1, 1))]) + leaving[:, None]
    changes[-1, -1] = np.inf
    for place in np.argsort(changes, axis=None, kind="stable"):
        row, column = divmod(int(place), changes.shape[1])
        if not np.isfinite(changes[row, column]):
            return
        after = sides.copy()
        after[held[row : row + 1]] = OUT
        if column < len(entering):
            asset = entering[column]
            after[asset] = chosen[row, column] if limits.least[asset] else HELD
        yield after


def _entering(trials: Trials, pieces: Pieces, prices: Prices, x: np.ndarray) -> np.ndarray:
    """The assets not held that would gain most, or lose least, at a typical size."""
    typical = float(np.abs(x).sum()) / max(int(np.count_nonzero(x)), 1)
    sized = np.clip(typical * pieces.side, pieces.start, pieces.end)
    own = np.maximum(trials.risk.covariance.ridge, 0.1 * trials.risk.metric)
    values = pieces.values(sized, prices, own) + pieces.barred
    others = np.flatnonzero((x == 0) & np.isfinite(values[1:]).any(axis=0))
    costs = values[1:, others].min(axis=0, initial=np.inf) - values[0, others]
    return others[np.argsort(costs, kind="stable")[:MOST_ENTERING]]


def _curvature(
    trials: Trials, pieces: Pieces, multipliers: np.ndarray, assets: np.ndarray, held: int
) -> np.ndarray:
    risk, rows = trials.risk, pieces.rows
    matrix = risk.block(assets)
    matrix[np.diag_indices(len(assets))] += (risk.covariance.ridge + 1e-8 * risk.metric)[assets]
    binds = (multipliers != 0) | (rows.low == rows.high)
    linear = rows.linear[np.ix_(binds, assets)] / pieces.mandate.sizes(rows)[binds, None]
    return matrix + PENALTY * risk.metric[assets[:held]].max(initial=0.0) * linear.T @ linear
