"""The arguments of `analyze`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from mvdask.errors import InputError
from mvdask.options.declaration import COLUMN_NAMES, PerAsset, Rule, TableLike, option
from mvdask.options.settings import Settings, check_window
from mvdask.solver.options import SolverOptions

# The fields of `Constraints` that limit nothing, besides its default budget.
_NO_LIMITS = {"groups", "group_by", "group_asset_column", "previous_weights", "previous_columns"}
_NO_LIMITS |= {"trading_cost", "impact", "borrow_cost", "holding_years", "time_limit", "budget"}


@dataclass(kw_only=True)
class AnalyzeSettings(Settings):
    """The arguments of `analyze`: a mandate and estimates as for `optimize`, and no solver's."""

    weights: Any = field(kw_only=False, repr=False)
    source: Any = field(default=None, kw_only=False, repr=False)
    weight_columns: str | list[str] | None = option(
        None, "The weights' columns, if not those detected.", COLUMN_NAMES, metavar="[ASSET,]WEIGHT"
    )
    trades: TableLike | None = option(
        None, "Changes of weight (asset,trade): analyse before and after them."
    )
    window: int | str | None = option(
        None, "Use only the latest 500 (bars), 60d, 6mo, 2y.", metavar="SPAN"
    )
    var_level: float = option(
        0.95,
        "The confidence of VaR and CVaR.",
        Rule(lambda level: 0.5 <= level < 1, "from 0.5 to below 1, such as 0.99"),
    )
    var_horizon: int | str | None = option(
        None, "Their horizon: 12 (bars), 1h, 10d, 1mo.  [default: a day]", metavar="SPAN"
    )
    stress_periods: TableLike | None = option(None, "Past periods to replay (name,start,end).")
    shocks: TableLike | None = option(
        None, "Factor returns, a row a scenario (name,FACTOR,FACTOR,...)."
    )
    min_weight: PerAsset = option(None, "Each asset's least weight.  [default: 0, in a mandate]")
    max_weight: PerAsset = option(None, "Each asset's greatest weight.")
    target_return: float | None = option(None, "The least return a year: 0.12 for 12%.")
    # Nothing is solved, so these are no arguments.
    method: str = field(default="exact", init=False)
    tolerance: float = field(default=1e-8, init=False)
    cross_validate: bool = field(default=False, init=False)
    solver: SolverOptions = field(default_factory=SolverOptions, init=False)  # type: ignore[assignment]
    # Whether any limit was given. If so, the others have their defaults, as in `optimize`.
    has_mandate: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        limits = [self.min_weight, self.max_weight, self.target_return]
        limits += [self.objective.target_volatility]
        limits += [v for name, v in vars(self.constraints).items() if name not in _NO_LIMITS]
        self.has_mandate = any(each is not None for each in limits)
        self.has_mandate |= self.constraints.budget_range != (1, 1)
        self.min_weight = 0.0 if self.min_weight is None else self.min_weight
        self.max_weight = 1.0 if self.max_weight is None else self.max_weight
        super().__post_init__()

    def _check(self) -> None:
        super()._check()
        check_window(self.window, self.start)
        if self.weights is None:
            raise InputError("`weights` is missing: give what is held")
        if self.trades is not None and self.constraints.previous_weights is not None:
            raise InputError(
                "`trades` start from `weights`, and `previous_weights` lead to them: keep one"
            )
        has_factors = self.estimates.risk_model != "sample"
        if self.shocks is not None and not has_factors:
            raise InputError("`shocks` move factors: give a `risk_model` that has them")
        if self.var_horizon is not None:
            from mvdask.panel.durations import Horizon

            try:
                Horizon.parse(self.var_horizon)
            except InputError as error:
                raise InputError(str(error).replace("`horizon`", "`var_horizon`")) from None
