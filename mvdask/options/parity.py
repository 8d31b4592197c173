"""What may go with risk parity, whose shares of risk leave no weight to choose."""

from __future__ import annotations

from dataclasses import fields
from numbers import Real
from typing import Any

from mvdask.errors import InputError
from mvdask.options.mandate import Constraints

# The fields of `Constraints` that limit no weight: they only say what to report, hold or spend.
_NO_LIMITS = frozenset(
    ("groups", "group_by", "group_asset_column", "previous_weights", "previous_columns", "budget")
) | {"trading_cost", "impact", "borrow_cost", "holding_years", "universe", "time_limit"}


def refuse_limits(min_weight: Any, max_weight: Any, constraints: Constraints) -> None:
    given = {"min_weight": any(bound > 0 for bound in _numbers(min_weight))}
    given["max_weight"] = any(bound < 1 for bound in _numbers(max_weight))
    for each in fields(constraints):
        value = getattr(constraints, each.name)
        is_default = value is None or (isinstance(value, Real | str) and value == each.default)
        given[each.name] = each.name not in _NO_LIMITS and not is_default
    if names := [f"`{name}`" for name in given if given[name]]:
        raise InputError(
            f"`risk_parity` sets every weight, so it cannot also meet {' and '.join(names)}: leave "
            "that out, and steer the weights with `risk_budgets`"
        )
    if constraints.budget_range[1] <= 0:
        raise InputError("`risk_parity` holds no shorts: give a `budget` above 0")


def _numbers(bound: Any) -> list[float]:
    """Empty if they are not numbers, which whatever reads the bound will say."""
    import numpy as np

    try:
        return [*np.asarray([*bound.values()] if isinstance(bound, dict) else bound, float).flat]
    except (TypeError, ValueError):
        return []
