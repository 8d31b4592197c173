"""What to optimise, and within which limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mvdask.errors import InputError
from mvdask.options.declaration import (
    COLUMN_NAMES,
    TableLike,
    above,
    at_least,
    check_options,
    from_percent,
    option,
    require_table,
)


@dataclass(frozen=True, kw_only=True)
class Objective:
    """What to optimise, in place of the least variance.

    Returns and volatilities are annualised fractions, and returns are net of trading costs.
    Give at most one of the first three parameters and `risk_parity`.

    Parameters
    ----------
    target_volatility : float, optional
        Find the highest return with at most this volatility: 0.15 is 15% a year.
    risk_aversion : float, optional
        Find the highest utility, return − `risk_aversion` × variance.
    max_sharpe : bool
        Find the highest Sharpe ratio, (return − `risk_free_rate`) / volatility.
    risk_free_rate : float
        The yearly rate in every Sharpe ratio.
    benchmark : Series, dict or path, optional
        Weights by asset. Risk is then the tracking error against them. The file may be a list of
        holdings as a fund or an index provider gives it.
    benchmark_columns : str or list of str, optional
        The benchmark's column of weights or market values, or its column of assets and then
        that one: "Ticker,Weight (%)". By default they are detected.
    risk_parity : bool
        Find long weights that each bear an equal share of the variance. It takes no limits.
    risk_budgets : Series, dict or path, optional
        Each asset's share in place of an equal one, in any unit. An asset with 0 is not held.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0.001, 0.01, (500, 4))
    >>> objective = mvdask.Objective(target_volatility=0.09)
    >>> portfolio = mvdask.optimize(returns, objective=objective, periods_per_year=252)
    >>> print(f"{portfolio.annual_volatility:.1%}")
    9.0%
    """

    target_volatility: float | None = option(
        None,
        "The highest return with at most this volatility a year.",
        above(0, ", such as 0.15 for 15% a year"),
    )
    risk_aversion: float | None = option(
        None, "The highest return less this times the variance.", above(0)
    )
    max_sharpe: bool = option(False, "The highest Sharpe ratio.")
    risk_free_rate: float = option(
        0.0, "A year's rate, for Sharpe ratios.", above(-1, ", such as 0.03 for 3% a year")
    )
    benchmark: TableLike | None = option(
        None, "Weights (asset,weight): risk is then the tracking error."
    )
    benchmark_columns: str | list[str] | None = option(
        None,
        "The benchmark's columns, if not those detected.",
        COLUMN_NAMES,
        metavar="[ASSET,]WEIGHT",
    )
    risk_parity: bool = option(False, "Give each asset an equal share of the risk.")
    risk_budgets: TableLike | None = option(None, "Other shares for risk parity (asset,budget).")

    def __post_init__(self) -> None:
        check_options(self)
        if self.risk_budgets is not None and not self.risk_parity:
            raise InputError("`risk_budgets` are for `risk_parity=True`: give that too")
        for name in ("target_volatility", "risk_aversion", "max_sharpe", "benchmark"):
            value = getattr(self, name)
            if self.risk_parity and value is not None and value is not False:
                raise InputError(f"`risk_parity` takes no `{name}`: leave one of them out")
        require_table(self, "benchmark", "benchmark_columns")
        if sum(map(bool, (self.target_volatility, self.risk_aversion, self.max_sharpe))) > 1:
            raise InputError(
                "give only one of `target_volatility`, `risk_aversion` and `max_sharpe`"
            )
        if self.max_sharpe and self.benchmark is not None:
            raise InputError(
                "`max_sharpe` takes no `benchmark`: use `risk_aversion` or `target_volatility`"
            )

    @property
    def seeks_return(self) -> bool:
        """Whether return is part of the objective, and not only risk."""
        return self.max_sharpe or (self.target_volatility or self.risk_aversion) is not None


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """Limits and trading costs, besides `min_weight` and `max_weight`.

    Weights are fractions of wealth. A table is a pandas object, a dict, or the path of a CSV,
    Parquet or JSON file, matched to the assets by label. docs/tables.md shows each one.
    A table may have an entry for each date, as docs/dated.md describes.

    Parameters
    ----------
    bounds : table of assets × (min, max), optional
        Replaces `min_weight` and `max_weight` for the assets that it lists.
    groups : table of assets × groupings, optional
        Each asset's group, with a column for each way of grouping, such as sector. Columns
        of names, dates, figures and remarks are passed over.
    group_by : str or list of str, optional
        The columns of `groups` to group by, in place of those detected.
    group_asset_column : str, optional
        The column of `groups` that names the assets. By default, the one that matches most.
    group_limits : table of groups × (min, max), optional
        Limits on each group's total weight.
    max_group_weight : float, optional
        The cap of every group that has no `max`.
    linear : table of limits × (min, max, assets), optional
        A row for each limit min ≤ a'x ≤ max.
    max_gross : float, optional
        The limit on Σ|x|: 1.6 is a 130/30 portfolio.
    previous_weights : table of weights by asset, optional
        What is held now. Any remainder is cash. The file may be a broker's export.
    previous_columns : str or list of str, optional
        Its column of weights or market values, or its column of assets and then that one:
        "Symbol,Current Value". By default they are detected.
    max_turnover : float, optional
        The limit on Σ|x − previous|, which counts both buys and sells.
    trading_cost : float, or table by asset
        The share of each trade's value that is lost: 0.001 is 10 basis points.
    holding_years : float, optional
        Costs are divided by this before they are taken from the annual return. By default 1, and
        in a backtest the time between rebalances.
    budget : float, or (low, high)
        What the weights sum to: 0 is dollar-neutral. The rest is cash, at the risk-free rate.
    max_active_weight : float, or table by asset
        The limit on each |x − benchmark|.
    active_group_limits : table of groups × (min, max), optional
        Limits on each group's weight less its weight in the benchmark.
    max_active_group_weight : float, optional
        The same each way, for every group that has no such limit.
    factor_limits, active_factor_limits : table of factors × (min, max), optional
        Limits on the exposures to the risk model's factors, and on those less the benchmark's.
    impact : float, or table by asset
        A trade also costs `impact` × |trade|^1.5 of wealth.
    borrow_cost : float, or table by asset
        The yearly rate paid on a short position.
    max_trade : float, or table by asset, optional
        The limit on each |x − previous|.
    max_holdings : int, optional
        The most weights that may be other than zero, longs and shorts together.
    min_position : float, or table by asset, optional
        Each weight is zero, or at least this large in size. With this or `max_holdings` the
        result is the best found, and its `gap` may stay open.
    time_limit : float, optional
        The most seconds that the search for holdings takes, for each rebalance of a backtest.
    universe : list or table of assets, optional
        Only these may be held: names, flags or weights, or each asset's `start` and `end`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (500, 3)), columns=[*"ABC"])
    >>> constraints = mvdask.Constraints(previous_weights={"A": 1.0}, max_turnover=0.2)
    >>> print(f"{mvdask.optimize(returns, constraints=constraints).weights['A']:.2f}")
    0.90
    """

    bounds: TableLike | None = option(None, "Bounds of single assets (asset,min,max).")
    groups: TableLike | None = option(None, "Each asset's groups (asset,sector,...).")
    group_by: str | list[str] | None = option(
        None, "The columns to group by, if not those detected.", COLUMN_NAMES, metavar="COLUMN,..."
    )
    group_asset_column: str | None = option(
        None, "The groups' column of assets, likewise.", COLUMN_NAMES, metavar="COLUMN"
    )
    group_limits: TableLike | None = option(None, "Limits on groups' weights (group,min,max).")
    max_group_weight: float | None = option(
        None, "The cap of every group that has no other.", above(0)
    )
    linear: TableLike | None = option(
        None, "Linear limits, a row each (name,min,max,ASSET,ASSET,...)."
    )
    max_gross: float | None = option(
        None,
        "The limit on longs plus shorts: 1.6 for 130/30.",
        above(0),
    )
    previous_weights: TableLike | None = option(None, "What is held now (asset,weight).")
    previous_columns: str | list[str] | None = option(
        None, "Its columns, if not those detected.", COLUMN_NAMES, metavar="[ASSET,]WEIGHT"
    )
    max_turnover: float | None = option(
        None, "The limit on buys plus sells, as a share of wealth.", at_least(0)
    )
    trading_cost: float | TableLike = option(
        0.0, "The share of a trade that is lost: 0.001 is 10 bp.", metavar="RATE|FILE"
    )
    holding_years: float | None = option(
        None, "Spread costs over this long.  [default: 1, or a backtest's interval]", above(0)
    )
    budget: float | str | list[float] | tuple[float, float] = option(
        1.0, "The weights' sum: 0 is neutral, and 0.8,1 allows cash.", metavar="SUM|LOW,HIGH"
    )
    max_active_weight: float | TableLike | None = option(
        None, "How far each weight may be from the benchmark's.", metavar="WEIGHT|FILE"
    )
    active_group_limits: TableLike | None = option(
        None, "Limits on groups' weights less the benchmark's (group,min,max)."
    )
    max_active_group_weight: float | None = option(
        None, "How far any other group may be from the benchmark.", at_least(0)
    )
    factor_limits: TableLike | None = option(None, "Limits on factor exposures (factor,min,max).")
    active_factor_limits: TableLike | None = option(None, "The same, less the benchmark's.")
    impact: float | TableLike = option(
        0.0, "A trade also costs this times its size to the power 1.5.", metavar="RATE|FILE"
    )
    borrow_cost: float | TableLike = option(0.0, "A year's rate on shorts.", metavar="RATE|FILE")
    max_trade: float | TableLike | None = option(
        None, "The limit on each trade, as a share of wealth.", metavar="WEIGHT|FILE"
    )
    max_holdings: int | None = option(None, "The most assets held, long or short.", at_least(1))
    min_position: float | TableLike | None = option(
        None, "Each weight is zero, or at least this in size.", metavar="WEIGHT|FILE"
    )
    time_limit: float | None = option(
        None, "Stop the search for holdings after this long.", above(0), metavar="SECONDS"
    )
    universe: TableLike | Sequence[Any] | None = option(
        None, "The assets that may be held: a list, a dated table, or asset,start,end."
    )

    def __post_init__(self) -> None:
        check_options(self)
        require_table(self, "groups", "group_by", "group_asset_column")
        require_table(self, "previous_weights", "previous_columns")
        on_groups: list[Any] = [self.group_limits, self.active_group_limits]
        on_groups += [self.max_group_weight, self.max_active_group_weight]
        if self.groups is None and any(each is not None for each in on_groups):
            raise InputError("limits on groups need `groups`, which gives each asset's group")
        if self.time_limit is not None and not self.limits_holdings:
            raise InputError(
                "`time_limit` bounds the search under `max_holdings` or `min_position`: give one "
                "of them, or leave it out"
            )
        low, high = self.budget_range
        if self.max_gross is not None and self.max_gross < (least := max(low, -high)):
            raise InputError(
                f"`max_gross` must be {least:g} or more, as the weights sum to {least:g}"
            )

    @property
    def limits_holdings(self) -> bool:
        """Whether any limit is not convex."""
        is_zero = isinstance(self.min_position, Real) and self.min_position == 0
        return self.max_holdings is not None or not (self.min_position is None or is_zero)

    @property
    def budget_range(self) -> tuple[float, float]:
        """The least and the most that the weights may sum to."""
        given: Any = 1.0 if self.budget is None else self.budget
        parts = given.split(",") if isinstance(given, str) else given
        try:
            ends = [_fraction(each) for each in ([parts] if isinstance(parts, Real) else parts)]
        except (TypeError, ValueError):
            ends = []
        if len(ends) not in (1, 2) or not -math.inf < ends[0] <= ends[-1] < math.inf:
            raise InputError("`budget` must be a number, or a low and a high one such as 0.8,1")
        return ends[0], ends[-1]


def _fraction(value: Any) -> float:
    share = from_percent(value) if isinstance(value, str) else None
    return float(value) if share is None else share
