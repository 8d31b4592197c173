"""Rounds each position up or down, for the least tracking error within the cash."""

from __future__ import annotations

import numpy as np

from mvdask.risk.covariance import Covariance, whole_times

# Up to this many positions, every way of rounding them is tried.
MOST_ENUMERATED = 14
# Of more, pairs are sought among this many of the cheapest changes in each direction.
CANDIDATES = 48


def round_up(
    covariance: Covariance, errors: np.ndarray, steps: np.ndarray, room: float
) -> np.ndarray:
    """Which positions go up. All down, they are off by `errors`, and `room` is left to spend.

    Going up adds a position's step to its error and to the spending. All are shares of wealth.
    """
    free, is_up = np.flatnonzero(steps > 0), np.zeros(len(steps), bool)

    def product() -> np.ndarray:
        off = errors + steps * is_up
        return whole_times(covariance, off)[free]

    def block(places: np.ndarray) -> np.ndarray:
        return covariance.block(free[places]) + np.diag(covariance.ridge[free[places]])

    if len(free) <= MOST_ENUMERATED:
        every = np.arange(len(free))
        moves = (np.arange(2 ** len(free))[:, None] >> every & 1) * steps[free]
        changes = 2 * moves @ product() + (moves @ block(every) * moves).sum(axis=1)
        is_up[free] = moves[np.where(moves.sum(axis=1) <= room, changes, np.inf).argmin()] > 0
        return is_up
    variances = (covariance.variances() + covariance.ridge)[free]
    is_up[free] = -errors[free] > steps[free] / 2
    least = 1e-12 * float(np.median(variances * steps[free] ** 2))
    while True:
        moves, left = np.where(is_up, -steps, steps)[free], room - steps[is_up].sum()
        changes = 2 * moves * product() + moves**2 * variances
        if left < 0 and is_up.any():
            freed = np.minimum(steps[free], -left)
            is_up[free[np.where(moves < 0, changes / freed, np.inf).argmin()]] = False
            continue
        order = np.argsort(changes, kind="stable")
        sides = moves[order] < 0, moves[order] > 0, (moves[order] > 0) & (moves[order] <= left)
        places = np.unique(np.concatenate([order[side][:CANDIDATES] for side in sides]))
        moves, changes = moves[places], changes[places]
        pairs = changes + changes[:, None] + 2 * np.outer(moves, moves) * block(places)
        spending = moves + moves[:, None]
        np.fill_diagonal(pairs, changes)
        np.fill_diagonal(spending, moves)
        # The margin keeps rounding in the sum from undoing a move, over and over.
        pairs[spending > left - 1e-14] = np.inf
        if not pairs.min() < -least:
            return is_up
        is_up[free[places[np.unique(np.unravel_index(pairs.argmin(), pairs.shape))]]] ^= True
