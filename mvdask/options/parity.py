"""What may go with risk parity, whose shares of risk leave no weight to choose."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from mvdask.errors import InputError
from mvdask.options.mandate import Constraints

# The fields of `Constraints` that limit no weight: they only say what to report, hold or spend.
_NO_LIMITS = frozenset(
    ("groups", "group_by", "group_asset_column", "previous_weights", "previous_columns", "budget")
) | {"trading_cost", "impact", "borrow_cost", "holding_years", "universe", "time_limit"}


def refuse_limits(min_weight: Any, max_weight: Any, constraints: Constraints) -> None:
    given = {"min_weight": (_numbers(min_weight) > 0).any()}
    given["max_weight"] = (_numbers(max_weight) < 1).any()
    for each in fields(constraints):
        value = getattr(constraints, each.name)
        is_default = value is None or (np.isscalar(value) and value == each.default)
        given[each.name] = np.bool_(each.name not in _NO_LIMITS and not is_default)
    if names := [f"`{name}`" for name in given if given[name]]:
        raise InputError(
            f"`risk_parity` sets every weight, so it cannot also meet {' and '.join(names)}: leave "
            "that out, and steer the weights with `risk_budgets`"
        )
    if constraints.budget_range[1] <= 0:
        raise InputError("`risk_parity` holds no shorts: give a `budget` above 0")


def _numbers(bound: Any) -> np.ndarray:
    """Empty if they are not numbers, which whatever reads the bound will say."""
    try:
        return np.asarray(list(bound.values()) if isinstance(bound, dict) else bound, float)
    except (TypeError, ValueError):
        return np.empty(0)
