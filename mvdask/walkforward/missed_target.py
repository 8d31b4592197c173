"""Warns of a backtest whose realised risk clearly missed its target."""

from __future__ import annotations

import numpy as np

from mvdask.notices import warn

FEWEST_DATES = 20
# Realised risk within this factor of its aim, either way, has kept it.
MOST_RATIO = 1.3
# A date counts as this many times the aim at most, so that one shock is no evidence.
LARGEST_MOVE = 4.0
# The miss must be this many standard errors, for returns with at least this kurtosis.
ERRORS, LEAST_KURTOSIS = 3.0, 5.0


def warn_of_missed_target(daily: np.ndarray, target: float, predicted: float, name: str) -> None:
    """Warn if these daily returns, scaled to a year, are too far from the target for chance.

    A book whose `predicted` risk stayed below the target never aimed at it, so it may be lower.
    """
    if len(daily) < FEWEST_DATES:
        return
    realised = float(daily.std(ddof=1))
    is_over = realised > MOST_RATIO * target
    is_under = 0 < MOST_RATIO * realised < predicted and predicted > 0.95 * target
    if not (is_over or is_under):
        return
    moves = daily / (target if is_over else predicted)
    moves = np.clip(moves - np.median(moves), -LARGEST_MOVE, LARGEST_MOVE)
    squares = moves**2
    variance = max(squares.mean(), 1e-12)
    error = (max(squares.var() / variance**2, LEAST_KURTOSIS - 1) / len(daily)) ** 0.5
    # A sample variance is skewed, but its cube root is nearly normal.
    if 3 * (variance ** (1 / 3) - 1) * (1 if is_over else -1) > ERRORS * error:
        warn(
            f"the {name} realised is {realised:.2%}, {realised / target:.2f} times the target of "
            f"{target:.2%}: give `calibrate=True`, which scales each rebalance's risk by the "
            "misses before it",
            "missed target",
        )
