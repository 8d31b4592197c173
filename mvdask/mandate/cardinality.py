"""`max_holdings` and `min_position` for one window, and the conflicts that counting shows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.mandate.trading import by_asset
from mvdask.options.mandate import Constraints
from mvdask.solver.cardinality.limits import CardinalityLimits, is_required
from mvdask.solver.mandate import Mandate
from mvdask.tables.labels import per_asset, some
from mvdask.tables.reader import Tables


def read_min_positions(constraints: Constraints, tables: Tables) -> np.ndarray:
    """Zero for the assets that have none."""
    if constraints.min_position is None:
        return np.zeros(len(tables.assets))
    given = constraints.min_position
    if isinstance(given, np.ndarray | list | tuple):
        given = pd.Series(per_asset(given, tables.assets, "min_position"), tables.assets)
    least = by_asset(given, "min_position", tables)
    if np.isnan(least).all():
        raise InputError("`min_position` names none of the assets: check its names")
    return np.nan_to_num(least)


def cardinality_limits(
    constraints: Constraints, least: np.ndarray, mandate: Mandate, assets: pd.Index
) -> CardinalityLimits | None:
    """Raises `InputError` if the bounds alone cannot meet them."""
    if not constraints.limits_holdings:
        return None
    most = min(int(constraints.max_holdings or len(least)), len(least))
    limits = CardinalityLimits(most, least, constraints.time_limit)
    tight, required = limits.tightened(mandate), is_required(mandate)
    if len(stuck := assets[tight.lower > tight.upper]):
        raise InputError(
            f"the limits conflict: the bounds keep {some(stuck)} above zero but below "
            "`min_position` in size: loosen one of them"
        )
    if required.sum() > most:
        raise InputError(
            f"the limits conflict: {required.sum():,} assets cannot have a weight of zero, and "
            f"`max_holdings` is {most:,}: raise it, or let the bounds allow zero and use "
            "`min_position` for the least size"
        )
    if not (tight.lower.any() or tight.upper.any()):
        raise InputError(
            "the limits conflict: `min_position` is above every asset's bounds: give a share of "
            "wealth, such as 0.01 for 1%, below `max_weight`"
        )
    others = np.sort(np.maximum(tight.upper[~required], 0.0))[::-1][: most - required.sum()]
    if (total := tight.upper[required].sum() + others.sum()) < mandate.budget[0] - 1e-13:
        raise InputError(
            f"the limits conflict: under {limits.names} the maximum weights add up to "
            f"{total:.6g}, and the weights must sum to {mandate.budget[0]:g}: raise `max_weight`, "
            "or allow more holdings"
        )
    return limits
