"""Risk parity's goal for one window."""

from __future__ import annotations

import numpy as np

from mvdask.errors import InputError
from mvdask.estimation.universe import Universe
from mvdask.mandate.labels import some
from mvdask.solver.mandate import Goal, Mandate


def parity_goal(budgets: np.ndarray, universe: Universe, mandate: Mandate) -> Goal:
    """`budgets` cover the panel's assets. Those that can be traded share the risk among them."""
    is_frozen, total = universe.is_frozen, mandate.budget[1]
    budgets = np.where(is_frozen | (mandate.upper <= 0), 0.0, budgets[universe.columns])
    if len(missing := universe.assets[np.isnan(budgets)]):
        raise InputError(
            f"`risk_budgets` has no value for {some(missing)}: add one, or 0 to hold none"
        )
    if not budgets.any():
        raise InputError("`risk_budgets` is 0 for every asset that can be traded: raise some")
    if mandate.lower[is_frozen].sum() >= total - 1e-12:
        raise InputError(
            "nothing is left for `risk_parity` to invest: raise `max_stale` or the `budget`"
        )
    return Goal("parity", total, budgets=budgets / budgets.sum())
