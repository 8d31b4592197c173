"""What to optimise, within which limits, and from which estimates."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd

from mvdask.errors import InputError

# A pandas object, a dict, or the path of a CSV, Parquet or JSON file.
Table: TypeAlias = pd.DataFrame | pd.Series | Mapping[Any, Any] | str | os.PathLike[str]
LEDOIT_WOLF = "ledoit-wolf"


@dataclass(frozen=True, kw_only=True)
class Objective:
    """What is best, if not the least variance. Figures are a year's, and returns net of costs.

    target_volatility: the highest return with at most this volatility.
    risk_aversion: λ in the highest utility, return − λ·variance.
    max_sharpe: the highest (return − `risk_free_rate`)/volatility.
    benchmark: weights by asset. Risk is then the tracking error against them.
    """

    target_volatility: float | None = None
    risk_aversion: float | None = None
    max_sharpe: bool = False
    risk_free_rate: float = 0.0
    benchmark: Table | None = None

    def __post_init__(self) -> None:
        chosen = [self.target_volatility is not None, self.risk_aversion is not None]
        require(
            {
                "give only one of --target-volatility, --risk-aversion and --max-sharpe": (
                    sum(chosen) + bool(self.max_sharpe) <= 1
                ),
                "--target-volatility must be above 0, such as 0.15 for 15% a year": _above(
                    self.target_volatility, 0
                ),
                "--risk-aversion must be a number above 0": _above(self.risk_aversion, 0),
                "max_sharpe must be true or false": self.max_sharpe in (True, False),
                "--risk-free-rate must be a number, such as 0.03 for 3% a year": (
                    self.risk_free_rate is not None and _above(self.risk_free_rate, -1)
                ),
                "--max-sharpe takes no --benchmark: use --risk-aversion or --target-volatility": (
                    not self.max_sharpe or self.benchmark is None
                ),
            }
        )

    @property
    def seeks_return(self) -> bool:
        return self.max_sharpe or (self.target_volatility or self.risk_aversion) is not None


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """Limits besides `min_weight` and `max_weight`. docs/mandates.md shows each table.

    bounds: `min` and `max` by asset; they replace `min_weight` and `max_weight` where given.
    groups: each asset's group, with a column for each way of grouping, such as sector.
    group_limits: `min` and `max` by group. `max_group_weight` caps the groups with no `max`.
    linear: a row for each limit min ≤ a'x ≤ max, with `min`, `max` and a column for each asset.
    max_gross: the limit on Σ|x|; 1.6 is a 130/30 portfolio.
    previous_weights: what is held now; any rest is cash.
    max_turnover: the limit on Σ|x − previous|, buys plus sells.
    trading_cost: the share of each trade's value that is lost: one number, or by asset.
    holding_years: a year's return bears the costs divided by this. By default 1, and in a
        backtest the time between rebalances.
    """

    bounds: Table | None = None
    groups: Table | None = None
    group_limits: Table | None = None
    max_group_weight: float | None = None
    linear: Table | None = None
    max_gross: float | None = None
    previous_weights: Table | None = None
    max_turnover: float | None = None
    trading_cost: float | Table = 0.0
    holding_years: float | None = None

    def __post_init__(self) -> None:
        limits_groups = self.group_limits is not None or self.max_group_weight is not None
        require(
            {
                "limits on groups need --groups, which gives each asset's group": (
                    self.groups is not None or not limits_groups
                ),
                "--max-group-weight must be a number above 0": _above(self.max_group_weight, 0),
                "--max-gross must be 1 or more, as the weights sum to 1": _above(
                    self.max_gross, 1, or_equal=True
                ),
                "--max-turnover must be a number, 0 or more": _above(
                    self.max_turnover, 0, or_equal=True
                ),
                "--holding-years must be a number above 0": _above(self.holding_years, 0),
            }
        )


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """How the mean and covariance are found, if not as the window's plain averages.

    expected_returns: a year's return by asset, in place of the means.
    half_life: a bar this much older counts half: bars, or a span such as "60d", "6mo" or "1y".
    shrinkage: δ from 0 to 1, or "ledoit-wolf", in (1 − δ)·Σ + δ·(average variance)·I.
    """

    expected_returns: Table | None = None
    half_life: float | str | None = None
    shrinkage: float | str = 0.0

    def __post_init__(self) -> None:
        share = self.shrinkage
        is_share = isinstance(share, int | float) and 0 <= share <= 1
        require(
            {f"--shrinkage must be from 0 to 1, or {LEDOIT_WOLF}": is_share or share == LEDOIT_WOLF}
        )


def require(rules: dict[str, Any]) -> None:
    """Raise the first rule that does not hold."""
    for rule, holds in rules.items():
        if not holds:
            raise InputError(rule)


def _above(value: Any, least: float, or_equal: bool = False) -> bool:
    if value is None:
        return True
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        return False
    return float(value) >= least if or_equal else float(value) > least
